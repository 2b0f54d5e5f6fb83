"""From fitted models to a mode, a calibrated region and the uncertainties of each row."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution

import questjax as qj
from questjax.runtime.compiling import compiled
from questjax.tasks.calibration import calibrated_level, calibrated_region, conformity, cutoff
from questjax.tasks.cross_fit import CrossFit
from questjax.tasks.target import Target

__all__: list[str] = []

# Rows go through in blocks of one size: memory stays flat, and all folds share one compilation.
BLOCK = 128

Columns = dict[str, np.ndarray]


class Scorer(NamedTuple):
    """Fits, and the `levels` of each fold's outcomes in the fit that did not see them."""

    fits: CrossFit
    target: Target
    alpha: float
    levels: list[Columns]

    def folds(self, x: np.ndarray) -> Columns:
        """The results for the held-out rows of the training inputs, in order.

        Each fold is calibrated on the others, so that no row's outcome sets its own cutoff.
        """
        parts = []
        for fold, (rows, fitted) in enumerate(self.fits.folds):
            others = self.levels[:fold] + self.levels[fold + 1 :]
            parts.append(self._score(fitted, x[rows], self.levels[fold], others) | {"row": rows})
        columns = _joined(parts)
        order = np.argsort(columns["row"])
        return {name: column[order] for name, column in columns.items()}

    def new(self, x: np.ndarray, y: np.ndarray) -> Columns:
        """The results for new rows. Their outcomes, NaN where unknown, only serve as a check."""
        levels = _levels(self.fits.final, self.target, x, y)
        return self._score(self.fits.final, x, levels, self.levels) | {"row": np.arange(len(x))}

    def _score(self, fitted: Any, x: np.ndarray, own: Columns, others: list[Columns]) -> Columns:
        target, reference = self.target, _joined(others)
        held_out = reference["conformity"][~np.isnan(reference["observed"])]
        least = cutoff(held_out, self.alpha)

        def measure(members: Distribution) -> dict:
            region = _block_region(members, least, target.shifted_bounds, target.step)
            return region | _block_uncertainties(members, self.alpha)

        columns = in_blocks(measure, fitted, x)
        volume = columns["volume"]
        intervals = target.restore(columns["intervals"], volume[:, None, None])
        restored = {
            "mode": target.restore(columns["mode"], volume),
            "intervals": intervals,
            "covered": covers(intervals, own["observed"]),
            "calibrated_level": np.asarray(calibrated_level(held_out, own["conformity"])),
        }
        return columns | own | restored


def calibrate(fits: CrossFit, target: Target, x: np.ndarray, y: np.ndarray, alpha: float) -> Scorer:
    """Set each fold's outcomes against its fit, which learnt y − `target.offset`."""
    levels = [_levels(fitted, target, x[rows], y[rows]) for rows, fitted in fits.folds]
    return Scorer(fits, target, alpha, levels)


def covers(intervals: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether one of each row's intervals holds its outcome."""
    inside = (intervals[..., 0] <= y[:, None]) & (y[:, None] <= intervals[..., 1])
    return np.asarray(inside.any(1))


def in_blocks(
    measure: Callable[..., dict], fitted: Any, x: np.ndarray, *more: np.ndarray
) -> Columns:
    """The columns that `measure(members, *more)` gives, over all the rows of `x`."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def block(start: int) -> tuple:
        rows = np.minimum(np.arange(start, start + BLOCK), len(x) - 1)
        return fitted.members(x[rows]), *(column[rows] for column in more)

    def run(arguments: tuple) -> Columns:
        # A thread does not inherit its caller's choice of precision.
        with jax.enable_x64(x64):
            return jax.device_get(measure(*arguments))

    # The first block compiles, once. The model stays in this thread, as NumPyro's handlers need.
    blocks = [run(block(0))]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        blocks += pool.map(run, map(block, range(BLOCK, len(x), BLOCK)))
    return {name: column[: len(x)] for name, column in _joined(blocks).items()}


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _levels(fitted: Any, target: Target, x: np.ndarray, y: np.ndarray) -> Columns:
    columns = in_blocks(_block_levels, fitted, x, np.nan_to_num(y - target.offset))
    # A row that the engine could not resolve counts as a miss, which only widens the regions.
    columns["conformity"][np.isnan(columns["conformity"])] = -np.inf
    return columns | {"observed": y}


@compiled()
def _block_levels(members: Distribution, y: jax.Array) -> dict:
    p = qj.predictive(members)
    return {"level": qj.hdr_level(p, y), "conformity": conformity(p, y)}


@compiled()
def _block_uncertainties(members: Distribution, alpha: float) -> dict:
    local = qj.uncertainty(members, alpha=alpha).local
    return local._asdict() | {
        "mode": qj.mode(qj.predictive(members)),
        "score": qj.mode_risk(members),
    }


# Apart from the uncertainties, so that a target with steps recompiles only this.
@compiled()
def _block_region(members: Distribution, least: jax.Array, bounds: tuple, step: Any) -> dict:
    return calibrated_region(qj.predictive(members), least, bounds=bounds, step=step)._asdict()

"""Two or three targets at once: a region is where the joint density passes a threshold."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution

import questjax as qj
from questjax.models import Fitted
from questjax.runtime import stage
from questjax.tasks.calibration import MIN_LEVEL, TIE_SLACK
from questjax.tasks.scoring.blocks import Columns, in_blocks
from questjax.tasks.scoring.outcomes import (
    as_learnt,
    block_uncertainties,
    offset_of,
    rounding_scale,
)
from questjax.tasks.scoring.outlines import outline

# Beyond three dimensions the engine has only Monte Carlo estimates, and no modes.
MAX_TARGETS = 3
# Densities are evaluated on this many rows at a time, so that one program serves all.
EVALUATED = 512
# A row that the engine leaves unresolved, as narrow components can be, is tried again this finely.
FINER = 4.0
# Outcomes are flat if their thinnest direction has less than this share of a target's spread.
MIN_THICKNESS = 1e-3


class Joint(NamedTuple):
    """The `Outcomes` of several targets."""

    offset: tuple[float, ...]

    @property
    def lowest(self) -> float:
        return MIN_LEVEL

    @property
    def notes(self) -> list[str]:
        return []

    def levels(self, fitted: Fitted, x: np.ndarray, y: np.ndarray) -> Columns:
        columns = _resolved(_levels, fitted, x, as_learnt(y, self.offset))
        return columns | {"conformity": columns["level"].copy()}

    def modes(self, fitted: Fitted, x: np.ndarray) -> np.ndarray:
        modes = _resolved(_modes, fitted, x)["mode"].astype(float)
        scale = rounding_scale(np.abs(modes) / 10)
        return np.round((modes + self.offset) * scale) / scale

    def regions(self, fitted: Fitted, x: np.ndarray, least: float) -> Columns:
        if least < MIN_LEVEL:
            raise ValueError(
                f"joint regions reach no further than the model's {1 - MIN_LEVEL:.1%} region, and "
                "too many held-out outcomes lie beyond it: choose a larger alpha"
            )
        level = least - TIE_SLACK
        columns = _resolved(partial(_regions, level=level), fitted, x)
        return columns | {"intervals": np.empty((len(x), 0, 2))}

    def covers(self, fitted: Fitted, x: np.ndarray, regions: Columns, y: np.ndarray) -> np.ndarray:
        heights = in_blocks(_heights, fitted, x, as_learnt(y, self.offset), size=EVALUATED)
        return (heights["height"] >= regions["floor"]) & ~np.isnan(y).any(1)

    def shapes(self, fitted: Fitted, x: np.ndarray, regions: Columns) -> list[Any]:
        if len(self.offset) != 2:
            return [None] * len(x)
        outlines = self.outlines(fitted, x, regions)
        return [[[ring.tolist() for ring in polygon] for polygon in row] for row in outlines]

    def uncertainties(self, fitted: Fitted, x: np.ndarray, alpha: float) -> Columns:
        return in_blocks(lambda m: block_uncertainties(m, m, alpha), fitted, x)

    def outlines(self, fitted: Fitted, x: np.ndarray, regions: Columns) -> list[Any]:
        """For each row, its polygons: each a closed outer ring, and then a ring for each hole."""
        floors = enumerate(regions["floor"])
        return [outline(fitted.members(x[[row]]), floor, self.offset) for row, floor in floors]


def describe_joint(y: np.ndarray, names: Sequence[Hashable]) -> Joint:
    """Check that the known outcomes `y`, with a column for each of `names`, have a density."""
    standard = (y - y.mean(0)) / y.std(0)
    _, spreads, directions = np.linalg.svd(standard / np.sqrt(len(y)), full_matrices=False)
    if spreads[-1] < MIN_THICKNESS:
        tied = [name for name, w in zip(names, directions[-1], strict=True) if abs(w) > spreads[-1]]
        raise ValueError(
            f"the outcomes lie on a {'line' if len(names) == 2 else 'plane'}, so their regions "
            f"have no volume: among {tied}, one follows from the rest. Leave that one out"
        )
    return Joint(tuple(offset_of(y).tolist()))


def _resolved(
    measure: Callable[..., dict], fitted: Fitted, x: np.ndarray, *more: np.ndarray
) -> Columns:
    """`in_blocks`, with a second try at a higher resolution for the rows that give NaN."""
    columns = in_blocks(partial(measure, resolution=1.0), fitted, x, *more)
    if (again := np.isnan(np.column_stack(list(columns.values()))).any(1)).any():
        rows = (column[again] for column in (x, *more))
        for name, found in in_blocks(partial(measure, resolution=FINER), fitted, *rows).items():
            columns[name][again] = found
    return columns


def _modes(members: Distribution, resolution: float) -> dict:
    return {"mode": qj.mode(qj.predictive(members), resolution=resolution)}


def _levels(members: Distribution, y: np.ndarray, resolution: float) -> dict:
    return {"level": qj.hdr_level(qj.predictive(members), y, resolution=resolution)}


def _regions(members: Distribution, level: float, resolution: float) -> dict:
    """Each row's `volume`, and the `floor` of its log density."""
    region = qj.hdr(qj.predictive(members), level, resolution=resolution)
    return {"volume": region.volume, "floor": np.log(region.threshold)}


@stage()
def _heights(members: Distribution, y: jax.Array) -> dict:
    return {"height": qj.predictive(members).log_prob(y)}

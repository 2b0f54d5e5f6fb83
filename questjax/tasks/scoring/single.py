"""One target: the values that it can take, and its modes and regions among them."""

from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import Distribution
from scipy.special import ndtr

import questjax as qj
from questjax.densities import mixtures
from questjax.models import Fitted
from questjax.tasks.calibration import calibrated_region, conformity, possible_part
from questjax.tasks.scoring.blocks import Columns, in_blocks, without_padding
from questjax.tasks.scoring.outcomes import (
    as_learnt,
    block_uncertainties,
    offset_of,
    rounding_scale,
)

# A target is counted if its middle half spans at most this many steps. Finer steps hardly show.
MAX_STEPS_IN_MIDDLE = 100
# An extreme value is a limit, like the top of a rating scale, once this many rows and this share
# of the rows sit on it. An exchangeable outcome passes any extreme once in n + 1 times at most.
PILE_ROWS, PILE_SHARE = 5, 0.01
# Fractions, correlations and percentages end here, if their outermost values crowd against it: if
# the gap is under a tenth, and under the spread of this many of them.
CEILINGS, CROWD = (1.0, 100.0), 10
# A target is in uneven bins if it has at most this many values, the common ones fill at most this
# share of their steps, and under this share of the rows have a value of their own.
MAX_BINS, MAX_FILLED, MAX_LONE = 30, 0.75, 0.005
# A heap is a value with this share of the rows, and this many times the rows of either neighbour.
HEAP_SHARE, HEAP_EXCESS = 0.05, 5
# A model gives a heap a spike, which is the highest peak however little mass it has. So modes are
# judged after a blur by this share of the other values' middle half, at which mass decides.
HEAP_BLUR = 0.1
# Far out, each narrow component of each member can be a piece of its own.
MAX_PIECES = 64
TINY = float(np.finfo(np.float32).tiny)


class Single(NamedTuple):
    """The `Outcomes` of one target. A mode within half the `blur` of a heap is that heap."""

    offset: float
    bounds: tuple[float, float]
    step: float | None
    heaps: tuple[float, ...] = ()
    blur: float = 0.0
    float32: bool = False  # whether the steps came rounded to it, as 0.97000003 for 0.97
    binned: bool = False  # whether the heaps are all the values that there are

    @property
    def lowest(self) -> float:
        return -np.inf

    @property
    def notes(self) -> list[str]:
        low, high = self.bounds
        notes = [f"regions stay at or above {low:.12g}"] * bool(np.isfinite(low))
        notes += [f"regions stay at or below {high:.12g}"] * bool(np.isfinite(high))
        if self.binned:
            notes.append(f"regions hold only the values {', '.join(f'{v:g}' for v in self.heaps)}")
        elif self.step is not None:
            notes.append(f"regions hold multiples of {self.step:g} only, and volumes count them")
        notes += [f"modes heap on exactly {heap:.12g}" for heap in self.heaps if not self.binned]
        return [f"as in the training outcomes, {note}" for note in notes]

    def levels(self, fitted: Fitted, x: np.ndarray, y: np.ndarray) -> Columns:
        columns = in_blocks(_levels, fitted, x, as_learnt(y, self.offset))
        if self.heaps:
            # Every region holds a heap that is its mode.
            columns["conformity"][np.isin(y, self.heaps) & (self.modes(fitted, x) == y)] = 1
        return columns

    def modes(self, fitted: Fitted, x: np.ndarray) -> np.ndarray:
        if self.binned:
            return np.take(self.heaps, in_blocks(self._fullest_bin, fitted, x)["bin"])
        found = in_blocks(lambda members: _modes(self._judged(members)), fitted, x)["mode"]
        # Seven digits are all that float32 has.
        modes = self.restore(found, np.abs(found) / 10 + TINY)
        for heap in self.heaps:
            modes[np.abs(modes - heap) <= self.blur / 2] = heap
        return modes

    def regions(self, fitted: Fitted, x: np.ndarray, least: float) -> Columns:
        bounds = self.bounds[0] - self.offset, self.bounds[1] - self.offset

        def measure(members: Distribution, heap: np.ndarray) -> dict:
            p = qj.predictive(members)
            volume, intervals = calibrated_region(
                p, least, bounds=bounds, step=self.step, max_intervals=MAX_PIECES
            )
            if self.heaps:
                point = np.stack([heap, heap], axis=-1)[:, None]
                pieces = np.concatenate([np.asarray(intervals), point], axis=1)
                volume, intervals = possible_part(pieces, bounds, self.step)
            return {"volume": volume, "intervals": without_padding(np.asarray(intervals))}

        modes = self.modes(fitted, x) if self.heaps else np.full(len(x), np.nan)
        heaps = np.where(np.isin(modes, self.heaps), modes - self.offset, np.nan)
        columns = in_blocks(measure, fitted, x, heaps)
        intervals = self.restore(columns["intervals"], columns["volume"][:, None, None])
        return self._in_bins(intervals) if self.binned else columns | {"intervals": intervals}

    def covers(self, fitted: Fitted, x: np.ndarray, regions: Columns, y: np.ndarray) -> np.ndarray:
        low, high = np.moveaxis(regions["intervals"], -1, 0)
        y = self._as_stored(y)
        return np.any((low <= y[:, None]) & (y[:, None] <= high), axis=1)

    def shapes(self, fitted: Fitted, x: np.ndarray, regions: Columns) -> list[Any]:
        return [row[~np.isnan(row[:, 0])].tolist() for row in regions["intervals"]]

    def uncertainties(self, fitted: Fitted, x: np.ndarray, alpha: float) -> Columns:
        return in_blocks(lambda m: block_uncertainties(m, self._judged(m), alpha), fitted, x)

    def restore(self, values: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The model's values as possible outcomes, with the digits that their `size` deserves."""
        exact = np.asarray(values, float) + self.offset
        if self.step is not None:
            steps = np.round(exact / self.step)
            # Dividing gives 0.3 where multiplying gives 0.30000000000000004.
            restored = steps * self.step if self.step >= 1 else steps / (1 / self.step)
            return np.clip(self._as_stored(restored), *self.bounds) + 0.0
        scale = rounding_scale(size)
        restored = np.clip(np.round(exact * scale) / scale, *self.bounds)
        # Many outcomes may sit on a bound or a heap, so no rounding may move an end off it.
        for value in filter(np.isfinite, (*self.bounds, *self.heaps)):
            error = np.maximum(1 / scale, np.spacing(np.float32(abs(value - self.offset))))
            restored = np.where(np.abs(exact - value) <= error, value, restored)
        return restored + 0.0

    def _edges(self) -> np.ndarray:
        """Each bin reaches half the way to the next value, and the outer ones as far outwards."""
        values = np.pad(self.heaps, 1, "reflect", reflect_type="odd")
        return (values[1:] + values[:-1]) / 2

    def _fullest_bin(self, members: Distribution) -> dict:
        edges = self._edges() - self.offset
        if not mixtures.is_gaussian_mixture(members):
            return {"bin": np.searchsorted(edges[1:-1], _modes(members)["mode"])}
        weights, loc, scale = map(np.asarray, mixtures.normal_components(members))
        below = [(weights * ndtr((edge - loc) / scale)).sum(-1).mean(-1) for edge in edges[1:-1]]
        return {"bin": np.diff(below, axis=0, prepend=0, append=1).argmax(0)}

    def _in_bins(self, intervals: np.ndarray) -> Columns:
        """The runs of values that `intervals` hold, and the summed widths of their bins."""
        values = np.array(self.heaps)
        held: Any = ((intervals[..., :1] <= values) & (values <= intervals[..., 1:])).any(1)
        change = np.diff(held.astype(int), prepend=0, append=0)
        ends = [
            np.sort(np.where(at, values, np.nan)) for at in (change[:, :-1] > 0, change[:, 1:] < 0)
        ]
        volume = np.where(held.any(1), held @ np.diff(self._edges()), np.nan)
        return {"volume": volume, "intervals": without_padding(np.stack(ends, axis=-1))}

    def _as_stored(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return values.astype(np.float32).astype(float) if self.float32 else values

    def _judged(self, members: Distribution) -> Distribution:
        """The members by which modes are found and scored. Only normals can be blurred."""
        if not self.blur or not mixtures.is_gaussian_mixture(members):
            return members
        weights, loc, scale = mixtures.normal_components(members)
        return qj.GaussianMixture(weights, loc, np.hypot(scale, self.blur))


def describe_single(y: np.ndarray) -> Single:
    """What the known outcomes `y` show about the values that an outcome can take.

    >>> describe_single(np.repeat([1.0, 1.5, 2.0, 2.5], [2, 9, 9, 9]))[:3]
    (0.0, (0.0, 2.5), 0.5)
    """
    values, counts = np.unique(y, return_counts=True)
    low, high = float(values[0]), float(values[-1])
    piled = counts >= max(PILE_ROWS, PILE_SHARE * len(y))
    floor = 0.0 if low >= 0 else -_ceiling(-values[::-1])
    bounds = low if piled[0] else floor, high if piled[-1] else _ceiling(values)
    step, float32 = _step(y, values), False
    if step is None and 2 * len(values) <= len(y) and (values.astype(np.float32) == values).all():
        # The shortest decimals that round to these numbers are what was meant.
        step = _step(y, values.astype(np.float32).astype(str).astype(float))
        float32 = step is not None
    described = Single(float(offset_of(y)), bounds, step, float32=float32)
    common = values[counts >= PILE_ROWS]
    uneven = len(common) > 1 and (
        not step or len(common) <= MAX_FILLED * (np.ptp(common) / step + 1)
    )
    if uneven and len(values) <= MAX_BINS and np.sum(counts == 1) <= MAX_LONE * len(y):
        return described._replace(bounds=(low, high), heaps=tuple(values.tolist()), binned=True)
    beside = np.pad(counts, 1, constant_values=1)
    beside = np.maximum(beside[:-2], beside[2:])
    heaps = values[counts >= np.maximum(HEAP_SHARE * len(y), HEAP_EXCESS * beside)]
    others = y[~np.isin(y, heaps)]
    blur = HEAP_BLUR * float(np.ptp(np.quantile(others, [0.25, 0.75])))
    return described._replace(heaps=tuple(heaps.tolist()), blur=blur)


def _ceiling(values: np.ndarray) -> float:
    room = min(np.ptp(values[-CROWD:]), values[-1] / 10)
    fitting = (top for top in CEILINGS if values[0] >= -top and 0 <= top - values[-1] <= room)
    return next(fitting, np.inf)


def _step(y: np.ndarray, values: np.ndarray) -> float | None:
    if 2 * len(values) > len(y):
        return None
    middle = np.ptp(np.quantile(y, [0.25, 0.75]))
    # Six digits undo the rounding error in a difference such as 4.3 − 4.2.
    for step in (float(f"{np.diff(values).min():.6g}"), 1.0):
        multiples = values / step
        whole = np.round(multiples)
        on_steps = np.abs(multiples - whole).max() < 1e-6 and np.diff(whole).min() >= 1
        if on_steps and middle <= MAX_STEPS_IN_MIDDLE * step:
            return step
    return None


def _modes(members: Distribution) -> dict:
    return {"mode": qj.mode(qj.predictive(members))}


def _levels(members: Distribution, y: np.ndarray) -> dict:
    p = qj.predictive(members)
    return {"level": qj.hdr_level(p, y), "conformity": conformity(p, y, max_intervals=MAX_PIECES)}

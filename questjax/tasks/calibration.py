"""Split conformal prediction: regions that keep their promise even when the model is wrong.

Held-out outcomes show how deep in the model's regions real outcomes lie. The region at the level
that all but a share alpha of them reach holds a new outcome with probability at least 1 − alpha,
provided that the held-out rows and the new one are exchangeable.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

import questjax as qj
from questjax.densities import centring
from questjax.densities.arguments import require
from questjax.regions import queries
from questjax.regions.hdr import Region
from questjax.runtime import as_float, if_known, interpreted, stage

__all__ = [
    "CalibratedRegion",
    "calibrated_level",
    "calibrated_region",
    "conformity",
    "cutoff",
    "worst_tenth",
]

# Far out, every level rounds to 0 and ranks nothing. Distance takes over below this one.
MIN_LEVEL = 1e-3
# Outcomes that tie at the cutoff lie exactly on the region's edge. The region is taken this much
# lower, which is more than `hdr` and `hdr_level` disagree by, so that it holds them.
TIE_SLACK = 5e-4
# In steps. It keeps 0.3 a multiple of 0.1.
STEP_SLACK = 1e-3
# Far out, each member's narrow components can be pieces of their own.
MAX_INTERVALS = 24
# The worst tenth is searched for in four fifths of the rows, and judged in the other fifth.
SEARCHES = 5
# The tenths tried lie between these quantiles of a feature, and overlap by half.
TENTHS = np.linspace(0, 0.9, 19)[:, None] + np.array([0, 0.1])


class CalibratedRegion(NamedTuple):
    """A region as ascending, NaN-padded intervals, and its length or the count of its values."""

    volume: Float[Array, "*batch"]
    intervals: Float[Array, "*batch piece 2"]


def conformity(p: Distribution, y: ArrayLike, *, max_intervals: int = MAX_INTERVALS) -> Array:
    """How well each outcome `y` fits its row of `p`: its `hdr_level`, continued into the tails.

    Beyond the 99.9 % region it goes on falling, below zero, by the distance from that region in
    units of the region's volume. So a model that is far too sure still gets finite regions.
    """
    p, centre = queries.centred(p, 1.0, "optional", y)
    y = as_float(y if centre is None else centring.restored(y, -centre))
    return _continued(qj.hdr_level(p, y), qj.hdr(p, MIN_LEVEL, max_intervals=max_intervals), y)


@interpreted()
def _continued(level: Array, widest: Region, y: Array) -> Array:
    low, high = jnp.unstack(widest.intervals, axis=-1)
    beyond = jnp.maximum(low - y[..., None], y[..., None] - high)
    distance = jnp.maximum(jnp.where(jnp.isnan(beyond), jnp.inf, beyond).min(-1), 0)
    return jnp.where(level < MIN_LEVEL, MIN_LEVEL - distance / widest.volume, level)


def cutoff(held_out: Float[ArrayLike, " row"], alpha: ArrayLike = 0.1) -> Array:
    """The conformity that a new outcome reaches with probability at least 1 − `alpha`.

    Of n held-out conformities it is the ⌊alpha (n + 1)⌋-th smallest. If that rank is 0, the rows
    are too few to exclude anything, and it is −inf.

    >>> cutoff(np.arange(1, 20), [0.04, 0.05, 0.1]).tolist()
    [-inf, 1.0, 2.0]
    """
    require(alpha, lambda a: (a > 0) & (a < 1), "alpha must lie strictly between 0 and 1")
    return _cutoff(_checked(held_out), as_float(alpha))


def calibrated_level(held_out: Float[ArrayLike, " row"], new: ArrayLike) -> Array:
    """The conformal p-value of each `new` conformity: regions for any smaller alpha hold it.

    >>> calibrated_level([0.1, 0.2, 0.3], [0.05, 0.2]).tolist()
    [0.25, 0.75]
    """
    return _calibrated_level(_checked(held_out), as_float(new))


def calibrated_region(
    p: Distribution,
    cutoff: ArrayLike,
    *,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    step: float | None = None,
    max_intervals: int = MAX_INTERVALS,
) -> CalibratedRegion:
    """The outcomes whose `conformity` to `p` is at least `cutoff`, in one dimension.

    If outcomes are known to lie within `bounds`, or on the multiples of `step`, the region keeps
    only such values, and its volume is their count times `step`. It is never empty.

    >>> import numpyro.distributions as dist
    >>> too_sure = dist.Normal(0.0, 0.1)
    >>> y = dist.Normal(0.0, 1.0).icdf(jnp.arange(1, 1000) / 1000)
    >>> region = calibrated_region(too_sure, cutoff(conformity(too_sure, y), 0.1))
    >>> round(float(region.volume), 1)
    3.3
    """
    require(bounds, lambda b: b.shape == (2,) and b[0] < b[1], "bounds must be (low, high)")
    if step is not None:
        require(step, lambda s: np.isfinite(s) & (s > 0), "step must be finite and positive")
    require(cutoff, lambda c: c <= 1, "cutoff must be a conformity: at most 1, and not NaN")
    p, centre = queries.centred(p, 1.0, "optional")
    step = 1.0 if step is None and p.support.is_discrete else step
    if step is not None and if_known((bounds, step), lambda known: _hold_no_step(*known), False):
        raise ValueError(f"bounds {bounds} hold no multiple of the step, {step:g}")
    level, alpha = _levels(as_float(cutoff))
    region = qj.hdr(p, alpha, max_intervals=max_intervals)
    intervals = _widened(region, level, alpha)
    mode = None if step is None else centring.restored(qj.mode(p), centre)
    intervals = centring.restored(intervals, centre, level.ndim + 2)
    if not isinstance(intervals, np.ndarray):
        return possible_part(intervals, bounds, step, mode)
    with jax.enable_x64(True):  # Ends that are too far out for float32.
        return jax.tree.map(np.asarray, possible_part(intervals, bounds, step, mode))


def _hold_no_step(bounds: Any, step: float) -> bool:
    return np.ceil(bounds[0] / step - STEP_SLACK) > np.floor(bounds[1] / step + STEP_SLACK)


@interpreted()
def _levels(cutoff: Array) -> tuple[Array, Array]:
    return cutoff - TIE_SLACK, jnp.maximum(cutoff - TIE_SLACK, MIN_LEVEL)


@interpreted()
def _widened(region: Region, level: Array, alpha: Array) -> Array:
    margin = region.volume * (alpha - level)
    return region.intervals + jnp.stack([-margin, margin], -1)[..., None, :]


def worst_tenth(
    covered: ArrayLike, features: ArrayLike, *, groups: ArrayLike | None = None
) -> np.ndarray:
    """A mask of about a tenth of the rows: where, along one of the `features`, regions hold least.

    `covered` says whether each row's region held its outcome, and `features` is (row, feature).
    Each fifth of the rows, or of their `groups`, is judged by the tenth that is worst in the rest.
    So if coverage is even, that of the marked rows is on average no lower than the mean.

    >>> x = np.random.default_rng(0).random((1000, 2))
    >>> covered = x[:, 1] < 0.85
    >>> float(covered[worst_tenth(covered, x)].mean())
    0.0
    """
    held, values = np.asarray(covered, float), np.asarray(features, float)
    if values.ndim != 2 or held.shape != values.shape[:1]:
        raise ValueError(
            f"covered and features must have shapes (rows,) and (rows, features), not {held.shape} "
            f"and {values.shape}"
        )
    codes = np.unique(np.arange(len(held)) if groups is None else groups, return_inverse=True)[1]
    part = np.random.default_rng(0).permutation(len(held))[codes] % SEARCHES
    judged = part == np.arange(SEARCHES)[:, None]
    marked, lowest = np.zeros(len(held), bool), np.full(SEARCHES, np.inf)
    for feature in values.T[np.isfinite(values).any(0)]:
        ends = np.quantile(feature[np.isfinite(feature)], TENTHS, method="nearest")
        inside = (ends[:, :1] <= feature) & (feature <= ends[:, 1:])
        rows, hits = (inside @ (~judged * weight).T for weight in (1.0, held))
        shares = np.where(rows > 0, hits / np.maximum(rows, 1), np.inf)
        for search in np.flatnonzero(shares.min(0) < lowest):
            lowest[search] = shares[:, search].min()
            marked[judged[search]] = inside[shares[:, search].argmin(), judged[search]]
    return marked


def possible_part(
    intervals: ArrayLike, bounds: tuple[float, float], step: float | None, mode: Any = None
) -> CalibratedRegion:
    """The union of `intervals`, cut to the values that an outcome can take.

    A region may fall between two steps, so the one nearest to `mode` always belongs.
    """
    given: Any = (None if a is None else as_float(a) for a in (intervals, bounds, step, mode))
    return _possible_part(*given)


@interpreted()
def _possible_part(pieces: Array, bounds: Any, step: Any, mode: Any) -> CalibratedRegion:
    if mode is not None:
        nearest = (jnp.round(mode / step) * step).reshape(
            mode.shape + (1,) * (pieces.ndim - mode.ndim)
        )
        nearest = jnp.where(jnp.isnan(pieces[..., :1, :]), jnp.nan, nearest)
        pieces = jnp.concatenate([pieces, nearest], -2)
    limits, ends = jnp.asarray(bounds, pieces.dtype), jnp.moveaxis(pieces, -1, 0)
    # A piece beyond a bound becomes the bound itself, the possible value that is nearest to it.
    if step is None:
        low, high = jnp.clip(ends, limits[0], limits[1])
    else:
        unit = jnp.asarray(step, pieces.dtype)
        first, last = _on_steps(limits, unit)
        low, high = _on_steps(jnp.clip(ends, first * unit, last * unit), unit)
        # Each value stands for its cell.
        low, high = jnp.where((low <= high) & (first <= last), low - 0.5, jnp.nan), high + 0.5
    low, high = _union(low, high)
    volume = jnp.where(jnp.isnan(pieces).all((-2, -1)), jnp.nan, jnp.nansum(high - low, -1))
    if step is not None:
        volume, low, high = volume * unit, (low + 0.5) * unit, (high - 0.5) * unit
    return CalibratedRegion(volume, jnp.stack([low, high], axis=-1))


def _on_steps(ends: Array, step: Array) -> tuple[Array, Array]:
    """The first and last multiple of `step` between two ends, counted in steps."""
    return jnp.ceil(ends[0] / step - STEP_SLACK), jnp.floor(ends[1] / step + STEP_SLACK)


def _union(low: Array, high: Array) -> tuple[Array, Array]:
    """Disjoint ascending pieces from pieces in any order. A NaN `low` marks an absent one.

    With the lows and the highs each sorted, there is a gap wherever a high is below the next low.
    """
    low, high = jnp.sort(low, -1), jnp.sort(jnp.where(jnp.isnan(low), jnp.nan, high), -1)
    bridged, edge = high[..., :-1] >= low[..., 1:], jnp.zeros_like(low[..., :1], bool)
    low = jnp.where(jnp.concatenate([edge, bridged], -1), jnp.nan, low)
    high = jnp.where(jnp.concatenate([bridged, edge], -1), jnp.nan, high)
    return jnp.sort(low, -1), jnp.sort(high, -1)


def _checked(held_out: ArrayLike) -> Array:
    held_out = as_float(held_out)
    if held_out.ndim != 1 or not held_out.size:
        raise ValueError(f"held_out must have shape (rows,) with rows > 0, not {held_out.shape}")
    require(held_out, lambda c: ~np.isnan(c), "held_out must not hold NaN")
    return held_out


@stage()
def _cutoff(held_out: Array, alpha: Array) -> Array:
    # The nudge keeps a product such as 0.7 × 10 from rounding to just under a whole number.
    nudge = 1 + 2 * jnp.finfo(alpha.dtype).eps
    rank = jnp.minimum(jnp.floor(alpha * (len(held_out) + 1) * nudge).astype(int), len(held_out))
    value = jnp.where(rank > 0, jnp.sort(held_out)[rank - 1], -jnp.inf)
    return jnp.where((alpha > 0) & (alpha < 1) & ~jnp.isnan(held_out).any(), value, jnp.nan)


@stage()
def _calibrated_level(held_out: Array, new: Array) -> Array:
    rank = jnp.searchsorted(jnp.sort(held_out), new, side="right").astype(held_out.dtype)
    sound = ~jnp.isnan(new) & ~jnp.isnan(held_out).any()
    return jnp.where(sound, (rank + 1) / (len(held_out) + 1), jnp.nan)

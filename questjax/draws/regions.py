"""Highest density regions from draws."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from questjax.densities.arguments import require
from questjax.densities.grid import GridDensity, fill
from questjax.draws import containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.inputs import Bounds, Draws
from questjax.draws.line.estimate import Estimate, estimate
from questjax.draws.line.smoothing import NARROWEST
from questjax.regions.hdr import Region, hdr
from questjax.regions.queries import check_alpha
from questjax.runtime import RowSize, if_known, interpreted, over_rows, pipeline

# A count of whole numbers is not rounded up for an excess below this, which is rounding error.
COUNT_TOLERANCE = 1e-3
# A region is refused below this share of the range, where widened cells could be 1 % of it.
FINEST = 1e4 * NARROWEST
# A table or a picture takes no `max_intervals`, and has room for this many pieces.
MOST_PIECES = 64
# Draws are too few if the mass beyond them is this many times α, which allows for rounding.
TOO_FEW = 1.01


class Marginal(NamedTuple):
    """Estimates for the draws of one scalar, on the host and in float64."""

    grid: np.ndarray
    density: np.ndarray  # at the nodes of `grid`
    atoms: np.ndarray  # padded with NaN
    whole: np.ndarray  # whether the draws were counted
    unseen: np.ndarray  # the mass that may be expected beyond the draws
    region: Region


def hdr_of_draws(
    draws: Any,
    alpha: ArrayLike,
    *,
    axis: Axis = None,
    weights: ArrayLike | None = None,
    bounds: Bounds | None = None,
    circular: bool = False,
    skip_nan: bool = False,
    max_intervals: int = 8,
) -> Region:
    """The highest density region of `draws`, of shape batch + alpha.

    It is the `hdr` of their `KernelDensity`, whose options it takes. But whole numbers are
    counted: the volume is a number of values, and intervals include both their ends.
    A region is NaN if `alpha` is less than the mass that lies beyond so few draws.

    >>> draws = np.random.default_rng(0).normal([[-5.0], [5.0]], size=(2, 500_000)).ravel()
    >>> print(hdr_of_draws(draws, 0.05).intervals[:2].round(1))
    [[-7. -3.]
     [ 3.  7.]]
    """
    draws, weights = containers.draws_last(draws, weights, axis)
    checked, centre = inputs.checked(draws, weights, bounds, circular, skip_nan)
    found, region = _regions(
        checked, check_alpha(alpha), circular=circular, skip_nan=skip_nan, most=max_intervals
    )
    if message := if_known((found.unseen, alpha), lambda known: too_few(*known)):
        warnings.warn(message, stacklevel=2)
    if not centre.any():
        return region
    # float32 could not tell these ends apart, so they stay NumPy's.
    centre = centre.reshape(centre.shape[:-1] + (1,) * (np.ndim(alpha) + 2))
    if (ends := if_known(region.intervals, lambda ends: centre + ends.astype(float))) is None:
        raise ValueError(
            "draws lie too far from zero for float32 under jit, vmap or grad: "
            "subtract an offset, or turn on jax_enable_x64"
        )
    return region._replace(intervals=ends)


def marginal(label: Any, draws: Any, weights: Any, bounds: Any, alpha: ArrayLike) -> Marginal:
    """The estimate and the regions of one named scalar, however few its draws."""
    try:
        checked, centre = inputs.checked(draws, weights, bounds)
        found, region = jax.device_get(_regions(checked, check_alpha(alpha), lenient=True))
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    origin, unit = (a[..., None].astype(float) for a in (found.origin, found.unit))
    grid, atoms = (centre + origin + unit * a for a in (found.offsets, found.atoms))
    centre = centre.reshape(centre.shape[:-1] + (1,) * (np.ndim(alpha) + 2))
    region = region._replace(intervals=centre + region.intervals.astype(float))
    return Marginal(grid, found.density / unit, atoms, found.whole, found.unseen, region)


def too_few(unseen: Any, alpha: Any) -> str | None:
    """A message if the mass beyond the draws is more than a region may leave out."""
    most, least = np.max(unseen, initial=0), float(np.min(np.asarray(alpha, float), initial=1))
    message = (
        f"too few draws: even their whole range leaves out about {most:.2g} of the mass. "
        f"For alpha={least:g} they must count for at least {2 / least - 1:.0f}"
    )
    return message if most > TOO_FEW * least else None


@pipeline("circular", "skip_nan", "most", "lenient")
def _regions(
    draws: Draws,
    alpha: Array,
    *,
    circular: bool = False,
    skip_nan: bool = False,
    most: int = MOST_PIECES,
    lenient: bool = False,
) -> tuple[Estimate, Region]:
    """The estimate, and its regions in the draws' own units. If `lenient`, however few they are."""
    found, shape = (
        estimate(draws, circular=circular, skip_nan=skip_nan, counting=True),
        draws.batch_shape,
    )
    p = fill(
        object.__new__(GridDensity), np.zeros(shape, found.unit.dtype), found.offsets, found.density
    )
    region = hdr(p, alpha, max_intervals=most)
    size = RowSize(*[4 * max(alpha.size, 1) * most * (most + found.atoms.shape[-1])] * 2)
    least = _for_all_rows(alpha, rank=len(shape), lenient=lenient)
    region, failed = over_rows(lambda _, *a: _finished(*a), shape, found, region, least, size=size)
    require(
        failed,
        np.logical_not,
        "a region of these draws is beyond the precision of floats: leave out far outliers and "
        "bounds, rescale the draws, or turn on jax_enable_x64",
    )
    return found, region


@interpreted("rank", "lenient")
def _for_all_rows(alpha: Array, *, rank: int, lenient: bool) -> Array:
    """The most unseen mass that each region allows."""
    return jnp.where(lenient, jnp.inf, TOO_FEW * alpha)[(None,) * rank]


@interpreted()
def _finished(found: Estimate, region: Region, allowed: Array) -> tuple[Region, Array]:
    """The regions with counts and atoms as such, and whether floats failed them."""

    def one(found: Estimate, region: Region) -> tuple[Region, Array]:
        too_fine = region.volume < FINEST * (found.offsets[-1] - found.offsets[0])
        if len(found.atoms):
            region = _where(found.whole, _counted(region), _with_points(region, found))
        failed = jnp.isnan(region.volume) | (too_fine & jnp.isfinite(region.threshold))
        region = _where(failed | (found.unseen > allowed[0]), Region._make([np.nan] * 3), region)
        ends = found.origin + found.unit * jnp.clip(region.intervals, *found.ends)
        return Region(region.threshold / found.unit, region.volume * found.unit, ends), failed

    return jax.vmap(one)(found, region)


def _where(condition: Array, one: Region, other: Region) -> Region:
    conditions = condition, condition, condition[..., None, None]
    return Region(*map(jnp.where, conditions, one, other))


def _with_points(region: Region, found: Estimate) -> Region:
    """Each piece that is just a spike as the point that it stands for."""
    ends, atoms, margin = region.intervals, found.atoms, 2 * found.spike
    # Spikes so close that they touch are one piece, which is no point.
    is_at = (ends[..., :1] >= atoms - margin) & (ends[..., 1:] <= atoms + margin)
    is_point = is_at.any(-1, keepdims=True)
    ends = jnp.where(is_point, jnp.where(is_at, atoms, -np.inf).max(-1, keepdims=True), ends)
    only_points = is_point[..., 0, 0] & (is_point | jnp.isnan(ends)).all((-1, -2))
    spikes = jnp.where(is_point, jnp.diff(region.intervals), 0).sum((-1, -2))
    volume = jnp.maximum(region.volume - lax.stop_gradient(spikes), 0)
    # Far from zero a spike may be so wide that it hardly rises above the rest.
    is_low = found.lowest < 2 * region.threshold
    volume = jnp.where(only_points, 0, jnp.where(is_low, np.nan, volume))
    return Region(jnp.where(only_points, np.inf, region.threshold), volume, ends)


def _counted(region: Region) -> Region:
    """The pieces as runs of whole numbers, which together number the volume, rounded up.

    Each piece gets its length rounded down, and those with the largest remainders one more.
    """
    low, high = region.intervals[..., 0], region.intervals[..., 1]
    volume = jnp.maximum(jnp.ceil(region.volume - COUNT_TOLERANCE), 1)
    length = jnp.nan_to_num(high - low)
    count = jnp.floor(length + COUNT_TOLERANCE)
    turn = jnp.argsort(jnp.argsort(jnp.where(jnp.isnan(low), 1, count - length)))
    count += (turn < (volume - count.sum(-1))[..., None]) & ~jnp.isnan(low)
    first = jnp.where(count > 0, jnp.round((low + high - count + 1) / 2), np.inf)
    last = jnp.where(count > 0, first + count - 1, -np.inf)

    # Runs that now touch become one, and a piece that got no number goes.
    index = np.arange(low.shape[-1])
    reached = jnp.where(index < index[:, None], last[..., None, :], -np.inf).max(-1)
    run = jnp.cumsum((count > 0) & (first > reached + 1), -1) - 1
    belongs = run[..., None, :] == index[:, None]
    first = jnp.where(belongs, first[..., None, :], np.inf).min(-1)
    last = jnp.where(belongs, last[..., None, :], -np.inf).max(-1)
    # Adding zero turns −0 into 0.
    ends = jnp.where((first <= last)[..., None], jnp.stack([first, last], -1) + 0, np.nan)
    listed = jnp.nansum(ends[..., 1] - ends[..., 0] + 1, -1)
    return Region(region.threshold, jnp.where(listed > 0, listed, volume), ends)

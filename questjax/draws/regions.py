"""Highest density regions from draws."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.typing import ArrayLike

from questjax.densities.arguments import is_traced, require
from questjax.draws import containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.inputs import Bounds, Draws
from questjax.draws.line.density import on_nodes
from questjax.draws.line.estimate import Estimate, estimate
from questjax.draws.line.smoothing import NARROWEST
from questjax.regions.hdr import Region, hdr
from questjax.regions.queries import check_alpha
from questjax.runtime.host import namespace, to_device
from questjax.runtime.rehearsal import rehearsed

# A count of whole numbers is not rounded up for an excess below this, which is rounding error.
COUNT_TOLERANCE = 1e-3
# A region is refused below this share of the range, where widened cells could be 1 % of it.
FINEST = 1e4 * NARROWEST
# A table or a picture takes no `max_intervals`, and has room for this many pieces.
MOST_PIECES = 64


class Margin(NamedTuple):
    """Estimates for the draws of one scalar, on the host and in float64."""

    grid: np.ndarray
    density: np.ndarray  # at the nodes of `grid`
    atoms: np.ndarray  # padded with NaN
    whole: np.ndarray  # whether the draws were counted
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

    >>> draws = np.random.default_rng(0).normal([[-5.0], [5.0]], size=(2, 500_000)).ravel()
    >>> print(hdr_of_draws(draws, 0.05).intervals[:2].round(1))
    [[-7. -3.]
     [ 3.  7.]]
    """
    draws, weights = containers.draws_last(draws, weights, axis)
    checked, centre = inputs.checked(draws, weights, bounds, circular, skip_nan)
    check_alpha(alpha)
    inputs.warn_if_few(checked, skip_nan, alpha)
    work = functools.partial(estimate, checked, circular=circular, skip_nan=skip_nan, counting=True)
    region = rehearsed(lambda: _regions(work(), alpha, max_intervals))
    if centre is None:
        return to_device(region)
    if is_traced(region):
        raise ValueError(
            "draws lie too far from zero for float32 under jit, vmap or grad: "
            "subtract an offset, or turn on jax_enable_x64"
        )
    # float32 could not tell these ends apart, so they stay on the host.
    centre = centre.reshape(centre.shape[:-1] + (1,) * (np.ndim(alpha) + 2))
    ends = centre + np.asarray(region.intervals, np.float64)
    return to_device(region)._replace(intervals=ends)


def margin(draws: Draws, centre: np.ndarray | None, alpha: ArrayLike) -> Margin:
    """The estimate and the regions of what `inputs.checked` returned for one scalar."""
    found = estimate(draws, circular=False, skip_nan=False, counting=True)
    region = _regions(found, alpha, MOST_PIECES)
    shift = 0.0 if centre is None else centre.item()
    origin, unit = (a[..., None].astype(float) for a in (found.origin, found.unit))
    grid, atoms = (shift + origin + unit * a for a in (found.offsets, found.atoms))
    region = region._replace(intervals=shift + np.asarray(region.intervals, float))
    return Margin(grid, found.density / unit, atoms, found.whole, region)


def _regions(found: Estimate, alpha: ArrayLike, max_intervals: int) -> Region:
    """The regions of an estimate, in the draws' own units; NumPy arrays unless they are traced."""
    region = hdr(on_nodes(found.offsets, found.density), alpha, max_intervals=max_intervals)
    xp, rank = namespace(region), np.ndim(found.origin)
    region = Region(*map(xp.asarray, region))
    axes = tuple(range(rank, region.volume.ndim))
    found = Estimate(*(xp.expand_dims(a, axes) for a in found))
    too_fine = region.volume < FINEST * (found.offsets[..., -1] - found.offsets[..., 0])
    if found.atoms.shape[-1]:
        region = _where(found.whole, _counted(region), _with_points(region, found))
    failed = xp.isnan(region.volume) | (too_fine & xp.isfinite(region.threshold))
    require(
        failed,
        np.logical_not,
        "a region of these draws is beyond the precision of floats: leave out far outliers and "
        "bounds, rescale the draws, or turn on jax_enable_x64",
    )
    region = _where(failed, Region._make([np.nan] * 3), region)
    ends = xp.clip(region.intervals, found.ends[..., None, :1], found.ends[..., None, 1:])
    ends = found.origin[..., None, None] + found.unit[..., None, None] * ends
    return Region(region.threshold / found.unit, region.volume * found.unit, ends)


def _where(condition: Any, one: Region, other: Region) -> Region:
    xp = namespace(condition, one, other)
    conditions = condition, condition, condition[..., None, None]
    return Region(*map(xp.where, conditions, one, other))


def _with_points(region: Region, found: Estimate) -> Region:
    """Each piece that is just a needle as the point that it stands for."""
    xp, ends = namespace(region), region.intervals
    atoms, reach = found.atoms[..., None, :], 2 * found.needle[..., None, None]
    # Needles so close that they touch are one piece, which is no point.
    is_at = (ends[..., :1] >= atoms - reach) & (ends[..., 1:] <= atoms + reach)
    is_point = is_at.any(-1, keepdims=True)
    ends = xp.where(is_point, xp.where(is_at, atoms, -np.inf).max(-1, keepdims=True), ends)
    only_points = is_point[..., 0, 0] & (is_point | xp.isnan(ends)).all((-1, -2))
    needles = xp.where(is_point, xp.diff(region.intervals), 0).sum((-1, -2))
    volume = xp.maximum(region.volume - (needles if xp is np else lax.stop_gradient(needles)), 0)
    # Far from zero a needle may be so wide that it hardly rises above the rest.
    is_low = found.lowest < 2 * region.threshold
    volume = xp.where(only_points, 0, xp.where(is_low, np.nan, volume))
    return Region(xp.where(only_points, np.inf, region.threshold), volume, ends)


def _counted(region: Region) -> Region:
    """The pieces as runs of whole numbers, which together number the volume, rounded up.

    Each piece gets its length rounded down, and those with the largest remainders one more.
    """
    xp = namespace(region)
    low, high = region.intervals[..., 0], region.intervals[..., 1]
    volume = xp.maximum(xp.ceil(region.volume - COUNT_TOLERANCE), 1)
    length = xp.nan_to_num(high - low)
    count = xp.floor(length + COUNT_TOLERANCE)
    turn = xp.argsort(xp.argsort(xp.where(xp.isnan(low), 1, count - length)))
    count += (turn < (volume - count.sum(-1))[..., None]) & ~xp.isnan(low)
    first = xp.where(count > 0, xp.round((low + high - count + 1) / 2), np.inf)
    last = xp.where(count > 0, first + count - 1, -np.inf)

    # Runs that now touch become one, and a piece that got no number goes.
    index = np.arange(low.shape[-1])
    reached = xp.where(index < index[:, None], last[..., None, :], -np.inf).max(-1)
    run = xp.cumsum((count > 0) & (first > reached + 1), -1) - 1
    belongs = run[..., None, :] == index[:, None]
    first = xp.where(belongs, first[..., None, :], np.inf).min(-1)
    last = xp.where(belongs, last[..., None, :], -np.inf).max(-1)
    # Adding zero turns −0 into 0.
    ends = xp.where((first <= last)[..., None], xp.stack([first, last], -1) + 0, np.nan)
    listed = xp.nansum(ends[..., 1] - ends[..., 0] + 1, -1)
    return Region(region.threshold, xp.where(listed > 0, listed, volume), ends)

"""The estimate for a chunk of rows of draws, as a piecewise linear density."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.densities.draws import nodes
from questjax.densities.draws.inputs import Draws
from questjax.densities.draws.sample import Sample, describe
from questjax.densities.draws.smoothing import smooth
from questjax.densities.draws.sorting import sort_rows

# Draws in a chunk of rows: on a CPU what stays in the cache, elsewhere what fills the cores.
CPU_CHUNK = 1 << 17
ACCELERATOR_CHUNK = 1 << 24
# A needle at zero is as wide as one here, so that its height and variance fit in float32.
NEAR_ZERO = 1e-9


class Estimate(NamedTuple):
    """A density that is linear between `origin + offsets`. A bad row's is NaN."""

    origin: Array
    offsets: Array
    density: Array
    constant: Array  # whether all draws are equal, and the density a needle that stands for them


def chunk_size(draws: int) -> int:
    """How many rows of this many draws to take at once."""
    room = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    return max(room // max(draws, 4 * nodes.cell_count(draws)), 1)


def estimate(draws: Draws, *, circular: bool, skip_nan: bool, whole: bool = False) -> Estimate:
    """The estimate for each row of `draws`, which has one batch axis.

    `whole` makes it a density for whole numbers, each of which owns the unit cell around it.
    """
    draws = _cleaned(draws, circular, skip_nan)
    if not circular:
        return _on_line(draws, whole)
    # The circle is cut open where a first estimate is thinnest, so that no peak is split.
    first = _on_line(_wrapped(draws, draws.low), whole=False)
    thinnest = jnp.take_along_axis(first.offsets, first.density.argmin(-1, keepdims=True), -1)
    cut = lax.stop_gradient(first.origin[:, None] + thinnest)
    opened = _on_line(_wrapped(draws, cut), whole=False)
    closed = jax.vmap(_closed)(opened, draws.low[:, 0], draws.high[:, 0])
    needle = first._replace(offsets=_extended(first.offsets), density=_extended(first.density))
    return jax.vmap(lambda a, b: jax.tree.map(functools.partial(jnp.where, a.constant), a, b))(
        needle, closed
    )


def _cleaned(draws: Draws, circular: bool, skip_nan: bool) -> Draws:
    """Whole arrays, with no weight on a skipped draw, and NaN bounds for a bad row."""
    shape = (*draws.batch_shape, draws.values.shape[-1])
    values, weights = jnp.broadcast_to(draws.values, shape), draws.weights
    dtype = jnp.result_type(values, 1.0)
    low, high = (jnp.broadcast_to(a, (shape[0], 1)).astype(dtype) for a in (draws.low, draws.high))
    good = jnp.isfinite(values) & (circular | ((values >= low) & (values <= high)))
    if skip_nan or weights is not None:
        weights = jnp.broadcast_to(1 if weights is None else weights, shape).astype(dtype)
        good = (good | (skip_nan & jnp.isnan(values))) & (weights >= 0)
        weights = jnp.where(jnp.isnan(values), 0, weights)
        weights /= weights.max(-1, keepdims=True)
        good &= jnp.isfinite(weights)
    valid = good.all(-1, keepdims=True) & (low < high)
    return Draws(values, weights, jnp.where(valid, low, jnp.nan), high)


def _on_line(draws: Draws, whole: bool) -> Estimate:
    values, weights, low, high = draws
    counted = True if weights is None else weights > 0
    limits = jnp.finfo if jnp.issubdtype(values.dtype, jnp.floating) else jnp.iinfo
    least = jnp.where(counted, values, limits(values.dtype).max).min(-1, keepdims=True)
    most = jnp.where(counted, values, limits(values.dtype).min).max(-1, keepdims=True)
    # Measured from the draw nearest to zero, nodes can lie closer together than the draws can.
    # Within a factor of two of it, the subtraction is exact; beyond, there is nothing to gain.
    origin = jnp.clip(0, least, most)
    origin = jnp.where((origin != 0) & (most - least <= jnp.abs(origin)), origin, 0)
    values = (jnp.where(counted, values, most) - origin).astype(low.dtype)
    if weights is None:
        values = sort_rows(values)
    else:
        last = jnp.where(counted, values, jnp.inf)
        _, values, weights = lax.sort((last, values, weights), num_keys=1)
    origin = origin.astype(low.dtype)
    row = jax.vmap(functools.partial(_row, whole=whole))
    return row(values, weights, origin[:, 0], (low - origin)[:, 0], (high - origin)[:, 0])


def _row(
    values: Array, weights: Array | None, origin: Array, low: Array, high: Array, whole: bool
) -> Estimate:
    valid, constant = ~jnp.isnan(low), (values[0] == values[-1]) & (not whole)
    # A constant row is estimated on stand-in draws, which keeps NaN out of the derivatives.
    values = jnp.where(constant, jnp.arange(len(values)), values)
    sample = describe(values, weights, whole)
    low = jnp.where(jnp.isfinite(low) & ~constant, low, values[0])
    high = jnp.where(jnp.isfinite(high) & ~constant, high, values[-1])
    if whole:
        low, high = jnp.ceil(low) - 0.5, jnp.floor(high) + 0.5
    offsets = nodes.place(sample, low, high)
    density = smooth(offsets, sample.tally(offsets))
    if whole:
        offsets, density = _frequencies(sample, offsets, density)
    tent = jnp.linspace(-1, 1, len(offsets), dtype=offsets.dtype)
    # Narrow enough for all of it to round to the one value.
    needle = tent * jnp.finfo(tent.dtype).eps / 8 * jnp.maximum(jnp.abs(origin), NEAR_ZERO)
    offsets = jnp.where(constant, needle, offsets)
    density = jnp.where(constant, 1 - jnp.abs(tent), density)
    return Estimate(origin, offsets, jnp.where(valid, density, jnp.nan), constant & valid)


def _frequencies(sample: Sample, offsets: Array, density: Array) -> tuple[Array, Array]:
    """Plain frequencies in place of the smooth `density`, if there are few enough values.

    Few enough is 2 n^(1/3), the number of bars in a good histogram.
    """
    most = max(round(2 * len(sample.values) ** (1 / 3)), 8)
    rank = jnp.cumulative_sum(jnp.diff(sample.values) > 0, dtype=int, include_initial=True)
    values = sample.values.at[jnp.searchsorted(rank, jnp.arange(most))].get(mode="clip")
    mass = sample.tally(jnp.append(values, values[-1] + 1) - 0.5).mass
    # The slots beyond the last value repeat it, and have no width until the very last.
    left, right = values - 0.5, jnp.minimum(values + 0.5, jnp.append(values[1:], jnp.inf) - 0.5)
    bars = jnp.stack([left, left, right, right], -1).ravel()
    heights = jnp.outer(mass, jnp.array([0, 1, 1, 0], mass.dtype)).ravel()
    count = max(len(bars), len(offsets))
    few = rank[-1] < most
    # Far enough out, floats have no room for a bar of width one.
    heights = jnp.where((sample.grain(values) <= 1).all(), heights, jnp.nan)
    return (
        jnp.where(few, _extended(bars, count), _extended(offsets, count)),
        jnp.where(few, _extended(heights, count), _extended(density, count)),
    )


def _extended(array: Array, count: int | None = None) -> Array:
    """`array` with its last node repeated up to `count` nodes, or twice."""
    extra = 2 if count is None else count - array.shape[-1]
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, extra)], mode="edge")


def _wrapped(draws: Draws, start: Array) -> Draws:
    """The angles within the turn that begins at `start`."""
    turn = draws.high - draws.low
    values = draws.values - turn * jnp.floor((draws.values - start) / turn)
    return Draws(jnp.clip(values, start, start + turn), draws.weights, start, start + turn)


def _closed(opened: Estimate, low: Array, high: Array) -> Estimate:
    """An estimate on a turn that begins within (`low`, `high`), moved back between the two."""
    angles = opened.origin + opened.offsets
    seam = jnp.interp(high, angles, opened.density)
    beyond = angles >= high
    angles = jnp.where(beyond, jnp.minimum(low + (angles - high), angles[0]), angles)
    angles, density = (jnp.roll(a, beyond.sum()) for a in (angles, opened.density))
    return opened._replace(
        origin=jnp.zeros_like(low),
        offsets=jnp.hstack([low, jnp.clip(angles, low, high), high]),
        density=jnp.hstack([seam, density, seam]),
    )

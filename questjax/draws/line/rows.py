"""From checked draws to sorted rows, of a length that many numbers of draws share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.draws.inputs import LARGEST_WHOLE, Draws, floats
from questjax.runtime import interpreted

# Draws beyond this size are measured in it as their unit, or their density would underflow.
LARGE_UNIT = 2.0**60


class Sorted(NamedTuple):
    """`count` ascending draws at `origin + unit * values`, padded with the last.

    The bounds and `shift` are in the same units, and `low` is NaN in a bad row.
    """

    values: Any
    weights: Any
    count: Any
    origin: Any
    unit: Any
    low: Any
    high: Any
    shift: Any
    whole: Any  # whether the draws are whole numbers that are to be counted
    unseen: Any  # the mass that may be expected beyond the outermost draws


@interpreted("rows", "length", "skip_nan")
def padded(draws: Draws, *, rows: int, length: int, skip_nan: bool) -> tuple[Draws, Array]:
    """A chunk of `draws` with room for `length` in each row, and how many each has."""
    count = draws.values.shape[-1]
    draws = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, a.shape[-1])), draws)
    values, weights = draws.values, draws.weights
    if skip_nan:
        weights = jnp.where(jnp.isnan(values), 0.0, 1.0 if weights is None else weights)
        values = jnp.where(jnp.isnan(values), 0, values)
    room = (0, 0), (0, length - count)
    values, weights = jax.tree.map(lambda a: jnp.pad(a, room), (values, weights))
    return draws._replace(values=values, weights=weights), jnp.full(rows, count, "int32")


def sort(draws: Draws, count: Array, counting: bool) -> Sorted:
    """One padded row, in which draws that weigh nothing become padding too."""
    values, weights, index = draws.values, draws.weights, jnp.arange(len(draws.values))
    dtype, is_integer = floats(values[:0]).dtype, values.dtype.kind in "iu"
    low, high, whole_below, shift = (a[0].astype(dtype) for a in draws[2:])
    top = jnp.array(jnp.iinfo(values.dtype).max if is_integer else jnp.inf, values.dtype)
    valid = ~jnp.isnan(values).any() & (low < high)
    if weights is None:
        values = jnp.where(index < count, values, top)
        values, size = jnp.sort(values) if is_integer else _ascending(values), count
    else:
        weights = weights.astype(dtype) / weights.max().astype(dtype)
        valid &= (weights >= 0).all() & (draws.weights.max() > 0)
        count, size = (weights > 0).sum(dtype="int32"), weights.sum() ** 2 / (weights**2).sum()
        order = jnp.argsort(jnp.where(weights > 0, values, top), stable=False)
        values, weights = values[order], weights[order]
    values = jnp.where(index < count, values, values[count - 1])

    least, most = lax.stop_gradient((values[0], values[-1]))
    extent = jnp.maximum(-least.astype(dtype), most.astype(dtype))
    valid &= (low <= least) & (most <= high) & jnp.isfinite(extent)
    whole = jnp.array(counting)
    if counting and not is_integer:
        whole = (values == jnp.floor(values)).all() & (extent < whole_below)
        whole &= (least < most) & (most - least <= LARGEST_WHOLE)
    # On average 1 / (n + 1) of the mass lies beyond an end, unless that value keeps coming back.
    open_ends = (values[1] > least).astype(dtype) + (values[count - 2] < most) + 2 * (count < 2)

    # Measured from the draw nearest to zero, nodes can lie closer together than the draws can.
    # Within a factor of two of it, the subtraction is exact; beyond, there is nothing to gain.
    origin = jnp.clip(0, least, most)
    origin = jnp.where(most - least <= jnp.abs(origin), origin, 0)
    unit = jnp.where(extent - jnp.abs(origin) > LARGE_UNIT, LARGE_UNIT, 1).astype(dtype)
    values, origin = (values - origin).astype(dtype) / unit, origin.astype(dtype)
    low, high = jnp.where(valid, low - origin, jnp.nan) / unit, (high - origin) / unit
    unseen = open_ends / (size + 1)
    return Sorted(values, weights, count, origin, unit, low, high, shift / unit, whole, unseen)


@interpreted()
def weighted(rows: Sorted) -> Sorted:
    """`rows` with explicit weights."""
    counted = jnp.arange(rows.values.shape[1]) < rows.count[:, None]
    equal = counted.astype(rows.values.dtype)
    return rows._replace(weights=equal if rows.weights is None else rows.weights)


@jax.custom_jvp
def _ascending(values: Array) -> Array:
    """`jnp.sort` by way of integers in the same order, which XLA sorts five times as fast."""

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    keys = flipped(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(flipped(lax.sort(keys, is_stable=False)), values.dtype)


_ascending.defjvp(lambda primals, tangents: jax.jvp(jnp.sort, primals, tangents))

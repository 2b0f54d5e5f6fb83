"""From checked draws to sorted rows, of a length that many numbers of draws share.

On the host this is NumPy's work, which sorts faster than XLA and compiles nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from questjax.draws.inputs import Draws, floats
from questjax.draws.line.sorting import sort_rows
from questjax.runtime.host import namespace

# All shorter rows share one program.
SHORTEST = 256
# Draws beyond this size are measured in it as their unit, or their density would underflow.
LARGE_UNIT = 2.0**60


class Sorted(NamedTuple):
    """Rows of `count` ascending draws at `origin + unit * values`, padded with the last.

    The bounds are in the same units, and `low` is NaN in a bad row.
    """

    values: Any
    weights: Any
    count: Any
    origin: Any
    unit: Any
    low: Any
    high: Any
    whole: Any
    turn: Any  # the length of the circle that the draws lie on, or zero


def capacity(draws: int) -> int:
    """The length that this many draws are padded to: a power of two."""
    return max(1 << (draws - 1).bit_length(), SHORTEST)


def sort(draws: Draws, circular: bool, skip_nan: bool) -> Sorted:
    """`draws`, whose arrays have one batch axis, with those that weigh nothing as padding."""
    xp = namespace(draws)
    shape = (*draws.batch_shape, draws.values.shape[-1])
    values, weights = xp.broadcast_to(draws.values, shape), draws.weights
    dtype = floats(values[:0]).dtype
    low, high, whole = (xp.broadcast_to(a, (shape[0], 1)) for a in draws[2:])
    low, high = low.astype(dtype), high.astype(dtype)
    if skip_nan or weights is not None:
        weights = xp.broadcast_to(1 if weights is None else weights, shape).astype(dtype)
    if xp is jnp:  # what could be seen was checked already
        low = jnp.where(_is_valid(values, weights, low, high, skip_nan), low, jnp.nan)

    count = xp.full(shape[0], shape[1], "int32")
    if weights is not None:
        weights = xp.where(xp.isnan(values), 0, weights)
        weights = weights / weights.max(-1, keepdims=True)
        counted = weights > 0
        count = counted.sum(-1, dtype="int32")
        smallest = (jnp.iinfo if values.dtype.kind in "iu" else jnp.finfo)(values.dtype).min
        values = xp.where(counted, values, xp.where(counted, values, smallest).max(-1)[:, None])

    least, most = (a(-1, keepdims=True) for a in (values.min, values.max))
    if xp is jnp:
        least, most = lax.stop_gradient((least, most))
    # Measured from the draw nearest to zero, nodes can lie closer together than the draws can.
    # Within a factor of two of it, the subtraction is exact; beyond, there is nothing to gain.
    origin = xp.minimum(xp.maximum(least, 0), most)
    origin = xp.where((origin != 0) & (most - least <= xp.abs(origin)), origin, 0)
    large = (most - origin > LARGE_UNIT) | (least - origin < -LARGE_UNIT)
    unit = xp.where(large, LARGE_UNIT, 1).astype(dtype)
    values = (values - origin).astype(dtype, copy=False)
    values /= unit
    origin = origin.astype(dtype)
    low, high = (low - origin) / unit, (high - origin) / unit

    if weights is None:
        values = np.sort(values) if xp is np else sort_rows(values)
    else:
        order = xp.argsort(xp.where(counted, values, np.inf))
        values, weights = (xp.take_along_axis(a, order, -1) for a in (values, weights))
    turn = high - low if circular else xp.zeros_like(origin)
    rest = (a[:, 0] for a in (origin, unit, low, high, whole, turn))
    return Sorted(values, weights, count, *rest)


def padded(rows: Sorted, length: int) -> Sorted:
    xp, room = namespace(rows), ((0, 0), (0, length - rows.values.shape[1]))
    weights = None if rows.weights is None else xp.pad(rows.weights, room)
    return rows._replace(values=xp.pad(rows.values, room, mode="edge"), weights=weights)


def weighted(rows: Sorted) -> Sorted:
    """`rows` with explicit weights."""
    if rows.weights is not None:
        return rows
    counted = np.arange(rows.values.shape[1]) < rows.count[:, None]
    return rows._replace(weights=counted.astype(rows.values.dtype))


def _is_valid(values: Any, weights: Any, low: Any, high: Any, skip_nan: bool) -> Any:
    good = jnp.isfinite(values) & (values >= low) & (values <= high)
    if weights is not None:
        missing = jnp.isnan(values)
        good = (good | (skip_nan & missing)) & (weights >= 0) & jnp.isfinite(weights)
        good &= ((weights > 0) & ~missing).any(-1, keepdims=True)
    return good.all(-1, keepdims=True) & (low < high)

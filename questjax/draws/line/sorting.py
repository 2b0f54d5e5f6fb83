"""Sorting rows of floats, which `jnp.sort` does too slowly on a CPU for regions from draws."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# A sorting network makes about log²(n) / 2 passes, so it wins only on short rows, and only if
# there are enough of them to fill a vector.
NETWORK_DRAWS = 4096
NETWORK_ROWS = 8


@jax.custom_jvp
def sort_rows(values: Array) -> Array:
    """Each row of a traced matrix without NaN, ascending."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    # XLA has a fast sort for integers alone.
    keys = _order_bits(lax.bitcast_convert_type(values, integer))
    rows, count = values.shape
    if jax.default_backend() == "cpu" and rows >= NETWORK_ROWS and count <= NETWORK_DRAWS:
        keys = _bitonic(keys)
    else:
        keys = lax.sort(keys, is_stable=False)
    return lax.bitcast_convert_type(_order_bits(keys), values.dtype)


@sort_rows.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jnp.sort, primals, tangents)


def _order_bits(bits: Array) -> Array:
    """Turns the bits of floats into integers in the same order, and back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _bitonic(keys: Array) -> Array:
    """Batcher's merge sort, laid out so that every pass is elementwise over contiguous memory."""
    count = keys.shape[1]
    merges = (count - 1).bit_length()
    padding = ((0, 2**merges - count), (0, 0))
    # Each column is a sorted run. A merge halves their number, until each row has one.
    runs = jnp.pad(keys.T, padding, constant_values=jnp.iinfo(keys.dtype).max).reshape(1, -1)
    for passes in range(1, merges + 1):
        rising, falling = jnp.split(runs, 2, axis=1)
        runs = lax.fori_loop(0, passes, _exchange, jnp.concatenate([rising, falling[::-1]]))
    return runs[:count].T


def _exchange(_: int, runs: Array) -> Array:
    """Order each entry with its partner half a column on, and interleave the two halves."""
    first, second = jnp.split(runs, 2)
    pairs = jnp.concatenate([jnp.minimum(first, second), jnp.maximum(first, second)], axis=1)
    return pairs.reshape(runs.shape)

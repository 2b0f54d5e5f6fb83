"""Rows in few distinct numbers, so that a table of a new length needs no new program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.runtime.host import is_plain, is_traced, to_device

T = TypeVar("T")
D = TypeVar("D", bound=Distribution)

# New rows are evaluated this many at a time: about a millisecond's work, so neither the padding
# nor the calls cost much.
BLOCK = 512


def rounded_up(rows: int, least: int, per_doubling: int) -> int:
    """The first size from `least` on that holds `rows`, with `per_doubling` sizes to a doubling.

    >>> [rounded_up(rows, 256, 4) for rows in (9, 256, 257, 1000, 1025)]
    [256, 256, 320, 1024, 1280]
    """
    rows = max(rows, least)
    step = 2 ** ((rows - 1).bit_length() - 1) // per_doubling
    return rows + -rows % step


def array_module(*values: Any) -> Any:
    """NumPy unless some of `values` are traced. So constants keep float64 even under a `jit`."""
    return jnp if is_traced(values) else np


def packed(arrays: T, mask: Any, size: int) -> T:
    """`arrays` at `size` rows: first those that `mask` marks, and zeros after all the others."""
    order = array_module(mask).argsort(~mask, stable=True)[:size]

    def pack(array: Any) -> Any:
        padding = [(0, size - len(order))] + [(0, 0)] * (array.ndim - 1)
        return array_module(array, mask).pad(array[order], padding)

    return jax.tree.map(pack, arrays)


def in_blocks(members: Callable[[Any, Any], D], fitted: Any, x: Any) -> D:
    """`members(fitted, x)`, called on blocks of one size, and joined on the host."""
    if not is_plain((fitted, x)):
        return members(fitted, x)
    rows = len(jax.tree.leaves(x)[0])

    def block(start: int) -> D:
        padding = [(0, max(start + BLOCK - rows, 0)), (0, 0)]
        return members(fitted, jax.tree.map(lambda a: np.pad(a[start : start + BLOCK], padding), x))

    blocks = [block(start) for start in range(0, max(rows, 1), BLOCK)]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *blocks)
    return structure.relabelled(to_device(joined), (rows, *joined.batch_shape[1:]))

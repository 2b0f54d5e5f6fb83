"""The loop that lays cells one step at a time, each row at its own pace."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import native
from questjax.regions.table import Stack
from questjax.runtime import loops

S = TypeVar("S")


def lay(
    advance: Callable[[S], tuple[S, Any, Array]],
    going: Callable[[S], Array],
    state: S,
    like: Any,
    capacity: int,
) -> tuple[Stack[Any], S, Array]:
    """Run `advance`, which gives a state, some cells and whether to keep them, while `going`.

    `like` is a tree of arrays, one for each array of the cells and with the shape of the rows.
    Returns the kept cells, the last state, and which rows finished within `capacity` cells.
    """
    rows = jax.tree.leaves(like)[0].shape

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, store, used, steps, moving = carry
        new, cells, keep = advance(state)
        count = len(jax.tree.leaves(cells)[0])
        keep &= moving
        store = _append(store, jax.tree.map(lambda a: jnp.where(keep, a, 0), cells), used)
        used += count * keep
        state = loops.where(moving, new, state)
        moving = going(state) & (used + 2 * count <= capacity) & (steps < 4 * capacity)
        return state, store, used, steps + 1, moving

    def run() -> tuple[Any, ...]:
        # With the rows on one axis, XLA never copies the store to change its layout.
        store = jax.tree.map(lambda a: jnp.zeros((capacity, math.prod(rows)), a.dtype), like)
        start = state, store, jnp.zeros(rows, "int32"), 0, going(state)
        last, store, used, _, _ = lax.while_loop(lambda c: loops.largest(c[-1]), step, start)
        return jax.tree.map(lambda a: a.reshape(capacity, *rows), store), used, last, ~going(last)

    store, used, state, finished = native.stage(run)
    return Stack(store, loops.largest(used)), state, finished


def _append(store: S, cells: S, used: Array) -> S:
    """Write each row's `cells` after its `used` entries."""
    arrays, kind = jax.tree.flatten(store)

    def by_row(store: list[Array], cells: list[Array], used: Array) -> list[Array]:
        def write(row: Array, store: list[Array]) -> list[Array]:
            at = loops.block(used, row, 1)[0], row.astype(used.dtype)
            new = (
                lax.dynamic_slice_in_dim(a, row, 1, 1, allow_negative_indices=False) for a in cells
            )
            put = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)
            return [put(old, a, at) for old, a in zip(store, new, strict=True)]

        return lax.fori_loop(0, len(used), write, store)

    def at_once(store: list[Array], cells: list[Array], used: Array) -> list[Array]:
        at = used + jnp.arange(len(cells[0]))[:, None], jnp.arange(len(used))
        return [old.at[at].set(a) for old, a in zip(store, cells, strict=True)]

    # A scatter can't be part of a CPU kernel, and anywhere else a loop over rows is slow.
    flat = [a.reshape(len(a), -1) for a in jax.tree.leaves(cells)]
    return jax.tree.unflatten(kind, native.either(by_row, at_once, arrays, flat, used.ravel()))

"""Stacks: lists whose length differs from row to row, in arrays of a fixed capacity."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.runtime import fusion, loops
from questjax.runtime.trees import STATIC, record

T = TypeVar("T")
C = TypeVar("C")
S = TypeVar("S")

# A pass takes about this many entries at once: enough to hide a loop's overhead, and within L1.
BLOCK = 64
# A pass with a derivative can't be fused, and each of its operations costs a call.
REVERSIBLE_BLOCK = 1024
# A loop that keeps nothing in this many rounds for each entry of its capacity is stuck.
STEPS_PER_ENTRY = 4


@record
class Stack(Generic[C]):
    """Arrays of shape (capacity, *rows), of which no row uses more than `used` entries."""

    entries: C
    used: Array | int
    # Whether all rows use nearly all entries.
    dense: bool = dataclasses.field(default=False, metadata=STATIC)

    def fold(
        self,
        step: Callable[[T, C], T],
        start: T,
        *,
        reversible: bool = False,
        blocks: tuple[Array, Array] | None = None,
    ) -> T:
        """Fold `step` over blocks of entries, stopping at `used`.

        The arrays of `start` have shape (lanes, *queries, *rows), with `lanes` from `self.lanes`.
        Only a `reversible` fold can be differentiated in reverse mode. Any other can be kept to a
        range of `blocks`.
        """
        lanes, *shape = jax.tree.leaves(start)[0].shape

        queries = tuple(range(1, len(shape) + 2 - jax.tree.leaves(self.entries)[0].ndim))

        def advance(index: Array, state: T) -> T:
            def widen(array: Array) -> Array:
                return jnp.expand_dims(array, queries)

            return step(state, jax.tree.map(widen, loops.block(self.entries, index, lanes)))

        rounds = (self.used + lanes - 1) >> lanes.bit_length() - 1
        if not reversible:
            first, stop = blocks or (0, rounds)
            return fusion.fused(lambda: lax.fori_loop(first, stop, advance, start))

        # Under `vmap`, a condition that differs between rows could not be transposed.
        rounds = loops.largest(jnp.asarray(rounds))

        @jax.checkpoint
        def perhaps(index: Array, state: T) -> T:
            return lax.cond(index < rounds, advance, lambda _, state: state, index, state)

        return lax.fori_loop(0, self.capacity // lanes, perhaps, start)

    def sum(
        self,
        term: Callable[[C], T],
        *,
        reversible: bool = False,
        matters: Callable[[C], Array] | None = None,
    ) -> T:
        """The sum of `term` over all entries.

        `matters` is a cheap test that fails only where the term is zero. It spares the entries at
        either end that matter in no row.
        """
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.entries)
        terms = jax.eval_shape(term, one)
        shape = jnp.broadcast_shapes(*(t.shape for t in jax.tree.leaves(terms)))
        lanes = self.lanes(shape, REVERSIBLE_BLOCK if reversible else BLOCK)
        zeros = jax.tree.map(lambda t: jnp.zeros((lanes, *shape), t.dtype), terms)
        matters = None if reversible or self.dense else matters
        sums = self.fold(
            lambda sums, entries: loops.vectorised(jax.tree.map(jnp.add, sums, term(entries))),
            zeros,
            reversible=reversible,
            blocks=self._blocks_where(matters, shape) if matters else None,
        )
        return jax.tree.map(loops.total, sums)

    def holding(self, entries: Any) -> "Stack[Any]":
        """A stack of other `entries`, of which as many are in use."""
        return dataclasses.replace(self, entries=entries)

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.entries)[0])

    def lanes(self, shape: tuple[int, ...], block: int = BLOCK) -> int:
        """How many entries a pass with results of `shape` should take at once."""
        # Where every cell is in use, many lanes waste nothing and keep a long sum from drifting.
        least = max(self.capacity // 2048, 8) if self.dense else 2
        wanted = max(block // math.prod(shape), least)
        return math.gcd(self.capacity, 1 << wanted.bit_length() - 1)

    def _blocks_where(
        self, test: Callable[[C], Array], shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The range from the first to the last block in which any entry passes `test`."""

        def note(so_far: tuple[Array, Array, Array], entries: C) -> tuple[Array, Array, Array]:
            (first, stop, index), passes = so_far, test(entries)
            first = jnp.where(passes & (stop == 0), index, first)
            return first, jnp.where(passes, index + 1, stop), index + 1

        zero = jnp.zeros((self.lanes(shape), *shape), "int32")
        first, stop, _ = self.fold(note, (zero + self.capacity, zero, jnp.int32(0)))
        return -loops.largest(-first), loops.largest(stop)


def capacity_for(count: int) -> int:
    """The smallest capacity from `count` up that divides into blocks of a useful size."""
    unit = 1 << max(count // 16, 4).bit_length() - 1
    return -(-count // unit) * unit


def collect(
    advance: Callable[[S], tuple[S, Any, Array]],
    going: Callable[[S], Array],
    state: S,
    like: Any,
    capacity: int,
    *,
    gaps: bool = False,
) -> tuple[Stack[Any], S, Array]:
    """Run `advance`, which gives a state, some entries and whether to keep them, while `going`.

    `like` is a tree of arrays, one for each array of the entries and with the shape of the rows.
    Returns the kept entries, the last state, and which rows finished within `capacity`. With
    `gaps`, entries that are not kept stay as zeros: all rows write to one place, which is faster.
    """
    rows = jax.tree.leaves(like)[0].shape

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, store, used, steps, moving = carry
        new, entries, keep = advance(state)
        count = len(jax.tree.leaves(entries)[0])
        keep &= moving
        entries = jax.tree.map(lambda a: jnp.where(keep, a, 0).reshape(count, -1), entries)
        if gaps:
            store, end = loops.put(store, steps, entries), count * (steps + 1)
        else:
            store, end = _append(store, entries, used), used + count * keep
        state = loops.where(moving, new, state)
        moving = going(state) & (end + 2 * count <= capacity) & (steps < STEPS_PER_ENTRY * capacity)
        return state, store, jnp.where(keep, end, used), steps + 1, moving

    def run() -> tuple[Any, ...]:
        # With the rows on one axis, XLA never copies the store to change its layout.
        store = jax.tree.map(lambda a: jnp.zeros((capacity, math.prod(rows)), a.dtype), like)
        start = state, store, jnp.zeros(rows, "int32"), jnp.int32(0), going(state)
        last, store, used, _, _ = lax.while_loop(lambda c: loops.largest(c[-1]), step, start)
        return jax.tree.map(lambda a: a.reshape(capacity, *rows), store), used, last, ~going(last)

    store, used, state, finished = fusion.fused(run)
    return Stack(store, loops.largest(used)), state, finished


def _append(store: S, entries: S, used: Array) -> S:
    """Write each row's `entries` after its `used` entries."""
    arrays, kind = jax.tree.flatten(store)

    def by_row(store: list[Array], entries: list[Array], used: Array) -> list[Array]:
        def write(row: Array, store: list[Array]) -> list[Array]:
            at = loops.block(used, row, 1)[0], row.astype(used.dtype)
            new = (
                lax.dynamic_slice_in_dim(a, row, 1, 1, allow_negative_indices=False)
                for a in entries
            )
            put = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)
            return [put(old, a, at) for old, a in zip(store, new, strict=True)]

        return lax.fori_loop(0, len(used), write, store)

    def at_once(store: list[Array], entries: list[Array], used: Array) -> list[Array]:
        at = used + jnp.arange(len(entries[0]))[:, None], jnp.arange(len(used))
        return [old.at[at].set(a) for old, a in zip(store, entries, strict=True)]

    # A scatter can't be part of a fused loop, and anywhere else a loop over rows is slow.
    written = fusion.either(by_row, at_once, arrays, jax.tree.leaves(entries), used.ravel())
    return jax.tree.unflatten(kind, written)

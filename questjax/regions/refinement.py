"""Adaptive quadrature: split the piece with the largest error until the errors' sum is small."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.runtime import fusion, loops
from questjax.runtime.stacks import Stack

K = TypeVar("K")


class Estimate(NamedTuple):
    """A piece's share of an integral, roughly, and the error of that."""

    value: Array
    error: Array


class State(NamedTuple):
    """The knots in the order of their making, linked in the order of their places.

    A piece goes by the index of its lower knot.
    """

    knots: Any
    before: Array
    after: Array
    pieces: Estimate
    used: Array
    worst: Array
    total: Estimate


def refine(
    first: K,
    last: K,
    divide: Callable[[K, K, K, Array], tuple[K, Estimate]],
    tolerance: Any,
    capacity: int,
) -> tuple[Stack[K], Array]:
    """Knots in order from `first` to `last`, and the relative error that is left.

    `divide(before, low, high, active)` makes a knot between `low` and `high`, and gives it with the
    estimates of both new pieces on a first axis. Each row stops by itself, and is not `active`
    from then on; its last knot repeats.
    """
    zero = jnp.zeros_like(jax.tree.leaves(first)[0])
    slots = jnp.arange(capacity, dtype="int32").reshape(-1, *[1] * zero.ndim)
    start = zero.astype("int32")

    def is_active(state: State) -> Array:
        return (state.total.error > tolerance * state.total.value) & (state.used < capacity)

    def survey(pieces: Estimate, count: Array) -> tuple[Array, Estimate]:
        def read(i: Array, so_far: Any) -> Any:
            worst, largest, total = so_far
            piece = jax.tree.map(lambda a: a[0], loops.block(pieces, i, 1))
            worst, largest = loops.where(piece.error > largest, (i, piece.error), (worst, largest))
            return worst, largest, jax.tree.map(jnp.add, total, piece)

        return lax.fori_loop(0, count, read, (start, zero, Estimate(zero, zero)))[::2]

    def insert(state: State) -> State:
        active, index, worst = is_active(state), state.used, state.worst
        before, after = loops.pick((state.before, state.after), worst)
        near = loops.pick(state.knots, jnp.stack([before, worst, after]))
        earlier, low, high = (jax.tree.map(lambda a, i=i: a[i], near) for i in range(3))
        knot, halves = loops.materialised(divide(earlier, low, high, active))
        lower, upper = active & (slots == worst), active & (slots == index)
        pieces = jax.tree.map(
            lambda old, new: jnp.where(lower, new[0], jnp.where(upper, new[1], old)),
            state.pieces,
            halves,
        )
        next_worst, total = survey(pieces, index + 1)
        return State(
            loops.put(state.knots, index, jax.tree.map(lambda a: a[None], knot)),
            jnp.where(active & (slots == after), index, jnp.where(upper, worst, state.before)),
            jnp.where(lower, index, jnp.where(upper, after, state.after)),
            pieces,
            index + 1,
            next_worst,
            total,
        )

    def run() -> tuple[K, Array, Array]:
        links, nothing = slots * 0 + start, slots * zero
        knots, unknown = loops.where(slots == 0, first, last), Estimate(zero, zero + 1)
        state = State(
            knots, links, links + 1, Estimate(nothing, nothing), jnp.int32(2), start, unknown
        )
        state = lax.while_loop(lambda state: loops.largest(is_active(state)), insert, state)

        def follow(i: Array, so_far: tuple[K, Array]) -> tuple[K, Array]:
            index = loops.pick(state.after, so_far[1])
            return loops.put(so_far[0], i, loops.pick(state.knots, index[None])), index

        ordered, _ = lax.fori_loop(1, state.used, follow, (knots, start))
        return ordered, state.used, state.total.error / state.total.value

    knots, count, error = fusion.fused(run)
    return Stack(knots, count), error


def neighbours(knots: K, offset: int) -> K:
    """Each knot's neighbour before (−1) or after (1). The ends are their own."""

    def shift(a: Array) -> Array:
        return jnp.concatenate([a[1:], a[-1:]] if offset > 0 else [a[:1], a[:-1]])

    return jax.tree.map(shift, knots)

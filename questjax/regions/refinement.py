"""Adaptive quadrature: split the piece with the largest error until the errors' sum is small."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.runtime import Stack, fused, loops

K = TypeVar("K")


class Estimate(NamedTuple):
    """A piece's share of an integral, roughly, and the error of that."""

    value: Array
    error: Array


class Slot(NamedTuple):
    """The indices of a knot's neighbours, and the piece from it to the next."""

    before: Array
    after: Array
    piece: Estimate


class Survey(NamedTuple):
    worst: Array  # the index of the piece with the largest error
    error: Array  # that error
    total: Estimate


class State(NamedTuple):
    """The knots and their slots, in the order of their making."""

    knots: Any
    slots: Slot
    used: Array
    survey: Survey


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
    places = jnp.arange(capacity, dtype="int32").reshape(-1, *[1] * zero.ndim)
    start = zero.astype("int32")

    def is_active(state: State) -> Array:
        total = state.survey.total
        return (total.error > tolerance * total.value) & (state.used < capacity)

    def insert(state: State) -> State:
        active, index, worst = is_active(state), state.used, state.survey.worst
        before, after = loops.pick((state.slots.before, state.slots.after), worst)
        near = loops.pick(state.knots, jnp.stack([before, worst, after]))
        earlier, low, high = (_entry(near, i) for i in range(3))
        knot, halves = loops.materialised(divide(earlier, low, high, active))
        lower, upper = _entry(halves, 0), Slot(worst, after, _entry(halves, 1))
        at_low, at_new, at_high = (jnp.where(active, i, -1) for i in (worst, index, after))

        def relink(i: Array, so_far: tuple[Slot, Survey]) -> tuple[Slot, Survey]:
            slots, survey = so_far
            slot = _entry(loops.block(slots, i, 1), 0)
            slot = loops.where(i == at_high, slot._replace(before=index), slot)
            slot = loops.where(i == at_low, slot._replace(after=index, piece=lower), slot)
            slots = loops.put(slots, i, _entry(loops.where(i == at_new, upper, slot), None))
            piece = _entry(loops.block(slots.piece, i, 1), 0)
            worst, error = loops.where(piece.error > survey.error, (i, piece.error), survey[:2])
            return slots, Survey(worst, error, jax.tree.map(jnp.add, survey.total, piece))

        blank = Survey(start, zero, Estimate(zero, zero))
        slots, survey = lax.fori_loop(0, index + 1, relink, (state.slots, blank))
        return State(loops.put(state.knots, index, _entry(knot, None)), slots, index + 1, survey)

    def run() -> tuple[K, Array, Array]:
        links, nothing = places * 0 + start, places * zero
        knots = loops.where(places == 0, first, last)
        slots = Slot(links, links + 1, Estimate(nothing, nothing))
        state = State(knots, slots, jnp.int32(2), Survey(start, zero, Estimate(zero, zero + 1)))
        state = lax.while_loop(lambda state: loops.largest(is_active(state)), insert, state)

        def follow(i: Array, so_far: tuple[K, Array]) -> tuple[K, Array]:
            index = loops.pick(state.slots.after, so_far[1])
            return loops.put(so_far[0], i, loops.pick(state.knots, index[None])), index

        ordered, _ = lax.fori_loop(1, state.used, follow, (knots, start))
        return ordered, state.used, state.survey.total.error / state.survey.total.value

    knots, count, error = fused(run)
    return Stack(knots, count), error


def neighbours(knots: K, offset: int) -> K:
    """Each knot's neighbour before (−1) or after (1). The ends are their own."""

    def shift(a: Array) -> Array:
        return jnp.concatenate([a[1:], a[-1:]] if offset > 0 else [a[:1], a[:-1]])

    return jax.tree.map(shift, knots)


def _entry(tree: K, index: int | None) -> K:
    return jax.tree.map(lambda a: a[index], tree)

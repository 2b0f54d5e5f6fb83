"""Loops in the shapes that XLA runs well.

In the engine the rows lie on the last axis, so that one vector instruction serves many rows. On a
CPU, XLA vectorises neither a reduction that it has fused with arithmetic nor a sort, so sums over
a leading axis are written as loops of elementwise steps.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.runtime.internals import custom_vmap

T = TypeVar("T")

# More terms than this in one fusion lengthen compilation without shortening the run.
UNROLLED = 10


@custom_vmap
def largest(value: Array) -> Array:
    """The maximum over all rows, those of an enclosing `vmap` too.

    Only for the trip count of a loop whose extra rounds change no row. A count that differed
    between rows would make `vmap` copy the loop's whole state in every round.
    """
    return value.max()


@largest.def_vmap
def _largest_of_all(_size: int, _mapped: list[bool], value: Array) -> tuple[Array, bool]:
    return largest(value), False


def where(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` on each array of two like trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def pick(stack: T, index: Array) -> T:
    """Entry `index` of each array's first axis, where `index` may have more axes than a row."""

    def take(array: Array) -> Array:
        size = array[0].size
        flat = index * size + jnp.arange(size, dtype=index.dtype).reshape(array.shape[1:])
        return array.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(take, stack)


def block(stack: T, index: Array, size: int) -> T:
    """Block number `index` of `size` entries from each array's first axis."""
    return jax.tree.map(
        lambda a: lax.dynamic_slice_in_dim(a, index * size, size, allow_negative_indices=False),
        stack,
    )


def put(stack: T, index: Array, entries: T) -> T:
    """`stack` with `entries` as block number `index` of each array's first axis."""

    def update(array: Array, new: Array) -> Array:
        start = index * len(new)
        return lax.dynamic_update_slice_in_dim(array, new, start, 0, allow_negative_indices=False)

    return jax.tree.map(update, stack, entries)


def in_groups(
    step: Callable[[T, list[Any]], T],
    state: T,
    stack: Any,
    used: Array | None = None,
    size: int = UNROLLED,
) -> T:
    """Fold `step` over the first axis of `stack`, a list of `size` entries at a time.

    The last group is filled with copies of the last entry, so `step` must not mind those. It may
    stop after `used` entries, but then has no derivative in reverse mode.
    """
    length = len(jax.tree.leaves(stack)[0])
    size = min(size, length)
    # XLA would lift a lone group out of its loop, in many small pieces. So there is a second.
    spare = size if length == size and used is not None else -length % size
    stack = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * spare]), stack)

    def advance(state: T, group: Any) -> T:
        return step(state, [jax.tree.map(operator.itemgetter(i), group) for i in range(size)])

    if length == size and used is None:
        return advance(state, stack)
    rounds = ((length if used is None else used) + size - 1) // size
    return lax.fori_loop(0, rounds, lambda i, s: advance(s, block(stack, i, size)), state)


def sum_of_exponentials(
    term: Callable[[Any], tuple[Array | int, Array]],
    stack: Any,
    zero: Array,
    used: Array | None,
    size: int,
) -> tuple[Array, Array]:
    """Σ w exp(t), where (w, t) is an entry's `term`, as the highest t and the sum relative to it.

    `zero` has the shape of the result. The other arguments are those of `in_groups`.
    """

    def add(state: tuple[Array, Array], group: list[Any]) -> tuple[Array, Array]:
        top, total = state
        terms = [term(entry) for entry in group]
        new = lax.stop_gradient(highest([top, *(t for _, t in terms)]))
        total = sum((w * jnp.exp(t - new) for w, t in terms), total * jnp.exp(top - new))
        return new, vectorised(total)

    return in_groups(add, (zero + jnp.finfo(zero.dtype).min, zero), stack, used, size)


def reduce(combine: Callable[[Array, Array], Array], terms: Array) -> Array:
    """`combine` over the first axis."""
    if len(terms) <= UNROLLED:
        return functools.reduce(combine, terms)
    return lax.fori_loop(
        1, len(terms), lambda i, so_far: combine(so_far, block(terms, i, 1)[0]), terms[0]
    )


def highest(values: list[Array]) -> Array:
    """The elementwise maximum, without the costly care for NaN of `jnp.maximum`."""
    best = values[0]
    for value in values[1:]:
        best = jnp.where(value > best, value, best)
    return best


def argmax(terms: Array) -> Array:
    """The first place on the first axis where `terms` is largest."""

    def step(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        term = block(terms, i, 1)[0]
        return where(term > best[0], (term, i.astype("int32")), best)

    return lax.fori_loop(1, len(terms), step, (terms[0], jnp.zeros(terms.shape[1:], "int32")))[1]


def count(test: Callable[[Array], Array], terms: Array, used: Array | int) -> Array:
    """How many of the first `used` entries of `terms` pass `test`."""
    start = jnp.zeros(jax.eval_shape(test, terms[0]).shape, "int32")
    return lax.fori_loop(0, used, lambda i, n: n + test(block(terms, i, 1)[0]), start)


def total(terms: Array) -> Array:
    """The sum over the first axis, by halves, so that long sums don't drift."""
    while len(terms) > 4 * UNROLLED and len(terms) % 8 == 0:
        terms = reduce(jnp.add, terms.reshape(8, -1, *terms.shape[1:]))
    return reduce(jnp.add, terms)


def vectorised(value: T) -> T:
    """`value`, from a loop that also reads a byte for each row.

    LLVM then takes sixteen rows to a vector where the CPU can. It otherwise stops at eight, unless
    the outermost `jit` says more, and that may be the user's.
    """
    return jax.tree.map(
        lambda a: jnp.where(lax.optimization_barrier(jnp.ones(a.shape[-1:], bool)), a, 0), value
    )


def materialised(value: T) -> T:
    """`value`, computed once. XLA would copy cheap arithmetic into every fusion that uses it,
    but never a division.
    """
    return jax.tree.map(lambda a: a / lax.optimization_barrier(jnp.ones_like(a)), value)


def column(values: list[float], like: Array) -> Array:
    """`values` on a new axis before those of `like`."""
    return jnp.array(values, like.dtype).reshape(-1, *[1] * like.ndim)

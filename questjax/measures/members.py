"""A measure of each member of an ensemble, a block of members at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from questjax.cells import kinds
from questjax.densities import evaluation, structure
from questjax.measures.total import PAIR_COPIES
from questjax.runtime.batching import Rows, map_items, rounded_up

T = TypeVar("T")

# Calling a block's programs takes about as long as running them. So a plain call takes this many
# times the usual chunk, if the members of a single row can fill that.
LARGER_BLOCK = 2


def over_members(
    measure: Callable[[Rows, Distribution, Any], T],
    members: Distribution,
    rows: Rows,
    resolution: float,
    context: tuple[Any, Any] = (None, None),
) -> T:
    """`measure(rows, some, context)` for the members on the last batch axis, as (member, *rows, …).

    `context` is what a row's members have in common: a partition, and arrays that start with the
    rows. In a plain call a block is a flat chunk of pairs of a row and a member. In a program it
    has a first axis of members, against which the context broadcasts.
    """
    count, rank = structure.batch_shape(members)[-1], len(rows.shape)
    room = kinds.chunk_size(members, resolution, PAIR_COPIES)
    if rows.period is not None:
        room *= LARGER_BLOCK if rounded_up(count) >= LARGER_BLOCK * room else 1
        size = rows.shape[0] if members.event_shape else max(room, *rows.shape)
        return _on_host(measure, members, rows, size, context)

    def measured(some: Distribution, size: int) -> T:
        if size > 1 or not structure.is_divisible(some):
            wider = context[0], jax.tree.map(lambda a: a[None], context[1])
            return measure(rows._replace(shape=(size, *rows.shape)), some, wider)
        # XLA gives an axis of length one odd layouts, and then copies whole stacks between them.
        return jax.tree.map(lambda a: a[None], measure(rows, structure.taken(some, 0, 0), context))

    if not structure.is_divisible(members):
        return measured(MembersFirst(members, rows.shape), count)
    blocks = -(-count // max(room // math.prod(rows.shape), 1))
    size = -(-count // blocks)
    first = jax.tree.map(lambda a: jnp.moveaxis(a, rank, 0), members)
    first = structure.relabelled(first, (count, *rows.shape))

    def block(indices: Array) -> T:
        return measured(structure.taken(first, 0, indices), size)

    results = lax.map(jax.checkpoint(block), jnp.arange(blocks * size).reshape(blocks, size))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def _on_host(
    measure: Callable[..., T], members: Distribution, rows: Rows, size: int, context: Any
) -> T:
    order = np.arange(size) % (rows.period or 1)
    partition, arrays = context[0], jax.tree.map(lambda a: a[order % len(a)], context[1])
    if (size,) != rows.shape:
        partition = jax.tree.map(
            lambda a: jax.device_put(np.asarray(a).take(order, -1)) if a.ndim else a, partition
        )
    leaves, tree = jax.tree.flatten(members)

    def block(row: np.ndarray, member: np.ndarray) -> T:
        some = jax.tree.unflatten(tree, [a[row % len(a), member % a.shape[1]] for a in leaves])
        lanes = Rows((size,), rows.dtype, period=size)
        return measure(lanes, structure.relabelled(some, (size,)), (partition, arrays))

    return map_items(block, rows, members.batch_shape[-1], size)


class MembersFirst(Distribution):
    """A view, with the member axis first, of members whose parameters can't be rearranged."""

    def __init__(self, members: Distribution, rows: structure.Shape) -> None:
        self.members = members
        super().__init__((structure.batch_shape(members)[-1], *rows), members.event_shape)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        bounds = {
            name: getattr(self.members.support, name, None)
            for name in ("lower_bound", "upper_bound")
        }
        if self.event_shape or all(
            jnp.ndim(bound) == 0 for bound in bounds.values() if bound is not None
        ):
            return self.members.support
        low, high = (
            self._first(
                jnp.broadcast_to(
                    far if bound is None else bound, structure.batch_shape(self.members)
                ),
                0,
            )
            for bound, far in zip(bounds.values(), (-1e30, 1e30), strict=True)
        )
        return (
            constraints.integer_interval
            if self.members.support.is_discrete
            else constraints.interval
        )(low, high)

    def log_prob(self, value: Array) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(value), self.shape())
        axis = len(shape) - len(self.shape())
        value = jnp.moveaxis(jnp.broadcast_to(value, shape), axis, -1 - self.event_dim)
        return jnp.moveaxis(evaluation.log_density(self.members, value * 1.0), -1, axis)

    def sample(self, key: Array, sample_shape: structure.Shape = ()) -> Array:
        return self._first(self.members.sample(key, sample_shape), len(sample_shape))

    def _first(self, array: Array, axis: int) -> Array:
        missing = axis + len(self.shape()) - array.ndim
        return jnp.moveaxis(
            jnp.expand_dims(array, tuple(range(axis, axis + missing))), -1 - self.event_dim, axis
        )

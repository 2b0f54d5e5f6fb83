"""Averages over the members of an ensemble, a block of members at a time."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from questjax.densities import evaluation, structure
from questjax.regions import tabulate
from questjax.runtime.batching import Rows, chunk_size

T = TypeVar("T")


def mean_over(
    measure: Callable[[Distribution, Rows], T], members: Distribution, rows: Rows, resolution: float
) -> T:
    """The mean of `measure` over the last batch axis. It is given rows of shape (member, *rows)."""
    count = (
        structure.batch_shape(members)[-1]
        if not structure.is_divisible(members)
        else members.batch_shape[-1]
    )

    def measured(some: Distribution, size: int) -> T:
        if size > 1 or not structure.is_divisible(some):
            return measure(some, rows._replace(shape=(size, *rows.shape)))
        # XLA gives an axis of length one odd layouts, and then copies whole tables between them.
        one = structure.relabelled(jax.tree.map(lambda a: a[0], some), rows.shape)
        return jax.tree.map(lambda a: a[None], measure(one, rows))

    if not structure.is_divisible(members):
        return jax.tree.map(lambda a: a.mean(0), measured(MembersFirst(members, rows.shape), count))
    room = chunk_size(3 * tabulate.capacity(members, resolution))
    blocks = -(-count // max(room // math.prod(rows.shape), 1))
    size = -(-count // blocks)
    first = jax.tree.map(lambda a: jnp.moveaxis(a, len(rows.shape), 0), members)

    def block(indices: Array) -> T:
        some = jax.tree.map(lambda a: a if len(a) == 1 else a[indices % count], first)
        results = measured(structure.relabelled(some, (size, *rows.shape)), size)
        # The last block is filled up with members that were counted before.
        return jax.tree.map(
            lambda a: jnp.where((indices < count).reshape(-1, *[1] * (a.ndim - 1)), a, 0).sum(0),
            results,
        )

    sums = lax.map(jax.checkpoint(block), jnp.arange(blocks * size).reshape(blocks, size))
    return jax.tree.map(lambda a: a.sum(0) / count, sums)


class MembersFirst(Distribution):
    """A view, with the member axis first, of members whose parameters can't be rearranged."""

    def __init__(self, members: Distribution, rows: structure.Shape) -> None:
        self.members = members
        super().__init__(batch_shape=(structure.batch_shape(members)[-1], *rows))

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        bounds = {
            name: getattr(self.members.support, name, None)
            for name in ("lower_bound", "upper_bound")
        }
        if all(jnp.ndim(bound) == 0 for bound in bounds.values() if bound is not None):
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
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.batch_shape))
        axis = value.ndim - len(self.batch_shape)
        last = evaluation.log_density(self.members, jnp.moveaxis(value, axis, -1) * 1.0)
        return jnp.moveaxis(last, -1, axis)

    def sample(self, key: Array, sample_shape: structure.Shape = ()) -> Array:
        return self._first(self.members.sample(key, sample_shape), len(sample_shape))

    def _first(self, array: Array, axis: int) -> Array:
        missing = axis + len(self.batch_shape) - array.ndim
        return jnp.moveaxis(jnp.expand_dims(array, tuple(range(axis, axis + missing))), -1, axis)

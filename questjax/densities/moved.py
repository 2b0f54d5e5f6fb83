"""A distribution with one of its batch axes in another place."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from questjax.densities import evaluation, structure
from questjax.densities.structure import Shape
from questjax.runtime import interpreted

# Stands for a bound that a support doesn't have.
UNBOUNDED = 1e30


def moved(p: Distribution, source: int, destination: int) -> Distribution:
    """`p` with its batch axis `source` at `destination`."""
    shape = structure.batch_shape(p)
    axes = source % len(shape), destination % len(shape)
    return _rearranged(p, axes=axes) if structure.is_divisible(p) else Moved(p, shape, *axes)


@interpreted("axes")
def _rearranged(p: Distribution, *, axes: tuple[int, int]) -> Distribution:
    shape = structure.batch_shape(p)
    p = structure.aligned(p, shape=shape, dtype=structure.float_type(p))
    return structure.relabelled(
        jax.tree.map(lambda a: jnp.moveaxis(a, *axes), p), _moved(shape, *axes)
    )


def _moved(shape: Shape, source: int, destination: int) -> Shape:
    return np.moveaxis(np.broadcast_to(0, shape), source, destination).shape


class Moved(Distribution):
    """A view of a distribution of batch `shape`, whose parameters can't be rearranged."""

    def __init__(self, p: Distribution, shape: Shape, source: int, destination: int) -> None:
        self.p, self.own_shape = p, shape
        self.axes = source - len(self.own_shape), destination - len(self.own_shape)
        super().__init__(_moved(self.own_shape, source, destination), p.event_shape)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        own = self.p.support
        bounds = getattr(own, "lower_bound", -UNBOUNDED), getattr(own, "upper_bound", UNBOUNDED)
        if self.event_shape or not any(map(jnp.ndim, bounds)):
            return own
        low, high = (jnp.moveaxis(jnp.broadcast_to(a, self.own_shape), *self.axes) for a in bounds)
        return (constraints.integer_interval if own.is_discrete else constraints.interval)(
            low, high
        )

    def log_prob(self, value: Array) -> Array:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.shape()))
        value = jnp.moveaxis(value * 1.0, *(axis - self.event_dim for axis in self.axes[::-1]))
        found = evaluation.log_density(self.p, value)
        return jnp.moveaxis(found, *self.axes)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draws, whole = self.p.sample(key, sample_shape), self.own_shape + self.event_shape
        missing = range(len(sample_shape), len(sample_shape) * 2 + len(whole) - draws.ndim)
        draws = jnp.broadcast_to(jnp.expand_dims(draws, tuple(missing)), sample_shape + whole)
        return jnp.moveaxis(draws, *(axis - self.event_dim for axis in self.axes))

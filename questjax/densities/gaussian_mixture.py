"""A mixture of normal distributions on the line."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities.arguments import common_shape, ensure, unrounded
from questjax.densities.ordered import Ordered
from questjax.runtime import as_float, interpreted, lenient


class GaussianMixture(Ordered):
    """A mixture of normals, with the components on the last axis of each argument.

    The arguments broadcast against each other, and `weights` are scaled to sum to one.

    >>> p = GaussianMixture([1, 3], [-2.0, 2.0], 0.5)
    >>> float(p.mean), float(p.variance)
    (1.0, 3.25)
    """

    support = constraints.real
    arg_constraints: ClassVar[dict[str, Any]] = {
        "weights": constraints.simplex,
        "loc": constraints.real_vector,
        "scale": constraints.independent(constraints.positive, 1),
    }

    def __init__(self, weights: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        arrays = {"weights": as_float(weights), "loc": as_float(loc), "scale": as_float(scale)}
        shape = common_shape(**{name: a.shape for name, a in arrays.items()})
        if not shape or not shape[-1]:
            raise ValueError("weights, loc and scale need a last axis of at least one component")
        (self.weights, cast, self.scale), checks = _normalised(**arrays)
        ensure(checks)
        self.loc = unrounded(loc, cast, self.scale)
        super().__init__(batch_shape=shape[:-1], validate_args=False)

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        each = stats.norm.logpdf(jnp.asarray(value)[..., None], self.loc, self.scale)
        weights = jnp.broadcast_to(self.weights, each.shape)
        return special.logsumexp(each, axis=-1, b=weights)

    @lenient
    def cdf(self, value: ArrayLike) -> Array:
        each = special.ndtr((jnp.asarray(value)[..., None] - self.loc) / self.scale)
        return (self.weights * each).sum(-1)

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        choice, noise = jax.random.split(key)
        shape = sample_shape + self.loc.shape[:-1]
        component = jax.random.categorical(choice, jnp.log(self.weights), shape=shape)
        chosen = jax.nn.one_hot(component, self.loc.shape[-1], dtype=self.scale.dtype)
        z = jax.random.normal(noise, (*shape, 1), self.scale.dtype)
        return (chosen * (self.loc + self.scale * z)).sum(-1)

    @property
    def mean(self) -> Array:
        return (self.weights * self.loc).sum(-1)

    @property
    def variance(self) -> Array:
        return (self.weights * (self.scale**2 + (self.loc - self.mean[..., None]) ** 2)).sum(-1)


@interpreted()
def _normalised(weights: Array, loc: Array, scale: Array) -> tuple[list[Array], dict[str, Array]]:
    dtype = jnp.result_type(weights, loc, scale)
    weights, loc, scale = (a.astype(dtype) for a in jnp.broadcast_arrays(weights, loc, scale))
    total = weights.sum(-1, keepdims=True)
    checks = {
        "weights must be finite and >= 0": (jnp.isfinite(weights) & (weights >= 0)).all(),
        "weights must not all be zero": (weights != 0).any(-1).all(),
        "loc must be finite": jnp.isfinite(loc).all(),
        "scale must be finite and positive": (jnp.isfinite(scale) & (scale > 0)).all(),
    }
    # Dividing by the absolute sum keeps a traced row of negative weights recognisably bad.
    return [weights / jnp.abs(total), loc, scale], checks


def unchecked(weights: Any, loc: Any, scale: Any) -> GaussianMixture:
    """From arrays of one shape, as they are. For the engine, which checks each row itself."""
    p = object.__new__(GaussianMixture)
    p.weights, p.loc, p.scale = weights, loc, scale
    Distribution.__init__(p, batch_shape=loc.shape[:-1], validate_args=False)
    return p

"""A mixture of normal distributions on the line."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities.arguments import as_floats, common_shape, require
from questjax.densities.ordered import Ordered
from questjax.runtime import host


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
        weights, loc, scale = as_floats(weights, loc, scale)
        shape = common_shape(weights=weights.shape, loc=loc.shape, scale=scale.shape)
        if not shape or not shape[-1]:
            raise ValueError("weights, loc and scale need a last axis of at least one component")
        require(weights, lambda w: np.isfinite(w) & (w >= 0), "weights must be finite and >= 0")
        require(weights, lambda w: np.atleast_1d(w).sum(-1) > 0, "weights must not all be zero")
        require(loc, np.isfinite, "loc must be finite")
        require(scale, lambda s: np.isfinite(s) & (s > 0), "scale must be finite and positive")
        weights, loc, scale = host.namespace(weights, loc, scale).broadcast_arrays(
            weights, loc, scale
        )
        # Dividing by the absolute sum keeps a traced row of negative weights recognisably bad.
        weights = weights / abs(weights.sum(-1, keepdims=True))
        self.weights, self.loc, self.scale = host.to_device((weights, loc, scale))
        super().__init__(batch_shape=shape[:-1], validate_args=False)

    def log_prob(self, value: ArrayLike) -> Array:
        each = stats.norm.logpdf(jnp.asarray(value)[..., None], self.loc, self.scale)
        weights = jnp.broadcast_to(self.weights, each.shape)
        return special.logsumexp(each, axis=-1, b=weights)

    def cdf(self, value: ArrayLike) -> Array:
        each = special.ndtr((jnp.asarray(value)[..., None] - self.loc) / self.scale)
        return (self.weights * each).sum(-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        choice, noise = jax.random.split(key)
        shape = sample_shape + self.loc.shape[:-1]
        component = jax.random.categorical(choice, jnp.log(self.weights), shape=shape)
        chosen = jax.nn.one_hot(component, self.loc.shape[-1], dtype=self.loc.dtype)
        z = jax.random.normal(noise, (*shape, 1), self.loc.dtype)
        return (chosen * (self.loc + self.scale * z)).sum(-1)

    @property
    def mean(self) -> Array:
        return (self.weights * self.loc).sum(-1)

    @property
    def variance(self) -> Array:
        return (self.weights * (self.scale**2 + (self.loc - self.mean[..., None]) ** 2)).sum(-1)


def unchecked(weights: Any, loc: Any, scale: Any) -> GaussianMixture:
    """From arrays of one shape, as they are. For the engine, which checks each row itself."""
    p = object.__new__(GaussianMixture)
    p.weights, p.loc, p.scale = weights, loc, scale
    Distribution.__init__(p, batch_shape=loc.shape[:-1], validate_args=False)
    return p

"""The skew normal distribution."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from questjax.densities.arguments import common_shape, require, unrounded
from questjax.densities.ordered import Ordered
from questjax.runtime import as_float, interpreted, lenient


class SkewNormal(Ordered):
    """The density 2 φ(z) Φ(skew z) / scale at z = (y − loc) / scale, as `scipy.stats.skewnorm`.

    >>> round(float(SkewNormal(0.0, 1.0, 1.0).mean), 4)
    0.5642
    """

    support = constraints.real
    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "skew": constraints.real,
    }

    def __init__(self, loc: ArrayLike, scale: ArrayLike, skew: ArrayLike) -> None:
        shape = common_shape(loc=np.shape(loc), scale=np.shape(scale), skew=np.shape(skew))
        require(loc, np.isfinite, "loc must be finite")
        require(scale, lambda s: np.isfinite(s) & (s > 0), "scale must be finite and positive")
        require(skew, np.isfinite, "skew must be finite")
        cast, self.scale, self.skew = _broadcast([as_float(a) for a in (loc, scale, skew)])
        self.loc = unrounded(loc, cast, self.scale)
        super().__init__(batch_shape=shape, validate_args=False)

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        z = (value - self.loc) / self.scale
        return stats.norm.logpdf(z) + special.log_ndtr(self.skew * z) - jnp.log(self.scale / 2)

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        folded, free = jax.random.normal(key, (2, *sample_shape, *self.loc.shape), self.scale.dtype)
        z = (self.skew * jnp.abs(folded) + free) / jnp.hypot(1, self.skew)
        return self.loc + self.scale * z

    @property
    def _standard_mean(self) -> Array:
        return math.sqrt(2 / math.pi) * self.skew / jnp.hypot(1, self.skew)

    @property
    def mean(self) -> Array:
        return self.loc + self.scale * self._standard_mean

    @property
    def variance(self) -> Array:
        return self.scale**2 * (1 - self._standard_mean**2)


@interpreted()
def _broadcast(arrays: list[Array]) -> list[Array]:
    return [a.astype(jnp.result_type(*arrays)) for a in jnp.broadcast_arrays(*arrays)]

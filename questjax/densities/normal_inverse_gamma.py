"""The second-order distribution of evidential regression."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms

from questjax.densities import precise
from questjax.densities.arguments import common_shape, require
from questjax.densities.ordered import Ordered
from questjax.runtime import as_float, lenient


class _MeanAndVariance(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return jnp.isfinite(x).all(-1) & (x[..., 1] > 0)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)


class _ToMeanAndVariance(transforms.ParameterFreeTransform):
    domain, codomain = constraints.real_vector, _MeanAndVariance()

    def __call__(self, x: Array) -> Array:
        return jnp.stack([x[..., 0], jnp.exp(x[..., 1])], -1)

    def _inverse(self, y: Array) -> Array:
        return jnp.stack([y[..., 0], jnp.log(y[..., 1])], -1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return x[..., 1]


biject_to.register(_MeanAndVariance, lambda _: _ToMeanAndVariance())


class NormalInverseGamma(Ordered):
    """A distribution over a normal's (mean, variance).

    The variance is `InverseGamma(concentration, rate)`, and given that, the mean is normal about
    `loc` with the variance divided by `evidence`.

    >>> NormalInverseGamma(1.0, 2.0, 3.0, 4.0).mean.tolist()
    [1.0, 2.0]
    """

    support = _MeanAndVariance()
    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "evidence": constraints.positive,
        "concentration": constraints.positive,
        "rate": constraints.positive,
    }

    def __init__(
        self, loc: ArrayLike, evidence: ArrayLike, concentration: ArrayLike, rate: ArrayLike
    ) -> None:
        given = {"loc": loc, "evidence": evidence, "concentration": concentration, "rate": rate}
        require(loc, np.isfinite, "loc must be finite")
        for name in list(given)[1:]:
            message = f"{name} must be finite and positive"
            require(given[name], lambda a: np.isfinite(a) & (a > 0), message)
        self.loc, self.evidence, self.concentration, self.rate = map(as_float, given.values())
        shape = common_shape(**{name: getattr(self, name).shape for name in given})
        super().__init__(shape, (2,), validate_args=False)

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        mean, variance = jnp.unstack(jnp.asarray(value), axis=-1)
        precision = dist.Gamma(self.concentration, self.rate, validate_args=False)
        given = jax.scipy.stats.norm.logpdf(mean, self.loc, jnp.sqrt(variance / self.evidence))
        return precise.log_prob(precision, 1 / variance) - 2 * jnp.log(variance) + given

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        first, second = jax.random.split(key)
        shape = sample_shape + jnp.broadcast_shapes(*(a.shape for a in jax.tree.leaves(self)))
        gamma = jax.random.gamma(second, jnp.broadcast_to(self.concentration, shape))
        return self._from_noise(jax.random.normal(first, shape), gamma)

    @lenient
    def _from_noise(self, normal: Array, gamma: Array) -> Array:
        """The value for a standard normal and a standard gamma of this concentration."""
        variance = self.rate / gamma
        mean = self.loc + normal * jnp.sqrt(variance / self.evidence)
        return jnp.stack(jnp.broadcast_arrays(mean, variance), -1)

    @property
    @lenient
    def mean(self) -> Array:
        variance = jnp.where(self.concentration > 1, self.rate / (self.concentration - 1), jnp.inf)
        return jnp.stack(jnp.broadcast_arrays(self.loc, variance, self.evidence)[:2], -1)

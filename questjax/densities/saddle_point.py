"""Log densities of the gamma-function families that stay accurate at large parameters.

Their usual form subtracts terms of size n log n, which in float32 leaves noise of 0.01 at
n = 10,000. Loader's saddle-point form cancels those terms on paper.
"""

import math

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy import special
from numpyro.distributions import Distribution

from questjax.densities.arguments import as_float
from questjax.densities.structure import behaves_as

# From here on, two terms of Stirling's series are exact in float32 and five nearly so in float64.
LARGE = 15.0
STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_prob(p: Distribution, y: Array) -> Array:
    """`p.log_prob(y)` for `y` inside the support."""
    if behaves_as(p, dist.Poisson):
        return _poisson(y, as_float(p.rate))
    if behaves_as(p, dist.Gamma):
        return _poisson(p.concentration - 1.0, p.rate * y) + jnp.log(p.rate)
    if behaves_as(p, dist.Beta):
        a, b = as_float(p.concentration1), as_float(p.concentration0)
        return _beta(a, b, y, 1 - y)
    if behaves_as(p, dist.BinomialProbs, dist.BinomialLogits):
        n = p.total_count
        return _beta(y + 1, n - y + 1, p.probs, 1 - p.probs) - jnp.log1p(n * 1.0)
    if behaves_as(p, dist.GammaPoisson):
        n, rate = as_float(p.concentration), p.rate
        beta = _beta(n, y + 1, rate / (1 + rate), 1 / (1 + rate))
        return beta + jnp.log(rate / (1 + rate) / (n + y))
    if behaves_as(p, dist.StudentT):
        half, z = p.df / 2, (y - p.loc) / p.scale
        constant = _poisson(half, half) - _poisson(half - 0.5, half) - math.log(2 * math.pi) / 2
        return constant - jnp.log(p.scale) - (half + 0.5) * jnp.log1p(z * z / p.df)
    return p.log_prob(y.astype(int) if p.support.is_discrete else y)


def _poisson(count: Array, rate: Array) -> Array:
    """log(rate^count exp(−rate) / Γ(count + 1)), for any count above −1."""
    large = count > LARGE
    few, many = jnp.where(large, 1.0, count), jnp.where(large, count, LARGE)
    plain = special.xlogy(few, rate) - rate - special.gammaln(few + 1)
    excess = (rate - many) / many
    near = excess > -0.5
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), jnp.log(rate / many))
    series = jnp.polyval(jnp.array(STIRLING, many.dtype), many**-2, unroll=8) / many
    saddle = many * (log_ratio - excess) - jnp.log(2 * math.pi * many) / 2 - series
    return jnp.where(large, saddle, plain)


def _beta(a: Array, b: Array, y: Array, rest: Array) -> Array:
    n = a + b
    return _poisson(a - 1, n * y) + _poisson(b - 1, n * rest) - _poisson(n - 1, n) + jnp.log(n)

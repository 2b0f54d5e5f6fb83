"""Log densities that stay accurate in float32 where NumPyro's own lose their digits.

For the gamma-function families the usual form subtracts terms of size n log n, which leaves noise
of 0.01 at n = 10,000. Loader's saddle-point form cancels those terms on paper.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy import special
from numpyro.distributions import Distribution

from questjax.densities.arguments import as_float
from questjax.densities.structure import behaves_as, is_discrete

# From here on, five terms of Stirling's series are exact to 1e-12.
LARGE = 8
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
    if isinstance(p, dist.TwoSidedTruncatedDistribution) and behaves_as(p.base_dist, dist.Normal):
        return p.base_dist.log_prob(y) - _normal_log_mass(p.base_dist, p.low, p.high)
    return p.log_prob(y.astype(int) if is_discrete(p) else y)


def _poisson(count: Array, rate: Array) -> Array:
    """log(rate^count exp(−rate) / Γ(count + 1)), for any count above −1.

    A small count is first raised by Γ(x + 1) = x Γ(x), which is far cheaper than `gammaln`.
    """
    large = count > LARGE
    few = jnp.where(large, 1.0, count)
    many = jnp.where(large, count, few + LARGE)
    series = _horner(STIRLING, many**-2) / many
    log_many = jnp.log(many)
    remainder = (math.log(2 * math.pi) + log_many) / 2 + series
    # Where count is 0, so is its product with the log, even if the rate is.
    log_rate = jnp.log(jnp.where(large, rate / many, jnp.where((few == 0) & (rate == 0), 1, rate)))
    raised = math.prod(few + i for i in range(1, LARGE + 1))
    plain = few * log_rate - rate - many * (log_many - 1) + jnp.log(raised)
    excess = (rate - many) / many
    # log(1 + x) − x, by its series in x / (2 + x) where the difference would cancel.
    near = jnp.abs(excess) < 0.1
    ratio = jnp.where(near, excess, 0) / (2 + excess)
    odd = _horner([2 / n for n in range(13, 1, -2)], ratio**2)
    deviance = jnp.where(near, ratio * (ratio**2 * odd - excess), log_rate - excess)
    return jnp.where(large, many * deviance, plain) - remainder


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    """`jnp.polyval` is a loop, which XLA would not fuse with what is around it."""
    return functools.reduce(lambda total, c: total * x + c, coefficients, jnp.zeros_like(x))


def _normal_log_mass(normal: Distribution, low: Array, high: Array) -> Array:
    """Far out in a tail, a difference of two cdfs keeps its digits only on the left."""
    # No float sees a difference between this many scales and infinitely many.
    a, b = (
        jnp.clip(end - normal.loc, -1e3 * normal.scale, 1e3 * normal.scale) for end in (low, high)
    )
    a, b = (
        jnp.where(
            a + b > 0,
            jnp.stack(jnp.broadcast_arrays(-b, -a)),
            jnp.stack(jnp.broadcast_arrays(a, b)),
        )
        / normal.scale
    )
    return special.log_ndtr(b) + jnp.log(-jnp.expm1(special.log_ndtr(a) - special.log_ndtr(b)))


def _beta(a: Array, b: Array, y: Array, rest: Array) -> Array:
    n = a + b
    return _poisson(a - 1, n * y) + _poisson(b - 1, n * rest) - _poisson(n - 1, n) + jnp.log(n)

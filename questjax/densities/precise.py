"""Log densities that stay accurate in float32 where NumPyro's own lose their digits.

For the gamma-function families the usual form subtracts terms of size n log n, which leaves noise
of 0.01 at n = 10,000. Loader's saddle-point form cancels those terms on paper.
"""

import functools
import math
import types
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy import special
from numpyro.distributions import Distribution

from questjax.densities.structure import behaves_as, is_discrete, replace, unwrapped
from questjax.runtime import as_float

# From here on, five terms of Stirling's series are exact to 1e-12.
LARGE = 8
STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# These give zero a mass of its own, and leave the other values to their base's `log_prob`. A hurdle
# divides by the base's mass above zero, so the log of the mass at zero must keep all its digits.
OWN_ZERO = (
    dist.discrete.HurdleProbs,
    dist.discrete.ZeroInflatedLogits,
    dist.discrete.ZeroInflatedProbs,
)
TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


def log_prob(p: Distribution, y: Array) -> Array:
    """`p.log_prob(y)` for `y` inside the support."""
    if behaves_as(p, dist.Poisson):
        rate = as_float(p.rate)
        return jnp.where(y == 0, -rate, _poisson(y, rate))
    if behaves_as(p, dist.Gamma):
        return _poisson(p.concentration - 1.0, p.rate * y) + jnp.log(p.rate)
    if behaves_as(p, dist.Beta):
        a, b = as_float(p.concentration1), as_float(p.concentration0)
        return _beta(a, b, y, 1 - y)
    if behaves_as(p, dist.BinomialProbs, dist.BinomialLogits):
        n = p.total_count
        return _beta(y + 1, n - y + 1, p.probs, 1 - p.probs) - jnp.log1p(n * 1.0)
    if behaves_as(p, dist.GammaPoisson):
        return _negative_binomial(y, p.concentration, *_shares(1, p.rate))
    if behaves_as(p, dist.NegativeBinomialLogits):
        logits = as_float(p.logits)
        return _negative_binomial(y, p.total_count, special.expit(logits), special.expit(-logits))
    if behaves_as(p, dist.BetaBinomial):
        # One of two negative binomials of any common rate, given that their sum is n.
        a, b, n = map(as_float, (p.concentration1, p.concentration0, p.total_count))
        probs, rest = _shares(jnp.maximum(n, 1), a + b)
        term = functools.partial(_negative_binomial, probs=probs, rest=rest)
        return term(y, a) + term(n - y, b) - term(n, a + b)
    if behaves_as(p, dist.BetaNegativeBinomial):
        # Bayes' rule holds at any probability, and cancels least at the posterior's mean.
        a, b, n = map(as_float, (p.concentration1, p.concentration0, p.n))
        at = _shares(a + y, b + n)
        return _negative_binomial(y, n, *at) + _beta(a, b, *at) - _beta(a + y, b + n, *at)
    if behaves_as(p, *OWN_ZERO):
        base = unwrapped(p.base_dist)
        stand_in = types.SimpleNamespace(log_prob=lambda y: log_prob(base, y * 1.0))
        return replace(p, base_dist=stand_in, _validate_args=False).log_prob(y)
    if behaves_as(p, dist.StudentT):
        half, z = p.df / 2, jnp.abs(y - p.loc) / (p.scale * jnp.sqrt(p.df))
        constant = _poisson(half, half) - _poisson(half - 0.5, half) - math.log(2 * math.pi) / 2
        # Far out z² overflows, where log(1 + z²) is 2 log(1 + z).
        fall = jnp.where(z > 1e9, 2.0, 1.0) * jnp.log1p(z * jnp.where(z > 1e9, 1, z))
        return constant - jnp.log(p.scale) - (half + 0.5) * fall
    if behaves_as(p, *TRUNCATED) and behaves_as(p.base_dist, dist.Normal):
        low, high = getattr(p, "low", -jnp.inf), getattr(p, "high", jnp.inf)
        return _truncated_normal(y, p.base_dist.loc, p.base_dist.scale, low, high)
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


def _negative_binomial(y: Array, n: Array, probs: Array, rest: Array) -> Array:
    """The log mass of `y` successes before the n-th failure, where `rest` is 1 − `probs`."""
    any_count = _beta(as_float(n), y + 1, rest, probs) + jnp.log(rest / (n + y))
    return jnp.where(y == 0, -n * jnp.log1p(probs / rest), any_count)


def _shares(a: Array | int, b: Array) -> tuple[Array, Array]:
    return 1 / (1 + b / a), 1 / (1 + a / b)


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    """`jnp.polyval` is a loop, which XLA would not fuse with what is around it."""
    return functools.reduce(lambda total, c: total * x + c, coefficients, jnp.zeros_like(x))


def _truncated_normal(y: Array, loc: Any, scale: Any, low: Any, high: Any) -> Array:
    """Everything is taken relative to the highest point, which may lie far out in a tail."""
    top = jnp.clip(loc, low, high)
    # No float sees a difference between this many scales and infinitely many.
    depth, reach = (top - loc) / scale, 1e3 * scale

    def fall(z: Array) -> Array:
        return z * (z / 2 + depth)

    def side(end: Any, sign: int) -> Array:
        """∫ exp(−fall) from the highest point to an end."""
        z = jnp.clip(end - top, -reach, reach) / scale
        near, far = (special.erfcx(jnp.abs(depth + a) / math.sqrt(2)) for a in (0, z))
        # The difference would cancel over a short stretch, where the midpoint rule is exact enough.
        short = jnp.abs(z) * (1 + jnp.abs(depth)) < 0.02
        long = math.sqrt(math.pi / 2) * (near - far * jnp.exp(-fall(z)))
        return jnp.where(short, sign * z * jnp.exp(-fall(z / 2)), long)

    return -fall((y - top) / scale) - jnp.log(scale * (side(low, -1) + side(high, 1)))


def _beta(a: Array, b: Array, y: Array, rest: Array) -> Array:
    n = a + b
    return _poisson(a - 1, n * y) + _poisson(b - 1, n * rest) - _poisson(n - 1, n) + jnp.log(n)

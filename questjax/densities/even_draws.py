"""Draws that cover a distribution far more evenly than random ones, and carry its gradients.

They are Sobol's points, shifted at random, through the family's quantile functions. A family that
has none here gets its own random draws.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy import special
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.normal_inverse_gamma import NormalInverseGamma
from questjax.densities.structure import Shape, behaves_as
from questjax.runtime import stage

BITS = 23
# Sobol's sequence is known for this many coordinates.
MOST_COORDINATES = 21_201
# From Wilson and Hilferty's start, this many of Newton's steps bring a gamma quantile to float32.
NEWTON_STEPS = 4
WITH_QUANTILES = (
    *(dist.Normal, dist.HalfNormal, dist.Uniform, dist.Exponential),
    *(dist.Laplace, dist.Logistic, dist.Gumbel, dist.Cauchy),
)


@stage("count", small_loops=False)
def of(key: Array, q: Distribution, count: int) -> Array:
    """`count` draws of `q`, with shape (*batch, draw, *event). All rows share their points."""
    shape, key_of = structure.batch_shape(q), _keys(key)
    # A family takes at most two coordinates for each of its own.
    coordinates = min(2 * math.prod(q.event_shape), MOST_COORDINATES)
    shift = jax.random.bits(key_of(), (coordinates,), "uint32") >> (32 - BITS)
    points = ((_sobol(count, coordinates) ^ shift).astype(structure.float_type(q)) + 0.5) / 2**BITS
    taken = 0

    def uniform(event: Shape) -> Array:
        nonlocal taken
        first, taken = taken, taken + math.prod(event)
        if taken > coordinates:
            return jax.random.uniform(
                key_of(), (count, *[1] * len(shape), *event), minval=2.0**-BITS
            )
        return points[:, first:taken].reshape(count, *[1] * len(shape), *event)

    def draw(p: Distribution, event: Shape) -> Array:
        """Of shape (draw, *batch, *event), where `event` may take in some of p's batch axes."""
        p = structure.unwrapped(p)
        if behaves_as(p, dist.Independent):
            return draw(p.base_dist, event)
        if behaves_as(p, *WITH_QUANTILES):
            return p.icdf(uniform(event))
        if behaves_as(p, dist.Gamma):
            return _gamma(p.concentration, uniform(event)) / p.rate
        if behaves_as(p, dist.Dirichlet):
            parts = _gamma(p.concentration, uniform(event))
            return parts / parts.sum(-1, keepdims=True)
        if behaves_as(p, dist.Beta):
            a, b = (_gamma(c, uniform(event)) for c in (p.concentration1, p.concentration0))
            return jnp.minimum(a / (a + b), 1 - jnp.finfo(a.dtype).eps)
        if behaves_as(p, dist.MultivariateNormal):
            z = special.ndtri(uniform(event))
            return p.loc + jnp.einsum("...ij,...j->...i", p.scale_tril, z, precision="highest")
        if behaves_as(p, NormalInverseGamma):
            z = special.ndtri(uniform(event[:-1]))
            return p._from_noise(z, _gamma(p.concentration, uniform(event[:-1])))
        if behaves_as(p, dist.TransformedDistribution) and p.base_dist.event_shape == p.event_shape:
            value = draw(p.base_dist, event)
            for transform in p.transforms:
                value = transform(value)
            return value
        batch = shape + event[: len(event) - len(p.event_shape)]
        return p.expand(batch).sample(key_of(), (count,))

    draws = jnp.broadcast_to(draw(q, q.event_shape), (count, *shape, *q.event_shape))
    return jnp.moveaxis(draws, 0, len(shape))


def _keys(key: Array) -> Callable[[], Array]:
    counter = iter(range(2**31))
    return lambda: jax.random.fold_in(key, next(counter))


def _sobol(count: int, coordinates: int) -> np.ndarray:
    from scipy.stats import qmc  # It takes half a second to import.

    points = qmc.Sobol(coordinates, scramble=False, bits=BITS).random_base2(
        (count - 1).bit_length()
    )
    return (points[:count] * 2**BITS).astype("uint32")


@jax.custom_jvp
def _gamma(shape: Array, share: Array) -> Array:
    """The quantile of a standard gamma, by Newton's method on its log."""
    shape, share = jnp.broadcast_arrays(jnp.asarray(shape, share.dtype), share)
    root = 1 - 1 / (9 * shape) + special.ndtri(share) / (3 * jnp.sqrt(shape))
    # Near zero the distribution function is x^shape / Γ(shape + 1), which is never below it.
    least = (jnp.log(share) + special.gammaln(shape + 1)) / shape
    start = jnp.fmax(jnp.log(shape) + 3 * jnp.log(root), least)

    def improve(_: int, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        slope = jnp.exp(shape * log_x - x - special.gammaln(shape))
        step = jnp.nan_to_num((special.gammainc(shape, x) - share) / slope)
        # The start is then already better than a float32 distribution function.
        return log_x - jnp.where((shape < 1e3) & (log_x > -30), step.clip(-1, 1), 0)

    log_x = lax.fori_loop(0, NEWTON_STEPS, improve, start)
    return jnp.maximum(jnp.exp(log_x), jnp.finfo(log_x.dtype).tiny)


_gamma.defjvps(
    lambda t, x, shape, _: t * lax.random_gamma_grad(jnp.broadcast_to(shape, x.shape) * 1.0, x),
    None,
)

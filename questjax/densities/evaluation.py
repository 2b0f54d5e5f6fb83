"""The log density of any NumPyro distribution, at any point.

`log_prob` alone won't do. Under `jit` it is finite outside the support, at every depth of a
mixture or a transform, and far from zero it sees only the few floats that lie under a peak.
"""

import functools

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, transforms
from numpyro.distributions.util import sum_rightmost

from questjax.densities import atoms, ellipses, precise
from questjax.densities.grid import GridDensity
from questjax.densities.mixtures import is_listed, is_stacked, weights_of
from questjax.densities.skew_normal import SkewNormal
from questjax.densities.structure import behaves_as, is_discrete, is_numpyros, replace, unwrapped
from questjax.runtime import lenient, without_lapack

# The families whose `loc` is a shift and whose `scale` is about the width of their one peak.
LOCATION_SCALE = (
    SkewNormal,
    dist.AsymmetricLaplace,
    dist.Cauchy,
    dist.Gumbel,
    dist.Laplace,
    dist.Logistic,
    dist.Normal,
    dist.SoftLaplace,
    dist.StudentT,
)


@lenient
def log_density(p: Distribution, y: Array, origin: Array | None = None) -> Array:
    """The log density of `p` at `origin + y`, and −inf outside its support.

    At an atom it is the log of its mass.
    """
    p = unwrapped(p)
    if atoms.has_atoms(p):
        p, at = atoms.split(p), y if origin is None else origin + y
        spread = log_density(p.continuous, y, origin) + jnp.log(p.rest)
        return jnp.where((mass := p.mass_at(at)) > 0, jnp.log(jnp.where(mass > 0, mass, 1)), spread)
    if is_stacked(p):
        axis = -1 - len(p.event_shape)
        y, origin = jax.tree.map(lambda a: jnp.expand_dims(a, axis), (y, origin))
        return _log_sum(log_density(p.component_distribution, y, origin), weights_of(p))
    if is_listed(p):
        each = [log_density(part, y, origin) for part in p.component_distributions]
        return _log_sum(jnp.stack(jnp.broadcast_arrays(*each), -1), weights_of(p))
    if origin is not None:
        if is_shiftable(p):
            return _shifted_log_density(p, y, origin)
        y = origin + y
    if behaves_as(p, dist.Independent):
        return sum_rightmost(log_density(p.base_dist, y), p.reinterpreted_batch_ndims)
    y = jnp.round(y) if is_discrete(p) else y
    inside = p.support(y) if isinstance(p.support, dist.constraints.Constraint) else True
    # Points outside are moved in first, or their NaN would reach the gradient.
    moved = jnp.expand_dims(inside, tuple(range(-len(p.event_shape), 0)))
    y = jnp.broadcast_to(y, jnp.broadcast_shapes(moved.shape, jnp.shape(y)))
    y = jnp.where(moved, y, jax.lax.stop_gradient(p.support.feasible_like(y)))
    may_solve = p.event_shape or not is_numpyros(p)
    inner = functools.partial(_inner_log_density, p, y)
    return jnp.where(inside, without_lapack(inner) if may_solve else inner(), -jnp.inf)


def is_shiftable(p: Distribution) -> bool:
    """Whether `log_density` takes the origin out of p's parameters, and so rounds nothing."""
    p = unwrapped(p)
    if is_stacked(p):
        return is_shiftable(p.component_distribution)
    if is_listed(p):
        return all(map(is_shiftable, p.component_distributions))
    if behaves_as(p, dist.TransformedDistribution):
        return type(p.transforms[-1]) is transforms.AffineTransform
    return behaves_as(p, *LOCATION_SCALE, dist.Uniform, GridDensity)


def _shifted_log_density(p: Distribution, y: Array, origin: Array) -> Array:
    if isinstance(p, GridDensity):
        return p.log_prob_from_origin(y + (origin - p.origin))
    if isinstance(p, dist.Uniform):
        inside = (y >= p.low - origin) & (y <= p.high - origin)
        return jnp.where(inside, -jnp.log(p.high - p.low), -jnp.inf)
    if isinstance(p, dist.TransformedDistribution):
        last = p.transforms[-1]
        moved = transforms.AffineTransform(last.loc - origin, last.scale)
        return _inner_log_density(replace(p, transforms=[*p.transforms[:-1], moved]), y)
    return log_density(replace(p, loc=p.loc - origin), y)


def _inner_log_density(p: Distribution, y: Array) -> Array:
    if behaves_as(p, dist.FoldedDistribution):
        both = jnp.stack([log_density(p.base_dist, y), log_density(p.base_dist, -y)], -1)
        return _log_sum(both)
    # Rounding could put a point outside any other support of vectors, such as a simplex.
    if behaves_as(p, dist.TransformedDistribution) and (
        not p.event_shape or p.base_dist.support is dist.constraints.real_vector
    ):
        return _transformed_log_density(p, y)
    if behaves_as(p, dist.MultivariateNormal, dist.MultivariateStudentT):
        return ellipses.log_prob(p, y)
    return precise.log_prob(p, y)


def _transformed_log_density(p: Distribution, y: Array) -> Array:
    stretch, rank = 0.0, len(p.event_shape)
    for transform in reversed(p.transforms):
        x, spare = transform.inv(y), rank - transform.codomain.event_dim
        # A root's inverse would also square what no root can be.
        if isinstance(transform, transforms.PowerTransform):
            stretch += sum_rightmost(jnp.where(y < 0, jnp.inf, 0), rank)
        stretch += sum_rightmost(transform.log_abs_det_jacobian(x, y), spare)
        y, rank = x, transform.domain.event_dim + spare
    value = sum_rightmost(log_density(p.base_dist, y), rank - len(p.base_dist.event_shape))
    return jnp.where(jnp.isnan(value - stretch), -jnp.inf, value - stretch)


def _log_sum(each: Array, weights: Array | float = 1.0) -> Array:
    """log Σ weights exp(each), with a finite gradient also where every term is zero."""
    weights = jnp.asarray(weights, each.dtype)
    each = jnp.where(jnp.isnan(each) | (weights == 0), -jnp.inf, each)
    top = jax.lax.stop_gradient(jnp.maximum(each.max(-1), jnp.finfo(each.dtype).min))
    total = (weights * jnp.exp(each - top[..., None])).sum(-1)
    return jnp.where(total > 0, top + jnp.log(jnp.where(total > 0, total, 1)), -jnp.inf)

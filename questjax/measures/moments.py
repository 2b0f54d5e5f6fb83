"""Means and covariances: in closed form where a family has one, and else from its cells.

A density on the line has a mean of one coordinate, and a covariance of one by one. Angles are
unwrapped around their own direction.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution, transforms

from questjax.cells import kinds
from questjax.cells.landmarks import WITH_MOMENTS
from questjax.cells.partition import Partition
from questjax.densities import atoms, ellipses, mixtures, structure
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.densities.structure import behaves_as
from questjax.regions import queries, search, volumes
from questjax.regions.expectations import UNCONVERGED, beyond_cells, expectation
from questjax.runtime import Rows, stage

# Families whose `mean` and `variance` are right, are ordinary moments, and are finite or not.
FINITE_MOMENTS = (
    *(f for f in LOCATION_SCALE if f not in (dist.Cauchy, dist.StudentT)),
    *(*WITH_MOMENTS, *structure.CATEGORICAL, GaussianMixture, GridDensity),
    *(dist.Delta, dist.Weibull, dist.MultivariateNormal, dist.LowRankMultivariateNormal),
)
OTHER_MOMENTS = (dist.Cauchy, dist.HalfCauchy, dist.Levy, dist.StudentT, dist.MultivariateStudentT)
# These share their `log_prob` with every transformed distribution, so only their type tells them.
HEAVY_TRANSFORMS = (dist.InverseGamma, dist.Pareto)


class Moments(NamedTuple):
    """NaN or inf where they don't exist."""

    mean: Array  # (*batch, coordinate)
    covariance: Array  # (*batch, coordinate, coordinate)

    @property
    def variance(self) -> Array:
        """The trace of the covariance."""
        return self.covariance.diagonal(0, -2, -1).sum(-1)


def of(p: Distribution, rows: Rows, resolution: float) -> Moments:
    return closed(p) if are_closed(p) else by_quadrature(p, rows, resolution)


def are_closed(p: Distribution, *, finite: bool = False) -> bool:
    """Whether `p` has moments in closed form and, if `finite`, whether these always exist."""
    p = structure.unwrapped(p)
    if not structure.is_divisible(p) or (p.event_shape and not ellipses.count(p)):
        return False
    if inner := _inner(p):
        return all(are_closed(q, finite=finite) for q in inner)
    if behaves_as(p, *FINITE_MOMENTS) or _is_just(p, dist.LogNormal, dist.Independent):
        return True
    return not finite and (behaves_as(p, *OTHER_MOMENTS) or _is_just(p, *HEAVY_TRANSFORMS))


@stage()
def closed(p: Distribution) -> Moments:
    """For an aligned `p` whose moments `are_closed`."""
    shape, dtype = p.batch_shape, structure.float_type(p)
    if p.event_shape:
        mean, covariance = ellipses.ellipses(p, shape, dtype).moments()
    else:
        mean, variance = (jnp.broadcast_to(m, shape).astype(dtype) for m in _on_line(p))
        mean, covariance = mean[..., None], variance[..., None, None]
    valid = structure.is_valid(p)[..., None]
    return Moments(
        jnp.where(valid, mean, jnp.nan), jnp.where(valid[..., None], covariance, jnp.nan)
    )


def by_quadrature(p: Distribution, rows: Rows, resolution: float, alpha: float = 0.0) -> Moments:
    """Over everything or, given `alpha`, within that region, where moments always exist."""
    partition = kinds.partition(p, rows, queries.accuracy(rows, resolution))
    return _integrals(p, partition, alpha=alpha)


def wrapped(angle: Array) -> Array:
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))


def _is_just(p: Distribution, *families: type) -> bool:
    return type(p) in families and behaves_as(p, *families)


def _is_affine(p: Distribution) -> bool:
    is_transformed = not p.event_shape and behaves_as(p, dist.TransformedDistribution)
    return is_transformed and all(type(t) is transforms.AffineTransform for t in p.transforms)


def _inner(p: Distribution) -> list[Distribution]:
    """The distributions whose moments give those of `p`."""
    if mixtures.is_stacked(p):
        return [p.component_distribution]
    if mixtures.is_listed(p):
        return p.component_distributions
    if behaves_as(p, atoms.WithAtoms):
        return [p.continuous]
    return [p.base_dist] if _is_affine(p) or atoms.is_gated(p) else []


def _on_line(p: Distribution) -> tuple[Any, Any]:
    p = structure.unwrapped(p)
    if behaves_as(p, *structure.CATEGORICAL):
        return _mixed(p.probs, jnp.arange(p.probs.shape[-1]), 0)
    if not (inner := _inner(p)):
        return p.mean, p.variance
    if mixtures.is_listed(p):
        each = jnp.broadcast_arrays(*(m for q in inner for m in _on_line(q)))
        return _mixed(mixtures.weights_of(p), jnp.stack(each[::2], -1), jnp.stack(each[1::2], -1))
    mean, variance = _on_line(inner[0])
    if mixtures.is_stacked(p):
        return _mixed(mixtures.weights_of(p), mean, variance)
    if _is_affine(p):
        for transform in p.transforms:
            mean, variance = transform(mean), transform.scale**2 * variance
        return mean, variance
    if atoms.is_gated(p):
        return (1 - p.gate) * mean, (1 - p.gate) * (variance + p.gate * mean**2)
    centre = (p.masses * p.positions).sum(-1) + p.rest * mean
    of_atoms = (p.masses * (p.positions - centre[..., None]) ** 2).sum(-1)
    return centre, of_atoms + p.rest * (variance + (mean - centre) ** 2)


def _mixed(weights: Any, means: Any, variances: Any) -> tuple[Array, Array]:
    means, variances, weights = jnp.broadcast_arrays(means, variances, weights)
    mean = mixtures.average(means, weights)
    return mean, mixtures.average(variances + (means - mean[..., None]) ** 2, weights)


@stage("alpha")
def _integrals(p: Distribution, partition: Partition, *, alpha: float) -> Moments:
    partition, cut = kinds.with_source(partition, p), None
    if alpha:
        alphas = jnp.full_like(partition.scale, alpha)
        cut = search.solve(partition, alphas, search.TOLERANCE, whole=False).cut

    def mean(value: Callable[[Array], Any], slack: float = 0.0) -> Array:
        found = expectation(partition, lambda _, y, log_p: value(y), cut=cut, slack=slack)
        # However light a peak is that was not found, it may lie anywhere.
        return volumes.checked(
            partition, found / (1 - alpha), (partition.missing == 0) | (alpha > 0)
        )

    if p.event_shape:
        return _of_vectors(mean, math.prod(p.event_shape))
    if structure.is_circular(p):
        direction = lax.stop_gradient(jnp.arctan2(mean(jnp.sin, jnp.inf), mean(jnp.cos, jnp.inf)))
        centre = direction + mean(lambda y: wrapped(y - direction), jnp.inf)
        variance = mean(lambda y: (wrapped(y - direction) - (centre - direction)) ** 2, jnp.inf)
    else:
        middle = lax.stop_gradient(mean(lambda y: y, jnp.inf))
        variance, centre = mean(lambda y: (y - middle) ** 2, jnp.inf), mean(lambda y: y, jnp.inf)
        if not alpha:
            (left, right), doubt = beyond_cells(partition, middle, 1)
            tails, error = beyond_cells(partition, middle, 2)
            exists = jnp.isfinite(left + right) & (
                doubt <= UNCONVERGED * (jnp.abs(middle) + jnp.sqrt(variance))
            )
            centre = jnp.where(exists, centre + right - left, jnp.nan)
            variance += tails.sum(0) - jnp.where(exists, right - left, 0) ** 2
            variance = jnp.where(error > UNCONVERGED * variance, jnp.nan, variance)
    return Moments((centre + partition.origin)[..., None], variance[..., None, None])


def _of_vectors(mean: Callable[[Callable[[Array], Any]], Array], size: int) -> Moments:
    def moment(*factors: tuple[int, Any]) -> Array:
        return mean(lambda y: math.prod(y[..., i] - centre for i, centre in factors))

    indices = range(size)
    means = [jnp.where(jnp.isfinite(m := moment((i, 0.0))), m, jnp.nan) for i in indices]
    centred = [(i, jnp.nan_to_num(lax.stop_gradient(m))) for i, m in enumerate(means)]
    lower = [[moment(a, b) for b in centred[: a[0] + 1]] for a in centred]
    rows = [jnp.stack([lower[max(i, j)][min(i, j)] for j in indices], -1) for i in indices]
    return Moments(jnp.stack(means, -1), jnp.stack(rows, -2))

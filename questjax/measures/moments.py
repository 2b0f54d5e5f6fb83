"""Means and covariances: in closed form where a family has one, and else from its cells.

A density on the line has a mean of one coordinate, and a covariance of one by one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.cells.landmarks import WITH_MOMENTS
from questjax.cells.partition import Partition
from questjax.densities import ellipses, structure
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.measures.members import over_members
from questjax.regions import queries, search, volumes
from questjax.regions.expectations import expectation
from questjax.runtime import host, stage
from questjax.runtime.batching import Rows

# Families whose `mean` and `variance` are right, are ordinary moments, and are finite or not.
FINITE_MOMENTS = (
    *(f for f in LOCATION_SCALE if f not in (dist.Cauchy, dist.StudentT)),
    *WITH_MOMENTS,
    GaussianMixture,
    GridDensity,
    dist.Delta,
    dist.Weibull,
    dist.MultivariateNormal,
    dist.LowRankMultivariateNormal,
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


def are_closed(p: Distribution, *, finite: bool = False) -> bool:
    """Whether `p` has moments in closed form and, if `finite`, whether these always exist."""
    p = structure.unwrapped(p)
    if not structure.is_divisible(p) or (p.event_shape and not ellipses.count(p)):
        return False
    if isinstance(p, dist.MixtureSameFamily):
        return are_closed(p.component_distribution, finite=finite)
    if type(p) in (dist.LogNormal, dist.Independent) or structure.behaves_as(p, *FINITE_MOMENTS):
        return True
    return not finite and (type(p) in HEAVY_TRANSFORMS or structure.behaves_as(p, *OTHER_MOMENTS))


@stage()
def closed(p: Distribution) -> Moments:
    """For an aligned `p` whose moments `are_closed`."""
    shape, dtype = p.batch_shape, structure.float_type(p)
    if p.event_shape:
        mean, covariance = ellipses.ellipses(p, shape, dtype).moments()
    else:
        mean, variance = (jnp.broadcast_to(m, shape).astype(dtype) for m in (p.mean, p.variance))
        mean, covariance = mean[..., None], variance[..., None, None]
    valid = structure.is_valid(p)[..., None]
    return Moments(
        jnp.where(valid, mean, jnp.nan), jnp.where(valid[..., None], covariance, jnp.nan)
    )


def of(p: Distribution, rows: Rows, resolution: float) -> Moments:
    return closed(p) if are_closed(p) else by_quadrature(p, rows, resolution)


def by_quadrature(p: Distribution, rows: Rows, resolution: float, alpha: float = 0.0) -> Moments:
    """Over everything or, given `alpha`, within that region, where moments always exist."""
    partition = kinds.partition(p, rows, queries.accuracy(rows, resolution))
    return _integrals(p, partition, alpha=alpha)


def of_members(members: Distribution, rows: Rows, resolution: float, alpha: float = 0.0) -> Moments:
    """`by_quadrature` for each member, with shape (*rows, member, …)."""
    found = over_members(
        lambda rows, some, _: by_quadrature(some, rows, resolution, alpha),
        members,
        rows,
        resolution,
    )
    return Moments(*(host.namespace(a).moveaxis(a, 0, len(rows.shape)) for a in found))


@stage("alpha")
def _integrals(p: Distribution, partition: Partition, *, alpha: float) -> Moments:
    partition, cut = kinds.with_source(partition, p), None
    if alpha:
        alphas = jnp.full_like(partition.scale, alpha)
        cut = search.solve(partition, alphas, search.TOLERANCE, whole=False).cut

    def mean(*factors: tuple[int, Array | float]) -> Array:
        def product(y: Array, _: Array) -> Array:
            y = y if p.event_shape else y[..., None]
            return math.prod(y[..., i] - centre for i, centre in factors)  # type: ignore[return-value]

        return volumes.checked(partition, expectation(partition, product, cut=cut) / (1 - alpha))

    indices = range(math.prod(p.event_shape))
    means = [jnp.where(jnp.isfinite(m := mean((i, 0.0))), m, jnp.nan) for i in indices]
    centred = [(i, jnp.nan_to_num(lax.stop_gradient(m))) for i, m in enumerate(means)]
    lower = [[mean(a, b) for b in centred[: a[0] + 1]] for a in centred]
    rows = [jnp.stack([lower[max(i, j)][min(i, j)] for j in indices], -1) for i in indices]
    return Moments(jnp.stack(means, -1) + partition.origin[..., None], jnp.stack(rows, -2))

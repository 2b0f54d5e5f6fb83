"""Decompositions by proper scoring rules, as baselines. Not from the paper."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.cells.base import Span
from questjax.cells.partition import Partition
from questjax.densities import mixtures, structure
from questjax.densities.ensemble import Ensemble
from questjax.densities.mixtures import Mixture
from questjax.measures.members import checked_members, over_members
from questjax.measures.uncertainty import Decomposition
from questjax.regions import queries, volumes
from questjax.regions.expectations import UNCONVERGED, beyond_cells, expectation, nodes_of
from questjax.runtime import Rows, interpreted, pipeline, stage


def score_uncertainty(
    members: Distribution | Ensemble, rule: Literal["crps", "quadratic"], *, resolution: float = 1.0
) -> Decomposition:
    """The members' mean entropy under a scoring `rule`, the predictive's, and their difference.

    That entropy is ½ E|Y − Y′| for the CRPS, and −∫ p² for the quadratic score. The members must
    be on the line.

    >>> import numpy as np, numpyro.distributions as dist
    >>> found = score_uncertainty(dist.Uniform(np.array([0.0, 1.0]), np.array([1.0, 2.0])), "crps")
    >>> [round(float(part), 3) for part in found]
    [0.167, 0.167, 0.333]
    """
    if rule not in ENTROPIES:
        raise ValueError(f"rule must be one of {list(ENTROPIES)}, not {rule!r}")
    mixture, _ = checked_members(members, resolution=resolution)
    if mixture.event_shape:
        raise ValueError(f"members must be on the line; its event shape is {mixture.event_shape}")
    return _decomposed(mixture, rule=rule, resolution=resolution)


@pipeline("rule", "resolution")
def _decomposed(members: Mixture, *, rule: str, resolution: float) -> Decomposition:
    def entropy(rows: Rows, p: Distribution, _: Any = None) -> Array:
        p = mixtures.padded(p, rows)
        return ENTROPIES[rule](p, kinds.partition(p, rows, queries.accuracy(rows, resolution)))

    def work(rows: Rows, members: Mixture) -> Decomposition:
        each = over_members(entropy, members, rows, resolution)
        return _parts(each, mixtures.weights_of(members), entropy(rows, members))

    size = kinds.row_size(members, resolution=resolution, copies=4)
    return queries.over_densities(work, structure.batch_shape(members), members, size=size)


@interpreted()
def _parts(each: Array, weights: Array, total: Array) -> Decomposition:
    aleatoric = mixtures.average(each, weights.astype(each.dtype))
    return Decomposition(
        aleatoric, jnp.maximum(total - aleatoric, 0), jnp.maximum(total, aleatoric)
    )


@stage()
def _quadratic(p: Distribution, partition: Partition) -> Array:
    """−∫ p². It is NaN if a pole's last floats hold much of it."""
    partition, rounding = kinds.with_source(partition, p), partition.rounding
    value = expectation(partition, lambda _, y, log_p: jnp.exp(log_p), slack=jnp.inf)
    at_pole = jnp.where(rounding.pole_mass > 0, rounding.pole_mass**2 / rounding.pole_volume, 0)
    return volumes.checked(partition, -value, at_pole < UNCONVERGED * value)


@stage()
def _crps(p: Distribution, partition: Partition) -> Array:
    """½ E|Y − Y′|, from each cell's mass m, mean μ and standard deviation σ.

    Pairs from two cells give Σ m μ (mass before − mass after). Within a cell, which is nearly flat,
    they give m² σ / √3.
    """
    partition = kinds.with_source(partition, p)
    cells, changing = partition.cells.lowered(partition.reference), partition.differentiated
    y, mass, _, used = nodes_of(cells, None, [Span(0.0, 1.0, 1.0)], 3, partition, changing=changing)
    mass = jnp.where(used, mass, 0) / jnp.where(used, mass, 0).sum((0, 1))
    centre = lax.stop_gradient((mass * y).sum((0, 1)))
    y, whole = y - centre, mass.sum(0)
    shares = mass / jnp.where(whole > 1e-18, whole, 1)
    variance = (shares * (y - (shares * y).sum(0)) ** 2).sum(0)
    # Whole values may also be equal.
    variance *= 1 - cells.SPACING / jnp.maximum(cells.width, 1) ** 2
    is_wide = (whole > 1e-9) & (variance > 1e-30)
    within = jnp.where(is_wide, whole**2 * jnp.sqrt(jnp.where(is_wide, variance, 1) / 3), 0)
    between = (mass * y).sum(0) * (lax.cumsum(whole) - lax.cumsum(whole, reverse=True))
    tails, error = beyond_cells(partition, centre, 1)
    value = (between + within).sum(0) + tails.sum(0)
    return volumes.checked(
        partition, value, ~(error > UNCONVERGED * value) & (partition.missing == 0)
    )


ENTROPIES = {"crps": _crps, "quadratic": _quadratic}

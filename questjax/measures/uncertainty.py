"""The twelve measures of an ensemble. With p the truth, p̂ the predictive and q the density of θ:

                aleatoric       epistemic       total
    variance    Var p           |E p − E p̂|²    their sum
    entropy     h(p)            KL(p ‖ p̂)       their sum
    local       V_α(p)          V_α(q)          V_α(p) / agreement of p and p̂
    integrated  ∫ V_α(p) dα     ∫ V_α(q) dα     ∫ V_α(p) / agreement dα

`with_truth` has the entries that need the cells of p. In `without_truth` the members stand in.
"""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.densities import mixtures, structure
from questjax.densities.arguments import common_shape, require
from questjax.densities.ensemble import Ensemble, as_ensemble
from questjax.densities.mixtures import Mixture
from questjax.measures import epistemic, moments, thinning, with_truth, without_truth
from questjax.measures import theta as thetas
from questjax.measures.divergences import Divergence
from questjax.measures.members import checked_members, count_of
from questjax.measures.settings import FAMILIES, MEASURES, PARTS, Settings, named
from questjax.measures.theta import Description
from questjax.measures.total import PAIR_COPIES, check_penalty
from questjax.measures.volume import alpha_volume, integrated_volume
from questjax.regions import queries
from questjax.runtime import Rows, Shape, interpreted, pipeline

OF_Q = "local.epistemic", "integrated.epistemic"
OF_CELLS = "entropy", "local.aleatoric", "local.total", "integrated.aleatoric", "integrated.total"


class Decomposition(NamedTuple):
    aleatoric: Float[Array, "*batch"]
    epistemic: Float[Array, "*batch"]
    total: Float[Array, "*batch"]


class Uncertainty(NamedTuple):
    """Four families of measures, each with an aleatoric, an epistemic and a total part."""

    variance: Decomposition
    entropy: Decomposition
    local: Decomposition
    integrated: Decomposition


def uncertainty(
    members: Distribution | Ensemble,
    truth: Distribution | None = None,
    *,
    alpha: ArrayLike = 0.1,
    measures: Iterable[str] | None = None,
    theta: ArrayLike | None = None,
    divergence: Divergence = "tv",
    max_penalty: ArrayLike = 1e3,
    resolution: float = 1.0,
) -> Uncertainty:
    """The twelve measures of `members`: an `Ensemble`, or a distribution's last batch axis.

    With no `truth` the members stand in for it, and a total is their mean volume over their mean
    agreement with the predictive. `measures` lists those to compute, such as "variance" or
    "local.total"; the others are None. `theta`, of shape (..., member, coordinate), replaces each
    member's point in the second-order distribution. The local measures have shape batch + alpha.

    >>> import numpyro.distributions as dist
    >>> members = dist.Normal(np.array([0.0, 0.1, 0.3]), np.array([1.0, 1.2, 0.9]))
    >>> round(float(uncertainty(members).local.aleatoric), 2)
    3.4
    """
    ensemble, settings = as_ensemble(members), Settings(named(measures), divergence, resolution)
    mixture, truth = checked_members(ensemble, truth, resolution)
    alpha, cap = queries.check_alpha(alpha), check_penalty(divergence, max_penalty)
    theta = None if theta is None else _checked_theta(theta, ensemble.batch_shape)
    shape = common_shape(
        members=ensemble.batch_shape[:-1],
        truth=() if truth is None else structure.batch_shape(truth),
        theta=() if theta is None else theta.shape[:-2],
    )

    found: dict[str, Any] = dict.fromkeys(MEASURES)
    if ensemble.q is not None and theta is None:
        options: Any = {"resolution": resolution, "key": ensemble._key}
        table = {
            "local.epistemic": lambda: _for_rows(
                alpha_volume(ensemble.q, alpha, **options), shape + alpha.shape
            ),
            "integrated.epistemic": lambda: _for_rows(
                integrated_volume(ensemble.q, **options), shape
            ),
        }
        found |= settings.chosen(table)
        settings = settings._replace(measures=tuple(m for m in settings.measures if m not in OF_Q))
    found |= _uncertainty(mixture, truth, alpha, cap, theta, shape=shape, settings=settings)
    return Uncertainty(*(Decomposition(*(found[f"{f}.{p}"] for p in PARTS)) for f in FAMILIES))


@pipeline("shape", "settings")
def _uncertainty(
    members: Mixture,
    truth: Any,
    alpha: Array,
    cap: Array,
    theta: Any,
    *,
    shape: Shape,
    settings: Settings,
) -> dict[str, Array]:
    alpha, cap = queries.for_all_rows(alpha, shape), queries.for_all_rows(cap, shape)
    found: dict[str, Array] = {}
    resolution = settings.resolution
    described = cache(lambda: thetas.described(members, shape, resolution))

    if settings.wants("variance"):
        true = None if truth is None else _moments(truth, shape, resolution)
        found |= _variances(described(), true, is_circular=structure.is_circular(members))

    if settings.wants(*OF_Q):
        weights = mixtures.weights_of(members)
        points = described().theta if theta is None else thetas.given(theta, weights, shape=shape)
        weights = (
            None if members.weights is None else _for_rows(weights, shape + weights.shape[-1:])
        )
        found |= zip(OF_Q, epistemic.volumes_of(points, weights, alpha, resolution), strict=True)

    if settings.wants(*OF_CELLS):
        work: Any
        if truth is not None:
            work, other, given = with_truth.measures, truth, truth
        else:
            count, other = count_of(members), members.component_distribution
            is_thinned = thinning.kept(count, resolution) < count and structure.is_divisible(
                members
            )
            work, given = without_truth.measures, _points(described()) if is_thinned else None
        size = kinds.row_size(members, other, resolution=settings.coarse, copies=PAIR_COPIES)
        work = partial(work, settings=settings)
        found |= queries.over_densities(work, shape, members, given, alpha, cap, size=size)

    return {name: found[name] for name in settings.measures}


@interpreted("is_circular")
def _variances(members: Description, truth: Any, *, is_circular: bool) -> dict[str, Array]:
    aleatoric, epistemic = members.within, members.between
    if truth is not None:
        error = (
            moments.wrapped(members.mean - truth.mean) if is_circular else members.mean - truth.mean
        )
        aleatoric, epistemic = truth.variance.astype(error.dtype), (error**2).sum(-1)
    parts = aleatoric, epistemic, aleatoric + epistemic
    return {f"variance.{part}": value for part, value in zip(PARTS, parts, strict=True)}


def _moments(truth: Distribution, shape: Shape, resolution: float) -> moments.Moments:
    def work(rows: Rows, truth: Distribution) -> moments.Moments:
        return moments.of(mixtures.padded(truth, rows), rows, resolution)

    size = kinds.row_size(truth, resolution=resolution)
    return queries.over_densities(work, shape, truth, size=size)


@interpreted()
def _points(members: Description) -> Array:
    """What thinning goes by: θ, the spread that volumes grow with, and the shape."""
    spread = jnp.sqrt(members.variances).prod(-1, keepdims=True)
    return jnp.concatenate([members.theta.values, spread, members.shapes], -1)


@interpreted("shape")
def _for_rows(value: Array, shape: Shape) -> Array:
    return jnp.broadcast_to(value, shape)


def _checked_theta(theta: ArrayLike, shape: Shape) -> Array:
    require(theta, np.isfinite, "theta must be finite")
    theta = thetas.checked(theta)
    if theta.shape[-2:-1] != shape[-1:] or not 1 <= theta.shape[-1] <= epistemic.MOST_COORDINATES:
        raise ValueError(
            f"theta must have shape (..., {shape[-1]}, coordinates), not {theta.shape}; for "
            f"more than {epistemic.MOST_COORDINATES} coordinates use posterior_volume"
        )
    return theta

"""All twelve measures of an ensemble in one pass."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import as_float, common_shape, require
from questjax.densities.predictive import member_shape, predictive
from questjax.measures import baselines, epistemic, penalty
from questjax.measures import theta as thetas
from questjax.measures.members import mean_over
from questjax.measures.total import AFFINITIES, Divergence, check_pair, check_penalty
from questjax.regions import queries, region, tabulate
from questjax.regions.pair import paired
from questjax.regions.table import Table
from questjax.runtime.batching import Rows, chunk_size, map_rows
from questjax.runtime.compiling import compiled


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
    members: Distribution,
    truth: Distribution | None = None,
    *,
    alpha: ArrayLike = 0.1,
    theta: ArrayLike | None = None,
    divergence: Divergence = "tv",
    max_penalty: ArrayLike = 1e3,
    resolution: float = 1.0,
) -> Uncertainty:
    """The twelve measures of `members`, which lie on the last batch axis.

    With no `truth`, each member is the truth in turn, and the results are averaged. `theta`, of
    shape (..., member, coordinate), replaces each member's mean and log standard deviation as its
    point in the second-order distribution. The local measures have shape batch + alpha. Under
    `jit`, a measure that is not used is not computed.

    >>> members = dist.Normal(jnp.array([0.0, 0.1, 0.3]), jnp.array([1.0, 1.2, 0.9]))
    >>> round(float(uncertainty(members).local.aleatoric), 2)
    3.4
    """
    shape = member_shape(members)
    queries.check_density(members, resolution, None, "members")
    if truth is not None:
        check_pair(truth, members, "members", resolution, None)
        common_shape(truth=structure.batch_shape(truth), members=shape[:-1])
    if theta is not None:
        require(theta, np.isfinite, "theta must be finite")
        theta = as_float(theta)
        if (
            theta.shape[-2:-1] != shape[-1:]
            or not 1 <= theta.shape[-1] <= epistemic.MOST_COORDINATES
        ):
            raise ValueError(
                f"theta must have shape (..., {shape[-1]}, coordinates), not {theta.shape}; for "
                f"more than {epistemic.MOST_COORDINATES} coordinates use posterior_volume"
            )
        common_shape(theta=theta.shape[:-2], members=shape[:-1])
    alpha, cap = queries.check_alpha(alpha), check_penalty(divergence, max_penalty)
    return _uncertainty(
        members, truth, alpha, theta, cap, divergence=divergence, resolution=resolution
    )


@compiled("divergence", "resolution")
def _uncertainty(
    members: Distribution,
    truth: Distribution | None,
    alpha: Array,
    theta: Array | None,
    cap: Array,
    *,
    divergence: str,
    resolution: float,
) -> Uncertainty:
    *batch, count = structure.batch_shape(members)
    shape = jnp.broadcast_shapes(
        tuple(batch),
        () if truth is None else structure.batch_shape(truth),
        () if theta is None else theta.shape[:-2],
    )

    def kernel(
        rows: Rows, members: Distribution, truth: Distribution | None, alpha: Array, cap: Array
    ) -> tuple[Array, ...]:
        alpha, cap = alpha.astype(rows.dtype), cap.astype(rows.dtype)
        least = lax.stop_gradient(alpha).reshape(*alpha.shape[: len(rows.shape)], -1)
        least = jnp.where(least > 0, least, 1).min(-1, initial=1)

        def table(p: Distribution, rows: Rows = rows) -> Table:
            return tabulate.tabulate(p, rows, resolution, quick_from=least)

        q = table(_predictive(members))
        guide = penalty.guide_to(q)

        def against(p: Table) -> tuple[Array, ...]:
            pair, area, affinity = paired(p, q), region.area(p), AFFINITIES[divergence]
            alphas = jnp.expand_dims(alpha, tuple(range(p.scale.ndim - q.scale.ndim)))
            return (
                baselines.entropy(p),
                baselines.kullback_leibler(pair) if truth is not None else 0 * p.scale,
                *queries.each(
                    lambda a: penalty.local(pair, affinity, cap, a, resolution), p, alphas
                ),
                region.integrated_volume(p, area),
                penalty.integrated(pair, affinity, cap, area, guide, resolution),
            )

        if truth is not None:
            return against(table(truth))
        entropy, _, *volumes = mean_over(
            lambda *some: against(table(*some)), members, rows, resolution
        )
        return entropy, jnp.maximum(baselines.entropy(q) - entropy, 0), *volumes

    cells = tabulate.capacity(_predictive(members), resolution)
    cells += tabulate.capacity(members if truth is None else truth, resolution)
    alpha, cap = queries.for_all_rows(alpha, shape), queries.for_all_rows(cap, shape)
    entropy, information, local, local_total, integrated, integrated_total = map_rows(
        kernel, shape, members, truth, alpha, cap, chunk=chunk_size(3 * cells), own=((count,),)
    )

    means, variances = baselines.moments(members, resolution)
    if truth is None:
        variance, error = variances.mean(-1), (means - means[..., :1]).var(-1)
    else:
        mean, variance = baselines.moments(truth, resolution)
        error = (means - mean[..., None]).mean(-1) ** 2
    points = (
        thetas.default(members, means, variances, resolution)
        if theta is None
        else thetas.given(theta)
    )
    points = thetas.Theta(
        *(
            jnp.broadcast_to(a, shape + a.shape[-rank:])
            for a, rank in zip(points, (2, 1), strict=True)
        )
    )
    local_spread, integrated_spread = epistemic.volumes(points, alpha, resolution)
    variance, error = (jnp.broadcast_to(a, shape).astype(entropy.dtype) for a in (variance, error))
    return Uncertainty(
        Decomposition(variance, error, variance + error),
        Decomposition(entropy, information, entropy + information),
        Decomposition(local, local_spread, local_total),
        Decomposition(integrated, integrated_spread, integrated_total),
    )


def _predictive(members: Distribution) -> Distribution:
    if isinstance(structure.unwrapped(members), dist.Delta):
        # Atoms overlap no density wherever they lie, so one can stand for them all.
        return dist.Delta(jnp.mean(structure.unwrapped(members).v, -1))
    return predictive(members)

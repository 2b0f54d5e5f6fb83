"""The paper's measures of one density: α-volume, coverage curve and integrated volume."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells.partition import Partition
from questjax.densities import structure
from questjax.densities.arguments import require
from questjax.regions import queries, volumes
from questjax.runtime import Rows, as_float, pipeline


class CoverageCurve(NamedTuple):
    """The volume of the region at each α."""

    alpha: Float[Array, " alpha"]
    volume: Float[Array, "*batch alpha"]


def alpha_volume(
    p: Distribution, alpha: ArrayLike, *, resolution: float = 1.0, key: Array | None = None
) -> Float[Array, "*batch"]:
    """V_α(p): the volume of the smallest region that holds 1 − `alpha` of p's mass.

    The result has shape batch + alpha. For a discrete `p` it counts values. `resolution` trades
    time for accuracy, and `key` is needed beyond three dimensions.

    >>> import numpyro.distributions as dist
    >>> round(float(alpha_volume(dist.Normal(0.0, 1.0), 0.05)), 3)
    3.92
    """
    p, _ = queries.centred(p, resolution, key)
    return _alpha_volume(
        p, queries.check_alpha(alpha), queries.key_data(key), resolution=resolution
    )


def coverage_curve(
    p: Distribution,
    alpha: ArrayLike | None = None,
    *,
    resolution: float = 1.0,
    key: Array | None = None,
) -> CoverageCurve:
    """The curve α ↦ V_α(p), by default at α = 0.005, 0.01, …, 0.995."""
    alpha = as_float(np.arange(1, 200) / 200) if alpha is None else queries.check_alpha(alpha)
    return CoverageCurve(alpha, alpha_volume(p, alpha, resolution=resolution, key=key))


def integrated_volume(
    p: Distribution, *, trim: ArrayLike = 0.0, resolution: float = 1.0, key: Array | None = None
) -> Float[Array, "*batch"]:
    """IV(p) = ∫ V_α(p) dα from `trim` to 1. With no `trim`, a tail as heavy as Cauchy's gives inf.

    >>> import numpyro.distributions as dist
    >>> round(float(integrated_volume(dist.Beta(2.0, 2.0))), 3)
    0.375
    """
    p, _ = queries.centred(p, resolution, key)
    require(trim, lambda t: (t >= 0) & (t < 1), "trim must be at least 0 and below 1")
    if np.ndim(trim):
        raise ValueError(f"trim must be one number; its shape is {np.shape(trim)}")
    return _integrated_volume(p, as_float(trim), queries.key_data(key), resolution=resolution)


@pipeline("resolution")
def _alpha_volume(p: Distribution, alpha: Array, key: Any, *, resolution: float) -> Array:
    def question(rows: Rows, partition: Partition, alpha: Array) -> Array:
        return queries.each(lambda alpha: volumes.at(partition, alpha, resolution), rows, alpha)

    alpha = queries.for_all_rows(alpha, structure.batch_shape(p))
    return queries.ask(question, p, alpha, resolution=resolution, key=key)


@pipeline("resolution")
def _integrated_volume(p: Distribution, trim: Array, key: Any, *, resolution: float) -> Array:
    def question(rows: Rows, partition: Partition, trim: Array) -> Array:
        return volumes.integrated_volume(partition, volumes.area(partition, resolution, trim), trim)

    trim = queries.for_all_rows(trim, structure.batch_shape(p))
    return queries.ask(question, p, trim, resolution=resolution, key=key)

"""Highest density regions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells.partition import Partition
from questjax.densities import centring, structure
from questjax.densities.arguments import check_count, check_enough
from questjax.regions import derivatives, queries, search, volumes
from questjax.regions.search import Solution
from questjax.runtime import Rows, nan_derivative, pipeline, stage


class Region(NamedTuple):
    """The set where the density is at least `threshold`.

    `intervals` holds the ends of its pieces, ascending and padded with NaN. In several
    dimensions it is empty, and `log_prob(y) >= log(threshold)` tells whether `y` is inside.
    """

    threshold: Float[Array, "*batch"]
    volume: Float[Array, "*batch"]
    intervals: Float[Array, "*batch interval 2"]


def hdr(
    p: Distribution,
    alpha: ArrayLike,
    *,
    max_intervals: int = 8,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Region:
    """The smallest region that holds 1 − `alpha` of p's mass, of shape batch + alpha.

    A region with more than `max_intervals` pieces is an error or, under `jit`, has NaN for all
    its intervals. `resolution` trades time for accuracy. `key` is needed beyond three dimensions.

    >>> import numpyro.distributions as dist
    >>> hdr(dist.Normal(0.0, 1.0), 0.05).intervals[0].round(3)
    Array([-1.96,  1.96], dtype=float32)
    """
    (p, centre), most = (
        queries.centred(p, resolution, key),
        check_count(max_intervals, "max_intervals"),
    )
    alpha, key = queries.check_alpha(alpha), queries.key_data(key)
    found, pieces = regions(p, alpha, key, most=most, resolution=resolution)
    check_enough(most, pieces, "a region has {} pieces; raise max_intervals from {}")
    ends = centring.restored(found.intervals, centre, alpha.ndim + 2)
    return found._replace(intervals=ends)


@pipeline("most", "resolution")
def regions(
    p: Distribution, alpha: Array, key: Any, *, most: int, resolution: float
) -> tuple[Region, Array]:
    """The regions and their numbers of pieces. With over `most`, the intervals are NaN."""

    def question(rows: Rows, partition: Partition, alpha: Array) -> tuple[Region, Array]:
        def answer(alpha: Array) -> tuple[Region, Array]:
            solution = search.solve(partition, alpha, search.tolerance_at(resolution))
            return _region(
                partition, solution, volumes.volume(partition, alpha, solution), most=most
            )

        return queries.each(answer, rows, alpha)

    alpha = queries.for_all_rows(alpha, structure.batch_shape(p))
    return queries.ask(question, p, alpha, resolution=resolution, key=key)


@stage("most")
def _region(
    partition: Partition, solution: Solution, volume: Array, *, most: int
) -> tuple[Region, Array]:
    level = solution.knot.level + derivatives.sensitivity(partition, solution.cut).level
    threshold = jnp.exp(level + jnp.log(partition.scale) - partition.log_unit)
    ends, pieces = partition.cells.intervals(partition, solution.cut, most)
    pieces = jnp.where(jnp.isnan(volume), 0, pieces)
    ends = jnp.where(((pieces > 0) & (pieces <= most))[..., None, None], ends, jnp.nan)
    if partition.differentiated:
        ends = nan_derivative(ends, volume[..., None, None])
    # A region of atoms alone lies above every density.
    threshold = jnp.where(volume > 0, threshold, jnp.where(volume == 0, jnp.inf, jnp.nan))
    return Region(threshold, volume, ends), pieces

"""The α-volume in any number of dimensions, from draws, with its standard error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells import space
from questjax.cells.partition import Partition
from questjax.cells.space import sampled
from questjax.cells.space.points import Points
from questjax.densities import structure
from questjax.densities.atoms import has_atoms
from questjax.regions import queries, search, volumes
from questjax.runtime import Rows, RowSize, pipeline, stage

# With fewer draws than this, the standard error is itself too uncertain to report.
FEWEST_DRAWS = 1000
# In many dimensions the draws just inside the boundary carry nearly all the volume.
FEWEST_EFFECTIVE_DRAWS = 20


class LogVolume(NamedTuple):
    """An estimate of the log of a volume, and the standard error of that log."""

    log_volume: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch"]


def monte_carlo_volume(
    key: Array, p: Distribution, alpha: ArrayLike, *, draws: int = sampled.MONTE_CARLO_DRAWS
) -> LogVolume:
    """log V_α(p) for any continuous `p` with `sample` and a normalised `log_prob`.

    The volume is the mean over draws of 1/p inside the region. It is NaN where too few draws
    lie outside the region, or carry that mean; more `draws` cure both.

    >>> import jax, numpyro.distributions as dist
    >>> p = dist.Normal(jnp.zeros(100), 1.0).to_event(1)
    >>> found = monte_carlo_volume(jax.random.key(0), p, 0.1)
    >>> bool(abs(found.log_volume - 147.504) < 4 * found.standard_error)  # the exact ball
    True
    """
    p, _ = queries.centred(p, 1.0, key)
    if structure.is_discrete(p) or has_atoms(p):
        raise ValueError("p must be continuous; alpha_volume takes counts and atoms")
    if not isinstance(draws, int) or draws < FEWEST_DRAWS:
        raise ValueError(f"draws must be a whole number from {FEWEST_DRAWS} up, not {draws!r}")
    return _estimate(p, queries.key_data(key), queries.check_alpha(alpha), draws=draws)


@pipeline("draws")
def _estimate(p: Distribution, key: Array, alpha: Array, *, draws: int) -> LogVolume:
    def work(rows: Rows, p: Distribution, key: Array, alpha: Array) -> LogVolume:
        partition = sampled.of_draws(p, key, rows=rows, count=draws)
        return queries.each(lambda alpha: _with_error(partition, alpha), rows, alpha)

    shape = structure.batch_shape(p)
    shared = queries.for_all_rows(key, shape), queries.for_all_rows(alpha, shape)
    size = RowSize(*[draws * space.dimension(p)] * 2)
    return queries.over_densities(work, shape, p, *shared, size=size)


@stage()
def _with_error(partition: Partition, alpha: Array) -> LogVolume:
    solution = search.solve(partition, alpha, search.TOLERANCE)

    def moments(points: Points) -> tuple[Array, ...]:
        # V = E min(1/p, 1/t) − α/t is stationary in t, so t's own noise adds nothing.
        level, volume = solution.knot.level, points.width * partition.scale / solution.knot.volume
        inside = points.value >= jnp.exp(level)
        term = jnp.where(inside, volume, volume * points.value * jnp.exp(-level))
        return term, term**2, jnp.where(inside, volume, 0) ** 2

    total, squares, inner_squares = partition.sum(moments)
    error = jnp.sqrt(jnp.maximum(squares - total**2 / partition.stack.used, 0))
    log_volume = jnp.log(volumes.scaled_volume(partition, solution) / partition.scale)
    known = volumes.is_possible(partition, alpha) & (inner_squares < 1 / FEWEST_EFFECTIVE_DRAWS)
    found = log_volume + partition.log_unit, error
    return LogVolume(*(volumes.checked(partition, value, known) for value in found))

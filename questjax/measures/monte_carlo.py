"""The α-volume in any number of dimensions, from draws, with its standard error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.regions import cloud, curve, queries, region
from questjax.regions.cells import Points
from questjax.runtime.batching import Rows, map_rows
from questjax.runtime.compiling import compiled

# With fewer draws than this, the standard error is itself too uncertain to report.
FEWEST_DRAWS = 1000
# In many dimensions the draws just inside the boundary carry nearly all the volume.
FEWEST_EFFECTIVE_DRAWS = 20


class LogVolume(NamedTuple):
    """An estimate of the log of a volume, and the standard error of that log."""

    log_volume: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch"]


def monte_carlo_volume(
    key: Array, p: Distribution, alpha: ArrayLike, *, draws: int = cloud.MONTE_CARLO_DRAWS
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
    queries.check_density(p, 1.0, key)
    if structure.is_discrete(p):
        raise ValueError("p must be continuous; alpha_volume counts the values of a discrete one")
    if not isinstance(draws, int) or draws < FEWEST_DRAWS:
        raise ValueError(f"draws must be a whole number from {FEWEST_DRAWS} up, not {draws!r}")
    return _estimate(p, key, queries.check_alpha(alpha), draws=draws)


@compiled("draws")
def _estimate(p: Distribution, key: Array, alpha: Array, *, draws: int) -> LogVolume:
    def kernel(rows: Rows, p: Distribution, keys: Array, alpha: Array) -> LogVolume:
        table = cloud.of_draws(p, rows, queries.first_key(keys), draws)

        def answer(alpha: Array) -> LogVolume:
            knot, cut = curve.solve(table, alpha, region.TOLERANCE)

            def moments(points: Points) -> tuple[Array, ...]:
                # V = E min(1/p, 1/t) − α/t is stationary in t, so t's own noise adds nothing.
                volume = points.width * table.scale / knot.volume
                inside = points.value >= jnp.exp(knot.level)
                term = jnp.where(inside, volume, volume * points.value * jnp.exp(-knot.level))
                return term, term**2, jnp.where(inside, volume, 0) ** 2

            total, squares, inner_squares = table.sum(moments)
            error = jnp.sqrt(jnp.maximum(squares - total**2 / table.stack.used, 0))
            log_volume = jnp.log(region.scaled_volume(table, knot, cut) / table.scale)
            known = region.is_possible(table, alpha) & (inner_squares < 1 / FEWEST_EFFECTIVE_DRAWS)
            found = log_volume + table.source.log_unit, error
            return LogVolume(*(region.checked(table, value, known) for value in found))

        return queries.each(answer, table, alpha.astype(rows.dtype))

    shape = structure.batch_shape(p)
    shared = queries.row_key(key, shape), queries.for_all_rows(alpha, shape)
    return map_rows(kernel, shape, p, *shared, chunk=1)

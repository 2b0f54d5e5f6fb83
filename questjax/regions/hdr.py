"""Highest density regions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import is_traced
from questjax.regions import curve, motion, queries, region
from questjax.regions.intervals import intervals
from questjax.regions.table import Table
from questjax.runtime.compiling import compiled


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
    queries.check_density(p, resolution, key)
    if not isinstance(max_intervals, int | np.integer) or max_intervals < 1:
        raise ValueError(f"max_intervals must be a positive whole number, not {max_intervals!r}")
    found, pieces = _hdr(
        p, queries.check_alpha(alpha), key, most=max_intervals, resolution=resolution
    )
    if not is_traced(pieces) and (needed := int(jnp.max(pieces, initial=0))) > max_intervals:
        raise ValueError(f"a region has {needed} pieces; raise max_intervals from {max_intervals}")
    return found._replace(intervals=_nan_derivative(found.intervals, found.volume))


@compiled("most", "resolution")
def _hdr(
    p: Distribution, alpha: Array, key: Array | None, *, most: int, resolution: float
) -> tuple[Region, Array]:
    def answer(table: Table, alpha: Array) -> tuple[Region, Array]:
        knot, cut = curve.solve(table, alpha, region.TOLERANCE / resolution)
        volume = region.volume(table, alpha, knot, cut)
        level = knot.level + motion.drift(table, cut).level if table.source.live else knot.level
        threshold = jnp.exp(level + jnp.log(table.scale) - table.source.log_unit)
        threshold = jnp.where(
            jnp.isnan(volume), jnp.nan, jnp.inf if table.source.atom else threshold
        )
        if p.event_shape:
            ends, pieces = (
                jnp.zeros((*volume.shape, 0, 2), volume.dtype),
                jnp.zeros(volume.shape, int),
            )
        else:
            ends, pieces = intervals(table, cut, most)
        pieces = jnp.where(jnp.isnan(volume), 0, pieces)
        ends = jnp.where(((pieces > 0) & (pieces <= most))[..., None, None], ends, jnp.nan)
        return Region(threshold, volume, ends), pieces

    return queries.ask(
        lambda table, alpha: queries.each(lambda a: answer(table, a), table, alpha),
        p,
        queries.for_all_rows(alpha, structure.batch_shape(p)),
        resolution=resolution,
        key=key,
    )


@jax.custom_jvp
def _nan_derivative(ends: Array, volume: Array) -> Array:
    """`ends`, whose derivative is NaN if it is asked for, where zero would be wrong."""
    return ends


_nan_derivative.defjvps(None, lambda tangent, ends, *_: jnp.nan * tangent[..., None, None] * ends)

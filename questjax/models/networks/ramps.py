"""Extra inputs that let a network bend sharply along one column, as a tree can.

A ramp rises from 0 to 1 over a part of one column's values, and a column's ramps lie end to end.
Their weighted sum is any broken line with those corners: a piecewise linear encoding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# With four, regions on tables of 400 to 800 rows were 2 % to 11 % longer.
MAX_PER_COLUMN = 16
# Over fewer rows, a ramp would follow their noise.
MIN_ROWS = 40
# In standard deviations of the column. A steeper ramp would magnify its rounding errors.
MIN_LENGTH = 1e-3


class Ramps(NamedTuple):
    """The features clip((x[column] − start) · slope, 0, 1) − mean. A spare one has slope 0."""

    column: Int[Array, " ramp"]
    start: Float[Array, " ramp"]
    slope: Float[Array, " ramp"]
    mean: Float[Array, " ramp"]

    def heights(self, x: Float[Array, "row input"]) -> Float[Array, "row ramp"]:
        along = (x[:, self.column] - self.start[None]) * self.slope[None]
        return jnp.clip(along, 0, 1) - self.mean[None]


def place_ramps(
    x: Float[Array, "row input"],
    mask: Bool[Array, " row"],
    evidence: Int[Array, " input"],
    count: int,
) -> Ramps:
    """Share out `count` ramps evenly among the columns, each over equally many distinct values.

    `evidence` is the number of independent rows for each column.
    """
    ordered = jnp.sort(jnp.where(mask[:, None], x, jnp.inf).T)
    rises = (ordered > jnp.roll(ordered, 1, axis=1)) & jnp.isfinite(ordered)
    rank = jnp.cumsum(rises, axis=1)
    distinct = jax.vmap(lambda v, at: jnp.full_like(v, jnp.inf).at[at].min(v))(ordered, rank)
    gaps = rank[:, -1]

    # Each row of `offers` is one limit for all columns. A lone ramp would only repeat its column.
    most = jnp.minimum(gaps, evidence // MIN_ROWS)
    offers = jnp.minimum(most[None], jnp.arange(MAX_PER_COLUMN + 1)[:, None])
    offers = jnp.where(offers > 1, offers, 0)
    shares = offers[(offers.sum(1) <= count).sum() - 1]
    ends, ramp = jnp.cumsum(shares), jnp.arange(count)
    column = jnp.minimum((ramp[:, None] >= ends[None]).sum(1), len(gaps) - 1)
    place, share = ramp - (ends - shares)[column], jnp.maximum(shares[column], 1)
    start, end = (distinct[column, (place + i) * gaps[column] // share] for i in (0, 1))

    used = ramp < ends[-1]
    slope = jnp.where(used, 1 / jnp.maximum(end - start, MIN_LENGTH), 0)
    ramps = Ramps(column, jnp.where(used, start, 0), slope, jnp.zeros_like(slope))
    return ramps._replace(mean=jax.lax.map(lambda one: one.heights(x).mean(where=mask), ramps))

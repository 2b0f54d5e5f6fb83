"""A smooth, increasing map that makes one column look normal, whatever its skew and tails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The widths tried, in typical distances from the median. The last is as good as a straight line.
WIDTHS = (0.03, 0.06, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 100.0)
# The log-likelihood a row by which a bent map must beat the straight one. Bending costs a model
# its straight trends, so mild skew is left alone.
MIN_GAIN = 0.05
# Warped values span at most this, as a normal sample does. Else a rare category would be huge.
MAX_RANGE = 8.0
# The inverse levels off at 2e8 widths from the centre, so that its square fits in float32.
MAX_ANGLE = 20.0


class Warp(NamedTuple):
    """The map v → (asinh((v − centre) / width) − mean) / spread, after Johnson's SU family.

    It is straight within `width` of `centre` and logarithmic beyond, and covers the whole line.
    """

    centre: Array
    width: Array
    mean: Array
    spread: Array

    def forward(self, values: Array) -> Array:
        return (jnp.arcsinh((values - self.centre) / self.width) - self.mean) / self.spread

    def inverse(self, warped: Array) -> tuple[Array, Array]:
        """The values that `forward` takes to `warped`, and their slope against it."""
        angle = jnp.clip(self.mean + self.spread * warped, -MAX_ANGLE, MAX_ANGLE)
        slope = self.width * self.spread * jnp.cosh(angle)
        return self.centre + self.width * jnp.sinh(angle), slope


class Candidates(NamedTuple):
    """A few maps for one column, and each one's score: a log-likelihood a row."""

    warps: Warp  # with a first axis of candidates
    scores: Float[Array, " candidate"]

    def best(self) -> Warp:
        return jax.tree.map(lambda each: each[self.scores.argmax()], self.warps)


def candidate_warps(values: Float[Array, " row"], mask: Bool[Array, " row"]) -> Candidates:
    """Maps that standardise the masked values, scored by how likely those are to be normal."""
    values = jnp.where(mask, values, jnp.nan)
    low, median, high = jnp.nanquantile(values, jnp.array([0.0, 0.5, 1.0], values.dtype))
    # Leaving out the values at the median keeps this positive for a column that is mostly zeros.
    distances = jnp.where(values == median, jnp.nan, jnp.abs(values - median))
    typical = jnp.nan_to_num(jnp.nanmedian(distances), nan=1.0)

    def candidate(setting: tuple[Array, Array]) -> tuple[Warp, Array]:
        centre, width = setting
        relative = (values - centre) / width
        bent = jnp.arcsinh(relative)
        spread = jnp.where(high > low, jnp.nanstd(bent), 1.0)
        log_slope = -jnp.log(width * spread) - jnp.nanmean(jnp.log(jnp.hypot(1, relative)))
        spread = jnp.maximum(spread, (jnp.nanmax(bent) - jnp.nanmin(bent)) / MAX_RANGE)
        return Warp(centre, width, jnp.nanmean(bent), spread), log_slope

    centres = jnp.repeat(jnp.stack([low, high, median]), len(WIDTHS))
    widths = jnp.tile(typical * jnp.array(WIDTHS, values.dtype), 3)
    warps, likelihoods = jax.lax.map(candidate, (centres, widths))
    return Candidates(warps, likelihoods.at[-1].add(MIN_GAIN))

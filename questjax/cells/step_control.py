"""The control of step sizes, which cells on the line and runs of counts share.

As in an ODE solver, a step's *excess* says how many times too long it was. It is accepted if that
is at most one, and either way the next step aims a little short of one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from questjax.cells.base import clip
from questjax.cells.integrand import Integrand
from questjax.runtime import loops

# The error allowed in the level of a step that holds TYPICAL_MASS. A lighter step matters only
# to a smaller α, and may err by the fourth root of the ratio more, up to LARGEST_ERROR.
ERROR = 3e-4
TYPICAL_MASS = 0.06
LARGEST_ERROR = 2e-2
# Errors go with the cube of the resolution. One peak has no bumps to misjudge and no tie to decide,
# so below 1 its errors grow by this further power, and at the peak by twice that.
ONE_PEAK_ORDER = 1.2
# An error in the level moves a region's end by error / slope, and where two regions part depends
# on those ends. So near a peak or on a flat top the error is at most the first number times the
# level's range over the step, plus the second times its least slope there.
ERROR_PER_RANGE, ERROR_PER_SLOPE = 1.5e-4, 4e-3
# That limit gives way in steps of less mass than this, so that noise can't stall them.
PEAK_MASS = 0.015
# At a low resolution a cell's largest drop and bulge grow by this power of it, and at a high one
# they shrink by the second.
COARSER, FINER = -0.4, -0.75
# The next step aims at this excess, and is at least the second share of the last.
SAFETY, LEAST_GROWTH = 0.85, 0.2


class Limits(NamedTuple):
    """What a resolution allows a step."""

    error: Array
    at_peak: Array  # a factor on the errors allowed there
    size: Array  # a factor on the largest drop and bulge

    @classmethod
    def at(cls, resolution: Any, f: Integrand) -> "Limits":
        dtype = f.width.dtype
        r = jnp.maximum(jnp.asarray(resolution, dtype), 0.5)
        size = r ** jnp.where(r < 1, COARSER, FINER).astype(dtype)
        error, at_peak = ERROR / r**3, 1 / jnp.maximum(r, 1) ** 3
        easier = jnp.where(f.one_peak, jnp.minimum(r, 1) ** ONE_PEAK_ORDER, 1)
        return cls(error / easier, at_peak / easier**2, size)

    def allowed(self, mass: Array, span: Array, slope: Array, level: Array) -> tuple[Array, Array]:
        """The error in the level of a step, and a factor on its size.

        The step holds `mass`, and across it the level has the range `span` and the least `slope`.
        """
        most = LARGEST_ERROR / jnp.maximum(self.error, ERROR)
        lighter = clip(jnp.sqrt(jnp.sqrt(TYPICAL_MASS / mass)), 1, most)
        noise = jnp.finfo(mass.dtype).eps * (1 + jnp.abs(level))
        at_peak = self.at_peak * (ERROR_PER_RANGE * span + ERROR_PER_SLOPE * slope) + noise
        at_peak *= clip((PEAK_MASS / mass) ** 2, 1, 1e9)
        error = jnp.minimum(self.error * lighter + 4 * noise, at_peak)
        return error, clip(0.9 + lighter / 10, 1, 2) * self.size


def excess(error: Array, drop: Array, bulge: Array) -> Array:
    """From a step's error (∝ h³), drop (∝ h) and bulge (∝ h²), each over what is allowed."""
    found = loops.highest([jnp.exp(jnp.log(error) / 3), drop, jnp.sqrt(bulge)])
    return jnp.where(found < 1e3, found, 1e3)


def growth(excess: Array, most: float) -> Array:
    """The factor from a step's length to the next one's."""
    return clip(SAFETY / excess, LEAST_GROWTH, most)

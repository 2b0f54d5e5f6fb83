"""A density estimated from draws."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from questjax.densities.arguments import require
from questjax.densities.grid import GridDensity, fill
from questjax.draws import containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.inputs import Bounds
from questjax.draws.line.estimate import Estimate, estimate
from questjax.runtime import if_known, interpreted

# A density's peak must be this many times the smallest float, or its tails would underflow.
HEADROOM = 1e6
# A spike that will be moved gets this many times the floats that it needs, to keep its mass.
SPARE_FLOATS = 16
# Beyond an outermost draw lies a Lomax tail, so that no point is impossible. It has too little mass
# to change a region, the lowest whole power with a variance, and this share of the range as scale.
TAIL_MASS = 1e-6
TAIL_POWER = 3
TAIL_SCALE = 0.1


class KernelDensity(GridDensity):
    """An adaptive kernel estimate from `draws`, with no bandwidth to choose.

    The draws lie along `axis`: by default an array's last one, a frame's rows, or xarray's
    `chain` and `draw`. The estimate ends at `bounds`, or else at the outermost draws, beyond which
    `log_prob` has faint tails. `weights` need not be normalised. With `circular`, the draws are
    angles and `bounds` is one turn, by default (−π, π). `skip_nan` leaves out draws that are NaN,
    which are otherwise an error.

    >>> p = KernelDensity(np.random.default_rng(0).normal(3.0, 2.0, size=10_000))
    >>> round(float(p.mean), 1), round(float(p.variance**0.5), 1)
    (3.0, 2.0)
    """

    arg_constraints: ClassVar[dict[str, Any]] = GridDensity.arg_constraints | {
        "tails": constraints.real_vector
    }

    def __init__(
        self,
        draws: Any,
        *,
        axis: Axis = None,
        weights: ArrayLike | None = None,
        bounds: Bounds | None = None,
        circular: bool = False,
        skip_nan: bool = False,
    ) -> None:
        draws, weights = containers.draws_last(draws, weights, axis)
        checked, centre = inputs.checked(draws, weights, bounds, circular, skip_nan)
        # What a float32 origin can't hold of the centre goes back into the offsets.
        origin = inputs.floats(centre)
        rest = (centre - origin.astype(float)).reshape(checked.whole_below.shape)
        if rest.any() and if_known(checked, lambda d: inputs.is_lost_in_cast(d[0] + rest, d[1])):
            raise ValueError(
                "draws lie too far from zero for float32: "
                "subtract an offset, or turn on jax_enable_x64"
            )
        checked = checked._replace(shift=inputs.floats(SPARE_FLOATS * np.abs(rest)))
        found = estimate(checked, circular=circular, skip_nan=skip_nan, counting=False)
        *grid, self.tails = _in_units(found, origin, rest, checked.low, checked.high)
        fill(self, *grid)
        require(
            self.density,
            lambda d: d.max(-1) > HEADROOM * np.finfo(d.dtype).tiny,
            "draws spread too widely for a density in float32: "
            "rescale them, or turn on jax_enable_x64",
        )

    def log_prob_from_origin(self, offset: Array) -> Array:
        y, first, last, left, right = jnp.broadcast_arrays(
            offset, self.offsets[..., 0], self.offsets[..., -1], *jnp.unstack(self.tails, axis=-1)
        )
        mass = jnp.where(y < first, left, jnp.where(y > last, right, 0))
        scale, beyond = TAIL_SCALE * (last - first), jnp.abs(y - jnp.clip(y, first, last))
        height = jnp.log(TAIL_POWER * jnp.where(mass > 0, mass, 1)) - jnp.log(scale)
        tail = height - (TAIL_POWER + 1) * jnp.log1p(beyond / scale)
        return jnp.where(mass > 0, tail, super().log_prob_from_origin(offset))


@interpreted()
def _in_units(found: Estimate, centre: Any, rest: Any, low: Any, high: Any) -> tuple[Array, ...]:
    """The fields of the density, for draws that were measured from `centre + rest`."""
    origin, unit = found.origin[..., None], found.unit[..., None]
    centre, rest = centre.astype(unit.dtype), rest.astype(unit.dtype)
    offsets = unit * found.offsets + jnp.where(centre == 0, 0, origin + rest)
    density = found.density / unit
    density /= jnp.trapezoid(density, offsets)[..., None]
    is_open = jnp.isinf(jnp.concatenate(jnp.broadcast_arrays(low, high, origin)[:2], -1))
    origin = jnp.where(centre == 0, origin, centre)[..., 0]
    return origin, offsets, density, TAIL_MASS * is_open.astype(unit.dtype)

"""A density estimated from draws."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.densities.arguments import require
from questjax.densities.grid import GridDensity
from questjax.draws import containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.inputs import Bounds
from questjax.draws.line.estimate import estimate
from questjax.runtime import host

# The share of the draws' range by which the rounding of a float32 origin may move the nodes.
# More would cost the nodes the precision that they need.
LARGEST_SHIFT = 100.0
# A density's peak must be this many times the smallest float, or its tails would underflow.
HEADROOM = 1e6


class KernelDensity(GridDensity):
    """An adaptive kernel estimate from `draws`, with no bandwidth to choose.

    The draws lie along `axis`: by default an array's last one, a frame's rows, or xarray's
    `chain`, `draw` and `sample`. The estimate is zero beyond the outermost draws, unless `bounds`
    extends it. `weights` need not be normalised. With `circular`, the draws are angles and
    `bounds` is one turn, by default (−π, π). `skip_nan` leaves out draws that are NaN, which are
    otherwise an error.

    >>> p = KernelDensity(np.random.default_rng(0).normal(3.0, 2.0, size=10_000))
    >>> round(float(p.mean), 1), round(float(p.variance**0.5), 1)
    (3.0, 2.0)
    """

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
        if axis is None:
            inputs.warn_if_few(checked, skip_nan)
        found = estimate(checked, circular=circular, skip_nan=skip_nan, counting=False)
        unit = found.unit[..., None]
        origin, offsets, density = found.origin, found.offsets * unit, found.density / unit
        require(
            density,
            lambda d: d.max(-1) > HEADROOM * np.finfo(d.dtype).tiny,
            "draws spread too widely for a density in float32: "
            "rescale them, or turn on jax_enable_x64",
        )
        if centre is not None:
            origin, offsets = _moved(origin, offsets, centre[..., 0], found.is_point)
        _fill(self, *host.to_device((origin, offsets, density)))


def on_nodes(offsets: Any, density: Any) -> GridDensity:
    """A `GridDensity` of ascending nodes and normalised heights, which need no more work."""
    p = object.__new__(GridDensity)
    _fill(p, np.zeros(offsets.shape[:-1], offsets.dtype), offsets, density)
    return p


def _fill(p: GridDensity, origin: Any, offsets: Any, density: Any) -> None:
    p.origin, p.offsets, p.density = origin, offsets, density
    Distribution.__init__(p, batch_shape=origin.shape, validate_args=False)


def _moved(origin: Any, offsets: Any, centre: np.ndarray, is_point: Any) -> tuple[Any, Any]:
    """The origin and offsets of an estimate from draws that were measured from `centre`."""
    xp, rounded = host.namespace(offsets), centre.astype(origin.dtype)
    rest = xp.where(is_point, 0, (centre.astype(float) - rounded).astype(origin.dtype))
    require(
        xp.abs(rest) / (offsets[..., -1] - offsets[..., 0]),
        lambda shift: shift <= LARGEST_SHIFT,
        "draws lie too far from zero for float32: subtract an offset, or turn on jax_enable_x64",
    )
    shift = rest + origin
    return xp.broadcast_to(rounded, shift.shape), offsets + shift[..., None]

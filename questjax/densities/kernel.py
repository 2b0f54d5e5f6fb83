"""A density estimated from draws."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.densities.arguments import as_float, require
from questjax.densities.draws import inputs
from questjax.densities.draws.estimate import Estimate, chunk_size, estimate
from questjax.densities.draws.inputs import Bounds, Draws
from questjax.densities.grid import GridDensity

# The share of the draws' range by which the rounding of a float32 origin may move the nodes.
# More would cost the nodes the precision that they need.
LARGEST_SHIFT = 100.0


class KernelDensity(GridDensity):
    """An adaptive kernel estimate from the `draws` on the last axis, with no bandwidth to choose.

    It is zero beyond the outermost draws, unless `bounds` extends it. `weights` need not be
    normalised. With `circular`, the draws are angles and `bounds` is one turn, by default
    (−π, π). `skip_nan` leaves out draws that are NaN, which are otherwise an error.

    >>> p = KernelDensity(np.random.default_rng(0).normal(3.0, 2.0, size=10_000))
    >>> round(float(p.mean), 1), round(float(p.variance**0.5), 1)
    (3.0, 2.0)
    """

    def __init__(
        self,
        draws: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        bounds: Bounds | None = None,
        circular: bool = False,
        skip_nan: bool = False,
    ) -> None:
        checked, origin = inputs.checked(draws, weights, bounds, circular, skip_nan)
        found = _estimate_all(checked, circular=circular, skip_nan=skip_nan)
        self.origin, self.offsets, self.density = found.origin, found.offsets, found.density
        if origin is not None:
            self.origin, self.offsets = _moved(found, origin[..., 0])
        Distribution.__init__(self, batch_shape=found.origin.shape, validate_args=False)


@functools.partial(jax.jit, static_argnames=("circular", "skip_nan"))
def _estimate_all(draws: Draws, *, circular: bool, skip_nan: bool) -> Estimate:
    shape = draws.batch_shape
    count = math.prod(shape)
    size = min(chunk_size(draws.values.shape[-1]), max(count, 1))
    # The last chunk repeats rows, since a shorter one would be compiled separately.
    rows = jnp.arange(-(-count // size) * size).reshape(-1, size) % max(count, 1)

    def chunk(rows: Array) -> Estimate:
        index = jnp.unravel_index(rows, shape)

        def take(array: Array) -> Array:
            if not count:
                return jnp.ones((1, array.shape[-1]), array.dtype)
            own = tuple(i % n for i, n in zip(index, array.shape, strict=False))
            return array[own].reshape(size, -1)

        return estimate(jax.tree.map(take, draws), circular=circular, skip_nan=skip_nan)

    found = lax.map(chunk, rows)
    found = jax.tree.map(
        lambda a: a.reshape(-1, *a.shape[2:])[:count].reshape(shape + a.shape[2:]), found
    )
    mass = jnp.trapezoid(found.density, found.offsets)
    return found._replace(density=found.density / mass[..., None])


def _moved(found: Estimate, origin: np.ndarray) -> tuple[Array, Array]:
    """The origin and offsets of an estimate from draws that were measured from `origin`."""
    rounded = origin.astype(found.origin.dtype)
    rest = jnp.where(found.constant, 0, as_float(origin.astype(float) - rounded))
    require(
        jnp.abs(rest) / (found.offsets[..., -1] - found.offsets[..., 0]),
        lambda shift: shift <= LARGEST_SHIFT,
        "draws lie too far from zero for float32: subtract an offset, or turn on jax_enable_x64",
    )
    shift = rest + found.origin
    return jnp.broadcast_to(rounded, shift.shape), found.offsets + shift[..., None]

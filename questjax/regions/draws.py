"""Highest density regions from draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from questjax.densities.arguments import is_traced
from questjax.densities.draws import inputs
from questjax.densities.draws.estimate import chunk_size, estimate
from questjax.densities.draws.inputs import Bounds, Draws
from questjax.densities.grid import GridDensity
from questjax.regions.hdr import Region, hdr
from questjax.regions.queries import check_alpha, for_all_rows
from questjax.runtime.batching import Rows, map_rows

# A count of whole numbers is not rounded up for an excess below this, which is rounding error.
COUNT_TOLERANCE = 1e-3


def hdr_of_draws(
    draws: ArrayLike,
    alpha: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    bounds: Bounds | None = None,
    circular: bool = False,
    skip_nan: bool = False,
    max_intervals: int = 8,
) -> Region:
    """The highest density region of the `draws` on the last axis, of shape batch + alpha.

    It is the `hdr` of their `KernelDensity`, whose options it takes. But draws of an integer type
    are counted: the volume is a number of values, and intervals include both their ends.

    >>> draws = np.random.default_rng(0).normal([[-5.0], [5.0]], size=(2, 500_000)).ravel()
    >>> print(hdr_of_draws(draws, 0.05).intervals[:2].round(1))
    [[-7. -3.]
     [ 3.  7.]]
    """
    checked, origin = inputs.checked(draws, weights, bounds, circular, skip_nan)
    found = _regions(
        checked,
        check_alpha(alpha),
        circular=circular,
        skip_nan=skip_nan,
        most=max_intervals,
    )
    if is_traced(found):
        if origin is not None:
            raise ValueError(
                "draws lie too far from zero for float32 under jit, vmap or grad: "
                "subtract an offset, or turn on jax_enable_x64"
            )
        return found
    if (
        np.isnan(np.asarray(found.intervals)[..., 0, 0]) & np.isfinite(np.asarray(found.volume))
    ).any():
        raise ValueError(f"a region has over {max_intervals} pieces; raise max_intervals")
    if origin is None:
        return found
    # float32 could not tell these ends apart, so they stay on the host.
    origin = origin.reshape(origin.shape[:-1] + (1,) * (np.ndim(alpha) + 2))
    return found._replace(intervals=origin + np.asarray(found.intervals, np.float64))


# Unlike the engine's loops, the estimate runs faster under the compiler's own options.
@functools.partial(jax.jit, static_argnames=("circular", "skip_nan", "most"))
def _regions(draws: Draws, alpha: Array, *, circular: bool, skip_nan: bool, most: int) -> Region:
    whole = jnp.issubdtype(draws.values.dtype, jnp.integer) and not circular

    def kernel(_: Rows, alpha: Array, draws: Draws) -> Region:
        found = estimate(draws, circular=circular, skip_nan=skip_nan, whole=whole)
        # `map_rows` gives every argument a tangent, and `hdr` refuses one for alpha.
        p, alpha = GridDensity(found.offsets, found.density), jax.lax.stop_gradient(alpha)
        if len(alpha) == 1:
            region = hdr(p, alpha[0], max_intervals=most)
        else:  # an enclosing `vmap` has given each row its own
            region = jax.vmap(functools.partial(hdr, max_intervals=most))(p, alpha)
        origin, constant = (
            jnp.expand_dims(a, tuple(range(1, alpha.ndim))) for a in (found.origin, found.constant)
        )
        threshold, volume, ends = _counted(region) if whole else region
        constant &= ~jnp.isnan(volume)
        ends = jnp.where(constant[..., None, None], 0 * ends, ends) + origin[..., None, None]
        return Region(jnp.where(constant, jnp.inf, threshold), jnp.where(constant, 0, volume), ends)

    shape = draws.batch_shape
    chunk = chunk_size(draws.values.shape[-1])
    return map_rows(kernel, shape, for_all_rows(alpha, shape), draws, chunk=chunk)


def _counted(region: Region) -> Region:
    """Each piece as the best-placed run of whole numbers that is at least as long."""
    low, high = region.intervals[..., 0], region.intervals[..., 1]
    volume, count = (
        jnp.maximum(jnp.ceil(a - COUNT_TOLERANCE), 1) for a in (region.volume, high - low)
    )
    first = jnp.round((low + high - count + 1) / 2)
    return Region(region.threshold, volume, jnp.stack([first, first + count - 1], -1))

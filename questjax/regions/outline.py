"""The outline of a one-dimensional density: all that is needed to march across it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.densities import evaluation, structure
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.regions import native
from questjax.regions.cells import EMPTY
from questjax.regions.landmarks import with_bounds
from questjax.runtime import loops

# Density is negligible where it would put less mass than this on a typical width. That leaves
# room to judge, from the coverage curve, whether a heavy tail's integrals converge.
NEGLIGIBLE = 1e-15
# No tail is followed beyond this, so that a width times a density stays a float32.
FARTHEST = 1e34


class Outline(NamedTuple):
    """All places are offsets from `origin`; landmarks and edges lie on the first axis."""

    log_density: Callable[[Array], Array]
    origin: Array
    positions: Array
    widths: Array
    width: Array  # the least of them
    edges: Array | None
    start: Array
    stop: Array
    negligible: Array | float
    # What `log_density` adds to an offset, rounding the sum; None if it adds nothing.
    shift: Array | None = None
    smooth: bool = False  # whether it is known to have no plateau, jump or pole


def of_gaussian_mixture(
    p: GaussianMixture, rows: tuple[int, ...], dtype: jnp.dtype, negligible: Array | float
) -> Outline:
    weights, loc, scale = (leading(a, rows, dtype) for a in (p.weights, p.loc, p.scale))
    weights, loc, scale = jnp.broadcast_arrays(weights, loc, scale)
    origin = native.stage(lambda: loops.pick(loc, loops.argmax(-scale)))
    used = weights > 0
    heights = jnp.log(jnp.where(used, weights, 1) / (math.sqrt(2 * math.pi) * scale))
    loc = jnp.where(used, loc - origin, 0)
    components = (jnp.where(used, heights, -jnp.inf), loc, math.sqrt(0.5) / scale)

    def log_density(y: Array) -> Array:
        def add(state: tuple[Array, Array], group: list[tuple[Array, ...]]) -> tuple[Array, Array]:
            top, total = state
            terms = [height - ((y - mean) * sharpness) ** 2 for height, mean, sharpness in group]
            new = functools.reduce(lambda a, b: jnp.where(b > a, b, a), terms, top)
            new = lax.stop_gradient(new)
            total = sum((jnp.exp(term - new) for term in terms), total * jnp.exp(top - new))
            return new, loops.widely(total)

        zero = jnp.zeros(jnp.broadcast_shapes(y.shape, rows), dtype)
        top, total = loops.in_groups(add, (zero + jnp.finfo(dtype).min, zero), components)
        return top + jnp.log(total)

    means, scales = lax.stop_gradient((loc, scale))
    reach = jnp.sqrt(-2 * jnp.log(jnp.asarray(negligible, dtype))) * scales
    least = native.stage(
        lambda: loops.reduce(jnp.minimum, jnp.stack([means - reach, -means - reach, scales], 1))
    )
    start, stop, width = least[0], -least[1], least[2]
    return Outline(
        log_density, origin, means, scales, width, None, start, stop, negligible, smooth=True
    )


def of_distribution(p: Distribution, rows: tuple[int, ...], dtype: jnp.dtype) -> Outline:
    positions, widths, edges = jax.tree.map(lambda a: leading(a, rows, dtype), with_bounds(p))
    positions, widths = lax.stop_gradient((positions, widths))
    if structure.is_discrete(p):
        widths = jnp.maximum(widths, 1)
    places = positions if edges is None else jnp.concatenate([positions, lax.stop_gradient(edges)])
    finite = jnp.abs(places) < FARTHEST
    first = jnp.where(finite, places, jnp.inf).min(0)
    last = jnp.where(finite, places, -jnp.inf).max(0)
    width = jnp.where(widths > 0, widths, jnp.inf).min(0)
    # Only a density that is far from zero gains from an origin; a pole at zero would lose.
    origin = jnp.where((last - first + width < jnp.abs(first) / 4), first, 0)
    if structure.is_discrete(p):
        origin = jnp.round(origin)
    # The barrier stops XLA from cancelling a constant origin, and with it the rounding.
    origin = lax.optimization_barrier(origin)

    def log_density(y: Array) -> Array:
        return evaluation.log_density(p, y, origin).astype(dtype)

    ends = jnp.stack([first, last]) - origin
    start, stop = _reach(log_density, ends, jnp.maximum(width, (last - first) / 16))
    return Outline(
        log_density,
        origin,
        positions - origin,
        widths,
        width,
        None if edges is None else edges - origin,
        start,
        stop,
        NEGLIGIBLE,
        None if evaluation.is_shiftable(p) else origin,
    )


def sample(outline: Outline, y: Array) -> Array:
    """The log density at `y`, as a number with no derivative."""
    value = lax.stop_gradient(outline.log_density(y))
    return jnp.where((value > EMPTY) & (value < jnp.inf), value, EMPTY)


def _reach(log_density: Callable[[Array], Array], ends: Array, width: Array) -> Array:
    """Two places beyond `ends`, outside which the density is negligible."""
    outward = jnp.array([-1, 1], ends.dtype).reshape(2, *[1] * width.ndim)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, going = state
        distance = jnp.where(going, 4 * distance, distance)
        level = lax.stop_gradient(log_density(ends + outward * distance))
        matters = level + jnp.log(distance) > math.log(NEGLIGIBLE)
        return distance, going & matters & (distance < FARTHEST)

    start = jnp.broadcast_to(width, ends.shape), jnp.ones(ends.shape, bool)
    distance, _ = lax.while_loop(lambda state: loops.largest(state[1]), widen, start)
    return ends + outward * distance


def leading(array: Array, rows: tuple[int, ...], dtype: jnp.dtype) -> Array:
    return jnp.moveaxis(jnp.broadcast_to(array, (*rows, array.shape[-1])), -1, 0).astype(dtype)

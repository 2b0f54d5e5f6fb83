"""A density on the line as an integrand: all that is needed to step across it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells.base import EMPTY, clip
from questjax.cells.landmarks import with_bounds
from questjax.cells.partition import Accuracy
from questjax.densities import evaluation, mixtures, structure
from questjax.runtime import Rows, fused, hoisted, loops

LogDensity = Callable[[Array], Array]

# The smallest α of a mixture of normals. If only larger ones are asked for, its cells reach a tenth
# of the least, and at any rate the second number, which leaves integrals their four figures.
NORMAL_FLOORS = 1e-8, 1e-3
# Density is negligible where it would put less mass than this on a typical width. That leaves
# room to judge, from the coverage curve, whether a heavy tail's integrals converge.
NEGLIGIBLE = 1e-15
# If no tiny α is asked for, a tail may end where it would add this little to a moment.
NEGLIGIBLE_MOMENT = 1e-4
# The smallest α is this many times the negligible mass, and at least the second number, from which
# a heavy tail can be extrapolated.
CLEARANCE, HEAVY_FLOOR = 1e3, 1e-11
# For a derivative, cells also cover this much of a component that has the least weight.
DERIVATIVE_NEGLIGIBLE = 1e-5 * mixtures.LEAST_WEIGHT
# No tail is followed beyond this, so that a width times a density stays a float32.
FARTHEST = 1e34
# A step that reaches a landmark is at most this many of its widths, so samples are under one apart.
STRIDE = 3.0
# A normal's peak begins and ends this many widths from its landmark. Short steps over all of it
# keep a low one from passing as a cell's error. A derivative needs the whole of any component.
FLANK, DERIVATIVE_FLANK = 2.5, 4.0


class Integrand(NamedTuple):
    """Positions are taken from `origin`; landmarks and edges lie on the first axis."""

    log_density: LogDensity
    origin: Array
    positions: Array
    widths: Array
    flank: float
    width: Array  # the least of the widths
    edges: Array | None
    start: Array
    stop: Array
    negligible: Array
    floor: Array
    one_peak: Any
    # What `log_density` adds to a position, rounding the sum; None if it adds nothing.
    shift: Array | None = None
    used: Array | None = None  # how many landmarks are not padding, if any are
    smooth: bool = False  # whether it is known to have no plateau, jump, pole or heavy tail

    @property
    def tail(self) -> Array | None:
        """The α below which a tail may still matter, though it is not followed."""
        return None if self.smooth else jnp.where(self.negligible > NEGLIGIBLE, 0, self.floor)

    def sample(self, y: Array) -> Array:
        """The log density at `y`, as a number with no derivative."""
        value = lax.stop_gradient(self.log_density(y))
        return jnp.where((value > EMPTY) & (value < jnp.inf), value, EMPTY)

    def stride(self, y: Array) -> Array:
        """The longest step from `y` that hides no landmark."""

        def limit(longest: Array, group: list[tuple[Array, Array]]) -> Array:
            for position, width in group:
                room = position - self.flank * width - y
                room = jnp.where(room > STRIDE * width, room, STRIDE * width)
                ahead = position + self.flank * width > y
                longest = jnp.where(ahead & (room < longest), room, longest)
            return longest

        landmarks = self.positions, self.widths
        return loops.in_groups(limit, jnp.full_like(y, jnp.inf), landmarks, self.used)


def integrand(p: Distribution, rows: Rows, accuracy: Accuracy, draws: int) -> Integrand:
    if mixtures.is_gaussian_mixture(p):
        return _of_normals(p, rows, accuracy)
    return _of_any(p, rows, accuracy, draws)


def log_density_of(p: Distribution, rows: Rows, origin: Array) -> LogDensity:
    """The log density at a position from `origin`, with its constants worked out beforehand."""
    if mixtures.is_gaussian_mixture(p):
        return _normals_log_density(p, rows, origin)
    like = jax.ShapeDtypeStruct(rows.shape, rows.dtype)

    def split(p: Distribution) -> Any:
        return hoisted(lambda y: evaluation.log_density(p, y, origin).astype(rows.dtype), like)

    if not (mixtures.is_stacked(p) and structure.is_divisible(p)):
        constants, remainder = split(p)
        return lambda y: remainder(constants, y)

    # One component at a time, each as a vector over the rows.
    each, axis, remainders = p.component_distribution, len(p.batch_shape), []
    weights = leading(mixtures.weights_of(p), rows)

    def constants_of(index: Array) -> list[Array]:
        constants, remainder = split(structure.taken(each, axis, index))
        remainders.append(remainder)
        return constants

    def term(component: Any, y: Array) -> Array:
        value = component[0] + remainders[0](component[1], y)
        return jnp.where(value > -jnp.inf, value, -jnp.inf)

    components = _log(weights), jax.vmap(constants_of)(jnp.arange(len(weights)))
    return _log_sum(term, components, rows, size=1)


def leading(array: Any, rows: Rows) -> Array:
    """`array` with its last axis first, and then the rows."""
    whole = jnp.broadcast_to(array, (*rows.shape, array.shape[-1]))
    return jnp.moveaxis(whole, -1, 0).astype(rows.dtype)


def _of_normals(p: Distribution, rows: Rows, accuracy: Accuracy) -> Integrand:
    components = lax.stop_gradient(mixtures.normal_components(p))
    weights, loc, scale = (leading(a, rows) for a in components)
    # Floats are densest at the origin, where the narrowest component needs them.
    sharpness = jnp.where(weights > mixtures.LEAST_WEIGHT, -scale, -jnp.inf)
    origin = fused(lambda: loops.pick(loc, loops.argmax(sharpness)))
    loc = jnp.where(weights > 0, loc - origin, 0)
    floor = clip(accuracy.least_alpha / 10, *NORMAL_FLOORS).astype(rows.dtype)
    negligible = floor / CLEARANCE
    if rows.differentiated:
        negligible = jnp.minimum(negligible, DERIVATIVE_NEGLIGIBLE)
    reach = jnp.sqrt(-2 * jnp.log(negligible)) * scale
    start, behind, width = fused(
        lambda: loops.reduce(jnp.minimum, jnp.stack([loc - reach, -loc - reach, scale], 1))
    )
    flank = DERIVATIVE_FLANK if rows.differentiated else FLANK
    log_density = log_density_of(p, rows, origin)
    return Integrand(
        log_density,
        origin,
        loc,
        scale,
        flank,
        width,
        None,
        start,
        -behind,
        negligible,
        floor,
        (weights > mixtures.LEAST_WEIGHT).sum(0) == 1,
    )._replace(used=_used(weights > 0), smooth=True)


def _of_any(p: Distribution, rows: Rows, accuracy: Accuracy, draws: int) -> Integrand:
    positions, widths, edges = jax.tree.map(lambda a: leading(a, rows), with_bounds(p, draws))
    positions, widths = lax.stop_gradient((positions, widths))
    spacing = int(structure.is_discrete(p))
    widths = jnp.fmax(widths, spacing)
    marks = positions if edges is None else jnp.concatenate([positions, lax.stop_gradient(edges)])
    near = jnp.abs(marks) < FARTHEST
    first, last = jnp.where(near, marks, jnp.inf).min(0), jnp.where(near, marks, -jnp.inf).max(0)
    width = jnp.where(widths > 0, widths, jnp.inf).min(0)
    # Only a density that is far from zero gains from an origin; a pole at zero would lose.
    origin = jnp.where((last - first + width < jnp.abs(first) / 4), first, 0)
    # The barrier stops XLA from cancelling a constant origin, and with it the rounding.
    origin = lax.optimization_barrier(jnp.round(origin) if spacing else origin)
    log_density = log_density_of(p, rows, origin)
    least = DERIVATIVE_NEGLIGIBLE if rows.differentiated else NEGLIGIBLE
    most = (
        least
        if rows.differentiated
        else jnp.maximum(accuracy.least_alpha / (10 * CLEARANCE), least)
    )

    def negligible(distance: Array) -> Array:
        return clip(NEGLIGIBLE_MOMENT * (width / distance) ** accuracy.moment, least, most).astype(
            rows.dtype
        )

    ends = jnp.stack([first, last]) - origin
    spread = jnp.maximum(width, (last - first) / 16)
    reach = _reach(log_density, ends, spread, jnp.maximum(spread / 64, spacing), negligible)
    # The tail ends somewhere in the last fourfold step.
    lost = negligible(jnp.maximum(reach.max(0) / 2, spread))
    return Integrand(
        log_density,
        origin,
        positions - origin,
        widths,
        DERIVATIVE_FLANK * rows.differentiated,
        width,
        None if edges is None else edges - origin,
        ends[0] - reach[0],
        ends[1] + reach[1],
        lost,
        jnp.maximum(CLEARANCE * lost, HEAVY_FLOOR),
        len(positions) == 1,
        None if evaluation.is_shiftable(p) else origin,
    )


def _reach(
    log_density: LogDensity,
    ends: Array,
    width: Array,
    near: Array,
    negligible: Callable[..., Array],
) -> Array:
    """The distance beyond each of two `ends` from which on the density is negligible.

    It is `near` if there is none at all there, and else `width` times a power of four.
    """
    outward = loops.column([-1, 1], width)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        distance, going = state
        level = lax.stop_gradient(log_density(ends + outward * distance))
        least = jnp.where(
            distance > near, jnp.log(negligible(distance)) - jnp.log(distance), -jnp.inf
        )
        going &= (level > least) & (distance < FARTHEST)
        return jnp.where(going, 4 * jnp.maximum(distance, width), distance), going

    start = jnp.broadcast_to(near, ends.shape), jnp.ones(ends.shape, bool)
    return fused(lambda: lax.while_loop(lambda s: loops.largest(s[1]), widen, start)[0])


def _normals_log_density(p: Distribution, rows: Rows, origin: Array) -> LogDensity:
    weights, loc, scale = (leading(a, rows) for a in mixtures.normal_components(p))
    heights = _log(weights) - jnp.log(math.sqrt(2 * math.pi) * scale)
    spare = [(0, -len(loc) % min(loops.UNROLLED, len(loc)))] + [(0, 0)] * len(rows.shape)
    components = (
        jnp.pad(heights, spare, constant_values=-jnp.inf),
        jnp.pad(loc - origin, spare),
        jnp.pad(math.sqrt(0.5) / scale, spare),
    )
    return _log_sum(lambda c, y: c[0] - ((y - c[1]) * c[2]) ** 2, components, rows, loops.UNROLLED)


def _log_sum(
    term: Callable[[Any, Array], Array], components: Any, rows: Rows, size: int
) -> LogDensity:
    """log Σ exp(term) over the components.

    The first array of `components` is −inf for padding, at which the loop stops.
    """
    used = None if rows.differentiated else _used(components[0] > -jnp.inf)

    def log_density(y: Array) -> Array:
        zero = jnp.zeros(jnp.broadcast_shapes(y.shape, rows.shape), rows.dtype)
        top, total = loops.sum_of_exponentials(
            lambda component: (1, term(component, y)), components, zero, used, size
        )
        return top + _log(total)

    return log_density


def _used(present: Array) -> Array | None:
    """How many entries of the first axis come before the padding, if there are many."""
    if len(present) <= loops.UNROLLED:
        return None
    return loops.largest(loops.column(list(range(1, len(present) + 1)), present[0] * 1) * present)


def _log(value: Array) -> Array:
    """The log, with a finite derivative also at zero."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)

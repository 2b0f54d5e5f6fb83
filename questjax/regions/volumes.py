"""A partition's volumes in the user's units, with derivatives, and NaN where it is unresolved."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from questjax.cells.base import clip, finite
from questjax.cells.causes import Cause
from questjax.cells.partition import CLEAR_OF_MISSING, DEPTH, Partition
from questjax.regions import curve, derivatives, search
from questjax.regions.curve import Bracket, Knot
from questjax.regions.refinement import Estimate, neighbours, refine
from questjax.regions.search import Solution
from questjax.runtime import Stack, capacity_for, fused, interpreted, loops, stage, unless_zero

# A region's volume or mass must be this many times what floats were too coarse to describe.
FINER = 200
# Knots are added until the curve is certain to within this share of its area, at the usual
# resolution. Interpolation does better by a factor of about fifty.
AREA_TOLERANCE = 2.4e-3
# It gains less on a piece of about this many whole values or fewer, whose masses may be irregular.
FEW_VALUES = 8
# Room for them. A heavy tail, which spreads the curve over many decades of α, needs the most.
KNOTS = 96
# A new knot keeps this share of its bracket's levels from either end.
INSET = 1 / 64
# Towards α = 0 a volume grows like α^(−γ). From about γ = 1 up, its integral is infinite.
DIVERGENT, STEADY = 0.995, 0.99
# The error that extrapolating a heavy tail may leave in an integral.
TAIL_TOLERANCE = 2e-3
# Its power is measured twice, each time over this ratio of α.
SPAN = 16
START_TOLERANCE = 2e-4


class Area(NamedTuple):
    """Knots of the coverage curve, the area beyond each, and the whole area. All are scaled."""

    knots: Stack[Knot]
    beyond: Array
    whole: Array


def at(partition: Partition, alpha: Array, resolution: float) -> Array:
    """V_α."""
    return volume(partition, alpha, search.solve(partition, alpha, search.tolerance_at(resolution)))


@stage()
def volume(partition: Partition, alpha: Array, solution: Solution) -> Array:
    """The volume of a solved region."""
    known = _none_of(region_failures(partition, alpha, solution.knot))
    return partition.cells.rounded(in_units(partition, scaled_volume(partition, solution), known))


def scaled_volume(partition: Partition, solution: Solution) -> Array:
    return solution.knot.volume + derivatives.sensitivity(partition, solution.cut).volume


def in_units(partition: Partition, scaled: Array, known: Array | bool = True) -> Array:
    """A scaled volume in the user's units."""
    value = scaled * (jnp.exp(partition.log_unit) / partition.scale)
    known &= ~overflows(partition, scaled)
    return checked(partition, jnp.where(is_only_atoms(partition, scaled), 0, value), known)


def overflows(partition: Partition, scaled: Array) -> Array:
    """In many dimensions a volume may be too large or too small for a float."""
    value = scaled * (jnp.exp(partition.log_unit) / partition.scale)
    return ~(jnp.isinf(scaled) | ((value > 0) & (value < jnp.inf)))


def is_possible(partition: Partition, alpha: Array) -> Array:
    return _none_of(_alpha_failures(partition, alpha))


def region_failures(partition: Partition, alpha: Array, knot: Knot) -> dict[Cause, Array]:
    """What spoils the region at `knot`, in a partition that is resolved."""
    level, rounding = knot.level + partition.reference, partition.rounding
    volume = knot.volume / partition.scale
    clear = (volume >= FINER * rounding.volume) | (volume * jnp.exp(level) > FINER * rounding.mass)
    clear = (clear & (volume > 1.5 * rounding.pole_volume)) | is_only_atoms(partition, knot.volume)
    failures = _alpha_failures(partition, alpha)
    failures[Cause.ALPHA_OUT_OF_RANGE] |= ~(knot.level > _least_level(partition))
    return failures | {Cause.TOO_NARROW: ~clear}


def area_failures(partition: Partition, area: Area) -> dict[Cause, Array]:
    clear = area.whole > FINER * partition.rounding.volume * partition.scale
    clear |= is_only_atoms(partition, area.whole)
    return {Cause.UNSETTLED_TAIL: jnp.isnan(area.whole), Cause.TOO_NARROW: ~clear}


def _alpha_failures(partition: Partition, alpha: Array) -> dict[Cause, Array]:
    return {
        Cause.ALPHA_OUT_OF_RANGE: ~((alpha > 0) & (alpha >= partition.floor) & (alpha < 1)),
        Cause.MISSING_MASS: alpha < CLEAR_OF_MISSING * partition.missing,
    }


def _least_level(partition: Partition) -> Array:
    return jnp.minimum(partition.highest, -partition.reference) - DEPTH + 1


def _none_of(failures: dict[Cause, Array]) -> Array:
    return ~functools.reduce(jnp.logical_or, failures.values())


def is_only_atoms(partition: Partition, scaled: Array) -> Array | bool:
    if (atoms := partition.atoms) is None:
        return False
    return scaled <= 1.5 * partition.scale * atoms.thickness * (atoms.masses > 0).sum(0)


def checked(partition: Partition, value: Array, known: Array | bool = True) -> Array:
    return jnp.where(partition.resolved & known, value, jnp.nan)


def area(partition: Partition, resolution: float, trim: Any = 0.0) -> Area:
    """∫ V dα from `trim` to one, without derivatives.

    If a heavy tail goes on beyond the cells, V is continued there as a power of α. The power is
    measured at two places, and the area is NaN unless they agree.
    """
    partition, tail = partition.replace(source=None), partition.tail
    trim = trim + np.zeros(tail.shape, tail.dtype)
    zeros: Any = np.zeros((3, *tail.shape), tail.dtype)
    start = unless_zero((tail, trim), lambda: _start(partition, trim), Knot(zeros, zeros, zeros))
    tolerance = AREA_TOLERANCE / resolution**2.5
    return _area(partition, start, trim, tolerance, capacity=_capacity(resolution))


@interpreted("resolution")
def end_knots(partition: Partition, resolution: float) -> Stack[Knot]:
    """The curve's ends in the form of an area's knots, so that one search serves from either."""
    is_first = loops.column(list(range(_capacity(resolution))), partition.scale) == 0
    return Stack(loops.where(is_first, *curve.whole(partition)), jnp.int32(2))


def _capacity(resolution: float) -> int:
    return capacity_for(math.ceil(KNOTS * resolution))


@stage()
def _start(partition: Partition, trim: Any) -> Knot:
    """The knot at which the cells or the integral end, and two more from which to extrapolate."""
    # The heaviest tails fall below what floats hold while they still have mass.
    whole = curve.whole(partition)
    deepest = curve.probe(partition, jnp.maximum(_least_level(partition), whole.low.level), whole)
    first = jnp.where(partition.tail > 0, jnp.maximum(partition.tail, deepest.alpha), 0)
    first = jnp.maximum(first, trim)
    alphas = jnp.minimum(loops.column([1, SPAN, SPAN**2], first) * first, jnp.maximum(first, 0.5))
    knots, cuts, _ = search.solve(partition, alphas, START_TOLERANCE, whole=False)
    # A knot on a plateau must not lie above it.
    return knots._replace(level=cuts.low)


@stage("capacity")
def _area(
    partition: Partition, start: Knot, trim: Array, tolerance: float, *, capacity: int
) -> Area:
    def divide(_: Knot, low: Knot, high: Knot, active: Array) -> tuple[Knot, Estimate]:
        # Just above the chord's level lies the upper end of a plateau, and at it the start.
        bracket, inset = Bracket(low, high), INSET * (high.level - low.level)
        level = loops.materialised(clip(bracket.chord_level, low.level + inset, high.level - inset))
        knot = loops.materialised(curve.probe(partition, level, bracket))
        halves = jax.tree.map(lambda *a: jnp.stack(a), Bracket(low, knot), Bracket(knot, high))
        least = halves.high.volume * (halves.high.alpha - halves.low.alpha)
        error = halves.error()
        if partition.cells.SPACING:
            values = (halves.low.volume - halves.high.volume) / partition.scale
            error *= 1 + FEW_VALUES / jnp.maximum(values, 1)
        return knot, Estimate(least, jnp.where(partition.resolved, error, 0))

    (bottom, top), first = curve.whole(partition), Knot(*(jnp.asarray(a[0]) for a in start))
    knots, _ = refine(loops.where(first.alpha > 0, first, bottom), top, divide, tolerance, capacity)

    beyond = area_beyond(partition, knots)
    # If V = V₀ (α/α₀)^(−γ), the area from `trim` to α₀ is α₀ V₀ (1 − (trim/α₀)^(1−γ)) / (1 − γ).
    powers = jnp.log(jnp.divide(start.volume[:-1], start.volume[1:])) / math.log(SPAN)
    tails = (
        first.alpha
        * first.volume
        * (1 - jnp.divide(trim, first.alpha) ** (1 - powers))
        / (1 - powers)
    )
    # A power that is still falling, as a wide lognormal's is, may yet converge.
    limit = jnp.where(powers[0] > STEADY * powers[1], jnp.inf, jnp.nan)
    tails = jnp.where((trim == 0) & (powers > DIVERGENT), limit, tails)
    near, far = beyond[0] + jnp.where(trim < first.alpha, tails, 0)
    return Area(knots, beyond, jnp.where(jnp.isclose(near, far, TAIL_TOLERANCE, 0), near, jnp.nan))


def area_beyond(partition: Partition, knots: Stack[Knot]) -> Array:
    """The area under the curve from each of `knots` to the last."""

    def add(done: Array, beyond: Array) -> Array:
        i = knots.used - 2 - done
        piece = Bracket(loops.block(knots.entries, i, 1), loops.block(knots.entries, i + 1, 1))
        return loops.put(beyond, i, loops.block(beyond, i + 1, 1) + piece.area(partition.spacing))

    zeros = jnp.zeros_like(knots.entries.alpha)
    return fused(lambda: lax.fori_loop(0, knots.used - 1, add, zeros))


@stage()
def integrated_volume(partition: Partition, area: Area, trim: Any = 0.0) -> Array:
    """The integrated volume in the user's units."""
    knots, whole = area.knots, area.whole
    if partition.differentiated:
        areas = area.beyond - neighbours(area.beyond, 1)
        weights = jnp.broadcast_to(finite(whole / area.beyond[0]), areas.shape)
        whole += derivatives.of_areas(partition, knots.holding(knots.entries.alpha), areas, weights)
    # ∫ (⌈V⌉ − V) dα is half a value throughout, but for the value that `trim` cuts through.
    first = Knot(*(a[0] for a in knots.entries))
    part = first.volume / partition.scale % 1
    mass = jnp.where(trim > 0, jnp.exp(first.level) * partition.scale, 0)
    whole += partition.spacing * finite(1 - trim + mass * part * (1 - part)) / 2
    known = _none_of(area_failures(partition, area)) & (trim >= 0) & (trim < 1)
    return in_units(partition, whole, known)

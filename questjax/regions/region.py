"""A table's regions in the user's units, with derivatives, and NaN where they are unresolved."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import curve, motion, native
from questjax.regions.cells import Cut
from questjax.regions.curve import Bracket, Knot
from questjax.regions.pair import GAUSS_OFFSET
from questjax.regions.table import DEPTH, Table

# How close a probe must come to α. Intervals err by about that much, and volumes by far less.
TOLERANCE = 3e-5
# A region's volume or mass must be this many times what floats were too coarse to describe.
FINER = 200
# Towards α = 0 a volume grows like α^(−γ). From about γ = 1 up, its integral is infinite.
DIVERGENT = 0.995
# The doubt that extrapolating a heavy tail may leave in an integral.
TAIL_TOLERANCE = 2e-3
# Its power is measured twice, each time over this ratio of α.
SPAN = 16


class Area(NamedTuple):
    """Knots of the coverage curve, the area beyond each, and the whole area."""

    knots: Knot
    beyond: Array
    whole: Array


def volume(table: Table, alpha: Array, knot: Knot, cut: Cut) -> Array:
    """The volume of a solved region."""
    scaled = scaled_volume(table, knot, cut)
    if table.source.discrete:
        return checked(table, jnp.round(scaled / table.scale), is_possible(table, alpha))
    return in_units(table, scaled, is_possible(table, alpha) & _is_fine(table, knot))


def scaled_volume(table: Table, knot: Knot, cut: Cut) -> Array:
    """The volume of a solved knot, with its derivative."""
    if table.source.live and not table.source.discrete:
        return knot.volume + motion.drift(table, cut).volume
    return knot.volume


def in_units(table: Table, scaled: Array, possible: Array | bool = True) -> Array:
    """A scaled volume in the user's units."""
    value = scaled * (0 if table.source.atom else jnp.exp(table.source.log_unit) / table.scale)
    # In many dimensions a volume may be too large or too small for a float.
    fits = table.source.atom | jnp.isinf(scaled) | ((value > 0) & (value < jnp.inf))
    return checked(table, value, possible & fits)


def _is_fine(table: Table, knot: Knot) -> Array:
    """Whether the region at `knot` is clear of what the cells could not describe."""
    level, rough = knot.level + table.reference, table.source.rough
    fine = level > jnp.minimum(table.highest + table.reference, 0) - DEPTH + 1
    if rough is None:
        return fine
    volume = knot.volume / table.scale
    clear = (volume > FINER * rough.volume) | (volume * jnp.exp(level) > FINER * rough.mass)
    return fine & clear & (level < rough.pole_level)


def is_possible(table: Table, alpha: Array) -> Array:
    return (alpha > 0) & (alpha >= table.source.floor) & (alpha < 1)


def checked(table: Table, value: Array, condition: Array | bool = True) -> Array:
    return jnp.where(table.resolved & condition, value, jnp.nan)


def area(table: Table, trim: Array | None = None) -> Area:
    """∫ V dα from `trim`, or from zero, to one; scaled, and without derivatives."""
    whole = curve.ends(table)
    zero = jnp.zeros_like(table.scale)
    if trim is None and table.source.light_tailed:
        low, tails = whole.low, jnp.stack([zero, zero])
    else:
        low, tails = _lower_end(table, zero if trim is None else trim + zero)
    knots = curve.trace(table, table.source.knots, Bracket(low, whole.high))

    def accumulate() -> Array:
        areas = Bracket(*curve.pieces(knots)).area()
        sums = lax.scan(lambda total, a: (total + a, total + a), zero, areas, reverse=True)[1]
        return jnp.concatenate([sums, zero[None]])

    beyond = native.stage(accumulate)
    near, far = beyond[0] + tails
    return Area(knots, beyond, jnp.where(jnp.isclose(near, far, TAIL_TOLERANCE, 0), near, jnp.nan))


def integrated_volume(table: Table, found: Area, trim: Array | float = 0.0) -> Array:
    """The integrated volume in the user's units."""
    whole = found.whole
    if table.source.live:
        shares = -jnp.diff(found.beyond, axis=0) / found.beyond[0]
        growth = (shares * relative_change(table, found.knots.alpha)).sum(0)
        whole += jnp.where(jnp.isfinite(whole), whole, 0) * growth
    if table.source.discrete:
        whole += _rounding_up(table, found.knots, trim)
    rough = table.source.rough
    return in_units(table, whole, rough is None or found.whole > FINER * rough.volume * table.scale)


def relative_change(table: Table, alphas: Array) -> Array:
    """The relative change of the area between each of `alphas` and the next."""
    low, high = curve.pieces(alphas)
    nodes = jnp.stack([low + (0.5 + sign * GAUSS_OFFSET) * (high - low) for sign in (-1, 1)])
    knot, cut = curve.solve(continuous(table), nodes, TOLERANCE)
    size = knot.volume.sum(0)
    return motion.drift(table, cut).volume.sum(0) * jnp.where(size > 0, 1 / size, 0)


def continuous(table: Table) -> Table:
    """The table, with part of a discrete value allowed in a region."""
    return table.with_source(discrete=False)


def _lower_end(table: Table, trim: Array) -> tuple[Knot, Array]:
    """The knot at `trim` or at the floor, and the area that each of two power laws puts below."""
    start = jnp.maximum(trim, table.source.floor)
    factors = jnp.array([1, SPAN, SPAN**2], trim.dtype).reshape(3, *[1] * trim.ndim)
    alphas = jnp.minimum(factors * start, jnp.maximum(start, 0.5))
    knots, cuts = curve.solve(continuous(table), alphas, TOLERANCE)
    # A knot on a plateau must not lie above it.
    knots = knots._replace(level=cuts.low)
    powers = jnp.log(knots.volume[:-1] / knots.volume[1:]) / math.log(SPAN)
    tails = start * knots.volume[0] * (1 - (trim / start) ** (1 - powers)) / (1 - powers)
    tails = jnp.where((trim == 0) & (powers > DIVERGENT), jnp.inf, tails)
    return Knot(*(a[0] for a in knots)), jnp.where(trim < start, tails, 0)


def _rounding_up(table: Table, knots: Knot, trim: Array | float) -> Array:
    """∫ (⌈V⌉ − V) dα: half a value throughout, but for the value that `trim` cuts through."""
    part = knots.volume[0] / table.scale % 1
    mass = jnp.where(trim > 0, jnp.exp(knots.level[0]) * table.scale, 0)
    return table.scale * (1 - trim + mass * part * (1 - part)) / 2

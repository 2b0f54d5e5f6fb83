"""The search for the threshold whose region leaves out a given α.

It is root finding on the coverage curve with a bracket, in the manner of Brent's method. A round
probes the level that interpolation or the secant suggests, and falls back on bisection if those
stall. A bracket that closes on one level has found a plateau, which the region takes in part.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import Cut, clip
from questjax.cells.partition import Partition
from questjax.regions import curve
from questjax.regions.curve import TIE, WIDE, Bracket, Knot, rise
from questjax.runtime import Stack, fused, loops, stage

# How close a probe must come to α at the usual resolution. Intervals err by about that much, and
# volumes by far less.
TOLERANCE = 3e-5
# Up to this tolerance a bracket must also be no wider than `WIDE`, and beyond it in proportion.
WIDE_TOLERANCE = 2e-4
# Bisection alone would pin a float64 level in 60 passes. After the first few, every third bisects.
MOST_PASSES, FIRST_PASSES = 180, 7
# A stalled search probes at least this share of the bracket from its ends.
INSET = 1 / 256
# The secant is trusted after a step of less than this share of the bracket.
SHORT_STEP = 1 / 4


class Solution(NamedTuple):
    knot: Knot  # where values are whole, its α is the mass that the region really leaves out
    cut: Cut
    bracket: Bracket  # the two nearest probes


class State(NamedTuple):
    bracket: Bracket
    secant: Array  # a level to try next, or NaN
    turn: Array


def tolerance_at(resolution: float) -> float:
    return TOLERANCE / resolution**3


def solve(
    partition: Partition,
    alpha: Array,
    tolerance: Any,
    start: Bracket | Stack[Knot] | None = None,
    *,
    whole: Any = True,
    slack: Array | None = None,
) -> Solution:
    """The region that leaves out `alpha`, of shape (*questions, *rows), with no derivatives.

    It probes until a knot's α is within `tolerance` of `alpha`, relative to the smaller of the
    masses inside and outside, and interpolates the rest. Each α is solved by itself. Unless
    `whole`, a region may take part of a value. A caller that can do with any probe within `slack`
    of `alpha` finds the first such in the bracket. It may `start` from a bracket, or from knots.
    """
    return _solve(partition.replace(source=None), alpha, tolerance, start, whole, slack)


@stage()
def _solve(
    partition: Partition,
    alpha: Array,
    tolerance: Any,
    known: Any,
    whole: Any,
    slack: Array | None,
) -> Solution:
    chex.assert_is_broadcastable(partition.scale.shape, (alpha + partition.scale).shape)

    def work() -> Solution:
        wanted = alpha + jnp.zeros_like(partition.scale)
        start = known or curve.whole(partition)
        start = curve.around(start, wanted) if isinstance(start, Stack) else start
        start = jax.tree.map(lambda a: jnp.broadcast_to(a, wanted.shape), start)
        exact = partition.cells.SPACING > 0 and whole
        found = _narrow(partition, wanted, tolerance, start, exact, slack)
        return _solution(partition, wanted, found.bracket, exact)

    return fused(work)


def _narrow(
    partition: Partition, alpha: Array, tolerance: Any, bracket: Bracket, exact: Any, slack: Any
) -> State:
    """Shrink `bracket` until one end is near `alpha`, or if `exact` until it holds one value."""
    eps, smaller = jnp.finfo(alpha.dtype).eps, jnp.minimum(alpha, 1 - alpha)
    coarseness = partition.cells.COARSENESS / partition.stack.capacity
    allowed = loops.highest([tolerance * smaller, 4 * eps * alpha, coarseness * jnp.sqrt(smaller)])
    widest = WIDE * jnp.maximum(tolerance / WIDE_TOLERANCE, 1)
    has_pole = partition.rounding.pole_mass > 0

    def distance(bracket: Bracket) -> Array:
        return jnp.minimum(alpha - bracket.low.alpha, bracket.high.alpha - alpha)

    def is_far(bracket: Bracket) -> Array:
        return (distance(bracket) > allowed) | exact

    def is_unsolved(state: State) -> Array:
        # However near one knot is, the other spoils the interpolation if it is far down a tail.
        wide = state.bracket.high.level - state.bracket.low.level > widest
        unsolved = (is_far(state.bracket) | wide) & ~_is_plateau(partition, state.bracket)
        if slack is not None:
            unsolved &= ~(distance(state.bracket) < slack)
        return unsolved & partition.resolved & (state.turn < MOST_PASSES)

    def step(state: State) -> State:
        bracket, turn, unsolved = state.bracket, state.turn, is_unsolved(state)
        low, high = bracket
        width = high.level - low.level
        inside = (low.level < state.secant) & (state.secant < high.level)
        level = jnp.where(inside, state.secant, bracket.aim(alpha))
        across = jnp.where(bracket.share(alpha) < 0.5, high.level, low.level + WIDE) - WIDE / 2
        level = jnp.where(is_far(bracket), level, across)
        # Where values are whole, an end that is within one value of α needs only that one probed.
        if partition.cells.SPACING:
            value, tie = (turn > 0) * partition.scale, _tie(partition, level)
            level = jnp.where(
                high.alpha - alpha < value * jnp.exp(high.level), high.level - tie, level
            )
            level = jnp.where(
                alpha - low.alpha < value * jnp.exp(low.level), low.level + tie, level
            )
        # Interpolation converges fastest, the chord finds plateaus, and bisection never fails.
        stalled = turn >= FIRST_PASSES
        chord = jnp.where(stalled, turn % 3 == 1, (turn == 0) & has_pole)
        level = jnp.where(chord, bracket.chord_level, level)
        level = jnp.where(stalled & (turn % 3 == 2), low.level + width / 2, level)
        inset = jnp.where(stalled, INSET * width, 0)
        level = loops.materialised(clip(level, low.level + inset, high.level - inset))

        sweep = partition.cells.sweep(partition, level)
        knot = loops.materialised(curve.knot_of(partition, level, sweep.sums, bracket))
        below, above = unsolved & (knot.alpha <= alpha), unsolved & (knot.alpha > alpha)
        # Probes that creep up from one side say more than the far end of the bracket does.
        last = loops.where(below, low, high)
        moved = knot.level - last.level
        secant = knot.level + moved * rise(knot.alpha, alpha) / rise(last.alpha, knot.alpha)
        return State(
            Bracket(
                loops.where(below, knot._replace(level=sweep.highest), low),
                loops.where(above, knot._replace(level=sweep.lowest), high),
            ),
            jnp.where(jnp.abs(moved) < SHORT_STEP * width, secant, jnp.nan),
            turn + 1,
        )

    start = State(bracket, alpha * jnp.nan, jnp.array(0))
    return lax.while_loop(lambda state: loops.largest(is_unsolved(state)), step, start)


def _tie(partition: Partition, level: Array) -> Array:
    """Levels near `level` that differ by no more than this are the same but for rounding."""
    eps = jnp.finfo(level.dtype).eps
    return 2 * max(TIE, partition.cells.SLACK * eps) + 4 * eps * jnp.abs(level)


def _is_plateau(partition: Partition, bracket: Bracket) -> Array:
    """Whether `bracket` holds one level, or one value."""
    (low, high), value = bracket, partition.spacing
    flat = high.level - low.level <= _tie(partition, low.level)
    return flat | (jnp.abs(low.volume - high.volume) < 1.5 * value)


def _solution(partition: Partition, alpha: Array, bracket: Bracket, exact: Any) -> Solution:
    """On a plateau the curve is its chord. Elsewhere it is interpolated."""
    (low, high), flat = bracket, _is_plateau(partition, bracket)
    needed, mass = bracket.share(alpha), high.alpha - low.alpha
    # A region that holds 1 − α but for rounding needs no further value.
    slack, values = (
        4 * jnp.finfo(alpha.dtype).eps / mass,
        (low.volume - high.volume) / partition.scale,
    )
    share = jnp.where(exact, partition.cells.whole_share(needed, values, slack), needed)
    left_out = jnp.where(exact, high.alpha - share * mass, alpha)
    volume = high.volume + share * (low.volume - high.volume)
    knot = loops.where(flat, Knot(bracket.chord_level, volume, left_out), bracket.at(alpha))
    level = jnp.where(share < 1, high.level + share * (low.level - high.level), low.level)
    level = jnp.where(flat, level, knot.level)
    # Off a plateau, a flat cell can lie only between the level and the farther knot.
    bounds = jnp.where(flat, low.level, level), jnp.where(flat, high.level, level)
    return Solution(knot, Cut(level, *bounds, share), bracket)

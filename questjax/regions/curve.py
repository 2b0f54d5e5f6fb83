"""The coverage curve α ↦ V of a table: thresholds, volumes and the area under it.

One pass over the cells gives a *knot*: the volume above a level and the mass α below it. The
curve is convex with slope −1/threshold, so between two knots it is known to high order, and a few
well-placed passes do the work of a sort. Volumes here are multiplied by the table's `scale`, which
makes the slope −exp(−level).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import native
from questjax.regions.cells import Curved, Cut, clip, sharp
from questjax.regions.table import Table
from questjax.runtime import loops

K = TypeVar("K")

# Levels this close are one plateau, or the tip of a peak.
TIE = 1e-10
# Across a wider span of levels a knot's slope says little.
WIDE = 1.0
# Bisection alone would pin a float64 level in 60 passes. After the first few, every third bisects.
MOST_PASSES, FIRST_PASSES = 180, 7
# The mean damping of a sag is about 12 / (12 + TENSION · tension).
TENSION = 2.0
# A difference of two masses is trusted if it is this many times their rounding.
NOISE = 30


class Knot(NamedTuple):
    level: Array
    volume: Array
    alpha: Array


class Bracket(NamedTuple):
    """The piece of the curve between two knots."""

    low: Knot
    high: Knot

    @property
    def chord_level(self) -> Array:
        """The level at which the curve lies farthest below its chord."""
        low, high = self
        mass, width = high.alpha - low.alpha, high.level - low.level
        level = clip(jnp.log(mass / (low.volume - high.volume)), low.level, high.level)
        # Where rounding hides the chord's slope, the density is taken as a parabola or a line.
        hidden = mass * width < NOISE * jnp.finfo(mass.dtype).eps * high.alpha
        return jnp.where(
            hidden,
            high.level - width * jnp.where(high.volume > 0, 0.5, 1 / 3).astype(mass.dtype),
            level,
        )

    def share(self, alpha: Array) -> Array:
        """The share of the bracket's mass that the region for `alpha` needs."""
        return clip((self.high.alpha - alpha) / (self.high.alpha - self.low.alpha), 0, 1)

    def at(self, alpha: Array) -> Knot:
        """The interpolated knot at `alpha`.

        The curve sags below its chord by a cubic with the right slopes at both ends, over a
        denominator that keeps it convex where the two slopes are far apart.
        """
        s, (gentler, steeper, tension) = self.share(alpha), self._shape()
        hump, lean = s * (1 - s), gentler + s * (steeper - gentler)
        damping = 1 / (1 + tension * hump)
        sag = hump * lean * damping
        easing = damping * ((1 - 2 * s) * lean * damping + hump * (steeper - gentler))
        low, high = self
        level = clip(self.chord_level - jnp.log1p(-easing), low.level, high.level)
        return Knot(level, high.volume + clip(s - sag, 0, 1) * (low.volume - high.volume), alpha)

    def aim(self, alpha: Array) -> Array:
        """The level at which to look for `alpha`."""
        low, high = self
        width = high.level - low.level
        slope = jnp.where(low.alpha > 0, width / _rise(low.alpha, high.alpha), 1)
        far = high.level - slope * _rise(alpha, high.alpha)
        return jnp.where(width > WIDE, far, self.at(alpha).level)

    def area(self) -> Array:
        """∫ V dα."""
        low, high = self
        gentler, steeper, tension = self._shape()
        share = clip(0.5 - (gentler + steeper) / (12 + TENSION * tension), 0, 0.5)
        return (high.volume + share * (low.volume - high.volume)) * (high.alpha - low.alpha)

    def doubt(self) -> Array:
        """Twice the area between the chord and the two tangents, within which the curve lies."""
        low, high = self
        mass, volume = high.alpha - low.alpha, low.volume - high.volume
        floor, ceiling = jnp.exp(low.level), jnp.exp(high.level)
        gap = (volume * ceiling - mass) * (mass - volume * floor) / (ceiling - floor)
        return clip(gap, 0, mass * volume)

    def _shape(self) -> tuple[Array, Array, Array]:
        """By what shares of the chord's slope the ends are gentler and steeper, and a tension."""
        gentler = clip(-jnp.expm1(self.chord_level - self.high.level), 1e-12, 1)
        steeper = clip(jnp.expm1(self.chord_level - self.low.level), 1e-12, 1e9)
        ratio = jnp.where(steeper > gentler, steeper, gentler) / jnp.where(
            steeper > gentler, gentler, steeper
        )
        return gentler, steeper, clip(ratio - 2, 0, 1e18)


class Search(NamedTuple):
    """The state of the search for one α."""

    bracket: Bracket
    guess: Knot
    secant: Array  # a level to try next, or NaN
    going: Array
    turn: Array


def probe(table: Table, level: Array) -> Knot:
    """The knot at `level`, in one pass."""
    volume, mass = table.sum(lambda cells: cells.split(level))
    return Knot(level, volume * table.scale, mass * table.scale)


def ends(table: Table) -> Bracket:
    """The whole curve as one bracket."""
    zero = jnp.zeros_like(table.scale)
    # Levels that were taken from densities must stay on the right side of them on the way back.
    slack = 0 if isinstance(table.stack.entries, Curved) else 8 * jnp.finfo(zero.dtype).eps
    top = table.highest + TIE + slack + 2 * jnp.finfo(zero.dtype).eps * table.highest
    bottom = table.lowest - slack * (1 + jnp.abs(table.lowest))
    return Bracket(Knot(bottom, table.volume * table.scale, zero), Knot(top, zero, zero + 1))


def refine(
    low: K, high: K, count: int, doubt: Callable[[K, K], Array], divide: Callable[[K, K, K], K]
) -> K:
    """`count` knots in order from `low` to `high`, each put where the `doubt` was largest.

    `divide` makes a knot from the two beside it and the one before those.
    """
    like = jax.tree.leaves(low)[0]
    slots = jnp.arange(count).reshape(-1, *[1] * like.ndim)

    def insert(_: Array, state: tuple[K, Array]) -> tuple[K, Array]:
        knots, doubts = state
        worst = loops.argmax(doubts)
        near = loops.pick(knots, jnp.stack([jnp.maximum(worst - 1, 0), worst, worst + 1]))
        before, left, right = (jax.tree.map(lambda a, i=i: a[i], near) for i in range(3))
        new = loops.settled(divide(before, left, right))
        beside = loops.settled((doubt(left, new), doubt(new, right)))

        def shift_in(old: Array, value: Array) -> Array:
            later = jnp.where(slots == worst + 1, value, jnp.concatenate([old[:1], old[:-1]]))
            return jnp.where(slots <= worst, old, later)

        doubts = jnp.where(slots == worst, beside[0], shift_in(doubts, beside[1]))
        return jax.tree.map(shift_in, knots, new), doubts

    def run() -> K:
        knots, doubts = (
            loops.where(slots == 0, low, high),
            jnp.where(slots == 0, jnp.ones_like(like), -1),
        )
        return lax.fori_loop(2, count, insert, (knots, doubts))[0]

    return native.stage(run)


def trace(table: Table, count: int, bracket: Bracket | None = None) -> Knot:
    """`count` knots of the curve, or of a `bracket` of it, on the first axis."""

    def divide(_: Knot, low: Knot, high: Knot) -> Knot:
        # Just above the chord's level lies the upper end of a plateau, and at it the lower.
        chord, width = Bracket(low, high).chord_level, high.level - low.level
        return _within(
            probe(table, clip(chord, low.level + width / 64, high.level - width / 64)), low, high
        )

    low, high = ends(table) if bracket is None else bracket
    return refine(low, high, count, lambda a, b: Bracket(a, b).doubt(), divide)


def towards(table: Table, bracket: Bracket, alpha: Array) -> Knot:
    """A knot within `bracket` that is near `alpha`, in one pass."""
    low, high = bracket
    inset = (high.level - low.level) / 256
    level = loops.settled(clip(bracket.aim(alpha), low.level + inset, high.level - inset))
    return loops.settled(_within(probe(table, level), low, high))


def pieces(knots: K) -> tuple[K, K]:
    """The lower and the upper knot of every piece between `knots`."""
    return jax.tree.map(lambda a: a[:-1], knots), jax.tree.map(lambda a: a[1:], knots)


def locate(knots: Knot, alpha: Array) -> Array:
    """The index of the last of `knots`, bar the very last, that is not beyond `alpha`."""
    return loops.count(lambda a: a <= alpha, knots.alpha[1:-1], jnp.zeros(alpha.shape, "int32"))


def around(knots: Knot, alpha: Array) -> Bracket:
    """The piece between `knots` that holds `alpha`."""
    index = locate(knots, alpha)
    return Bracket(loops.pick(knots, index), loops.pick(knots, index + 1))


def solve(
    table: Table, alpha: Array, tolerance: float, bracket: Bracket | None = None
) -> tuple[Knot, Cut]:
    """The knot and the cut of the region that leaves out `alpha`.

    It probes until a knot's α is within `tolerance` of `alpha`, relative to the smaller of the
    masses inside and outside, and interpolates the rest. Each α is solved by itself. On a discrete
    table the knot's α is the mass that the region really leaves out.
    """
    return native.stage(lambda: _solve(table, alpha, tolerance, bracket or ends(table)))


def _solve(table: Table, alpha: Array, tolerance: float, bracket: Bracket) -> tuple[Knot, Cut]:
    alpha += jnp.zeros_like(table.scale)
    bracket = jax.tree.map(lambda a: jnp.broadcast_to(a, alpha.shape), bracket)
    eps = jnp.finfo(alpha.dtype).eps
    allowed = jnp.maximum(tolerance * jnp.minimum(alpha, 1 - alpha), 4 * eps * alpha)
    tie = TIE if isinstance(table.stack.entries, Curved) else 8 * eps
    may_have_pole = table.source.rough is not None

    def is_plateau(bracket: Bracket) -> Array:
        low, high = bracket
        flat = high.level - low.level <= 2 * tie + 4 * eps * jnp.abs(low.level)
        if table.source.discrete:
            return flat | (low.volume - high.volume < 1.5 * table.scale)
        return flat

    def narrow(search: Search) -> Search:
        bracket, turn = search.bracket, search.turn
        low, high = bracket
        width = high.level - low.level
        far = jnp.minimum(alpha - low.alpha, high.alpha - alpha) > allowed
        # However near one knot is, the other spoils the interpolation if it is far down a tail.
        wide = (width > WIDE) & (not table.source.quick)
        unsolved = (far | wide | table.source.discrete) & ~is_plateau(bracket)
        unsolved &= table.resolved & (turn < MOST_PASSES)
        going = loops.largest(unsolved)
        inside = (low.level < search.secant) & (search.secant < high.level)
        level = jnp.where(inside, search.secant, bracket.aim(alpha))
        if not table.source.quick:
            across = jnp.where(bracket.share(alpha) < 0.5, high.level, low.level + WIDE)
            level = jnp.where(wide & ~far, across - WIDE / 2, level)
        # Interpolation converges fastest, the chord finds plateaus, and bisection never fails.
        stalled = turn >= FIRST_PASSES
        chord = jnp.where(stalled, turn % 3 == 1, (turn == 0) & may_have_pole)
        level = jnp.where(chord, bracket.chord_level, level)
        level = jnp.where(stalled & (turn % 3 == 2), low.level + width / 2, level)
        inset = jnp.where(stalled, width / 256, 0)
        level = loops.settled(clip(level, low.level + inset, high.level - inset))
        # The last round only interpolates.
        knot = _within(probe(table.with_used(table.stack.used * going), level), low, high)
        knot = loops.settled(knot)
        below, above = unsolved & (knot.alpha <= alpha), unsolved & (knot.alpha > alpha)
        # Probes that creep up from one side say more than the far end of the bracket does.
        last = loops.where(below, low, high)
        step = knot.level - last.level
        secant = knot.level + step * _rise(knot.alpha, alpha) / _rise(last.alpha, knot.alpha)
        return Search(
            Bracket(loops.where(below, knot, low), loops.where(above, knot, high)),
            bracket.at(alpha),
            jnp.where(4 * jnp.abs(step) < width, secant, jnp.nan),
            going,
            turn + 1,
        )

    start = Search(bracket, bracket.low, alpha * jnp.nan, jnp.array(True), jnp.array(0))
    bracket, guess, *_ = lax.while_loop(lambda search: search.going, narrow, start)
    if table.source.quick:
        return guess, sharp(guess.level)

    (low, high), share, flat = bracket, bracket.share(alpha), is_plateau(bracket)
    if table.source.discrete:
        values = jnp.round((low.volume - high.volume) / table.scale)
        # A region that holds 1 − α but for rounding needs no further value.
        slack = 4 * eps / (high.alpha - low.alpha)
        share = clip(jnp.ceil((share - slack) * values) / values, 0, 1)
        alpha = high.alpha + share * (low.alpha - high.alpha)
    on_plateau = Knot(bracket.chord_level, high.volume + share * (low.volume - high.volume), alpha)
    knot = loops.where(flat, on_plateau, guess)
    level = jnp.where(flat, high.level + share * (low.level - high.level), knot.level)
    # Off a plateau, a flat cell can lie only between the level and the farther knot.
    bounds = jnp.where(flat, low.level, level), jnp.where(flat, high.level, level)
    return knot, Cut(level, *bounds, share)


def _rise(start: Array, end: Array) -> Array:
    """The change in log α (2 − α). The level is nearly linear in that, in a tail and at a peak."""
    return jnp.log1p((end - start) * (2 - start - end) / (start * (2 - start)))


def _within(knot: Knot, low: Knot, high: Knot) -> Knot:
    """Rounding must not put a knot out of order."""
    return Knot(
        knot.level,
        clip(knot.volume, high.volume, low.volume),
        clip(knot.alpha, low.alpha, high.alpha),
    )

"""The coverage curve α ↦ V of a partition, piece by piece.

One pass over the cells gives a *knot*: the volume above a level and the mass α below it. The
curve is convex with slope −1/threshold, so between two knots it is known to high order, and a few
well-placed passes do the work of a sort. Volumes here are multiplied by the partition's `scale`,
which makes the slope −exp(−level).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from questjax.cells.base import clip
from questjax.cells.partition import Partition
from questjax.runtime import Stack, loops

# Levels this close are one plateau, or the tip of a peak.
TIE = 1e-10
# Across a wider span of levels a knot's slope says little.
WIDE = 1.0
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
        """The level at which the curve is parallel to its chord: log(Δα / −ΔV)."""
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

        At the share s of the way from `high` to `low`, the curve sags below its chord by

            s (1 − s) (gentler + s (steeper − gentler)) / (1 + tension · s (1 − s))

        of the chord's rise. That is Hermite's cubic, over a denominator that keeps it convex where
        the two slopes are far apart. Its derivative, the `easing`, gives the level.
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
        """The level at which to look for `alpha`: from the interpolation, or across a wide bracket
        from the line in `rise`.
        """
        low, high = self
        width = high.level - low.level
        slope = jnp.where(low.alpha > 0, width / rise(low.alpha, high.alpha), 1)
        far = high.level - slope * rise(alpha, high.alpha)
        return jnp.where(width > WIDE, far, self.at(alpha).level)

    def area(self, spacing: Array | float) -> Array:
        """∫ V dα: the chord's, less the mean of the sag in `at`.

        If the piece holds n values of volume `spacing` it is a polygon, which sags less by 1 / n².
        """
        low, high = self
        gentler, steeper, tension = self._shape()
        sag = (gentler + steeper) / (12 + TENSION * tension)
        share = clip(
            0.5 - sag * (1 - clip(spacing / (low.volume - high.volume), 0, 1) ** 2), 0, 0.5
        )
        return (high.volume + share * (low.volume - high.volume)) * (high.alpha - low.alpha)

    def error(self) -> Array:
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


def probe(partition: Partition, level: Array, bracket: Bracket) -> Knot:
    """The knot at `level`, in one pass."""
    return knot_of(partition, level, partition.sum(lambda cells: cells.split(level)), bracket)


def knot_of(
    partition: Partition, level: Array, sums: tuple[Array, Array], bracket: Bracket
) -> Knot:
    """The knot with these `sums` of `split`. Rounding must not put it outside its `bracket`."""
    (volume, mass), (low, high) = sums, bracket
    volume = clip(volume * partition.scale, high.volume, low.volume)
    return Knot(level, volume, clip(mass * partition.scale, low.alpha, high.alpha))


def whole(partition: Partition) -> Bracket:
    """The whole curve as one bracket."""
    zero = jnp.zeros_like(partition.scale)
    eps, highest, lowest = jnp.finfo(zero.dtype).eps, partition.highest, partition.lowest
    slack = partition.cells.SLACK * eps
    top, bottom = highest + TIE + slack + 2 * eps * highest, lowest - slack * (1 + jnp.abs(lowest))
    return Bracket(
        Knot(bottom, partition.volume * partition.scale, zero), Knot(top, zero, zero + 1)
    )


def locate(knots: Stack[Knot], alpha: Array) -> Array:
    """The index of the last of `knots`, bar the very last, that is not beyond `alpha`."""
    index = loops.count(lambda a: (a <= alpha) & (a < 1), knots.entries.alpha, knots.used - 1) - 1
    return jnp.maximum(index, 0)


def around(knots: Stack[Knot], alpha: Array) -> Bracket:
    """The piece between `knots` that holds `alpha`."""
    index = locate(knots, alpha)
    return Bracket(loops.pick(knots.entries, index), loops.pick(knots.entries, index + 1))


def rise(start: Array, end: Array) -> Array:
    """The change in log α (2 − α). The level is nearly linear in that, in a tail and at a peak."""
    return jnp.log1p((end - start) * (2 - start - end) / (start * (2 - start)))

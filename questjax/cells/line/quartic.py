"""From the five samples of a step to its two monotone cells."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from questjax.cells.base import clip
from questjax.cells.line.curved import Curved
from questjax.runtime import loops


class Quartic(NamedTuple):
    """The polynomial through a step's five samples, in powers of the share of the step."""

    start: Array
    powers: tuple[Array, ...]
    cubic: Array  # the larger third divided difference

    @classmethod
    def through(cls, nodes: Array, levels: list[Array]) -> "Quartic":
        """From the start's level, and those at `nodes` that rounding moved from the quarters."""
        rises = [value - levels[0] for value in levels]
        # Rounding must not put hills on a plateau.
        noise = 8 * jnp.finfo(nodes.dtype).eps * (1 + jnp.abs(levels[0]))
        flat = loops.highest([jnp.abs(rise) for rise in rises[1:]]) <= noise
        moved = [
            rises[i] + 2 * (rises[i + 1] - rises[i - 1]) * (i / 4 - nodes[i - 1]) for i in (1, 2, 3)
        ]
        a, b, c, d = loops.materialised([jnp.where(flat, 0, rise) for rise in (*moved, rises[4])])
        # Newton's forward differences, and from them the coefficients of the powers.
        a, b, c, d = a, b - 2 * a, c - 3 * (b - a), d - 4 * (c + a) + 6 * b
        powers = (
            4 * a - 2 * b + 4 / 3 * c - d,
            8 * (b - c) + 22 / 3 * d,
            32 / 3 * c - 16 * d,
            32 / 3 * d,
        )
        return cls(
            levels[0],
            loops.materialised(powers),
            32 / 3 * loops.highest([jnp.abs(c), jnp.abs(c + d)]),
        )

    def rise(self, t: Array | float) -> Array:
        a, b, c, d = self.powers
        return t * (a + t * (b + t * (c + t * d)))

    def slope(self, t: Array | float) -> Array:
        a, b, c, d = self.powers
        return a + t * (2 * b + t * (3 * c + t * 4 * d))

    def cells(self, left: Array, right: Array) -> Curved:
        """The two halves of the step, ended early at a peak or valley so that both are monotone."""
        _, b, c, d = self.powers
        # A turn this close to the start is the one at which the last step ended.
        slopes = self.slope(1e-3), self.slope(0.5), self.slope(1.0)
        early, late = slopes[0] * slopes[1] < 0, slopes[1] * slopes[2] < 0
        before, after = loops.where(early, slopes[:2], slopes[1:])
        offset = jnp.where(early, 0.0, 0.5).astype(left.dtype)
        turn = offset + before / (before - after) / 2
        # From the secant's estimate of the turn, two steps of Newton's method reach float32.
        for _ in range(2):
            bend = 2 * b + turn * (6 * c + turn * 12 * d)
            turn = clip(turn - self.slope(turn) / bend, offset, offset + 0.5)
        middle = jnp.where(early, turn, 0.5)
        last = jnp.where(early, 0.5, jnp.where(late, turn, 1))
        middle, last = loops.materialised((middle, last))
        low, high = jnp.stack([jnp.zeros_like(last), middle]), jnp.stack([middle, last])
        start, end = self.rise(low), self.rise(high)
        # Two Gauss points give the cell the quartic's mean, which the midpoint would not.
        centre, spread = (low + high) / 2, (high - low) / math.sqrt(12)
        bulge = 3 * (self.rise(centre - spread) + self.rise(centre + spread) - start - end)
        start, end = self.start + start, self.start + end
        drop = jnp.abs(end - start)
        return Curved(
            left + low * (right - left),
            jnp.where(high == 1, right, left + high * (right - left)),
            start,
            end,
            clip(bulge, -drop, drop),
        )

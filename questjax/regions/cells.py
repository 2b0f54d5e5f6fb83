"""Cells: small pieces of a density, each simple enough to be cut at a threshold exactly.

A *level* is a log density minus its table's reference level, and a cell's *density* is the
exponential of its level. A place `x` within a cell runs from 0 to 1. Each kind of cell has the
same methods, so the rest of the engine never asks which kind it holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The level of no density at all. It is finite so that differences of levels stay numbers.
EMPTY = -1e4


class Cut(NamedTuple):
    """The lower boundary of a region.

    A sloping cell is inside where it is above `level`. A flat cell is inside from `high` up,
    outside below `low`, and between them, on a plateau, counts by `share`.
    """

    level: Array
    low: Array
    high: Array
    share: Array


class Span(NamedTuple):
    """The part of a cell inside a region: from `start` to `stop`, counted by `share`."""

    start: Array
    stop: Array
    share: Array


def sharp(level: Array) -> Cut:
    """The cut that takes all that is at `level` or above."""
    return Cut(level, level, level, jnp.ones_like(level))


def clip(value: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` without its costly care for NaN, which becomes `low`."""
    value = jnp.where(value > low, value, low)
    return jnp.where(value < high, value, high)


class Curved(NamedTuple):
    """A monotone cell whose level is `start + (end − start) x + bulge x (1 − x)`.

    That is exact for normal and exponential tails, so few such cells are needed.
    """

    left: Array
    right: Array
    start: Array
    end: Array
    bulge: Array

    @property
    def width(self) -> Array:
        return self.right - self.left

    @property
    def mass(self) -> Array:
        return self._mass(*self.heights, self.bulge)

    @property
    def heights(self) -> tuple[Array, Array]:
        """The lowest and the highest value, as this kind of cell holds them."""
        return _ordered(self)

    def lowered(self, reference: Array) -> "Curved":
        return self._replace(start=self.start - reference, end=self.end - reference)

    def level(self, x: Array | float) -> Array:
        return self.start + x * (self.end - self.start + self.bulge * (1 - x))

    def density(self, x: Array | float) -> Array:
        return jnp.exp(self.level(x))

    def slope(self, x: Array) -> Array:
        """The derivative of the level with respect to `x`."""
        return self.end - self.start + self.bulge * (1 - 2 * x)

    def part(self, left: Array, right: Array) -> "Curved":
        a, b = _places(self, left, right)
        return Curved(left, right, self.level(a), self.level(b), self.bulge * (b - a) ** 2)

    def above(self, level: Array) -> Array:
        """The share of the width at `level` or above."""
        low, high = self.heights
        depth = clip(high - level, 0, high - low)
        steepness = high - low - self.bulge
        root = steepness + jnp.sqrt(jnp.abs(steepness**2 + 4 * self.bulge * depth))
        return jnp.where(low >= level, 1, clip(2 * depth / root, 0, 1))

    def split(self, level: Array) -> tuple[Array, Array]:
        """The volume at `level` or above, and the mass below."""
        low, high = self.heights
        inside = self.above(level)
        below = self._mass(low, clip(level, low, high), self.bulge * (1 - inside) ** 2)
        return self.width * inside, (1 - inside) * below

    def _mass(self, low: Array, high: Array, bulge: Array) -> Array:
        # The series for the log of the mean density, good to 1e-4 for the cells that matter.
        square = (high - low) ** 2
        line = (low + high) / 2 + square * (1 / 24 - square * (1 / 2880 - square / 260_000))
        bend = bulge * (1 / 6 + (bulge - square * (1 - square / 56)) / 360)
        return self.width * jnp.exp(line + bend)

    def span(self, cut: Cut) -> Span:
        return _span(self, cut)


class Straight(NamedTuple):
    """A cell whose density runs linearly from `start` to `end`."""

    left: Array
    right: Array
    start: Array
    end: Array

    @property
    def width(self) -> Array:
        return self.right - self.left

    @property
    def mass(self) -> Array:
        return self.width * (self.start + self.end) / 2

    @property
    def heights(self) -> tuple[Array, Array]:
        return _ordered(self)

    def lowered(self, reference: Array) -> "Straight":
        factor = jnp.exp(-reference)
        return self._replace(start=self.start * factor, end=self.end * factor)

    def level(self, x: Array | float) -> Array:
        return _log(self.density(x))

    def density(self, x: Array | float) -> Array:
        return self.start + x * (self.end - self.start)

    def slope(self, x: Array) -> Array:
        return (self.end - self.start) / self.density(x)

    def part(self, left: Array, right: Array) -> "Straight":
        a, b = _places(self, left, right)
        return Straight(left, right, self.density(a), self.density(b))

    def above(self, level: Array) -> Array:
        low, high = self.heights
        threshold = jnp.exp(level)
        return jnp.where(low >= threshold, 1, clip((high - threshold) / (high - low), 0, 1))

    def split(self, level: Array) -> tuple[Array, Array]:
        low, high = self.heights
        inside, mean = self.above(level), (low + clip(jnp.exp(level), low, high)) / 2
        return self.width * inside, self.width * (1 - inside) * mean

    def span(self, cut: Cut) -> Span:
        return _span(self, cut)


class Points(NamedTuple):
    """Flat cells in any dimension, each standing for the volume `width` around a point."""

    width: Array
    value: Array

    @property
    def mass(self) -> Array:
        return self.width * self.value

    @property
    def heights(self) -> tuple[Array, Array]:
        return self.value, self.value

    def lowered(self, reference: Array) -> "Points":
        return Points(self.width, self.value * jnp.exp(-reference))

    def level(self, x: Array | float) -> Array:
        return _log(self.value)

    def density(self, x: Array | float) -> Array:
        return self.value

    def slope(self, x: Array) -> Array:
        return jnp.zeros_like(self.value)

    def split(self, level: Array) -> tuple[Array, Array]:
        inside = self.value >= jnp.exp(level)
        return jnp.where(inside, self.width, 0), jnp.where(inside, 0, self.width * self.value)

    def span(self, cut: Cut) -> Span:
        share = jnp.where(self.value >= jnp.exp(cut.low), cut.share, 0)
        share = jnp.where(self.value >= jnp.exp(cut.high), 1, share)
        return Span(jnp.zeros_like(share), jnp.ones_like(share), share)


Cells = Curved | Straight | Points


def as_level(cells: Cells, height: Array) -> Array:
    return height if isinstance(cells, Curved) else _log(height)


def as_height(cells: Cells, level: Array | float) -> Array | float:
    return level if isinstance(cells, Curved) else jnp.exp(level)


def levels(cells: Cells) -> tuple[Array, Array]:
    """The lowest and the highest level."""
    low, high = cells.heights
    return as_level(cells, low), as_level(cells, high)


def points(log_width: Array, log_density: Array, log_unit: Array) -> Points:
    """Points with volumes in units of exp(`log_unit`); those beyond float32's range are dropped."""
    log_width, log_density = log_width - log_unit, log_density + log_unit
    kept = (log_width < 70) & (jnp.abs(log_density) < 80)
    return Points(jnp.where(kept, jnp.exp(log_width), 0), jnp.where(kept, jnp.exp(log_density), 0))


def _span(cells: Curved | Straight, cut: Cut) -> Span:
    flat, rises = cells.start == cells.end, cells.end > cells.start
    share = jnp.where(cells.start >= as_height(cells, cut.low), cut.share, 0)
    share = jnp.where(~flat | (cells.start >= as_height(cells, cut.high)), 1, share)
    inside = jnp.where(flat, 1, cells.above(cut.level))
    return Span(jnp.where(rises, 1 - inside, 0), jnp.where(rises, 1, inside), share)


def _ordered(cells: Curved | Straight) -> tuple[Array, Array]:
    rises = cells.end > cells.start
    return jnp.where(rises, cells.start, cells.end), jnp.where(rises, cells.end, cells.start)


def _places(cells: Curved | Straight, left: Array, right: Array) -> tuple[Array, Array]:
    return clip((left - cells.left) / cells.width, 0, 1), clip(
        (right - cells.left) / cells.width, 0, 1
    )


def _log(density: Array) -> Array:
    return jnp.where(density > 0, jnp.log(density), EMPTY)

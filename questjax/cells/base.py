"""Cells: small pieces of a density, each simple enough to be cut at a threshold exactly.

A *level* is a log density minus its partition's reference level, and a cell's *density* is the
exponential of its level. Within a cell, `x` runs from 0 to 1. `Cells` lists all that the engine
asks of a cell, so nothing above this package needs to know which kind it holds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial.legendre import leggauss

if TYPE_CHECKING:
    from questjax.cells.partition import Pair, Partition

# The level of no density at all. It is finite so that differences of levels stay numbers.
EMPTY = -1e4
# Flat cells whose levels differ by no more than this, which is rounding, are one plateau.
PLATEAU = 4e-6
# Gauss–Legendre quadrature from 0 to 1, by the number of nodes: (x, weight).
GAUSS = {
    n: tuple((float(1 + x) / 2, float(weight) / 2) for x, weight in zip(*leggauss(n), strict=True))
    for n in (2, 3, 5)
}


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

    start: Any
    stop: Any
    share: Any


class Tangent(NamedTuple):
    """How a cell changes with the density's parameters. Each value is zero, with a derivative.

    They are its relative width, and its level and position at the three Gauss nodes.
    """

    width: Array
    levels: Array
    positions: Array

    def level(self, x: Array | float) -> Array:
        return parabola(self.levels, x)


class Sweep(NamedTuple):
    """What one pass over all cells finds at a level."""

    sums: tuple[Array, Array]  # of `split`
    lowest: Array  # the range of levels that are known to give the same region
    highest: Array


class Cells(ABC):
    """Cells of one kind, as arrays of shape (cell, *rows). The defaults suit a continuous density.

    `sites` are what a kind needs beside its cells to say where they lie, or None.
    """

    # The volume of a value that a region can't divide.
    GRAIN: ClassVar[int] = 0
    # Whether quadrature gains from cutting a cell into parts.
    DIVISIBLE: ClassVar[bool] = False
    # Gauss nodes that an expectation takes in a cell, at the least.
    FEWEST_NODES: ClassVar[int] = 2
    # How many floats a level may move on its way to a height and back.
    SLACK: ClassVar[int] = 8
    # A flat cell within this range of levels around a threshold stands for the region's boundary.
    BAND: ClassVar[float] = 1e-3
    # No search resolves an α better than this · √(α (1 − α)) / the number of cells.
    COARSENESS: ClassVar[float] = 0.0

    width: Array

    # One cell.

    @property
    @abstractmethod
    def mass(self) -> Array: ...

    @property
    @abstractmethod
    def heights(self) -> tuple[Array, Array]:
        """The lowest and the highest value, as this kind holds them: see `level_of`."""

    @staticmethod
    def level_of(height: Any) -> Any:
        return jnp.where(height > 0, jnp.log(height), EMPTY)

    @staticmethod
    def height_of(level: Any) -> Any:
        return jnp.exp(level)

    @abstractmethod
    def lowered(self, reference: Array) -> Self:
        """The same cells, with levels taken from `reference`."""

    @abstractmethod
    def density(self, x: Array | float) -> Array: ...

    def level(self, x: Array | float) -> Array:
        return self.level_of(self.density(x))

    def refined(self, own: Array, evaluate: Callable[[], Array]) -> Array:
        """The better of two log densities at a node: the cell's `own`, or what `evaluate` gives."""
        return own

    @abstractmethod
    def split(self, level: Array) -> tuple[Array, Array]:
        """The volume at `level` or above, and the mass below."""

    @abstractmethod
    def span(self, cut: Cut) -> Span: ...

    @abstractmethod
    def nodes(self, start: Any, length: Any, order: int) -> list[tuple[Any, Any]]:
        """(x, weight) for the mean over a part of the cell, by a rule with `order` nodes."""

    @abstractmethod
    def position(self, x: Array, sites: Any, partition: Partition) -> Array:
        """Where `x` is, from the origin. An unused cell gives a harmless position."""

    def shifted(self, y: Array, shift: Array) -> Array:
        """A position taken from another origin, which lies `shift` before its own."""
        return y

    def whole_share(self, share: Array, values: Array, slack: Array) -> Array:
        """The share that a region takes of `values` tied values, if it needs `share` of them."""
        return share

    def rounded(self, volume: Array) -> Array:
        """A volume, cleared of what rounding added to it."""
        return volume

    def tied(self, level: Array) -> Array:
        """How far from `level` the cell's values still count as equal to it."""
        low, high = self.heights
        return jnp.where(low == high, PLATEAU, self.GRAIN * PLATEAU) + jnp.zeros_like(level)

    # Its derivatives.

    @abstractmethod
    def tangents(self, sites: Any, *partitions: Partition) -> list[Tangent]:
        """How the cells, which are the first partition's, change with each one's density."""

    def moved(self, tangent: Tangent, x: Array) -> Array:
        """The change of the position at `x`."""
        return tangent.positions

    def boundary(self, span: Span, cut: Cut) -> tuple[Array, Array]:
        """Where the cell meets the threshold, and the share of it gained per unit of level."""
        low, high = map(self.level_of, self.heights)
        near = (low == high) & (jnp.abs(low - cut.level) < self.BAND / 2)
        return jnp.full_like(low, 0.5), jnp.where(near, 1 / self.BAND, 0)

    # A whole partition of such cells.

    @abstractmethod
    def paired(self, p: Partition, q: Partition, capacity: int) -> Pair:
        """Two densities on common cells, of which `capacity` are enough."""

    def sweep(self, partition: Partition, level: Array) -> Sweep:
        """The pass that a search for a threshold makes at `level`."""
        return Sweep(partition.sum(lambda cells: cells.split(level)), level, level)

    @abstractmethod
    def level_at(self, partition: Partition, y: Array) -> Array:
        """The level at `y`, or NaN if `y` is."""

    @abstractmethod
    def mode(self, partition: Partition) -> Array: ...

    @abstractmethod
    def intervals(self, partition: Partition, cut: Cut, most: int) -> tuple[Array, Array]:
        """The ends (*cut, most, 2) of a region's first pieces, and how many pieces it has."""


def sharp(level: Array) -> Cut:
    """The cut that takes all that is at `level` or above."""
    return Cut(level, level, level, jnp.ones_like(level))


def clip(value: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` without its costly care for NaN, which becomes `low`."""
    value = jnp.where(value > low, value, low)
    return jnp.where(value < high, value, high)


def finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


@jax.custom_jvp
def change(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    # Not `zeros_like`, which `vmap` would leave without the axis that the derivative has.
    return jnp.where(False, value, 0)


change.defjvps(lambda tangent, _result, _value: tangent)


def parabola(values: Array, x: Array | float) -> Array:
    """Through three `values` at the Gauss nodes."""
    a, b, c = values
    t = (x - 0.5) / (GAUSS[3][2][0] - 0.5)
    return b + t * (c - a) / 2 + t * t * (a - 2 * b + c) / 2

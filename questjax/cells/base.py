"""Cells: small pieces of a density, each simple enough to be cut at a threshold exactly.

A *level* is a log density minus its partition's reference level, and a cell's *density* is the
exponential of its level. Within a cell, `x` runs from 0 to 1. `Cell` lists all that the engine
asks of one, so nothing above this package needs to know which kind it holds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial.legendre import leggauss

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


class Cell(ABC):
    """A cell, or an array of them. The defaults suit a continuous density."""

    # The volume of a value that a region can't divide.
    SPACING: ClassVar[int] = 0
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

    def shifted(self, y: Array, shift: Array) -> Array:
        """A position taken from another origin, which lies `shift` before its own."""
        return y

    def located(self, y: Array, origin: Array) -> Array:
        """A position in the cell, taken from zero."""
        return y + origin

    @property
    def is_atom(self) -> Any:
        return False

    @property
    def log_thickness(self) -> Any:
        """What turns an atom's log density into its log mass, and 0 in any other cell."""
        return 0.0

    def whole_share(self, share: Array, values: Array, slack: Array) -> Array:
        """The share that a region takes of `values` tied values, if it needs `share` of them."""
        return share

    def rounded(self, volume: Array) -> Array:
        """A volume, cleared of what rounding added to it."""
        return volume

    def tied(self, level: Array) -> Array:
        """How far from `level` the cell's values still count as equal to it."""
        low, high = self.heights
        return jnp.where(low == high, PLATEAU, self.SPACING * PLATEAU) + jnp.zeros_like(level)

    # Its derivatives.

    def moved(self, tangent: Tangent, x: Array) -> Array:
        """The change of the position at `x`."""
        return tangent.positions

    def boundary(self, span: Span, cut: Cut) -> tuple[Array, Array]:
        """Where the cell meets the threshold, and the share of it gained per unit of level."""
        low, high = map(self.level_of, self.heights)
        near = (low == high) & (jnp.abs(low - cut.level) < self.BAND / 2)
        return jnp.full_like(low, 0.5), jnp.where(near, 1 / self.BAND, 0)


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

"""The cells of a continuous density on the line."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from questjax.cells.base import clip
from questjax.cells.interval import Interval
from questjax.runtime import record


@record
class Curved(Interval):
    """A cell whose level is `start + (end − start) x + bulge x (1 − x)`.

    That is exact for normal and exponential tails, so few such cells are needed.
    """

    SLACK: ClassVar[int] = 0

    bulge: Array

    @staticmethod
    def level_of(height: Any) -> Any:
        return height

    @staticmethod
    def height_of(level: Any) -> Any:
        return level

    @property
    def mass(self) -> Array:
        return self.width * mean_density(*self.heights, self.bulge)

    def lowered(self, reference: Array) -> Self:
        return dataclasses.replace(self, start=self.start - reference, end=self.end - reference)

    def level(self, x: Array | float) -> Array:
        return self.start + x * (self.end - self.start + self.bulge * (1 - x))

    def density(self, x: Array | float) -> Array:
        return jnp.exp(self.level(x))

    def refined(self, own: Array, evaluate: Callable[[], Array]) -> Array:
        # The parabola is too coarse for a difference of entropies. But a flat cell may be a sliver
        # beside a pole, where only its own, inferred level is right.
        exact = evaluate()
        return jnp.where((self.start != self.end) & (jnp.abs(exact - own) < 1), exact, own)

    def slope(self, x: Array) -> Array:
        return self.end - self.start + self.bulge * (1 - 2 * x)

    def part(self, left: Array, right: Array) -> Self:
        a, b = self.x_of(left), self.x_of(right)
        ends = {"left": left, "right": right, "start": self.level(a), "end": self.level(b)}
        return dataclasses.replace(self, **ends, bulge=self.bulge * (b - a) ** 2)

    def above(self, level: Array) -> Array:
        """From the high end the level falls by steepness · x + bulge · x². This is the root, in
        the form that does not cancel.
        """
        low, high = self.heights
        depth = clip(high - level, 0, high - low)
        steepness = high - low - self.bulge
        root = steepness + jnp.sqrt(jnp.abs(steepness**2 + 4 * self.bulge * depth))
        return jnp.where(low >= level, 1, clip(2 * depth / root, 0, 1))

    def split(self, level: Array) -> tuple[Array, Array]:
        low, high = self.heights
        inside = self.above(level)
        rest, bulge = self.width * (1 - inside), self.bulge * (1 - inside) ** 2
        return self.width * inside, rest * mean_density(low, clip(level, low, high), bulge)


def mean_density(low: Array, high: Array, bulge: Array, log_factor: Array | float = 0.0) -> Array:
    """A cell's mean density, by the series of its log in the drop d and the bulge b:

    (low + high)/2 + log(sinh(d/2) / (d/2)) + b/6 + b (b − d² + d⁴/56) / 360
    """
    square = (high - low) ** 2
    bend = bulge * (1 / 6 + (bulge - square * (1 - square / 56)) / 360)
    return jnp.exp((low + high) / 2 + log_sinhc(square) + bend + log_factor)


def log_sinhc(square: Array) -> Array:
    """log(sinh(d/2) / (d/2)) from d², with the last term adjusted for d up to 2.5."""
    return square * (1 / 24 - square * (1 / 2880 - square / 260_000))

"""A `GridDensity`, which brings its own cells."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells.base import GAUSS, Tangent, change, clip
from questjax.cells.causes import Cause
from questjax.cells.integrand import leading
from questjax.cells.interval import Interval
from questjax.cells.partition import Accuracy, Partition, Source, mass_tolerance, summarised
from questjax.densities import structure
from questjax.densities.grid import GridDensity
from questjax.runtime import Rows, RowSize, Stack, capacity_for, record, stage

# A grid has no tails to lose, so only float32 limits α.
FLOOR = 1e-12


@record
class Straight(Interval):
    """A cell whose density runs linearly from `start` to `end`.

    Its sites, if it has any, are the same cells with their derivatives.
    """

    # One cell may fall from the peak to zero. Its entropy is then still within 6e-4.
    FEWEST_NODES = 5

    @property
    def mass(self) -> Array:
        return self.width * (self.start + self.end) / 2

    def lowered(self, reference: Array) -> Self:
        factor = jnp.exp(-reference)
        return dataclasses.replace(self, start=self.start * factor, end=self.end * factor)

    def density(self, x: Array | float) -> Array:
        return self.start + x * (self.end - self.start)

    def slope(self, x: Array) -> Array:
        return (self.end - self.start) / self.density(x)

    def part(self, left: Array, right: Array) -> Self:
        start, end = (self.density(self.x_of(y)) for y in (left, right))
        return dataclasses.replace(self, left=left, right=right, start=start, end=end)

    def above(self, level: Array) -> Array:
        low, high = self.heights
        threshold = jnp.exp(level)
        return jnp.where(low >= threshold, 1, clip((high - threshold) / (high - low), 0, 1))

    def split(self, level: Array) -> tuple[Array, Array]:
        low, high = self.heights
        inside, mean = self.above(level), (low + clip(jnp.exp(level), low, high)) / 2
        return self.width * inside, self.width * (1 - inside) * mean

    def tangents(self, sites: Any, *partitions: Partition) -> list[Tangent]:
        if sites is None:
            return super().tangents(sites, *partitions)
        here = jnp.stack([self.density(x) for x, _ in GAUSS[3]]) * jnp.exp(partitions[0].reference)
        rises = jnp.stack([change(sites.density(x)) for x, _ in GAUSS[3]]) / (here + 1e-18)
        return [Tangent(jnp.zeros_like(self.width), rises, rises)]


def claims(p: Distribution) -> bool:
    return structure.behaves_as(p, GridDensity)


def row_size(p: GridDensity, resolution: float, copies: int) -> RowSize:
    return RowSize(*[copies * p.density.shape[-1]] * 2)


def source(p: GridDensity, rows: Rows, origin: Array) -> Source:
    ends = leading(p.offsets[..., jnp.array([0, -1])], rows) + (p.origin - origin)
    return Source(
        lambda y: p.log_prob_from_origin(y + (origin - p.origin)),
        ends,
        differentiated=rows.differentiated,
    )


def partition(p: GridDensity, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    return _partition(p, rows=rows)


@stage("rows")
def _partition(p: GridDensity, *, rows: Rows) -> Partition:
    offsets, density = (leading(lax.stop_gradient(a), rows) for a in (p.offsets, p.density))
    origin, count = lax.stop_gradient(p.origin).astype(rows.dtype), len(offsets) - 1
    spare = [(0, capacity_for(count) - count)] + [(0, 0)] * len(rows.shape)
    cells = Straight(offsets[:-1], offsets[1:], density[:-1], density[1:])
    return summarised(
        Stack(jax.tree.map(lambda a: jnp.pad(a, spare), cells), capacity_for(count), dense=True),
        source(p, rows, origin) if rows.differentiated else None,
        {Cause.BAD_PARAMETERS: ~structure.is_valid(p)},
        tolerance=mass_tolerance(1.0),
        floor=FLOOR,
        origin=origin,
    )

"""The cells of a density in several dimensions: weighted points, as in any rule of cubature."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import EMPTY, Cut, Span, Tangent, change, finite
from questjax.cells.partition import Cells, Pair, Partition
from questjax.runtime import Stack, fused, loops, record

# Points beyond this volume or this density would overflow float32, and are dropped.
LARGEST_WIDTH, LARGEST_DENSITY = math.exp(70), math.exp(80)
# A density is evaluated at this many points at a time, which stay in the first cache.
BLOCK = 512
# The search for a mode tries the offsets to this many of the highest points, and halves them this
# many times.
NEIGHBOURS = 64
HALVINGS = 12


@record
class Points(Cells):
    """Flat cells, each standing for the volume `width` around a point.

    Their sites are the positions (cell, *rows, *event) and the logs of the volumes.
    """

    # The band is wide, so that enough points stand for the boundary.
    BAND: ClassVar[float] = 0.2
    COARSENESS: ClassVar[float] = 8.0

    width: Array
    value: Array

    @classmethod
    def from_logs(cls, log_width: Array, log_density: Array, log_unit: Array) -> Self:
        """Points with volumes in units of exp(`log_unit`)."""
        return cls.within_range(jnp.exp(log_width - log_unit), jnp.exp(log_density + log_unit))

    @classmethod
    def within_range(cls, width: Array, value: Array) -> Self:
        """These points, less those whose sums a float might not hold."""
        kept = (width < LARGEST_WIDTH) & (value > 1 / LARGEST_DENSITY) & (value < LARGEST_DENSITY)
        return cls(jnp.where(kept, width, 0), jnp.where(kept, value, 0))

    @property
    def mass(self) -> Array:
        return self.width * self.value

    @property
    def heights(self) -> tuple[Array, Array]:
        return self.value, self.value

    def lowered(self, reference: Array) -> Self:
        return type(self)(self.width, self.value * jnp.exp(-reference))

    def density(self, x: Array | float) -> Array:
        return self.value

    def split(self, level: Array) -> tuple[Array, Array]:
        inside = self.value >= jnp.exp(level)
        return jnp.where(inside, self.width, 0), jnp.where(inside, 0, self.width * self.value)

    def span(self, cut: Cut) -> Span:
        share = jnp.where(self.value >= jnp.exp(cut.low), cut.share, 0)
        return Span(0.0, 1.0, jnp.where(self.value >= jnp.exp(cut.high), 1, share))

    def nodes(self, start: Any, length: Any, order: int) -> list[tuple[Any, Any]]:
        return [(0.5, 1.0)]

    def position(self, x: Array, sites: Any, partition: Partition) -> Array:
        # Far out, where a point holds no mass, a derivative may overflow. The first point is safe.
        y, first = sites[0], partition.with_sites().entries[1][0][0]
        used = jnp.expand_dims(self.value > 0, tuple(range(self.value.ndim, y.ndim)))
        return jnp.where(used, y, first)[None]

    def tangents(self, sites: Any, *partitions: Partition) -> list[Tangent]:
        """Points move with the support's bounds, if at all, and their levels follow the density."""
        y, log_width = self.position(self.width, sites, partitions[0]), sites[1]
        levels = [change(finite(each.log_density(y))) for each in partitions]
        return [Tangent(change(log_width), jnp.concatenate([f] * 3), change(y)) for f in levels]

    def paired(self, p: Partition, q: Partition, capacity: int) -> Pair:
        """Both sets of points. Each stands for a place by its own density's share of p + q."""

        def seen_from(own: Partition, other: Partition) -> Any:
            def widen(array: Array, rank: int = own.scale.ndim) -> Array:
                array = jnp.expand_dims(array, tuple(range(1, 1 + p.scale.ndim - rank)))
                shape = (len(array), *p.scale.shape, *array.shape[1 + p.scale.ndim :])
                return jnp.broadcast_to(array, shape)

            cells, sites = jax.tree.map(widen, own.with_sites().entries)
            y, log_width = lax.stop_gradient(sites)
            level = cells.level(0.5) - own.log_unit
            theirs = _in_blocks(other, y)
            theirs = jnp.where(jnp.isfinite(theirs), theirs, EMPTY)
            return log_width + jax.nn.log_sigmoid(level - theirs), (level, theirs), sites

        (width, levels, sites), ours = seen_from(q, p), seen_from(p, q)
        joined = jax.tree.map(lambda *a: jnp.concatenate(a), ours, (width, levels[::-1], sites))
        width, levels, sites = joined
        a, b = (
            self.from_logs(width, level, each.log_unit).lowered(each.reference)
            for level, each in zip(levels, (p, q), strict=True)
        )
        return Pair(Stack((a, b, sites), len(width), dense=True), p.resolved & q.resolved)

    def level_at(self, partition: Partition, y: Array) -> Array:
        level = lax.stop_gradient(partition.log_density(y)) + partition.log_unit
        level = jnp.nan_to_num(level - partition.reference, nan=EMPTY, neginf=EMPTY)
        return jnp.where(jnp.isnan(y).any(tuple(range(level.ndim, y.ndim))), jnp.nan, level)

    def mode(self, partition: Partition) -> Array:
        """A pattern search from the highest point."""
        y = lax.stop_gradient(partition.with_sites().entries[1][0])
        event = tuple(range(1 + partition.scale.ndim, y.ndim))
        _, top = lax.top_k(jnp.moveaxis(self.value, 0, -1), NEIGHBOURS)
        nearest = jnp.take_along_axis(y, jnp.expand_dims(jnp.moveaxis(top, -1, 0), event), 0)
        offsets = jnp.concatenate([nearest - nearest[0], nearest[0] - nearest])

        def step(turn: Array, best: Array) -> Array:
            tried = best + offsets * 0.5 ** (turn // 2).astype(best.dtype)
            levels = jnp.nan_to_num(lax.stop_gradient(partition.log_density(tried)), nan=-jnp.inf)
            return jnp.take_along_axis(tried, jnp.expand_dims(levels.argmax(0)[None], event), 0)[0]

        return lax.fori_loop(0, 2 * HALVINGS, step, nearest[0])

    def intervals(self, partition: Partition, cut: Cut, most: int) -> tuple[Array, Array]:
        shape = cut.level.shape
        return jnp.zeros((*shape, 0, 2), cut.level.dtype), jnp.zeros(shape, int)


def _in_blocks(partition: Partition, y: Array) -> Array:
    """The log density at each of `y`, with no derivative."""
    size = math.gcd(len(y), BLOCK)
    like = jax.eval_shape(partition.log_density, y)

    def fill(i: Array, levels: Array) -> Array:
        return loops.put(levels, i, partition.log_density(loops.block(y, i, size)))

    return fused(lambda: lax.fori_loop(0, len(y) // size, fill, jnp.zeros_like(like)))

"""What all cells on the line share. They are monotone, and lie in order from left to right."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import (
    EMPTY,
    GAUSS,
    PLATEAU,
    Cut,
    Span,
    Tangent,
    change,
    clip,
    finite,
    parabola,
)
from questjax.cells.partition import Cells, Pair, Partition
from questjax.runtime import Stack, collect, fused, loops, record

# Narrower cells than this keep their width, and gentler slopes count as this, in a derivative.
NARROWEST, GENTLEST = 1e-20, 1e-6


@record
class Interval(Cells):
    """A cell from `left` to `right`, whose height runs from `start` to `end`."""

    DIVISIBLE: ClassVar[bool] = True

    left: Array
    right: Array
    start: Array
    end: Array

    @property
    def width(self) -> Array:  # type: ignore[override]
        return self.right - self.left

    @property
    def heights(self) -> tuple[Array, Array]:
        rises = self.end > self.start
        return jnp.where(rises, self.start, self.end), jnp.where(rises, self.end, self.start)

    @abstractmethod
    def above(self, level: Array) -> Array:
        """The share of the width at `level` or above."""

    @abstractmethod
    def slope(self, x: Array) -> Array:
        """The derivative of the level with respect to `x`."""

    @abstractmethod
    def part(self, left: Array, right: Array) -> Self:
        """The cell between two positions within it."""

    def ends(self, left: Array, right: Array) -> tuple[Array, Array]:
        """How a stretch of whole cells is reported."""
        return left, right

    def top(self) -> Array:
        """Where the cell is highest."""
        return jnp.where(self.end > self.start, *self.ends(self.left, self.right)[::-1])

    def holds(self, y: Array) -> Array:
        return (self.left <= y) & (y <= self.right) & (self.width > 0)

    def x_of(self, y: Array) -> Array:
        return clip((y - self.left) / self.width, 0, 1)

    def span(self, cut: Cut) -> Span:
        flat, rises = self.start == self.end, self.end > self.start
        share = jnp.where(self.start >= self.height_of(cut.low), cut.share, 0)
        share = jnp.where(~flat | (self.start >= self.height_of(cut.high)), 1, share)
        inside = jnp.where(flat, 1, self.above(cut.level))
        return Span(jnp.where(rises, 1 - inside, 0), jnp.where(rises, 1, inside), share)

    def nodes(self, start: Any, length: Any, order: int) -> list[tuple[Any, Any]]:
        return [(start + x * length, weight) for x, weight in GAUSS[order]]

    def position(self, x: Array, sites: Any, partition: Partition) -> Array:
        # The first cell may be a sliver beyond an edge, where the density has no derivative.
        other = jax.tree.map(lambda a: a[min(1, len(a) - 1)], partition.cells)
        used = (self.width > 0) & (self.heights[1] > self.height_of(EMPTY / 2))
        return jnp.where(
            used, self.left + x * (self.right - self.left), (other.left + other.right) / 2
        )

    def shifted(self, y: Array, shift: Array) -> Array:
        return y + shift

    def moved(self, tangent: Tangent, x: Array) -> Array:
        return parabola(tangent.positions, x)

    def tangents(self, sites: Any, *partitions: Partition) -> list[Tangent]:
        """A cell stays where it is but for following the edges; its level follows the density."""
        shifts = [each.origin - partitions[0].origin for each in partitions]
        edges = [
            _widened(each.source.edges, shift.ndim) + shift
            for each, shift in zip(partitions, shifts, strict=True)
            if each.source is not None and each.source.edges is not None
        ]
        left, right = (_following(end, edges) for end in (self.left, self.right))
        x = jnp.stack([x + jnp.zeros_like(left) for x, _ in GAUSS[3]])
        y = self.position(x, sites, partitions[0]) + left + x * (right - left)
        stretch = (right - left) / jnp.where(self.width > NARROWEST, self.width, jnp.inf)
        return [
            Tangent(stretch, change(finite(self.evaluated(each, y - shift))), change(y))
            for each, shift in zip(partitions, shifts, strict=True)
        ]

    def boundary(self, span: Span, cut: Cut) -> tuple[Array, Array]:
        low, high = map(self.level_of, self.heights)
        middle, flat_gain = super().boundary(span, cut)
        x = jnp.where(low == high, middle, jnp.where(span.start > 0, span.start, span.stop))
        gain = 1 / jnp.maximum(jnp.abs(self.slope(x)), GENTLEST)
        return x, jnp.where((low < cut.level) & (cut.level < high), gain, flat_gain)

    def paired(self, p: Partition, q: Partition, capacity: int) -> Pair:
        """Merge two ordered lists: each step makes a cell from `y` to the next end in either."""
        chex.assert_is_broadcastable(q.scale.shape, p.scale.shape)
        shift = q.origin - p.origin

        def cell(partition: Partition, index: Array) -> tuple[Any, Array]:
            last = partition.stack.capacity - 1
            cells = loops.pick(partition.cells, jnp.minimum(index, last))
            spent = (index > last) | (index >= partition.stack.used)
            return cells.lowered(partition.reference), spent

        def advance(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Any, Array]:
            i, j, y = state
            (a, _), (b, spent) = cell(p, i), cell(q, j)
            idle = spent | (b.right <= b.left)
            b = dataclasses.replace(b, left=b.left + shift, right=b.right + shift)
            left = jnp.maximum(y, a.left)
            behind = ~spent & (idle | (b.right <= left))  # q's cell ends before this one starts
            gap = spent | (left < b.left)  # q has no cell here
            right = jnp.where(spent, a.right, jnp.minimum(a.right, jnp.where(gap, b.left, b.right)))
            left, right = loops.materialised((left, right))
            b, nothing = b.part(left, right), b.height_of(EMPTY)
            empty = dataclasses.replace(jax.tree.map(jnp.zeros_like, b), start=nothing, end=nothing)
            b = loops.where(gap, empty, b)
            if p.atoms is not None and q.atoms is not None:
                height = b.height_of(
                    jnp.log(q.atoms.mass_at(a.place) / q.atoms.thickness / q.scale)
                )
                height = jnp.maximum(height, nothing)
                atom = dataclasses.replace(
                    empty, start=height, end=height, thickness=q.atoms.thickness
                )
                b = loops.where(a.is_atom, atom, b)
            made = ~behind & ((right > left) | a.is_atom) & (a.width > 0)
            next_i = ~behind & ((right >= a.right) | (a.width <= 0))
            next_j = behind | (made & ~gap & (right < a.right))
            cells = jax.tree.map(lambda x: x[None], (a.part(left, right), jax.tree.leaves(b)[2:]))
            return (i + next_i, j + next_j, jnp.where(made, right, y)), cells, made

        def is_passed(cells: Interval) -> Array:
            return ((cells.width > 0) & (cells.right + shift <= self.left[0])).astype(int)

        zero = jnp.zeros(p.scale.shape, int)
        start: tuple[Array, ...] = zero, q.stack.sum(is_passed), jnp.full_like(p.scale, -jnp.inf)
        like = jax.tree.map(lambda _: p.scale, (p.cells, jax.tree.leaves(q.cells)[2:]))
        stack, _, finished = collect(
            advance, lambda state: state[0] < p.stack.used, start, like, capacity, gaps=True
        )
        ours, heights = stack.entries
        theirs = type(q.cells)(None, None, *heights)  # type: ignore[call-arg]
        return Pair(Stack((ours, theirs, None), stack.used), finished & p.resolved & q.resolved)

    def level_at(self, partition: Partition, y: Array) -> Array:
        """The level of the cells, not of the density: near a peak the two must not be mixed."""
        y = y - partition.origin

        def step(best: Array, cells: Interval) -> Array:
            cells = cells.lowered(partition.reference)
            level = clip(cells.level(cells.x_of(y)), *map(cells.level_of, cells.heights))
            return jnp.where(cells.holds(y) & (level > best), level, best)

        start = jnp.full((partition.stack.lanes(y.shape), *y.shape), EMPTY, y.dtype)
        return jnp.where(jnp.isnan(y), y, partition.stack.fold(step, start).max(0))

    def mode(self, partition: Partition) -> Array:
        def step(best: tuple[Array, Array], cells: Interval) -> tuple[Array, Array]:
            _, high = cells.heights
            top = cells.located(cells.top(), partition.origin)
            return loops.where((high > best[0]) & (cells.width > 0), (high, top), best)

        rows = partition.scale.shape
        nothing = jnp.full((partition.stack.lanes(rows), *rows), EMPTY, partition.scale.dtype)
        heights, tops = partition.stack.fold(step, (nothing, nothing))
        return jnp.where(heights == heights.max(0), tops, jnp.inf).min(0)

    def extent(self, partition: Partition) -> Array:
        """The outer ends of the cells that hold any density, on a first axis."""

        def step(ends: tuple[Array, Array], cells: Interval) -> tuple[Array, Array]:
            used = (cells.width > 0) & (cells.heights[1] > cells.height_of(EMPTY / 2))
            return loops.where(used, (jnp.minimum(ends[0], cells.left), cells.right), ends)

        rows = partition.scale.shape
        far = jnp.full((partition.stack.lanes(rows), *rows), jnp.inf, partition.scale.dtype)
        first, last = partition.stack.fold(step, (far, -far))
        return jnp.stack([first.min(0), last.max(0)])

    def intervals(self, partition: Partition, cut: Cut, most: int) -> tuple[Array, Array]:
        # A region's intervals take the whole of any plateau that it holds a part of.
        plateau = jnp.where(cut.share > 0, cut.low, cut.high) - PLATEAU
        whole = Cut(cut.level - self.SPACING * PLATEAU, plateau, plateau, cut.share)
        slots = jnp.arange(most).reshape(-1, *[1] * cut.level.ndim)

        def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, reach, starts, stops = state
            cell = jax.tree.map(lambda a: a[0], loops.block(self, index, 1))
            span = cell.lowered(partition.reference).span(whole)
            inside = (span.share > 0) & (span.stop > span.start) & (cell.width > 0)
            left = cell.left + span.start * cell.width
            right = jnp.where(span.stop < 1, cell.left + span.stop * cell.width, cell.right)
            count += inside & (left > reach)
            here = inside & (slots == count - 1)
            first, last = (cell.located(end, partition.origin) for end in cell.ends(left, right))
            starts = jnp.where(here & jnp.isnan(starts), first, starts)
            return count, jnp.where(inside, right, reach), starts, jnp.where(here, last, stops)

        none = jnp.full((most, *cut.level.shape), jnp.nan, cut.level.dtype)
        start = jnp.zeros(cut.level.shape, int), jnp.full_like(cut.level, -jnp.inf), none, none
        count, _, *ends = fused(lambda: lax.fori_loop(0, partition.stack.used, step, start))
        return jnp.moveaxis(jnp.stack(ends), (0, 1), (-1, -2)), count


def _following(y: Array, edges: list[Array]) -> Array:
    """The change of a position that follows each edge the more, the nearer it is."""
    pull = weight = jnp.zeros_like(y)
    for some in edges:
        some = _widened(finite(some), y.ndim)
        nearness = lax.stop_gradient(1 / (jnp.abs(y - some) + 1e-30))
        pull, weight = pull + (nearness * change(some)).sum(0), weight + nearness.sum(0)
    return pull * jnp.where(weight > 0, 1 / weight, 0)


def _widened(edges: Array, rank: int) -> Array:
    """`edges` of shape (edge, *rows), to broadcast against an array of `rank` axes."""
    return jnp.expand_dims(edges, tuple(range(1, rank + 2 - edges.ndim)))

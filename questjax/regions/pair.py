"""Two densities on common cells, and the overlap of their regions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions.cells import EMPTY, Curved, Points, Span, clip, points
from questjax.regions.laying import lay
from questjax.regions.table import Stack, Table, padded
from questjax.runtime import loops

Affinity = Callable[[Array, Array], Array]

# Two-point Gauss–Legendre quadrature: the places are this far from the middle of a unit interval.
GAUSS_OFFSET = 1 / math.sqrt(12)
# A mass too small to matter, whose square is still a float32.
TINY = 1e-18


class Pair(NamedTuple):
    """Each entry is a cell of `p` and a cell of `q` over the same place, both lowered.

    The entries cover all of p's cells. For `Points`, a third member gives the sites.
    """

    p: Table
    q: Table
    stack: Stack[Any]
    finished: Array

    @property
    def resolved(self) -> Array:
        return self.p.resolved & self.q.resolved & self.finished


def paired(p: Table, q: Table) -> Pair:
    if isinstance(p.stack.entries, Points):
        return _pooled(p, q)
    shift = q.source.origin - p.source.origin

    def cell(table: Table, index: Array) -> tuple[Any, Array]:
        last = table.stack.capacity - 1
        cells = loops.pick(table.stack.entries, jnp.minimum(index, last))
        return cells.lowered(table.reference), (index > last) | (index >= table.stack.used)

    def advance(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], Any, Array]:
        i, j, y = state
        (a, _), (b, spent) = cell(p, i), cell(q, j)
        idle = spent | (b.width <= 0)
        b = b._replace(left=b.left + shift, right=b.right + shift)
        left = jnp.maximum(y, a.left)
        passed = ~spent & (idle | (b.right <= left))
        gap = spent | (left < b.left)
        right = jnp.where(spent, a.right, jnp.minimum(a.right, jnp.where(gap, b.left, b.right)))
        left, right = loops.settled((left, right))
        nothing = EMPTY if isinstance(b, Curved) else 0
        b = b.part(left, right)
        b = loops.where(
            gap, jax.tree.map(jnp.zeros_like, b)._replace(start=nothing, end=nothing), b
        )
        laid = ~passed & (right > left) & (a.width > 0)
        done = ~passed & ((right >= a.right) | (a.width <= 0))
        ended = passed | (laid & ~gap & (right >= b.right) & (right < a.right))
        new = i + done, j + ended, jnp.where(laid, right, y)
        cells = jax.tree.map(lambda x: x[None], (a.part(left, right), b[2:]))
        return new, cells, laid

    zero = jnp.zeros(p.scale.shape, int)
    start: tuple[Array, ...] = zero, zero, jnp.full_like(p.scale, -jnp.inf)
    capacity = padded(p.stack.capacity + q.stack.capacity + 2)
    like = jax.tree.map(lambda _: p.scale, (p.stack.entries, q.stack.entries[2:]))
    stack, _, finished = lay(advance, lambda s: s[0] < p.stack.used, start, like, capacity)
    ours, theirs = stack.entries
    entries = ours, type(q.stack.entries)(ours.left, ours.right, *theirs), None
    return Pair(p, q, stack._replace(entries=entries), finished)


def overlap(affinity: Affinity, *sides: tuple[Span, Callable[[Array], Array]]) -> Array:
    """∫ affinity(p, q) over the part of a cell that lies in both regions.

    Each of the two `sides` is a region's span in the cell, and its mass per unit of place.
    """
    (ours, _), (theirs, _) = sides
    start = jnp.where(ours.start > theirs.start, ours.start, theirs.start)
    length = clip(jnp.where(ours.stop < theirs.stop, ours.stop, theirs.stop) - start, 0, 2)
    places = [start + length * (0.5 + sign * GAUSS_OFFSET) for sign in (-1, 1)]
    a, b = ([span.share * mass(x) for x in places] for span, mass in sides)
    mean = (affinity(a[0], b[0]) + affinity(a[1], b[1])) / 2
    if affinity is jnp.minimum:
        # Where p and q cross, their minimum has a kink. For a linear p − q, this is what the
        # two points miss of it.
        middle = jnp.abs(a[0] - b[0] + a[1] - b[1]) / 2
        half = jnp.abs(a[0] - b[0] - a[1] + b[1]) / (4 * GAUSS_OFFSET)
        seen = jnp.where(middle > 2 * GAUSS_OFFSET * half, middle, 2 * GAUSS_OFFSET * half)
        crosses = half > middle + TINY
        exact = (half + middle * (middle / jnp.where(crosses, half, 1))) / 2
        mean -= jnp.where(crosses, exact - seen, 0) / 2
    return length * mean


def _pooled(p: Table, q: Table) -> Pair:
    """Both clouds of points, each standing for the places where its own density is the higher."""
    sites = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), p.source.sites, q.source.sites)
    places, log_width = lax.stop_gradient(sites)
    levels = [lax.stop_gradient(t.source.log_density(places)) for t in (p, q)]
    levels = [jnp.nan_to_num(level, nan=EMPTY, neginf=EMPTY, posinf=EMPTY) for level in levels]
    ours = jnp.arange(len(places)).reshape(-1, *[1] * (log_width.ndim - 1)) < p.stack.capacity
    log_width += jax.nn.log_sigmoid(jnp.where(ours, 1, -1) * (levels[0] - levels[1]))
    a, b = (
        points(log_width, level, table.source.log_unit).lowered(table.reference)
        for level, table in zip(levels, (p, q), strict=True)
    )
    return Pair(p, q, Stack((a, b, sites), len(places), dense=True), jnp.ones_like(p.resolved))

"""How much of two densities' regions they have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from questjax.cells.base import Span, change, clip
from questjax.cells.capacity import USUAL_CELLS
from questjax.cells.partition import Cells, Pair, Partition
from questjax.regions import derivatives
from questjax.regions.search import Solution
from questjax.runtime import capacity_for, interpreted, shortcut, stage

Affinity = Callable[[Array, Array], Array]

# A mass too small to matter, whose square is still a float32.
TINY = 1e-18
# Regions of whole values that share less than this only touch, and owe the rest to rounding.
SLIVER = 1e-6
# Room for the ends, and for the gaps between cells, beyond the cells themselves.
SPARE_CELLS = 32
# Two Gauss nodes are this share of their interval apart.
GAUSS_GAP = 3**-0.5


class Side(NamedTuple):
    """One of two regions within a cell."""

    span: Span
    mass: Callable[[Array], Array]  # per unit of x
    weight: Any = 1  # how much the cell counts


def paired(p: Partition, q: Partition) -> Pair:
    """Both densities on common cells. Each of those ends where a cell of either begins or ends."""
    most = capacity_for(p.stack.capacity + q.stack.capacity + SPARE_CELLS)
    return shortcut(
        not p.stack.dense and _are_few(p.stack.used, q.stack.used),
        lambda: _paired(p, q, capacity=USUAL_CELLS),
        lambda: _paired(p, q, capacity=most),
    )


@interpreted()
def _are_few(ours: Any, theirs: Any) -> Array:
    return ours + theirs + SPARE_CELLS <= USUAL_CELLS


@stage("capacity")
def _paired(p: Partition, q: Partition, *, capacity: int) -> Pair:
    return p.cells.paired(p, q, capacity)


def agreement(pair: Pair, affinity: Affinity, *regions: tuple[Partition, Solution]) -> Array:
    """∫ affinity(p / P, q / Q) over the intersection of two regions of masses P and Q."""
    found = shared(pair, affinity, *regions)
    if regions[0][0].differentiated:
        found += change(shared(pair, affinity, *regions, differentiated=True))
    return found


def shared(
    pair: Pair,
    affinity: Affinity,
    *regions: tuple[Partition, Solution],
    differentiated: bool = False,
) -> Array:
    """The `agreement` without its derivative or, if `differentiated`, for that alone."""
    partitions, cuts = [each for each, _ in regions], [found.cut for _, found in regions]
    moves = [
        derivatives.sensitivity(each, cut) if differentiated else derivatives.Sensitivity()
        for each, cut in zip(partitions, cuts, strict=True)
    ]
    # A region of whole values keeps its values as the density changes, and any other its mass.
    units = [
        each.scale / (1 - found.knot.alpha - each.cells.SPACING * move.alpha)
        for (each, found), move in zip(regions, moves, strict=True)
    ]

    def term(entry: tuple[Any, ...]) -> Array:
        tangents = entry[0].tangents(entry[2], *partitions) if differentiated else None

        def side(i: int) -> Side:
            cells, unit = entry[i], entry[i].width * units[i]
            if tangents is None:
                return Side(cells.span(cuts[i]), lambda x: unit * cells.density(x))
            tangent = tangents[i]
            span, weight = derivatives.moved_span(cells, tangent, cuts[i], moves[i].level)

            def mass(x: Array) -> Array:
                return unit * cells.density(x) * (1 + tangent.width + tangent.level(x))

            return Side(span, mass, weight)

        return _in_cell(entry[0], affinity, side(0), side(1))

    def meets(entry: tuple[Any, ...]) -> Array:
        ours, theirs = (entry[i].heights[1] >= entry[i].height_of(cuts[i].low) for i in (0, 1))
        return ours & theirs & (entry[0].width > 0)

    found = pair.stack.sum(term, reversible=differentiated, matters=meets)
    return jnp.where(found > pair.stack.entries[0].SPACING * SLIVER, found, 0)


def _in_cell(cells: Cells, affinity: Affinity, *sides: Side) -> Array:
    """∫ affinity(p, q) over the part of a cell that lies in both regions."""
    ours, theirs = (side.span for side in sides)
    start = jnp.where(ours.start > theirs.start, ours.start, theirs.start)
    length = clip(jnp.where(ours.stop < theirs.stop, ours.stop, theirs.stop) - start, 0, 2)
    nodes = cells.nodes(start, length, 2)
    a, b = ([span.share * mass(x) for x, _ in nodes] for span, mass, _ in sides)
    mean = sum(w * affinity(*both) for (_, w), *both in zip(nodes, a, b, strict=True))
    if affinity is jnp.minimum and len(nodes) == 2:
        # min(p, q) = (p + q − |p − q|) / 2 has a kink where they cross. If p − q is linear, from
        # middle − half to middle + half, the mean of its size is (half + middle² / half) / 2.
        middle = jnp.abs(a[0] - b[0] + a[1] - b[1]) / 2
        half = jnp.abs(a[0] - b[0] - a[1] + b[1]) / (2 * GAUSS_GAP)
        seen = jnp.where(middle > GAUSS_GAP * half, middle, GAUSS_GAP * half)
        crosses = half > middle + TINY
        exact = (half + middle * (middle / jnp.where(crosses, half, 1))) / 2
        mean -= jnp.where(crosses, exact - seen, 0) / 2
    return length * mean * sides[0].weight * sides[1].weight

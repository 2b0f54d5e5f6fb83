"""Cells for a density on the line, laid from left to right as an ODE solver lays its steps.

Each step samples the log density, estimates the error of the cells that it would lay, and either
lays them or tries again with a shorter step. So the cells come out in order, with no sort, and an
easy density costs few steps while a needle or a pole gets as many as it needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from questjax.regions.cells import EMPTY, Curved, Straight, clip
from questjax.regions.laying import lay
from questjax.regions.outline import Outline, sample
from questjax.regions.quartic import Quartic
from questjax.regions.table import Rough, Stack
from questjax.runtime import loops

# The error allowed in the level of a cell that holds TYPICAL_MASS. A lighter cell matters only
# to a smaller α, and may err by the fourth root of the ratio more, up to LARGEST_ERROR.
ERROR = 3e-4
TYPICAL_MASS = 0.03
LARGEST_ERROR = 2e-2
# Within these, the series in `Curved.split` and two-point quadrature on a cell are accurate.
LARGEST_DROP = 2.5
LARGEST_BULGE = 0.4
# A step that reaches a landmark is at most this many of its widths, so samples are under one apart.
STRIDE = 3.0
# A peak begins and ends this many widths from its landmark.
FLANK = 2.5
# Cells stop this many floats short of an edge, where a pole would be infinite.
MARGIN = 4
# A density that rises towards an edge by more than this power of the distance has a pole there.
POLE = 1e-3
# Neighbouring whole numbers share a cell only if their log masses differ by less than this.
LARGEST_DISCRETE_DROP = 3e-3
DISCRETE_CELLS_PER_STEP = 8


class Walker(NamedTuple):
    place: Array
    step: Array
    level: Array  # at `place`
    rough: Rough | None


def continuous(
    outline: Outline, capacity: int, resolution: float
) -> tuple[Stack[Curved], Rough | None, Array]:
    """Curved cells over the whole of a continuous density."""
    edges = lax.stop_gradient(outline.edges)

    def advance(walker: Walker) -> tuple[Walker, Curved, Array]:
        y = walker.place
        nodes, edge = _nodes(outline, edges, walker)
        step = nodes[-1] - y
        levels = [walker.level, *loops.settled(sample(outline, nodes))]
        quartic = Quartic.through((nodes - y) / step, levels)
        excess = loops.settled(_excess(quartic, levels, step, resolution))

        # Samples that are negligible, with only such before them, are passed without a cell.
        floor = jnp.log(outline.negligible / jnp.maximum(step, outline.width))
        passed, skip = levels[0] < floor, (y, walker.level)
        for node, level in zip(nodes, levels[1:], strict=True):
            passed &= level < floor
            skip = loops.where(passed, (node, level), skip)

        shortest = jnp.minimum(step, walker.step) < 1.5 * _margin(outline, y)
        at_edge = False if edge is None else ~jnp.isnan(edge)
        laid = (excess <= jnp.where(shortest, 2, 1)) & ~passed & jnp.logical_not(at_edge)
        forced = (at_edge | shortest) & ~laid & ~passed
        cells, rough = quartic.cells(y, nodes[-1]), walker.rough
        if rough is None:
            # A smooth density that floats can't follow is unresolved, which ends the march.
            skip = jnp.where(forced, jnp.nan, skip[0]), skip[1]
        else:
            slivers, rougher = _slivers(y, nodes, levels, edge, rough)
            cells, rough = loops.where(forced, (slivers, rougher), (cells, rough))
            skip = loops.where(forced, (nodes[-1], levels[-1]), skip)
        cells = loops.settled(cells)
        place, level = loops.where(laid, (cells.right[1], cells.end[1]), skip)

        growth = jnp.where(passed | forced, 3, clip(0.85 / excess, 0.2, 3))
        # A step that was cut short by an edge or a landmark says little about the next one.
        longer = jnp.maximum(growth * step, jnp.where(at_edge, outline.width, walker.step / 2))
        step = jnp.where(laid | passed | forced, longer, growth * jnp.minimum(step, walker.step))
        return Walker(place, step, level, rough), cells, laid if rough is None else laid | forced

    zero = jnp.zeros_like(outline.width)
    start = outline.start - 2 * _margin(outline, outline.start)
    rough = None if outline.smooth else Rough(zero, zero, zero, zero - EMPTY)
    walker = Walker(
        start, outline.width, zero + EMPTY if outline.smooth else sample(outline, start), rough
    )
    stack, walker, finished = lay(
        advance, lambda w: w.place < outline.stop, walker, Curved(*[zero] * 5), capacity
    )
    return stack, walker.rough, finished & ~jnp.isnan(walker.place)


def discrete(outline: Outline, capacity: int) -> tuple[Stack[Straight], Array]:
    """Flat cells of width one around whole numbers, or wider where their masses hardly differ."""
    positions, widths = outline.positions, outline.widths
    if outline.edges is not None:
        positions = jnp.concatenate([positions, lax.stop_gradient(outline.edges)])
        widths = jnp.concatenate([widths, jnp.ones_like(outline.edges)])
    outline = outline._replace(positions=positions + 1, widths=widths)
    count = DISCRETE_CELLS_PER_STEP

    def advance(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Straight, Array]:
        first, size = state
        size = jnp.maximum(jnp.floor(jnp.minimum(size, _stride(outline, first) / count)), 1)
        starts = first + size * _column(list(range(count + 1)), first)
        # The ends of each cell give its mean, and show any jump inside it.
        low, high = sample(outline, jnp.stack([starts[:-1], starts[1:] - 1]))
        mass = size * jnp.exp(loops.reduce(jnp.maximum, jnp.maximum(low, high)))
        allowed = LARGEST_DISCRETE_DROP * clip((1e-3 / mass) ** (1 / 3), 1, 30)
        excess = loops.reduce(jnp.maximum, jnp.abs(high - low)) / allowed
        passed = mass < outline.negligible
        laid = (excess <= 1) | passed
        spread = jnp.abs(high[-1] - low[0]) / (count * allowed)
        growth = jnp.where(passed, 4, jnp.where(laid, clip(0.9 / spread, 1, 2), 0.5))
        value = (jnp.exp(low) + jnp.exp(high)) / 2
        cells = Straight(starts[:-1] - 0.5, starts[1:] - 0.5, value, value)
        new = jnp.where(laid, starts[-1], first), size * growth
        return new, cells, laid & ~passed

    # Beyond this, floats no longer tell whole numbers and their halves apart.
    limit = 0.5 / jnp.finfo(widths.dtype).eps
    stop = jnp.minimum(outline.stop, limit - outline.origin)
    start = jnp.floor(jnp.maximum(outline.start, -limit - outline.origin)), jnp.ones_like(stop)
    stack, _, finished = lay(
        advance, lambda state: state[0] <= stop, start, Straight(*[stop] * 4), capacity
    )
    return stack, finished


def _excess(quartic: Quartic, levels: list[Array], step: Array, resolution: float) -> Array:
    """How many times too long a step is."""
    # The place of a peak is worth full resolution, however coarse the rest.
    peak = (quartic.slope(-0.1) > 0) & (quartic.slope(1.1) < 0)
    usual, coarse = (
        jnp.array([ERROR / r**3, r ** (-0.4 if r < 1 else -0.75)], step.dtype)
        for r in (max(resolution, 1), max(resolution, 0.5))
    )
    error, stretch = (jnp.where(peak, *pair) for pair in zip(usual, coarse, strict=True))
    mass = step * jnp.exp(loops.highest(levels))
    lighter = clip(
        jnp.sqrt(jnp.sqrt(2 * TYPICAL_MASS / mass)), 1, LARGEST_ERROR / jnp.maximum(error, ERROR)
    )
    allowed = error * lighter + 4 * jnp.finfo(mass.dtype).eps * (1 + jnp.abs(levels[0]))
    latitude = clip(0.9 + lighter / 10, 1, 2) * stretch
    # A parabola through three points of half a step misses a cubic by this share of it.
    missed = 0.006 * quartic.cubic
    halves = [levels[:3], levels[2:]]
    drop = loops.highest([jnp.abs(c - a) for a, _, c in halves]) / LARGEST_DROP
    bulge = loops.highest([jnp.abs(4 * b - 2 * a - 2 * c) for a, b, c in halves]) / LARGEST_BULGE
    excess = loops.highest(
        [jnp.exp(jnp.log(missed / allowed) / 3), drop / latitude, jnp.sqrt(bulge) / latitude]
    )
    return jnp.where(excess < 1e3, excess, 1e3)


def _slivers(
    y: Array, nodes: Array, levels: list[Array], edge: Array | None, rough: Rough
) -> tuple[Curved, Rough]:
    """Two flat cells across a step too short to divide, and what that adds to `rough`."""
    edge = jnp.full_like(y, jnp.nan) if edge is None else edge
    middle = jnp.where(jnp.isnan(edge), nodes[1], edge)
    outer, inner = jnp.stack([levels[0], levels[4]]), jnp.stack([levels[1], levels[3]])
    # Beside a pole the density is a power of the distance, which gives the sliver's mass.
    nearer = jnp.stack(
        [(nodes[0] - middle) / (y - middle), (nodes[2] - middle) / (nodes[3] - middle)]
    )
    power = clip((inner - outer) / jnp.log(nearer), -0.999, 0)
    pole = ~jnp.isnan(edge) & (outer > EMPTY) & (power < -POLE)
    level = jnp.where(pole, outer - jnp.log(1 + power), outer)
    cells = Curved(jnp.stack([y, middle]), jnp.stack([middle, nodes[3]]), level, level, 0 * level)
    uneven = jnp.where(jnp.isnan(edge), levels[0] - 2 * levels[2] + levels[4], outer - inner)
    doubt = jnp.where(pole, 0, clip(jnp.abs(uneven), 0, 1)) * cells.width
    return cells, Rough(
        rough.volume + loops.total(doubt),
        rough.mass + loops.total(doubt * jnp.exp(level)),
        rough.pole_mass + loops.total(jnp.where(pole, cells.width * jnp.exp(level), 0)),
        jnp.minimum(rough.pole_level, jnp.minimum(*jnp.where(pole, outer, -EMPTY))),
    )


def _nodes(outline: Outline, edges: Array | None, walker: Walker) -> tuple[Array, Array | None]:
    """The quarters of the next step, and the edge that it crosses, or NaN."""

    def rounded(y: Array) -> Array:
        if outline.shift is None:
            return y
        return lax.optimization_barrier(y + outline.shift) - outline.shift

    y, crossed = walker.place, None
    step = jnp.maximum(jnp.minimum(walker.step, _stride(outline, y)), _margin(outline, y))
    # A whole number of floats to each quarter spaces the samples evenly.
    stop = y + 4 * (rounded(y + step / 4) - rounded(y))
    if edges is not None:
        edge = loops.reduce(jnp.minimum, jnp.where(edges > y, edges, jnp.inf))
        margin = _margin(outline, edge)
        # A step ends just before the edge or, from there, just after it.
        at_edge = y > edge - 2 * margin
        stop = jnp.where(stop > edge - 2 * margin, edge - margin, stop)
        stop = jnp.where(at_edge, edge + jnp.maximum(edge - y, margin), stop)
        crossed = jnp.where(at_edge, edge, jnp.nan)
    stop, quarters = loops.settled(stop), _column([0.25, 0.5, 0.75, 1], y)
    return loops.settled(
        rounded(jnp.where(quarters == 1, stop, y + (stop - y) * quarters))
    ), crossed


def _stride(outline: Outline, y: Array) -> Array:
    """The longest step from `y` that hides no landmark."""

    # Smooth densities are allowed larger errors, under which half of a low peak could pass.
    flank = FLANK * outline.smooth

    def limit(longest: Array, group: list[tuple[Array, Array]]) -> Array:
        for position, width in group:
            room = position - flank * width - y
            room = jnp.where(room > STRIDE * width, room, STRIDE * width)
            longest = jnp.where((position + flank * width > y) & (room < longest), room, longest)
        return longest

    return loops.in_groups(limit, jnp.full_like(y, jnp.inf), (outline.positions, outline.widths))


def _margin(outline: Outline, y: Array) -> Array:
    size = jnp.abs(y) if outline.shift is None else jnp.abs(y) + jnp.abs(outline.shift)
    return jnp.maximum(MARGIN * jnp.finfo(y.dtype).eps * size, 1e-30)


def _column(values: list[float], like: Array) -> Array:
    return jnp.array(values, like.dtype).reshape(-1, *[1] * like.ndim)

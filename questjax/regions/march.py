"""Cells for a density on the line, laid from left to right as an ODE solver lays its steps.

Each step samples the log density, estimates the error of the cells that it would lay, and either
lays them or tries again with a shorter step. So the cells come out in order, with no sort, and an
easy density costs few steps while a needle or a pole gets as many as it needs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import loops
from questjax.regions.cells import EMPTY, Curved, Straight, clip
from questjax.regions.outline import Outline, sample
from questjax.regions.table import Stack

S = TypeVar("S")

# The error allowed in the level of a cell that holds TYPICAL_MASS. A lighter cell matters only
# to a smaller α, and may err by the fourth root of the ratio more, up to LARGEST_ERROR.
ERROR = 1e-4
TYPICAL_MASS = 0.03
LARGEST_ERROR = 1e-2
# Within these, the series in `Curved.split` and two-point quadrature on a cell are accurate.
LARGEST_DROP = 3.0
LARGEST_BULGE = 0.25
# A step that reaches a landmark is at most this many of its widths, so samples are under one apart.
STRIDE = 3.0
# Cells stop this many floats short of an edge, where a pole would be infinite.
MARGIN = 4
# Neighbouring whole numbers share a cell only if their log masses differ by less than this.
LARGEST_DISCRETE_DROP = 3e-3
DISCRETE_CELLS_PER_STEP = 8


class Walker(NamedTuple):
    place: Array
    step: Array
    level: Array  # at `place`
    grain: Array
    rough_mass: Array


def lay(
    advance: Callable[[S], tuple[S, Any, Array]],
    going: Callable[[S], Array],
    state: S,
    capacity: int,
) -> tuple[Stack[Any], S, Array]:
    """Run `advance`, which gives a state, some cells and which of them to keep, while `going`.

    Returns the kept cells, the last state, and which rows finished within `capacity` cells.
    """
    _, cells, keep = jax.eval_shape(advance, state)
    shapes, kind = jax.tree.flatten(cells)
    rows, size = keep.shape[1:], math.prod(keep.shape[1:])

    def active(state: S, used: Array, steps: Array) -> Array:
        return going(state) & (used + len(keep) <= capacity) & (steps < 4 * capacity)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, store, used, steps, moving = carry
        new, cells, keep = advance(state)
        slots = []
        for kept in keep & moving:
            slots.append(jnp.where(kept, used, capacity))
            used += kept
        index = jnp.stack(slots).reshape(-1, size) * size + jnp.arange(size)
        values = jnp.stack(jax.tree.leaves(cells), -1).reshape(-1, len(shapes))
        store = store.at[:, index.ravel()].set(values.T, mode="drop", wrap_negative_indices=False)
        state = loops.where(moving, new, state)
        return state, store, used, steps + 1, active(state, used, steps + 1)

    store = jnp.zeros((len(shapes), capacity * size), shapes[0].dtype)
    start = (state, store, jnp.zeros(rows, int), 0, going(state))
    state, store, used, _, _ = lax.while_loop(lambda carry: loops.largest(carry[-1]), step, start)
    cells = kind.unflatten(list(store.reshape(-1, capacity, *rows)))
    return Stack(cells, loops.largest(used)), state, ~going(state)


def continuous(
    outline: Outline, capacity: int, resolution: float
) -> tuple[Stack[Curved], Walker, Array]:
    """Curved cells over the whole of a continuous density."""
    width = jnp.where(outline.widths > 0, outline.widths, jnp.inf).min(0)
    edges = lax.stop_gradient(outline.edges)

    def advance(walker: Walker) -> tuple[Walker, Curved, Array]:
        y, shortest = walker.place, 2 * _margin(outline, walker.place)
        stop = y + jnp.maximum(jnp.minimum(walker.step, _stride(outline, y)), shortest)
        stop, at_edge = _stop_at_edges(outline, edges, y, stop)
        nodes = y + (stop - y) * _column([0.25, 0.5, 0.75, 1], y)
        nodes = jnp.where(_column([0, 0, 0, 1], y) > 0, stop, nodes)
        if outline.shift is not None:
            nodes = lax.optimization_barrier(nodes + outline.shift) - outline.shift
        step = nodes[-1] - y
        places, levels = [0.0, *((nodes - y) / step)], [walker.level, *sample(outline, nodes)]
        quartic = _Quartic.through(places, levels)

        mass = step * jnp.exp(_highest(levels))
        excess = _excess(quartic, levels, mass, resolution)
        smooth = (excess <= 1) & ~at_edge
        # Samples that are negligible, with only such before them, are passed without a cell.
        floor = jnp.log(outline.negligible / jnp.maximum(step, width))
        passed, skip = levels[0] < floor, (y, walker.level)
        for node, level in zip(nodes, levels[1:], strict=True):
            passed &= level < floor
            skip = loops.where(passed, (node, level), skip)
        forced = (at_edge | (step < 1.5 * shortest)) & ~smooth & ~passed

        cells = loops.where(
            forced, _slivers(y, nodes, levels, at_edge), quartic.cells(y, nodes[-1])
        )
        laid = (smooth | forced) & ~passed
        landing = cells.right[1], jnp.where(forced, levels[-1], cells.end[1])
        place, level = loops.where(laid, landing, skip)
        growth = jnp.where(passed | forced, 3, clip(0.85 / excess, 0.2, 3))
        # A step that was cut short by an edge or a landmark says little about the next one.
        next_step = jnp.where(
            laid | passed, jnp.maximum(growth * step, walker.step / 2), growth * step
        )
        unevenness = jnp.where(at_edge, _unevenness(levels), jnp.abs(levels[0] - levels[-1]))
        rough = jnp.where(forced, jnp.minimum(unevenness, 1), 0)
        new = Walker(
            place,
            jnp.where(at_edge, jnp.maximum(walker.step, width), next_step),
            level,
            walker.grain + rough * step,
            walker.rough_mass + rough * loops.total(cells.width * jnp.exp(cells.start)),
        )
        return new, cells, laid & (cells.width > 0) & (cells.start > EMPTY)

    zero = jnp.zeros_like(width)
    start = outline.start - 2 * _margin(outline, outline.start)
    walker = Walker(start, width, sample(outline, start), zero, zero)
    return lay(advance, lambda walker: walker.place < outline.stop, walker, capacity)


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
        mass = size * jnp.exp(jnp.maximum(low, high).max(0))
        allowed = LARGEST_DISCRETE_DROP * clip((1e-3 / mass) ** (1 / 3), 1, 30)
        excess = jnp.abs(high - low).max(0) / allowed
        passed = mass < outline.negligible
        laid = (excess <= 1) | passed
        spread = jnp.abs(high[-1] - low[0]) / (count * allowed)
        growth = jnp.where(passed, 4, jnp.where(laid, clip(0.9 / spread, 1, 2), 0.5))
        value = (jnp.exp(low) + jnp.exp(high)) / 2
        cells = Straight(starts[:-1] - 0.5, starts[1:] - 0.5, value, value)
        new = jnp.where(laid, starts[-1], first), size * growth
        return new, cells, laid & (size * value > outline.negligible)

    # Beyond this, floats no longer tell whole numbers and their halves apart.
    limit = 0.5 / jnp.finfo(widths.dtype).eps
    stop = jnp.minimum(outline.stop, limit - outline.origin)
    start = jnp.floor(jnp.maximum(outline.start, -limit - outline.origin)), jnp.ones_like(stop)
    stack, _, finished = lay(advance, lambda state: state[0] <= stop, start, capacity)
    return stack, finished


class _Quartic(NamedTuple):
    """The polynomial through a step's five samples, in powers of the share of the step."""

    start: Array
    powers: tuple[Array, ...]
    cubic: Array  # the larger third divided difference

    @classmethod
    def through(cls, places: list[Any], levels: list[Array]) -> "_Quartic":
        # Rounding must not put hills on a plateau.
        noise = 8 * jnp.finfo(levels[0].dtype).eps * (1 + jnp.abs(levels[0]))
        level = _highest([jnp.abs(value - levels[0]) for value in levels[1:]]) <= noise
        differences = [[jnp.where(level, 0, value - levels[0]) for value in levels]]
        for order in range(1, 5):
            last = differences[-1]
            differences.append(
                [
                    (last[i + 1] - last[i]) / (places[i + order] - places[i])
                    for i in range(5 - order)
                ]
            )
        a, b, c = places[1:4]
        d1, d2, d3, d4 = (row[0] for row in differences[1:])
        powers = (
            d1 - a * (d2 - b * (d3 - c * d4)),
            d2 - (a + b) * d3 + (a * b + a * c + b * c) * d4,
            d3 - (a + b + c) * d4,
            d4,
        )
        return cls(levels[0], powers, _highest([jnp.abs(d) for d in differences[3]]))

    def rise(self, t: Array | float) -> Array:
        a, b, c, d = self.powers
        return t * (a + t * (b + t * (c + t * d)))

    def slope(self, t: Array | float) -> Array:
        a, b, c, d = self.powers
        return a + t * (2 * b + t * (3 * c + t * 4 * d))

    def cells(self, left: Array, right: Array) -> Curved:
        """The two halves of the step, ended early at a peak or valley so that both are monotone."""
        _, b, c, d = self.powers
        # A turn this close to the start is the one at which the last step ended.
        slopes = self.slope(1e-3), self.slope(0.5), self.slope(1.0)
        early, late = slopes[0] * slopes[1] < 0, slopes[1] * slopes[2] < 0
        before, after = loops.where(early, slopes[:2], slopes[1:])
        offset = jnp.where(early, 0.0, 0.5).astype(left.dtype)
        turn = offset + before / (before - after) / 2
        for _ in range(2):
            bend = 2 * b + turn * (6 * c + turn * 12 * d)
            turn = clip(turn - self.slope(turn) / bend, offset, offset + 0.5)
        middle = jnp.where(early, turn, 0.5)
        last = jnp.where(early, 0.5, jnp.where(late, turn, 1))
        low, high = jnp.stack([jnp.zeros_like(last), middle]), jnp.stack([middle, last])
        start, end = self.rise(low), self.rise(high)
        # Two Gauss points give the cell the quartic's mean, which the midpoint would not.
        centre, spread = (low + high) / 2, (high - low) / math.sqrt(12)
        bulge = 3 * (self.rise(centre - spread) + self.rise(centre + spread) - start - end)
        start, end = self.start + start, self.start + end
        drop = jnp.abs(end - start)
        return Curved(
            left + low * (right - left),
            jnp.where(high == 1, right, left + high * (right - left)),
            start,
            end,
            clip(bulge, -drop, drop),
        )


def _excess(quartic: _Quartic, levels: list[Array], mass: Array, resolution: float) -> Array:
    """How many times too long a step is."""
    lighter = jnp.sqrt(jnp.sqrt(2 * TYPICAL_MASS / mass))
    allowed = clip(ERROR * lighter, ERROR, LARGEST_ERROR) / resolution**3
    allowed += 4 * jnp.finfo(mass.dtype).eps * (1 + jnp.abs(levels[0]))
    # A parabola through three points of half a step misses a cubic by this share of it.
    error = 0.006 * quartic.cubic
    halves = [levels[:3], levels[2:]]
    drop = _highest([jnp.abs(c - a) for a, _, c in halves]) / LARGEST_DROP
    bulge = _highest([jnp.abs(4 * b - 2 * a - 2 * c) for a, b, c in halves]) / LARGEST_BULGE
    excess = _highest([jnp.exp(jnp.log(error / allowed) / 3), drop, jnp.sqrt(bulge)])
    return jnp.where(excess < 1e3, excess, 1e3)


def _slivers(y: Array, nodes: Array, levels: list[Array], at_edge: Array) -> Curved:
    """Two flat cells across a step too short to divide; beside a pole, with its power law's mass."""
    outer, inner = jnp.stack([levels[0], levels[4]]), jnp.stack([levels[1], levels[3]])
    power = clip((outer - inner) / math.log(2), -0.999, 0)
    level = jnp.where(at_edge & (outer > EMPTY), outer - jnp.log(1 + power), outer)
    left, right = jnp.stack([y, nodes[1]]), jnp.stack([nodes[1], nodes[3]])
    return Curved(left, right, level, level, jnp.zeros_like(level))


def _unevenness(levels: list[Array]) -> Array:
    return _highest([jnp.abs(levels[0] - levels[1]), jnp.abs(levels[3] - levels[4])])


def _stop_at_edges(
    outline: Outline, edges: Array | None, y: Array, stop: Array
) -> tuple[Array, Array]:
    """End a step just before the next edge or, from there, just after it."""
    if edges is None:
        return stop, jnp.zeros(y.shape, bool)
    edge = jnp.where(edges > y, edges, jnp.inf).min(0)
    margin = _margin(outline, edge)
    # A step of a few floats can't be judged, so none is left before the margin.
    at_edge = y > edge - 2 * margin
    stop = jnp.where(stop > edge - 3 * margin, edge - margin, stop)
    return jnp.where(at_edge, edge + jnp.maximum(edge - y, margin), stop), at_edge


def _stride(outline: Outline, y: Array) -> Array:
    """The longest step from `y` that hides no landmark."""

    def limit(longest: Array, group: list[tuple[Array, Array]]) -> Array:
        for position, width in group:
            room = jnp.where(position - y > STRIDE * width, position - y, STRIDE * width)
            longest = jnp.where((position > y) & (room < longest), room, longest)
        return longest

    return loops.in_groups(limit, jnp.full_like(y, jnp.inf), (outline.positions, outline.widths))


def _margin(outline: Outline, y: Array) -> Array:
    size = jnp.abs(y) if outline.shift is None else jnp.abs(y) + jnp.abs(outline.shift)
    return jnp.maximum(MARGIN * jnp.finfo(y.dtype).eps * size, 1e-30)


def _highest(values: list[Array]) -> Array:
    highest = values[0]
    for value in values[1:]:
        highest = jnp.where(value > highest, value, highest)
    return highest


def _column(values: list[float], like: Array) -> Array:
    return jnp.array(values, like.dtype).reshape(-1, *[1] * like.ndim)

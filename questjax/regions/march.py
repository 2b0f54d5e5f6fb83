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

from questjax.regions import loops, native
from questjax.regions.cells import EMPTY, Curved, Straight, clip
from questjax.regions.outline import Outline, sample
from questjax.regions.table import Stack

S = TypeVar("S")

# The error allowed in the level of a cell that holds TYPICAL_MASS. A lighter cell matters only
# to a smaller α, and may err by the fourth root of the ratio more, up to LARGEST_ERROR.
ERROR = 3e-4
TYPICAL_MASS = 0.03
LARGEST_ERROR = 1e-2
# Within these, the series in `Curved.split` and two-point quadrature on a cell are accurate.
LARGEST_DROP = 2.5
LARGEST_BULGE = 0.4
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
    like: Any,
    capacity: int,
) -> tuple[Stack[Any], S, Array]:
    """Run `advance`, which gives a state, some cells and whether to keep them, while `going`.

    `like` is a tree of arrays, one for each array of the cells and with the shape of the rows.
    Returns the kept cells, the last state, and which rows finished within `capacity` cells.
    """
    rows = jax.tree.leaves(like)[0].shape

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, store, used, steps, moving = carry
        new, cells, keep = advance(state)
        count = len(jax.tree.leaves(cells)[0])
        keep &= moving
        store = jax.tree.map(lambda old, a: _append(old, jnp.where(keep, a, 0), used), store, cells)
        used += count * keep
        state = loops.where(moving, new, state)
        moving = going(state) & (used + 2 * count <= capacity) & (steps < 4 * capacity)
        return state, store, used, steps + 1, moving

    def run() -> tuple[Any, ...]:
        store = jax.tree.map(lambda a: jnp.zeros((capacity, *rows), a.dtype), like)
        start = state, store, jnp.zeros(rows, "int32"), 0, going(state)
        last, store, used, _, _ = lax.while_loop(lambda c: loops.largest(c[-1]), step, start)
        return store, used, last, ~going(last)

    store, used, state, finished = native.stage(run)
    return Stack(store, loops.largest(used)), state, finished


def _append(store: Array, cells: Array, used: Array) -> Array:
    """Write each row's `cells` after its `used` entries."""

    def by_row(store: Array, cells: Array, used: Array) -> Array:
        def write(row: Array, store: Array) -> Array:
            new = lax.dynamic_slice_in_dim(cells, row, 1, 1, allow_negative_indices=False)
            at = loops.block(used, row, 1)[0], row.astype(used.dtype)
            return lax.dynamic_update_slice(store, new, at, allow_negative_indices=False)

        return lax.fori_loop(0, len(used), write, store)

    def at_once(store: Array, cells: Array, used: Array) -> Array:
        return store.at[used + jnp.arange(len(cells))[:, None], jnp.arange(len(used))].set(cells)

    # A scatter can't be part of a CPU kernel, and anywhere else a loop over rows is slow.
    flat = store.reshape(len(store), -1), cells.reshape(len(cells), -1), used.ravel()
    return native.either(by_row, at_once, *flat).reshape(store.shape)


def continuous(
    outline: Outline, capacity: int, resolution: float
) -> tuple[Stack[Curved], Walker, Array]:
    """Curved cells over the whole of a continuous density."""
    width = outline.width
    edges = lax.stop_gradient(outline.edges)

    def advance(walker: Walker) -> tuple[Walker, Curved, Array]:
        y, shortest = walker.place, 2 * _margin(outline, walker.place)
        stop = y + jnp.maximum(jnp.minimum(walker.step, _stride(outline, y)), shortest)
        stop, at_edge = _stop_at_edges(outline, edges, y, stop)
        stop = loops.settled(stop)
        nodes = y + (stop - y) * _column([0.25, 0.5, 0.75, 1], y)
        nodes = jnp.where(_column([0, 0, 0, 1], y) > 0, stop, nodes)
        if outline.shift is not None:
            nodes = lax.optimization_barrier(nodes + outline.shift) - outline.shift
        nodes = loops.settled(nodes)
        step = nodes[-1] - y
        levels = [walker.level, *loops.settled(sample(outline, nodes))]
        quartic = _Quartic.through((nodes - y) / step, levels)

        mass = step * jnp.exp(_highest(levels))
        excess = loops.settled(_excess(quartic, levels, mass, resolution))
        smooth = (excess <= 1) & ~at_edge
        # Samples that are negligible, with only such before them, are passed without a cell.
        floor = jnp.log(outline.negligible / jnp.maximum(step, width))
        passed, skip = levels[0] < floor, (y, walker.level)
        for node, level in zip(nodes, levels[1:], strict=True):
            passed &= level < floor
            skip = loops.where(passed, (node, level), skip)
        forced = (at_edge | (jnp.minimum(step, walker.step) < 1.5 * shortest)) & ~smooth & ~passed

        cells = quartic.cells(y, nodes[-1])
        cells = loops.settled(loops.where(forced, _slivers(y, nodes, levels, at_edge), cells))
        laid = (smooth | forced) & ~passed
        landing = cells.right[1], jnp.where(forced, levels[-1], cells.end[1])
        place, level = loops.where(laid, landing, skip)
        growth = jnp.where(passed | forced, 3, clip(0.85 / excess, 0.2, 3))
        # A step that was cut short by an edge or a landmark says little about the next one.
        longer, shorter = (
            jnp.maximum(growth * step, walker.step / 2),
            growth * jnp.minimum(step, walker.step),
        )
        next_step = jnp.where(laid | passed, longer, shorter)
        unevenness = jnp.where(at_edge, _unevenness(levels), jnp.abs(levels[0] - levels[-1]))
        rough = jnp.where(forced, jnp.minimum(unevenness, 1), 0)
        new = Walker(
            place,
            jnp.where(at_edge, jnp.maximum(walker.step, width), next_step),
            level,
            walker.grain + rough * step,
            walker.rough_mass + rough * loops.total(cells.width * jnp.exp(cells.start)),
        )
        return new, cells, laid

    zero = jnp.zeros_like(width)
    start = outline.start - 2 * _margin(outline, outline.start)
    walker = Walker(start, width, sample(outline, start), zero, zero)
    return lay(
        advance, lambda walker: walker.place < outline.stop, walker, Curved(*[zero] * 5), capacity
    )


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


class _Quartic(NamedTuple):
    """The polynomial through a step's five samples, in powers of the share of the step."""

    start: Array
    powers: tuple[Array, ...]
    cubic: Array  # the larger third divided difference

    @classmethod
    def through(cls, places: Array, levels: list[Array]) -> "_Quartic":
        """From the start's level, and those at `places` that rounding moved from the quarters."""
        rises = [value - levels[0] for value in levels]
        # Rounding must not put hills on a plateau.
        noise = 8 * jnp.finfo(places.dtype).eps * (1 + jnp.abs(levels[0]))
        flat = _highest([jnp.abs(rise) for rise in rises[1:]]) <= noise
        moved = [
            rises[i] + 2 * (rises[i + 1] - rises[i - 1]) * (i / 4 - places[i - 1])
            for i in (1, 2, 3)
        ]
        a, b, c, d = jnp.where(flat, 0, jnp.stack([*moved, rises[4]]))
        a, b, c, d = loops.settled(
            jnp.stack([a, b - 2 * a, c - 3 * (b - a), d - 4 * (c + a) + 6 * b])
        )
        powers = (
            4 * a - 2 * b + 4 / 3 * c - d,
            8 * (b - c) + 22 / 3 * d,
            32 / 3 * c - 16 * d,
            32 / 3 * d,
        )
        return cls(levels[0], powers, 32 / 3 * _highest([jnp.abs(c), jnp.abs(c + d)]))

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
        low, high = loops.settled((low, high))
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
    lighter = clip(jnp.sqrt(jnp.sqrt(2 * TYPICAL_MASS / mass)), 1, LARGEST_ERROR / ERROR)
    allowed = ERROR / resolution**3 * lighter + 4 * jnp.finfo(mass.dtype).eps * (
        1 + jnp.abs(levels[0])
    )
    latitude = clip(0.9 + lighter / 10, 1, 2) / math.sqrt(max(resolution, 1))
    # A parabola through three points of half a step misses a cubic by this share of it.
    error = 0.006 * quartic.cubic
    halves = [levels[:3], levels[2:]]
    drop = _highest([jnp.abs(c - a) for a, _, c in halves]) / LARGEST_DROP
    bulge = _highest([jnp.abs(4 * b - 2 * a - 2 * c) for a, b, c in halves]) / LARGEST_BULGE
    excess = _highest(
        [jnp.exp(jnp.log(error / allowed) / 3), drop / latitude, jnp.sqrt(bulge) / latitude]
    )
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
    edge = loops.reduce(
        lambda best, e: jnp.where((e > y) & (e < best), e, best),
        jnp.concatenate([jnp.inf + 0 * y[None], edges]),
    )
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

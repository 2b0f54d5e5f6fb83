"""Epistemic uncertainty: the volumes of q, a Gaussian kernel estimate over the members' θ.

The kernel has the members' covariance and Scott's factor. In coordinates where it is the standard
normal, q on a grid is a product of two small matrices, one for each axis.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from questjax.cells.base import clip, sharp
from questjax.cells.grid import Straight
from questjax.cells.partition import Partition, Source, summarised
from questjax.cells.space.points import Points
from questjax.densities.mixtures import extended
from questjax.measures.theta import Theta
from questjax.regions import curve, queries, volumes
from questjax.regions.curve import Bracket, Knot
from questjax.regions.search import Solution
from questjax.runtime import (
    Rows,
    RowSize,
    Stack,
    capacity_for,
    escalate,
    fused,
    interpreted,
    loops,
    over_rows,
    padded_length,
    rounded_up,
    stage,
)

# The grid reaches this many bandwidths past the outermost members, and for a tiny α the second
# number past a single kernel's region.
MARGIN, CLEARANCE = 4.0, 1.5
# Nodes along a line of the grid, and lines. These many serve ten members. More members spread over
# more bandwidths, so both grow with this power of their number, up to this factor.
NODES, LINES, USUAL_MEMBERS = 25, 32, 10
GROWTH, MOST_GROWTH = 0.4, 8
# They seldom need more than this factor, which is enough if nodes are at most this many bandwidths
# apart. In one coordinate there are this many times the nodes.
USUAL_GROWTH, WIDEST_STEP, FINER_LINE = 3, 0.65, 12
# Up to this many members can't lie far apart, as their own spread sets the bandwidth.
CLOSE_MEMBERS = 20
# Light members can. So those with weights count as at least this many, and the lightest are left
# out if together they can't weigh more than this share of the least α.
WEIGHTED_MEMBERS, NEGLIGIBLE = 160, 1e-3
# No member lies further from the mean than half this many bandwidths, but for one that is too
# light to matter there.
LONGEST_RULER = 256
# Beyond two coordinates the volumes are importance-sampled, with this many draws for each.
PRIMES = 2, 3, 5, 7, 11, 13, 17, 19
MOST_COORDINATES = len(PRIMES)
DRAWS = 1 << 13
# How far the mass of the grid, and that of the draws, may be from one.
GRID_MASS_TOLERANCE, DRAWS_MASS_TOLERANCE = 2e-3, 0.05
# Knots of its coverage curve, whose thresholds have evenly spaced roots of this order. The highest
# is this many of those steps below the peak.
KNOTS, ROOT, SHORT_OF_TOP = 12, 2.5, 0.7
# Volumes depend on the threshold only to second order, so one probe is enough for an α among the
# knots, and a few for one this near to 0, or ten times as near to 1.
PROBES, EXTREME = (1, 4), 0.02
# A chunk's work takes this many times the room of its cells.
COPIES = 5


class Kernels(NamedTuple):
    """The members in bandwidths: an array (member, row) for each coordinate."""

    centres: list[Array]
    free: list[Array]  # whether the members differ in each coordinate
    weights: Array  # (member, row or 1)
    are_close: bool


def volumes_of(theta: Theta, weights: Any, alpha: Array, resolution: float) -> tuple[Array, Array]:
    """V_α(q) and IV(q). All arrays start with the rows' axes. `weights` may be None."""
    shape = np.broadcast_shapes(*(a.shape[:-1] for a in (theta.noise, weights) if a is not None))
    count, coordinates = theta.values.shape[-2:]
    size = rounded_up(count if weights is None else max(count, WEIGHTED_MEMBERS))
    growth = min(max(size / USUAL_MEMBERS, 1) ** GROWTH, MOST_GROWTH)

    def grid(growth: float) -> tuple[int, ...]:
        if coordinates > 2:
            return (capacity_for(math.ceil(DRAWS * coordinates * resolution)),)
        growth *= math.sqrt(resolution)
        return math.ceil((NODES - 1) * growth / 4) * 4 + 1, math.ceil(LINES * growth / 4) * 4

    def cells(sizes: tuple[int, ...]) -> int:
        return COPIES * (
            max(sizes[0], size // 4) * sizes[1] if sizes[1:] else sizes[0] * coordinates
        )

    def work(rows: Rows, theta: Theta, weights: Any, alpha: Array) -> tuple[Array, Array]:
        alpha = alpha.astype(rows.dtype)
        least = queries.accuracy(rows, resolution, alpha).least_alpha
        given = *_padded(theta, weights, length=padded_length(count)), least
        settings: Any = {"rows": rows, "resolution": resolution, "are_close": size <= CLOSE_MEMBERS}
        q, area, unit, integrated = escalate(
            lambda sizes: _integrated(*given, sizes=sizes, **settings), *grids
        )
        return queries.each(lambda alpha: _local(q, area, alpha, unit), rows, alpha), integrated

    grids = sorted({grid(min(growth, USUAL_GROWTH)), grid(growth)})
    return over_rows(
        work, shape, theta, weights, alpha, size=RowSize(cells(grids[0]), cells(grids[-1]))
    )


@interpreted("length")
def _padded(theta: Theta, weights: Array | None, *, length: int) -> tuple[Theta, Array]:
    count, dtype = theta.values.shape[1], theta.values.dtype
    weights = jnp.full((1, count), 1 / count, dtype) if weights is None else weights.astype(dtype)
    values = jnp.broadcast_to(
        extended(theta.values, 1, length), (len(theta.values), length, theta.values.shape[2])
    )
    return theta._replace(values=values), extended(weights, 1, length, 0)


@stage("rows", "sizes", "resolution", "are_close")
def _integrated(
    theta: Theta,
    weights: Array,
    least: Array,
    *,
    rows: Rows,
    sizes: tuple[int, ...],
    resolution: float,
    are_close: bool,
) -> tuple[tuple[Partition, volumes.Area, Array, Array], Any]:
    """q in bandwidths, its area, a unit cube's volume and IV; and whether the grid sufficed."""
    theta = jax.tree.map(lambda a: jnp.broadcast_to(a, rows.shape + a.shape[1:]), theta)
    whiten = functools.partial(_whitened, theta.values.T, theta.noise.T, weights.T)
    centres, free, unit = whiten() if rows.differentiated else fused(whiten)
    unit = jnp.where(jnp.isfinite(theta.values).all((1, 2)), unit, jnp.nan)
    unit = jnp.where((unit == 0) & theta.differ, jnp.nan, unit)
    weights = weights.T
    if not are_close:
        counts = weights * len(weights) > NEGLIGIBLE * jnp.minimum(least, 0.1)
        centres = [jnp.where(counts, each, 0) for each in centres]
    kernels = Kernels(centres, free, weights, are_close)
    margin = jnp.fmax(MARGIN, jnp.sqrt(-2 * jnp.log(least)) + CLEARANCE)
    q, step = (
        _gridded(kernels, margin, sizes, rows)
        if sizes[1:]
        else (_sampled(kernels, sizes[0], rows), 0)
    )
    area = _area(q, math.ceil(KNOTS * resolution))
    found = q, area, unit, volumes.integrated_volume(q, area) * unit
    return found, jnp.logical_not(step * math.sqrt(resolution) > WIDEST_STEP)


@stage()
def _local(q: Partition, area: volumes.Area, alpha: Array, unit: Array) -> Array:
    """V_α, by a few probes from the knots around α and then interpolation."""
    probes = jnp.where((alpha < EXTREME) | (alpha > 1 - 10 * EXTREME), *PROBES[::-1])

    def narrow(turn: Array, bracket: Bracket) -> Bracket:
        level = loops.materialised(clip(bracket.aim(alpha), bracket.low.level, bracket.high.level))
        knot = loops.materialised(curve.probe(q, level, bracket))
        halves = Bracket(knot, bracket.high), Bracket(bracket.low, knot)
        return loops.where(turn < probes, loops.where(knot.alpha <= alpha, *halves), bracket)

    def find() -> tuple[Knot, Bracket]:
        bracket = lax.fori_loop(0, loops.largest(probes), narrow, curve.around(area.knots, alpha))
        return bracket.at(alpha), bracket

    knot, bracket = fused(find)
    return volumes.volume(q, alpha, Solution(knot, sharp(knot.level), bracket)) * unit


def _area(q: Partition, count: int) -> volumes.Area:
    """q is smooth and has no plateau, so its knots need no search, and one pass finds them all."""
    whole, shares = curve.whole(q), np.arange(1, count + 1) / (count + SHORT_OF_TOP)
    levels = q.highest + loops.column(list(ROOT * np.log(shares)), q.scale)
    inner = curve.probe(q, loops.materialised(jnp.maximum(levels, whole.low.level)), whole)
    knots = jax.tree.map(
        lambda a, b, c: jnp.concatenate([a[None], b, c[None]]), whole.low, inner, whole.high
    )
    beyond = volumes.area_beyond(q, stack := Stack(knots, count + 2))
    return volumes.Area(stack, beyond, beyond[0])


def _whitened(
    values: Array, noise: Array, weights: Array
) -> tuple[list[Array], list[Array], Array]:
    """Gram–Schmidt on `values` of shape (coordinate, member, row), with Scott's factor.

    It gives the centres, which coordinates are free, and the volume of a unit cube. A coordinate
    is not free if it varies by no more than its noise, or if the earlier ones fix it. The volume is
    0 if none is free, and NaN if there are no more members than coordinates that vary.
    """
    squares = (weights**2).sum(0)
    unbiased = weights / jnp.where(squares < 1, (weights * (1 - weights)).sum(0), 1)
    values = jnp.where(jnp.isfinite(values), values, 0)
    axes: list[Array] = []
    blurs: list[Array] = []
    free, log_unit, varying = [], jnp.zeros((), values.dtype), jnp.zeros((), "int32")
    for value, blur in zip(values, noise, strict=True):
        rest = value - value[0]
        rest -= (weights * rest).sum(0)
        varies = jnp.ptp(rest, 0) > blur
        for axis, inherited in zip(axes, blurs, strict=True):
            slope = (unbiased * rest * axis).sum(0)
            rest, blur = rest - slope * axis, blur + jnp.abs(slope) * inherited
        spans = varies & (jnp.ptp(rest, 0) > 2 * blur * bool(axes))
        size = lax.stop_gradient(jnp.where(spans, jnp.abs(rest).max(0), 1))
        deviation = size * jnp.sqrt(jnp.where(spans, (unbiased * (rest / size) ** 2).sum(0), 1))
        axes.append(jnp.where(spans, rest / deviation, 0))
        blurs.append(jnp.where(spans, blur / deviation, 0))
        free.append(spans)
        log_unit, varying = log_unit + jnp.log(deviation), varying + varies
    count = sum(f.astype(values.dtype) for f in free)
    log_factor = jnp.log(squares) / (count + 4)
    unit = jnp.where(count > 0, jnp.exp(log_unit + count * log_factor), 0)
    are_enough = jnp.where(weights > 0, 1.0, 0).sum(0) > varying
    return [a * jnp.exp(-log_factor) for a in axes], free, jnp.where(are_enough, unit, jnp.nan)


def _gridded(
    kernels: Kernels, margin: Array, sizes: tuple[int, ...], rows: Rows
) -> tuple[Partition, Array]:
    """Parallel lines through q, of straight cells as wide as their strips; and the widest step."""
    (centres, free, weights, are_close), (nodes, lines) = kernels, sizes
    count = (nodes - 1) * lines

    def squeezed(centres: Array) -> Array:
        return centres if are_close else _squeezed(centres, margin)

    def on_line() -> tuple[Array, ...]:
        used = min(count, FINER_LINE * (nodes - 1))
        places = squeezed(sum(centres[1:], centres[0]))
        kernel, step = _kernel(places, margin, used + 1, 1 / 6)

        def add(total: Array, member: tuple[Array, Array]) -> tuple[Array, None]:
            return loops.vectorised(total + member[1] * kernel(member[0])), None

        def mixed() -> Array:
            empty = jnp.zeros((used + 1, *step.shape), rows.dtype)
            return lax.scan(add, empty, (places, weights))[0]

        values = (mixed() if rows.differentiated else fused(mixed)) * step
        spare = [(0, count - used), (0, 0)]
        return jnp.pad(values[:-1], spare), jnp.pad(values[1:], spare), step, step

    def on_plane() -> tuple[Array, ...]:
        x, y = map(squeezed, centres)
        first, step = _kernel(x, margin, nodes, 1 / 6)
        second, gap = _kernel(y, margin, lines, 0)
        along, across = first(x), second(y) * weights[:, None]
        if len(along) <= loops.UNROLLED:
            values = loops.total(along[:, :, None] * across[:, None])
        else:
            values = jnp.einsum("mir,mjr->ijr", along, across, precision="highest")
        values = loops.materialised(values * (step * gap))
        return (
            values[:-1].reshape(count, -1),
            values[1:].reshape(count, -1),
            step * gap,
            jnp.maximum(step, gap),
        )

    if len(centres) == 1:
        start, end, size, step = on_line()
    else:
        plane = on_plane() if rows.differentiated else fused(on_plane)
        both = free[0] & free[1]
        start, end, size, step = lax.cond(
            loops.largest(~both), lambda: loops.where(both, plane, on_line()), lambda: plane
        )
    # Measured in units of their own size, the cells of all rows share their ends.
    one = jnp.ones((count, 1), rows.dtype)
    cells = Straight(0 * one, one, start, end)
    source = Source(None, sites=cells, differentiated=True) if rows.differentiated else None
    stack, log_unit = Stack(lax.stop_gradient(cells), count, dense=True), jnp.log(size)
    q = summarised(stack, source, {}, tolerance=GRID_MASS_TOLERANCE, floor=0, log_unit=log_unit)
    return q, step


def _kernel(
    centres: Array, margin: Array, count: int, sharpening: float
) -> tuple[Callable[[Array], Array], Array]:
    """From centres (..., row) to their kernels (..., node, row) at even nodes, and the spacing.

    Straight cells blur a density by a sixth of the squared spacing, which `sharpening` takes back.
    """
    fixed = lax.stop_gradient(centres)
    start = fixed.min(0) - margin
    step = (fixed.max(0) + margin - start) / (count - 1)
    nodes = start + step * jnp.arange(count, dtype=centres.dtype)[:, None]
    variance = 1 - sharpening * step**2
    sharpness, height = loops.materialised((-0.5 / variance, lax.rsqrt(2 * math.pi * variance)))
    nodes = loops.materialised(nodes)

    def kernel(centre: Array) -> Array:
        return height * jnp.exp(sharpness * (nodes - loops.materialised(centre)[..., None, :]) ** 2)

    return kernel, step


def _squeezed(centres: Array, margin: Array) -> Array:
    """Members closer together where their kernels don't touch, which changes no volume."""
    ticks, half = LONGEST_RULER + 1, LONGEST_RULER / 2
    centres = jnp.clip(centres, -half, half)
    # Counting on a coarse ruler finds the empty stretches without a sort.
    tick = loops.materialised(lax.stop_gradient(centres) + half).astype(int)
    taken = (
        jnp.zeros((ticks, centres.shape[1]), bool).at[tick, jnp.arange(centres.shape[1])].set(True)
    )
    ruler = jnp.arange(ticks)[:, None]
    empty = ruler - lax.cummax(jnp.where(taken, ruler, 0)) > 2 * margin + 1
    return centres - jnp.take_along_axis(jnp.cumsum(empty, 0), tick, 0).astype(centres.dtype)


def _sampled(kernels: Kernels, count: int, rows: Rows) -> Partition:
    """Points from kernels of twice the variance, from each member's by its weight.

    They follow Kronecker's sequence on the roots of the first primes, which is more even than
    random draws.
    """
    centres, free, weights, _ = kernels
    shares = (np.arange(0.5, count)[:, None] * np.sqrt(PRIMES[: len(centres)])) % 1
    noise = (math.sqrt(2) * special.ndtri(shares)).astype(rows.dtype)
    passed = jnp.cumsum(lax.stop_gradient(weights), 0)
    even = (np.arange(0.5, count) / count).astype(rows.dtype)
    member = jax.vmap(lambda ends: jnp.searchsorted(ends, even * ends[-1]), 1, 1)(passed)
    y = [
        jnp.take_along_axis(lax.stop_gradient(c), member, 0) + z[:, None] * f
        for c, f, z in zip(centres, free, noise.T, strict=True)
    ]
    log_peak = -sum(f.astype(rows.dtype) for f in free) / 2

    def log_densities(y: list[Array]) -> tuple[Array, ...]:
        """Of q, and of the mixture of wider kernels."""

        def add(sums: tuple[Array, Array], kernel: Any) -> tuple[Any, Any]:
            wide = jnp.exp(-sum((a - c) ** 2 for a, c in zip(y, kernel[0], strict=True)) / 4)
            return (sums[0] + kernel[1] * wide**2, sums[1] + kernel[1] * wide), None

        start = (jnp.full_like(y[0], 1e-18),) * 2
        sums, _ = lax.scan(jax.checkpoint(add), start, (centres, weights))
        return tuple(
            jnp.log(s) + log_peak * math.log(2 * math.pi * v)
            for s, v in zip(sums, (1, 2), strict=True)
        )

    level, log_wide = lax.stop_gradient(log_densities(loops.materialised(y)))
    sites = jnp.stack(y, -1), -log_wide - math.log(count)
    source = Source(
        lambda y: log_densities(list(jnp.unstack(y, axis=-1)))[0], sites=sites, differentiated=True
    )
    stack = Stack(Points.from_logs(sites[1], level, jnp.zeros((), rows.dtype)), count, dense=True)
    return summarised(
        stack,
        source if rows.differentiated else None,
        {},
        tolerance=DRAWS_MASS_TOLERANCE,
        floor=0,
    )

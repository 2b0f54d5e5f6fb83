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
from questjax.densities import mixtures
from questjax.measures.theta import Theta
from questjax.regions import curve, queries, volumes
from questjax.regions.curve import Bracket, Knot
from questjax.regions.search import Solution
from questjax.runtime import fusion, loops, stage
from questjax.runtime.batching import USUAL_COUNT, Rows, chunk_size, map_rows, rounded_up
from questjax.runtime.stacks import Stack, padded

# The grid reaches this many bandwidths past the outermost members, and for a tiny α the second
# number past a single kernel's region.
MARGIN, CLEARANCE = 4.0, 1.5
# Nodes along a line of the grid, and lines. These many serve ten members. More members spread over
# more bandwidths, so both grow with this power of their number, up to this factor.
NODES, LINES = 25, 32
GROWTH, MOST_GROWTH = 0.4, 8
LINE_CELLS = 1024
# Up to this many members can't lie far apart, as their own spread sets the bandwidth.
CLOSE_MEMBERS = 20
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
    weights: Array  # (member, 1); zero for padding


def volumes_of(theta: Theta, alpha: Array, resolution: float) -> tuple[Array, Array]:
    """V_α(q) and IV(q). `alpha` starts with the rows' axes."""
    *shape, count, coordinates = theta.values.shape
    size = rounded_up(count)
    growth = min(max(size / USUAL_COUNT, 1) ** GROWTH, MOST_GROWTH) * math.sqrt(resolution)
    nodes, lines = math.ceil((NODES - 1) * growth / 4) * 4 + 1, math.ceil(LINES * growth / 4) * 4
    draws = padded(math.ceil(DRAWS * coordinates * resolution))

    def work(rows: Rows, values: Array, noise: Array, alpha: Array) -> tuple[Array, Array]:
        alpha, present = alpha.astype(rows.dtype), np.ones(count, rows.dtype)
        if rows.period is not None:
            index, present = mixtures.padding(count, rows.dtype)
            values = values[:, index]
        least = queries.accuracy(rows, resolution, alpha).least_alpha
        sizes = (draws,) if coordinates > 2 else (nodes, lines)
        q, area, unit, integrated = _integrated(
            values, noise, present, least, rows=rows.alike, sizes=sizes, resolution=resolution
        )
        return queries.each(lambda alpha: _local(q, area, alpha, unit), rows, alpha), integrated

    chunk = 1 if coordinates > 2 else chunk_size(COPIES * max(nodes * lines, size * lines // 4))
    return map_rows(work, tuple(shape), *theta, alpha, chunk=chunk)


@stage("rows", "sizes", "resolution")
def _integrated(
    values: Array,
    noise: Array,
    present: Any,
    least: Array,
    *,
    rows: Rows,
    sizes: tuple[int, ...],
    resolution: float,
) -> tuple[Partition, volumes.Area, Array, Array]:
    """q in bandwidths, its area, the volume of a unit cube of those (0 if q has none), and IV."""
    whiten = functools.partial(_whitened, values.T, noise.T, jnp.asarray(present)[:, None])
    kernels, log_unit, flat = whiten() if rows.differentiated else fusion.fused(whiten)
    margin = jnp.fmax(MARGIN, jnp.sqrt(-2 * jnp.log(least)) + CLEARANCE)
    q = _gridded(kernels, margin, sizes, rows) if sizes[1:] else _sampled(kernels, sizes[0], rows)
    unit = jnp.where(flat, 0, jnp.exp(log_unit))
    unit = jnp.where(jnp.isfinite(values).all((1, 2)), unit, jnp.nan)
    area = _area(q, math.ceil(KNOTS * resolution))
    return q, area, unit, volumes.integrated_volume(q, area) * unit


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

    knot, bracket = fusion.fused(find)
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


def _whitened(values: Array, noise: Array, present: Array) -> tuple[Kernels, Array, Array]:
    """Gram–Schmidt on `values` of shape (coordinate, member, row), with Scott's factor.

    Also gives the log volume of a unit cube, and whether q has no volume at all. That is so if no
    coordinate varies by more than its noise, or if one that does is a combination of the others.
    """
    members = present.sum()
    weights, divisor = present / members, jnp.maximum(members - 1, 1)
    values = jnp.where(jnp.isfinite(values), values, 0)
    axes: list[Array] = []
    blurs: list[Array] = []
    free, log_unit, flat = [], jnp.zeros((), values.dtype), jnp.zeros((), bool)
    for value, blur in zip(values, noise, strict=True):
        rest = value - value[0]
        rest -= (weights * rest).sum(0)
        varies = jnp.ptp(rest, 0) > blur
        for axis, inherited in zip(axes, blurs, strict=True):
            weight = (present * rest * axis).sum(0) / divisor
            rest, blur = rest - weight * axis, blur + jnp.abs(weight) * inherited
        spans = varies & (jnp.ptp(rest, 0) > 2 * blur * bool(axes))
        size = lax.stop_gradient(jnp.where(spans, jnp.abs(rest).max(0), 1))
        deviation = size * jnp.sqrt(
            jnp.where(spans, (present * (rest / size) ** 2).sum(0) / divisor, 1)
        )
        axes.append(jnp.where(spans, rest / deviation, 0))
        blurs.append(jnp.where(spans, blur / deviation, 0))
        free.append(spans)
        log_unit, flat = log_unit + jnp.log(deviation), flat | (varies & ~spans)
    count = sum(f.astype(values.dtype) for f in free)
    log_factor = -jnp.log(members) / (count + 4)
    kernels = Kernels([a * jnp.exp(-log_factor) for a in axes], free, weights)
    return kernels, log_unit + count * log_factor, flat | (count == 0)


def _gridded(kernels: Kernels, margin: Array, sizes: tuple[int, ...], rows: Rows) -> Partition:
    """Parallel lines through q, each with straight cells as wide as the strip it stands for."""
    (centres, free, weights), (nodes, lines) = kernels, sizes
    count = (nodes - 1) * lines

    def on_line() -> tuple[Array, ...]:
        used = min(count, LINE_CELLS)
        places = _squeezed(sum(centres[1:], centres[0]), margin)
        kernel, step = _kernel(places, margin, used + 1, 1 / 6)

        def add(total: Array, member: tuple[Array, Array]) -> tuple[Array, None]:
            return loops.vectorised(total + member[1] * kernel(member[0])), None

        def mixed() -> Array:
            empty = jnp.zeros((used + 1, *step.shape), rows.dtype)
            return lax.scan(add, empty, (places, weights))[0]

        values = (mixed() if rows.differentiated else fusion.fused(mixed)) * step
        spare = [(0, count - used), (0, 0)]
        return jnp.pad(values[:-1], spare), jnp.pad(values[1:], spare), step

    def on_plane() -> tuple[Array, ...]:
        x, y = (_squeezed(each, margin) for each in centres)
        first, step = _kernel(x, margin, nodes, 1 / 6)
        second, gap = _kernel(y, margin, lines, 0)
        along, across = first(x), second(y) * weights[:, None]
        if len(along) <= loops.UNROLLED:
            values = loops.total(along[:, :, None] * across[:, None])
        else:
            values = jnp.einsum("mir,mjr->ijr", along, across, precision="highest")
        values = loops.materialised(values * (step * gap))
        return values[:-1].reshape(count, -1), values[1:].reshape(count, -1), step * gap

    if len(centres) == 1:
        start, end, size = on_line()
    else:
        plane = on_plane() if rows.differentiated else fusion.fused(on_plane)
        both = free[0] & free[1]
        start, end, size = lax.cond(
            loops.largest(~both), lambda: loops.where(both, plane, on_line()), lambda: plane
        )
    # Measured in units of their own size, the cells of all rows share their ends.
    one = jnp.ones((count, 1), rows.dtype)
    cells = Straight(0 * one, one, start, end)
    source = Source(None, None, cells, True) if rows.differentiated else None
    stack, log_unit = Stack(lax.stop_gradient(cells), count, dense=True), jnp.log(size)
    return summarised(
        stack, source, True, tolerance=GRID_MASS_TOLERANCE, floor=0, log_unit=log_unit
    )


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
    if (size := rounded_up(len(centres))) <= CLOSE_MEMBERS:
        return centres
    fixed = lax.stop_gradient(centres)
    # Counting on a coarse ruler finds the empty stretches without a sort.
    ticks = math.ceil(math.sqrt(2 * size) * size**0.2) + 2
    tick = jnp.clip(loops.materialised(fixed - fixed.min(0)), 0, ticks - 1).astype(int)
    taken = (
        jnp.zeros((ticks, centres.shape[1]), bool).at[tick, jnp.arange(centres.shape[1])].set(True)
    )
    ruler = jnp.arange(ticks)[:, None]
    empty = ruler - lax.cummax(jnp.where(taken, ruler, 0)) > 2 * margin + 1
    return centres - jnp.take_along_axis(jnp.cumsum(empty, 0), tick, 0).astype(centres.dtype)


def _sampled(kernels: Kernels, count: int, rows: Rows) -> Partition:
    """Points from kernels of twice the variance, from each member's in turn.

    They follow Kronecker's sequence on the roots of the first primes, which is more even than
    random draws.
    """
    centres, free, weights = kernels
    shares = (np.arange(0.5, count)[:, None] * np.sqrt(PRIMES[: len(centres)])) % 1
    noise = (math.sqrt(2) * special.ndtri(shares)).astype(rows.dtype)
    member = jnp.arange(count) % (weights > 0).sum()
    y = [
        lax.stop_gradient(c)[member] + z[:, None] * f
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
    source = Source(lambda y: log_densities(list(jnp.unstack(y, axis=-1)))[0], None, sites, True)
    stack = Stack(Points.from_logs(sites[1], level, jnp.zeros((), rows.dtype)), count, dense=True)
    return summarised(
        stack,
        source if rows.differentiated else None,
        True,
        tolerance=DRAWS_MASS_TOLERANCE,
        floor=0,
    )

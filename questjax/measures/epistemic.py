"""Epistemic uncertainty: the volumes of q, a Gaussian kernel estimate over the members' θ.

The kernel has the members' covariance and Scott's factor. In coordinates where it is the standard
normal, q on a grid is a product of two small matrices, one for each axis.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.measures.theta import Theta
from questjax.measures.volume import local_volume
from questjax.regions import native, region
from questjax.regions.cells import Straight, points
from questjax.regions.table import Source, Stack, Table, padded, summarised
from questjax.runtime import loops
from questjax.runtime.batching import Rows, chunk_size, map_rows

# The grid reaches this many bandwidths past the outermost members, and further for a tiny α.
MARGIN = 4.0
# Nodes along a line of the grid, and lines. These many serve ten members; more members spread
# over more bandwidths.
NODES, LINES = 25, 32
LINE_CELLS = 1024
KNOTS = 12
# Beyond two coordinates the volumes are importance-sampled, with kernels this much wider.
MOST_COORDINATES = 8
DRAWS = 1 << 15
WIDER = 1.4
# Volumes depend on the threshold only to second order.
TOLERANCE = 5e-2


def volumes(theta: Theta, alpha: Array, resolution: float) -> tuple[Array, Array]:
    """V_α(q) and IV(q). `alpha` starts with the rows' axes."""
    *shape, members, coordinates = theta.values.shape
    growth = min(max(members / 10, 1) ** 0.4, 8) * math.sqrt(resolution)
    nodes, lines = math.ceil((NODES - 1) * growth / 4) * 4 + 1, math.ceil(LINES * growth / 4) * 4

    def kernel(rows: Rows, values: Array, noise: Array, alpha: Array) -> tuple[Array, Array]:
        whiten = functools.partial(_whitened, values.T, noise.T)
        centres, free, log_unit, flat = whiten() if rows.live else native.stage(whiten)
        alpha = alpha.astype(rows.dtype)
        least = lax.stop_gradient(alpha).reshape(len(alpha), -1).min(-1, initial=1)
        margin = jnp.fmax(MARGIN, jnp.sqrt(-2 * jnp.log(least)) + 1.5)
        if coordinates > 2:
            table = _sampled(centres, free, rows, resolution)
        else:
            table = _gridded(centres, free, margin, nodes, lines, rows)
        area = region.area(table)
        found = (
            local_volume(table, alpha, TOLERANCE, area.knots),
            region.integrated_volume(table, area),
        )
        unit = jnp.where(
            jnp.isfinite(values).all((1, 2)), jnp.where(flat, 0, jnp.exp(log_unit)), jnp.nan
        )
        return (found[0].T * unit).T, found[1] * unit

    cells = DRAWS * coordinates if coordinates > 2 else max(nodes * lines, members * lines // 4)
    return map_rows(kernel, tuple(shape), *theta, alpha, chunk=chunk_size(16 * cells))


def _whitened(values: Array, noise: Array) -> tuple[list[Array], list[Array], Array, Array]:
    """Coordinates in bandwidths, which of them are free, the log volume of a unit cube of those,
    and whether q has no volume at all. `values` has shape (coordinate, member, row).
    """
    members = values.shape[1]
    values = jnp.where(jnp.isfinite(values), values, 0)
    axes: list[Array] = []
    blurs: list[Array] = []
    free, log_unit, flat = [], jnp.zeros((), values.dtype), jnp.zeros((), bool)
    for value, blur in zip(values, noise, strict=True):
        rest = value - value[0]
        rest -= rest.mean(0)
        varies = jnp.ptp(rest, 0) > blur
        for axis, inherited in zip(axes, blurs, strict=True):
            weight = (rest * axis).sum(0) / max(members - 1, 1)
            rest, blur = rest - weight * axis, blur + jnp.abs(weight) * inherited
        spans = varies & (jnp.ptp(rest, 0) > 2 * blur * bool(axes))
        size = lax.stop_gradient(jnp.where(spans, jnp.abs(rest).max(0), 1))
        deviation = size * jnp.sqrt(
            jnp.where(spans, ((rest / size) ** 2).sum(0) / max(members - 1, 1), 1)
        )
        axes.append(jnp.where(spans, rest / deviation, 0))
        blurs.append(jnp.where(spans, blur / deviation, 0))
        free.append(spans)
        log_unit, flat = log_unit + jnp.log(deviation), flat | (varies & ~spans)
    count = sum(f.astype(values.dtype) for f in free)
    log_factor = -math.log(members) / (count + 4)
    return (
        [a * jnp.exp(-log_factor) for a in axes],
        free,
        log_unit + count * log_factor,
        flat | (count == 0),
    )


def _gridded(
    centres: list[Array], free: list[Array], margin: Array, nodes: int, lines: int, rows: Rows
) -> Table:
    """Parallel lines through q, each with straight cells as wide as the strip it stands for."""
    count = (nodes - 1) * lines

    def on_line() -> tuple[Array, ...]:
        used = min(count, LINE_CELLS)
        values, step = _kernels(
            _squeezed(sum(centres[1:], centres[0]), margin), margin, used + 1, 1 / 6
        )
        values, spare = values.mean(0) * step, [(0, count - used), (0, 0)]
        return jnp.pad(values[:-1], spare), jnp.pad(values[1:], spare), step

    def on_plane() -> tuple[Array, ...]:
        along, step = _kernels(_squeezed(centres[0], margin), margin, nodes, 1 / 6)
        across, gap = _kernels(_squeezed(centres[1], margin), margin, lines, 0)
        if len(along) <= loops.UNROLLED:
            values = loops.total(along[:, :, None] * across[:, None])
        else:
            values = jnp.einsum("mir,mjr->ijr", along, across, precision="highest")
        values = loops.settled(values * (step * gap / len(along)))
        return values[:-1].reshape(count, -1), values[1:].reshape(count, -1), step * gap

    if len(centres) == 1:
        start, end, size = on_line()
    else:
        plane = on_plane() if rows.live else native.stage(on_plane)
        both = free[0] & free[1]
        start, end, size = lax.cond(
            loops.largest(~both), lambda: loops.where(both, plane, on_line()), lambda: plane
        )
    # Measured in units of their own size, the cells of all rows share their ends.
    one = jnp.ones((count, 1), rows.dtype)
    cells = Straight(0 * one, one, start, end)
    return _table(lax.stop_gradient(cells), cells, None, rows).with_source(log_unit=jnp.log(size))


def _kernels(centres: Array, margin: Array, count: int, sharpening: float) -> tuple[Array, Array]:
    """Each member's kernel (member, node, row) at `count` even nodes, and their spacing.

    Straight cells blur a density by a sixth of the squared spacing, which `sharpening` takes back.
    """
    fixed = lax.stop_gradient(centres)
    start = fixed.min(0) - margin
    step = (fixed.max(0) + margin - start) / (count - 1)
    nodes = start + step * jnp.arange(count, dtype=centres.dtype)[:, None]
    variance = 1 - sharpening * step**2
    sharpness, height = loops.settled((-0.5 / variance, lax.rsqrt(2 * math.pi * variance)))
    return height * jnp.exp(
        sharpness * (loops.settled(nodes) - loops.settled(centres)[:, None]) ** 2
    ), step


def _squeezed(centres: Array, margin: Array) -> Array:
    """Members closer together where their kernels don't touch, which changes no volume."""
    # So few members can't lie that far apart, as their own spread sets the bandwidth.
    if len(centres) <= 20:
        return centres
    fixed = lax.stop_gradient(centres)
    # Counting on a coarse ruler finds the empty stretches without a sort.
    ticks = math.ceil(math.sqrt(2 * len(centres)) * len(centres) ** 0.2) + 2
    tick = jnp.clip(loops.settled(fixed - fixed.min(0)), 0, ticks - 1).astype(int)
    taken = (
        jnp.zeros((ticks, centres.shape[1]), bool).at[tick, jnp.arange(centres.shape[1])].set(True)
    )
    ruler = jnp.arange(ticks)[:, None]
    empty = ruler - lax.cummax(jnp.where(taken, ruler, 0)) > 2 * margin + 1
    return centres - jnp.take_along_axis(jnp.cumsum(empty, 0), tick, 0).astype(centres.dtype)


def _sampled(centres: list[Array], free: list[Array], rows: Rows, resolution: float) -> Table:
    members, count = len(centres[0]), padded(math.ceil(DRAWS * resolution))
    stacked, mask = jnp.stack(centres, 1), jnp.stack(free).astype(rows.dtype)
    noise = jax.random.normal(jax.random.key(0), (count, len(centres), 1), rows.dtype)
    places = lax.stop_gradient(stacked)[jnp.arange(count) % members] + WIDER * noise * mask

    def log_density(y: Array, width: float = 1.0) -> Array:
        def add(total: Array, centre: Array) -> tuple[Array, None]:
            squares = sum(jnp.moveaxis((y - centre) ** 2, -2, 0))
            return total + jnp.exp(-0.5 * squares / width**2), None

        total, _ = lax.scan(jax.checkpoint(add), jnp.full_like(y[..., 0, :], 1e-18), stacked)
        return jnp.log(total / members) - mask.sum(0) / 2 * math.log(2 * math.pi * width**2)

    log_width = lax.stop_gradient(-log_density(places, WIDER)) - math.log(count)
    cells = points(log_width, lax.stop_gradient(log_density(places)), jnp.zeros((), rows.dtype))
    return _table(cells, (places, log_width), log_density, rows, tolerance=0.05)


def _table(
    cells: object, sites: object, log_density: object, rows: Rows, tolerance: float = 2e-3
) -> Table:
    zero = jnp.zeros(rows.shape, rows.dtype)
    source = Source(
        log_density,
        zero,
        zero == 0,
        0.0,
        KNOTS,
        sites=sites,
        light_tailed=True,
        quick=True,
        live=rows.live,
    )
    return summarised(Stack(cells, len(jax.tree.leaves(cells)[0]), dense=True), source, tolerance)

"""The estimate for rows of draws, as a piecewise linear density.

A plain call sorts and pads on the host, and runs its programs on chunks of a fixed number of rows.
They serve every batch, and every number of draws up to the next power of two. Draws with
ties, and traced ones, which may have them, take a longer program that also finds heaps.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from questjax.draws.inputs import Draws, floats
from questjax.draws.line import heaps, nodes, rows
from questjax.draws.line.rows import Sorted
from questjax.draws.line.sample import Sample, Tally, describe
from questjax.draws.line.smoothing import NARROWEST, smooth
from questjax.runtime import stage
from questjax.runtime.batching import Rows, map_rows
from questjax.runtime.host import is_plain, namespace

# The most rows in a chunk, and the most draws: on a CPU what stays in the cache, elsewhere what
# fills the cores.
CPU_CHUNK = (32, 1 << 17)
ACCELERATOR_CHUNK = (1 << 12, 1 << 22)


class Estimate(NamedTuple):
    """A density of `offsets`, linear between them, for draws at `origin + unit * offsets`.

    A bad row's density is NaN. The last axis of `atoms` is empty if no row can have any.
    """

    origin: Any
    unit: Any
    offsets: Any
    density: Any
    ends: Any  # the offsets of the bounds, or else of the outermost draws
    atoms: Any  # the offsets of needles, padded with NaN
    needle: Any  # their width
    lowest: Any  # the height of the lowest
    whole: Any  # whether the row is of whole numbers, each of which owns the unit cell around it

    @property
    def is_point(self) -> Any:
        """Whether all draws are equal, and the estimate one needle."""
        return self.offsets[..., -1] - self.offsets[..., 0] <= 2 * self.needle


def estimate(draws: Draws, *, circular: bool, skip_nan: bool, counting: bool) -> Estimate:
    """The estimate for each row of `draws`. Whole numbers are taken as such only if `counting`."""
    if circular or not counting:
        draws, counting = draws._replace(whole=np.zeros(draws.whole.shape, bool)), False
    on_line = functools.partial(_on_line, circular=circular, skip_nan=skip_nan, counting=counting)
    if not circular:
        return on_line(draws)
    # The circle is cut open where a first estimate is thinnest, so that no peak is split.
    first = on_line(_wrapped(draws, draws.low))
    xp = namespace(first)
    first = lax.stop_gradient(first) if xp is jnp else first
    thinnest = xp.take_along_axis(first.offsets, first.density.argmin(-1, keepdims=True), -1)
    cut = first.origin[..., None] + first.unit[..., None] * thinnest
    cut = xp.where(first.is_point[..., None], draws.low, cut)
    return _closed(on_line(_wrapped(draws, cut)), draws.low, draws.high)


def _on_line(draws: Draws, circular: bool, skip_nan: bool, counting: bool) -> Estimate:
    shape, length = draws.batch_shape, draws.values.shape[-1]
    most, room = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    count, chunk = math.prod(shape), min(max(room // rows.capacity(length), 1), most)

    if not (count and is_plain(draws)):

        def traced(_: Rows, draws: Draws) -> Estimate:
            ordered = rows.padded(rows.sort(draws, circular, skip_nan), max(length, rows.SHORTEST))
            return _tied_chunk(rows.weighted(ordered), counting)

        return map_rows(traced, shape, jax.tree.map(jnp.asarray, draws), chunk=chunk)

    flat = jax.tree.map(
        lambda a: np.broadcast_to(a, shape + a.shape[-1:]).reshape(count, -1), draws
    )
    ordered = rows.sort(flat, circular, skip_nan)
    tied = heaps.are_possible(ordered)

    def plain(_: Rows, part: Sorted) -> Estimate:
        part = rows.padded(part, rows.capacity(length))
        return _tied_chunk(rows.weighted(part), np.bool_(counting)) if tied else _chunk(part)

    ordered = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), ordered)
    return map_rows(plain, shape, ordered, chunk=chunk)


def _chunk(ordered: Sorted) -> Estimate:
    """Draws with no ties, in two programs that compile side by side."""
    ends, offsets, tally, is_lost = _tallied_chunk(ordered)
    offsets, density = _smoothed_chunk(offsets, tally, is_lost)
    zero = np.zeros_like(ordered.origin)
    needles = zero[:, None][:, :0], zero, zero + np.inf
    return Estimate(ordered.origin, ordered.unit, offsets, density, ends, *needles, ordered.whole)


@stage()
def _tallied_chunk(ordered: Sorted) -> tuple[Array, Array, Tally, Array]:
    def row(row: Sorted) -> tuple[Array, Array, Tally, Array]:
        ends = _ends(row)
        return ends, *_tallied(describe(row.values, row.weights, row.count, False), ends)

    return jax.vmap(row)(ordered)


@stage()
def _smoothed_chunk(offsets: Array, tally: Tally, is_lost: Array) -> tuple[Array, Array]:
    return jax.vmap(_smoothed)(offsets, tally, is_lost)


@stage()
def _tied_chunk(ordered: Sorted, counting: Any) -> Estimate:
    return jax.vmap(_tied_row, (0, None))(ordered, counting)


def _tied_row(row: Sorted, counting: Array) -> Estimate:
    sample = describe(row.values, row.weights, row.count, row.whole)
    found, rest = heaps.split(sample, row, counting)
    # A heap stays where it is: the engine would take a needle that moves for a flow of mass.
    is_heaped = (row.values[:, None] == jnp.where(found.mass > 0, found.place, jnp.nan)).any(-1)
    row = row._replace(values=jnp.where(is_heaped, lax.stop_gradient(row.values), row.values))
    ends = _ends(row)
    span = jnp.where(
        row.whole, jnp.stack([jnp.ceil(ends[0]) - 0.5, jnp.floor(ends[1]) + 0.5]), ends
    )

    # Where there is no rest, stand-in draws keep NaN out of the derivatives.
    values, rest, span = jax.tree.map(
        functools.partial(jnp.where, found.everything),
        (jnp.minimum(jnp.arange(len(rest)), row.count), row.weights, jnp.stack([0, row.count])),
        (row.values, rest, span),
    )
    smoothed = _smoothed(*_tallied(describe(values, rest, row.count, row.whole), span))
    offsets, density = heaps.restore(found, *smoothed)
    density = jnp.where(jnp.isnan(row.low), jnp.nan, density)
    needles = found.atoms, found.width, found.lowest
    return Estimate(row.origin, row.unit, offsets, density, ends, *needles, row.whole)


def _ends(row: Sorted) -> Array:
    bounds = jnp.stack([row.low, row.high])
    return jnp.where(jnp.isfinite(bounds), bounds, jnp.stack([row.values[0], row.values[-1]]))


def _tallied(sample: Sample, span: Array) -> tuple[Array, Tally, Array]:
    """The nodes, the draws between them, and whether floats are too coarse for those."""
    cells = nodes.cell_count(rows.capacity(len(sample.values)))
    offsets = nodes.place(sample, span[0], span[1], cells)
    tally, narrowest = sample.tally(offsets), NARROWEST * lax.stop_gradient(span[1] - span[0])
    # Near zero a cell can be too narrow for its height. It is widened, but most of the mass isn't.
    is_lost = jnp.where(jnp.diff(offsets) < narrowest, tally.mass, 0).sum() > 1 / 2
    return offsets + narrowest * jnp.arange(cells + 1), tally, is_lost


def _smoothed(offsets: Array, tally: Tally, is_lost: Array) -> tuple[Array, Array]:
    density = jnp.where(is_lost, jnp.nan, smooth(offsets, tally))
    return offsets, density / jnp.trapezoid(density, offsets)


def _wrapped(draws: Draws, start: Any) -> Draws:
    """The angles within the turn that begins at `start`."""
    xp, values = namespace(draws, start), floats(draws.values)
    start, turn = start.astype(values.dtype), (draws.high - draws.low).astype(values.dtype)
    values = values - turn * xp.floor((values - start) / turn)
    return draws._replace(values=xp.clip(values, start, start + turn), low=start, high=start + turn)


def _closed(opened: Estimate, low: Any, high: Any) -> Estimate:
    """An estimate on a turn that begins within (`low`, `high`), moved back between the two."""
    xp, angles, density = namespace(opened, low, high), opened.offsets, opened.density
    low, high = (
        ((end - opened.origin[..., None]) / opened.unit[..., None]).astype(angles.dtype)
        for end in (low, high)
    )

    def joined(*parts: Any) -> Any:
        return xp.concatenate(parts, -1)

    # The needle of equal draws does not reach around the circle, so it has to come down to zero.
    reaches = ~opened.is_point[..., None]
    angles = joined(angles[..., :1], angles, angles[..., -1:])
    density = joined(reaches * density[..., :1], density, reaches * density[..., -1:])

    beyond, count = angles >= high, angles.shape[-1]
    after = xp.clip((~beyond).sum(-1, keepdims=True), 1, count - 1)
    y0, y1, p0, p1 = (
        xp.take_along_axis(a, at, -1) for a in (angles, density) for at in (after - 1, after)
    )
    seam = p0 + (p1 - p0) * xp.clip((high - y0) / xp.where(y1 > y0, y1 - y0, 1), 0, 1)
    seam = xp.where(beyond.any(-1, keepdims=True), seam, density[..., -1:])
    angles = xp.where(beyond, xp.minimum(low + (angles - high), angles[..., :1]), angles)
    order = (np.arange(count) - beyond.sum(-1, keepdims=True)) % count
    angles, density = (xp.take_along_axis(a, order, -1) for a in (angles, density))
    angles, density = joined(low, xp.clip(angles, low, high), high), joined(seam, density, seam)
    return opened._replace(
        offsets=angles,
        density=density / xp.trapezoid(density, angles)[..., None],
        ends=joined(low, high),
        atoms=joined(opened.atoms, low + (opened.atoms - high)),
    )

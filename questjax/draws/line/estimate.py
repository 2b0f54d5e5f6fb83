"""The estimate for rows of draws, as a piecewise linear density.

Rows are sorted and padded, so that their programs serve every batch and many numbers of draws.
Only draws with ties need the longer program, which also finds heaps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.draws.inputs import Draws, floats
from questjax.draws.line import heaps, nodes, rows
from questjax.draws.line.rows import Sorted
from questjax.draws.line.sample import Bins, Sample, describe
from questjax.draws.line.smoothing import NARROWEST, smooth
from questjax.runtime import (
    Rows,
    RowSize,
    interpreted,
    over_rows,
    padded_length,
    pipeline,
    rounded_up,
    shortcut,
    stage,
)

# All shorter rows share one program.
SHORTEST = 256
# A row takes as much room as this many cells for each draw, and smoothing takes that of so many.
CELLS_PER_DRAW = 8
FEWEST_CELLS = 1 << 15


class Estimate(NamedTuple):
    """A density of `offsets`, linear between them, for draws at `origin + unit * offsets`.

    A bad row's density is NaN. The last axis of `atoms` is empty if no row can have any.
    """

    origin: Any
    unit: Any
    offsets: Any
    density: Any
    ends: Any  # the offsets of the bounds, or else of the outermost draws
    unseen: Any  # the mass that may be expected beyond those draws
    atoms: Any  # the offsets of spikes, padded with NaN
    spike: Any  # their width
    lowest: Any  # the height of the lowest
    whole: Any  # whether the row is of whole numbers, each of which owns the unit cell around it

    @property
    def is_point(self) -> Any:
        """Whether all draws are equal, and the estimate one spike."""
        return self.offsets[..., -1] - self.offsets[..., 0] <= 2 * self.spike


@pipeline("circular", "skip_nan", "counting")
def estimate(draws: Draws, *, circular: bool, skip_nan: bool, counting: bool) -> Estimate:
    """The estimate for each row of `draws`. Whole numbers are taken as such only if `counting`."""
    if not circular:
        return _on_line(draws, skip_nan, counting)
    first = _on_line(_wrapped(draws, None), skip_nan, False)
    return _closed(_on_line(_wrapped(draws, first), skip_nan, False), draws.low, draws.high)


def _on_line(draws: Draws, skip_nan: bool, counting: bool) -> Estimate:
    shape, length = draws.batch_shape, max(padded_length(draws.values.shape[-1]), SHORTEST)
    size = RowSize(*[max(CELLS_PER_DRAW * length, FEWEST_CELLS)] * 2)

    def sort(chunk: Rows, draws: Draws) -> tuple[Sorted, Array]:
        padded = rows.padded(draws, rows=chunk.shape[0], length=length, skip_nan=skip_nan)
        return _sorted(*padded, counting=counting)

    def untied(_: Rows, ordered: Sorted) -> Estimate:
        # Two programs, which compile side by side.
        found, bins, is_lost = _untied(ordered)
        offsets, density = _smoothed_chunk(found.offsets, bins, is_lost)
        return found._replace(offsets=offsets, density=density)

    def tied(_: Rows, ordered: Sorted) -> Estimate:
        return _tied(rows.weighted(ordered), counting)

    ordered, has_no_heaps = over_rows(sort, shape, draws, size=size)
    quick, general = (
        functools.partial(over_rows, f, shape, ordered, size=size) for f in (untied, tied)
    )
    return shortcut(has_no_heaps, quick, general)


@interpreted("counting")
def _sorted(draws: Draws, count: Array, *, counting: bool) -> tuple[Sorted, Array]:
    ordered = jax.vmap(rows.sort, (0, 0, None))(draws, count, counting)
    return ordered, jax.vmap(heaps.are_absent)(ordered)


@stage()
def _untied(ordered: Sorted) -> tuple[Estimate, Bins, Array]:
    def one(row: Sorted) -> tuple[Estimate, Bins, Array]:
        ends, zero = _ends(row), jnp.zeros_like(row.origin)
        offsets, bins, is_lost = _binned(describe(row.values, row.weights, row.count, False), ends)
        rest = ends, row.unseen, ends[:0], zero, zero + jnp.inf, row.whole
        return Estimate(row.origin, row.unit, offsets, None, *rest), bins, is_lost

    return jax.vmap(one)(ordered)


@stage()
def _smoothed_chunk(offsets: Array, bins: Bins, is_lost: Array) -> tuple[Array, Array]:
    return jax.vmap(_smoothed)(offsets, bins, is_lost)


@stage()
def _tied(ordered: Sorted, counting: Any) -> Estimate:
    return jax.vmap(_tied_row, (0, None))(ordered, jnp.asarray(counting))


def _tied_row(row: Sorted, counting: Array) -> Estimate:
    sample = describe(row.values, row.weights, row.count, row.whole)
    found, rest = heaps.split(sample, row, counting)
    # A heap stays where it is: the engine would take a spike that moves for a flow of mass.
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
    smoothed = _smoothed(*_binned(describe(values, rest, row.count, row.whole), span))
    offsets, density = heaps.restore(found, *smoothed)
    density = jnp.where(jnp.isnan(row.low), jnp.nan, density)
    spikes = found.atoms, found.width, found.lowest
    return Estimate(row.origin, row.unit, offsets, density, ends, row.unseen, *spikes, row.whole)


def _ends(row: Sorted) -> Array:
    bounds = jnp.stack([row.low, row.high])
    return jnp.where(jnp.isfinite(bounds), bounds, jnp.stack([row.values[0], row.values[-1]]))


def _binned(sample: Sample, span: Array) -> tuple[Array, Bins, Array]:
    """The nodes, the draws between them, and whether floats are too coarse for those."""
    cells = nodes.cell_count(rounded_up(len(sample.values)))
    offsets = nodes.place(sample, span[0], span[1], cells)
    bins, narrowest = sample.binned(offsets), NARROWEST * lax.stop_gradient(span[1] - span[0])
    # Near zero a cell can be too narrow for its height. It is widened, but most of the mass isn't.
    is_lost = jnp.where(jnp.diff(offsets) < narrowest, bins.mass, 0).sum() > 1 / 2
    return offsets + narrowest * jnp.arange(cells + 1), bins, is_lost


def _smoothed(offsets: Array, bins: Bins, is_lost: Array) -> tuple[Array, Array]:
    density = jnp.where(is_lost, jnp.nan, smooth(offsets, bins))
    return offsets, density / jnp.trapezoid(density, offsets)


@interpreted()
def _wrapped(draws: Draws, first: Estimate | None) -> Draws:
    """The angles within one turn, cut open where a `first` estimate is thinnest, not in a peak."""
    values, start = floats(draws.values), draws.low
    if first is not None:
        first = lax.stop_gradient(first)
        thinnest = jnp.take_along_axis(first.offsets, first.density.argmin(-1, keepdims=True), -1)
        cut = first.origin[..., None] + first.unit[..., None] * thinnest
        start = jnp.where(first.is_point[..., None], start, cut)
    start, turn = start.astype(values.dtype), (draws.high - draws.low).astype(values.dtype)
    values = jnp.clip(values - turn * jnp.floor((values - start) / turn), start, start + turn)
    return draws._replace(values=values, low=start, high=start + turn, shift=draws.shift + 2 * turn)


@interpreted()
def _closed(opened: Estimate, low: Any, high: Any) -> Estimate:
    """An estimate on a turn that begins within (`low`, `high`), moved back between the two."""
    angles, density = opened.offsets, opened.density
    low, high = (
        ((end - opened.origin[..., None]) / opened.unit[..., None]).astype(angles.dtype)
        for end in (low, high)
    )

    def joined(*parts: Any) -> Any:
        return jnp.concatenate(parts, -1)

    # The spike of equal draws does not reach around the circle, so it has to come down to zero.
    reaches = ~opened.is_point[..., None]
    angles = joined(angles[..., :1], angles, angles[..., -1:])
    density = joined(reaches * density[..., :1], density, reaches * density[..., -1:])

    beyond, count = angles >= high, angles.shape[-1]
    after = jnp.clip((~beyond).sum(-1, keepdims=True), 1, count - 1)
    y0, y1, p0, p1 = (
        jnp.take_along_axis(a, at, -1) for a in (angles, density) for at in (after - 1, after)
    )
    seam = p0 + (p1 - p0) * jnp.clip((high - y0) / jnp.where(y1 > y0, y1 - y0, 1), 0, 1)
    seam = jnp.where(beyond.any(-1, keepdims=True), seam, density[..., -1:])
    angles = jnp.where(beyond, jnp.minimum(low + (angles - high), angles[..., :1]), angles)
    order = (jnp.arange(count) - beyond.sum(-1, keepdims=True)) % count
    angles, density = (jnp.take_along_axis(a, order, -1) for a in (angles, density))
    angles, density = joined(low, jnp.clip(angles, low, high), high), joined(seam, density, seam)
    return opened._replace(
        offsets=angles,
        density=density / jnp.trapezoid(density, angles)[..., None],
        ends=joined(low, high),
        atoms=joined(opened.atoms, low + (opened.atoms - high)),
    )

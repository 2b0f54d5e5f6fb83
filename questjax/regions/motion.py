"""Derivatives. The cells are found without any, and then told how they would move.

Every quantity here has the value zero and only a derivative, to be added to a result. A cell keeps
its place but for following the edges of the support, its level follows the log density, and the
threshold moves so that the region keeps its mass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions.cells import Cells, Cut, Points, Span, Straight, levels
from questjax.regions.table import GAUSS, Table

# A flat cell this close to the threshold joins or leaves the region as its level changes. The
# band is wide for points, so that enough of them stand for the boundary.
PLATEAU_BAND = 1e-3
BOUNDARY_BAND = 0.2


@jax.custom_jvp
def change(value: Array) -> Array:
    """Zero, with the derivative of `value`."""
    return jnp.zeros_like(value)


change.defjvps(lambda tangent, _result, _value: tangent)


class Motion(NamedTuple):
    """A cell's relative change of width, and its change of level and place at each Gauss point."""

    width: Array
    levels: Array
    places: Array

    def level(self, x: Array | float) -> Array:
        return _parabola(self.levels, x)

    def place(self, x: Array | float) -> Array:
        return _parabola(self.places, x)


def safe_place(table: Table) -> Array:
    """A place where the density has a derivative, for unused cells to look at."""
    return (table.stack.entries.left[1] + table.stack.entries.right[1]) / 2


def motions(cells: Cells, sites: Any, *tables: Table) -> list[Motion]:
    """How `cells`, placed from the first table's origin, move with each table's density."""
    if isinstance(cells, Points):
        places, log_width = sites
        stretch, places = change(log_width), places[None]
        heights = [_finite(table.source.log_density(places)) for table in tables]
        return [Motion(stretch, jnp.concatenate([change(f)] * 3), places) for f in heights]
    if isinstance(sites, Straight):
        here = jnp.stack([cells.density(x) for x, _ in GAUSS]) * jnp.exp(tables[0].reference)
        rises = jnp.stack([change(sites.density(x)) for x, _ in GAUSS]) / (here + 1e-18)
        return [Motion(jnp.zeros_like(cells.width), rises, rises)]
    first = tables[0]
    shifts = [table.source.origin - first.source.origin for table in tables]
    edges = [
        t.source.edges + s
        for t, s in zip(tables, shifts, strict=True)
        if t.source.edges is not None
    ]
    left, right = (end + _carried(end, edges) for end in (cells.left, cells.right))
    used = cells.width > 0
    safe = safe_place(first)
    places = jnp.stack([jnp.where(used, left + x * (right - left), safe) for x, _ in GAUSS])
    stretch = change(right - left) / jnp.where(cells.width > 1e-20, cells.width, jnp.inf)
    return [
        Motion(stretch, change(_finite(table.source.log_density(places - shift))), change(places))
        for table, shift in zip(tables, shifts, strict=True)
    ]


def moving_sum(table: Table, term: Callable[[Any, Motion], Any]) -> Any:
    """The sum of `term` over a table's cells and their motions."""

    def moved(entry: tuple[Any, Any]) -> Any:
        cells = entry[0].lowered(table.reference)
        return term(cells, *motions(cells, entry[1], table))

    stack = table.stack._replace(entries=(table.stack.entries, table.source.sites))
    return stack.sum(moved, reversible=True)


class Drift(NamedTuple):
    """The changes of a region's volume and level at a fixed mass, and of its α at a fixed cut."""

    volume: Array
    level: Array
    alpha: Array


def drift(table: Table, cut: Cut) -> Drift:
    """How the region above `cut` changes. The volume is scaled as a knot's is."""

    def terms(cells: Cells, motion: Motion) -> tuple[Array, ...]:
        span = cells.span(cut)
        inside = span.share * (span.stop - span.start)
        # Only the mass outside is used, since that at a pole is never fully known.
        length = 1 - (span.stop - span.start) * (span.share == 1)
        start = jnp.where(span.start > 0, 0, 1 - length)
        places = [(start + x * length, weight) for x, weight in GAUSS]
        mean = sum(w * cells.density(x) * (motion.width + motion.level(x)) for x, w in places)
        outside = cells.width * (1 - inside) * mean
        place, ease = _boundary(cells, span, cut)
        boundary = cells.width * ease
        return (
            cells.width * inside * motion.width,
            outside,
            boundary,
            boundary * motion.level(place),
        )

    stretch, outside, boundary, pull = moving_sum(table, terms)
    needed = outside / jnp.exp(cut.level)
    level = (pull - needed) / lax.stop_gradient(jnp.where(boundary > 0, boundary, jnp.inf))
    return Drift(*map(change, ((stretch + needed) * table.scale, level, outside * table.scale)))


def moved_span(cells: Cells, motion: Motion, cut: Cut, level: Array) -> Span:
    """The span of `cells` above `cut`, as the cells move and the cut changes by `level`."""
    span = cells.span(cut)
    place, ease = _boundary(cells, span, cut)
    growth = ease * (motion.level(place) - level)
    rises, falls = span.start > 0, span.stop < 1
    return Span(
        span.start - jnp.where(rises, growth, 0),
        span.stop + jnp.where(falls, growth, 0),
        span.share + jnp.where(rises | falls, 0, growth),
    )


def _boundary(cells: Cells, span: Span, cut: Cut) -> tuple[Array, Array]:
    """Where a cell meets the threshold, and the share of it gained per unit of level."""
    low, high = levels(cells)
    place = jnp.where(low == high, 0.5, jnp.where(span.start > 0, span.start, span.stop))
    crosses = (low < cut.level) & (cut.level < high)
    band = BOUNDARY_BAND if isinstance(cells, Points) else PLATEAU_BAND
    near = (low == high) & (jnp.abs(low - cut.level) < band / 2)
    sloping = 1 / jnp.maximum(jnp.abs(cells.slope(place)), 1e-6)
    return place, jnp.where(crosses, sloping, jnp.where(near, 1 / band, 0))


def _carried(y: Array, edges: list[Array]) -> Array:
    """The change of a place that follows each edge the more, the nearer it is."""
    pull = weight = jnp.zeros_like(y)
    for some in edges:
        some = jnp.expand_dims(_finite(some), tuple(range(1, y.ndim + 2 - some.ndim)))
        nearness = lax.stop_gradient(1 / (jnp.abs(y - some) + 1e-30))
        pull, weight = pull + (nearness * change(some)).sum(0), weight + nearness.sum(0)
    return pull * jnp.where(weight > 0, 1 / weight, 0)


def _finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _parabola(values: Array, x: Array | float) -> Array:
    a, b, c = values
    t = (x - 0.5) / (GAUSS[2][0] - 0.5)
    return b + t * (c - a) / 2 + t * t * (a - 2 * b + c) / 2

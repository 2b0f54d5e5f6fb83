"""Derivatives. The cells are found without any, and then told how they would change.

Every quantity here has the value zero and only a derivative, to be added to a result. Each cell
has a `Tangent`, and the threshold moves so that the region keeps its mass.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import GAUSS, Cut, Span, Tangent, change, finite
from questjax.cells.partition import Cells, Partition
from questjax.regions import search
from questjax.regions.refinement import neighbours
from questjax.runtime import Stack, loops

# Mass that moves into a far tail changes V by about 1/α at every α above that tail's own. So the
# first piece of an integral is cut into this many more, each this many times nearer to zero.
TAIL_PIECES, TAIL_RATIO = 16, 6.0


class Sensitivity(NamedTuple):
    """The changes of a region's volume and level at a fixed mass, and of its α at a fixed cut."""

    volume: Any = 0.0
    level: Any = 0.0
    alpha: Any = 0.0


def sensitivity(partition: Partition, cut: Cut) -> Sensitivity:
    """How the region above `cut` changes. The volume is scaled as a knot's is.

    If the mass outside grows by δ, the region needs δ / threshold more volume. Its boundary gains
    b per unit that the density there rises against the threshold, so that level changes by
    (Σ b · rise − δ / threshold) / Σ b. Only the mass outside is used, since that at a pole is
    never fully known.
    """
    if not partition.differentiated:
        return Sensitivity()

    def terms(entry: tuple[Cells, Any]) -> tuple[Array, ...]:
        cells = entry[0].lowered(partition.reference)
        (tangent,), span = cells.tangents(entry[1], partition), cells.span(cut)
        inside = span.share * (span.stop - span.start)
        length = 1 - (span.stop - span.start) * (span.share == 1).astype(inside.dtype)
        nodes = cells.nodes(jnp.where(span.start > 0, 0, 1 - length), length, 3)
        mean = sum(w * cells.density(x) * (tangent.width + tangent.level(x)) for x, w in nodes)
        x, gain = cells.boundary(span, cut)
        parts = inside * tangent.width, (1 - inside) * mean, gain, gain * tangent.level(x)
        return tuple(cells.width * part for part in parts)

    stretch, outside, boundary, pull = partition.with_sites().sum(terms, reversible=True)
    needed = outside / jnp.exp(cut.level)
    level = (pull - needed) / lax.stop_gradient(jnp.where(boundary > 0, boundary, jnp.inf))
    volume, alpha = (stretch + needed) * partition.scale, outside * partition.scale
    return Sensitivity(change(volume), change(level), change(alpha))


def moved_span(cells: Cells, tangent: Tangent, cut: Cut, level: Array) -> tuple[Span, Array]:
    """The span of `cells` above `cut` and its weight, as they change and the cut moves by `level`.

    On a plateau the share of each place changes. Any other flat cell stands for places that are
    wholly in or out, and it is their number that changes: its share is 1, and its weight moves.
    """
    span = cells.span(cut)
    x, gain = cells.boundary(span, cut)
    # Whole values stay in or out.
    growth = (1 - cells.SPACING) * gain * (tangent.level(x) - level)
    rises, falls = span.start > 0, span.stop < 1
    share = span.share + jnp.where(rises | falls, 0, growth)
    on_plateau = (span.share > 0) & (span.share < 1)
    moved = Span(
        span.start - jnp.where(rises, growth, 0),
        span.stop + jnp.where(falls, growth, 0),
        jnp.where(on_plateau, share, 1),
    )
    return moved, jnp.where(on_plateau, 1, share)


def of_areas(partition: Partition, alphas: Stack[Array], areas: Array, weights: Array) -> Array:
    """The change of Σ weights · areas, each area being ∫ V dα from one of `alphas` to the next.

    Each piece takes two Gauss nodes in log α. The same nodes estimate its known area, and the
    ratio corrects the estimate of its change.
    """
    low, high = alphas.entries, neighbours(alphas.entries, 1)
    ratios = loops.column([TAIL_RATIO**-i for i in range(TAIL_PIECES + 1)], low[0])
    edges = jnp.maximum(high[0] * ratios, low[0])
    tail = edges[1:], edges[:-1], jnp.zeros_like(edges[1:]), weights[0] + 0 * edges[1:]
    rest = low.at[0].set(high[0]), high, areas.at[0].set(0), weights
    pieces = tuple(jnp.concatenate(both) for both in zip(tail, rest, strict=True))

    def term(piece: tuple[Array, ...]) -> Array:
        low, high, area, weight = piece
        span = finite(jnp.log(high / low))
        nodes = jnp.stack([low * jnp.exp(x * span) for x, _ in GAUSS[2]])
        knot, cut, _ = search.solve(partition, nodes, search.TOLERANCE, whole=False)
        factor = jnp.where(area > 0, finite(area / (nodes * knot.volume).sum(0)), span / 2)
        return finite(weight) * factor * (nodes * sensitivity(partition, cut).volume).sum(0)

    return Stack(pieces, alphas.used + TAIL_PIECES).sum(term, reversible=True)

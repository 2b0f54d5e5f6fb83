"""Integrals against a density, by Gauss quadrature on its cells."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import EMPTY, Cut, Span, change, clip, finite
from questjax.cells.partition import Cells, Pair, Partition
from questjax.runtime import loops

# An integral that owes more than the first share to cells with next to no mass has not
# converged, and one that owes them more than the second diverges.
UNCONVERGED, DIVERGED = 1e-3, 0.1
TRACE_OF_MASS = 1e-12
# Slivers at a shared edge may stray past another density's end with this much mass.
STRAY_MASS = 1e-5
# Where q has no cells, log q has a kink wherever one tail takes over from another. The error of a
# kink falls with the square of the pieces, so a cell gets this many times the root of its mass.
GAP_PIECES = 160
# Reverse mode needs a fixed number.
DERIVATIVE_PIECES = 4
# A tail's power is measured twice, each time over this ratio of distances. An integrand that falls
# no faster than 1/y, within the second number, diverges.
SPAN, MARGINAL = 8.0, 5e-3


class Nodes(NamedTuple):
    """Of shape (node, *cells). Positions are taken from the origin."""

    y: Array
    mass: Array
    log_p: Array  # at an atom, the log of its mass
    used: Array


def nodes_of(
    cells: Cells, sites: Any, spans: list[Span], order: int, *partitions: Partition, changing: bool
) -> Nodes:
    """Those in `spans` of the first partition's lowered `cells`; with derivatives if `changing`."""
    p = partitions[0]
    nodes = [
        (x + jnp.zeros_like(cells.width), w * (span.stop - span.start) * span.share * cells.width)
        for span in spans
        for x, w in cells.nodes(span.start, span.stop - span.start, max(order, cells.FEWEST_NODES))
    ]
    x, length = (jnp.stack(jnp.broadcast_arrays(*each)) for each in zip(*nodes, strict=True))
    y, level = lax.stop_gradient(cells.position(x, sites, p)), cells.level(x)
    own = level + (jnp.log(p.scale) - p.log_unit)
    log_p = cells.refined(own, lambda: lax.stop_gradient(p.log_density(y)))
    mass = length * p.scale * jnp.exp(level + finite(log_p - own))
    used, log_p = (mass > 0) & (level > EMPTY / 2), log_p + cells.log_thickness
    if changing:
        tangent = cells.tangents(sites, *partitions)[0]
        y, log_p = y + cells.moved(tangent, x), log_p + tangent.level(x)
        mass *= 1 + tangent.width + tangent.level(x)
    return Nodes(y, mass, log_p, used)


def expectation(
    p: Partition,
    value: Callable[[Cells, Array, Array], Array],
    *,
    against: tuple[Partition, Pair] | None = None,
    cut: Cut | None = None,
    slack: float = 0.0,
) -> Array:
    """∫ p · value(cells, y, log p) over everything, or over the region above `cut`.

    If `value` involves a second density, `against` gives that with their common cells. `slack` is
    a size of the result below which it is not asked to converge. `p` must have its source.
    """
    if against is None:
        partitions, order, stack = [p], 3, p.with_sites()
        stack = stack.holding((stack.entries[0], None, stack.entries[1]))
    else:
        partitions, order, stack = [p, against[0]], 2, against[1].stack

    def cells_of(entry: tuple[Any, ...]) -> Cells:
        return entry[0] if against else entry[0].lowered(p.reference)

    def terms(entry: tuple[Any, ...], spans: list[Span], changing: bool = False) -> tuple[Any, ...]:
        cells = cells_of(entry)
        y, mass, log_p, used = nodes_of(
            cells, entry[2], spans, order, *partitions, changing=changing
        )
        found = value(cells, y, log_p)
        counted = used & jnp.isfinite(found)
        each = sum(jnp.where(counted, mass, 0) * jnp.where(counted, found, 0))
        stray = sum(jnp.where(used & ~counted, mass, 0))
        return each, stray, jnp.abs(each), jnp.where(sum(mass) < TRACE_OF_MASS, jnp.abs(each), 0)

    def whole(entry: tuple[Any, ...]) -> Span:
        return Span(0.0, 1.0, 1.0) if cut is None else cells_of(entry).span(cut)

    def values(entry: tuple[Any, ...]) -> tuple[Any, ...]:
        if not divisible:
            return terms(entry, [whole(entry)])
        ours, theirs, _ = entry
        gap = theirs.heights[1] <= theirs.height_of(EMPTY / 2)
        wanted = GAP_PIECES * jnp.sqrt(ours.width * ours.density(0.5) * p.scale)
        count = loops.materialised(jnp.where(gap, jnp.ceil(clip(wanted, 1, GAP_PIECES)), 1))

        def add(i: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
            span = Span(jnp.minimum(i / count, 1), jnp.minimum((i + 1) / count, 1), 1.0)
            return jax.tree.map(jnp.add, sums, terms(entry, [span]))

        zeros = (jnp.zeros_like(count),) * 4
        return lax.fori_loop(0, loops.largest(count.astype("int32")), add, zeros)

    def changes(entry: tuple[Any, ...]) -> Array:
        n = DERIVATIVE_PIECES
        spans = [Span(i / n, (i + 1) / n, 1.0) for i in range(n)] if divisible else [whole(entry)]
        return terms(entry, spans, changing=True)[0]

    divisible = against is not None and p.cells.DIVISIBLE
    result, stray, size, unsure = stack.sum(lambda entry: lax.stop_gradient(values(entry)))
    if p.differentiated:
        result += change(stack.sum(changes, reversible=True))
    share = unsure / (size + slack)
    result = jnp.where(share > UNCONVERGED, jnp.nan, result)
    return jnp.where((share > DIVERGED) | (stray > STRAY_MASS), jnp.inf, result)


def beyond_cells(p: Partition, centre: Array, power: int) -> tuple[Array, Array]:
    """∫ p |y − centre|^power to the left and to the right of a line's cells, and its error.

    A tail is continued as a power of the distance. `p` must have its source.
    """
    reach = lax.stop_gradient(p.cells.extent(p) - centre)  # type: ignore[attr-defined]
    y = lax.stop_gradient(centre) + loops.column([1, SPAN, SPAN**2], reach) * reach
    goes_on = (lax.stop_gradient(p.log_density(y)) > EMPTY).all(0)
    levels = p.log_density(jnp.where(goes_on, y, p.cells.position(jnp.array(0.5), None, p)[0]))
    levels, distance = jnp.where(goes_on, levels, 0), jnp.where(goes_on, jnp.abs(reach), 1)
    falls = jnp.diff(-levels, axis=0) / math.log(SPAN) - power - 1
    first = jnp.where(goes_on, jnp.exp(levels[0] + (power + 1) * jnp.log(distance)), 0)
    near, far = first / jnp.maximum(falls, MARGINAL)
    is_steady = jnp.abs(falls[0] - falls[1]) < MARGINAL
    near = jnp.where(goes_on & (falls[0] < MARGINAL), jnp.where(is_steady, jnp.inf, jnp.nan), near)
    return near, jnp.where(jnp.isinf(near), 0, jnp.abs(near - far)).sum(0)

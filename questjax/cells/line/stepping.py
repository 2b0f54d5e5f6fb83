"""Cells for a density on the line, made from left to right as an ODE solver takes its steps.

Each step samples the log density, estimates the error of the cells that it would make, and either
accepts them or tries again with a shorter step. So the cells come out in order, with no sort, and
an easy density costs few steps while a needle or a pole gets as many as it needs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from questjax.cells import step_control
from questjax.cells.base import EMPTY, clip
from questjax.cells.causes import Cause
from questjax.cells.integrand import Integrand
from questjax.cells.line.curved import Curved
from questjax.cells.line.quartic import Quartic
from questjax.cells.partition import Rounding
from questjax.cells.step_control import TYPICAL_MASS, Limits
from questjax.runtime import Stack, collect, loops

# Within these, the series for a cell's mass and two-point quadrature on it are accurate.
LARGEST_DROP, LARGEST_BULGE, MOST_GROWTH = 2.5, 0.4, 3.0
# A parabola through three points of half a step misses a cubic by this share of it.
CUBIC_MISS = 0.006
# It misses a corner by far more, which at a low resolution could lose the row. A corner shows in
# the quartic term, so there that counts this many times, in a step of TYPICAL_MASS or more.
CORNER = 12.0
# Cells stop this many floats short of an edge, where a pole would be infinite.
MARGIN = 4
# A density that rises towards an edge by more than this power of the distance has a pole there.
POLE = 1e-3
# A pole of this power or stronger would hold infinite mass.
STRONGEST_POLE = 0.999


class State(NamedTuple):
    y: Array
    step: Array
    level: Array  # at `y`
    rounding: Rounding | None


def cells(
    f: Integrand, capacity: int, resolution: Any
) -> tuple[Stack[Curved], Rounding | None, dict[Cause, Array]]:
    """The cells, what floats were too coarse for, and which rows failed.

    A step is *accepted* if its error is small enough, *skipped* if it is negligible, *forced* if it
    crosses an edge or can't be shortened, and otherwise tried again.
    """
    edges, limits = lax.stop_gradient(f.edges), Limits.at(resolution, f)
    corner = (
        None if f.smooth else CORNER * clip(2 - 2 * jnp.asarray(resolution, f.width.dtype), 0, 1)
    )

    def advance(state: State) -> tuple[State, Curved, Array]:
        y = state.y
        nodes, edge = _nodes(f, edges, state)
        step = nodes[-1] - y
        levels = [state.level, *loops.materialised(f.sample(nodes))]
        quartic = Quartic.through((nodes - y) / step, levels)
        excess = loops.materialised(_excess(quartic, levels, step, limits, corner))

        # Samples that are negligible, with only such before them, are passed without a cell.
        floor = jnp.log(f.negligible / jnp.maximum(step, f.width))
        skipped, end = levels[0] < floor, (y, state.level)
        for node, level in zip(nodes, levels[1:], strict=True):
            skipped &= level < floor
            end = loops.where(skipped, (node, level), end)

        shortest = jnp.minimum(step, state.step) < 1.5 * _margin(f, y)
        at_edge = False if edge is None else ~jnp.isnan(edge)
        accepted = (excess <= jnp.where(shortest, 2, 1)) & ~skipped & jnp.logical_not(at_edge)
        forced = (at_edge | shortest) & ~accepted & ~skipped
        new, rounding = quartic.cells(y, nodes[-1]), state.rounding
        if rounding is None:
            # A smooth density that floats can't follow is unresolved, which ends its steps.
            end = jnp.where(forced, jnp.nan, end[0]), end[1]
        else:
            slivers = _slivers(y, nodes, levels, edge, rounding)
            new, rounding = loops.where(forced, slivers, (new, rounding))
            end = loops.where(forced, (nodes[-1], levels[-1]), end)
        new = loops.materialised(new)
        y, level = loops.where(accepted, (new.right[1], new.end[1]), end)

        growth = step_control.growth(excess, MOST_GROWTH)
        growth = jnp.where(skipped | forced, MOST_GROWTH, growth)
        # A step that was cut short by an edge or a landmark says little about the next one.
        longer = jnp.maximum(growth * step, jnp.where(at_edge, f.width, state.step / 2))
        step = jnp.where(
            accepted | skipped | forced, longer, growth * jnp.minimum(step, state.step)
        )
        return (
            State(y, step, level, rounding),
            new,
            accepted if rounding is None else accepted | forced,
        )

    zero = jnp.zeros_like(f.width)
    # The density is negligible at the start, or else it lies outside the support.
    start = f.start - 2 * _margin(f, f.start)
    first = State(start, f.width, zero + EMPTY, None if f.smooth else Rounding.none(zero))
    stack, last, finished = collect(
        advance, lambda state: state.y < f.stop, first, Curved(*[zero] * 5), capacity
    )
    failures = {Cause.TOO_NARROW: jnp.isnan(last.y), Cause.TOO_MANY_CELLS: ~finished}
    return stack, last.rounding, failures


def _excess(
    quartic: Quartic, levels: list[Array], step: Array, limits: Limits, corner: Array | None
) -> Array:
    """How many times too long a step is."""
    # Where the level is concave this is its least slope, and zero across a peak.
    before, after = quartic.slope(0.0), quartic.slope(1.0)
    slope = loops.highest([jnp.zeros_like(step), -before, after])
    top = loops.highest(levels)
    span = top + loops.highest([-level for level in levels])
    error, size = limits.allowed(mass := step * jnp.exp(top), span, slope, levels[0])
    halves = [levels[:3], levels[2:]]
    drop = loops.highest([jnp.abs(c - a) for a, _, c in halves]) / LARGEST_DROP
    bulge = loops.highest([jnp.abs(4 * b - 2 * a - 2 * c) for a, b, c in halves]) / LARGEST_BULGE
    missed = quartic.cubic
    if corner is not None:
        weight = corner * clip(mass / TYPICAL_MASS, 0, 1)
        missed = loops.highest([missed, weight * jnp.abs(quartic.powers[3])])
    return step_control.excess(CUBIC_MISS * missed / error, drop / size, bulge / size**2)


def _slivers(
    y: Array, nodes: Array, levels: list[Array], edge: Array | None, rounding: Rounding
) -> tuple[Curved, Rounding]:
    """Two flat cells across a step too short to divide, and what that adds to `rounding`.

    Beside a pole the density is distance^k, so a sliver's mean is its outer value / (1 + k).
    """
    edge = jnp.full_like(y, jnp.nan) if edge is None else edge
    middle = jnp.where(jnp.isnan(edge), nodes[1], edge)
    outer, inner = jnp.stack([levels[0], levels[4]]), jnp.stack([levels[1], levels[3]])
    nearer = jnp.stack(
        [(nodes[0] - middle) / (y - middle), (nodes[2] - middle) / (nodes[3] - middle)]
    )
    power = clip((inner - outer) / jnp.log(nearer), -STRONGEST_POLE, 0)
    pole = ~jnp.isnan(edge) & (outer > EMPTY) & (power < -POLE)
    level = jnp.where(pole, outer - jnp.log(1 + power), outer)
    new = Curved(jnp.stack([y, middle]), jnp.stack([middle, nodes[3]]), level, level, 0 * level)
    uneven = jnp.where(jnp.isnan(edge), levels[0] - 2 * levels[2] + levels[4], outer - inner)
    unsure = jnp.where(pole, 0, clip(jnp.abs(uneven), 0, 1)) * new.width
    # The mean log of distance^k over a sliver is −k / (1 + k) above its outer value.
    lacking = -power / (1 + power) + jnp.log(1 + power)
    at_pole, mass = jnp.where(pole, new.width, 0), jnp.where(pole, new.width * jnp.exp(level), 0)
    added = unsure, unsure * jnp.exp(level), mass, at_pole, jnp.where(pole, mass * lacking, 0)
    return new, Rounding(*(a + loops.total(b) for a, b in zip(rounding, added, strict=True)))


def _nodes(f: Integrand, edges: Array | None, state: State) -> tuple[Array, Array | None]:
    """The quarters of the next step, and the edge that it crosses, or NaN."""

    def rounded(y: Array) -> Array:
        return y if f.shift is None else lax.optimization_barrier(y + f.shift) - f.shift

    y, crossed = state.y, None
    step = jnp.maximum(jnp.minimum(state.step, f.stride(y)), _margin(f, y))
    # A whole number of floats to each quarter spaces the samples evenly.
    stop = y + 4 * (rounded(y + step / 4) - rounded(y))
    if edges is not None:
        edge = loops.reduce(jnp.minimum, jnp.where(edges > y, edges, jnp.inf))
        margin = _margin(f, edge)
        # A step ends just before the edge or, from there, just after it.
        at_edge = y > edge - 2 * margin
        stop = jnp.where(stop > edge - 2 * margin, edge - margin, stop)
        stop = jnp.where(at_edge, edge + jnp.maximum(edge - y, margin), stop)
        crossed = jnp.where(at_edge, edge, jnp.nan)
    stop, quarters = loops.materialised(stop), loops.column([0.25, 0.5, 0.75, 1], y)
    nodes = rounded(jnp.where(quarters == 1, stop, y + (stop - y) * quarters))
    return loops.materialised(nodes), crossed


def _margin(f: Integrand, y: Array) -> Array:
    size = jnp.abs(y) if f.shift is None else jnp.abs(y) + jnp.abs(f.shift)
    return jnp.maximum(MARGIN * jnp.finfo(y.dtype).eps * size, 1e-30)

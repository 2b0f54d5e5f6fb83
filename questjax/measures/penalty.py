"""The truth's volume times its penalty, at one α and integrated over all.

Let S(α) = ∫ affinity(p, q) over the intersection of the two regions: the mass that they *share*.
Then the penalty is min(cap, (1 − α) / S), and the integrated total is ∫ V · penalty dα.

S falls with α, and is nearly linear where the penalty is anything but. It reaches zero at the
*parting*, the last α at which the regions meet; the penalty has a pole there, and is at its cap
from there on. So S is what gets interpolated, the pole is integrated in closed form, and nodes are
added one by one where the integral is least certain, for as long as a row needs them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import change, clip, finite, sharp
from questjax.cells.partition import Pair, Partition
from questjax.measures import pieces
from questjax.measures.divergences import AFFINITIES
from questjax.measures.pieces import LAST_MASS, Node
from questjax.regions import curve, derivatives, search, volumes
from questjax.regions.curve import Bracket, Knot
from questjax.regions.overlap import agreement
from questjax.regions.refinement import Estimate, neighbours, refine
from questjax.regions.search import Solution
from questjax.runtime import loops, stage
from questjax.runtime.stacks import padded
from questjax.runtime.tangents import nan_derivative

# At the usual resolution: the estimated relative error at which the integral stops, room for its
# nodes, and how closely the truth's threshold is solved at each.
TOLERANCE = 3e-3
NODES = 64
NODE_TOLERANCE = 1e-3
# At the parting it is solved this many times closer, as the derivative needs.
PARTING_CARE = 12
# An integral that runs out of nodes with a larger estimated error than this is NaN.
LARGEST_ERROR = 3e-2
# Any level of the predictive gives a node. So the first probe will do that comes within this share
# of the way from the wanted α to the nearest node.
LANDING = 0.8
# Errors are estimated with at most this cap; an infinite one would draw every node to one place.
LARGEST_CAP = 1e6


def local(
    p: Partition,
    q: Partition,
    pair: Pair,
    alpha: Array,
    cap: Array,
    divergence: str,
    resolution: float,
) -> tuple[Array, Array]:
    """The truth's volume and the total uncertainty at `alpha`."""
    ours, theirs = (
        (each, search.solve(each, alpha, search.tolerance_at(resolution))) for each in (p, q)
    )
    return _local(pair, ours, theirs, alpha, cap, divergence=divergence)


@stage("divergence")
def _local(
    pair: Pair, ours: Any, theirs: Any, alpha: Array, cap: Array, *, divergence: str
) -> tuple[Array, Array]:
    (p, solution), (q, _) = ours, theirs
    volume = volumes.volume(p, alpha, solution)
    found = agreement(pair, AFFINITIES[divergence], ours, theirs)
    if p.differentiated:
        found += change(agreement(pair, AFFINITIES[divergence], ours, theirs, differentiated=True))
    meets = found * cap > 1
    penalty = jnp.where(meets, 1 / jnp.where(meets & (found < 1), found, 1), lax.stop_gradient(cap))
    known = pair.resolved & volumes.is_possible(q, alpha) & (cap >= 1)
    return volume, jnp.where(known, jnp.where(volume == 0, 0, volume * penalty), jnp.nan)


@stage("divergence", "resolution")
def integrated(
    p: Partition,
    q: Partition,
    pair: Pair,
    area: volumes.Area,
    cap: Array,
    *,
    divergence: str,
    resolution: float,
) -> tuple[Array, Array]:
    """∫ V dα and ∫ V · penalty dα, given the `area` under the truth's coverage curve."""
    affinity, cap, zero = AFFINITIES[divergence], lax.stop_gradient(cap), jnp.zeros_like(p.scale)
    # Whole values add half a value to the volume, on average.
    rounding_up = p.grain / 2

    def divide(before: Node, low: Node, high: Node, active: Array) -> tuple[Node, Estimate]:
        start, stop = pieces.gap(low, high)
        alpha = loops.materialised(pieces.next_alpha(before, start, stop))
        alpha, theirs = _landing(q.replace(resolved=q.resolved & active), alpha, start, stop)
        index = curve.locate(area.knots, alpha)
        below = loops.pick(area.knots.entries, index)
        above, beyond = loops.pick((area.knots.entries, area.beyond), index + 1)
        # At the parting a peak may be about to drop out, and an interpolated level may be past it.
        parts, usual = high.shared <= 0, NODE_TOLERANCE / resolution**3
        care = max(PARTING_CARE * min(resolution, 1) ** 2, 1)
        tolerance = jnp.where(parts, usual / care, usual).astype(alpha.dtype)
        unfinished = p.replace(resolved=p.resolved & active)
        ours = search.solve(unfinished, alpha, tolerance, Bracket(below, above))
        slack = parts * (1 - p.cells.GRAIN) * tolerance * jnp.minimum(alpha, 1 - alpha)
        # A knot of whole values lies at the α that they leave out, and keeps its volume to `alpha`.
        knot = ours.knot
        beyond += Bracket(knot, above).area(p.grain) + rounding_up * (1 - knot.alpha)
        beyond = clip(beyond - knot.volume * (alpha - knot.alpha), high.beyond, low.beyond)
        shared = (1 - alpha) * agreement(
            pair, affinity, (p, _probed(ours, alpha, slack)), (q, theirs)
        )
        node = Node(alpha, knot.volume, beyond, shared, None, theirs.bracket)
        if p.cells.GRAIN:
            starts = [start.alpha, knot.alpha, theirs.knot.alpha]
            ends = [stop.alpha, _step_end(p, knot), _step_end(q, theirs.knot)]
            node = pieces.centred(node, starts, ends)
        node, limit = loops.materialised(node), jnp.minimum(cap, LARGEST_CAP)
        value, error = pieces.estimates(before, low, node, high, limit, p.grain)
        return node, Estimate(value, jnp.where(pair.resolved, error, 0))

    whole = jnp.where(jnp.isfinite(area.whole), area.whole, area.beyond[0]) + rounding_up
    bottom, top = jax.tree.map(lambda a: a + zero, curve.whole(q))
    reach = zero if p.cells.GRAIN else None
    largest = area.knots.entries.volume[0]
    first = Node(zero, largest, whole, zero + 1, reach, Bracket(bottom, bottom))
    last = Node(zero + 1, zero, zero, zero, reach, Bracket(top, top))
    capacity = padded(math.ceil(NODES * max(resolution, 1) * (1 + p.cells.GRAIN)))
    nodes, error = refine(first, last, divide, TOLERANCE / resolution**2, capacity)
    nodes = nodes.holding(nodes.entries._replace(probes=None))

    def triples(nodes: Node) -> tuple[Node, Node, Node]:
        return neighbours(nodes, -1), nodes, neighbours(nodes, 1)

    def integral(triple: tuple[Node, Node, Node]) -> Array:
        return pieces.integral(*triple, cap)

    def by_shared(shared: Array) -> Array:
        return integral(triples(nodes.entries._replace(shared=shared))).sum()

    def shared_change(entry: tuple[Array, Array]) -> Array:
        alpha = clip(entry[0], p.floor, 1 - LAST_MASS)
        both = ((each, search.solve(each, alpha, search.WIDE_TOLERANCE)) for each in (p, q))
        return (
            entry[1]
            * (1 - entry[0])
            * change(agreement(pair, affinity, *both, differentiated=True))
        )

    value = nodes.holding(triples(nodes.entries)).sum(integral)
    if p.differentiated:
        # By the chain rule, through the area of each piece and through S at each node.
        alphas, shared, beyond = nodes.entries.alpha, nodes.entries.shared, nodes.entries.beyond
        areas, penalties = (
            beyond - neighbours(beyond, 1),
            pieces.mean_penalty(*triples(nodes.entries), cap),
        )
        value += derivatives.of_areas(p, nodes.holding(alphas), areas, penalties)
        slopes = jnp.where((shared > 0) & (alphas > 0), finite(jax.grad(by_shared)(shared)), 0)
        value += nodes.holding((alphas, slopes)).sum(shared_change, reversible=True)
    if p.cells.GRAIN:
        # The total of counts changes mostly in jumps, as values trade ranks. No slope tells of it.
        value = nan_derivative(value, value)
    value = jnp.where(jnp.isfinite(area.whole), value, area.whole)
    known = pair.resolved & (cap >= 1) & ~(error > LARGEST_ERROR)
    return volumes.integrated_volume(p, area), volumes.in_units(p, value, known)


def _landing(q: Partition, alpha: Array, low: Node, high: Node) -> tuple[Array, Solution]:
    """An α near `alpha` and the predictive's region for it, in one pass unless on a plateau.

    A region of whole values serves a step of α, and this is then the middle of that step.
    """
    room = LANDING * jnp.minimum(alpha - low.alpha, high.alpha - alpha)
    slack = room - q.grain * jnp.exp(q.highest) / 2
    bracket = Bracket(low.probes.low, high.probes.high)
    found = _probed(search.solve(q, alpha, NODE_TOLERANCE, bracket, slack=slack), alpha, slack)
    middle = (found.knot.alpha + _step_end(q, found.knot)) / 2
    has_landed = jnp.abs(found.knot.alpha - alpha) < slack
    return loops.materialised((jnp.where(has_landed, middle, alpha), found))


def _step_end(partition: Partition, knot: Knot) -> Array:
    """The α at which the region of `knot` can spare its last value."""
    return knot.alpha + partition.grain * jnp.exp(knot.level)


def _probed(found: Solution, alpha: Array, slack: Array) -> Solution:
    """The region of the nearest probe if that is within `slack` of `alpha`, and else `found`."""
    below, above = found.bracket
    knot = loops.where(alpha - below.alpha < above.alpha - alpha, below, above)
    probed = Solution(knot, sharp(knot.level), Bracket(knot, knot))
    return loops.where(jnp.abs(knot.alpha - alpha) < slack, probed, found)

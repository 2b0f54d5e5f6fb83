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
from questjax.regions import curve, derivatives, overlap, search, volumes
from questjax.regions.curve import Bracket, Knot
from questjax.regions.refinement import Estimate, neighbours, refine
from questjax.regions.search import Solution
from questjax.runtime import capacity_for, loops, nan_derivative, stage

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
NEAR_ENOUGH = 0.8
# Errors are estimated with at most this cap; an infinite one would draw every node to one place.
LARGEST_CAP = 1e6
# In several dimensions, enough points lie where two regions part for a derivative up to this cap.
SMOOTH_PENALTY = 20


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
    total = penalised(volume, overlap.agreement(pair, AFFINITIES[divergence], ours, theirs), cap)
    return volume, jnp.where(pair.resolved & volumes.is_possible(q, alpha), total, jnp.nan)


def penalised(volume: Array, agreement: Array, cap: Array) -> Array:
    """volume / agreement, with 1 / agreement kept between 1 and `cap`."""
    meets = agreement * cap > 1
    penalty = 1 / jnp.where(meets & (agreement < 1), agreement, 1)
    penalty = jnp.where(meets | (volume == 0), penalty, lax.stop_gradient(cap))
    is_known = (cap >= 1) & ((volume == 0) | ~jnp.isnan(agreement))
    return jnp.where(is_known, volume * penalty, jnp.nan)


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
) -> Array:
    """∫ V · penalty dα, given the `area` under the truth's coverage curve."""
    affinity, cap, zero = AFFINITIES[divergence], lax.stop_gradient(cap), jnp.zeros_like(p.scale)
    # Whole values add half a value to the volume, on average.
    rounding_up = p.spacing / 2

    def divide(before: Node, low: Node, high: Node, active: Array) -> tuple[Node, Estimate]:
        start, stop = pieces.gap(low, high)
        alpha = loops.materialised(pieces.next_alpha(before, start, stop))
        alpha, theirs = _nearby(q.replace(resolved=q.resolved & active), alpha, start, stop)
        index = curve.locate(area.knots, alpha)
        below = loops.pick(area.knots.entries, index)
        above, beyond = loops.pick((area.knots.entries, area.beyond), index + 1)
        # At the parting a peak may be about to drop out, and an interpolated level may be past it.
        parts, usual = high.shared <= 0, NODE_TOLERANCE / resolution**3
        care = max(PARTING_CARE * min(resolution, 1) ** 2, 1)
        tolerance = jnp.where(parts, usual / care, usual).astype(alpha.dtype)
        unfinished = p.replace(resolved=p.resolved & active)
        ours = search.solve(unfinished, alpha, tolerance, Bracket(below, above))
        slack = parts * (1 - p.cells.SPACING) * tolerance * jnp.minimum(alpha, 1 - alpha)
        # A knot of whole values lies at the α that they leave out, and keeps its volume to `alpha`.
        knot = ours.knot
        beyond += Bracket(knot, above).area(p.spacing) + rounding_up * (1 - knot.alpha)
        beyond = clip(beyond - knot.volume * (alpha - knot.alpha), high.beyond, low.beyond)
        shared = (1 - alpha) * overlap.shared(
            pair, affinity, (p, _probed(ours, alpha, slack)), (q, theirs)
        )
        node = Node(alpha, knot.volume, beyond, shared, None, theirs.bracket)
        if p.cells.SPACING:
            starts = [start.alpha, knot.alpha, theirs.knot.alpha]
            ends = [stop.alpha, _step_end(p, knot), _step_end(q, theirs.knot)]
            node = pieces.centred(node, starts, ends)
        node, limit = loops.materialised(node), jnp.minimum(cap, LARGEST_CAP)
        value, error = pieces.estimates(before, low, node, high, limit, p.spacing)
        return node, Estimate(value, jnp.where(pair.resolved, error, 0))

    whole = jnp.where(jnp.isfinite(area.whole), area.whole, area.beyond[0]) + rounding_up
    bottom, top = jax.tree.map(lambda a: a + zero, curve.whole(q))
    reach = zero if p.cells.SPACING else None
    largest = area.knots.entries.volume[0]
    first = Node(zero, largest, whole, zero + 1, reach, Bracket(bottom, bottom))
    last = Node(zero + 1, zero, zero, zero, reach, Bracket(top, top))
    capacity = capacity_for(math.ceil(NODES * max(resolution, 1) * (1 + p.cells.SPACING)))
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
            * change(overlap.shared(pair, affinity, *both, differentiated=True))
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
    if p.cells.SPACING:
        # The total of counts changes mostly in jumps, as values trade ranks. No slope tells of it.
        value = nan_derivative(value, value)
    if not p.cells.DIVISIBLE and p.differentiated:
        value = jnp.where(cap > SMOOTH_PENALTY, nan_derivative(value, value), value)
    value = jnp.where(jnp.isfinite(area.whole), value, area.whole)
    known = pair.resolved & (cap >= 1) & ~(error > LARGEST_ERROR)
    return jnp.where(volumes.is_only_atoms(p, area.whole), 0, volumes.in_units(p, value, known))


def _nearby(q: Partition, alpha: Array, low: Node, high: Node) -> tuple[Array, Solution]:
    """An α near `alpha` and the predictive's region for it, in one pass unless on a plateau.

    A region of whole values serves a step of α, and this is then the middle of that step.
    """
    room = NEAR_ENOUGH * jnp.minimum(alpha - low.alpha, high.alpha - alpha)
    slack = room - q.spacing * jnp.exp(q.highest) / 2
    bracket = Bracket(low.probes.low, high.probes.high)
    found = _probed(search.solve(q, alpha, NODE_TOLERANCE, bracket, slack=slack), alpha, slack)
    middle = (found.knot.alpha + _step_end(q, found.knot)) / 2
    is_near = jnp.abs(found.knot.alpha - alpha) < slack
    return loops.materialised((jnp.where(is_near, middle, alpha), found))


def _step_end(partition: Partition, knot: Knot) -> Array:
    """The α at which the region of `knot` can spare its last value."""
    return knot.alpha + partition.spacing * jnp.exp(knot.level)


def _probed(found: Solution, alpha: Array, slack: Array) -> Solution:
    """The region of the nearest probe if that is within `slack` of `alpha`, and else `found`."""
    below, above = found.bracket
    knot = loops.where(alpha - below.alpha < above.alpha - alpha, below, above)
    probed = Solution(knot, sharp(knot.level), Bracket(knot, knot))
    return loops.where(jnp.abs(knot.alpha - alpha) < slack, probed, found)

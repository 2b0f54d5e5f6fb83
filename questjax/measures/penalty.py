"""The truth's volume times its penalty, at one α and integrated over all.

Let S(α) = ∫ affinity(p, q) over the intersection of the two regions: the mass that they *share*.
Then the penalty is min(cap, (1 − α) / S), and the integrated total is ∫ V · penalty dα.

S falls with α, and is nearly linear where the penalty is anything but. It reaches zero at the
*parting*, the last α at which the regions meet; the penalty has a pole there, and is at its cap
from there on. So S is what gets interpolated, the pole is integrated in closed form, and nodes are
added one by one where the integral is least certain, for as long as a row needs them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import GAUSS, change, clip, finite, sharp
from questjax.cells.partition import Pair, Partition
from questjax.measures.divergences import AFFINITIES
from questjax.regions import curve, derivatives, search, volumes
from questjax.regions.curve import Bracket
from questjax.regions.overlap import agreement
from questjax.regions.refinement import Estimate, neighbours, refine
from questjax.regions.search import Solution
from questjax.runtime import loops
from questjax.runtime.compiling import compiled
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
# The first node stands for all smaller α. No node is closer to 1, where float32 loses the peak.
FIRST_ALPHA = 1e-3
LAST_MASS = 1e-3
# Nodes stay this share of α (1 − α) apart. Any closer, and rounding would decide the slope of S
# between them, on which the integral's derivative rests.
CLOSEST = 1e-2
# Any level of the predictive gives a node. So the first probe will do that comes within this share
# of the way from the wanted α to the nearest node.
LANDING = 0.8
# A node aims this share past a near parting, or short of a far one, so that the bracket around it
# shrinks most. It stays within these shares of the bracket.
OVERSHOOT, NEAREST, FARTHEST = 0.15, 0.03, 0.85
# The weights in the estimate of a piece's error: of the bend that is seen in S, of one that may
# hide between collinear nodes, of a change in the penalty, and of the penalty's whole range. They
# were chosen on 3,000 random ensembles, among them flat tops and tied peaks.
SEEN_BEND, HIDDEN_BEND, PENALTY_CHANGE, MISJUDGED = 0.33, 0.45, 0.02, 0.15
# Regions of whole values change in steps. S may be off by the first share of a value's mass, and
# nothing before the parting foretells it.
STAIR, MISJUDGED_STEP = 0.2, 0.5
# Errors are estimated with at most this cap; an infinite one would draw every node to one place.
LARGEST_CAP = 1e6
# Regions that would part this far along the last piece, or later, shrink to the same place.
LASTING = 0.9


class Node(NamedTuple):
    alpha: Array
    volume: Array  # the truth's
    beyond: Array  # the area under the truth's coverage curve from here to α = 1
    shared: Array
    probes: Any  # the predictive's `Bracket` around it, while nodes are being added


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


@compiled("divergence")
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


@compiled("divergence", "resolution")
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
        alpha = loops.materialised(_next_alpha(before, low, high))
        alpha, theirs = _landing(q.replace(resolved=q.resolved & active), alpha, low, high)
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
        node = loops.materialised(Node(alpha, knot.volume, beyond, shared, theirs.bracket))
        value, error = _estimates(before, low, node, high, jnp.minimum(cap, LARGEST_CAP), p.grain)
        return node, Estimate(value, jnp.where(pair.resolved, error, 0))

    whole = jnp.where(jnp.isfinite(area.whole), area.whole, area.beyond[0]) + rounding_up
    bottom, top = jax.tree.map(lambda a: a + zero, curve.whole(q))
    first = Node(zero, area.knots.entries.volume[0], whole, zero + 1, Bracket(bottom, bottom))
    last = Node(zero + 1, zero, zero, zero, Bracket(top, top))
    capacity = padded(math.ceil(NODES * max(resolution, 1) * (1 + p.cells.GRAIN)))
    nodes, error = refine(first, last, divide, TOLERANCE / resolution**2, capacity)
    nodes = nodes.holding(nodes.entries._replace(probes=None))

    def pieces(nodes: Node) -> tuple[Node, Node, Node]:
        return neighbours(nodes, -1), nodes, neighbours(nodes, 1)

    def integral(piece: tuple[Node, Node, Node]) -> Array:
        areas = piece[1].beyond - piece[2].beyond
        return jnp.where(areas > 0, areas * _mean_penalty(*piece, cap), 0)

    def by_shared(shared: Array) -> Array:
        return integral(pieces(nodes.entries._replace(shared=shared))).sum()

    def shared_change(entry: tuple[Array, Array]) -> Array:
        alpha = clip(entry[0], p.floor, 1 - LAST_MASS)
        both = ((each, search.solve(each, alpha, search.WIDE_TOLERANCE)) for each in (p, q))
        return (
            entry[1]
            * (1 - entry[0])
            * change(agreement(pair, affinity, *both, differentiated=True))
        )

    value = nodes.holding(pieces(nodes.entries)).sum(integral)
    if p.differentiated:
        # By the chain rule, through the area of each piece and through S at each node.
        alphas, shared, beyond = nodes.entries.alpha, nodes.entries.shared, nodes.entries.beyond
        areas, penalties = (
            beyond - neighbours(beyond, 1),
            _mean_penalty(*pieces(nodes.entries), cap),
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
    """An α near `alpha` and the predictive's region for it, in one pass unless on a plateau."""
    slack = LANDING * (1 - q.cells.GRAIN) * jnp.minimum(alpha - low.alpha, high.alpha - alpha)
    tolerance = jnp.maximum(slack / jnp.minimum(alpha, 1 - alpha), NODE_TOLERANCE)
    found = search.solve(q, alpha, tolerance, Bracket(low.probes.low, high.probes.high))
    probed = _probed(found, alpha, slack)
    return loops.materialised((jnp.where(slack > 0, probed.knot.alpha, alpha), probed))


def _probed(found: Solution, alpha: Array, slack: Array) -> Solution:
    """The region of the nearest probe if that is within `slack` of `alpha`, and else `found`."""
    below, above = found.bracket
    knot = loops.where(alpha - below.alpha < above.alpha - alpha, below, above)
    probed = Solution(knot, sharp(knot.level), Bracket(knot, knot))
    return loops.where(jnp.abs(knot.alpha - alpha) < slack, probed, found)


def _parting(before: Node, low: Node, high: Node) -> Array:
    """How far from `low` towards `high` S would reach zero, if it fell as it did before."""
    fall = jnp.where(before.alpha > 0, before.shared - low.shared, 0) * (high.alpha - low.alpha)
    falls = fall > 1e-12
    share = low.shared * (low.alpha - before.alpha) / jnp.where(falls, fall, 1)
    return jnp.where(falls, share, 1e3)


def _next_alpha(before: Node, low: Node, high: Node) -> Array:
    """Near the parting if the piece holds it, and else in the middle."""
    parting = _parting(before, low, high)
    aimed = parting * jnp.where(parting < 0.5, 1 + OVERSHOOT, 1 - OVERSHOOT)
    holds = (high.shared <= 0) & (parting < 1 + OVERSHOOT)
    share = jnp.where(holds, clip(aimed, NEAREST, FARTHEST), 0.5)
    alpha = low.alpha + share * (high.alpha - low.alpha)
    alpha = jnp.where(low.alpha > 0, alpha, jnp.minimum(high.alpha / 8, FIRST_ALPHA))
    return jnp.minimum(alpha, jnp.maximum(1 - LAST_MASS, low.alpha))


def _penalty(alpha: Array, shared: Array, cap: Array) -> Array:
    return jnp.where(shared > 0, clip((1 - alpha) / jnp.where(shared > 0, shared, 1), 1, cap), cap)


def _estimates(before: Node, low: Node, new: Node, high: Node, cap: Array, grain: Any) -> Estimate:
    """The rough integrals over the two pieces beside a `new` node, and their errors.

    If the slope of S changes by `bend` at the node, S may be off its chord by bend · width / 8 on
    either side, and the penalty by penalty² / (1 − α) times that. As S only falls, the penalty
    also lies between its values for the piece's outermost α and S.
    """

    def slope(a: Node, b: Node) -> Array:
        return (a.shared - b.shared) / (b.alpha - a.alpha)

    # Beyond the parting S is flat, which says nothing of its bend before.
    other = jnp.where(high.shared > 0, slope(new, high), slope(before, low))
    bend = jnp.abs(slope(low, new) - other)
    known = (low.alpha > 0) & ((high.shared > 0) | (before.alpha > 0))
    bend = jnp.where(known, clip(bend, 0, 1e3), 1)
    halves = [node._replace(probes=None) for node in (low, new, high)]
    low, high = (jax.tree.map(lambda *a: jnp.stack(a), *halves[i : i + 2]) for i in (0, 1))
    width, area = high.alpha - low.alpha, low.beyond - high.beyond
    a, b = _penalty(low.alpha, low.shared, cap), _penalty(high.alpha, high.shared, cap)
    extent = _penalty(low.alpha, high.shared, cap) - _penalty(high.alpha, low.shared, cap)
    bend = SEEN_BEND * bend + HIDDEN_BEND * width / (1 - low.alpha)
    value_mass = jnp.where(grain > 0, width * grain / (low.volume - high.volume + grain), 0)
    misjudged = jnp.where(grain > 0, MISJUDGED_STEP, MISJUDGED).astype(width.dtype)
    missed = (bend * width / 8 + STAIR * value_mass) * a * b / (1 - low.alpha - width / 2)
    missed = jnp.where(high.shared > 0, missed + PENALTY_CHANGE * jnp.abs(a - b), jnp.inf)
    # S is not known at α = 0, but can have been larger by no more than twice the width.
    unknown = b - _penalty(high.alpha, high.shared + 2 * width, cap)
    error = jnp.where(low.alpha > 0, jnp.minimum(missed, misjudged * jnp.abs(extent)), unknown)
    least = jnp.where(high.alpha < 1, CLOSEST * high.alpha * (1 - high.alpha), 2 * LAST_MASS)
    typical = jnp.where(low.alpha > 0, jnp.where(high.shared > 0, jnp.sqrt(a * b), a), b)
    return Estimate(area * typical, jnp.where(width > least, area * error, 0))


def _mean_penalty(before: Node, low: Node, high: Node, cap: Array) -> Array:
    """The mean of the penalty from `low` to `high`, weighted by the volume.

    Along the piece, at the share s, the volume and S are taken as linear. If the regions part
    within it, S goes on as it fell before. The penalty is free up to the s at which S meets
    (1 − α) / cap, and capped from there. With S = start · exp(x · fall) for x from 0 to 1,

        ∫ g(s) / S ds = free · fall / (start · (exp(fall) − 1)) · ∫ g(s(x)) dx,

    which has no pole, so three Gauss nodes in x are enough.
    """
    parting, met = _parting(before, low, high), low.shared > 0
    # S can't last beyond `high`, but its end keeps the derivative of the estimate.
    reach = jnp.minimum(lax.stop_gradient(parting), 1) + jnp.where(parting < 2, change(parting), 0)
    limits = (1 - low.alpha) / cap, (1 - high.alpha) / cap
    start = jnp.where(met, jnp.maximum(low.shared, limits[0]), 1)
    end = jnp.where(high.shared > 0, high.shared, start * (1 - 1 / jnp.maximum(reach, 1e-6)))
    room, excess = start - limits[0], limits[1] - end
    free = jnp.where(excess > 0, room / jnp.where(excess > 0, room + excess, 1), 1)
    ratio = jnp.where(excess > 0, limits[0] + free * (limits[1] - limits[0]), end) / start
    # S rises only where values are whole. A fall of zero would give 0 / 0.
    fall = jnp.log(clip(ratio, 1e-30, 1e30))
    fall = jnp.where(jnp.abs(fall) > 1e-4, fall, -1e-4 + change(fall))

    def weight(s: Array) -> Array:
        total = low.volume + high.volume
        return (
            2 * (low.volume + s * (high.volume - low.volume)) * jnp.where(total > 0, 1 / total, 0)
        )

    shares = [(free * jnp.expm1(x * fall) / jnp.expm1(fall), w) for x, w in GAUSS[3]]
    mean = sum(w * weight(s) * (1 - low.alpha - s * (high.alpha - low.alpha)) for s, w in shares)
    capped = jnp.where(excess > 0, cap * (1 - free) * weight((1 + free) / 2), 0)
    penalty = free * mean * fall / (jnp.expm1(fall) * start) + capped
    penalty = jnp.where(jnp.isinf(cap) & (high.shared <= 0), cap, penalty)

    # The first piece has the penalty of its end. The last has that of its start, if it lasts.
    def at(node: Node) -> Array:
        return (1 - node.alpha) / jnp.maximum(
            node.shared, jnp.maximum((1 - node.alpha) / cap, 1e-15)
        )

    lasting = (high.alpha == 1) & ((parting > LASTING) | (low.alpha > 1 - 3 * LAST_MASS))
    penalty = jnp.where(low.alpha > 0, jnp.where(lasting, at(low), penalty), at(high))
    penalty = jnp.where(met & ((low.alpha > 0) | (high.shared > 0)), penalty, cap)
    return jnp.where(penalty < 1, 1 + change(penalty), penalty)

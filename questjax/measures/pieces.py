"""The pieces of the integrated total: what lies between two nodes, and how certain that is.

Regions of whole values change in steps. A node then stands for its whole step, on which the total
is constant, and only the gaps between steps are interpolated. Once those close, the sum is exact.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.cells.base import GAUSS, change, clip
from questjax.regions.refinement import Estimate

# The first node stands for all smaller α. No node is closer to 1, where float32 loses the peak.
FIRST_ALPHA = 1e-3
LAST_MASS = 1e-3
# Nodes stay this share of α (1 − α) apart. Any closer, and rounding would decide the slope of S
# between them, on which the integral's derivative rests.
CLOSEST = 1e-2
# A narrower gap between two steps is their rounding.
CLOSEST_STEPS = 1e-4
# A node aims this share past a near parting, or short of a far one, so that the bracket around it
# shrinks most. It stays within these shares of the bracket.
OVERSHOOT, NEAREST, FARTHEST = 0.15, 0.03, 0.85
# The weights in the estimate of a piece's error: of the bend that is seen in S, of one that may
# hide between collinear nodes, of a change in the penalty, and of the penalty's whole range. They
# were chosen on 3,000 random ensembles, among them flat tops and tied peaks.
SEEN_BEND, HIDDEN_BEND, PENALTY_CHANGE, MISJUDGED = 0.33, 0.45, 0.02, 0.15
# Between two steps, one region may have lost a value that the other still holds. So S may be off by
# the first share of a value's mass however narrow the gap, and nothing foretells the parting.
STAIR, MISJUDGED_STEP = 0.7, 0.5
# Regions that would part this far along the last piece, or later, shrink to the same place.
LASTING = 0.9


class Node(NamedTuple):
    alpha: Array
    volume: Array  # the truth's
    beyond: Array  # the area under the truth's coverage curve from here to α = 1
    shared: Array
    reach: Array | None  # where values are whole, how far to either side both regions stay the same
    probes: Any  # the predictive's `Bracket` around it, while nodes are being added


def centred(node: Node, starts: list[Array], ends: list[Array]) -> Node:
    """`node` in the middle of its step, which runs from the last start to the first end."""
    start = jnp.minimum(functools.reduce(jnp.maximum, starts), node.alpha)
    end = jnp.maximum(functools.reduce(jnp.minimum, ends), node.alpha)
    return _moved(node, (start + end) / 2 - node.alpha)._replace(reach=(end - start) / 2)


def _moved(node: Node, shift: Array) -> Node:
    """The same regions at another α of their step."""
    rest = jnp.where(node.alpha < 1, 1 - shift / (1 - node.alpha), 0)
    beyond = node.beyond - node.volume * shift
    return node._replace(alpha=node.alpha + shift, beyond=beyond, shared=node.shared * rest)


def gap(low: Node, high: Node) -> tuple[Node, Node]:
    """The ends of what is unknown between two nodes."""
    if low.reach is None or high.reach is None:
        return low, high
    low, high = _moved(low, low.reach), _moved(high, -high.reach)
    # The areas are interpolated, and their error must not stay when the gap closes.
    width = jnp.maximum(high.alpha - low.alpha, 0)
    most = jnp.where(low.alpha > 0, low.volume * width, jnp.where(width > 0, jnp.inf, 0))
    area = clip(low.beyond - high.beyond, high.volume * width, most)
    return low._replace(beyond=high.beyond + area), high


def integral(before: Node, low: Node, high: Node, cap: Array) -> Array:
    """∫ V · penalty dα from `low` to `high`."""
    start, stop = gap(low, high)
    area = start.beyond - stop.beyond
    between = jnp.where(area > 0, area * mean_penalty(before, start, stop, cap), 0)
    return between + _on_step(low, cap) + _on_step(high, cap)


def _on_step(node: Node, cap: Array) -> Array | int:
    """The integral over half of a node's step."""
    if node.reach is None:
        return 0
    total = node.volume * _penalty(node.alpha, node.shared, cap)
    return jnp.where(node.reach > 0, node.reach * total, 0)


def _parting(before: Node, low: Node, high: Node) -> Array:
    """How far from `low` towards `high` S would reach zero, if it fell as it did before."""
    fall = jnp.where(before.alpha > 0, before.shared - low.shared, 0) * (high.alpha - low.alpha)
    falls = fall > 1e-12
    share = low.shared * (low.alpha - before.alpha) / jnp.where(falls, fall, 1)
    return jnp.where(falls, share, 1e3)


def next_alpha(before: Node, low: Node, high: Node) -> Array:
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


def estimates(before: Node, low: Node, new: Node, high: Node, cap: Array, spacing: Any) -> Estimate:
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
    nodes = [jax.tree.map(lambda *a: jnp.stack(a), *halves[i : i + 2]) for i in (0, 1)]
    low, high = gap(*nodes)
    width, area = high.alpha - low.alpha, low.beyond - high.beyond
    a, b = _penalty(low.alpha, low.shared, cap), _penalty(high.alpha, high.shared, cap)
    extent = _penalty(low.alpha, high.shared, cap) - _penalty(high.alpha, low.shared, cap)
    off_chord = (SEEN_BEND * bend + HIDDEN_BEND * width / (1 - low.alpha)) * width / 8
    per_mass = a * b / (1 - low.alpha - width / 2)
    missed = off_chord * per_mass + PENALTY_CHANGE * jnp.abs(a - b)
    if low.reach is None:
        missed = jnp.where(high.shared > 0, missed, jnp.inf)
        error, closest = jnp.minimum(missed, MISJUDGED * jnp.abs(extent)), CLOSEST
    else:
        values = jnp.maximum((low.volume - high.volume) / spacing, 1)
        missed += STAIR * per_mass * (nodes[1].alpha - nodes[0].alpha) / values
        error = jnp.where(high.shared > 0, missed, MISJUDGED_STEP * jnp.abs(extent))
        closest = CLOSEST_STEPS
    # S is not known at α = 0, but can have been larger by no more than twice the width.
    error = jnp.where(low.alpha > 0, error, b - _penalty(high.alpha, high.shared + 2 * width, cap))
    least = jnp.where(high.alpha < 1, closest * high.alpha * (1 - high.alpha), 2 * LAST_MASS)
    typical = jnp.where(low.alpha > 0, jnp.where(high.shared > 0, jnp.sqrt(a * b), a), b)
    value = area * typical + sum(_on_step(node, cap) for node in nodes)
    return Estimate(value, jnp.where(width > least, area * error, 0))


def mean_penalty(before: Node, low: Node, high: Node, cap: Array) -> Array:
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

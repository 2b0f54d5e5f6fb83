"""The penalised volume of a pair of tables, at one α and integrated over all.

The integral is dominated by the last α at which the two regions still meet: there the penalty
shoots up to its cap. So its nodes are placed one by one where they matter most, and between them
the overlap, which is nearly linear, is interpolated instead of the penalty.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import curve, motion, native, region
from questjax.regions.cells import Cut, clip, sharp
from questjax.regions.curve import Bracket, Knot
from questjax.regions.pair import Affinity, Pair, overlap
from questjax.regions.table import GAUSS, Table
from questjax.runtime import loops

# Nodes of the integral, for quick densities with light tails and for all others.
NODES = 18
HARD_NODES = 48
# How closely a node's thresholds are solved; a quick integral is good to about 1 % anyway.
NODE_TOLERANCE, QUICK_NODE_TOLERANCE = 1e-4, 1e-2
# The same for a quick table's threshold at one α.
QUICK_TOLERANCE = 2e-4
PREDICTIVE_KNOTS = 20
# The first node stands for all smaller α. No node is closer to 1, where float32 loses the peak.
FIRST_ALPHA = 1e-3
LAST_MASS = 1e-3
# Nodes stay this share of α (1 − α) apart. Any closer, and rounding would decide the slope of the
# overlap between them, on which the integral's derivative rests.
CLOSEST = 1e-2

Solved = tuple[Knot, Cut]


class Node(NamedTuple):
    alpha: Array
    volume: Array
    beyond: Array  # the area under the truth's coverage curve from here to α = 1
    shared: Array  # (1 − α) (1 − D/M)
    their_level: Array
    their_volume: Array

    @property
    def theirs(self) -> Knot:
        """The predictive's knot."""
        return Knot(self.their_level, self.their_volume, self.alpha)


def local(
    pair: Pair, affinity: Affinity, cap: Array, alpha: Array, resolution: float
) -> tuple[Array, Array]:
    """The truth's volume and the total uncertainty at `alpha`."""
    ours, theirs = (
        curve.solve(
            t, alpha, (QUICK_TOLERANCE if t.source.quick else region.TOLERANCE) / resolution
        )
        for t in (pair.p, pair.q)
    )
    volume = region.volume(pair.p, alpha, *ours)
    agreement = _agreement(pair, affinity, ours, theirs)
    if pair.p.source.live:
        agreement += motion.change(_agreement(pair, affinity, ours, theirs, live=True))
    meets = agreement * cap > 1
    total = volume * jnp.where(
        meets, 1 / jnp.where(meets & (agreement < 1), agreement, 1), lax.stop_gradient(cap)
    )
    total = jnp.where(volume == 0, 0, total)
    known = pair.resolved & region.is_possible(pair.q, alpha) & (cap >= 1)
    return volume, jnp.where(known, total, jnp.nan)


def guide_to(q: Table) -> Knot | None:
    """A few knots of the predictive's coverage curve, from which its thresholds are found."""
    return None if q.source.quick else curve.trace(q, PREDICTIVE_KNOTS)


def integrated(
    pair: Pair,
    affinity: Affinity,
    cap: Array,
    area: region.Area,
    guide: Knot | None,
    resolution: float,
) -> Array:
    """∫ V_α · penalty dα, given the `area` under the truth's curve and a `guide` to the other's."""
    p, q, cap = pair.p, pair.q, lax.stop_gradient(cap)
    if p.source.atom:
        return jnp.where(pair.resolved, 0, jnp.nan) * p.scale
    quick = p.source.quick and q.source.quick
    tolerance = (QUICK_NODE_TOLERANCE if quick else NODE_TOLERANCE) / resolution
    count = math.ceil(resolution * (NODES if quick else HARD_NODES))

    def divide(before: Node, low: Node, high: Node) -> Node:
        alpha = _next_alpha(before, low, high)
        if guide is None:
            # With no plateau, any level gives a node, so one pass that comes near `alpha` will do.
            near = curve.towards(q, Bracket(low.theirs, high.theirs), alpha)
            alpha, theirs = near.alpha, (near, sharp(near.level))
        else:
            theirs = curve.solve(q, alpha, tolerance, curve.around(guide, alpha))
        index = curve.locate(area.knots, alpha)
        below, (above, beyond) = (
            loops.pick(area.knots, index),
            loops.pick((area.knots, area.beyond), index + 1),
        )
        ours = curve.solve(p, alpha, tolerance, Bracket(below, above))
        knot = ours[0]
        beyond += Bracket(knot, above).area()
        if p.source.discrete:
            # The knot lies at the α that its whole values leave out, and the count is rounded up.
            beyond += p.scale * (1 - knot.alpha) / 2 - knot.volume * (alpha - knot.alpha)
        beyond = clip(beyond, high.beyond, low.beyond)
        shared = (1 - alpha) * _agreement(pair, affinity, ours, theirs)
        return Node(alpha, knot.volume, beyond, shared, theirs[0].level, theirs[0].volume)

    zero = jnp.zeros_like(p.scale)
    whole = jnp.where(jnp.isfinite(area.whole), area.whole, area.beyond[0])
    whole += p.scale / 2 * p.source.discrete
    bottom, top = jax.tree.map(lambda a: a + zero, curve.ends(q))
    first = Node(zero, area.knots.volume[0], whole, zero + 1, bottom.level, bottom.volume)
    last = Node(zero + 1, zero, zero, zero, top.level, top.volume)
    nodes = curve.refine(first, last, count, lambda a, b: _doubt(a, b, cap), divide)
    areas = -jnp.diff(nodes.beyond, axis=0)
    if p.source.live:
        areas *= 1 + region.relative_change(p, nodes.alpha)
        alphas = clip(nodes.alpha, p.source.floor, 1 - LAST_MASS)
        solved = (curve.solve(table, alphas, NODE_TOLERANCE / resolution) for table in (p, q))
        moved = (1 - nodes.alpha) * motion.change(_agreement(pair, affinity, *solved, live=True))
        nodes = nodes._replace(shared=nodes.shared + jnp.where(nodes.shared > 0, moved, 0))

    def add_up() -> Array:
        return loops.total(jnp.where(areas > 0, areas * _mean_penalties(nodes, cap), 0))

    value = add_up() if p.source.live else native.stage(add_up)
    value = jnp.where(jnp.isfinite(area.whole), value, area.whole)
    return region.in_units(p, value, pair.resolved & (cap >= 1))


def _agreement(pair: Pair, affinity: Affinity, *solved: Solved, live: bool = False) -> Array:
    """1 − D/M of the two solved regions."""
    tables = pair.p, pair.q
    masses = [1 - knot.alpha for knot, _ in solved]
    levels: list[Any] = [None, None]
    for i, (table, (_, cut)) in enumerate(zip(tables, solved, strict=True)):
        if live and table.source.discrete:
            masses[i] -= motion.drift(table, cut).alpha
        elif live:
            levels[i] = motion.drift(table, cut).level

    def term(entry: tuple[Any, ...]) -> Array:
        moves = motion.motions(entry[0], entry[2], *tables) if live else [None, None]

        def side(i: int) -> tuple[Any, Any]:
            cells, move, cut = entry[i], moves[i], solved[i][1]
            unit = cells.width * (tables[i].scale / masses[i])
            if move is None:
                return cells.span(cut), lambda x: unit * cells.density(x)
            span = (
                cells.span(cut)
                if levels[i] is None
                else motion.moved_span(cells, move, cut, levels[i])
            )
            return span, lambda x: unit * cells.density(x) * (1 + move.width + move.level(x))

        return overlap(affinity, side(0), side(1))

    return pair.stack.sum(term, reversible=live)


def _penalty(node: Node, cap: Array) -> Array:
    return jnp.where(node.shared > 0, clip((1 - node.alpha) / node.shared, 1, cap), cap)


def _doubt(low: Node, high: Node, cap: Array) -> Array:
    """A rough size of the error that the integral may have between two nodes."""
    # An infinite cap would draw every node to one place.
    cap = jnp.minimum(cap, 1e6)
    a, b = _penalty(low, cap), _penalty(high, cap)
    a = jnp.where(low.alpha > 0, a, b / 1.2)
    width = high.alpha - low.alpha
    # Even equal penalties may hide a bump, unless the regions have already parted.
    doubt = (a - b) ** 2 / jnp.maximum(a, b) + 0.02 * width * jnp.minimum(a, b)
    least = jnp.where(high.alpha < 1, CLOSEST * high.alpha * (1 - high.alpha), 2 * LAST_MASS)
    open_ = (low.shared > 0) & (width > least)
    return jnp.where(open_, doubt * (low.beyond - high.beyond), 0)


def _parting(before: Node, low: Node, high: Node) -> Array:
    """How far from `low` towards `high` the overlap would reach zero, if it fell as before."""
    fall = jnp.where(before.alpha > 0, before.shared - low.shared, 0) * (high.alpha - low.alpha)
    falls = fall > 1e-12
    return jnp.where(
        falls, low.shared * (low.alpha - before.alpha) / jnp.where(falls, fall, 1), 1e3
    )


def _next_alpha(before: Node, low: Node, high: Node) -> Array:
    parting = _parting(before, low, high)
    # Just past a near parting, or just short of a far one, so that the bracket shrinks most.
    aimed = clip(jnp.where(parting < 0.5, 1.15 * parting, 0.85 * parting), 0.03, 0.85)
    share = jnp.where((high.shared <= 0) & (parting < 1.1), aimed, 0.5)
    alpha = low.alpha + share * (high.alpha - low.alpha)
    alpha = jnp.where(low.alpha > 0, alpha, jnp.minimum(high.alpha / 8, FIRST_ALPHA))
    return jnp.minimum(alpha, jnp.maximum(1 - LAST_MASS, low.alpha))


def _mean_penalties(nodes: Node, cap: Array) -> Array:
    """The mean penalty between each node and the next, weighted by the volume."""
    low, high = curve.pieces(nodes)
    before = jax.tree.map(lambda a: jnp.concatenate([a[:1], a[:-1]]), low)
    parting = _parting(before, low, high)
    # The overlap can't last beyond `high`, but its end keeps the derivative of the estimate.
    reach = jnp.minimum(lax.stop_gradient(parting), 1) + jnp.where(
        parting < 2, motion.change(parting), 0
    )
    floors = (1 - low.alpha) / cap, (1 - high.alpha) / cap
    met = low.shared > 0
    start = jnp.where(met, jnp.maximum(low.shared, floors[0]), 1)
    end = jnp.where(high.shared > 0, high.shared, start * (1 - 1 / jnp.maximum(reach, 1e-6)))
    # From `free` of the way on, the penalty is at its cap.
    room, excess = start - floors[0], floors[1] - end
    free = jnp.where(excess > 0, room / jnp.where(excess > 0, room + excess, 1), 1)
    ratio = jnp.where(excess > 0, floors[0] + free * (floors[1] - floors[0]), end) / start
    fall = jnp.log(clip(ratio, 1e-30, 1 - 1e-4))

    def weight(share: Array) -> Array:
        sum_ = low.volume + high.volume
        return (
            2 * (low.volume + share * (high.volume - low.volume)) * jnp.where(sum_ > 0, 1 / sum_, 0)
        )

    # Gauss points evenly spaced in the log of the overlap take the pole out of 1 / overlap.
    shares = [(free * jnp.expm1(x * fall) / jnp.expm1(fall), w) for x, w in GAUSS]
    mean = sum(w * weight(s) * (1 - low.alpha - s * (high.alpha - low.alpha)) for s, w in shares)
    capped = jnp.where(excess > 0, cap * (1 - free) * weight((1 + free) / 2), 0)
    penalties = free * mean * fall / (jnp.expm1(fall) * start) + capped
    penalties = jnp.where(jnp.isinf(cap) & (high.shared <= 0), cap, penalties)
    # Regions that shrink to the same place keep their penalty to the end.
    lasting = (high.alpha == 1) & ((parting > 0.9) | (low.alpha > 1 - 3 * LAST_MASS))
    ends = [
        (1 - n.alpha) / jnp.maximum(n.shared, jnp.maximum((1 - n.alpha) / cap, 1e-15))
        for n in (low, high)
    ]
    penalties = jnp.where(low.alpha > 0, jnp.where(lasting, ends[0], penalties), ends[1])
    penalties = jnp.where(met & ((low.alpha > 0) | (high.shared > 0)), penalties, cap)
    return jnp.where(penalties < 1, 1 + motion.change(penalties), penalties)

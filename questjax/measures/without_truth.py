"""The first-order measures with no true density: means over the members, which stand in for it.

    V(α) = mean of V_α(member)
    A(α) = mean agreement of a member's region with the predictive's
    local total      = V(α) / A(α)
    integrated total = ∫ V dα / Ā,    Ā = ∫ V A dα / ∫ V dα

A is bounded, so a fixed rule of quadrature gives Ā, and the predictive's regions serve all members.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import leggauss
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.cells.partition import Partition
from questjax.densities import mixtures, structure
from questjax.densities.mixtures import Mixture, average
from questjax.measures import baselines, penalty, standard, thinning
from questjax.measures.divergences import AFFINITIES
from questjax.measures.members import count_of, over_members
from questjax.measures.settings import Settings
from questjax.measures.standard import Own
from questjax.regions import overlap, queries, search, volumes
from questjax.regions.search import Solution
from questjax.runtime import Rows, interpreted, nan_derivative, over_blocks, stage, when

# Gauss nodes for Ā at the usual resolution. With one local α they fill a block.
NODES, BLOCK = 9, 10
# A has a kink where two regions part, and so its derivative a jump, which takes more nodes.
DERIVATIVE_NODES = 29
# A member's errors are averaged, so its thresholds are searched for this many times more loosely.
LOOSER = 10
# Regions of whole values change in steps. If the integrated volume is under this many values the
# steps are high, and Ā takes this many even nodes instead.
FEW_VALUES, STEP_NODES = 30, 120
# The standard errors up to which thinned members are trusted: of a volume or an agreement, as a
# share of it, and of the mutual information, as a share of it or else in nats.
THINNING_ERROR, INFORMATION_ERROR, LEAST_INFORMATION = 1.5e-3, 1e-2, 5e-5


class Means(NamedTuple):
    """Over the members, or of each. What was not asked for is None."""

    entropy: Any
    area: Any  # ∫ V dα
    volumes: Any  # V at each α, on the last axis
    agreements: Any


class Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray


def measures(
    rows: Rows, members: Mixture, points: Any, alpha: Array, cap: Array, settings: Settings
) -> dict[str, Array]:
    """Those that `settings` wants. `points` describe the members, if they are to be thinned."""
    q: Any = None
    wants, entropy = settings.wants, None
    nodes = (DERIVATIVE_NODES if rows.differentiated else NODES) * max(settings.resolution, 1)
    gauss, even = _gauss(math.ceil(nodes), rows.dtype), _even(settings.resolution, rows.dtype)
    first = min(gauss.nodes[0], even.nodes[0] if structure.is_discrete(members) else 1)
    # Cells reach a tenth of the least α that they are made for.
    accuracy = queries.accuracy(rows, settings.coarse, alpha, also=8 * float(first))
    accuracy = accuracy._replace(moment=1.0, ranked=points is None)
    if wants("local.total", "integrated.total", "entropy.epistemic", "entropy.total"):
        q = kinds.partition(predictive := mixtures.padded(members, rows), rows, accuracy)
    if wants("entropy.epistemic", "entropy.total"):
        entropy = baselines.entropy(predictive, q)

    def means(rule: Rule | None, alpha: Array | None) -> Means:
        alphas = _joined(alpha, rule, shape=rows.shape)

        def of(members: Mixture) -> Means:
            return _of_each(rows, members, q, alphas, accuracy, settings)

        def of_all() -> Means:
            return _averaged(of(members), mixtures.weights_of(members))

        if points is None or rows.differentiated:
            return of_all()
        some, sample = thinning.sample(
            members, points, thinning.kept(count_of(members), settings.resolution)
        )
        found = _averaged(each := of(some), sample.weights)
        is_rough = _is_rough(sample, each, found, entropy, rule)
        return when(is_rough, lambda: _chosen(is_rough, of_all(), found), lambda: found)

    rule = gauss if wants("integrated.total") else None
    found = means(rule, alpha if wants("local.aleatoric", "local.total") else None)
    agreement = None if rule is None else _mean_agreement(found, rule)
    if rule is not None and structure.is_discrete(members):
        are_few, smooth = _are_few(found.area), agreement
        agreement = when(
            are_few,
            lambda: _chosen(are_few, _mean_agreement(means(even, None), even), smooth),
            lambda: smooth,
        )
    questions = alpha.shape[len(rows.shape) :]
    in_steps = structure.is_discrete(members) and rows.differentiated
    return _measures(
        found, entropy, agreement, cap, questions, settings=settings, in_steps=in_steps
    )


@interpreted("questions", "settings", "in_steps")
def _measures(
    found: Means,
    entropy: Any,
    agreement: Any,
    cap: Array,
    questions: Any,
    settings: Settings,
    in_steps: bool,
) -> dict[str, Array]:
    def local(values: Array) -> Array:
        return values[..., : math.prod(questions)].reshape(values.shape[:-1] + questions)

    def information() -> Array:
        return jnp.maximum(entropy - found.entropy, 0)

    def integrated_total() -> Array:
        # For counts it changes mostly in jumps, as values trade ranks. No slope tells of those.
        total = penalty.penalised(found.area, agreement, cap)
        return nan_derivative(total, total) if in_steps else total

    return settings.chosen(
        {
            "entropy.aleatoric": lambda: found.entropy,
            "entropy.epistemic": information,
            "entropy.total": lambda: found.entropy + information(),
            "local.aleatoric": lambda: local(found.volumes),
            "local.total": lambda: local(
                penalty.penalised(found.volumes, found.agreements, cap[..., None])
            ),
            "integrated.aleatoric": lambda: found.area,
            "integrated.total": integrated_total,
        }
    )


def _of_each(
    rows: Rows, members: Mixture, q: Any, alphas: Any, accuracy: Any, settings: Settings
) -> Means:
    """The measures of every member, at `alphas` of shape (α, *rows)."""
    wants, tolerance = settings.wants, search.tolerance_at(settings.coarse)
    block = 1 if alphas is None or len(alphas) == 1 else BLOCK
    theirs, has_area = None, wants("integrated.aleatoric", "integrated.total")
    if wants("local.total", "integrated.total"):
        ends = volumes.end_knots(q.replace(source=None), settings.coarse) if has_area else None
        theirs = q, over_blocks(lambda a: search.solve(q, a, tolerance, ends), alphas, block)

    def own(rows: Rows, member: Distribution, least: Any, alphas: Any, tolerance: float) -> Own:
        member = mixtures.padded(member, rows)
        p = kinds.partition(member, rows, accuracy._replace(least_alpha=least))
        entropy = area = knots = regions = None
        if wants("entropy"):
            entropy = baselines.entropy(member, p)
        if has_area:
            knots = (curve := volumes.area(p, settings.coarse)).knots
            area = volumes.integrated_volume(p, curve)
        if alphas is not None:
            alphas = _for_members(alphas, len(rows.shape) + 1)
            regions = over_blocks(lambda a: search.solve(p, a, tolerance, knots), alphas, block)
        return Own(p, entropy, area, regions)

    def measure(rows: Rows, member: Distribution, shared: Any) -> Means:
        least, alphas, theirs, common = shared
        p, entropy, area, ours = (
            own(rows, member, least, alphas, LOOSER * tolerance)
            if common is None
            else standard.moved(common, member, rows=rows)
        )
        if alphas is None:
            return Means(entropy, area, None, None)
        q, regions = theirs or (None, None)
        pair = q and overlap.paired(p, q)

        def at(some: Any) -> Any:
            alpha, a, b = _for_members(some, len(rows.shape) + 1)
            return _compared(alpha, (p, a), q and (q, b), pair, divergence=settings.divergence)

        return Means(entropy, area, *_last(over_blocks(at, (alphas, ours, regions), block)))

    one, least = standard.member_of(members.component_distribution, rows), accuracy.least_alpha
    common = None if one is None else own(rows, one, least, alphas, tolerance)
    return over_members(measure, members, rows, settings.coarse, (least, alphas, theirs, common))


def _for_members(tree: Any, rank: int) -> Any:
    """Arrays (α, *rows) with an axis for the members, if these have one before the rows."""
    return jax.tree.map(lambda a: a if a.ndim == rank else a[:, None], tree)


@interpreted()
def _last(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


@stage("divergence")
def _compared(
    alpha: Array, ours: tuple[Partition, Solution], theirs: Any, pair: Any, *, divergence: str
) -> tuple[Array, Array | None]:
    volume = volumes.volume(ours[0], alpha, ours[1])
    if theirs is None:
        return volume, None
    found = overlap.agreement(pair, AFFINITIES[divergence], ours, theirs)
    return volume, jnp.where(pair.resolved & volumes.is_possible(theirs[0], alpha), found, jnp.nan)


@interpreted()
def _mean_agreement(found: Means, rule: Rule) -> Array:
    """Ā. Whatever of ∫ V dα the nodes miss lies in the tails, where A is as at the first node."""
    volume, agreement = (a[..., -len(rule.nodes) :] for a in (found.volumes, found.agreements))
    lost = (rule.weights * volume * (agreement - agreement[..., :1])).sum(-1)
    return agreement[..., 0] + lost / jnp.where(found.area > 0, found.area, 1)


@functools.cache
def _gauss(count: int, dtype: Any) -> Rule:
    nodes, weights = leggauss(count)
    return Rule(((1 + nodes) / 2).astype(dtype), (weights / 2).astype(dtype))


def _even(resolution: float, dtype: Any) -> Rule:
    count = math.ceil(STEP_NODES * resolution)
    return Rule(((np.arange(count) + 0.5) / count).astype(dtype), np.full(count, 1 / count, dtype))


@interpreted("shape")
def _joined(alpha: Array | None, rule: Rule | None, *, shape: Any) -> Array | None:
    """The local α and then the rule's nodes, as (α, *rows)."""
    local = [] if alpha is None else [alpha.reshape(*alpha.shape[: len(shape)], -1)]
    parts = [jnp.broadcast_to(a, shape + a.shape[-1:]) for a in local + list(rule or ())[:1]]
    return jnp.moveaxis(jnp.concatenate(parts, -1), -1, 0) if parts else None


@interpreted()
def _averaged(each: Means, weights: Array) -> Means:
    shares = weights.astype(jax.tree.leaves(each)[0].dtype)
    whole = jax.tree.map(lambda a: average(a, shares), each[:2])
    return Means(*whole, *jax.tree.map(lambda a: average(a, shares[..., None], -2), each[2:]))


@interpreted()
def _is_rough(sample: thinning.Sample, each: Means, found: Means, entropy: Any, rule: Any) -> Array:
    """Whether the error that thinning leaves in a row may show."""
    nodes, measured = 0 if rule is None else len(rule.nodes), []
    if each.entropy is not None:
        information = 0.1 if entropy is None else entropy - found.entropy
        allowed = jnp.maximum(INFORMATION_ERROR * information, LEAST_INFORMATION)
        measured.append((each.entropy / jnp.expand_dims(allowed, -1))[..., None])
    if each.area is not None:
        measured.append((each.area / found.area[:, None] / THINNING_ERROR)[..., None])
    for values, mean in zip(each[2:], found[2:], strict=True):
        if values is not None:
            measured.append(
                (values / mean[:, None] / THINNING_ERROR)[..., : mean.shape[-1] - nodes]
            )
    if rule is not None:
        shares = rule.weights * found.volumes[:, None, -nodes:] / found.area[:, None, None]
        mean = _mean_agreement(found, rule)[:, None, None] * THINNING_ERROR
        measured.append((shares * each.agreements[..., -nodes:]).sum(-1, keepdims=True) / mean)
    return (thinning.error(sample, jnp.concatenate(measured, -1)) > 1).any(-1)


@interpreted()
def _are_few(area: Array) -> Array:
    return area < FEW_VALUES


@interpreted()
def _chosen(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition.T, a.T, b.T).T, chosen, other)

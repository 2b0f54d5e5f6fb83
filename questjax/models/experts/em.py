"""EM for one mixture of affine experts with a softmax gate, on weighted and whitened rows.

Rows lie on the last axis of every array, which is the one that the processor vectorises.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from questjax.models.kmeans import kmeans
from questjax.models.products import matmul

# Normal priors, as standard deviations at a typical input: of a gate's logit, and of an expert's
# distance from the common trend. They decide little but what the data leave open, such as the
# sharpness of a gate between separable groups, or the slope of an expert that has lost its rows.
LOGIT_PRIOR = 20.0
MEAN_PRIOR = 3.0
# Added to each Newton system, relative to its trace, to keep it positive definite in float32.
# It shortens steps and leaves the solution where it is.
DAMPING = 1e-6
# How much the inputs count against y in k-means. Clusters of y alone find branches that lie above
# one another; clusters mostly of x find pieces side by side. Each start fails on the other's data,
# so both get a trial, and EM goes on from the better.
INPUT_WEIGHTS = (0.0, 2.0)
TRIAL_ITERATIONS = 15
# The first gate takes each cluster as a normal of this precision: sure of its centre, and soft
# enough at the borders for rows to change experts.
START_PRECISION = 3.0
# k-means only has to find the rough groups; EM refines them.
KMEANS_ITERATIONS = 5
# The products of pairs of inputs are formed this many at a time, which bounds the memory.
PRODUCTS_AT_ONCE = 2**22


class Problem(NamedTuple):
    """What all members share."""

    basis: Float[Array, "term row"]  # a row of ones, then the whitened inputs
    y: Float[Array, " row"]  # of variance about 1
    terms: Float[Array, ""]  # how many rows of the basis are not zero
    min_scale: Float[Array, ""]


class Mixture(NamedTuple):
    """Coefficients of the basis for each expert's logit and mean, and its standard deviation."""

    gate: Float[Array, "component term"]
    mean: Float[Array, "component term"]
    scale: Float[Array, " component"]


class Expectation(NamedTuple):
    """How a mixture explains each row."""

    weight: Float[Array, "component row"]  # the gate, which has not seen y
    responsibility: Float[Array, "component row"]
    residual: Float[Array, "component row"]
    log_density: Float[Array, " row"]


class State(NamedTuple):
    """EM after some iterations."""

    mixture: Mixture
    log_likelihood: Float[Array, ""]
    change: Float[Array, ""]
    iterations: Int[Array, ""]


def fit(
    problem: Problem,
    counts: Float[Array, " row"],
    uniforms: Float[Array, " component"],
    max_iterations: int,
    tolerance: float,
) -> State:
    """Run EM on rows that count `counts` times each, from k-means seeded by `uniforms`."""

    def iterate(state: State) -> State:
        expectation = expect(state.mixture, problem)
        log_likelihood = matmul(expectation.log_density, counts) / counts.sum()
        return State(
            _maximise(state.mixture, expectation, problem, counts),
            log_likelihood,
            jnp.abs(log_likelihood - state.log_likelihood),
            state.iterations + 1,
        )

    def start(input_weight: Array) -> State:
        infinity = jnp.full((), jnp.inf, counts.dtype)
        mixture = _start(problem, counts, uniforms, input_weight)
        return State(mixture, -infinity, infinity, jnp.int32(0))

    # The trials and the final run are stages of one loop, so that an iteration is compiled once.
    def run(stage: Array, best: State) -> State:
        is_trial = stage < len(INPUT_WEIGHTS)
        limit = jnp.where(is_trial, min(TRIAL_ITERATIONS, max_iterations), max_iterations)
        state = jax.lax.while_loop(
            lambda state: (state.change >= tolerance) & (state.iterations < limit),
            iterate,
            _choose(is_trial, jax.tree.map(lambda part: part[stage], starts), best),
        )
        return _choose(is_trial & (state.log_likelihood < best.log_likelihood), best, state)

    starts = jax.vmap(start)(jnp.array(INPUT_WEIGHTS, counts.dtype))
    first = jax.tree.map(lambda part: part[0], starts)
    return jax.lax.fori_loop(0, len(INPUT_WEIGHTS) + 1, run, first)


def _choose(condition: Array, chosen: State, otherwise: State) -> State:
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


def expect(mixture: Mixture, problem: Problem) -> Expectation:
    """The E step."""
    logit = matmul(mixture.gate, problem.basis)
    residual = problem.y - matmul(mixture.mean, problem.basis)
    scale = mixture.scale[:, None]
    weight, log_total = _softmax(logit)
    responsibility, log_joint = _softmax(logit - 0.5 * (residual / scale) ** 2 - jnp.log(scale))
    log_density = log_joint - log_total - 0.5 * math.log(2 * math.pi)
    return Expectation(weight, responsibility, residual, log_density)


def _softmax(logit: Float[Array, "component row"]) -> tuple[Array, Array]:
    """The softmax over components and its log normaliser. XLA is slow to reduce a short axis."""
    top = reduce(jnp.maximum, logit)
    odds = jnp.exp(logit - top)
    total = reduce(jnp.add, odds)
    return odds / total, top + jnp.log(total)


def _maximise(mixture: Mixture, seen: Expectation, problem: Problem, counts: Array) -> Mixture:
    """The M step: one Newton step for each expert's mean, which is exact, and one for its gate."""
    share, surprise = counts * seen.responsibility, seen.responsibility - seen.weight
    scale = _scale(share, seen.residual, problem)
    # Twice the diagonal of the gate's Hessian bounds the whole of it, so each expert can step
    # alone. Where a sure gate is wrong that curvature vanishes, and the surprise limits the step.
    curvature = jnp.maximum(2 * seen.weight * (1 - seen.weight), jnp.abs(surprise))
    gate_ridge = jnp.full_like(scale, problem.terms / LOGIT_PRIOR**2)
    mean_ridge = problem.terms * (scale / MEAN_PRIOR) ** 2
    stepped = _newton(
        jnp.concatenate([mixture.gate, mixture.mean]),
        jnp.concatenate([counts * surprise, share * seen.residual]),
        jnp.concatenate([counts * curvature, share]),
        jnp.concatenate([gate_ridge, mean_ridge]),
        problem.basis,
    )
    return Mixture(stepped[: len(scale)], stepped[len(scale) :], scale)


def _scale(share: Array, residual: Array, problem: Problem) -> Float[Array, " component"]:
    """Each expert's standard deviation, given its share of each row.

    An expert can pass through as many rows as it has terms, which a bootstrap holds about twice
    each, and its likelihood would then be unbounded. So it keeps a part of y's whole variance: all
    of it with no rows, a sixteenth with that many, and under 1e-4 with ten times as many. Where the
    whole sample is too small for all the experts, they can also share out the rows to suit
    themselves, so each keeps a further part, which vanishes quickly as the sample grows.
    """
    rows = share.sum(-1)
    variance = (share * residual**2).sum(-1) / jnp.maximum(rows, 1)
    doubt = (2 * problem.terms / (2 * problem.terms + rows)) ** 4
    doubt += 1 / (1 + (rows.mean() / (2 * problem.terms)) ** 6)
    return jnp.maximum(jnp.sqrt(variance + doubt), problem.min_scale)


def _newton(
    coefficients: Float[Array, "component term"],
    slope: Float[Array, "component row"],
    curvature: Float[Array, "component row"],
    ridge: Float[Array, " component"],
    basis: Float[Array, "term row"],
) -> Float[Array, "component term"]:
    """A Newton step up a sum over rows, from each row's derivatives, under a ridge penalty."""
    gradient = matmul(slope, basis.T) - ridge[:, None] * coefficients
    hessian = jax.lax.map(
        lambda term: matmul(curvature, (term * basis).T),
        basis,
        batch_size=max(1, PRODUCTS_AT_ONCE // basis.size),
    ).swapaxes(0, 1)
    diagonal = ridge + DAMPING * jnp.trace(hessian, axis1=1, axis2=2)
    hessian += diagonal[:, None, None] * jnp.eye(len(basis), dtype=basis.dtype)
    return coefficients + cho_solve(cho_factor(hessian, lower=True), gradient[..., None])[..., 0]


def _start(problem: Problem, counts: Array, uniforms: Array, input_weight: Array) -> Mixture:
    """A flat expert on each k-means cluster, gated as k-means would assign the inputs."""
    stretch = input_weight / jnp.sqrt(jnp.maximum(problem.terms - 1, 1))
    points = jnp.vstack([problem.y, stretch * problem.basis[1:]])
    centres, share = kmeans(points, counts, len(uniforms), KMEANS_ITERATIONS, uniforms)
    level, place = centres[:, :1], centres[:, 1:]
    closeness = jnp.hstack([-0.5 * (place**2).sum(-1, keepdims=True), stretch * place])
    return Mixture(
        START_PRECISION * closeness,
        jnp.hstack([level, jnp.zeros_like(place)]),
        _scale(share, problem.y - level, problem),
    )

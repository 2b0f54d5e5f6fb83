"""The members' moments, and θ: the point that stands for each in the second-order distribution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import kinds, space
from questjax.densities import evaluation, mixtures, structure
from questjax.densities.arguments import FAR, is_host_double
from questjax.densities.mixtures import Mixture, average
from questjax.measures import moments
from questjax.measures.freedom import have_one_freedom
from questjax.measures.members import count_of, over_members
from questjax.measures.moments import Moments
from questjax.regions import queries
from questjax.runtime import (
    Rows,
    RowSize,
    Shape,
    as_float,
    interpreted,
    loops,
    padded_length,
    rounded_up,
    stage,
    when,
)

# Members without a mean or a variance are summarised within their region for this α.
TRIMMED_ALPHA = 0.1
# Differences of up to this many floats are rounding.
ROUNDING = 4
# The error of moments by quadrature, on the line and from the lattices of several dimensions.
QUADRATURE_ERROR, LATTICE_ERROR = 2e-4, 2e-3
# A member's shape is its log density at these many standard deviations from its mean. Members whose
# shapes differ by more than the last number are not equal, whatever their θ.
PROBES, LOWEST_PROBE, SAME_SHAPE = (-0.75, 0.35), -20.0, 1e-2
# A member whose moments are in closed form takes the room of this many cells.
CLOSED_CELLS = 64


class Theta(NamedTuple):
    values: Array  # (*rows, member, coordinate)
    noise: Array  # (*rows, coordinate): the least difference that is real
    differ: Any  # (*rows): whether the members are known to differ in something else


class Description(NamedTuple):
    """Of an ensemble. Variances of vectors are traces."""

    mean: Array  # the predictive's
    within: Array  # the mean of the members' variances
    between: Array  # the variance of their means
    theta: Theta
    variances: Array  # (*rows, member, coordinate)
    shapes: Array  # (*rows, member, probe)


def described(members: Mixture, shape: Shape, resolution: float) -> Description:
    """θ is a member's mean and its log spread, log det(covariance) / 2d.

    For classes it is the probabilities of the two that the predictive ranks highest.
    """
    each, count = members.component_distribution, count_of(members)
    is_closed, is_finite = moments.are_closed(each), moments.are_closed(each, finite=True)

    def work(rows: Rows, members: Mixture) -> Description:
        length, axis = padded_length(count), len(rows.shape)
        divisible = structure.is_divisible(members)
        padded = mixtures.padded_members(members, length=length) if divisible else members

        def by_quadrature(alpha: float) -> Moments:
            def measure(rows: Rows, some: Distribution, _: Any) -> Moments:
                return moments.by_quadrature(mixtures.padded(some, rows), rows, resolution, alpha)

            return _extended(over_members(measure, members, rows, resolution), axis, length)

        found = moments.closed(padded.component_distribution) if is_closed else by_quadrature(0.0)
        lacking: Any = False
        trimmed = found
        if not is_finite:
            lacking = _lack_moments(found, mixtures.weights_of(padded))
            trimmed = when(lacking, lambda: by_quadrature(TRIMMED_ALPHA), lambda: found)
        return _first(_described(padded, found, trimmed, lacking, is_closed=is_closed), axis, count)

    cells = CLOSED_CELLS * rounded_up(count)
    size = (
        RowSize(cells, cells) if is_finite else kinds.row_size(members, each, resolution=resolution)
    )
    return queries.over_densities(work, shape, members, size=size)


def checked(theta: Any) -> Array:
    """A user's θ. A coordinate whose differences float32 would lose is centred first."""
    if is_host_double(theta) and np.ndim(theta) > 1:
        first, is_rounded = theta[..., :1, :], (theta != theta.astype("float32")).any(-2)
        spread, size = np.ptp(theta, -2), np.abs(first[..., 0, :])
        is_far = is_rounded & (size > FAR * spread) & (spread > 1e-12 * size)
        theta = theta - first * is_far[..., None, :]
    return as_float(theta)


@interpreted("shape")
def given(values: Array, weights: Any, *, shape: Shape) -> Theta:
    weights = jnp.broadcast_to(weights, shape + values.shape[-2:-1])
    values = _of_counted(
        jnp.broadcast_to(values, weights.shape + values.shape[-1:]), _counted(weights)
    )
    size = jnp.abs(lax.stop_gradient(values)).max(-2)
    return Theta(values, size * (ROUNDING * jnp.finfo(values.dtype).eps), jnp.zeros(shape, bool))


@interpreted("axis", "length")
def _extended(found: Moments, axis: int, length: int) -> Moments:
    def extend(a: Array) -> Array:
        return jnp.broadcast_to(
            mixtures.extended(a, axis, length), (*a.shape[:axis], length, *a.shape[axis + 1 :])
        )

    return jax.tree.map(extend, found)


@interpreted("axis", "count")
def _first(found: Description, axis: int, count: int) -> Description:
    """Without the members that were padding."""
    arrays = found.theta.values, found.variances, found.shapes
    values, variances, shapes = (lax.slice_in_dim(a, 0, count, axis=axis) for a in arrays)
    return found._replace(
        theta=found.theta._replace(values=values), variances=variances, shapes=shapes
    )


@interpreted()
def _lack_moments(found: Moments, weights: Array) -> Array:
    return (~(jnp.isfinite(found.mean).all(-1) & jnp.isfinite(found.variance)) & (weights > 0)).any(
        -1
    )


@stage("is_closed")
def _described(
    members: Mixture, found: Moments, trimmed: Moments, lacking: Any, *, is_closed: bool
) -> Description:
    each, dtype = members.component_distribution, found.mean.dtype
    weights = jnp.broadcast_to(mixtures.weights_of(members), found.mean.shape[:-1]).astype(dtype)
    lacking = jnp.broadcast_to(lacking, weights.shape[:-1])
    if structure.is_circular(each):
        found = found._replace(mean=_unwrapped(found, weights))
    basis = jax.tree.map(lambda a, b: jnp.where(lacking.T, a.T, b.T).T, trimmed, found)
    shapes, counted = lax.stop_gradient(_shapes(each, basis)), _counted(weights)
    basis = jax.tree.map(lambda a: _of_counted(a, counted), basis)
    if structure.classes(each):
        values, noise = _of_classes(each, weights, counted)
    else:
        error = LATTICE_ERROR if each.event_shape else QUADRATURE_ERROR
        values, noise = _of_moments(
            each, basis, counted, error * (lacking | (not is_closed)).astype(dtype)
        )
    shapes = _of_counted(shapes, counted)
    theta = Theta(values, lax.stop_gradient(noise), (jnp.ptp(shapes, -2) > SAME_SHAPE).any(-1))

    # Taken from one of the members, means far from zero keep their digits.
    first = lax.stop_gradient(jnp.nan_to_num(basis.mean[..., :1, :]))
    offset = average(found.mean - first, weights[..., None], -2)
    between = average(((found.mean - first - offset[..., None, :]) ** 2).sum(-1), weights)
    variances = basis.covariance.diagonal(0, -2, -1)[..., : space.dimension(each)]
    within = average(found.variance, weights)
    return Description(first[..., 0, :] + offset, within, between, theta, variances, shapes)


def _counted(weights: Array) -> Array:
    """Each member's own index or, if it has no weight, that of the heaviest."""
    return jnp.where(weights > 0, jnp.arange(weights.shape[-1]), weights.argmax(-1, keepdims=True))


def _of_counted(array: Array, counted: Array) -> Array:
    index = jnp.expand_dims(counted, tuple(range(counted.ndim, array.ndim)))
    return jnp.take_along_axis(array, index, counted.ndim - 1, mode="promise_in_bounds")


def _unwrapped(found: Moments, weights: Array) -> Array:
    """The means of angles, each within half a turn of the predictive's direction."""
    pull, mean = weights * jnp.exp(-found.variance / 2), found.mean[..., 0]
    direction = jnp.arctan2(average(jnp.sin(mean), pull), average(jnp.cos(mean), pull))
    direction = lax.stop_gradient(direction)[..., None, None]
    return direction + moments.wrapped(found.mean - direction)


def _shapes(members: Distribution, found: Moments) -> Array:
    spread = jnp.sqrt(found.covariance.diagonal(0, -2, -1))
    y = found.mean + loops.column(list(PROBES), spread) * spread
    y = moments.wrapped(y) if structure.is_circular(members) else y
    levels = evaluation.log_density(members, y if members.event_shape else y[..., 0])
    levels += jnp.log(spread).sum(-1)
    return jnp.moveaxis(
        jnp.where(levels > LOWEST_PROBE, jnp.minimum(levels, -LOWEST_PROBE), LOWEST_PROBE), 0, -1
    )


def _of_classes(members: Distribution, weights: Array, counted: Array) -> tuple[Array, Array]:
    """The probabilities of the likeliest classes among those on which the members differ."""
    count = structure.classes(members)
    labels = loops.column(list(range(count)), weights)
    probs = jnp.moveaxis(jnp.exp(evaluation.log_density(members, labels)), 0, -1)
    probs = _of_counted(jnp.broadcast_to(probs, (*weights.shape, count)), counted)
    top, spread = probs.max(-2), jnp.ptp(probs, -2)
    # A probability has the rounding of its log, and of a sum to one.
    noise = ROUNDING * jnp.finfo(probs.dtype).eps * top * (2 - jnp.log(top + 1e-30))
    # Of two that tie, the one that varies more goes first, so that no label decides.
    rank = average(probs, weights[..., None], -2) * (1 + 1e-4 * spread)
    _, chosen = lax.top_k(
        lax.stop_gradient(jnp.where(spread > noise, rank, -1)), min(2, max(count - 1, 1))
    )
    return jnp.take_along_axis(probs, chosen[..., None, :], -1), jnp.take_along_axis(
        noise, chosen, -1
    )


def _of_moments(
    members: Distribution, found: Moments, counted: Array, error: Any
) -> tuple[Array, Array]:
    """θ, with a noise so large in the spread as to drop it where the mean fixes it."""
    d, rounding = space.dimension(members), ROUNDING * jnp.finfo(found.mean.dtype).eps
    mean, error = found.mean[..., :d], jnp.maximum(error, rounding)[..., None]
    variances = found.covariance.diagonal(0, -2, -1)[..., :d]
    covariance = jnp.where(
        found.covariance[..., :1, :1] == 0, jnp.eye(d), found.covariance[..., :d, :d]
    )
    pivots = _pivots(covariance.astype(mean.dtype))
    spread = jnp.log(pivots).mean(-1, keepdims=True) / 2
    size, width = jnp.abs(mean).max(-2), jnp.sqrt(lax.stop_gradient(variances)).max(-2)
    mean_noise = rounding * size + error * width
    # A thin covariance loses digits in its determinant.
    thinness = jnp.maximum(variances / pivots, 1).max((-2, -1))[..., None]
    spread_noise = error * thinness + rounding * jnp.abs(spread).max(-2)
    if any(hasattr(p, "weights") or hasattr(p, "mixture_size") for p in structure.parts(members)):
        # The spread of a mixture comes from differences of its locations.
        spread_noise += rounding * size.max(-1, keepdims=True) / jnp.exp(spread.min(-2))
    tied = have_one_freedom(members, counted, rounding) & (jnp.ptp(mean, -2) > mean_noise).any(-1)
    noise = jnp.concatenate([mean_noise, jnp.where(tied[..., None], jnp.inf, spread_noise)], -1)
    return jnp.concatenate([mean, spread], -1), noise


def _pivots(matrix: Array) -> Any:
    """The pivots of Gaussian elimination, whose product is the determinant."""
    pivots = []
    while matrix.shape[-1]:
        pivots.append(matrix[..., 0, 0])
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * (
            matrix[..., :1, 1:] / matrix[..., :1, :1]
        )
    return jnp.stack(pivots, -1)

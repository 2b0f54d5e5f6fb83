"""A few hundred members that stand for thousands, in means over members.

It is a survey. The members are put in order of their distance from the centre, and sampled at even
steps of a size that grows with that distance, so the rare ones are all kept. The sample's weights
are then adjusted until it has the ensemble's own means of θ and its products. What these don't
explain of a measure gives the error of its mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.densities import mixtures, structure
from questjax.densities.mixtures import Mixture
from questjax.runtime import interpreted, padded_length, stage

# Members that are kept at the usual resolution, if there are over twice as many.
KEPT = 256
# A feature is left out if the earlier ones explain all of it but this share.
REDUNDANT = 1e-3


class Sample(NamedTuple):
    """Of shape (row, kept, …)."""

    members: Array  # their indices
    weights: Array
    variances: Array  # what each adds to the variance of a mean, for a residual of one
    basis: Array  # the features, orthonormal under `plain`
    plain: Array  # the weights before they were adjusted


def kept(count: int, resolution: float) -> int:
    """How many of `count` members are measured."""
    few = round(KEPT * resolution)
    return few if count > 2 * few else count


def sample(members: Mixture, points: Array, count: int) -> tuple[Mixture, Sample]:
    """`count` of the aligned `members`. `points` (row, member, coordinate) describe them."""
    length = padded_length(points.shape[1])
    chosen = _sample(*_padded(points, mixtures.weights_of(members), length=length), count=count)
    return _taken(members, chosen.members, chosen.weights), chosen


@interpreted()
def error(chosen: Sample, values: Array) -> Array:
    """The standard error of the mean of `values` (row, kept, measure).

    Neighbours in the sample are alike, so it is taken from the differences of their residuals.
    """
    values = values - values[:, :1]
    slopes = (chosen.basis[..., None] * (chosen.plain[..., None] * values)[:, :, None]).sum(1)
    residuals = values - (chosen.basis[..., None] * slopes[:, None]).sum(2)
    variances = jnp.minimum(chosen.variances[:, 1:], chosen.variances[:, :-1])[..., None]
    return jnp.sqrt((variances * jnp.diff(residuals, axis=1) ** 2).sum(1) / 2)


@interpreted("length")
def _padded(points: Array, weights: Array, *, length: int) -> tuple[Array, Array]:
    weights = jnp.broadcast_to(weights, points.shape[:2]).astype(points.dtype)
    return mixtures.extended(points, 1, length), mixtures.extended(weights, 1, length, 0)


@interpreted()
def _taken(members: Mixture, index: Array, weights: Array) -> Mixture:
    def take(array: Array) -> Array:
        at = jnp.expand_dims(index, tuple(range(2, array.ndim)))
        return array if array.shape[1] == 1 else jnp.take_along_axis(array, at, 1)

    some = structure.relabelled(jax.tree.map(take, members.component_distribution), index.shape)
    return structure.replace(members, _members=some, weights=weights)


@stage("count", small_loops=False)
def _sample(points: Array, weights: Array, *, count: int) -> Sample:
    return jax.vmap(lambda p, w: _of_row(p, w, count))(*lax.stop_gradient((points, weights)))


def _of_row(points: Array, weights: Array, count: int) -> Sample:
    points = jnp.nan_to_num(points - points[weights.argmax()], posinf=0, neginf=0)
    points -= _mean(weights, points)
    # The mean deviation is hardly stretched by a few far members, and arcsinh brings those near.
    deviation = _mean(weights, jnp.abs(points))
    plain = jnp.where(deviation > 0, points / deviation, 0)
    near = jnp.arcsinh(plain)
    distance = jnp.sqrt((near**2).mean(-1))
    sizes = weights * jnp.sqrt(1 + (plain**2).mean(-1))

    order = jnp.argsort(distance)
    ends = jnp.cumsum(sizes[order])
    step = ends[-1] / count
    places = jnp.searchsorted(ends, (jnp.arange(count, dtype=ends.dtype) + 0.5) * step)
    index = order[places]
    # A member of over a step is certain to be met, and shares its own weight among its copies.
    copies, is_certain = (index[:, None] == index).sum(-1), sizes[index] >= step
    own = weights[index] * jnp.where(is_certain, 1 / copies, step / sizes[index])
    variances = own**2 * jnp.maximum(1 - sizes[index] / step, 0)

    products = [near[:, i, None] * near[:, : i + 1] for i in range(near.shape[1])]
    features = jnp.hstack([jnp.ones_like(plain[:, :1]), plain, near, distance[:, None], *products])
    basis, means = _orthonormal(features[index], _mean(weights, features), own)
    adjusted = own * (1 + ((means - _mean(own, basis)) * basis).sum(-1))
    return Sample(index, adjusted, variances, basis, own)


def _mean(weights: Array, values: Array) -> Array:
    return jnp.matmul(weights, values, precision="highest")


def _orthonormal(features: Array, means: Array, weights: Array) -> tuple[Array, Array]:
    """Gram–Schmidt on the columns of `features`, with the same steps taken on their `means`."""
    sizes, columns = _mean(weights, features**2), jnp.arange(len(means))

    def step(i: Array, both: Array) -> Any:
        size = _mean(weights, both[:-1, i] ** 2)
        unit = both[:, i] * jnp.where(size > REDUNDANT**2 * sizes[i], lax.rsqrt(size), 0)
        slopes = jnp.where(columns > i, _mean(weights * unit[:-1], both[:-1]), 0)
        return jnp.where(columns == i, unit[:, None], both - unit[:, None] * slopes)

    both = lax.fori_loop(0, len(means), step, jnp.vstack([features, means]))
    return both[:-1], both[-1]

"""θ: the point that stands for a member in the second-order distribution q."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import space
from questjax.densities import mixtures, structure
from questjax.measures import moments
from questjax.measures.freedom import have_one_freedom
from questjax.measures.moments import Moments
from questjax.runtime import host, loops, stage
from questjax.runtime.batching import Rows

# Members without a mean or a variance are summarised within their region for this α.
TRIMMED_ALPHA = 0.1
# Differences of up to this many floats are rounding.
ROUNDING = 4
# The error of moments by quadrature, on the line and from the lattices of several dimensions.
QUADRATURE_ERROR, LATTICE_ERROR = 2e-4, 2e-3


class Theta(NamedTuple):
    """Coordinates of shape (*rows, member, coordinate), and the least difference that is real."""

    values: Array
    noise: Array  # (*rows, coordinate)


def given(values: Array) -> Theta:
    size = abs(lax.stop_gradient(values)).max(-2)
    return Theta(values, size * float(ROUNDING * jnp.finfo(values.dtype).eps))


def described(members: Distribution, rows: Rows, resolution: float) -> tuple[Moments, Theta]:
    """The members' moments, and their θ: the mean and the log spread, log det(covariance) / 2d."""
    count, axis = structure.batch_shape(members)[-1], len(rows.shape)
    index = np.arange(count) if rows.period is None else mixtures.padding(count, bool)[0]
    padded = members if rows.period is None else structure.taken(members, axis, index)

    def by_quadrature(alpha: float) -> Moments:
        found = moments.of_members(members, rows, resolution, alpha)
        return found if rows.period is None else Moments(*(a.take(index, axis) for a in found))

    closed, error = moments.are_closed(members), np.zeros(rows.shape, rows.dtype)
    found = basis = host.to_host(moments.closed(padded)) if closed else by_quadrature(0.0)
    inexact = error + (LATTICE_ERROR if members.event_shape else QUADRATURE_ERROR)
    if not moments.are_closed(members, finite=True):
        xp = host.namespace(found)
        missing = ~(xp.isfinite(found.mean).all(-1) & xp.isfinite(found.variance)).all(-1)
        trimmed = loops.when(missing, lambda: by_quadrature(TRIMMED_ALPHA), lambda: found)
        basis = jax.tree.map(lambda a, b: xp.where(missing.T, a.T, b.T).T, trimmed, found)
        error = xp.where(missing | (not closed), inexact, error)
    elif not closed:
        error = inexact
    values, noise = host.to_host(_coordinates(padded, basis, error))
    real = (slice(None),) * axis + (slice(count),)
    return Moments(*(a[real] for a in found)), Theta(values[real], noise)


@stage()
def _coordinates(members: Distribution, found: Moments, error: Any) -> Theta:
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
    tied = have_one_freedom(members, rounding) & (jnp.ptp(mean, -2) > mean_noise).any(-1)
    noise = jnp.concatenate([mean_noise, jnp.where(tied[..., None], jnp.inf, spread_noise)], -1)
    return Theta(jnp.concatenate([mean, spread], -1), lax.stop_gradient(noise))


def _pivots(matrix: Array) -> Any:
    """The pivots of Gaussian elimination, whose product is the determinant."""
    pivots = []
    while matrix.shape[-1]:
        pivots.append(matrix[..., 0, 0])
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * (
            matrix[..., :1, 1:] / matrix[..., :1, :1]
        )
    return jnp.stack(pivots, -1)

"""θ: the point that stands for a member in the second-order distribution q."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.measures import baselines
from questjax.runtime import loops

# Members without a mean or a variance are summarised within their region for this α.
TRIMMED_ALPHA = 0.1
# Differences of up to this many floats are rounding, and moments by quadrature err by the second.
ROUNDING = 4
QUADRATURE_ERROR = 2e-4


class Theta(NamedTuple):
    """Coordinates of shape (*rows, member, coordinate), and the least difference that is real."""

    values: Array
    noise: Array  # (*rows, coordinate)


def given(values: Array) -> Theta:
    size = jnp.abs(lax.stop_gradient(values)).max(-2)
    return Theta(values, ROUNDING * jnp.finfo(values.dtype).eps * size)


def default(members: Distribution, mean: Array, variance: Array, resolution: float) -> Theta:
    """The mean and the log standard deviation, as far as the members have freedom in them."""
    rounding = ROUNDING * jnp.finfo(mean.dtype).eps
    error = rounding if baselines.has_closed_moments(members) else QUADRATURE_ERROR
    if not baselines.has_closed_moments(members, baselines.FINITE_MOMENTS):
        missing = ~jnp.isfinite(mean + variance).all(-1, keepdims=True)
        trimmed = lax.cond(
            loops.largest(missing),
            lambda: baselines.trimmed_moments(members, TRIMMED_ALPHA, resolution),
            lambda: (mean, variance),
        )
        mean, variance = loops.where(missing, trimmed, (mean, variance))
        error = jnp.where(missing[..., 0], QUADRATURE_ERROR, error)
    spread = jnp.sqrt(jnp.where(variance == 0, 1, variance))
    size, width = jnp.abs(mean).max(-1), jnp.where(variance == 0, 0, spread).max(-1)
    mean_noise = rounding * size + error * width
    spread_noise = error + rounding * jnp.abs(jnp.log(spread)).max(-1)
    if any(hasattr(p, "weights") or hasattr(p, "mixture_size") for p in structure.parts(members)):
        # The spread of a mixture comes from differences of its locations.
        spread_noise += rounding * size / spread.min(-1)
    tied = _has_one_freedom(members) & (jnp.ptp(mean, -1) > mean_noise)
    noise = jnp.stack([mean_noise, jnp.where(tied, jnp.inf, spread_noise)], -1)
    return Theta(jnp.stack([mean, jnp.log(spread)], -1), lax.stop_gradient(noise))


def _has_one_freedom(members: Distribution) -> Array | bool:
    """Whether the members' parameters lie on one line, so that the mean fixes the spread."""
    if not structure.is_divisible(members):
        return False
    shape, dtype = structure.batch_shape(members), structure.float_type(members)
    found = structure.parameters(structure.aligned(members, shape, dtype))
    arrays = [lax.stop_gradient(a).astype(dtype) for a, _ in found if a.shape[len(shape) - 1] > 1]
    arrays = [
        jnp.broadcast_to(a, shape + a.shape[len(shape) :]).reshape(*shape, -1) for a in arrays
    ]
    if not arrays:
        return False
    columns = jnp.concatenate(arrays, -1)
    noise = ROUNDING * jnp.finfo(dtype).eps * jnp.abs(columns).max(-2, keepdims=True) + 1e-30
    steps = (columns - columns[..., :1, :]) / noise
    reach = jnp.abs(steps).max(-2, keepdims=True)
    lead = jnp.take_along_axis(steps, reach.argmax(-1, keepdims=True), -1)
    far = jnp.abs(lead).argmax(-2, keepdims=True)
    along = lead / jnp.take_along_axis(lead, far, -2)
    straight = (jnp.abs(steps - along * jnp.take_along_axis(steps, far, -2)) < 2).all((-2, -1))
    # Any two members lie on a line. That shows a tie only if they differ in one parameter.
    several = (jnp.abs(along * (1 - along)) > 1e-3).any((-2, -1))
    alike = (jnp.abs(jnp.abs(steps) - jnp.abs(lead)) < 1).all(-2) | (reach[..., 0, :] < 1)
    return straight & (several | alike.all(-1))

"""One mixture density network: its weights, its mixture at each input, and its penalty."""

import math
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from questjax.models.networks.ramps import Ramps
from questjax.models.networks.warp import Warp
from questjax.models.products import matmul

# The first layer starts with its bends spread over the range of the warped inputs, ±3, and with
# slopes that are steep for one input and gentle for many, most of which will not matter.
BIAS_RANGE = 3.0
FIRST_SLOPE = 2.0
# The last layer starts small, so that each network starts near the marginal density of y:
# components at up to ±START_OFFSET, each of width exp(START_LOG_SCALE), have a variance near 1.
LAST_SLOPE = 0.1
START_OFFSET = 0.7
START_LOG_SCALE = -0.5
# What sets one component apart is learnt this much more slowly than what all of them share, so
# that a small table gets a trend and a spread before it gets several peaks.
OWN_RATE = 0.3
# A scale stays within these multiples of warped y's spread: float32 places no finer peak.
MIN_SCALE, MAX_SCALE = 1e-3, 100.0
# The steepest slope of one warped outcome on another. It keeps far rows' covariances finite.
MAX_TILT = 100.0
# The group lasso's strength on an input and on a ramp, in units of the usual threshold
# √(log(inputs) / rows).
SPARSITY, RAMP_SPARSITY = 0.15, 0.08
# Past this many rows the lasso falls as 1 / rows, like a prior: its bias would outweigh its use.
MANY_ROWS = 2048
# Normal priors on an input's weights in the first layer and in the trend: their standard deviations
# times the number of inputs, since the effects of correlated inputs add up. They hardly touch a
# table of ten inputs, and keep one of a hundred from learning its noise.
FIRST_PRIOR, TREND_PRIOR = 14.0, 3.0


class Weights(NamedTuple):
    """Two hidden layers, and beside them a straight trend from the inputs to the location.

    The first layer takes the inputs, and then the ramps.
    """

    layers: tuple[Array, Array, Array]
    biases: tuple[Array, Array, Array]
    trend: Float[Array, "input outcome"]


class Mixture(NamedTuple):
    """Normal components of the standardised y. Rows come last, where the CPU vectorises.

    Within a component each outcome is a regression on those before it. With r = y − loc,
    rⱼ ~ N(Σᵢ tiltᵢⱼ rᵢ, scaleⱼ²) over i < j. A thin ellipse then needs only a small scale.
    """

    log_weights: Float[Array, "component row"]
    loc: Float[Array, "outcome component row"]
    scale: Float[Array, "outcome component row"]
    tilt: Float[Array, "pair component row"]

    def log_density(self, y: Float[Array, "row outcome"]) -> Float[Array, " row"]:
        residual = y.T[:, None] - self.loc
        left_over = list(residual)
        for (i, j), tilt in zip(pairs(len(residual)), self.tilt, strict=True):
            left_over[j] -= tilt * residual[i]
        each = self.log_weights
        for value, scale in zip(left_over, self.scale, strict=True):
            each -= (value / scale) ** 2 / 2 + jnp.log(scale)
        return jax.nn.logsumexp(each, axis=0) - len(residual) * math.log(2 * math.pi) / 2

    def scale_tril(self) -> Float[Array, "outcome outcome component row"]:
        """The Cholesky factor of each covariance: row j is scaleⱼ eⱼ + Σᵢ tiltᵢⱼ (row i)."""
        outcomes = len(self.scale)
        rows = list(jnp.eye(outcomes, dtype=self.scale.dtype)[..., None, None] * self.scale[None])
        for (i, j), tilt in zip(pairs(outcomes), self.tilt, strict=True):
            rows[j] += tilt[None] * rows[i]
        return jnp.stack(rows)


class Link(NamedTuple):
    """The way from a network's outputs to densities of y.

    As in a generalised linear model, locations and scales are learnt on a warped axis, while the
    components stay normal in y. For a price, say, effects multiply and the noise grows with it.
    """

    warp: Warp  # with a first axis of outcomes
    min_scale: Float[Array, " outcome"]


def pairs(outcomes: int) -> list[tuple[int, int]]:
    """Each (i, j) with i < j. Those that end in an outcome come before those that start with it."""
    return list(combinations(range(outcomes), 2))


def initial_weights(
    key: Array, x: Array, *, outcomes: int, ramps: int, width: int, components: int
) -> Weights:
    """Random weights for inputs of the shape and type of `x`. The ramps start with no say."""
    shared = 2 * outcomes + len(pairs(outcomes))
    inputs, outputs = x.shape[1], shared + (1 + shared) * components
    # One draw, cut into three, compiles faster than three.
    normal_key, bias_key = jax.random.split(key)
    draws = jax.random.normal(normal_key, (inputs + width + outputs, width), x.dtype)
    first, second, last = jnp.split(draws, (inputs, inputs + width))
    first = jnp.pad(first * FIRST_SLOPE / inputs, [(0, ramps), (0, 0)])
    bias = jax.random.uniform(bias_key, (width,), x.dtype, -BIAS_RANGE, BIAS_RANGE)
    return Weights(
        (first, second / width**0.5, last.T * LAST_SLOPE / width**0.5),
        (bias, jnp.zeros(width, x.dtype), jnp.zeros(outputs, x.dtype)),
        jnp.zeros((inputs, outcomes), x.dtype),
    )


def mixture(weights: Weights, ramps: Ramps, link: Link, x: Float[Array, "row input"]) -> Mixture:
    """The network's density of y at each row of the warped inputs `x`."""
    hidden = jnp.hstack([x, ramps.heights(x)])
    for layer, bias in zip(weights.layers[:-1], weights.biases[:-1], strict=True):
        hidden = jax.nn.silu(matmul(hidden, layer) + bias[None])
    outputs, bias = matmul(hidden, weights.layers[-1]).T, weights.biases[-1][:, None]

    # The outputs: what all components share, then each one's logit and its departure from that.
    outcomes = len(link.min_scale)
    count = 2 * outcomes + len(pairs(outcomes))
    shared = (outputs[:count] + bias[:count])[:, None]
    own = (OWN_RATE * outputs[count:] + bias[count:]).reshape(1 + count, -1, len(x))
    centre, log_spread, tilt = jnp.split(shared + own[1:], (outcomes, 2 * outcomes))

    centre += matmul(x, weights.trend).T[:, None] + _offsets(*centre.shape[:2]).astype(x.dtype)
    loc, slope = jax.vmap(Warp.inverse)(link.warp, centre)
    log_scale = jnp.minimum(START_LOG_SCALE + log_spread, math.log(MAX_SCALE))
    scale = slope * (jnp.exp(log_scale) + MIN_SCALE) + link.min_scale[:, None, None]
    if outcomes > 1:
        stretch = jnp.stack([slope[j] / slope[i] for i, j in pairs(outcomes)])
        tilt = jnp.clip(tilt, -MAX_TILT, MAX_TILT) * stretch
    return Mixture(jax.nn.log_softmax(own[0], axis=0), loc, scale, tilt)


def _offsets(outcomes: int, components: int) -> Float[np.ndarray, "outcome component 1"]:
    """Where the components start: evenly along a line, an arc or a twist, as Chebyshev's Tⱼ."""
    angles = np.arccos(np.linspace(-1, 1, components))
    return START_OFFSET * np.cos(np.outer(np.arange(1, outcomes + 1), angles))[..., None]


def penalty(weights: Weights, ramps: Ramps, rows: Float[Array, " input"]) -> Array:
    """A row's share of the priors, and a group lasso that silences idle inputs and ramps.

    Each input is held back the more, the fewer independent `rows` tell of it.
    """
    inputs = len(weights.trend)
    squares = (weights.layers[0] ** 2).sum(1)
    threshold = jnp.sqrt(math.log(inputs) / rows * jnp.minimum(MANY_ROWS / rows, 1))
    strength = jnp.concatenate([SPARSITY * threshold, RAMP_SPARSITY * threshold[ramps.column]])
    # The small constant gives the norm a gradient at zero.
    lasso = strength * jnp.sqrt(squares + 1e-6)
    prior = squares[:inputs] / FIRST_PRIOR**2 + (weights.trend**2).sum(1) / TREND_PRIOR**2
    return lasso.sum() + inputs**2 * (prior / (2 * rows)).sum()

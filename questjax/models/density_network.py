"""One mixture density network: its weights, its mixture at each input, and its penalty."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from questjax.models.em import matmul
from questjax.models.warp import Warp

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
# The group lasso's strength, in units of the usual threshold √(log(inputs) / rows).
SPARSITY = 0.15


class Weights(NamedTuple):
    """Two hidden layers, and beside them a straight trend from the inputs to the location."""

    layers: tuple[Array, Array, Array]
    biases: tuple[Array, Array, Array]
    trend: Float[Array, " input"]


class Mixture(NamedTuple):
    """Normal components of the standardised y. Rows come last, where the CPU vectorises."""

    log_weights: Float[Array, "component row"]
    loc: Float[Array, "component row"]
    scale: Float[Array, "component row"]

    def log_density(self, y: Float[Array, " row"]) -> Float[Array, " row"]:
        each = self.log_weights - ((y - self.loc) / self.scale) ** 2 / 2 - jnp.log(self.scale)
        return jax.nn.logsumexp(each, axis=0) - math.log(2 * math.pi) / 2


class Link(NamedTuple):
    """The way from a network's outputs to densities of y.

    As in a generalised linear model, locations and scales are learnt on a warped axis, while the
    components stay normal in y. For a price, say, effects multiply and the noise grows with it.
    """

    warp: Warp
    min_scale: Array


def initial_weights(
    key: Array, x: Float[Array, "row input"], width: int, components: int
) -> Weights:
    """Random weights for inputs of the shape and type of `x`."""
    inputs, outputs = x.shape[1], 3 * components + 2
    # One draw, cut into three, compiles faster than three.
    normal_key, bias_key = jax.random.split(key)
    draws = jax.random.normal(normal_key, (inputs + width + outputs, width), x.dtype)
    first, second, last = jnp.split(draws, (inputs, inputs + width))
    bias = jax.random.uniform(bias_key, (width,), x.dtype, -BIAS_RANGE, BIAS_RANGE)
    return Weights(
        (first * FIRST_SLOPE / inputs, second / width**0.5, last.T * LAST_SLOPE / width**0.5),
        (bias, jnp.zeros(width, x.dtype), jnp.zeros(outputs, x.dtype)),
        jnp.zeros(inputs, x.dtype),
    )


def mixture(weights: Weights, link: Link, x: Float[Array, "row input"]) -> Mixture:
    """The network's density of y at each row of the warped inputs `x`."""
    hidden = x
    for layer, bias in zip(weights.layers[:-1], weights.biases[:-1], strict=True):
        hidden = jax.nn.silu(matmul(hidden, layer) + bias)
    outputs, bias = matmul(hidden, weights.layers[-1]).T, weights.biases[-1][:, None]
    logits, shifts, stretches = jnp.split(OWN_RATE * outputs[2:] + bias[2:], 3)
    centre, log_spread = outputs[:2] + bias[:2]

    offsets = jnp.linspace(-START_OFFSET, START_OFFSET, len(shifts), dtype=x.dtype)[:, None]
    loc, slope = link.warp.inverse(centre + matmul(x, weights.trend) + offsets + shifts)
    log_scale = jnp.minimum(START_LOG_SCALE + log_spread + stretches, math.log(MAX_SCALE))
    scale = slope * (jnp.exp(log_scale) + MIN_SCALE) + link.min_scale
    return Mixture(jax.nn.log_softmax(logits, axis=0), loc, scale)


def sparsity_penalty(weights: Weights, rows: Array) -> Array:
    """A group lasso on each input's weights, which silences the inputs that carry nothing."""
    first = weights.layers[0]
    # The small constant gives the norm a gradient at zero.
    norms = jnp.sqrt((first**2).sum(1) + 1e-6)
    return SPARSITY * jnp.sqrt(math.log(len(first)) / rows) * norms.sum()

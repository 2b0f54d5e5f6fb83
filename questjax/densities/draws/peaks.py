"""Keeping only the peaks that noise does not explain."""

import jax.numpy as jnp
from jax import Array, lax


def is_rising(value: Array, variance: Array) -> Array:
    """For each node, whether it is on the way up to a real peak.

    The walk turns at the most extreme node so far, once it has come back from there by more
    than the root of the two nodes' `variance`.
    """

    def walk(state: tuple[Array, ...], node: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (sign, extreme, its_variance), (value, variance) = state, node
        gain = sign * (value - extreme)
        turns = (gain < 0) & (gain**2 > variance + its_variance)
        leads = turns | (gain > 0)
        sign = jnp.where(turns, -sign, sign)
        state = sign, jnp.where(leads, value, extreme), jnp.where(leads, variance, its_variance)
        return state, (leads, sign)

    start = jnp.ones_like(value[0]), -jnp.ones_like(value[0]), variance[0]
    _, (leads, sign) = lax.scan(walk, start, (value, variance))
    # A node heads the way of the next one that leads; after the last of those, down.
    _, heading = lax.scan(
        lambda later, node: (jnp.where(*node, later),) * 2, -start[0], (leads, sign), reverse=True
    )
    return heading > 0


def monotone(value: Array, rising: Array) -> Array:
    """`value`, levelled wherever it runs against `rising`: the mean of its two envelopes."""

    def envelope(last: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        value, grows = node
        last = jnp.where(grows == (value > last), value, last)
        return last, last

    _, forward = lax.scan(envelope, value[0], (value, rising))
    _, backward = lax.scan(envelope, value[-1], (value, ~jnp.roll(rising, -1)), reverse=True)
    return (forward + backward) / 2

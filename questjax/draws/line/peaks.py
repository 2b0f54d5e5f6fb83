"""Keeping only the peaks that noise does not explain."""

import jax.numpy as jnp
from jax import Array, lax


def is_rising(value: Array, margin: Array) -> Array:
    """For each node, whether it is on the way up to a real peak.

    The walk turns once `value ± margin` lies wholly behind that of an earlier node. It puts the
    turn at the most extreme value since the last one.
    """

    def walk(state: tuple[Array, ...], node: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (sign, extreme, certain), (value, margin) = state, node
        turns = sign * value + margin < certain
        sign = jnp.where(turns, -sign, sign)
        leads = turns | (sign * value > extreme)
        certain = jnp.maximum(jnp.where(turns, -jnp.inf, certain), sign * value - margin)
        return (sign, jnp.where(leads, sign * value, extreme), certain), (leads, sign)

    up = jnp.ones_like(value[0])
    _, (leads, sign) = lax.scan(walk, (up, -up, -up * jnp.inf), (value, margin))
    # A node heads the way of the next one that leads; after the last of those, down.
    _, heading = lax.scan(
        lambda later, node: (jnp.where(*node, later),) * 2, -up, (leads, sign), reverse=True
    )
    return heading > 0


def monotone(value: Array, floor: Array, rising: Array) -> Array:
    """`value`, levelled wherever it runs against `rising`: the mean of its two envelopes.

    Below `floor` a value says only that draws are absent, so it pulls no other node down there.
    """

    def envelope(grows: Array, reverse: bool) -> Array:
        def step(last: Array, node: tuple[Array, ...]) -> tuple[Array, Array]:
            value, grows, turns = node
            last = jnp.where(turns | (grows == (value > last)), value, last)
            return last, last

        candidates = jnp.where(grows, value, jnp.maximum(value, floor))
        turns = grows != jnp.roll(grows, -1 if reverse else 1)
        start = candidates[-1 if reverse else 0]
        return lax.scan(step, start, (candidates, grows, turns), reverse=reverse)[1]

    forward, backward = envelope(rising, False), envelope(~rising, True)
    upper = jnp.where(rising, forward, backward)
    return (upper + jnp.minimum(upper, jnp.where(rising, backward, forward))) / 2

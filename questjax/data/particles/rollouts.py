"""Trips of a policy through fresh worlds, and how far each strays from the straight path."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from questjax.data.particles.policy import Policy, act
from questjax.data.particles.world import EPISODE_STEPS, World, arrived, reset, right_of, step
from questjax.runtime import lenient

STATES_AT_ONCE = 20  # with 50 rollouts each, the network's activations stay in cache


class Rollouts(NamedTuple):
    """Initial worlds, and several trips from each.

    A path holds the start and the position after each step; it stands still once it has arrived.
    `deviation` is its largest distance from the straight line, positive to the right of it.
    """

    worlds: World
    paths: Float[Array, "state rollout time 2"]
    deviation: Float[Array, "state rollout"]
    arrived: Bool[Array, "state rollout"]


@lenient
def roll_out(
    key: Array, policy: Policy, *, states: int = 2000, rollouts: int = 50, epsilon: float = 0.6
) -> Rollouts:
    """Place `states` fresh worlds, and run `rollouts` ε-greedy trips through each."""
    for name, count in {"states": states, "rollouts": rollouts}.items():
        if count < 1:
            raise ValueError(f"{name} must be at least 1, not {count}")
    if not 0 <= epsilon <= 1:
        raise ValueError(f"epsilon must lie in [0, 1], not {epsilon}")
    return _roll_out(key, policy, states, rollouts, float(epsilon))


@partial(jax.jit, static_argnames=("states", "rollouts"))
def _roll_out(key: Array, policy: Policy, states: int, rollouts: int, epsilon: Array) -> Rollouts:
    def from_one_state(key: Array) -> Rollouts:
        placing, acting = jax.random.split(key)
        world = reset(placing)
        trips = jax.vmap(lambda key: _trip(key, policy, world, epsilon))
        paths, reached = trips(jax.random.split(acting, rollouts))
        deviation = jax.vmap(largest_deviation, (0, None))(paths, world.goal)
        return Rollouts(world, paths, deviation, reached)

    return jax.lax.map(from_one_state, jax.random.split(key, states), batch_size=STATES_AT_ONCE)


def _trip(key: Array, policy: Policy, start: World, epsilon: Array) -> tuple[Array, Array]:
    def advance(world: World, key: Array) -> tuple[World, Array]:
        moved = step(world, act(key, policy, world, epsilon))
        world = jax.tree.map(partial(jnp.where, arrived(world)), world, moved)
        return world, world.position

    end, positions = jax.lax.scan(advance, start, jax.random.split(key, EPISODE_STEPS))
    return jnp.concatenate([start.position[None], positions]), arrived(end)


def largest_deviation(path: Float[Array, "time 2"], goal: Float[Array, " 2"]) -> Float[Array, ""]:
    """The offset of `path` from the line from its start to `goal`, where it is largest in size."""
    forward = (goal - path[0]) / jnp.linalg.norm(goal - path[0])
    offsets = ((path - path[:1]) * right_of(forward)[None]).sum(-1)
    return offsets[jnp.abs(offsets).argmax()]

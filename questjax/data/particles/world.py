"""One world: its physics, where things start, and the reward. Batch with `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from questjax.runtime import lenient

# The physics of `simple_adversary` in the Multi-Particle Environment, for bodies of unit mass.
TIME_STEP = 0.1
DAMPING = 0.25
CONTACT_FORCE = 100.0
CONTACT_MARGIN = 1e-3
BODY_RADIUS = 0.15
THRUSTS = 5 * np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]], np.float32)

# The paper gives no numbers. These three are what the authors' data set shows.
OBSTACLES = 2
GOAL_BOUND = 0.9
START_SPEED = 1.0  # along each axis

FARTHEST_START = 2.0  # the side of the square in which `simple_adversary` starts
# A third of this keeps the start and the goal's ball clear of the obstacles.
NEAREST_START = 1.4
# Radians. Small enough that even a goal in a corner has its start across the centre.
START_SPREAD = 0.4

GOAL_RADIUS = 0.15  # the ego's body covers the goal
SAFETY_RADIUS = 0.5  # between centres, so 0.2 before contact
AVOIDANCE_WEIGHT = 30.0  # a step in contact costs more than the 2 of a step at the farthest start
GOAL_BONUS = 5.0  # outweighs the avoidance term, which reaches into the goal's ball

EPISODE_STEPS = 100  # enough for nearly every trip, even with most actions random


class World(NamedTuple):
    """The ego agent's position and velocity, and the things that stand still."""

    position: Float[Array, "*batch 2"]
    velocity: Float[Array, "*batch 2"]
    obstacles: Float[Array, "*batch obstacle 2"]
    goal: Float[Array, "*batch 2"]


@lenient
def reset(key: Array) -> World:
    """A fresh world, in which every obstacle lies across the straight path to the goal."""
    keys = jax.random.split(key, 6)
    goal = jax.random.uniform(keys[0], (2,), minval=-GOAL_BOUND, maxval=GOAL_BOUND)
    turn = jax.random.uniform(keys[1], minval=-START_SPREAD, maxval=START_SPREAD)
    bearing = jnp.arctan2(goal[1], goal[0]) + turn
    forward = jnp.stack([jnp.cos(bearing), jnp.sin(bearing)])
    length = jax.random.uniform(keys[2], minval=NEAREST_START, maxval=FARTHEST_START)
    position = goal - length * forward
    velocity = jax.random.uniform(keys[3], (2,), minval=-START_SPEED, maxval=START_SPEED)

    order = np.arange(1, OBSTACLES + 1, dtype=np.float32)[:, None]
    along = length * order / (OBSTACLES + 1)
    sides = jax.random.rademacher(keys[4], (), float) * (-1) ** order
    across = sides * jax.random.uniform(keys[5], (OBSTACLES, 1), maxval=BODY_RADIUS)
    obstacles = position[None] + along * forward[None] + across * right_of(forward)[None]
    return World(position, velocity, obstacles, goal)


@lenient
def step(world: World, action: Int[Array, ""]) -> World:
    """The world one time step later. Actions 0 to 4 coast, or push left, right, down or up."""
    away = world.position[None] - world.obstacles
    distance = jnp.linalg.norm(away, axis=-1, keepdims=True)
    overlap = CONTACT_MARGIN * jax.nn.softplus((2 * BODY_RADIUS - distance) / CONTACT_MARGIN)
    # Coinciding centres have no direction to push in.
    contact = CONTACT_FORCE * overlap * away / jnp.where(distance > 0, distance, 1)
    force = jnp.asarray(THRUSTS)[action] + contact.sum(0)
    return world._replace(
        position=world.position + TIME_STEP * world.velocity,
        velocity=(1 - DAMPING) * world.velocity + TIME_STEP * force,
    )


def arrived(world: World) -> Array:
    """Whether the ego is in the goal's ball, which ends an episode."""
    return jnp.linalg.norm(world.position - world.goal, axis=-1) < GOAL_RADIUS


@lenient
def reward(world: World) -> Float[Array, ""]:
    """The paper's shaped reward: -|ego - goal| - w max(0, R - d)² / R, plus a bonus on arrival."""
    nearest = jnp.linalg.norm(world.position[None] - world.obstacles, axis=-1).min()
    avoidance = AVOIDANCE_WEIGHT * jnp.maximum(0, SAFETY_RADIUS - nearest) ** 2 / SAFETY_RADIUS
    bonus = jnp.where(arrived(world), GOAL_BONUS, 0)
    return bonus - jnp.linalg.norm(world.position - world.goal) - avoidance


def right_of(direction: Float[Array, "*batch 2"]) -> Float[Array, "*batch 2"]:
    """`direction` turned a quarter clockwise."""
    return jnp.stack([direction[..., 1], -direction[..., 0]], axis=-1)

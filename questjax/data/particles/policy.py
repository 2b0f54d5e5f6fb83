"""A deep Q network (Mnih et al., 2015) that steers the ego agent to the goal."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from questjax.data.particles.world import (
    EPISODE_STEPS,
    OBSTACLES,
    THRUSTS,
    World,
    arrived,
    reset,
    reward,
    step,
)
from questjax.runtime import lenient

LAYERS = (4 + 2 * OBSTACLES, 64, 64, len(THRUSTS))
DISCOUNT = 0.95  # a horizon of 20 steps, a little more than a trip takes
REWARD_SCALE = 0.1  # brings action values near 1, which a fresh network can reach
LEARNING_RATE = 2e-3  # at first; it decays to 0, so that the last policy is a settled one
TARGET_RATE = 0.02  # the target network trails by about 50 updates
BATCH = 128
ACTORS = 16  # worlds that take one step for each update
REPLAY_STEPS = 4096  # of every actor
FINAL_EPSILON = 0.2  # exploration falls to this from 1 over the first half of training


class Policy(NamedTuple):
    """The layers of a Q network."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]


class Transition(NamedTuple):
    seen: Float[Array, "*batch feature"]
    action: Int[Array, "*batch"]
    reward: Float[Array, "*batch"]
    seen_next: Float[Array, "*batch feature"]
    arrived: Bool[Array, "*batch"]


class Training(NamedTuple):
    policy: Policy
    target: Policy
    optimiser: optax.OptState
    replay: Transition
    worlds: World
    ages: Int[Array, " actor"]


def observe(world: World) -> Float[Array, " feature"]:
    """What the network sees. Positions are relative, since the world has no walls."""
    obstacles = world.obstacles - world.position[None]
    return jnp.concatenate([world.velocity, world.goal - world.position, obstacles.ravel()])


def action_values(policy: Policy, seen: Float[Array, " feature"]) -> Float[Array, " action"]:
    """The discounted reward that the network expects after each action."""
    for layer, (weights, biases) in enumerate(zip(*policy, strict=True)):
        # Neighbouring actions differ in value by less than reduced precision resolves.
        seen = jnp.dot(jax.nn.relu(seen) if layer else seen, weights, precision="highest") + biases
    return seen


def act(key: Array, policy: Policy, world: World, epsilon: float | Array) -> Int[Array, ""]:
    """A uniformly random action with probability `epsilon`, and otherwise the best one."""
    # One number serves twice: given that it is below epsilon, it is uniform there.
    chance = jax.random.uniform(key)
    random = jnp.minimum(chance / epsilon * len(THRUSTS), len(THRUSTS) - 1).astype(int)
    return jnp.where(chance < epsilon, random, action_values(policy, observe(world)).argmax())


@lenient
def train_policy(key: Array, *, updates: int = 20_000) -> Policy:
    """Train a Q network by `updates` steps of Adam, with a replay buffer and a target network."""
    if updates < 1:
        raise ValueError(f"updates must be at least 1, not {updates}")
    return _train(key, updates)


@partial(jax.jit, static_argnames="updates")
def _train(key: Array, updates: int) -> Policy:
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, updates))
    exploration = optax.linear_schedule(1.0, FINAL_EPSILON, updates // 2)

    def update(state: Training, count: Array) -> tuple[Training, None]:
        acting, sampling = jax.random.split(jax.random.fold_in(loop_key, count))
        worlds, ages, new = jax.vmap(_explore, (0, None, 0, 0, None))(
            jax.random.split(acting, ACTORS),
            state.policy,
            state.worlds,
            state.ages,
            exploration(count),
        )
        replay = jax.tree.map(lambda old, x: old.at[count % REPLAY_STEPS].set(x), state.replay, new)
        stored = jnp.minimum(count + 1, REPLAY_STEPS) * ACTORS
        chosen = jnp.divmod(jax.random.randint(sampling, (BATCH,), 0, stored), ACTORS)
        batch = jax.tree.map(lambda x: x[chosen], replay)
        gradient = jax.grad(_loss)(state.policy, state.target, batch)
        change, optimiser_state = optimiser.update(gradient, state.optimiser)
        policy = optax.apply_updates(state.policy, change)
        target = optax.incremental_update(policy, state.target, TARGET_RATE)
        return Training(policy, target, optimiser_state, replay, worlds, ages), None

    policy_key, world_key, loop_key = jax.random.split(key, 3)
    policy = _untrained(policy_key)
    worlds = jax.vmap(reset)(jax.random.split(world_key, ACTORS))
    slots = jnp.zeros((REPLAY_STEPS, ACTORS))
    seen = jnp.zeros((*slots.shape, LAYERS[0]))
    replay = Transition(seen, slots.astype(int), slots, seen, slots.astype(bool))
    state = Training(policy, policy, optimiser.init(policy), replay, worlds, jnp.zeros(ACTORS, int))
    return jax.lax.scan(update, state, jnp.arange(updates))[0].policy


def _untrained(key: Array) -> Policy:
    shapes = list(pairwise(LAYERS))
    weights = map(jax.nn.initializers.lecun_uniform(), jax.random.split(key, len(shapes)), shapes)
    return Policy(tuple(weights), tuple(jnp.zeros(width) for width in LAYERS[1:]))


def _explore(
    key: Array, policy: Policy, world: World, age: Array, epsilon: Array
) -> tuple[World, Array, Transition]:
    """One step of one actor, which starts afresh when its episode ends."""
    acting, placing = jax.random.split(key)
    action = act(acting, policy, world, epsilon)
    after = step(world, action)
    transition = Transition(observe(world), action, reward(after), observe(after), arrived(after))
    over = transition.arrived | (age + 1 == EPISODE_STEPS)
    world = jax.tree.map(partial(jnp.where, over), reset(placing), after)
    return world, jnp.where(over, 0, age + 1), transition


def _loss(policy: Policy, target: Policy, batch: Transition) -> Array:
    values = jax.vmap(action_values, (None, 0))
    # Only arrival ends the future: the time limit is no part of the state.
    future = jnp.where(batch.arrived, 0, values(target, batch.seen_next).max(-1))
    taken = jnp.take_along_axis(values(policy, batch.seen), batch.action[:, None], axis=-1)[:, 0]
    return optax.huber_loss(taken, REWARD_SCALE * batch.reward + DISCOUNT * future).mean()

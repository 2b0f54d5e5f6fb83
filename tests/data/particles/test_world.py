import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mpe2 import simple_adversary_v3
from numpy.testing import assert_allclose

from questjax.data.particles import BODY_RADIUS, GOAL_RADIUS, World, reset, reward, step


def reference(world):
    """mpe2's own environment, with collisions on and its first two agents held still."""
    env = simple_adversary_v3.parallel_env(N=2, max_cycles=1000)
    env.reset(seed=0)
    *obstacles, ego = env.unwrapped.world.agents
    for agent, position in zip([*obstacles, ego], [*world.obstacles, world.position], strict=True):
        agent.collide, agent.movable = True, agent is ego
        agent.state.p_pos = np.array(position, float)
    ego.state.p_vel = np.array(world.velocity, float)
    return env, ego


def test_physics_follows_mpe2_step_by_step_through_collisions():
    rng = np.random.default_rng(0)
    touching, actions = [], set()
    with jax.enable_x64(True):
        advance, place = jax.jit(step), jax.jit(reset)
        for seed in range(8):
            world = place(jax.random.key(seed))
            if seed % 2:  # a gap too narrow to pass
                world = world._replace(obstacles=(world.obstacles + world.obstacles[:1]) / 2)
            env, ego = reference(world)
            for _ in range(40):
                # Mostly aim between the obstacles, so that one or both are hit.
                aim = np.mean(np.asarray(world.obstacles), axis=0) - ego.state.p_pos
                ram = 1 + np.argmax([-aim[0], aim[0], -aim[1], aim[1]])
                action = int(ram if rng.random() < 0.7 else rng.integers(5))
                gaps = np.linalg.norm(np.asarray(world.obstacles) - ego.state.p_pos, axis=1)
                touching.append((gaps < 2 * ego.size).sum())
                actions.add(action)
                world = advance(world, action)
                env.step(dict.fromkeys(env.agents, 0) | {ego.name: action})
                assert_allclose(world.position, ego.state.p_pos, atol=1e-9)
                assert_allclose(world.velocity, ego.state.p_vel, atol=1e-9)
            env.close()
    assert actions == {0, 1, 2, 3, 4}
    assert np.bincount(touching, minlength=3).min() >= 5


def test_coinciding_centres_give_no_nan():
    world = World(jnp.zeros(2), jnp.zeros(2), jnp.zeros((1, 2)), jnp.ones(2))
    assert_allclose(jax.jit(step)(world, 2).velocity, [0.5, 0])


def test_every_obstacle_blocks_the_straight_path_from_alternate_sides():
    worlds = jax.jit(jax.vmap(reset))(jax.random.split(jax.random.key(0), 5000))
    start, _, obstacles, goal = (np.asarray(part) @ [1, 1j] for part in worlds)
    length = np.abs(goal - start)[:, None]
    # Real parts run along the path and imaginary parts across it.
    placed = (obstacles - start[:, None]) * length / (goal - start)[:, None]
    assert np.abs(worlds.goal).max() <= 0.9
    assert length.min() > 1.399
    assert ((start * goal.conj()).real < 0).all()
    assert np.abs(placed.imag).max() < BODY_RADIUS + 1e-6
    assert (placed.imag.prod(axis=1) < 1e-6).all()
    assert (placed.imag[:, 0] > 0).mean() == pytest.approx(0.5, abs=0.03)
    assert placed.real.min() > 2 * BODY_RADIUS
    assert (length - placed.real).min() > 2 * BODY_RADIUS + GOAL_RADIUS


@pytest.mark.parametrize(
    ("position", "expected"),
    [
        ([-3.0, 4.0], -5.0),
        ([1.4, 0.0], -1.4 - 30 * 0.1**2 / 0.5),
        ([0.7, 0.0], -0.7 - 30 * 0.3**2 / 0.5),  # only the nearer obstacle counts
        ([-0.1, 0.0], 5 - 0.1),
    ],
)
def test_reward(position, expected):
    obstacles = jnp.array([[1.0, 0.0], [0.5, 0.0]])
    world = World(jnp.array(position), jnp.zeros(2), obstacles, jnp.zeros(2))
    assert jax.jit(reward)(world) == pytest.approx(expected, rel=1e-5)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from questjax.data import particles
from questjax.data.particles.policy import act
from questjax.data.particles.rollouts import largest_deviation


@pytest.fixture(scope="module")
def policy():
    return particles.train_policy(jax.random.key(0))


def trips(policy, **options):
    return jax.device_get(particles.roll_out(jax.random.key(1), policy, states=200, **options))


def test_greedy_policy_reaches_the_goal_around_the_obstacles(policy):
    greedy = trips(policy, epsilon=0)
    assert_array_equal(greedy.paths[:, 0], greedy.paths[:, -1])
    paths = greedy.paths[:, 0]
    reached = np.linalg.norm(paths[:, -1] - greedy.worlds.goal, axis=-1) < particles.GOAL_RADIUS
    assert_array_equal(greedy.arrived[:, 0], reached)
    assert reached.mean() >= 0.9
    gaps = np.linalg.norm(paths[:, :, None] - greedy.worlds.obstacles[:, None], axis=-1)
    assert (gaps.min((1, 2)) > 2 * particles.BODY_RADIUS).mean() >= 0.9


def test_rollouts_pass_on_both_sides_and_become_rows(policy):
    rollouts = trips(policy)
    x, y = particles.as_data(rollouts)
    right = (y > 0).mean(1)
    assert ((right > 0.1) & (right < 0.9)).mean() >= 0.4
    assert x.shape == (200, 10)
    assert x.std(0).min() > 0.1
    start, goal = x[:, :2] @ [1, 1j], x[:, -2:] @ [1, 1j]
    turned = (rollouts.paths @ [1, 1j] - start[:, None, None]) / np.sign(goal - start)[
        :, None, None
    ]
    leftmost, rightmost = turned.imag.max(-1), -turned.imag.min(-1)
    assert_allclose(y, np.where(rightmost > leftmost, rightmost, -leftmost), atol=1e-5)


def test_left_is_negative_and_the_largest_offset_wins():
    northwards = jnp.array([[1.0, 1.0], [1.2, 2.0], [0.5, 3.0], [1.0, 4.0]])
    assert jax.jit(largest_deviation)(northwards, jnp.array([1.0, 4.0])) == pytest.approx(-0.5)


def test_random_actions_are_uniform_and_have_probability_epsilon():
    prefers_three = particles.Policy((jnp.zeros((8, 5)),), (jnp.eye(5)[3],))
    world = particles.World(np.zeros(2), np.zeros(2), np.ones((2, 2)), np.ones(2))
    keys = jax.random.split(jax.random.key(0), 20_000)
    actions = jax.jit(jax.vmap(lambda key: act(key, prefers_three, world, 0.5)))(keys)
    assert_allclose(np.bincount(actions) / len(keys), [0.1, 0.1, 0.1, 0.6, 0.1], atol=0.012)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_training_lowers_for_accelerators_at_full_precision(platform):
    train = jax.jit(lambda key: particles.train_policy(key, updates=2))
    program = jax.export.export(train, platforms=[platform])(jax.random.key(0)).mlir_module()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("option", [{"states": 0}, {"rollouts": 0}, {"epsilon": 1.5}])
def test_bad_options_are_named(policy, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        particles.roll_out(jax.random.key(0), policy, **option)


def test_training_needs_an_update():
    with pytest.raises(ValueError, match="updates"):
        particles.train_policy(jax.random.key(0), updates=0)

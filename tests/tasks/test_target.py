import numpy as np
import pytest

from questjax.tasks.target import describe_target

INF = np.inf
NOISE = np.random.default_rng(0).normal(size=500)


@pytest.mark.parametrize(
    ("y", "bounds", "step"),
    [
        (NOISE, (-INF, INF), None),
        (np.exp(NOISE), (0, INF), None),
        (np.round(1000 * np.exp(NOISE)), (0, INF), None),
        (np.clip(NOISE, -1.2345, 0.7), (-1.2345, 0.7), None),
        (np.clip(np.round(3 + NOISE), 1, 5), (1, 5), 1),
        (np.round(4.5 + NOISE / 3, 1), (0, INF), 0.1),
        (np.resize([1.0, 3.0, 5.0, np.nan], 500), (1, 5), 1),
        (np.resize([0.0, 1.3, 100.0], 500), (0, 100), None),
    ],
)
def test_bounds_and_step(y, bounds, step):
    assert describe_target(y)[1:] == (bounds, step)


@pytest.mark.parametrize(
    "y", [np.round(4.5 + NOISE / 3, 1), 1.7e9 + np.round(3 * NOISE), np.round(NOISE) * 1e-7]
)
def test_counted_outcomes_survive_float32_exactly(y):
    target = describe_target(y)
    restored = target.restore(np.float32(y - target.offset), np.ones(500))
    np.testing.assert_array_equal(restored, y)


def test_a_bound_survives_rounding_exactly():
    target = describe_target(np.clip(NOISE, -1.23456789, 0.7123456789))
    restored = target.restore(np.float32(target.shifted_bounds), np.ones(2))
    assert restored.tolist() == [-1.23456789, 0.7123456789]

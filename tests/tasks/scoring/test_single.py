import numpy as np
import pytest

from questjax.tasks.scoring.single import describe_single

pytestmark = pytest.mark.quick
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
        (np.random.default_rng(0).beta(4, 1, 500), (0, 1), None),
        (100 * np.random.default_rng(0).beta(4, 1, 500), (0, 100), None),
        (np.tanh(NOISE), (-1, 1), None),
        (np.exp(NOISE) / 100, (0, INF), None),
        (np.r_[np.round(np.abs(NOISE)), 40], (0, INF), 1),
        (np.resize([1.0, 3.0, 5.0], 500), (1, 5), 1),
        (np.resize([0.0, 1.3, 100.0], 500), (0, 100), None),
    ],
)
def test_bounds_and_step(y, bounds, step):
    assert describe_single(y)[1:3] == (bounds, step)


@pytest.mark.parametrize(
    "y", [np.round(4.5 + NOISE / 3, 1), 1.7e9 + np.round(3 * NOISE), np.round(NOISE) * 1e-7]
)
def test_counted_outcomes_survive_float32_exactly(y):
    target = describe_single(y)
    restored = target.restore(np.float32(y - target.offset), np.ones(500))
    np.testing.assert_array_equal(restored, y)


@pytest.mark.parametrize(
    ("y", "heaps"),
    [
        (NOISE, ()),
        (np.round(3 * NOISE), ()),
        (np.round(np.exp(NOISE)), ()),
        (np.where(NOISE > 0.8, np.exp(NOISE), 0), (0,)),
        (np.where(NOISE > 0.8, np.round(1000 * np.exp(NOISE)), 0), (0,)),
        (np.where(NOISE > 0.8, np.round(30 * np.exp(NOISE)), 0), (0,)),
        (np.clip(NOISE, -1.2345, 0.7), (-1.2345, 0.7)),
    ],
)
def test_heaps(y, heaps):
    assert describe_single(y).heaps == heaps


def test_a_bound_survives_rounding_exactly():
    target = describe_single(np.clip(NOISE, -1.23456789, 0.7123456789))
    restored = target.restore(np.float32(target.bounds), np.ones(2))
    assert restored.tolist() == [-1.23456789, 0.7123456789]


def test_steps_that_were_stored_in_float32_are_still_steps():
    decimals = np.arange(100).repeat(3) / 100
    y = decimals.astype(np.float32).astype(float)
    described = describe_single(y)
    assert described.step == 0.01
    ends = described.restore(decimals + 1e-4, np.ones(1))
    np.testing.assert_array_equal(ends, y)
    regions = {"intervals": np.stack([ends, ends], axis=-1)[:, None]}
    assert described.covers(None, None, regions, decimals).all()
    assert not described.covers(None, None, regions, decimals + 0.01).any()

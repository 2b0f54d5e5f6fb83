import jax
import numpy as np
import pytest

from questjax.models.inputs import prepare
from questjax.models.networks.link import SAMPLE, _spread_sample, _unexplained, fit_link
from questjax.models.networks.ramps import place_ramps
from questjax.models.networks.warp import candidate_warps

ROWS = 1000


@jax.jit
def link_of(data):
    candidates = jax.vmap(candidate_warps, (1, None))(data.y, data.mask)
    ramps = place_ramps(data.x, data.mask, data.evidence(), 0)
    return fit_link(jax.random.key(0), data, ramps, candidates)[1]


def warped(x, y):
    data, _ = prepare(x, y, None, min_rows=2)
    data = data._replace(y=data.y[:, None])
    return np.asarray(jax.vmap(link_of(data).warp.forward)(data.y))[:, 0]


def test_effects_that_multiply_get_a_logarithm_even_if_the_outcomes_are_not_skewed():
    rng = np.random.default_rng(0)
    level = np.log(rng.uniform(1, 100, ROWS))
    other = rng.normal(size=ROWS)
    y = np.exp(level + rng.normal(0, 0.05, ROWS))
    assert np.corrcoef(y, np.log(y))[0, 1] < 0.92
    assert np.corrcoef(warped(np.c_[level - other, other], y), np.log(y))[0, 1] > 0.995


def test_effects_that_add_stay_straight_even_if_the_outcomes_are_skewed():
    rng = np.random.default_rng(0)
    x = np.c_[rng.lognormal(size=ROWS), rng.normal(size=ROWS)]
    y = 5 * x[:, 0] + rng.normal(0, 0.1, ROWS)
    assert np.corrcoef(warped(x, y), y)[0, 1] > 0.999


def test_with_inputs_that_tell_nothing_the_shape_of_y_decides():
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=ROWS)
    assert np.corrcoef(warped(rng.normal(size=(ROWS, 2)), y), np.log(y))[0, 1] > 0.99


def test_an_outcome_that_is_constant_in_the_sample_gets_a_finite_warp():
    y = np.zeros(ROWS)
    y[-1] = 1
    assert ROWS - 1 not in _spread_sample(np.ones(ROWS, bool))[0]
    z = warped(np.random.default_rng(0).normal(size=(ROWS, 2)), y)
    assert 0 < z[-1] - z[0] <= 8.001


@pytest.mark.parametrize("count", [3, SAMPLE, 3 * SAMPLE + 17, 5_000_000])
def test_the_sample_is_spread_over_the_rows_of_the_mask(count):
    rows, used = map(np.asarray, _spread_sample(np.arange(2 * count) % 2 == 1))
    taken = min(count, SAMPLE)
    np.testing.assert_array_equal(rows[used], 2 * (np.arange(taken) * count // taken) + 1)


@pytest.mark.parametrize("width", [3, 200])
def test_unexplained_shares_are_those_of_refitting_without_each_row(width):
    rng = np.random.default_rng(0)
    features, used = rng.normal(size=(60, width)), np.arange(60) < 40
    z = features[:, :2] + rng.normal(size=(60, 2))

    def error(row):
        others = used & (np.arange(60) != row)
        f, mean = features - features[others].mean(0), z[others].mean(0)
        gram = f[others].T @ f[others] + 3 * np.eye(width)
        return z[row] - mean - f[row] @ np.linalg.solve(gram, f[others].T @ z[others])

    expected = np.mean([error(row) ** 2 for row in range(40)], 0) / z[used].var(0)
    shares = _unexplained(jax.numpy.asarray(features), used)(z)
    np.testing.assert_allclose(shares, expected, rtol=0.01)


def test_under_vmap_no_batch_of_matrices_goes_to_lapack():
    """Two batches of factors in one program can wait for each other for ever."""
    features, z = np.random.default_rng(0).normal(size=(2, 4, 60, 3)).astype("f4")
    shares = jax.jit(lambda features, z: _unexplained(features, np.ones(60, bool))(z))
    assert "lapack" not in jax.jit(jax.vmap(shares)).lower(features, z).as_text()
    each = [shares(*pair) for pair in zip(features, z, strict=True)]
    np.testing.assert_allclose(jax.vmap(shares)(features, z), each, rtol=1e-4)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import zscore

from questjax.models.inputs import prepare

RANDOM = np.random.default_rng(0)
X, Y, MASK = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=40), np.arange(40) % 4 > 0


def spoiled(values, value, row=1):
    values = values.copy()
    values[row] = value
    return values


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1.7e9, 10), (0, 1e-25), (-1e30, 1e25)])
def test_standardises_the_masked_rows_in_any_units(offset, scale):
    x = offset + scale * X
    data, units = prepare(x, scale * Y, MASK, min_rows=2)
    assert data.x.dtype == data.y.dtype == np.float32
    assert_allclose(data.x[MASK], zscore(X[MASK]), atol=1e-5)
    assert_allclose(data.y[MASK], zscore(Y[MASK]), atol=1e-5)
    assert_allclose(units.inputs(x)[MASK], zscore(X[MASK]), atol=1e-5)


def test_a_large_offset_survives_a_traced_mask_and_constant_units():
    x = 1.7e9 + 10 * X
    data, units = jax.jit(lambda mask: prepare(x, Y, mask, min_rows=2))(MASK)
    assert_allclose(data.x[MASK], zscore(X[MASK]), atol=1e-5)
    rounded = x.astype(np.float32)
    assert_allclose(jax.jit(units.inputs)(rounded), units.inputs(rounded), atol=1e-5)


def test_the_mixture_is_in_the_units_of_y():
    data, units = prepare(X, 50 + 3 * Y, None, min_rows=2)
    p = units.mixture(np.ones(1), data.y[:, None], np.ones(1))
    assert_allclose(p.mean, 50 + 3 * Y, rtol=1e-6)
    assert_allclose(p.variance, np.var(3 * Y), rtol=1e-5)


def test_rows_outside_the_mask_have_no_influence():
    got = prepare(spoiled(X, np.inf, ~MASK), spoiled(Y, np.nan, ~MASK), MASK, min_rows=2)
    jax.tree.map(assert_array_equal, got, prepare(X, Y, MASK, min_rows=2))


def test_a_constant_column_is_ignored_later_too():
    data, units = prepare(np.c_[X[:, 0], np.full(40, 0.1)], Y, None, min_rows=2)
    assert_array_equal(data.x[:, 1], 0)
    assert_array_equal(units.inputs(X)[:, 1], 0)


def test_float64_needs_x64_mode_and_float64_data():
    with jax.enable_x64(True):
        data, _ = prepare(X, 1.7e9 + Y, None, min_rows=2)
        assert data.y.dtype == np.float64
        assert_allclose(data.y, zscore(Y), atol=1e-6)
        data, _ = prepare(X.astype(np.float32), Y.astype(np.float32), None, min_rows=2)
        assert data.y.dtype == np.float32


@pytest.mark.parametrize(
    ("x", "y", "mask", "message"),
    [
        (spoiled(X, np.nan), Y, None, "x must be finite.*row 1"),
        (X, spoiled(Y, np.inf), MASK, "y must be finite.*row 1"),
        (X * 1e60, Y, None, "x must be finite in float32"),
        (X, Y[1:], None, r"y must have shape \(40,\)"),
        (X, Y[:, None], None, r"y must have shape \(40,\)"),
        (X[..., None], Y, None, "x must have shape"),
        (X[:, :0], Y, None, "x must have shape"),
        (["a"] * 40, Y, None, "x must be an array of real numbers"),
        (X, Y * 1j, None, "y must be an array of real numbers"),
        (X[:4], Y[:4], None, "x and y have 4 rows.*at least 5"),
        (X, Y, np.arange(40) < 4, "mask must mark at least 5"),
        (X, Y, np.arange(40), "mask must be boolean"),
        (X, Y, MASK[1:], "mask must be boolean of shape"),
        (X, np.ones(40), None, "y is constant"),
        (X, 1.7e9 + 10 * Y, None, "subtract an offset from y"),
    ],
)
def test_bad_training_data_are_refused(x, y, mask, message):
    with pytest.raises(ValueError, match=message):
        prepare(x, y, mask, min_rows=5)


def test_bad_training_data_give_nan_under_jit():
    spread = jax.jit(lambda *data: prepare(*data, min_rows=5)[1].y.spread)
    assert np.isfinite(spread(X, Y, MASK))
    assert np.isnan(spread(spoiled(X, np.nan), Y, MASK))
    assert np.isnan(spread(X, spoiled(Y, np.inf), MASK))
    assert np.isnan(spread(X, np.ones(40), MASK))
    assert np.isnan(spread(X, Y, np.arange(40) < 4))


def test_bad_new_inputs():
    _, units = prepare(X, Y, None, min_rows=2)
    with pytest.raises(ValueError, match=r"x must have shape \(rows, 2\)"):
        units.inputs(X[:, 0])
    with pytest.raises(ValueError, match="x must be finite"):
        units.inputs(spoiled(X, np.nan))
    got = jax.jit(units.inputs)(spoiled(X, np.nan))
    assert_array_equal(np.isnan(got).any(1), np.arange(40) == 1)

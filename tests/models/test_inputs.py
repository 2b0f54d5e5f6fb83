import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import zscore

from questjax.models.inputs import prepare

RANDOM = np.random.default_rng(0)
X, Y, MASK = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=40), np.arange(40) % 4 > 0


def inputs(units, x):
    return units.standardised(units.checked(x))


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
    assert_allclose(inputs(units, x)[MASK], zscore(X[MASK]), atol=1e-5)


def test_a_large_offset_survives_a_traced_mask_and_constant_units():
    x = 1.7e9 + 10 * X
    data, units = jax.jit(lambda mask: prepare(x, Y, mask, min_rows=2))(MASK)
    assert_allclose(data.x[MASK], zscore(X[MASK]), atol=1e-5)
    rounded = x.astype(np.float32)
    assert_allclose(jax.jit(lambda x: inputs(units, x))(rounded), inputs(units, rounded), atol=1e-5)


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
    assert_array_equal(inputs(units, X)[:, 1], 0)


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


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.c_[Y, 3 - 1e6 * Y], "lie on a line"),
        (np.c_[X, X @ [1, 2]], "on a line or a plane"),
        (np.c_[Y, np.ones(40)], "column 1 of y is constant"),
        (np.c_[X, X**2], r"y must have shape .* or \(40, 3\)"),
        (spoiled(X, [0, np.nan]), "y must be finite.*row 1"),
    ],
)
def test_outcomes_with_no_joint_density_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        prepare(X, y, None, min_rows=5, max_outcomes=3)


@pytest.mark.parametrize("groups", [np.arange(9), np.linspace(0, 1, 40), MASK * 1])
def test_bad_groups_are_refused(groups):
    with pytest.raises(ValueError, match="groups must"):
        prepare(X, Y, MASK, groups, min_rows=5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_mask_with_room_is_the_same_as_leaving_rows_out(wrap):
    groups, y = np.arange(40) // 7, spoiled(Y, np.nan, ~MASK)

    def padded(x, y, mask, groups):
        data, units = prepare(x, y, mask, groups, min_rows=2, room=lambda _: 64)
        return data._replace(group=jax.jit(type(data).leaders)(data)[:30]), units

    got = wrap(lambda mask, groups: padded(X, y, mask, groups))(MASK, groups)
    expected = padded(X[MASK], Y[MASK], None, 10**12 * groups[MASK])
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), got, expected)
    assert_allclose(got[0].y, np.pad(zscore(Y[MASK]), (0, 34)), atol=1e-5)


def test_bad_training_data_give_nan_under_jit():
    spread = jax.jit(lambda *data: prepare(*data, min_rows=5)[1].y.spread)
    assert np.isfinite(spread(X, Y, MASK))
    assert np.isnan(spread(spoiled(X, np.nan), Y, MASK))
    assert np.isnan(spread(X, spoiled(Y, np.inf), MASK))
    assert np.isnan(spread(X, np.ones(40), MASK))
    assert np.isnan(spread(X, Y, np.arange(40) < 4))
    assert np.isnan(spread(X, Y, MASK, MASK * 1))


def test_bad_new_inputs():
    _, units = prepare(X, Y, None, min_rows=2)
    with pytest.raises(ValueError, match=r"x must have shape \(rows, 2\)"):
        inputs(units, X[:, 0])
    with pytest.raises(ValueError, match="x must be finite"):
        inputs(units, spoiled(X, np.nan))
    got = jax.jit(lambda x: inputs(units, x))(spoiled(X, np.nan))
    assert_array_equal(np.isnan(got).any(1), np.arange(40) == 1)

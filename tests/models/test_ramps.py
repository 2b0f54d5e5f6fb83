import jax
import numpy as np

from questjax.models.ramps import place_ramps

ROWS = np.arange(130)
MASK = ROWS < 129
# Continuous, an indicator, four levels, mostly zeros, and constant.
X = np.c_[ROWS**2, ROWS % 2, ROWS % 4, np.maximum(ROWS - 120, 0), 0 * ROWS].astype(np.float32)


def placed(count):
    ramps = jax.jit(place_ramps, static_argnums=2)(X, MASK, count)
    return jax.tree.map(np.asarray, ramps)


def test_ramps_go_to_the_columns_that_have_values_for_them():
    for count, expected in [(40, [16, 0, 3, 8, 0]), (12, [4, 0, 3, 4, 0]), (5, [0] * 5)]:
        ramps = placed(count)
        assert np.bincount(ramps.column[ramps.slope > 0], minlength=5).tolist() == expected


def test_a_columns_ramps_lie_end_to_end_and_add_up_to_it():
    ramps = placed(40)
    heights = np.asarray(ramps.heights(X))[MASK]
    np.testing.assert_array_equal(ramps.start[:16], np.arange(0, 128, 8) ** 2)
    np.testing.assert_array_equal(heights[:, ramps.slope == 0], 0)
    for column in (0, 2, 3):
        own, values = (ramps.column == column) & (ramps.slope > 0), X[MASK, column]
        total = heights[:, own] @ (1 / ramps.slope[own])
        np.testing.assert_allclose(total, values - values.mean(), atol=1e-5 * values.max())

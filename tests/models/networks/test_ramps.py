import jax
import numpy as np

from questjax.models.networks.ramps import place_ramps

ROWS = np.arange(642)
MASK = ROWS < 641
# Continuous, an indicator, four levels, mostly zeros, and constant.
X = np.c_[ROWS**2, ROWS % 2, ROWS % 4, np.maximum(ROWS - 632, 0), 0 * ROWS].astype(np.float32)


def placed(count, mask=MASK):
    ramps = jax.jit(place_ramps, static_argnums=3)(X, mask, np.full(X.shape[1], mask.sum()), count)
    return jax.tree.map(np.asarray, ramps)


def test_ramps_go_to_the_columns_that_have_values_for_them():
    for count, expected in [(40, [16, 0, 3, 8, 0]), (12, [4, 0, 3, 4, 0]), (5, [0] * 5)]:
        ramps = placed(count)
        assert np.bincount(ramps.column[ramps.slope > 0], minlength=5).tolist() == expected


def test_few_rows_get_few_ramps():
    assert [(placed(40, rows > ROWS).slope > 0).sum() for rows in (79, 120)] == [0, 6]


def test_a_columns_ramps_lie_end_to_end_and_add_up_to_it():
    ramps = placed(40)
    heights = np.asarray(ramps.heights(X))[MASK]
    np.testing.assert_array_equal(ramps.start[:16], np.arange(0, 640, 40) ** 2)
    np.testing.assert_array_equal(heights[:, ramps.slope == 0], 0)
    for column in (0, 2, 3):
        own, values = (ramps.column == column) & (ramps.slope > 0), X[MASK, column]
        total = heights[:, own] @ (1 / ramps.slope[own])
        np.testing.assert_allclose(total, values - values.mean(), atol=1e-5 * values.max())

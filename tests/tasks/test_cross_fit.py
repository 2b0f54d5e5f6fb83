import jax
import numpy as np
import pytest

from questjax.tasks.cross_fit import ROWS_FOR_ONE_SPLIT, cross_fit


def masks(rows, for_new_rows):
    """A cross fit whose every fit is the mask that it was given. One outcome in 7 is unknown."""
    y = np.where(np.arange(rows) % 7, 1.0, np.nan)
    fits = cross_fit(jax.random.key(0), lambda *given: given[-1], y, y, for_new_rows=for_new_rows)
    return fits, ~np.isnan(y)


@pytest.mark.parametrize("rows", [53, 2 * ROWS_FOR_ONE_SPLIT])
def test_each_row_is_held_out_once_and_learnt_from_otherwise(rows):
    fits, known = masks(rows, False)
    assert sorted(np.concatenate([fold.rows for fold in fits.folds])) == list(range(rows))
    assert np.ptp([known[fold.rows].sum() for fold in fits.folds]) <= 1
    assert not any(mask[held_out].any() for held_out, mask in fits.folds)
    np.testing.assert_array_equal(sum(mask for _, mask in fits.folds), 4 * known)


def test_new_rows_of_a_small_table_get_a_fit_on_all_rows():
    fits, known = masks(53, True)
    np.testing.assert_array_equal(fits.final, known)


def test_new_rows_of_a_large_table_get_one_exact_split():
    fits, known = masks(2 * ROWS_FOR_ONE_SPLIT, True)
    held_out = np.concatenate([fold.rows for fold in fits.folds])
    assert all(fold.fitted is fits.final for fold in fits.folds)
    assert sorted(held_out) == np.flatnonzero(known & ~fits.final).tolist()
    assert len(held_out) == known.sum() // 5

import numpy as np
import pytest

from questjax.tasks.scoring.folds import ROWS_FOR_ONE_SPLIT, split_rows

pytestmark = pytest.mark.quick

LARGE = 2 * ROWS_FOR_ONE_SPLIT


def split(rows, groups=None, time=None, *, alpha=0.1, every_row=False):
    """One outcome in 7 is unknown."""
    known, rng = np.arange(rows) % 7 > 0, np.random.default_rng(0)
    return split_rows(rng, known, groups, time, alpha=alpha, every_row=every_row), known


def labels(count, rows, seed=1):
    return np.random.default_rng(seed).integers(count, size=rows)


@pytest.mark.parametrize("rows", [53, LARGE])
def test_each_row_is_held_out_once_and_learnt_from_otherwise(rows):
    (folds, *_), known = split(rows, every_row=True)
    assert sorted(np.concatenate([fold.rows for fold in folds])) == list(range(rows))
    assert np.ptp([known[fold.rows].sum() for fold in folds]) <= 1
    assert not any(learnt[held_out].any() for held_out, learnt in folds)
    np.testing.assert_array_equal(sum(learnt for _, learnt in folds), 4 * known)


@pytest.mark.parametrize(
    "options",
    [{"rows": 53}, {"rows": LARGE, "alpha": 0.001}, {"rows": LARGE, "groups": labels(40, LARGE)}],
)
def test_all_rows_calibrate_and_are_learnt_from_if_a_fifth_is_too_little(options):
    found, known = split(**options)
    np.testing.assert_array_equal([found.final, found.calibrating], [known, known])


def test_new_rows_of_a_large_table_get_one_exact_split():
    found, known = split(LARGE)
    held_out = np.concatenate([fold.rows for fold in found.folds])
    assert all(fold.learnt is found.final for fold in found.folds)
    assert sorted(held_out) == np.flatnonzero(known & ~found.final).tolist()
    assert len(held_out) == found.calibrating.sum() == known.sum() // 5


@pytest.mark.parametrize(("rows", "count"), [(100, 5), (600, 60), (LARGE, 1000)])
@pytest.mark.parametrize("timed", [False, True])
def test_no_fit_sees_a_group_that_it_is_tested_on(rows, count, timed):
    groups = labels(count, rows)
    found, _ = split(rows, groups, labels(30, rows, seed=2) if timed else None)
    for held_out, learnt in found.folds:
        assert len(held_out) and not set(groups[held_out]) & set(groups[learnt])


@pytest.mark.parametrize(("rows", "moments"), [(90, 3), (600, 40), (LARGE, 3), (LARGE, 10**6)])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("every_row", [False, True])
def test_rows_calibrate_only_fits_to_earlier_rows(rows, moments, grouped, every_row):
    time = labels(moments, rows, seed=2)
    found, known = split(rows, labels(10, rows) if grouped else None, time, every_row=every_row)
    tested = [(own[found.calibrating[own]], learnt) for own, learnt in found.folds]
    assert sum(len(own) for own, _ in tested) == found.calibrating.sum() > known.sum() / 6
    assert all(time[learnt].max() < time[own].min() for own, learnt in tested if len(own))
    np.testing.assert_array_equal(found.final, known)
    if every_row:
        assert sorted(np.concatenate([fold.rows for fold in found.folds])) == list(range(rows))
        assert not any(learnt[own].any() for own, learnt in found.folds)

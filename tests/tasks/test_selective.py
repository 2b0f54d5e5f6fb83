import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from questjax.tasks import selective

pytestmark = pytest.mark.quick


def test_ties_count_as_the_average_over_all_orderings():
    score = np.array([2, np.nan, 1, 2, np.inf, 2, np.nan])
    loss = np.random.default_rng(0).random(7)
    shuffles = map(np.array, itertools.permutations(range(7)))
    orders = [rows[np.argsort(score[rows], kind="stable")] for rows in shuffles]
    kept = np.arange(1, 8)
    want = (np.cumsum(loss[orders], axis=1) / kept).mean(0)
    assert_allclose(selective.retention_curve(score, loss, retentions=kept / 7), want)


def test_areas_of_a_perfect_a_constant_and_a_perverse_score():
    loss = (np.arange(500) + 0.5) / 500
    line = (1 - 0.05**2) / 4
    assert_allclose(selective.aurc([loss, 0 * loss, -loss], loss), [line, 0.475, 0.95 - line])


def test_at_least_one_row_is_kept():
    assert_allclose(selective.retention_curve([2, 1], [5, 3])[[0, -1]], [3, 4])


@pytest.mark.parametrize(
    ("score", "loss", "retentions", "message"),
    [
        ([1, 2], [1], [1], "score and loss need the same number of rows"),
        ([], [], [1], "at least one"),
        (np.ones((2, 2)), np.ones((3, 2)), [1], "must broadcast"),
        ([1, 2], [1, np.nan], [1], "loss must not hold NaN"),
        ([1, 2], [1, 2], [0], "retentions"),
        ([1, 2], [1, 2], [50], "retentions"),
    ],
)
def test_bad_input_is_named(score, loss, retentions, message):
    with pytest.raises(ValueError, match=message):
        selective.retention_curve(score, loss, retentions=retentions)


def test_mode_loss_is_the_log_ratio_to_the_peak():
    truth, prediction = stats.gamma(3, scale=2), np.array([4, 1, 9, -1, np.nan])
    want = truth.logpdf(4) - truth.logpdf(prediction)
    assert_allclose(selective.mode_loss(dist.Gamma(3.0, 0.5), prediction), want, atol=1e-5)


def test_mode_loss_of_two_outcomes():
    truth = dist.MultivariateNormal(np.ones(2), np.diag([1.0, 4.0]))
    loss = selective.mode_loss(truth, [[1, 1], [2, 5], [1, np.nan]])
    assert_allclose(loss, [0, 2.5, np.nan], atol=1e-4)
    with pytest.raises(ValueError, match="prediction must end in the axes"):
        selective.mode_loss(truth, 1.0)

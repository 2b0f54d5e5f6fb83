import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import questjax as qj
from questjax.tasks.calibration import (
    calibrated_level,
    calibrated_region,
    conformity,
    cutoff,
    possible_part,
    worst_tenth,
)

pytestmark = pytest.mark.quick

NAN, INF = np.nan, np.inf
RANKS = (np.arange(999) + 1) / 1000


def peaks(gap, scale):
    return qj.GaussianMixture(np.ones(2), np.array([-gap, gap], float), np.full(2, float(scale)))


def pieces(region):
    intervals = np.asarray(region.intervals)
    return intervals[~np.isnan(intervals[:, 0])]


def holds(region, y):
    low, high = pieces(region).T
    return ((low <= y[:, None]) & (y[:, None] <= high)).any(1)


@pytest.mark.parametrize(("rows", "alpha", "held"), [(9, 0.1, 9), (9, 0.7, 3), (24, 0.1, 23)])
def test_leaving_each_row_out_gives_the_finite_sample_coverage(rows, alpha, held):
    # By symmetry this is the exact probability: ⌈(1 − alpha)(rows + 1)⌉ in rows + 1.
    scores = np.random.default_rng(0).random(rows + 1, np.float32)
    others = [np.delete(scores, row) for row in range(rows + 1)]
    inside = [score >= cutoff(rest, alpha) for score, rest in zip(scores, others, strict=True)]
    levels = [calibrated_level(rest, score) for score, rest in zip(scores, others, strict=True)]
    assert np.count_nonzero(inside) == held
    np.testing.assert_array_equal(np.array(levels) > alpha + 1e-6, inside)


@pytest.mark.parametrize("claimed", [1e-3, 0.2, 1.0, 5.0])
def test_a_wrong_scale_is_undone_even_when_every_level_is_zero(claimed):
    p = peaks(0, claimed)
    region = calibrated_region(p, cutoff(conformity(p, stats.norm.ppf(RANKS)), 0.1))
    np.testing.assert_allclose(pieces(region), [[-1.645, 1.645]], rtol=0.01)


@pytest.mark.parametrize("claimed", [0.02, 0.6])
def test_a_region_keeps_its_two_pieces(claimed):
    p, y = peaks(3, claimed), 0.3 * stats.norm.ppf(RANKS) + np.resize([-3, 3], 999)
    region = calibrated_region(p, cutoff(conformity(p, y), 0.1))
    half = 0.3 * 1.645
    expected = [[-3 - half, -3 + half], [3 - half, 3 + half]]
    np.testing.assert_allclose(pieces(region), expected, atol=0.01)
    assert region.volume == pytest.approx(4 * half, rel=0.02)


def test_widened_pieces_merge_and_count_once():
    p, y = peaks(1, 0.01), 10 * RANKS - 5
    region = calibrated_region(p, cutoff(conformity(p, y), 0.1))
    np.testing.assert_allclose(pieces(region), [[-4.5, 4.5]], atol=0.02)
    assert region.volume == pytest.approx(9, abs=0.04)


@pytest.mark.parametrize("value", [0.0, 0.37, 1.0, 1.9, 4.29, 4.3, 50.0])
def test_outcomes_that_tie_at_the_cutoff_are_held(value):
    p, y = peaks(1, 1), np.full(999, value)
    assert holds(calibrated_region(p, cutoff(conformity(p, y), 0.1)), y).all()


def test_too_few_rows_give_the_whole_line():
    region = calibrated_region(peaks(3, 1), cutoff(np.full(8, 0.5), 0.1))
    assert pieces(region).tolist() == [[-INF, INF]] and region.volume == INF


def test_a_region_between_two_steps_holds_the_nearest():
    p = qj.GaussianMixture(np.ones(2), np.full(2, 2.3), np.full(2, 0.01))
    region = calibrated_region(p, 0.5, step=1.0)
    assert pieces(region).tolist() == [[2, 2]] and region.volume == 1


@pytest.mark.parametrize(("bounds", "value"), [((5.5, 9.5), 6), ((-0.5, 2.7), 2)])
def test_bounds_between_two_steps_leave_the_nearest_value_within_them(bounds, value):
    region = calibrated_region(dist.Binomial(9, 0.5), 0.9, bounds=bounds)
    assert pieces(region).tolist() == [[value, value]] and region.volume == 1


def test_counts_are_covered_and_counted():
    p, y = dist.Poisson(6.0), stats.nbinom.ppf(RANKS, 3, 1 / 3)
    region = calibrated_region(p, cutoff(conformity(p, y), 0.1))
    assert 0.9 <= holds(region, y).mean() < 0.94
    assert float(region.volume) == holds(region, np.arange(-50, 50)).sum()


@pytest.mark.parametrize("step", [None, 0.5])
def test_the_possible_part_agrees_with_brute_force(step):
    rng = np.random.default_rng(0)
    low = np.where(rng.random((200, 5)) < 0.3, NAN, rng.uniform(-1, 9, (200, 5)))
    low[:, 0] = rng.uniform(0, 8, 200)
    intervals = np.stack([low, low + rng.uniform(1, 2, low.shape)], axis=-1)
    grid = np.arange(0, 8.0001, step or 0.001)
    inside = ((intervals[..., :1] <= grid) & (grid <= intervals[..., 1:])).any(1)
    volume, merged = map(np.asarray, possible_part(intervals, (0, 8), step))
    # Nothing lies wholly below 0; a piece wholly above 8 leaves the point 8.
    inside[:, -1] |= (low > 8).any(1)
    np.testing.assert_allclose(volume, inside.sum(1) * (step or 0.001), atol=0.006)
    assert not (merged[:, 1:, 0] <= merged[:, :-1, 1]).any()


def test_the_worst_tenth_finds_a_weak_spot_and_invents_none():
    rng = np.random.default_rng(0)
    x, chance = rng.random((20, 2000, 30)), rng.random((20, 2000))
    even, uneven = chance < 0.9, chance < np.where(np.abs(x[..., 7] - 0.4) < 0.1, 0.5, 0.95)
    for covered, expected in ((even, 0.9), (uneven, 0.5)):
        marked = np.array(list(map(worst_tenth, covered, x)))
        assert covered[marked].mean() == pytest.approx(expected, abs=0.04)
        assert marked.mean() == pytest.approx(0.1, abs=0.01)


def test_under_jit_regions_are_the_same():
    def region(y):
        p = dist.Poisson(6.0)
        return calibrated_region(p, cutoff(conformity(p, y), 0.1), bounds=(0.5, 30))

    y = stats.nbinom.ppf(RANKS, 3, 1 / 3)
    np.testing.assert_array_equal(jax.jit(region)(y).intervals, region(y).intervals)


def test_under_jit_bad_input_is_nan():
    assert np.isnan(jax.jit(cutoff)(np.array([0.1, NAN, 0.3]), 0.5))
    assert np.isnan(jax.jit(cutoff)(np.array([0.1, 0.2, 0.3]), 1.5))
    assert np.isnan(possible_part(np.full((2, 2), NAN), (0, 1), None).volume)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: cutoff([0.5], 1.0), "alpha"),
        (lambda: cutoff([], 0.1), "held_out"),
        (lambda: calibrated_level([0.5, NAN], 0.1), "held_out"),
        (lambda: calibrated_region(peaks(1, 1), NAN), "cutoff"),
        (lambda: calibrated_region(peaks(1, 1), 0.1, bounds=(1, 0)), "bounds"),
        (lambda: calibrated_region(peaks(1, 1), 0.1, step=0), "step"),
        (lambda: calibrated_region(peaks(1, 1), 0.1, bounds=(0.2, 0.8), step=1), "no multiple"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(ValueError, match=name):
        call()

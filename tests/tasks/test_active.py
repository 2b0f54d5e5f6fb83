from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import questjax as qj
from questjax.tasks import active

pytestmark = pytest.mark.quick

X = np.linspace(0, 1, 30)
Y = X**2
X_TEST = np.zeros(4)


class Level(NamedTuple):
    """A fit whose mode is `level` + x."""

    level: float

    def members(self, x):
        return dist.Normal(np.float32(self.level + x[:, None] + np.zeros(2)), 1.0)


class Average:
    """A model that learns the mean of its labels, and counts its fits."""

    fits = 0

    def fit(self, key, x, y, mask):
        self.fits += 1
        return Level(y[mask].mean())


def rightmost(members):
    return members.mean[:, 0]


def run(scores, *, model=None, seed=0, **options):
    truth = dist.Normal(X_TEST - 1, 0.01)
    options = {
        "x_test": X_TEST,
        "test_truth": truth,
        "initial": 6,
        "batch": 8,
        "rounds": 3,
    } | options
    return active.learning_curves(jax.random.key(seed), model or Average(), X, Y, scores, **options)


def test_each_round_labels_the_best_unlabelled_rows_and_measures_that_fit():
    curve = run({"right": rightmost}, rounds=2)["right"]
    assert curve.labelled.tolist() == curve.masks.sum(1).tolist() == [6, 14, 22]
    for before, after in zip(curve.masks, curve.masks[1:], strict=False):
        assert_array_equal(np.flatnonzero(after != before), np.flatnonzero(~before)[-8:])
    assert_allclose(curve.mode_error, [1 + Y[mask].mean() for mask in curve.masks], atol=1e-3)


def test_scores_share_the_start_and_the_end_and_do_not_affect_each_other():
    model = Average()
    curves = run({"right": rightmost, "random": active.at_random}, model=model)
    same = (curves["right"].masks == curves["random"].masks).all(1)
    assert same.tolist() == [True, False, False, True]
    assert model.fits == 6
    assert_array_equal(run({"alone": active.at_random})["alone"].masks, curves["random"].masks)


def test_a_rule_labels_the_rows_that_it_returns_and_outcomes_can_be_the_truth():
    def leftmost(key, members, x, labelled, batch):
        assert members.batch_shape == (len(x), 2)
        return np.flatnonzero(~labelled)[:batch]

    outcomes = np.array([-3.0, -1.0, 2.0, 5.0])
    curves = run({"left": lambda m: -rightmost(m)}, rules={"rule": leftmost}, test_truth=outcomes)
    assert_array_equal(curves["rule"].masks, curves["left"].masks)
    errors = [np.abs(outcomes - Y[mask].mean()).mean() for mask in curves["rule"].masks]
    assert_allclose(curves["rule"].mode_error, errors, atol=1e-3)


def test_other_counts_of_labels_compile_nothing(caplog):
    scores = {"variance": active.epistemic("variance")}
    run(scores)
    with jax.log_compiles():
        run(scores, initial=7, batch=5, seed=1)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(X)
        assert "Compiling" in caplog.text


def test_random_labels_every_row_equally_often():
    curves = [run({"": active.at_random}, seed=seed, rounds=1)[""] for seed in range(150)]
    assert_allclose(np.mean([c.masks[1] for c in curves], axis=0), 14 / 30, atol=0.16)


def test_minus_infinity_still_ranks_above_labelled_rows():
    curve = run({"low": lambda members: np.full(30, -np.inf)})["low"]
    assert curve.masks.sum(1).tolist() == [6, 14, 22, 30]


def test_epistemic_variance_and_entropy_match_closed_forms():
    loc = np.array([[0.0, 0.0], [-30.0, 30.0]], np.float32)
    members = qj.GaussianMixture(1.0, loc[..., None], 1.0)
    truth = dist.Normal(np.array([2.0, 30.0], np.float32), 1.0)
    assert_allclose(active.epistemic("variance", truth)(members), [4, 900], rtol=1e-4)
    assert_allclose(active.epistemic("variance")(members), [0, 900], rtol=1e-4, atol=1e-6)
    assert_allclose(active.epistemic("entropy", truth)(members), [2, np.log(2)], atol=2e-3)


@pytest.mark.parametrize("measure", active.MEASURES)
def test_epistemic_is_that_part_of_uncertainty(measure):
    loc, scale = np.random.default_rng(0).uniform(1, 2, (2, 3, 5)).astype(np.float32)
    members = dist.Normal(loc, scale)
    expected = getattr(qj.uncertainty(members), measure).epistemic
    assert_allclose(active.epistemic(measure)(members), expected, rtol=1e-5)


def test_epistemic_passes_alpha_on():
    members = dist.Normal(np.array([[0.0, 1.0]], np.float32), 1.0)
    # Scott's kernels around 0 and 1 merge into one peak, so the region is a central interval.
    width = 0.5**0.5 * 2**-0.2
    half = float(active.epistemic("local", alpha=0.3)(members)[0]) / 2
    assert dist.Normal(0.5, width).cdf(half) - dist.Normal(0.5, width).cdf(-half) == pytest.approx(
        0.7, abs=3e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounds": 4}, "38 rows or more"),
        ({"batch": 0}, "batch must be"),
        ({"initial": 2.5}, "initial must be"),
        ({"x_test": np.zeros((4, 2))}, "x_test must"),
        ({"test_truth": dist.Normal()}, r"test_truth .* \(4,\)"),
        ({"test_truth": np.full(4, np.nan)}, "test_truth must be finite"),
        ({"rules": {"random": active.next_batch}}, "different names"),
        ({"rules": {"mine": lambda *_: np.zeros(8, int)}}, "'mine'.* 8 different"),
        ({"scores": {"mine": lambda members: members.mean}}, r"'mine'.* shape \(30,\)"),
        ({"scores": {"mine": lambda members: X * np.nan}}, "'mine'.* NaN at 24"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**{"scores": {"random": active.at_random}} | options)


def test_bad_measures_are_named():
    with pytest.raises(ValueError, match="measure must be one of variance"):
        active.epistemic("global")
    with pytest.raises(ValueError, match="alpha"):
        active.epistemic("local", alpha=1)

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from lines import Line, table
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import questjax as qj
from questjax.estimator import RegionRegressor
from questjax.models import Experts

EXCUSED = {"check_regressor_multioutput": "it has five targets, and regions have at most three"}


def regressor(**settings):
    return RegionRegressor(**{"model": Line()} | settings)


@pytest.fixture(scope="module")
def fitted():
    return regressor().fit(table(1500), "y")


# The checks have as few as ten rows, which can calibrate no higher coverage.
CHECKS = list(
    estimator_checks_generator(regressor(alpha=0.5), expected_failed_checks=EXCUSED, mark="xfail")
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("estimator", "check"), CHECKS, ids=lambda v: getattr(v, "func", type(v)).__name__
)
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("alpha", "width"), [(0.02, 4.653), (None, 3.290), (0.5, 1.349)])
@pytest.mark.quick
def test_one_fit_serves_any_alpha(fitted, alpha, width):
    new, missed = table(1500, seed=1), alpha or 0.1
    volume, intervals = fitted.predict_region(new, alpha)
    assert volume.mean() == pytest.approx(width, rel=0.08) and intervals.shape == (1500, 1, 2)
    covered = fitted.covers(new, new["y"], alpha)
    np.testing.assert_array_equal(covered, new["y"].between(*intervals[:, 0].T))
    assert covered.mean() == pytest.approx(1 - missed, abs=3 * np.sqrt(2 * missed / 1500))


def test_frames_of_either_library_are_matched_by_name(fitted):
    new = table(20, seed=1)
    expected = fitted.predict(new)
    np.testing.assert_allclose(expected, 2 * new["size"] + 5 * (new["kind"] == "b"), atol=0.2)
    np.testing.assert_array_equal(fitted.predict(pl.from_pandas(new[["kind", "size"]])), expected)
    rows = pl.from_pandas(table(1500))
    np.testing.assert_array_equal(regressor().fit(rows, rows["y"]).predict(new), expected)
    with pytest.warns(UserWarning, match="taken in order"):
        np.testing.assert_array_equal(fitted.predict(new.to_numpy()), expected)


def test_groups_reach_it_through_a_pipeline_and_cross_validation():
    rows, groups = table(300), np.arange(300) // 5
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), regressor().set_fit_request(groups=True))
        x, y = rows[["size"]], rows["y"] - 5 * (rows["kind"] == "b")
        assert (
            cross_val_score(pipeline, x, y, cv=GroupKFold(), params={"groups": groups}).min() > 0.7
        )
        assert "60 groups" in pipeline.fit(x, y, groups=groups)[-1].notes_[-1]


def test_sparse_inputs_and_a_named_target_give_the_usual_score():
    rows = table(100)
    x, fitted = rows[["kind"]], regressor().fit(rows[["kind", "y"]], "y")
    expected = r2_score(rows["y"], fitted.predict(x))
    assert fitted.score(rows, "y") == expected
    pipeline = make_pipeline(OneHotEncoder(), regressor()).fit(x, rows["y"])
    assert pipeline.score(x, rows["y"]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.quick
def test_the_settings_of_the_model_are_nested_parameters():
    first = RegionRegressor(model=Experts())
    changed = clone(first).set_params(model__members=3)
    assert (first.model, changed.model) == (Experts(), Experts(members=3))
    assert RegionRegressor().set_params(model__width=8).get_params()["model__width"] == 8


def test_an_input_with_the_name_of_y_is_left_out_only_if_y_is_made_of_it():
    rows = table(100)
    after = rows["y"].rename("size")
    assert regressor().fit(rows[["size", "kind"]], after).coverage_.volume < 4
    assert regressor().fit(rows, np.exp(rows["y"] / 9))._fit.encoding.columns == ("size", "kind")


def test_new_subjects_are_covered():
    rng, subject, covered = np.random.default_rng(0), np.repeat(np.arange(40), 10), []
    for _ in range(10):
        # With so many inputs, a line learns the subjects by heart.
        x, new_x = rng.uniform(size=(40, 20))[subject], rng.uniform(size=(256, 20))
        y = rng.normal(size=40)[subject] + 0.2 * rng.normal(size=400)
        fitted = regressor().fit(x, y, groups=subject)
        covered.append(fitted.covers(new_x, np.hypot(1, 0.2) * rng.normal(size=256)).mean())
        assert fitted.coverage_.error > 2 * np.sqrt(0.09 / 400)
    assert np.mean(covered) > 0.88


def test_a_model_that_stops_early_is_told_the_groups():
    told = []

    class Stopping(Line):
        def fit(self, key, x, y, mask, *, groups=None):
            told.append(groups[mask])
            return super().fit(key, x, y, mask)

    regressor(model=Stopping()).fit(table(200), "y", time=np.arange(200))
    assert all(np.all(np.diff(runs) >= 0) and len(set(runs)) == 25 for runs in told) and told


def test_the_worst_tenth_shows_what_the_mean_hides():
    rows = table(1500)
    rows["y"] += 4 * (rows["size"] > 1.6) * np.random.default_rng(1).normal(size=1500)
    coverage = regressor().fit(rows, "y").coverage_
    assert coverage.mean == pytest.approx(0.9, abs=0.02) and coverage.worst_tenth < 0.6


@pytest.mark.parametrize("heap", [0.0, 1 / 3])
def test_a_heap_is_the_mode_where_it_is_likely(heap):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 1))
    y = np.where(rng.random(1000) < 0.8 * (x[:, 0] < 0.5), heap, rng.normal(5, 1, 1000))
    fitted, new = RegionRegressor(model=Experts()).fit(x, y), np.array([[-0.8], [-0.4], [0.0]])
    assert fitted.predict(new).tolist() == [heap] * 3
    assert fitted.covers(new, np.full(3, heap), alpha=0.9).all()


def test_a_spike_with_little_mass_is_not_the_mode():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 1))
    y = np.where(rng.random(1000) < expit(-4 * x[:, 0]), 0, rng.normal(5, 1, 1000))
    modes = RegionRegressor(model=Experts()).fit(x, y).predict([[-0.5], [0.0], [0.8]])
    np.testing.assert_allclose(modes, [0, 0, 5], rtol=0.1)


def test_a_heap_does_not_draw_in_distant_modes():
    rows = table(600).assign(y=lambda rows: rows["y"].where(rows["kind"] == "b", 0.0))
    modes = (
        regressor()
        .fit(rows.assign(size=rows["size"] * (rows["kind"] == "b")), "y")
        .predict({"size": [0.0, 0.0], "kind": ["a", "b"]})
    )
    assert modes[0] == 0 and modes[1] == pytest.approx(5, abs=0.2)


def test_members_are_in_the_target_s_own_terms():
    rows = table(100)
    moved = regressor().fit(rows, (rows["y"] + 1000).rename("y")).members(rows[:2])
    plain = regressor().fit(rows, "y").members(rows[:2])
    assert isinstance(moved, qj.GaussianMixture) and moved.batch_shape == (2, 10)
    np.testing.assert_allclose(moved.mean - 1000, plain.mean, atol=1e-3)
    with pytest.warns(UserWarning, match="members of y − 1"):
        regressor().fit(rows, (rows["y"] + 1.7e9).rename("y")).members(rows[:2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, rows: f.predict_region(rows, 1e-4), "at least 1/1501"),
        (lambda f, rows: f.predict_region(rows, 90), "alpha"),
        (lambda f, rows: f.covers(rows, rows["y"][:5]), r"shape \(60,\)"),
        (lambda f, rows: f.covers(rows, rows["y"].shift()), "missing in 1 rows"),
        (lambda f, rows: f.outlines(rows), "two targets"),
        (lambda f, rows: f.predict(pl.from_pandas(rows).lazy()), "collect"),
        (lambda f, rows: regressor(model=Experts).fit(rows, "y"), "model must give"),
        (lambda f, rows: regressor(model=Ridge()).fit(rows, "y"), "model must give.*Ridge"),
        (lambda f, rows: regressor().set_params(model__depth=3), "model__depth"),
        (lambda f, rows: regressor(random_state=-1).fit(rows, "y"), "random_state"),
        (lambda f, rows: regressor().fit(rows, "y", groups="kind"), "too few groups: 2"),
        (lambda f, rows: regressor().fit(rows, "y", groups=np.arange(59)), r"groups .*\(60,\)"),
        (lambda f, rows: regressor().fit(rows, "y", time="kind"), "dates or numbers"),
        (lambda f, rows: regressor().fit(rows, "y", time=np.arange(60) % 2), "3 different"),
        (lambda f, rows: regressor().fit(rows, "y", time=pd.Series(range(60)).shift()), "row 1"),
        (lambda f, rows: regressor(alpha=0.03).fit(rows, "y", time=np.arange(60)), "too few rows"),
    ],
)
@pytest.mark.quick
def test_bad_input_is_refused(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted, table(60))

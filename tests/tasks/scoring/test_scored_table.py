import json

import jax
import numpy as np
import pandas as pd
import pytest
from lines import Line, table

import questjax as qj
from questjax.estimator import RegionRegressor
from questjax.tasks.scoring import score_table, training

RESULTS = ["mode", "region", "volume", "aleatoric", "epistemic", "total", "score"]


def score(*given, **options):
    return score_table(*given, model=Line(), **options)


def coverage(scores, y):
    regions = map(json.loads, scores["region"])
    return np.mean([any(a <= v <= b for a, b in row) for row, v in zip(regions, y, strict=True)])


@pytest.mark.parametrize(("alpha", "width"), [(0.1, 3.290), (0.5, 1.349)])
def test_new_rows_are_covered_though_the_model_is_wrong(alpha, width):
    new = table(1500, seed=1).set_axis(np.arange(1500)[::-1])
    scored = score(table(1500), "y", new, alpha=alpha)
    assert list(scored.scores) == ["size", "kind", "y", *RESULTS, "declined"]
    pd.testing.assert_frame_equal(scored.scores[list(new)], new)
    assert np.abs(scored.scores["mode"] - 2 * new["size"] - 5 * (new["kind"] == "b")).max() < 0.2
    assert scored.scores["volume"].mean() == pytest.approx(width, rel=0.08)
    observed = coverage(scored.scores, new["y"])
    assert observed == pytest.approx(1 - alpha, abs=3 * np.sqrt(2 * alpha * (1 - alpha) / 1500))
    checks = scored.held_out.query("scored")
    assert checks["covered"].mean() == observed
    assert np.mean(checks["calibrated_level"] > alpha) == pytest.approx(observed, abs=0.003)


def test_a_rows_outcome_never_reaches_its_own_prediction():
    rows = table(60)
    moved = rows.assign(y=rows["y"].mask(rows.index == 7, 50.0))
    before, after = (score(each, "y").scores for each in (rows, moved))
    assert before.loc[7, "mode"] == pytest.approx(after.loc[7, "mode"], abs=1e-4)
    assert (before["mode"] != after["mode"]).sum() >= 48


def test_new_outcomes_change_no_result():
    rows, new = table(60), table(5, seed=1)
    blind, told = (score(rows, "y", each).scores for each in (new.drop(columns="y"), new))
    pd.testing.assert_frame_equal(blind[RESULTS], told[RESULTS])


def test_the_total_is_that_of_the_members_with_no_truth():
    rows, new = table(60), table(5, seed=1)
    members = RegionRegressor(model=Line()).fit(rows, "y").members(new)
    expected = qj.uncertainty(members, measures=["local.total"]).local.total
    np.testing.assert_allclose(score(rows, "y", new).scores["total"], expected, rtol=1e-5)


def test_results_are_in_the_targets_units():
    rows = table(100).assign(y=lambda rows: rows["y"] + 20)
    plain = score(rows, "y").scores
    other = score(rows.assign(y=1.7e9 + 10 * rows["y"]), "y").scores
    np.testing.assert_allclose((other["mode"] - 1.7e9) / 10, plain["mode"], atol=2e-3)
    np.testing.assert_allclose(other[RESULTS[2:]] / 10, plain[RESULTS[2:]], rtol=5e-3)


def test_arrays_and_series_give_what_a_frame_gives():
    rows = table(60).drop(columns="kind")
    expected = score(rows, "Y ").scores[RESULTS]
    for given in [(rows["size"].to_numpy(), rows["y"].to_numpy()), (rows, rows["y"])]:
        pd.testing.assert_frame_equal(score(*given).scores[RESULTS], expected)


def test_uneven_bins_get_modes_and_regions_among_their_values():
    rows, values = table(600), np.array([1, 2, 5, 10, 20, 50])
    rows["y"] = values[np.digitize(rows["y"], [-2, 0, 2, 4, 6])]
    scored = score(rows, "y")
    ends = scored.intervals[~np.isnan(scored.intervals)]
    assert np.isin(ends, values).all() and np.isin(scored.scores["mode"], values).all()
    assert coverage(scored.scores, rows["y"]) == pytest.approx(0.9, abs=0.04)


def test_counts_get_whole_regions_that_stay_at_or_above_zero():
    rows = table(600)
    rows["y"] = np.random.default_rng(0).poisson(2 + rows["size"])
    scored = score(rows, "y")
    ends = scored.intervals[~np.isnan(scored.intervals)]
    assert ends.min() == 0 and not (ends % 1).any() and not (scored.scores["mode"] % 1).any()
    counts = np.nansum(np.diff(scored.intervals)[..., 0] + 1, axis=1)
    np.testing.assert_array_equal(scored.scores["volume"], counts)
    assert coverage(scored.scores, rows["y"]) == pytest.approx(0.9, abs=0.025)


def test_no_row_or_column_is_lost():
    rows = table(60).rename(columns={"y": "score"})
    rows.loc[3, "score"] = rows.loc[4, "size"] = np.nan
    scored = score(rows, "score")
    np.testing.assert_array_equal(scored.scores["score_input"], rows["score"])
    assert scored.scores[RESULTS].notna().all(axis=None)
    assert sorted(set(range(60)) - set(scored.held_out["row"])) == [3]
    assert all(word in " ".join(scored.notes) for word in ("no outcome (1)", "score_input"))


def test_one_more_row_does_not_make_a_region_infinite():
    scored = score(table(2500), "y", table(3, seed=1), alpha=0.001)
    assert scored.scores["volume"].mean() == pytest.approx(2 * 3.29, rel=0.2)


def test_in_time_every_row_is_scored_and_only_later_ones_test():
    rows = table(200).assign(year=np.arange(200)[::-1])
    scored = score(rows, "y", time="year")
    assert scored.scores[RESULTS].notna().all(axis=None)
    assert scored.held_out["row"].tolist() == list(range(80))


def test_the_key_fixes_the_folds():
    first, again, other = (score(table(60), "y", key=jax.random.key(k)).scores for k in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ((table(29), "y"), {}, "too few rows: 29 .* at least 30"),
        ((table(123), "y"), {"alpha": 0.01}, "at least 124"),
        ((table(60), "y"), {"alpha": 0.0}, "alpha"),
        ((table(60), "sise"), {}, "did you mean 'size'"),
        ((table(60), "kind"), {}, "not text"),
        ((table(60), np.ones(59)), {}, r"shape \(60,\)"),
        ((table(60), 1.0 * (np.arange(60) < 2)), {}, "all but constant"),
        ((table(60), table(60)["y"][::-1]), {}, "different indices"),
        ((table(60), "y", table(5)[["size"]]), {}, "no column 'kind'"),
    ],
)
def test_bad_input_is_refused(given, options, message):
    with pytest.raises(ValueError, match=message):
        score(*given, **options)


def test_a_table_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(training, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="60 rows of 2 encoded inputs"):
        score(table(60), "y")

import numpy as np
import pandas as pd
import pytest
from lines import Line, table

from questjax.estimator import RegionRegressor
from questjax.tasks.scoring import score_table


@pytest.mark.quick
def test_a_row_unlike_all_held_out_rows_is_declined_with_its_reason():
    rng = np.random.default_rng(0)
    depth = rng.uniform(0, 3, 400) + rng.choice([0, 7], 400)
    rows = table(400).assign(depth=depth, twin=lambda rows: rows["size"] + rng.normal(0, 0.1, 400))
    cases = {
        "": (1, "a", 2, 1),
        "'kind' is an unseen category": (1, "c", 2, 1),
        "'depth' is beyond": (1, "a", 5, 1),
        "'size' is beyond": (9, "a", 2, 1),
        "'depth' is missing": (1, "a", None, 1),
        "its inputs together": (1, "a", 2, -1),
    }
    new = pd.DataFrame(cases.values(), columns=["size", "kind", "depth", "twin"]).assign(y=2.0)
    with pytest.warns(UserWarning, match=r"declined rows \(5\)"):
        scored = score_table(rows, "y", new, model=Line())
    assert all(map(str.startswith, scored.scores["declined"], cases))
    for gaps in (*scored.scores[["region", "volume"]].isna().T.values, np.isnan(scored.intervals)):
        assert gaps.reshape(6, -1).all(1).tolist() == [False] + [True] * 5
    assert scored.held_out["scored"].sum() == 1


def test_unseen_categories_are_calibrated_on_those_that_were_unseen_in_their_folds():
    rng, rows = np.random.default_rng(0), table(3000, seed=1)
    rare = rng.random(3000) < 0.2
    rows["kind"] = np.where(rare, [f"maker {n}" for n in range(3000)], rows["kind"])
    rows["y"] += rare * rng.normal(8, 4, 3000)
    fitted = RegionRegressor(model=Line()).fit(rows[:1500], "y")
    for new in (rows[1500:][rare[1500:]], rows[1500:][~rare[1500:]]):
        assert fitted.covers(new, "y").mean() == pytest.approx(
            0.9, abs=3 * np.sqrt(0.18 / len(new))
        )
    assert fitted.predict_region(new).volume.mean() == pytest.approx(3.29, rel=0.1)


def test_no_fit_is_given_anything_from_the_rows_that_it_does_not_learn():
    def learnt(rows):
        given = []

        class Watched(Line):
            def fit(self, key, x, y, mask):
                given.append((mask, x[mask]))
                return super().fit(key, x, y, mask)

        RegionRegressor(model=Watched()).fit(rows, "y", independent=True)
        return given[0]

    rows = table(100)
    rows.loc[::7, "size"] = np.nan
    mask, before = learnt(rows)
    rows.loc[~mask, "size"] += 100
    rows.loc[~mask, "kind"] = rows["kind"].value_counts().idxmin()
    np.testing.assert_array_equal(learnt(rows)[1], before)


SOURCES = {
    "heavy tails": lambda rng, n: np.c_[rng.lognormal(0, 1.5, (n, 4)), rng.standard_cauchy(n)],
    "counts": lambda rng, n: rng.poisson([0.03, 0.3, 0.3, 5], (n, 4)),
    "rare words": lambda rng, n: np.char.add("v", rng.zipf(2.2, (n, 3)).astype(str)),
    "rare gaps": lambda rng, n: np.where(rng.random((n, 8)) < 0.003, np.nan, rng.random((n, 8))),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_under_one_in_a_hundred_rows_of_the_same_source_is_declined(source):
    rng = np.random.default_rng(0)
    x = source(rng, 5600)
    fitted = RegionRegressor(model=Line()).fit(x[:600], rng.normal(size=600))
    assert np.mean(fitted.declined(x[600:]) != "") < 0.01

import numpy as np
import pandas as pd
import pytest
from lines import Line, Nearest

from questjax.estimator import RegionRegressor
from questjax.tasks.scoring.dependence import independent_rows

SUBJECT = np.random.default_rng(0).permutation(np.repeat(np.arange(60), 10))
U, V, NOISE = np.random.default_rng(2).normal(size=(3, 600))
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.random.default_rng(3).permutation(600), "D")


def visits(rng, who):
    """Rows of the subjects `who`, with all that may tell them apart."""
    effect, age, height = rng.normal(size=(3, who.max() + 1))[:, who]
    columns = {"age": (45 + 12 * age).round(1), "years": (45 + 12 * age).round(), "patient": who}
    columns |= {"height": (170 + 9 * height).round(), "name": [f"s{n}" for n in who]}
    return pd.DataFrame(columns | {"y": effect + 0.15 * rng.normal(size=len(who))})


@pytest.mark.parametrize(
    "columns",
    [pytest.param(["age"], marks=pytest.mark.quick), ["years", "height"], ["name"], ["patient"]],
)
def test_new_subjects_are_covered_unasked(columns):
    rng, covered = np.random.default_rng(0), []
    for _ in range(3):
        old, new = visits(rng, np.arange(240) % 30), visits(rng, 30 + np.arange(240))
        fitted = RegionRegressor(model=Nearest()).fit(old[columns], old["y"])
        covered.append(fitted.covers(new[columns], new["y"]).mean())
        assert "like one subject's" in " ".join(fitted.notes_)
    assert np.mean(covered) > 0.85
    unaware = RegionRegressor(model=Nearest()).fit(old[columns], old["y"], independent=True)
    told = unaware.declined(new[columns]) == ""
    assert not told.any() or unaware.covers(new[columns][told], new["y"][told]).mean() < 0.6


def test_known_subjects_keep_their_small_regions():
    rows = visits(np.random.default_rng(0), np.arange(480) % 30)[["name", "y"]]
    fitted = RegionRegressor(model=Line()).fit(rows[:240], "y")
    assert fitted.predict_region(rows[240:]).volume.mean() == pytest.approx(0.15 * 3.29, rel=0.2)


@pytest.mark.parametrize("column", ["age", "name"])
def test_too_few_subjects_answer_for_no_new_one(column):
    rng = np.random.default_rng(0)
    old, new = visits(rng, np.arange(240) % 4), visits(rng, 4 + np.arange(240))
    reasons = RegionRegressor(model=Nearest()).fit(old[[column]], old["y"]).declined(new[[column]])
    assert np.mean([column in reason for reason in reasons]) > 0.97


def test_a_later_alpha_needs_as_many_groups_as_that_of_the_fit():
    rows = visits(np.random.default_rng(0), np.arange(240) % 6)[["name", "y"]].assign(u=U[:240])
    fitted = RegionRegressor(0.25, Line()).fit(rows, "y", groups="name")
    with pytest.raises(ValueError, match=r"alpha = 0.02 is too small.*independent ones"):
        fitted.predict_region(rows, 0.02)
    with pytest.raises(ValueError, match=r"alpha = 0.02 is too small.*independent ones"):
        RegionRegressor(0.02, Line()).fit(rows, "y", groups="name")


@pytest.mark.parametrize(
    ("name", "time"), [("day", pd.date_range("2024-01-01", periods=220)), ("u", np.arange(220) / 2)]
)
def test_later_rows_of_a_random_walk_are_covered_unasked(name, time):
    rng, covered, sizes = np.random.default_rng(0), [], []
    for _ in range(10):
        walk, x = rng.normal(size=200).cumsum(), pd.DataFrame({name: time})
        fitted = RegionRegressor(model=Nearest()).fit(x[:200], walk)
        futures = walk[-1] + rng.normal(size=(50, 20)).cumsum(1)
        covered.append(fitted.covers(pd.concat([x[200:]] * 50), futures.ravel()).mean())
        sizes.append(fitted.predict_region(x.iloc[[100, 210]]).volume)
    among, later = np.mean(sizes, 0)
    assert np.mean(covered) > 0.85 and later > 2 * among
    assert f"{name!r} is taken as the time" in " ".join(fitted.notes_)


def test_later_rows_of_a_random_walk_are_covered_given_the_time():
    rng, covered = np.random.default_rng(0), []
    x = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=220)})
    for _ in range(10):
        walk = rng.normal(size=200).cumsum()
        fitted = RegionRegressor(model=Nearest()).fit(x[:200], walk, time="day")
        futures = walk[-1] + rng.normal(size=(50, 20)).cumsum(1)
        covered.append(fitted.covers(pd.concat([x[200:]] * 50), futures.ravel()).mean())
    assert np.mean(covered) > 0.85


def test_a_sorted_input_of_any_name_is_the_time_and_earlier_rows_keep_small_regions():
    fitted = RegionRegressor(model=Nearest()).fit({"u": np.arange(600) / 2}, NOISE.cumsum())
    among, later = fitted.predict_region({"u": [100, 310]}).volume
    assert later > 2 * among and "'u' is taken as the time" in " ".join(fitted.notes_)


@pytest.mark.quick
def test_rows_far_later_than_any_held_out_are_declined_unless_rows_are_independent():
    rows = {"u": U, "day": DAYS}
    new = {"u": [0, 0], "day": pd.to_datetime(["2025-09-15", "2030-01-01"])}
    soon, late = RegionRegressor(model=Line()).fit(rows, NOISE).declined(new)
    assert not soon and "'day' is beyond" in late
    assert not RegionRegressor(model=Line()).fit(rows, NOISE, independent=True).declined(new).any()


def test_errors_in_runs_make_the_order_of_the_rows_the_time():
    y = np.sin(np.arange(600) / 9) + 0.3 * NOISE
    found = RegionRegressor(model=Line()).fit({"u": U}, y)
    told = RegionRegressor(model=Line()).fit({"u": U}, y, time=np.arange(600))
    assert found.coverage_ == told.coverage_ and "order of the rows" in " ".join(found.notes_)


@pytest.mark.quick
def test_two_times_that_both_matter_are_refused_by_name():
    rows = pd.DataFrame({"built": DAYS, "sold": DAYS.sort_values()})
    y = sum(np.sin(rows[name].dt.day_of_year / 9) for name in rows) + 0.1 * NOISE
    with pytest.raises(ValueError, match=r"both '(built|sold)' and '(built|sold)': set time"):
        RegionRegressor(model=Line()).fit(rows, y)
    with pytest.raises(ValueError, match="cannot be independent"):
        RegionRegressor(model=Line()).fit(rows, y, time="sold", independent=True)


@pytest.mark.parametrize(
    ("inputs", "y"),
    [
        ({"dose": SUBJECT / 10}, SUBJECT + NOISE),
        ({"u": U[SUBJECT], "v": V[SUBJECT]}, 3 * U[SUBJECT] + NOISE),
        ({"u": U, "patient_id": SUBJECT}, U + NOISE),
        ({"u": np.sort(U)}, NOISE),
        ({"u": U}, np.sort(NOISE)),
    ],
)
def test_repeats_and_sorting_alone_change_nothing(inputs, y):
    fitted = RegionRegressor(model=Line()).fit(inputs, y)
    assert fitted.notes_ == RegionRegressor(model=Line()).fit(inputs, y, independent=True).notes_


def test_a_group_with_most_of_the_rows_is_pointed_out():
    with pytest.warns(UserWarning, match="one group has most"):
        RegionRegressor(model=Line()).fit({"u": U}, NOISE, groups=np.maximum(SUBJECT, 40))


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_the_number_of_independent_rows_gives_the_variance_of_a_mean(correlation):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(200), [2, 18] * 100)
    samples = correlation**0.5 * rng.normal(size=(2000, 200))[:, groups]
    samples += (1 - correlation) ** 0.5 * rng.normal(size=samples.shape)
    found = np.mean([independent_rows(sample, groups) for sample in samples[:50]])
    assert found == pytest.approx(1 / samples.mean(1).var(), rel=0.15)

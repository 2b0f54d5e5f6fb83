import numpy as np
import pandas as pd
import pytest
from lines import Line

from questjax.estimator import RegionRegressor
from questjax.tasks.scoring.dependence import independent_rows

SUBJECT = np.random.default_rng(0).permutation(np.repeat(np.arange(60), 10))
EFFECT, (U, V, NOISE) = (
    np.random.default_rng(1).normal(size=60)[SUBJECT],
    np.random.default_rng(2).normal(size=(3, 600)),
)
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.random.default_rng(3).permutation(600), "D")
WAVE = 2 * np.sin(np.asarray(DAYS.day_of_year) / 9)


class Memory(Line):
    """It knows each subject by its inputs, so its held-out errors don't agree."""

    def fit(self, key, x, y, mask):
        means, line = pd.Series(y[mask]).groupby(x[mask, 0]).mean(), Line(np.array([0, 1]), 0.3)
        members = lambda x: line.members(means.reindex(x[:, 0]).fillna(0).to_numpy()[:, None])  # noqa: E731
        return type("Fitted", (), {"members": staticmethod(members)})


@pytest.mark.parametrize(
    ("inputs", "y", "model", "message", "cure"),
    [
        ({"u": U[SUBJECT], "v": V[SUBJECT]}, EFFECT, Memory(), "same inputs", {"groups": SUBJECT}),
        (
            {"u": U, "who": [f"s{n}" for n in SUBJECT]},
            EFFECT,
            Line(),
            "same 'who'",
            {"groups": "who"},
        ),
        ({"u": U, "patient": SUBJECT}, EFFECT, Line(), "same 'patient'", {"groups": "patient"}),
        ({"u": U, "day": DAYS}, WAVE, Line(), "runs along 'day'", {"time": "day"}),
        (
            {"u": U},
            np.sin(np.arange(600) / 5),
            Line(),
            "order of the rows",
            {"time": np.arange(600)},
        ),
    ],
)
def test_dependent_rows_are_pointed_out_until_they_are_declared(inputs, y, model, message, cure):
    with pytest.warns(UserWarning, match=message):
        RegionRegressor(model=model).fit(inputs, y + 0.3 * NOISE)
    RegionRegressor(model=model).fit(inputs, y + 0.3 * NOISE, **cure)


@pytest.mark.parametrize(
    ("inputs", "y"),
    [
        ({"dose": SUBJECT / 10}, SUBJECT + NOISE),
        ({"u": U[SUBJECT], "v": V[SUBJECT]}, 3 * U[SUBJECT] + NOISE),
        ({"u": U, "day": DAYS, "patient_id": SUBJECT}, U + NOISE),
        ({"u": U}, np.sort(NOISE)),
    ],
)
def test_repeats_dates_and_sorting_alone_give_no_warning(inputs, y, recwarn):
    RegionRegressor(model=Line()).fit(inputs, y)
    assert not recwarn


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

import numpy as np
import pandas as pd
import pytest

from questjax.data.encoding import encode, learn_encoding

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("step", "rows", "cycles"),
    [
        ("h", 30, ()),
        ("h", 100, ("day",)),
        ("12h", 100, ("day", "week")),
        ("7h", 2500, ("day", "week", "year")),
        ("D", 20, ()),
        ("D", 365, ("week",)),
        ("W", 100, ("year",)),
        ("ME", 60, ("year",)),
        ("QS", 60, ("year",)),
        ("YS", 60, ()),
    ],
)
def test_dates_bring_the_cycles_that_they_go_through(step, rows, cycles):
    when = pd.date_range("1960-01-01", periods=rows, freq=step, tz="Europe/London")
    assert learn_encoding({"when": when}).rules["when"].cycles == cycles


def test_cycles_follow_the_calendar():
    when = pd.Series(pd.date_range("1969-06-01", periods=3000, freq="5h")).mask(
        lambda s: s.index == 0
    )
    encoding = learn_encoding({"when": when})
    inputs = pd.DataFrame(encode(encoding, {"when": when}), columns=encoding.names)
    assert not inputs.iloc[0, 2:].any()
    inputs, when = inputs[1:], when[1:].dt
    np.testing.assert_array_equal(inputs["when: weekend"], when.day_of_week >= 5)
    hour, season = 2 * np.pi * when.hour / 24, 2 * np.pi * (when.day_of_year - 1) / 365
    np.testing.assert_allclose(inputs["when: sine 1 of the day"], np.sin(hour), atol=1e-6)
    np.testing.assert_allclose(inputs["when: cosine 1 of the year"], np.cos(season), atol=0.02)

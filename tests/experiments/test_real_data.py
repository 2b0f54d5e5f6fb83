import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from questjax.tasks.cross_fit import cross_fit
from questjax.tasks.scored_rows import covers
from questjax.tasks.target import describe_target

SCRIPT = Path(__file__).parents[2] / "experiments" / "real_data.py"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPT))


def test_every_table_loads_with_its_target(script):
    for name, (_, target) in script["TABLES"].items():
        assert script["load"](name)[target].notna().all()
    days = script["load"]("MelTemp").to_numpy()
    np.testing.assert_array_equal(days[1:, 0], days[:-1, 1])


def test_the_boosted_baseline_is_a_fair_opponent(script):
    rng = np.random.default_rng(0)
    x, new_x = rng.uniform(1, 3, (2, 5000, 1))
    y, new_y = (rng.normal(5 * each[:, 0] - 10, each[:, 0]) for each in (x, new_x))
    fits = cross_fit(jax.random.key(0), script["boosted_quantiles"], x, y, for_new_rows=True)
    band, target = script["quantile_band"], describe_target(y)
    volume, intervals = script["baseline"](band, fits, target, x, y, new_x)
    assert covers(intervals, new_y).mean() == pytest.approx(0.9, abs=0.03)
    assert volume.mean() == pytest.approx(2 * 1.645 * 2, rel=0.1)


def test_regions_beat_intervals_on_the_geyser(script, tmp_path, capsys):
    # The five splits test every row once; one split has only 60.
    script["main"](script["Options"](out=tmp_path, seeds=5, tables=("geyser",)))
    rows = pd.read_csv(tmp_path / "summary.csv", index_col="method")
    assert rows.loc["questjax", "volume"] < rows.loc["mean_sigma", "volume"]
    assert (np.abs(rows["coverage"] - 0.9) < 3 * rows["coverage_error"]).all()
    assert "recommended" in capsys.readouterr().out and (tmp_path / "aurc.csv").exists()

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from common import peers
from common.tables import PUBLIC, public_frame

SCRIPT = Path(__file__).parents[2] / "experiments" / "real_data.py"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPT))


def test_every_table_loads_with_its_target():
    for name, (_, target) in PUBLIC.items():
        assert public_frame(name)[target].notna().all()
    days = public_frame("MelTemp").to_numpy()
    np.testing.assert_array_equal(days[1:, 0], days[:-1, 1])


@pytest.mark.parametrize(
    ("method", "package"),
    [
        ("quantile", "sklearn"),
        ("forest", "quantile_forest"),
        ("ngboost", "ngboost"),
        ("mapie", "mapie"),
    ],
)
def test_each_baseline_is_a_fair_opponent(method, package):
    pytest.importorskip(package)
    rng = np.random.default_rng(0)
    x, new_x = rng.uniform(1, 3, (2, 5000, 1)).round(1)
    y, new_y = (rng.normal(5 * each[:, 0] - 10, each[:, 0]) for each in (x, new_x))
    with threadpool_limits(1):
        low, high = getattr(peers, method)([(np.arange(5000) >= 1000, None)], x, y, new_x)
    assert np.mean((low <= new_y) & (new_y <= high)) == pytest.approx(0.9, abs=0.03)
    assert np.mean(high - low) == pytest.approx(2 * 1.645 * 2, rel=0.1)


def test_regions_beat_intervals_on_the_geyser(script, tmp_path, capsys):
    # The five splits test every row once; one split has only 60.
    script["main"](script["Options"](out=tmp_path, seeds=5, tables=("geyser",)))
    rows = pd.read_csv(tmp_path / "summary.csv", index_col="method")
    assert rows.loc["questjax", "volume"] < rows.loc["mean_sigma", "volume"]
    assert (np.abs(rows["coverage"] - 0.9) < 3 * rows["coverage_error"]).all()
    assert "recommended" in capsys.readouterr().out and (tmp_path / "aurc.csv").exists()

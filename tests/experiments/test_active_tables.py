import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[2] / "experiments" / "active_tables.py"


def test_the_summary_is_that_of_the_stored_curves(tmp_path, monkeypatch):
    options = f"--out {tmp_path} --tables quakes --model experts --seeds 1"
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), *options.split()])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    curves = dict(np.load(tmp_path / "seeds" / "0.npz"))
    assert curves["quakes/labelled"].tolist() == [66, 132, 198, 264, 330]
    # The median alone misses a quake's depth by 195 km.
    assert 20 < curves["quakes/random"][-1] < 150
    with (tmp_path / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["table"] for row in rows] == ["quakes"] * 7 + ["all"] * 7
    for row in rows:
        ratios = curves[f"quakes/{row['method']}"] / curves["quakes/random"]
        assert ratios[0] == 1
        assert float(row["error_over_random"]) == pytest.approx(ratios.prod() ** 0.25)

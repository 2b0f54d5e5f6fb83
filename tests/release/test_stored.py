"""What a release stored still opens. That release wrote the files in `stored/`."""

import csv
import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from questjax.data import particles

SCRIPTS = Path(__file__).parents[2] / "experiments"
STORED = Path(__file__).with_name("stored") / "0.1.0"
# Each folder is from this command with `--seeds 1`, less its pictures and curves.csv.
COMMANDS = {
    "selective_experts": "selective_prediction.py --datasets gaussian",
    "selective_networks": "selective_prediction.py --datasets gaussian --model networks",
    "active_experts": "active_learning.py --datasets gaussian",
    "real_data": "real_data.py --tables geyser",
}


@pytest.fixture
def resume(tmp_path, monkeypatch):
    def run(name, seeds):
        out = shutil.copytree(
            STORED / name, tmp_path / name, ignore=shutil.ignore_patterns("*.csv")
        )
        script, *options = COMMANDS[name].split()
        monkeypatch.setattr(sys, "argv", [script, "--out", str(out), "--seeds", seeds, *options])
        runpy.run_path(str(SCRIPTS / script), run_name="__main__")
        for kept in ("settings.json", "seeds/0.npz"):
            assert (out / kept).read_bytes() == (STORED / name / kept).read_bytes()
        return out

    return run


def rows(path, columns=None):
    def cell(text):
        try:
            return f"{float(text or 'nan'):.6g}"
        except ValueError:
            return text

    with path.open() as file:
        return [{c: cell(row[c]) for c in columns or row} for row in csv.DictReader(file)]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_finished_run_gives_its_tables_again(resume, name):
    out = resume(name, "1")
    for table in (STORED / name).glob("*.csv"):
        released = rows(table)
        now = rows(out / table.name, released[0])
        assert [row for row in released if row not in now] == []


@pytest.mark.filterwarnings("ignore:the seeds in .* come from different versions")
@pytest.mark.parametrize("name", ["selective_networks", "active_experts"])
def test_a_run_is_extended_with_its_own_settings(resume, name):
    out = resume(name, "2")
    old, new = (dict(np.load(out / "seeds" / f"{seed}.npz")) for seed in (0, 1))
    records = [json.loads(str(arrays.pop("record"))) for arrays in (old, new)]
    assert records[0]["settings"] == records[1]["settings"]
    for label, values in old.items():
        assert new[label].shape == values.shape
        assert np.isfinite(new[label]).all()
    assert rows(STORED / name / "summary.csv")[1]["standard_error"] == "nan"
    assert float(rows(out / "summary.csv")[1]["standard_error"]) > 0
    table = rows(out / ("paired.csv" if name == "active_experts" else "summary.csv"))
    for row in table:
        is_new = row.get("truth") == "none" or row["measure"].startswith(("crps", "quadratic"))
        assert row["seeds"] == ("1" if is_new else "2")
    assert "1" in [row["seeds"] for row in table]


def test_a_particle_file_opens_whole():
    x, y = particles.load(STORED / "particles.npz")
    assert_array_equal(x, np.arange(12.0).reshape(4, 3) / 8, strict=True)
    assert_array_equal(y, np.arange(8.0).reshape(4, 2) - 3.5, strict=True)

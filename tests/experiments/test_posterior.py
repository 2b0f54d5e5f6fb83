import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

SCRIPTS = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def run(monkeypatch):
    def script(name, options):
        monkeypatch.setattr(sys, "argv", [name, *options.split()])
        runpy.run_path(str(SCRIPTS / f"posterior_{name}.py"), run_name="__main__")

    return script


def test_coverage(run, capsys):
    run("coverage", "--repeats 6 --dimension 2 --draws 500")
    _, *lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2
    for line in lines:
        _, covered, reliable, _, error, standard_error = line.split()
        assert covered in ("4/6", "5/6", "6/6")
        assert reliable == "6"
        assert float(error) < 2 * float(standard_error) < 0.2


def test_contraction(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("contraction", "--out . --rows 30 1000 --draws 2000")
    with Path("contraction.csv").open() as file:
        table = {
            name: np.array(values, float) for name, *values in zip(*csv.reader(file), strict=True)
        }
    assert_allclose(table["aleatoric"], table["exact_aleatoric"], rtol=0.02)
    assert_allclose(table["epistemic"], table["exact_epistemic"], rtol=0.2)
    error = np.log(table["posterior_volume"] / table["exact_posterior_volume"])
    assert np.all(np.abs(error) < 4 * table["relative_standard_error"])
    excess = table["total"] / table["aleatoric"] - 1
    assert 0 < excess[1] < excess[0] / 3
    assert Path("contraction.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["coverage", "contraction"])
@pytest.mark.parametrize("option", ["draws", "alpha"])
def test_bad_options_give_one_line(run, name, option):
    with pytest.raises(SystemExit, match=f"^error: .*{option}.*$"):
        run(name, f"--{option} 0")

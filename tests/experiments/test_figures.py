import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image

SCRIPT = str(Path(__file__).parents[2] / "experiments" / "figures.py")


def run(monkeypatch, *options):
    monkeypatch.setattr(sys, "argv", [SCRIPT, *map(str, options)])
    runpy.run_path(SCRIPT, run_name="__main__")


def test_every_figure_is_drawn(monkeypatch, tmp_path):
    run(monkeypatch, "--out", tmp_path)
    for name in ("intervals", "levelling", "betas", "particles"):
        coloured = np.ptp(image.imread(tmp_path / f"{name}.png")[..., :3], axis=-1) > 0.1
        assert coloured.mean() > 0.005


def test_a_folder_that_cannot_be_made_is_one_line(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="cannot write to"):
        run(monkeypatch, "--out", tmp_path / "file")

"""The integrated totals are within 3 % on random ensembles, ill-conditioned ones among them."""

import runpy
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "total_accuracy.py"))


@pytest.mark.parametrize("kind", [*SCRIPT["KINDS"], *SCRIPT["COUNTS"]])
def test_within_three_per_cent(kind):
    assert (SCRIPT["errors"](kind, 25, 1) < 0.03).all()

"""A model that a release saved gives what it gave then. `questjax fit` and `predict` wrote these.

`single` learnt a made-up table with dates, gaps, categories and a heap. `joint` learnt the places
of the earthquakes in R's `quakes` (John Woodhouse, through Harvard's PRIM-H project). `subjects`
learnt a made-up table, and its rows are familiar, later, or of a new subject.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from questjax.data.tables import read_table
from questjax.estimator import RegionRegressor

pytestmark = pytest.mark.quick

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("name", ["0.2.0/single", "0.2.0/joint", "0.3.0/subjects"])
def test_a_saved_model_gives_the_same_modes_and_volumes(name):
    loaded, rows = (
        RegionRegressor.load(STORED / f"{name}.quest"),
        read_table(STORED / f"{name}_rows.csv"),
    )
    then = pd.read_csv(STORED / f"{name}.csv")
    np.testing.assert_allclose(loaded.predict(rows), then.filter(like="mode").squeeze(), atol=0.02)
    np.testing.assert_allclose(loaded.predict_region(rows).volume, then["volume"], rtol=0.01)


def test_a_model_of_format_1_can_be_saved_again_and_declines_far_rows(tmp_path):
    RegionRegressor.load(STORED / "0.2.0/joint.quest").save(tmp_path / "again.quest")
    near, far = RegionRegressor.load(tmp_path / "again.quest").declined({"depth": [700, 2000]})
    assert not near and "'depth' is beyond" in far


def test_rows_with_narrow_components_get_their_areas():
    # The default resolution leaves some of these unresolved, yet areas change smoothly.
    regions = RegionRegressor.load(STORED / "0.2.0/joint.quest").predict_region(
        {"depth": np.linspace(440, 530, 28)}
    )
    assert np.abs(np.diff(np.log(regions.volume))).max() < 0.1

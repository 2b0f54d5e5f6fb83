import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import questjax as qj
from questjax.draws.containers import draws_last, scalars

DRAWS = np.random.default_rng(0).normal([0, 10, 20], [1, 2, 3], (4, 250, 3))
FLAT = DRAWS.reshape(-1, 3)
CHAINS = xr.DataArray(DRAWS, dims=("chain", "draw", "school"), coords={"school": list("abc")})
HELD = {
    "first axis": (FLAT, 0),
    "two axes": (DRAWS, (0, 1)),
    "negative axes": (DRAWS, [-3, -2]),
    "last axis": (FLAT.T, None),
    "pandas": (pd.DataFrame(FLAT), None),
    "pandas, across": (pd.DataFrame(FLAT.T), 1),
    "pandas, nullable": (pd.DataFrame(FLAT).astype("Float64"), None),
    "pandas, names like methods": (pd.DataFrame(FLAT, columns=["dims", "get_samples", "dims"]), 0),
    "polars": (pl.DataFrame(FLAT), None),
    "xarray": (CHAINS, None),
    "xarray, turned": (CHAINS.transpose("draw", "school", "chain"), None),
    "xarray, stacked": (CHAINS.stack(sample=("chain", "draw")).T, None),
    "xarray, by name": (CHAINS.rename(chain="run", draw="step"), ("run", "step")),
    "dataset": (CHAINS.to_dataset("school"), None),
    "tree": (xr.DataTree.from_dict({"posterior": CHAINS.to_dataset(name="w")}), None),
    "dict": ({"a": FLAT[:, 0], "w": FLAT[:, 1:]}, None),
}


@pytest.mark.parametrize("name", HELD)
def test_each_container_is_read_by_its_own_convention(name):
    draws, axis = HELD[name]
    assert_array_equal(draws_last(draws, None, axis)[0], FLAT.T)


def test_a_frame_has_a_region_for_each_column():
    volume = qj.hdr_of_draws(pd.DataFrame(FLAT), 0.1).volume
    assert_allclose(volume, 2 * stats.norm.isf(0.05) * np.array([1, 2, 3]), rtol=0.08)


def test_weights_follow_their_draws():
    weights = np.arange(1000.0).reshape(4, 250)
    labelled = xr.DataArray(weights.T, dims=("draw", "chain"))
    for draws, axis, given in [
        (DRAWS, (0, 1), weights),
        (DRAWS, (0, 1), weights[..., None]),
        (FLAT, 0, weights.ravel()),
        (pd.DataFrame(FLAT), None, pd.Series(weights.ravel())),
        (CHAINS, None, labelled),
        (CHAINS.to_dataset("school"), None, labelled),
    ]:
        found = draws_last(draws, given, axis)[1]
        assert_array_equal(np.broadcast_to(found, (3, 1000)), [weights.ravel()] * 3)


def test_missing_entries_are_nan():
    for frame in (pd.DataFrame({"a": [1, None]}, dtype="Int64"), pl.DataFrame({"a": [1, None]})):
        assert_array_equal(draws_last(frame, None, None)[0], [[1, np.nan]])


def test_scalars_are_labelled_by_index_or_coordinate():
    found = scalars({"mu": FLAT[:, 0], "m": np.zeros((1000, 1, 2))})
    assert found.labels == ["mu", "m[0, 0]", "m[0, 1]"]
    assert found.bounds({"m": (0, 1), "m[0, 1]": (0, 2)}) == [None, (0, 1), (0, 2)]
    assert scalars(CHAINS.rename("w")).labels == ["w[a]", "w[b]", "w[c]"]


@pytest.mark.parametrize(
    "draws, options, message",
    [
        (FLAT, {"axis": 2}, "axis must name"),
        (FLAT, {"axis": (0, -2)}, "axis must name"),
        (CHAINS, {"axis": "step"}, "dimensions"),
        (FLAT, {"axis": 0, "weights": np.ones(3)}, "weights must have the shape"),
        (pd.DataFrame({"a": [1.0], "name": ["x"]}), {}, r"draws\['name'\] must be .* real"),
        (pl.DataFrame({"a": [1.0], "name": ["x"]}), {}, r"draws\['name'\] must be .* real"),
        ({"a": np.ones(3), "b": np.ones(4)}, {}, "differ in their number"),
        ({}, {}, "no variable"),
    ],
)
def test_bad_input_is_named(draws, options, message):
    with pytest.raises(ValueError, match=message):
        qj.hdr_of_draws(draws, 0.1, **options)

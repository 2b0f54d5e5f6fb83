import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import questjax as qj
from questjax.draws.containers import draws_last, scalars, variables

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
    "xarray, stacked under any name": (CHAINS.stack(all=("chain", "draw")).T, None),
    "xarray, data called sample": (CHAINS.rename(school="sample"), None),
    "xarray, one chain": (xr.DataArray(FLAT, dims=("draw", "sample")), None),
    "xarray, by name": (CHAINS.rename(chain="run", draw="step"), ("run", "step")),
    "dataset": (CHAINS.to_dataset("school"), None),
    "tree": (xr.DataTree.from_dict({"posterior": CHAINS.to_dataset(name="w")}), None),
    "dict": ({"a": FLAT[:, 0], "w": FLAT[:, 1:]}, None),
}


@pytest.mark.quick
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


WEIGHTS = np.arange(1.0, 1001).reshape(4, 250) / 1000
NUMBERED = CHAINS.assign_coords(chain=np.arange(4), draw=np.arange(100, 350))
LABELLED = NUMBERED.isel(school=0, drop=True).copy(data=WEIGHTS)
BACKWARDS = LABELLED.isel(draw=slice(None, None, -1)).T
FRAME = pd.DataFrame(FLAT, columns=list("abc"))
WEIGHTED = {
    "R's column": (FRAME.assign(**{".log_weight": np.log(WEIGHTS.ravel()) - 900}), None),
    "a level of the index": (FRAME.set_index(pd.Index(WEIGHTS.ravel(), name="weights")), None),
    "a coordinate": (NUMBERED.assign_coords(log_weight=np.log(BACKWARDS.sortby("draw"))), None),
    "a dataset's coordinate": (NUMBERED.assign_coords(weight=LABELLED).to_dataset(name="w"), None),
    "a shuffled series": (FRAME, pd.Series(WEIGHTS.ravel()).sample(frac=1, random_state=0)),
    "reversed coordinates": (NUMBERED, BACKWARDS),
    "stacked draws": (NUMBERED.stack(sample=("chain", "draw")), BACKWARDS),
    "stacked weights": (NUMBERED.to_dataset("school"), BACKWARDS.stack(z=("draw", "chain"))),
    "both stacked": (NUMBERED.stack(z=("chain", "draw")), BACKWARDS.stack(z=("draw", "chain"))),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_are_carried_or_matched_by_label(name):
    draws, weights = draws_last(*WEIGHTED[name], None)
    assert_array_equal(draws, FLAT.T)
    assert_allclose(np.broadcast_to(weights, (3, 1000)), [WEIGHTS.ravel()] * 3)


def test_a_parameter_may_be_called_weight():
    assert len(draws_last(FRAME.assign(weight=70 + FLAT[:, 0]), None, None)[0]) == 4
    assert len(draws_last(FRAME.assign(weight=WEIGHTS.ravel()), np.ones(1000), None)[0]) == 4
    assert len(draws_last({"weight": WEIGHTS.ravel(), "log_w": FLAT}, None, None)[0]) == 4


def test_variables_come_chain_after_chain():
    shuffle = np.random.default_rng(0).permutation(1000)
    data = NUMBERED.assign_coords(weight=LABELLED).to_dataset(name="w")
    arrays, weights = variables(data.stack(z=("draw", "chain")).isel(z=shuffle))
    assert_array_equal(arrays["w"], FLAT)
    assert_array_equal(weights, WEIGHTS.ravel())
    assert_array_equal(
        variables(NUMBERED.to_dataset("school").to_dataframe().iloc[shuffle])[0]["b"], FLAT[:, 1]
    )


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
        (FRAME.assign(weights=WEIGHTS.ravel()), {}, "may be their weights"),
        ({"a": FLAT, "logwt": FLAT[:, 0]}, {}, "may be their weights"),
        (FRAME, {"weights": pd.Series(np.ones(1000), np.arange(5, 1005))}, "each label"),
        (NUMBERED, {"weights": LABELLED.isel(chain=[0, 1])}, "coordinates of the draws"),
        (NUMBERED, {"weights": LABELLED.rename(chain="run")}, "dimensions and coordinates"),
    ],
)
def test_bad_input_is_named(draws, options, message):
    with pytest.raises(ValueError, match=message):
        qj.hdr_of_draws(draws, 0.1, **options)

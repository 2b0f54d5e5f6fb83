import io
import json
import pickle
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from lines import Line, table

from questjax.estimator import RegionRegressor
from questjax.models import Experts
from questjax.tasks.scoring import storage


class Exact(Line):
    def fit(self, *given):
        return jax.device_put(super().fit(*given))


def rows(seed):
    frame = table(200, seed).rename(columns={"size": 7})
    frame.loc[:3, 7] = np.nan
    return frame.assign(day=pd.date_range("2024-01-01", periods=200), y=frame["y"].clip(0))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fitted = RegionRegressor(0.2, Experts(), 3).fit(rows(0), "y")
    fitted.save(path := tmp_path_factory.mktemp("saved") / "model.quest")
    return fitted, path


def rewritten(path, folder, name, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(folder / "changed", "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return folder / "changed"


def with_record(**changes):
    return storage.RECORD, lambda text: json.dumps(json.loads(text) | changes)


def with_array(name, array):
    np.save(content := io.BytesIO(), array)
    return f"{name}.npy", lambda _: content.getvalue()


@pytest.mark.parametrize("x64", [False, True])
def test_a_loaded_model_gives_the_same_numbers_in_either_mode(saved, x64):
    (fitted, path), new = saved, rows(1)
    modes, regions = fitted.predict(new), fitted.predict_region(new, 0.3)
    with jax.enable_x64(x64):
        loaded = RegionRegressor.load(path)
        np.testing.assert_array_equal(loaded.predict(new), modes)
        np.testing.assert_equal(tuple(loaded.predict_region(new, 0.3)), tuple(regions))
    assert loaded.get_params() == fitted.get_params() and loaded.coverage_ == fitted.coverage_
    assert loaded._fit.encoding == fitted._fit.encoding and loaded.notes_ == fitted.notes_


@pytest.mark.quick
def test_a_saved_model_is_strict_json_and_keeps_its_warnings_and_what_it_declines(tmp_path):
    with pytest.warns(UserWarning, match="one group has most") as caught:
        fitted = RegionRegressor(0.2, Experts(), 3).fit(rows(0), "y", np.arange(200).clip(150))
    fitted.save(path := tmp_path / "model.quest")
    json.loads(zipfile.ZipFile(path).read(storage.RECORD), parse_constant=pytest.fail)
    loaded, new = RegionRegressor.load(path), rows(1).replace({"kind": {"b": "c"}})
    assert str(caught[0].message) in loaded.notes_ and loaded.bounds_ == (0, np.inf)
    assert ["unseen" in why for why in loaded.declined(new)] == list(new["kind"] == "c")


def test_a_pickle_keeps_the_precision_of_the_fit():
    with jax.enable_x64(True):
        fitted = RegionRegressor(model=Exact()).fit(table(60), "y")
        modes, pickled = fitted.predict(table(5)), pickle.dumps(fitted)
    with jax.enable_x64(False):
        copy = pickle.loads(pickled)
    assert copy._fit.fitted.slopes.dtype == np.float64
    np.testing.assert_array_equal(copy.predict(table(5)), modes)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (*with_record(format=3), "format 3.*upgrade"),
        (*with_record(model={"kind": "os.system", "settings": {}}), "damaged"),
        (*with_record(outcomes=["joint", {"offset": [0, 0]}]), "damaged"),
        (*with_record(encoding=None), "damaged"),
        (storage.RECORD, lambda _: "[" * 100_000, "damaged"),
        (*with_array("conformities", np.array([print], object)), "damaged"),
        (*with_array("conformities", np.array([0.5, np.nan])), "damaged"),
        (*with_array("fitted/whitening", np.ones((2, 2))), "damaged"),
    ],
)
def test_a_changed_file_gets_one_line(saved, tmp_path, name, change, message):
    with pytest.raises(ValueError, match=rf"\A.*changed: .*{message}.*\Z"):
        RegionRegressor.load(rewritten(saved[1], tmp_path, name, change))


def test_files_that_are_cut_short_or_no_model_are_refused(saved, tmp_path):
    whole = saved[1].read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for content in (b"", whole[: len(whole) // 2], whole[:-1], flipped, pickle.dumps(saved[0])):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match="no saved model, or is damaged or cut short"):
            RegionRegressor.load(tmp_path / "bad")
    with pytest.raises(ValueError, match="cannot be opened"):
        RegionRegressor.load(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_RECORD_BYTES"])
def test_what_is_too_large_is_neither_read_nor_written(saved, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(storage, limit, 1000)
    for call in (lambda: RegionRegressor.load(saved[1]), lambda: saved[0].save(tmp_path / "new")):
        with pytest.raises(ValueError, match="over a model's limit"):
            call()


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    (path := tmp_path / "model").write_text("old")
    with pytest.raises(ValueError, match="not a Line"):
        RegionRegressor(model=Line()).fit(table(60), "y").save(path)
    monkeypatch.setattr(np, "save", lambda *_, **__: open(tmp_path))  # noqa: SIM115
    with pytest.raises(OSError):
        saved[0].save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"

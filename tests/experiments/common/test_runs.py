import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from common import runs
from common.runs import Run

SETTINGS = {"model": "experts", "sizes": (3, 4)}


def compute(seed):
    return {"draws": np.random.default_rng(seed).normal(size=3)}


def never(seed):
    pytest.fail(f"seed {seed} should not have run")


def expected(seeds):
    return [compute(seed)["draws"] for seed in seeds]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def finished(tmp_path):
    Run(out=tmp_path / "run", seeds=3).complete(SETTINGS, compute)
    return tmp_path / "run"


def test_records_the_format_settings_and_versions(finished):
    record = json.loads((finished / "settings.json").read_text())
    assert record["format"] == 1
    assert record["settings"] == {"model": "experts", "sizes": [3, 4], "x64": False}
    assert record["versions"]["numpy"] == np.__version__


def test_runs_only_the_missing_seeds(finished):
    (finished / "seeds" / "1.npz").unlink()
    ran = []
    got = Run(out=finished, seeds=4).complete(SETTINGS, lambda s: ran.append(s) or compute(s))
    assert ran == [1, 3]
    assert_array_equal(got["draws"], expected(range(4)))


def test_jobs_can_share_a_folder(tmp_path):
    first, second = (Run(out=tmp_path, seeds=5, first_seed=7, job=j, jobs=2) for j in (0, 1))
    assert first.complete(SETTINGS, compute) is None
    assert_array_equal(second.complete(SETTINGS, compute)["draws"], expected(range(7, 12)))


def test_folders_of_jobs_can_be_merged(tmp_path):
    folders = tuple(tmp_path / name for name in "abc")
    for job, folder in enumerate(folders):
        assert Run(out=folder, seeds=5, job=job, jobs=3).complete(SETTINGS, compute) is None
    got = Run(out=tmp_path / "all", seeds=5, merge=folders).complete(SETTINGS, never)
    assert_array_equal(got["draws"], expected(range(5)))


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({}, {**SETTINGS, "model": "networks"}, "model is 'experts' there and 'networks' here"),
        ({}, {"model": "experts"}, "sizes is"),
        ({"seeds": 2}, SETTINGS, "other seeds, such as 2"),
        ({"first_seed": 100}, SETTINGS, "other seeds"),
    ],
)
def test_another_run_is_neither_mixed_in_nor_overwritten(finished, options, settings, message):
    before, fresh = contents(finished), finished.with_name("fresh")
    with pytest.raises(ValueError, match=message):
        Run(out=finished, **options).complete(settings, never)
    with pytest.raises(ValueError, match=message):
        Run(out=fresh, merge=(finished,), **options).complete(settings, never)
    assert contents(finished) == before
    assert not fresh.exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("settings.json", b'{"format": 2}', "has format 2"),
        ("settings.json", b"[1, 2]", "not the record of a run"),
        ("seeds/1.npz", b"", "1.npz is damaged"),
        ("seeds/1.npz", runs.npz_bytes(compute(1))[:100], "1.npz is damaged"),
    ],
    ids=["newer", "foreign", "empty", "cut"],
)
def test_unreadable_files_are_named(finished, name, content, message):
    (finished / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        Run(out=finished).complete(SETTINGS, never)


def test_a_seed_copied_in_by_hand_is_checked(finished, tmp_path):
    Run(out=tmp_path / "other", seeds=1).complete({"model": "networks"}, compute)
    (finished / "seeds/0.npz").rename(finished / "seeds/3.npz")
    with pytest.raises(ValueError, match="holds seed 0"):
        Run(out=finished).complete(SETTINGS, never)
    (tmp_path / "other/seeds/0.npz").replace(finished / "seeds/3.npz")
    with pytest.raises(ValueError, match="other settings"):
        Run(out=finished).complete(SETTINGS, never)


def test_results_of_unknown_origin_are_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(ValueError, match="holds results but no settings"):
        Run(out=tmp_path).complete(SETTINGS, never)
    with pytest.raises(ValueError, match="is a file"):
        Run(out=tmp_path / "summary.csv").complete(SETTINGS, never)
    with pytest.raises(ValueError, match="holds no run"):
        Run(out=tmp_path / "new", merge=(tmp_path,)).complete(SETTINGS, never)


def test_seeds_from_different_versions_are_pointed_out(finished, monkeypatch):
    monkeypatch.setattr(runs.metadata, "version", lambda _: "99")
    with pytest.warns(UserWarning, match="different versions"):
        Run(out=finished, seeds=4).complete(SETTINGS, compute)


def test_a_failed_write_leaves_nothing_behind(finished, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    before = contents(finished)
    monkeypatch.setattr(runs.os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        runs.write_atomically(finished / "settings.json", b"new")
    assert contents(finished) == before


def test_works_without_hard_links(tmp_path, monkeypatch):
    def unsupported(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", unsupported)
    assert_array_equal(Run(out=tmp_path, seeds=1).complete({}, compute)["draws"], expected([0]))


@pytest.mark.parametrize(
    "options", [{"seeds": 0}, {"first_seed": -1}, {"first_seed": 2**32}, {"jobs": 0}, {"job": 1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match="--" + next(iter(options)).replace("_", "-")):
        Run(out=Path("unused"), **options)


def test_mean_and_error():
    values = np.array(expected(range(6)))
    assert_allclose(runs.mean_and_error(values), [values.mean(0), stats.sem(values)])
    assert np.isnan(runs.mean_and_error(values[:1])[1]).all()

import csv
import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from questjax import runs
from questjax.runs import Run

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


@pytest.mark.quick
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
        ("seeds/1.npz", b"PK\x03\x04" + bytes(96), "1.npz is damaged"),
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
        Run(out=finished, seeds=4).complete(SETTINGS, compute)
    assert contents(finished) == before


def test_a_run_needs_only_the_core_dependencies(tmp_path):
    code = f"""import sys
sys.modules.update(dict.fromkeys(["pandas", "matplotlib", "tyro", "sklearn"]))
from questjax.runs import Run
run = Run(out={str(tmp_path)!r}, seeds=2)
assert run.complete({{"cap": float("nan")}}, lambda seed: {{"a": seed}})["a"].tolist() == [0, 1]"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "options",
    [
        {"seeds": 0},
        {"seeds": 2.5},
        {"first_seed": -1},
        {"first_seed": 2**32},
        {"jobs": 0},
        {"job": 1},
        {"merge": "a"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        Run(out=Path("unused"), **options)


@pytest.mark.parametrize(
    ("settings", "compute", "message"),
    [
        ({"model": object()}, compute, "settings must"),
        ({}, lambda seed: 1.0, "must return a dict"),
        ({}, lambda seed: {"record": 1.0}, "other than"),
        ({}, lambda seed: {"a": {"b": 1.0}}, "'a' has type object"),
        ({}, lambda seed: {"a": np.ones(2, jnp.bfloat16)}, "'a' has type bfloat16"),
        ({}, lambda seed: {"a": np.zeros(seed + 1)}, "gave 'a' shapes"),
    ],
)
def test_what_cannot_be_kept_is_named(tmp_path, settings, compute, message):
    with pytest.raises(ValueError, match=message):
        Run(out=tmp_path, seeds=2).complete(settings, compute)


@pytest.fixture
def results():
    names = ["a/old", "a/new", "b/old", "b/new"]
    return dict(zip(names, np.random.default_rng(0).normal(size=(4, 6, 3)), strict=True))


@pytest.mark.quick
def test_means_and_paired_errors_are_scipys(results):
    table = runs.summarise(results, "data/measure", baseline="old", along={"step": [5, 6, 7]})
    rows = table.query("data == 'b' and measure == 'new'")
    new, old = results["b/new"], results["b/old"]
    assert rows["step"].tolist() == [5, 6, 7] and len(table) == 12
    assert_allclose(rows[["mean", "standard_error"]].T, [new.mean(0), stats.sem(new)])
    assert_allclose(rows["difference"] / rows["difference_error"], stats.ttest_rel(new, old)[0])


def test_a_result_that_older_seeds_lack_is_paired_on_the_others(tmp_path):
    Run(out=tmp_path, seeds=1).complete({}, lambda seed: {"old": 100.0})
    found = Run(out=tmp_path, seeds=3).complete({}, lambda seed: {"old": seed, "new": 3 * seed})
    table = runs.summarise(found, baseline="old").set_index("measure")
    assert table.loc["new"].tolist() == pytest.approx([4.5, 1.5, 2, 3, 1])
    assert table.loc["old", "seeds"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": {"step": range(3)}}, "labels must"),
        ({"labels": "data/measure"}, "axes of along"),
        ({"labels": "data/measure", "along": {"step": range(3)}, "baseline": "best"}, "baseline"),
    ],
)
def test_results_that_do_not_fit_are_named(results, options, message):
    with pytest.raises(ValueError, match=message):
        runs.summarise(results, **options)


def test_the_figure_shows_the_table(results):
    table = runs.summarise(results, "data/measure", along={"step": [5, 6, 7]})
    _, right = runs.draw(table, x="step", panels="data").axes
    assert right.get_title() == "b"
    assert_allclose(right.lines[1].get_xydata().T, [[5, 6, 7], results["b/new"].mean(0)])
    dots = runs.draw(table, panels="data/step").axes[-1].containers[0]
    last = np.array([results["b/old"], results["b/new"]])[..., -1]
    assert_allclose(dots[0].get_xydata()[:, 0], last.mean(1))
    assert_allclose(np.ptp(dots[2][0].get_segments(), axis=1)[:, 0], 2 * stats.sem(last, axis=1))
    with pytest.raises(ValueError, match="one row for each measure"):
        runs.draw(table)


def test_names_stay_text(tmp_path):
    table = runs.summarise({"=cost in $^$": [1.0]})
    runs.save(tmp_path / "figure.png", runs.draw(table))
    runs.save(tmp_path / "table.csv", table)
    rows = list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))
    assert rows[1] == ["'=cost in $^$", "1.0", "nan", "1"]

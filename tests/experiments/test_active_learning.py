import csv
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from questjax.data import particles

SCRIPT = Path(__file__).parents[2] / "experiments" / "active_learning.py"
TABLES = ("summary.csv", "summary_no_oracle.csv", "paired.csv", "batch_rules.csv")
SEEDS = 3


def run(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [str(SCRIPT), *map(str, arguments)])
        runpy.run_path(str(SCRIPT), run_name="__main__")


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def small_data(seed, states=450):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (states, 2))
    return particles.ParticleData(x, x[:, :1] + 0.1 * rng.normal(size=(states, 12)))


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "small.npz"
    particles.save(path, small_data(0))
    return ["--datasets", "particles", "--particles", str(path), "--seeds", str(SEEDS)]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, options):
    out = tmp_path_factory.mktemp("unbroken")
    run("--out", out, *options)
    return out


def test_summaries_are_those_of_the_stored_seeds(unbroken):
    seeds = [dict(np.load(unbroken / "seeds" / f"{seed}.npz")) for seed in range(SEEDS)]

    def errors(label):
        return np.array([seed[f"particles/{label}"] for seed in seeds])

    summary, no_oracle, paired, rules = (read(unbroken / name) for name in TABLES)
    assert list(summary[0])[:5] == [
        "dataset",
        "measure",
        "labelled",
        "mode_error",
        "standard_error",
    ]
    assert [row["measure"] for row in summary[::6]] == [
        *("random", "variance", "entropy", "local", "integrated")
    ]
    assert [row["measure"] for row in no_oracle[::6]] == [
        "variance",
        "entropy",
        "crps",
        "quadratic",
    ]
    for rows, suffix in [(summary, ""), (no_oracle, ", no oracle")]:
        for row in rows:
            values = errors(row["measure"] + suffix)[:, int(row["labelled"]) // 50 - 1]
            assert float(row["mode_error"]) == pytest.approx(values.mean())
            assert float(row["standard_error"]) == pytest.approx(values.std(ddof=1) / SEEDS**0.5)
    assert len(paired) == 9
    assert len({row["mode_error"] for row in rules}) == 4
    for row in paired + rules:
        gaps = (errors(row["measure"]) - errors("random"))[:, 1:5].mean(1)
        got = float(row["minus_random"]), float(row["standard_error"])
        assert_allclose(got, [gaps.mean(), gaps.std(ddof=1) / SEEDS**0.5], atol=1e-12)
    # The oracles' modes scatter by about half the noise; a mismatch of rows would give 0.7.
    assert 0.01 < errors("random")[:, -1].mean() < 0.1
    assert (errors("variance") != errors("variance, no oracle")).any()
    assert (unbroken / "active_learning.png").read_bytes().startswith(b"\x89PNG")


def test_the_rules_are_compared_on_the_seeds_that_have_them(unbroken, options, tmp_path):
    out = shutil.copytree(unbroken, tmp_path / "out")
    seeds = [dict(np.load(out / "seeds" / f"{seed}.npz")) for seed in range(SEEDS)]
    np.savez(out / "seeds" / "0.npz", **{k: v for k, v in seeds[0].items() if "batch" not in k})
    run("--out", out, *options)
    assert (out / "paired.csv").read_text() == (unbroken / "paired.csv").read_text()
    gaps = [(seed["particles/next_batch"] - seed["particles/random"])[1:5] for seed in seeds[1:]]
    assert float(read(out / "batch_rules.csv")[-1]["minus_random"]) == pytest.approx(np.mean(gaps))
    assert [row["seeds"] for row in read(out / "batch_rules.csv")] == ["3", "2", "2", "2"]


def test_a_table_of_ones_own(tmp_path):
    x, y = small_data(0)
    # A far origin must cost no digits, and a row with no outcome is left out.
    lines = [f"{a},{b},{c + 1e9}" for (a, b), c in zip(x, y[:, 0], strict=True)]
    (tmp_path / "own.csv").write_text("\n".join(["a,b,Price", *lines, "0.5,0.5,"]))
    run(
        "--out",
        tmp_path / "out",
        "--table",
        tmp_path / "own.csv",
        "--target",
        "price",
        "--seeds",
        1,
    )
    rows = read(tmp_path / "out" / "paired.csv")
    assert [row["measure"].split(",")[0] for row in rows] == [
        *("random", "local", "integrated", "variance", "entropy", "crps", "quadratic")
    ]
    # The mean size of the noise.
    assert_allclose([float(row["mode_error"]) for row in rows], 0.1 * (2 / np.pi) ** 0.5, rtol=0.25)


def test_other_particle_data_are_refused_and_nothing_changes(unbroken, options, tmp_path):
    particles.save(tmp_path / "other.npz", small_data(1))
    before = contents(unbroken)
    with pytest.raises(SystemExit, match=r"other settings \(particle_data"):
        run("--out", unbroken, *options, "--particles", tmp_path / "other.npz")
    assert contents(unbroken) == before


@pytest.mark.parametrize(
    ("name", "message"), [("absent.npz", "No such file"), ("few.npz", "at least 450")]
)
def test_a_bad_particle_file_gives_one_line_and_no_folder(tmp_path, name, message):
    particles.save(tmp_path / "few.npz", small_data(0, states=20))
    with pytest.raises(SystemExit, match=message) as refusal:
        run("--out", tmp_path / "out", "--particles", tmp_path / name)
    assert "\n" not in refusal.value.code
    assert not (tmp_path / "out").exists()

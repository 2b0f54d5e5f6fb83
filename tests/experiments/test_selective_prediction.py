import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import selective_prediction
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import stats

from questjax.data import synthetic
from questjax.models import Experts

from common import scores

SCRIPT = Path(__file__).parents[2] / "experiments" / "selective_prediction.py"
STORED = Path(__file__).parents[1] / "release" / "stored" / "0.1.0" / "selective_experts"
SEEDS = 3


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    # The runs share their compiled programs, so only the first one is slow.
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def start(out, *options):
        command = [sys.executable, SCRIPT, "--out", out, "--datasets", "gaussian"]
        return subprocess.Popen(
            [*command, "--seeds", str(SEEDS), *options],
            env=os.environ | cache,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    return start


@pytest.fixture(scope="module")
def unbroken(start, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    run = start(out)
    printed, errors = run.communicate()
    assert run.returncode == 0, errors
    assert "recommended" in printed
    return out


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_writes_the_summary_curves_and_figures(unbroken):
    summary, curves = read(unbroken / "summary.csv"), read(unbroken / "curves.csv")
    assert list(summary[0])[:5] == ["dataset", "truth", "measure", "aurc", "standard_error"]
    truths = {
        "oracle": (),
        "mle": (),
        "average": ("recommended",),
        "none": ("crps", "quadratic", "recommended"),
    }
    measures = ("random", "variance", "entropy", "local", "integrated")
    rows = [(truth, measure) for truth, more in truths.items() for measure in measures + more]
    assert [(row["truth"], row["measure"]) for row in summary] == rows
    losses = np.reshape([float(row["loss"]) for row in curves], (len(rows), 20))
    assert_allclose([float(row["aurc"]) for row in summary], np.trapezoid(losses, dx=0.05))
    assert all(imread(unbroken / f"{truth}.png").std() > 0 for truth in truths)


@pytest.mark.quick
def test_a_seed_matches_the_experiment_done_by_hand(unbroken):
    data_key, fit_key = jax.random.split(jax.random.fold_in(jax.random.key(0), 0))
    x, y = map(np.asarray, synthetic.sample(data_key, "gaussian", 1500))
    inputs = np.asarray(synthetic.expert_features(x))
    fitted = Experts().fit(fit_key, inputs[:1000], y[:1000])
    p = jax.tree.map(np.float64, fitted.members(inputs[1000:]))
    grid = np.linspace(-5, 5, 2001)
    rows = zip(p.weights[..., None], p.loc[..., None], p.scale[..., None], strict=True)
    mode = [grid[(w * stats.norm.pdf(grid, m, s)).sum((0, 1)).argmax()] for w, m, s in rows]
    mean, variance = np.sin(np.pi * x[1000:]), 0.04 + (0.5 + np.abs(x[1000:])) ** 2
    loss = (mode - mean) ** 2 / (2 * variance)

    means = (p.weights * p.loc).sum(-1)
    variances = (p.weights * (p.scale**2 + p.loc**2)).sum(-1) - means**2
    best = np.argmax(fitted.log_likelihood)
    totals = {
        "oracle": variance + (mean - means.mean(1)) ** 2,
        "mle": variances[:, best] + (means[:, best] - means.mean(1)) ** 2,
        "average": variances.mean(1) + means.var(1),
        "none": variances.mean(1) + means.var(1),
    }
    with np.load(unbroken / "seeds" / "0.npz") as stored:
        for truth, score in totals.items():
            want = [loss[np.argsort(score)[:kept]].mean() for kept in range(25, 501, 25)]
            assert_allclose(stored[f"gaussian/{truth}/variance"], want, rtol=0.02)


def test_average_means_what_it_did_in_stored_runs(unbroken):
    old, new = (dict(np.load(run / "seeds" / "0.npz")) for run in (STORED, unbroken))

    def change(truth, measure):
        # The median, since rounding may swap two rows, which moves one point of a curve.
        ratios = new[f"gaussian/{truth}/{measure}"] / old[f"gaussian/average/{measure}"]
        return np.median(np.abs(ratios - 1))

    assert max(change("average", "local"), change("average", "integrated")) < 0.003
    assert change("none", "integrated") > 0.003


def test_a_table_of_ones_own(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 1500)
    scale = np.where(x > 0, 1.0, 0.1)
    path = tmp_path / "own.csv"
    np.savetxt(path, np.c_[x, rng.normal(x, scale)], delimiter=";", header="x;y", comments="")
    options = selective_prediction.Options(out=tmp_path / "out", table=path, target="y", seeds=1)
    selective_prediction.main(options)
    rows = [row for row in read(options.out / "curves.csv") if row["truth"] == "none"]
    # Every measure keeps the quiet half first, whose mean absolute error is 0.08.
    for row in rows:
        if row["retention"] == "0.4":
            want = 0.55 if row["measure"] == "random" else 0.1
            assert float(row["loss"]) == pytest.approx(want * (2 / np.pi) ** 0.5, rel=0.25)
    assert len(rows) == 8 * 20
    path.write_text(path.read_text() + "0.5;0.5\n")
    with pytest.raises(ValueError, match=r"other settings \(table"):
        selective_prediction.main(options)
    with pytest.raises(ValueError, match="--table and --target"):
        selective_prediction.main(selective_prediction.Options(out=tmp_path, table=path))


def test_a_killed_run_resumes_to_the_same_numbers(start, unbroken, tmp_path):
    first = tmp_path / "seeds" / "0.npz"
    with start(tmp_path) as run:
        while run.poll() is None and not first.exists():
            time.sleep(0.001)
        run.kill()
    assert not (tmp_path / "seeds" / f"{SEEDS - 1}.npz").exists()
    written = first.stat().st_mtime_ns

    resumed = start(tmp_path)
    progress = resumed.communicate()[1]
    assert resumed.returncode == 0, progress
    assert f"{SEEDS}/{SEEDS}" not in progress
    assert first.stat().st_mtime_ns == written
    for name in ("summary.csv", "curves.csv"):
        assert (tmp_path / name).read_text() == (unbroken / name).read_text()


def test_other_settings_get_one_line_and_change_nothing(start, unbroken):
    before = (unbroken / "summary.csv").read_text()
    run = start(unbroken, "--model", "networks")
    (line,) = run.communicate()[1].splitlines()
    assert run.returncode == 1
    assert "model is 'experts' there and 'networks' here" in line
    assert (unbroken / "summary.csv").read_text() == before


def test_two_outcomes_need_the_networks(tmp_path):
    options = selective_prediction.Options(out=tmp_path / "out", datasets=("bimodal_2d",))
    with pytest.raises(ValueError, match="only --model networks"):
        selective_prediction.main(options)
    assert not options.out.exists()


def test_a_member_of_two_outcomes():
    loc = np.arange(24.0).reshape(2, 3, 2, 2)
    normals = dist.MultivariateNormal(loc, np.tile(np.eye(2), (2, 3, 2, 1, 1)))
    members = dist.MixtureSameFamily(dist.Categorical(np.full((2, 3, 2), 0.5)), normals)
    best = scores.member(members, selective_prediction.best_member(members, loc[:, 1, 0]))
    assert_allclose(best.component_distribution.loc, loc[:, 1])

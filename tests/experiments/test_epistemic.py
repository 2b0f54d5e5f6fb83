from types import SimpleNamespace

import epistemic
import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import questjax as qj

from common.tables import Data

MEASURES = ("variance", "entropy", "local", "integrated", "crps", "quadratic")


class Neighbours:
    """Members that part with the distance to the nearest row that they learnt from."""

    def fit(self, key, x, y, mask):
        loc, log_scale = np.random.default_rng(0).normal(size=(2, 10, 1))

        def members(new):
            distance = 0.05 + np.abs(new - x[mask].T).min(1)[:, None, None]
            return qj.GaussianMixture(np.ones(3), distance * loc, np.exp(distance * log_scale))

        return SimpleNamespace(members=members)


def test_the_auroc_is_scikit_learns():
    score, positive = np.random.default_rng(0).integers([[5], [2]], size=(2, 100))
    assert epistemic.auroc(score, positive > 0) == pytest.approx(roc_auc_score(positive, score))


def test_one_member_in_ten_is_corrupted():
    good, bad = (qj.GaussianMixture(1.0, np.full((4, 20, 3), loc), 1.0) for loc in (0.0, 1.0))
    assert np.asarray(epistemic.corrupted(good, bad).loc).sum(1).tolist() == [[2] * 3] * 4


def test_a_model_that_knows_its_distance_passes_every_trial():
    x = np.random.default_rng(0).uniform(size=(700, 1))
    train, test = Data(x[:200], x[:200, 0]), Data(x[200:], x[200:, 0])
    found = epistemic.trials(jax.random.key(0), Neighbours(), train, test, 0)
    for measure in MEASURES:
        assert min(found[f"gap/{measure}"], found[f"edge/{measure}"]) > 0.9
        assert found[f"gap control/{measure}"] == pytest.approx(0.5, abs=0.2)
        # It ignores the outcomes, so shuffling them changes nothing.
        assert found[f"corrupted/{measure}"] == pytest.approx(1)


def test_the_summary_is_that_of_the_stored_seeds(tmp_path):
    datasets = "gaussian", "skewed"
    epistemic.main(epistemic.Options(out=tmp_path, seeds=2, model="experts", datasets=datasets))
    seeds = pd.DataFrame([dict(np.load(path)) for path in tmp_path.glob("seeds/*.npz")])
    local, variance = (
        seeds.filter(like=f"/edge/{measure}").astype(float).mean(axis=1)
        for measure in ("local", "variance")
    )
    table = pd.read_csv(tmp_path / "summary.csv", index_col=[0, 1, 2])
    want = [local.mean(), local.sem(), 2, (local - variance).mean(), (local - variance).sem()]
    assert table.loc["all", "edge", "local"].tolist() == pytest.approx(want)
    assert len(table) == 3 * 5 * len(MEASURES) and (tmp_path / "epistemic.png").exists()

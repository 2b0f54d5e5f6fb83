"""The decompositions by proper scores, against closed forms and sums."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import questjax as qj


def decomposed(pairs, weights):
    aleatoric, total = weights @ np.diag(pairs), weights @ pairs @ weights
    return aleatoric, total - aleatoric, total


@pytest.mark.quick
@pytest.mark.parametrize("rule", ["crps", "quadratic"])
def test_weighted_normals(rule):
    loc, scale, weights = np.array([[5.0, 5.4, 2.0], [1.0, 0.1, 2.0], [0.5, 0.2, 0.3]])
    gap, spread = loc[:, None] - loc, np.hypot(scale[:, None], scale)
    pairs = stats.foldnorm.mean(abs(gap) / spread, scale=spread) / 2
    pairs = pairs if rule == "crps" else -stats.norm.pdf(gap, scale=spread)
    got = qj.score_uncertainty(qj.Ensemble(dist.Normal(loc, scale), weights), rule)
    assert_allclose(got, decomposed(pairs, weights), rtol=5e-4)


@pytest.mark.parametrize("rule", ["crps", "quadratic"])
def test_counts(rule):
    rates, values = np.array([[0.5, 2, 3], [300, 320, 350]]), np.arange(600)
    kernel = abs(values[:, None] - values) / 2 if rule == "crps" else -np.eye(600)
    masses = stats.poisson.pmf(values, rates[..., None])
    wanted = [decomposed(m @ kernel @ m.T, np.ones(3) / 3) for m in masses]
    assert_allclose(np.transpose(qj.score_uncertainty(dist.Poisson(rates), rule)), wanted, 1e-3)


def test_heavy_tails():
    df = np.array([[1.0], [1.1], [3]])
    got = qj.score_uncertainty(dist.StudentT(df), "crps").aleatoric
    df = df[1:, 0]
    wanted = 2 * df**0.5 * special.beta(0.5, df - 0.5) / (df - 1) / special.beta(0.5, df / 2) ** 2
    assert_allclose(got, [np.inf, *wanted], rtol=2e-3)


def test_the_crps_grows_as_the_unit_does():
    def total(unit):
        return qj.score_uncertainty(dist.Laplace(unit * np.array([0, 1.0]), unit), "crps").total

    assert_allclose(*jax.jit(jax.value_and_grad(total))(1.0), rtol=2e-3)

"""Total uncertainty, against the paper's definition on a fine grid."""

import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from numpy.testing import assert_allclose
from reference import Reference
from scipy import stats

import questjax as qj

ALPHAS = np.array([0.01, 0.1, 0.5])
TRUTH = [0.5, 0.3, 0.2], [-2.0, 0.5, 3.0], [0.3, 1.0, 0.15]
GUESSES = (
    [[0.6, 0.4]] * 3,
    [[-1.9, 1.0], [-2.02, 3.0], [-2.0, 0.4]],
    [[0.4, 1.5], [0.3, 0.4], [2, 0.01]],
)


def slow_pairs():
    return [
        (Reference.of_normals(*TRUTH), Reference.of_normals(*g)) for g in zip(*GUESSES, strict=True)
    ]


@pytest.mark.parametrize("divergence", ["tv", "hellinger", "jensen_shannon", "triangular"])
@pytest.mark.quick
def test_each_divergence(divergence):
    p, q = qj.GaussianMixture(*TRUTH), qj.GaussianMixture(*GUESSES)
    wanted = [reference.total(*pair, ALPHAS, divergence) for pair in slow_pairs()]
    assert_allclose(qj.total_uncertainty(p, q, ALPHAS, divergence=divergence), wanted, rtol=2e-3)


@pytest.mark.quick
def test_integrated():
    got = qj.integrated_total_uncertainty(qj.GaussianMixture(*TRUTH), qj.GaussianMixture(*GUESSES))
    assert_allclose(got, [reference.integrated_total(*pair) for pair in slow_pairs()], rtol=1e-2)


@pytest.mark.quick
def test_limits():
    p, q = dist.Normal(), dist.Normal(np.array([0.0, 0.0, 0.3, 50.0]), np.array([1.0, 2, 1, 1]))
    area = 2 * np.sqrt(2 / np.pi)
    capped, free = (qj.integrated_total_uncertainty(p, q, max_penalty=c) for c in (1e3, np.inf))
    wider = reference.integrated_total(Reference(stats.norm()), Reference(stats.norm(0, 2)))
    assert_allclose(capped[np.array([0, 1, 3])], [area, wider, 1e3 * area], rtol=2e-3)
    assert_allclose(free, [area, wider, np.inf, np.inf], rtol=2e-3)


def test_poles_against_heavy_tails():
    p, q = dist.Gamma(np.array([0.5, 3.0])), dist.Cauchy(1.0, 2.0)
    pairs = [(Reference(stats.gamma(k)), Reference(stats.cauchy(1, 2))) for k in (0.5, 3)]
    wanted = [reference.total(*pair, ALPHAS) for pair in pairs]
    assert_allclose(qj.total_uncertainty(p, q, ALPHAS), wanted, rtol=2e-3)


def test_a_plateau_against_a_grid():
    # Each region takes its plateau by the share 1 − α, so half of them is shared at every α.
    p, q = dist.Uniform(0.0, 1.0), qj.GridDensity([0.5, 1.5], [1, 1])
    assert_allclose(qj.total_uncertainty(p, q, ALPHAS), 2 * (1 - ALPHAS), rtol=1e-4)
    assert_allclose(qj.integrated_total_uncertainty(p, q), 1, rtol=1e-3)


def test_counts():
    masses = stats.poisson.pmf(np.arange(60), [[6.3], [7.6]])
    order = np.argsort(-masses)
    alphas = (np.arange(20_000) + 0.5) / 20_000
    before = (
        np.take_along_axis(np.cumsum(np.sort(masses)[:, ::-1], 1), np.argsort(order), 1) - masses
    )
    kept = masses * (before < 1 - alphas[:, None, None])
    overlap = (kept / kept.sum(-1, keepdims=True)).min(1).sum(-1)
    wanted = (kept[:, 0] > 0).sum(-1) / np.maximum(overlap, 1e-3)
    p, q = dist.Poisson(6.3), dist.Poisson(7.6)
    assert_allclose(qj.total_uncertainty(p, q, alphas[::1999]), wanted[::1999], rtol=1e-4)
    assert_allclose(qj.integrated_total_uncertainty(p, q), wanted.mean(), rtol=1e-2)


def test_plateaus_at_several_heights():
    q = qj.predictive(dist.Uniform(np.array([0.0, 0.5]), 1.0))
    # p keeps 1 − α of all of [0, 1]; q keeps its upper step first, then its lower one.
    alphas = (np.arange(10_000) + 0.5) / 10_000
    steps = np.array([np.maximum(0.25 - alphas, 0), np.minimum(1 - alphas, 0.75)]) / (1 - alphas)
    wanted = np.mean((1 - alphas) / np.minimum(steps, 0.5).sum(0))
    assert_allclose(qj.integrated_total_uncertainty(dist.Uniform(0.0, 1.0), q), wanted, rtol=3e-3)


def test_the_integrated_total_of_narrow_and_wide_counts():
    rng = np.random.default_rng(1)
    mean = np.geomspace(1, 300, 40)[:, None] * rng.lognormal(0, 0.1, (40, 3))
    members, truth = (dist.NegativeBinomial2(m, 5.0) for m in (mean[:, 1:], mean[:, 0]))
    wanted = []
    for row in mean:
        each = stats.nbinom.pmf(np.arange(5 * row.max() + 25), 5, 5 / (5 + row[:, None]))
        wanted.append(reference.integrated_of_masses(each[0], each[1:].mean(0)))
    assert_allclose(qj.uncertainty(members, truth).integrated.total, wanted, rtol=2e-2)


def test_a_short_step_on_which_only_one_region_holds_a_value_counts():
    """The two leave out their second value at nearly the same α, and differ most in between."""
    rate = np.linspace(0.3, 2.5, 60)
    ours, theirs = dist.Poisson(rate), dist.Poisson(0.92 * rate)
    masses = stats.poisson.pmf(np.arange(25), np.array([rate, 0.92 * rate])[..., None])
    wanted = list(map(reference.integrated_of_masses, *masses))
    assert_allclose(qj.integrated_total_uncertainty(ours, theirs), wanted, rtol=5e-3)

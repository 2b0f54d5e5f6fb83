import jax
import numpy as np
import pytest
from compilations import compilations
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.tasks.calibration import calibrated_region, conformity, cutoff

ALPHA = np.array([1e-3, 0.1, 0.5, 0.9])
NORMAL = 2 * stats.norm.isf(ALPHA / 2)


def shortest(d):
    start = np.linspace(0, 1, 4001)[:, None] * ALPHA
    return (d.ppf(start + 1 - ALPHA) - d.ppf(start)).min(0)


@pytest.mark.parametrize(
    "d",
    [
        pytest.param(stats.skewnorm(4, 2, scale=3), marks=pytest.mark.quick),
        stats.gamma(0.2, loc=5),
        stats.weibull_max(0.5),
        stats.cauchy(),
        stats.levy(),
        stats.triang(0.3),
        stats.uniform(2, 3),
        stats.gamma(1e9),
        stats.lognorm(3),
        stats.norm(1.7e9, 1e-3),
    ],
    ids=lambda d: f"{d.dist.name}{d.args}",
)
def test_poles_tails_corners_and_offsets(d):
    # SciPy's own quantiles lose their digits beside a large location.
    exact = 1e-3 * NORMAL if d.dist.name == "norm" else shortest(d.dist(*d.args))
    assert_allclose(qj.alpha_volume(d, ALPHA), exact * d.kwds.get("scale", 1), rtol=1e-3)


def test_a_batch_and_another_family_compile_nothing():
    qj.alpha_volume(stats.gamma([0.3, 3]), ALPHA)  # a pole takes more cells
    shapes, scales = [0.7, 2.0, 5.0], np.c_[[1.0, 3.0]]
    with compilations() as names:
        found = qj.alpha_volume(stats.chi2(df=shapes, scale=scales), ALPHA)
    assert not names
    exact = scales[..., None] * [shortest(stats.chi2(df)) for df in shapes]
    assert_allclose(found, exact, rtol=1e-3)


def test_the_newer_classes():
    far = stats.Normal(mu=[0, 1.7e9, 3.5], sigma=[1, 2, 1e-7])
    assert_allclose(qj.alpha_volume(far, ALPHA), np.c_[[1, 2, 1e-7]] * NORMAL, rtol=1e-3)
    assert_allclose(
        qj.alpha_volume(stats.exp(stats.Normal()), ALPHA), shortest(stats.lognorm(1)), 1e-3
    )
    two = stats.Mixture([stats.Normal(mu=-30), stats.Normal(mu=9, sigma=0.25)], weights=[0.8, 0.2])
    exact = np.c_[[-30, 9]] + np.outer([1, 0.25], [-0.5, 0.5]) * NORMAL[1]
    assert_allclose(qj.hdr(two, 0.1).intervals[:2], exact, atol=1e-3)


@pytest.mark.parametrize(
    "d",
    [
        stats.poisson(np.c_[[0.3, 4, 3e4]], loc=2),
        stats.zipf(2.5),
        stats.skellam(3, 40),
        stats.Binomial(n=20, p=0.3),
        stats.rv_discrete(values=([-7, 0, 1, 500], [0.3, 0.01, 0.24, 0.45])),
    ],
    ids=["poisson", "zipf", "skellam", "Binomial", "values"],
)
def test_counts(d):
    outside = np.sort(d.pmf(np.arange(-200, 10**5))).cumsum(-1)[..., None]
    exact = (outside + 1 - outside[..., -1:, :] > ALPHA).sum(-2)
    assert np.squeeze(qj.alpha_volume(d, ALPHA)).tolist() == exact.tolist()


def test_what_is_infinite_or_undefined_is_no_number():
    assert np.isinf(qj.integrated_volume(stats.cauchy()))
    found = qj.uncertainty(stats.cauchy([0.0, 1.0, 3.0]), measures=["variance"])
    assert not np.isfinite(found.variance.aleatoric)


def test_members_and_calibration():
    members, truth = stats.gamma(np.array([2.0, 3.0, 5.0, 9.0])), stats.gamma(4)
    found = qj.uncertainty(members, measures=["entropy", "variance"])
    assert_allclose(found.entropy.aleatoric, members.entropy().mean(), atol=1e-3)
    assert_allclose(found.variance[:2], [members.var().mean(), members.mean().var()], rtol=2e-3)
    least = cutoff(conformity(truth, truth.ppf(np.arange(1, 2000) / 2000)), 0.1)
    assert_allclose(calibrated_region(truth, least).volume, shortest(truth)[1], rtol=5e-3)


def test_draws_follow_the_distribution():
    found = qj.monte_carlo_volume(jax.random.key(0), stats.t(2), 0.1)
    assert abs(found.log_volume - np.log(2 * stats.t(2).isf(0.05))) < 4 * found.standard_error


def test_vectors_and_angles():
    covariance = np.array([[2.0, 1.0], [1.0, 5.0]])
    normal = stats.multivariate_normal([1, 2], covariance)
    assert_allclose(qj.alpha_volume(normal, 0.1), 6 * np.pi * np.log(10), rtol=5e-3)
    student = stats.multivariate_t([1, 2], covariance, df=4)
    assert_allclose(qj.alpha_volume(student, 0.1), 6 * np.pi * stats.f(2, 4).isf(0.1), rtol=5e-3)
    assert_allclose(qj.alpha_volume(stats.dirichlet([1, 1, 1]), 0.1), 0.45, rtol=5e-3)
    assert_allclose(
        qj.alpha_volume(stats.vonmises(2, 3), 0.1), 2 * stats.vonmises(2).ppf(0.95), 1e-3
    )


@pytest.mark.parametrize(
    "d, message",
    [
        (stats.gamma, "parameters"),
        (stats.gamma(-1), "invalid"),
        (stats.norm(0, [1, -1]), "invalid"),
        (stats.Normal, "class"),
        (stats.poisson(3, loc=0.5), "whole numbers"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "singular"),
        (np.zeros(3), "NumPyro distribution"),
    ],
    ids=range(7),
)
def test_refusals(d, message):
    with pytest.raises(ValueError, match=f"^p .*{message}"):
        qj.alpha_volume(d, 0.1)

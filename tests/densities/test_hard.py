"""Densities on which a plausible wrong number is easy to get."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from numpy.testing import assert_allclose
from reference import Reference
from scipy import stats

import questjax as qj
from questjax.tasks import calibration

JULIAN, HALF = 2_460_000.37, stats.norm.isf(0.05)


@pytest.mark.quick
def test_a_location_that_float32_cannot_hold():
    p = dist.Normal(JULIAN + np.array([0, 0.01]), 0.002)
    ends = qj.hdr(p, 0.1).intervals[:, 0] - JULIAN
    assert_allclose(ends, np.array([[0], [0.01]]) + 0.002 * np.array([-HALF, HALF]), atol=1e-6)
    assert_allclose(qj.hdr_level(p, JULIAN + 0.002 * HALF)[0], 0.1, rtol=1e-3)
    assert_allclose(qj.mode(p) - JULIAN, [0, 0.01], atol=1e-5)


def test_far_members_beside_a_far_truth_and_their_calibration():
    loc, scale = np.array([0, 0.004, -0.003, 0.001]), np.array([3, 2, 4, 2.5]) * 1e-3

    def found(offset):
        members, truth = dist.Normal(offset + loc, scale), dist.Normal(offset + 0.001, 0.003)
        p = qj.predictive(qj.Ensemble([dist.Normal(offset + m, 0.002) for m in loc]))
        cutoff = calibration.cutoff(
            calibration.conformity(p, offset + np.linspace(-0.01, 0.01, 50))
        )
        ends = calibration.calibrated_region(p, cutoff).intervals[0] - offset
        return np.r_[np.ravel(qj.uncertainty(members, truth)), ends, qj.mode_risk(members)]

    assert_allclose(found(JULIAN), found(0.0), rtol=3e-3)


def test_a_family_that_cannot_be_moved_is_refused():
    with pytest.raises(ValueError, match="too far from zero"):
        qj.alpha_volume(dist.FoldedDistribution(dist.Normal(JULIAN, 0.002)), 0.1)


def test_a_subclass_is_measured_by_its_own_log_prob():
    class Tripled(qj.GaussianMixture):
        def log_prob(self, y):
            return super().log_prob(y / 3) - np.log(3)

        def sample(self, key, sample_shape=()):
            return 3 * super().sample(key, sample_shape)

    got = qj.uncertainty(Tripled([1.0], [[0.0], [1.0]], 1.0), measures=["variance", "local"])
    assert_allclose([got.local.aleatoric, *got.variance[:2]], [6 * HALF, 9, 2.25], rtol=1e-3)


def test_a_peak_too_light_to_be_drawn_spoils_only_what_depends_on_it():
    def log_prob(y):
        each = jax.scipy.stats.norm.logpdf(y, jnp.array([0, 5e3]))
        return jax.nn.logsumexp(each, b=jnp.array([1 - 2e-4, 2e-4]))

    p = qj.Density(log_prob, jax.random.normal)
    assert_allclose(qj.alpha_volume(p, np.array([0.1, 1e-3])), [2 * HALF, np.nan], rtol=1e-3)
    found = qj.uncertainty(dist.Normal(np.zeros(1)), p, measures=["variance"])
    assert np.isnan(found.variance.aleatoric) and qj.diagnose(p) == qj.Cause.MISSING_MASS


@pytest.mark.parametrize("rate", [7.000004, 6.999996])
def test_counts_that_nearly_tie(rate):
    masses = stats.poisson.pmf(np.arange(60), [[np.float32(rate).item()], [6.5]])
    got = qj.integrated_total_uncertainty(dist.Poisson(rate), dist.Poisson(6.5))
    assert_allclose(got, reference.integrated_of_masses(*masses), rtol=2e-2)


def test_moments_that_barely_exist_in_a_family_with_no_closed_form():
    df = np.array([[0.9], [1.9], [2.1], [2.6]])
    got = qj.uncertainty(dist.FoldedDistribution(dist.StudentT(df)), measures=["variance"])
    df = df[2:, 0]
    wanted = df / (df - 2) - [stats.t(each).expect(abs) ** 2 for each in df]
    assert_allclose(got.variance.aleatoric, [np.inf, np.inf, *wanted], rtol=3e-3)


def test_a_wide_lognormal_has_its_integrated_volume_or_none():
    """Its regions all but start at zero, so the integral is its mean."""
    spread = np.array([3.0, 4, 5, 7, 9, 12])
    got, wanted = (
        np.asarray(qj.integrated_volume(dist.LogNormal(0.0, spread))),
        np.exp(spread**2 / 2),
    )
    assert np.isfinite(got[:2]).all()
    assert_allclose(got[~np.isnan(got)], wanted[~np.isnan(got)], rtol=3e-3)


def test_student_tails_whose_squares_overflow():
    """With two degrees of freedom V is 2 √2 c / √(1 − c²) at coverage c. With one it diverges."""
    got = qj.integrated_volume(dist.StudentT(np.array([0.3, 0.5, 1, 2])))
    assert_allclose(got, [np.inf, np.inf, np.inf, 2 * np.sqrt(2)], rtol=1e-4)


def test_the_entropy_beside_a_pole_at_either_bound():
    a, b = np.array([[0.4], [3.0], [0.6]]), np.array([[3.0], [0.4], [0.6]])
    got = qj.uncertainty(dist.Beta(a, b), measures=["entropy.aleatoric"]).entropy.aleatoric
    assert_allclose(got, stats.beta.entropy(a, b)[:, 0], atol=3e-3)


def test_gammas_with_shapes_on_both_sides_of_one():
    shape, alphas = np.array([1.02, 0.97, 1.2]), np.array([0.1, 0.5, 0.9])
    got = qj.alpha_volume(qj.predictive(dist.Gamma(shape, 1.0)), alphas)
    assert_allclose(got, Reference(*map(stats.gamma, shape)).volume(alphas), rtol=1e-3)


@pytest.mark.parametrize(
    ("build", "wanted"),
    [
        (lambda: dist.NegativeBinomial2(0.0, 3.0, validate_args=False), 1),
        (lambda: dist.Poisson(0.0, validate_args=False), 1),
        (lambda: dist.Binomial(9, 1.0), 1),
        (lambda: dist.Poisson(8e7), 2 * HALF * 8e7**0.5),
        (lambda: dist.TruncatedNormal(20.0, 1.0, high=0.0), stats.truncnorm.ppf(0.9, 20, 99) - 20),
        (lambda: dist.TruncatedNormal(low=15.0, high=16.0), stats.truncnorm.ppf(0.9, 15, 16) - 15),
    ],
)
def test_certain_counts_vast_counts_and_far_truncations(build, wanted):
    assert_allclose(qj.alpha_volume(build(), 0.1), wanted, rtol=1e-3)

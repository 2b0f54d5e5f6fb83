import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import questjax as qj

pytestmark = pytest.mark.quick

# One shape for all the Gaussian cases, so that they are compiled once.
SHAPE = (6, 4, 2)
RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.dirichlet([3, 3], SHAPE[:2])
LOC, SCALE = RANDOM.normal([-1, 1], 0.4, SHAPE), RANDOM.uniform(0.3, 1, SHAPE)


def brute_force(density, step):
    """The score of one row, from each member's density on an even grid."""
    mixture = density.mean(0)
    at_mode = density[:, [mixture.argmax()]]
    level = 1 - step * np.where(density > at_mode, density, 0).sum(1).mean()
    descending = np.sort(mixture)[::-1]
    return 1 / (descending[np.searchsorted(step * descending.cumsum(), 0.2)] * level**2)


def test_matches_brute_force_on_mixtures():
    y, step = np.linspace(-8, 8, 50_001, retstep=True)
    each = WEIGHTS[..., None] * stats.norm.pdf(y, LOC[..., None], SCALE[..., None])
    want = [brute_force(row, step) for row in each.sum(2)]
    assert_allclose(qj.mode_risk(qj.GaussianMixture(WEIGHTS, LOC, SCALE)), want, rtol=5e-3)


def test_is_in_the_units_of_y():
    factor = np.logspace(-6, 6, 6)
    stretch = factor[:, None, None]
    got = qj.mode_risk(qj.GaussianMixture(WEIGHTS, stretch * (LOC + 10), stretch * SCALE))
    assert_allclose(got / factor, qj.mode_risk(qj.GaussianMixture(WEIGHTS, LOC, SCALE)), rtol=5e-3)


def test_rises_from_the_width_of_the_peak_as_members_part():
    loc = np.linspace(0, 1, 6)[:, None, None] * np.array([-1, -0.3, 0.3, 1])[:, None]
    risk = qj.mode_risk(qj.GaussianMixture(WEIGHTS, loc, np.ones(SHAPE)))
    assert_allclose(risk[0], 1 / stats.norm.pdf(stats.norm.ppf(0.6)), rtol=2e-3)
    assert (np.diff(risk) > 0).all()


def test_a_bad_row_spoils_only_itself():
    scale = np.where(np.arange(6)[:, None, None] == 2, -1, SCALE)
    members = jax.jit(qj.GaussianMixture)(WEIGHTS, LOC, scale)
    assert_array_equal(np.isnan(qj.mode_risk(members)), np.arange(6) == 2)


def test_counts():
    rate = np.array([[0.1, 0.2], [3.3, 3.4], [1.5, 9.0], [40.5, 44.0]])
    want = [brute_force(stats.poisson.pmf(np.arange(200), row[:, None]), 1) for row in rate]
    assert_allclose(qj.mode_risk(dist.Poisson(rate)), want, rtol=2e-3)


def test_a_pole_has_a_finite_width():
    want = 1 / stats.gamma(0.5).pdf(stats.gamma(0.5).ppf(0.2))
    assert_allclose(qj.mode_risk(dist.Gamma(np.full(2, 0.5), 1.0)), want, rtol=5e-3)


def test_point_masses_have_no_width():
    assert qj.mode_risk(dist.Delta(np.array([1.0, 2.0]))) == 0


def test_needs_an_axis_of_members():
    with pytest.raises(ValueError, match="members needs a batch axis of members"):
        qj.mode_risk(dist.Normal(0.0, 1.0))

"""Networks with several outcomes."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from questjax.models import Networks
from questjax.models.networks.network import Mixture

ROWS, KEY = 1500, jax.random.key(0)


def turning(x, rng):
    """A correlation that runs from −0.99 to 0.99."""
    first, rho = rng.normal(size=len(x)), 0.99 * np.sin(np.pi * x[:, 0] / 2)
    second = stats.norm(rho * first, np.sqrt(1 - rho**2))
    value = second.rvs(random_state=rng)
    return np.c_[first, value] + x, stats.norm.logpdf(first) + second.logpdf(value)


def three_peaks(x, rng):
    centres = np.array([[-2, 0], [2, -1], [0, 3]]) * (1.5 + x[:, :1, None] / 2)
    y = rng.normal(centres[np.arange(len(x)), rng.integers(3, size=len(x))], 0.3)
    each = stats.norm.logpdf(y[:, None], centres, 0.3).sum(-1)
    return y, special.logsumexp(each, axis=1) - np.log(3)


def banana(x, rng):
    first = rng.normal(size=len(x))
    second = stats.norm(first**2 / 2 + x[:, 0], 0.25)
    value = second.rvs(random_state=rng)
    return np.c_[first, value], stats.norm.logpdf(first) + second.logpdf(value)


def draw(process, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (ROWS, 2))
    return x, *process(x, rng)


def log_density(fitted, x, y):
    members = fitted.members(x)
    normals = members.component_distribution
    loc, tril = np.asarray(normals.loc, float), np.asarray(normals.scale_tril, float)
    white = np.linalg.solve(tril, (y[:, None, None] - loc)[..., None])[..., 0]
    each = stats.norm.logpdf(white).sum(-1) - np.linalg.slogdet(tril)[1]
    weights = np.asarray(members.mixing_distribution.probs) / members.batch_shape[1]
    return special.logsumexp(each, axis=(1, 2), b=weights)


@pytest.fixture(scope="module")
def fitted():
    return Networks().fit(KEY, *draw(banana)[:2])


@pytest.mark.parametrize("process", [turning, three_peaks, banana])
def test_comes_close_to_the_true_joint_density(process):
    fitted = Networks().fit(KEY, *draw(process)[:2])
    x, y, truth = draw(process, seed=1)
    assert fitted.converged
    assert abs(np.mean(truth - log_density(fitted, x, y))) < 0.12


def test_members_are_mixtures_of_multivariate_normals(fitted):
    x, y, _ = draw(banana)
    members = fitted.members(x)
    assert isinstance(members.component_distribution, dist.MultivariateNormal)
    assert (members.batch_shape, members.event_shape) == ((ROWS, 5), (2,))
    mixed = special.logsumexp(jax.jit(members.log_prob)(y[:, None]), axis=1) - np.log(5)
    np.testing.assert_allclose(mixed, log_density(fitted, x, y), atol=1e-3)


def test_the_units_of_each_outcome_do_not_matter(fitted):
    x, y, _ = draw(banana)
    other_y = y * [1e-6, 1e4] + [1e-4, -3e5]
    other = log_density(Networks().fit(KEY, x, other_y), x, other_y) + np.log(1e-2)
    assert np.abs(other - log_density(fitted, x, y)).mean() < 1e-3


def test_a_mistyped_input_gives_a_proper_density(fitted):
    tril = np.asarray(fitted.members(1e30 * np.eye(2)).component_distribution.scale_tril)
    assert np.isfinite(tril).all() and (np.diagonal(tril, axis1=-2, axis2=-1) > 0).all()
    assert (np.linalg.norm(tril, axis=-1) <= 1.01 * np.ptp(draw(banana)[1], axis=0)).all()


def test_three_outcomes_are_trained_on_the_density_that_the_members_state():
    loc, scale, tilt = np.random.default_rng(0).uniform(0.3, 2, (3, 3, 1, 1)).astype(np.float32)
    p, y = Mixture(np.zeros((1, 1), np.float32), loc, scale, tilt), np.float32([[0.3, -1, 2]])
    tril = np.asarray(jax.jit(Mixture.scale_tril)(p), float)[..., 0, 0]
    expected = stats.multivariate_normal(loc.ravel(), tril @ tril.T).logpdf(y)
    np.testing.assert_allclose(jax.jit(Mixture.log_density)(p, y), expected, rtol=1e-5)
    np.testing.assert_array_equal(tril, np.tril(tril))

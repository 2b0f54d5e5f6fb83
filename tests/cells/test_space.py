"""Several dimensions, against the closed forms for ellipses."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import questjax as qj

ALPHAS = np.array([0.01, 0.1, 0.5, 0.9])


def log_ball(d, alpha):
    return d / 2 * np.log(np.pi * stats.chi2.isf(alpha, d)) - special.gammaln(d / 2 + 1)


class Banana(dist.Distribution):
    """Two standard normals under a map that bends them and keeps volume."""

    support = dist.constraints.real_vector

    def __init__(self):
        super().__init__(event_shape=(2,))

    def log_prob(self, y):
        return -(y[..., 0] ** 2 + 25 * (y[..., 1] - y[..., 0] ** 2) ** 2) / 2 - np.log(0.4 * np.pi)

    def sample(self, key, sample_shape=()):
        a, b = jax.random.normal(key, (2, *sample_shape))
        return jnp.stack([a, a**2 + b / 5], -1)


def test_thin_and_tilted_in_three_dimensions():
    scale = np.array([1e-3, 1.0, 1e3])
    covariance = np.stack([(0.999 + 0.001 * np.eye(3)) * np.outer(scale, scale), np.eye(3)])
    root = np.linalg.cholesky(covariance)
    wanted = np.exp(log_ball(3, ALPHAS)) * np.linalg.det(root)[:, None]
    p = dist.MultivariateNormal(scale, scale_tril=root)
    assert_allclose(qj.alpha_volume(p, ALPHAS), wanted, rtol=3e-3)


def test_far_peaks_of_unequal_size():
    scale = np.array([1e-2, 1.0, 3.0])
    peaks = dist.MultivariateNormal(
        np.array([[0, 0], [500, 0], [0, -800.0]]), scale_tril=scale[:, None, None] * np.eye(2)
    )
    p = dist.MixtureSameFamily(dist.Categorical(jnp.full(3, 1 / 3)), peaks)
    threshold = np.array([1e-4, 3e-3, 2e-2])[:, None]
    heights = 1 / (6 * np.pi * scale**2)
    alphas = np.minimum(threshold / heights, 1).mean(1)
    wanted = (2 * np.pi * scale**2 * np.maximum(np.log(heights / threshold), 0)).sum(1)
    assert_allclose(qj.alpha_volume(p, alphas), wanted, rtol=3e-3)


def test_a_curved_density_of_a_users_own():
    p = Banana()
    assert_allclose(qj.alpha_volume(p, ALPHAS), np.exp(log_ball(2, ALPHAS)) / 5, rtol=5e-3)
    assert_allclose(qj.mode(p), [0, 0], atol=5e-3)


@pytest.mark.quick
def test_a_flat_density_on_a_simplex():
    assert_allclose(
        qj.alpha_volume(dist.Dirichlet(jnp.ones(3)), ALPHAS), (1 - ALPHAS) / 2, rtol=5e-3
    )


def test_total_uncertainty_of_two_discs():
    p, q = (dist.MultivariateNormal(jnp.array([x, 0.0]), jnp.eye(2)) for x in (0.0, 1.0))
    a, b = np.meshgrid(*[np.linspace(-3, 3, 1501)] * 2)
    # The overlap is twice the part where p is the lower, inside p's own disc.
    lens = (a > 0.5) & (a**2 + b**2 < stats.chi2.isf(0.1, 2))
    overlap = 2 * (stats.norm.pdf(a) * stats.norm.pdf(b))[lens].sum() * 0.004**2 / 0.9
    assert_allclose(qj.total_uncertainty(p, q, 0.1), np.exp(log_ball(2, 0.1)) / overlap, rtol=1e-2)


@pytest.mark.parametrize("d", [2, 30])
def test_levels(d):
    y = np.random.default_rng(0).normal(size=(7, d))
    got = qj.hdr_level(dist.MultivariateNormal(jnp.zeros(d), jnp.eye(d)), y)
    assert_allclose(got, stats.chi2.sf((y**2).sum(1), d), atol=6e-3)


@pytest.mark.parametrize("d", [4, 100])
def test_monte_carlo_errors_are_as_large_as_stated(d):
    p = dist.Normal(jnp.zeros(d), 1e3).to_event(1)
    keys = jax.random.split(jax.random.key(0), 60)
    got = jax.vmap(lambda key: qj.monte_carlo_volume(key, p, 0.1, draws=4096))(keys)
    scores = (got.log_volume - log_ball(d, 0.1) - d * np.log(1e3)) / got.standard_error
    assert abs(scores.mean()) < 0.5 and 0.7 < scores.std() < 1.3


@pytest.mark.quick
def test_many_dimensions_need_a_key():
    p = dist.MultivariateNormal(jnp.zeros(5), jnp.eye(5))
    with pytest.raises(ValueError, match="key"):
        qj.alpha_volume(p, 0.1)
    assert_allclose(qj.alpha_volume(p, 0.1, key=jax.random.key(0)), np.exp(log_ball(5, 0.1)), 0.03)


def test_the_gradient_follows_the_sides_of_a_box():
    slope = jax.grad(lambda sides: qj.alpha_volume(dist.Uniform(0.0, sides).to_event(1), 0.1))
    assert_allclose(slope(jnp.array([2.0, 3.0])), [2.7, 1.8], rtol=5e-3)


@pytest.mark.quick
def test_students_in_the_plane():
    df = np.array([1.0, 3.0, 200.0])
    p = dist.MultivariateStudentT(df, np.zeros(2), np.array([[2.0, 0], [1, 0.25]]))
    wanted = 0.5 * np.pi * df[:, None] * (ALPHAS ** (-2 / df[:, None]) - 1)
    assert_allclose(qj.alpha_volume(p, ALPHAS), wanted, rtol=1e-3)


def test_thin_components_across_a_wide_one():
    turns = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in (0.5, 2.0, 0)]
    roots = np.array(turns) * np.array([[1, 0.02], [0.8, 0.03], [1, 0.9]])[:, None]
    loc, weights = np.array([[0, 0], [0.3, 0.1], [0, 0.2]]), np.array([0.2, 0.3, 0.5])
    axis, step = np.linspace(-5, 5, 1800, retstep=True)
    y = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    laws = map(stats.multivariate_normal, loc, roots @ roots.mT)
    masses = np.sort(weights @ [law.pdf(y) for law in laws])[::-1] * step**2
    wanted = step**2 * np.searchsorted(np.cumsum(masses), 1 - ALPHAS[:3])
    peaks = dist.MultivariateNormal(loc, roots @ roots.mT)
    got = qj.alpha_volume(dist.MixtureSameFamily(dist.Categorical(weights), peaks), ALPHAS[:3])
    assert_allclose(got, wanted, rtol=5e-3)

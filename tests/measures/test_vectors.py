"""Members over vectors, against closed forms and a fine grid."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.densities.evaluation import log_density


def inside(mass, alpha):
    ordered = np.sort(mass)
    return mass >= ordered[np.searchsorted(np.cumsum(ordered), alpha)]


@pytest.fixture(scope="module")
def mixtures():
    """Five members of two components, and the mass of each in the cells of a grid."""
    rng = np.random.default_rng(0)
    loc = np.array([[-1.5, 0], [1.5, 1]]) + 0.25 * rng.normal(size=(5, 2, 2))
    root = np.array([[0.6, 0], [0.4, 0.3]]) * rng.lognormal(0, 0.15, (5, 2, 2, 2))
    weights, covariance = rng.dirichlet([20, 10], 5), root @ root.mT
    members = dist.MixtureSameFamily(
        dist.Categorical(weights), dist.MultivariateNormal(loc, covariance)
    )
    axis, step = np.linspace(-6, 6, 700, retstep=True)
    y = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    masses = [
        step**2
        * sum(w * stats.multivariate_normal(m, c).pdf(y) for w, m, c in zip(*each, strict=True))
        for each in zip(weights, loc, covariance, strict=True)
    ]
    return members, y, np.array(masses) + 1e-300, step**2


def test_all_twelve_measures_of_mixtures_in_the_plane(mixtures):
    members, y, masses, cell = mixtures
    got, q = qj.uncertainty(members), masses.mean(0)
    means = masses @ y
    covariances = np.array([np.cov(y.T, aweights=p, bias=True) for p in masses])
    assert_allclose(got.variance[:2], [np.trace(covariances.mean(0)), means.var(0).sum()], 1e-4)
    entropy = -(masses * np.log(masses / cell)).sum(1).mean()
    assert_allclose(got.entropy[::2], [entropy, -q @ np.log(q / cell)], atol=2e-3)
    areas = np.array([inside(p, 0.1).sum() * cell for p in masses])
    shared = [np.minimum(p, q)[inside(p, 0.1) & inside(q, 0.1)].sum() / 0.9 for p in masses]
    assert_allclose(got.local[::2], [areas.mean(), areas.mean() / np.mean(shared)], rtol=5e-3)
    wanted = reference.without_truth_on_grid(masses, cell)
    assert_allclose(got.integrated[::2], wanted, rtol=5e-3)
    theta = np.c_[means, np.linalg.slogdet(covariances)[1] / 4]
    wanted = reference.kernel_volumes(theta, 0.1)
    assert_allclose([got.local.epistemic, got.integrated.epistemic], wanted, rtol=2e-2)


def test_the_predictive_and_its_mode_risk(mixtures):
    members, y, masses, cell = mixtures
    p, q = qj.predictive(members), masses.mean(0)
    assert_allclose(np.exp(p.log_prob(y[::997])), q[::997] / cell, rtol=1e-3, atol=1e-9)
    assert_allclose(p.sample(jax.random.key(0), (4000,)).mean(0), q @ y, atol=0.1)
    level = np.mean([p[p <= p[q.argmax()]].sum() for p in masses])
    assert_allclose(qj.mode_risk(members), cell / q[inside(q, 0.8)].min() / level**2, rtol=3e-2)


def test_members_of_another_family():
    concentration = np.random.default_rng(0).lognormal(2, 0.2, (3, 3))
    got, laws = (
        qj.uncertainty(dist.Dirichlet(concentration)),
        list(map(stats.dirichlet, concentration)),
    )
    assert_allclose(got.variance.aleatoric, np.mean([law.var().sum() for law in laws]), rtol=5e-3)
    assert_allclose(got.entropy.aleatoric, np.mean([law.entropy() for law in laws]), atol=5e-3)


def test_members_with_bounds_of_their_own():
    """Two squares of side 2 share a rectangle of 1 × 1.5. Each has 2.5 to itself."""
    corners = np.array([[0, 0], [1, 0.5]])
    got = qj.uncertainty(dist.Uniform(corners, corners + 2).to_event(1))
    entropy = stats.entropy([3 / 8, 5 / 8]) + 3 / 8 * np.log(1.5) + 5 / 8 * np.log(5)
    assert_allclose(got.entropy[::2], [np.log(4), entropy], atol=5e-3)
    # The predictive's region takes the rectangle whole, and the rest of its 0.9 evenly.
    shared = 0.9 * 3 / 8 + (0.9 - 3 / 8) / 2
    assert_allclose(got.local[::2], [3.6, 3.6 * 0.9 / shared], rtol=5e-3)


def test_more_than_three_coordinates_are_refused():
    with pytest.raises(ValueError, match="4 dimensions, and may have at most 3"):
        qj.uncertainty(dist.Normal(np.zeros((5, 4))).to_event(1))


def test_transformed_normal_members_measure_as_the_normals_that_they_are():
    rng = np.random.default_rng(0)
    loc, factor = rng.normal(size=(6, 2)), [[1, 0], [0.5, 1]] * rng.lognormal(0, 0.2, (6, 2, 1))
    half = dist.MultivariateNormal(loc / 2, scale_tril=factor / 2)
    got = qj.uncertainty(dist.TransformedDistribution(half, dist.transforms.AffineTransform(0, 2)))
    determinant = np.linalg.det(factor)
    area = np.pi * stats.chi2.isf(0.1, 2) * determinant.mean()
    assert_allclose(got.local.aleatoric, area, rtol=5e-3)
    assert_allclose(got.entropy.aleatoric, np.log(2 * np.pi * np.e * determinant).mean(), atol=2e-3)


@pytest.mark.parametrize("d", [1, 2, 3, 10, 101])
def test_elliptical_log_densities_need_no_lapack(d):
    rng = np.random.default_rng(d)
    factor = np.linalg.cholesky(np.cov(rng.normal(size=(d, 2 * d + 2))) + np.zeros((d, d)))
    y, centre, shape = rng.normal(size=(20, d)) @ factor.T, np.zeros(d), factor @ factor.T
    pairs = [(dist.MultivariateNormal(centre, shape), stats.multivariate_normal(centre, shape))]
    for df in 3.0, 61.0, 1e4:
        law = stats.multivariate_t(centre, shape, df)
        pairs.append((dist.MultivariateStudentT(df, centre, factor), law))
    for p, law in pairs:
        assert_allclose(log_density(p, y), law.logpdf(y), atol=2e-4)
        assert "lapack" not in jax.jit(log_density).lower(p, y).as_text()

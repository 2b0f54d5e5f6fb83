"""questjax's own distributions, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from reference import Reference
from scipy import stats

import questjax as qj

CASES = {
    "mixture": lambda: (
        qj.GaussianMixture([1, 3], [-1.0, 2.0], [0.5, 1.0]),
        Reference.of_normals([1, 3], [-1, 2], [0.5, 1]),
    ),
    "skewed": lambda: (qj.SkewNormal(1.0, 2.0, -1.0), Reference(stats.skewnorm(-1, 1, 2))),
    "grid": lambda: (qj.GridDensity([4, 2, 1], [0, 5, 0]), Reference(stats.triang(1 / 3, 1, 3))),
    "predictive": lambda: (
        qj.predictive(dist.Uniform(np.array([0.0, 1.5]), np.array([2.0, 5.0]))),
        Reference(stats.uniform(0, 2), stats.uniform(1.5, 3.5)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_density_moments_and_draws(name):
    p, slow = CASES[name]()
    y = np.linspace(-2.05, 6.05, 28)
    assert_allclose(np.exp(p.log_prob(y)), slow.pdf(y), rtol=1e-4, atol=1e-7)
    mean = slow.weights @ [part.mean() for part in slow.parts]
    square = slow.weights @ [part.moment(2) for part in slow.parts]
    assert_allclose([p.mean, p.variance], [mean, square - mean**2], rtol=1e-5)
    assert stats.kstest(np.asarray(p.sample(jax.random.key(0), (5000,))), slow.cdf).pvalue > 1e-3


def test_the_order_of_the_arrays_does_not_depend_on_the_process():
    leaves = jax.tree.leaves(qj.GaussianMixture([1.0], [2.0], [3.0]))
    assert np.ravel(leaves).tolist() == [2, 3, 1]  # loc, scale, weights

"""Each of NumPyro's univariate distributions is measured right or refused, and its odd vectors."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import questjax as qj

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "experiments" / "accuracy.py"))
MULTIVARIATE = """CAR CirculantNormal Dirichlet DirichletMultinomial EulerMaruyama GaussianCopula
GaussianCopulaBeta GaussianRandomWalk GaussianStateSpace Independent InverseWishart
InverseWishartCholesky LKJ LKJCholesky LowRankMultivariateNormal MatrixNormal MultinomialLogits
MultinomialProbs MultivariateNormal MultivariateStudentT ProjectedNormal SineBivariateVonMises
SineSkewed Wishart WishartCholesky ZeroSumNormal"""


def numpyros_classes(parent=dist.Distribution):
    for child in parent.__subclasses__():
        if child.__module__.startswith("numpyro.distributions") and child.__name__[0] != "_":
            yield child.__name__
        yield from numpyros_classes(child)


def test_no_family_is_left_out():
    assert set(numpyros_classes()) - set(MULTIVARIATE.split()) == set(SCRIPT["FAMILIES"])


@pytest.mark.parametrize("name", SCRIPT["FAMILIES"])
def test_right_or_refused(name):
    verdict = SCRIPT["verdict"](name)
    if SCRIPT["FAMILIES"][name][1](2.0) is None:
        assert verdict.startswith(f"refused: p can't be measured: {name} ")
    else:
        assert float(verdict) < 1e-3


def correlation(t):
    return jnp.eye(2) + (t / 3)[..., None, None] * (1 - jnp.eye(2))


PAIR, PATH = np.float32([1, 1.5]), np.float32([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
# Normal vectors whose constraints hide an axis of the event, each with its covariance.
DISGUISED = {
    "margins of a copula": (
        lambda t: dist.GaussianCopula(dist.Normal(0.0, PAIR), correlation(t)),
        lambda t: np.outer(PAIR, PAIR) * [[1, t / 3], [t / 3, 1]],
    ),
    "conditional autoregression": (
        lambda t: dist.CAR(jnp.zeros(3), 0.5, t, PATH),
        lambda t: np.linalg.inv(t * (np.diag(PATH.sum(1)) - 0.5 * PATH)),
    ),
    "matrix": (
        lambda t: dist.MatrixNormal(jnp.zeros((2, 1)), t[..., None, None] * jnp.eye(2), jnp.eye(1)),
        lambda t: t**2 * np.eye(2),
    ),
    "state space": (
        lambda t: dist.GaussianStateSpace(2, 0.5 * jnp.eye(1), t[..., None, None]),
        lambda t: t * np.array([[1, 0.5], [0.5, 1.25]]),
    ),
}


@pytest.mark.parametrize("name", DISGUISED)
def test_an_axis_of_the_event_is_not_taken_for_one_of_the_batch(name):
    def volume(t):
        return qj.alpha_volume(family(t), 0.1)

    (family, covariance), t = DISGUISED[name], jnp.array([1.0, 1.4])
    d, determinants = len(covariance(1)), np.linalg.det([covariance(1), covariance(1.4)])
    ball = (np.pi * stats.chi2.isf(0.1, d)) ** (d / 2) / special.gamma(d / 2 + 1)
    for got in volume(t), jax.vmap(volume)(t):
        assert_allclose(np.float64(got), ball * np.sqrt(determinants), rtol=5e-3, strict=True)

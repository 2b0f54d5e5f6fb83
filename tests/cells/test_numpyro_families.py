"""Each of NumPyro's univariate distributions is measured right, or refused with a reason."""

import runpy
from pathlib import Path

import numpyro.distributions as dist
import pytest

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
        assert f"`{name}`" in (ROOT / "docs" / "accuracy.md").read_text()
    else:
        assert float(verdict) < 1e-3

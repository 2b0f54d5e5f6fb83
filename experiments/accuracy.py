"""The worst error of the volumes of each of NumPyro's univariate families, against SciPy."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import tyro
from numpyro.distributions import constraints, transforms
from scipy import special, stats

import questjax as qj

from common.exits import plain_errors

ALPHAS = np.array([0.001, 0.01, 0.1, 0.317, 0.5, 0.9])
COUNTS = np.arange(5000)
# Every family is tried with each of these as its parameter `a`.
A = np.array([0.6, 2.0, 9.0])
P = A / 10

# A law is a quantile function, the widths and masses of slices, or the masses of COUNTS.
Slices = tuple[np.ndarray, np.ndarray]
Family = tuple[Callable[[], dist.Distribution], Callable[[float], Any]]


def between(law: Any, low: float, high: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda u: law.ppf(law.cdf(low) + u * (law.cdf(high) - law.cdf(low)))


def beside_atom(law: Any, gate: float) -> tuple[np.ndarray, np.ndarray]:
    """The widths and masses of slices of `law`, and of an atom that holds `gate`."""
    ends = special.expit(np.linspace(-16, 16, 40_001))
    return np.r_[0, np.diff(law.ppf(ends))], np.r_[gate, (1 - gate) * np.diff(ends)]


def inflated(gate: float, rate: float, hurdle: bool) -> np.ndarray:
    masses = stats.poisson.pmf(COUNTS, rate) * ((COUNTS > 0) | (not hurdle))
    return gate * (COUNTS == 0) + (1 - gate) * masses / masses.sum()


def sliced(cdf: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> Slices:
    y = np.linspace(low, high, 400_001)
    return np.diff(y), np.diff(cdf(y))


def polya_gamma_cdf(y: np.ndarray) -> np.ndarray:
    odd = 2 * np.arange(8)[:, None] + 1
    cdf = (2 * (-1) ** (odd // 2) * special.erfc(odd / np.sqrt(8 * y))).sum(0)
    return cdf / cdf[-1]


def two_peaks(a: float, second: Any) -> Slices:
    return sliced(lambda y: 0.3 * stats.logistic.cdf(y, -a) + 0.7 * second.cdf(y), -50, 50)


WEIGHTS = np.array([0.3, 0.7])
LOGITS = special.logit(P)
SHARES = np.array([0.5, 0.07, 0.3, 0.13])
CUTS = np.array([0.0, 1.5, 7.0])
FAMILIES: dict[str, Family] = {
    "AsymmetricLaplace": (
        lambda: dist.AsymmetricLaplace(1.0, 1.0, A),
        lambda a: stats.laplace_asymmetric(a).ppf,
    ),
    "AsymmetricLaplaceQuantile": (
        lambda: dist.AsymmetricLaplaceQuantile(0.0, 1.0, P),
        lambda a: (
            stats.laplace_asymmetric((a / (10 - a)) ** 0.5, 0, 10 / (a * (10 - a)) ** 0.5).ppf
        ),
    ),
    "BernoulliLogits": (
        lambda: dist.BernoulliLogits(LOGITS + 0.1),
        lambda a: stats.bernoulli.pmf(COUNTS, special.expit(special.logit(a / 10) + 0.1)),
    ),
    "BernoulliProbs": (
        lambda: dist.BernoulliProbs(A / 11),
        lambda a: stats.bernoulli.pmf(COUNTS, a / 11),
    ),
    "Beta": (lambda: dist.Beta(A, 0.7), lambda a: stats.beta(a, 0.7).ppf),
    "BetaBinomial": (
        lambda: dist.BetaBinomial(A, 0.7, 50),
        lambda a: stats.betabinom.pmf(COUNTS, 50, a, 0.7),
    ),
    "BetaNegativeBinomial": (
        lambda: dist.BetaNegativeBinomial(A, 6.0, 4),
        lambda a: stats.betanbinom.pmf(COUNTS, 4, 6, a),
    ),
    "BetaProportion": (
        lambda: dist.BetaProportion(P, 20.0),
        lambda a: stats.beta(2 * a, 20 - 2 * a).ppf,
    ),
    "BinomialLogits": (
        lambda: dist.BinomialLogits(LOGITS, 30),
        lambda a: stats.binom.pmf(COUNTS, 30, a / 10),
    ),
    "BinomialProbs": (
        lambda: dist.BinomialProbs(P, 4000),
        lambda a: stats.binom.pmf(COUNTS, 4000, a / 10),
    ),
    "CategoricalLogits": (
        lambda: dist.CategoricalLogits(A[:, None] * SHARES),
        lambda a: special.softmax(a * SHARES),
    ),
    "CategoricalProbs": (
        lambda: dist.CategoricalProbs(special.softmax(A[:, None] * SHARES, 1)),
        lambda a: special.softmax(a * SHARES),
    ),
    "Cauchy": (lambda: dist.Cauchy(1e6, A), lambda a: stats.cauchy(0, a).ppf),
    "Chi2": (lambda: dist.Chi2(A), lambda a: stats.chi2(a).ppf),
    "Dagum": (lambda: dist.Dagum(0.8, A, 1.0), lambda a: stats.burr(a, 0.8).ppf),
    "Delta": (lambda: dist.Delta(A), lambda a: np.zeros(0)),
    "DiscreteUniform": (
        lambda: dist.DiscreteUniform(0, (5 * A).astype(int) + 3),
        lambda a: stats.randint.pmf(COUNTS, 0, 5 * a + 4),
    ),
    "DoublyTruncatedPowerLaw": (
        lambda: dist.DoublyTruncatedPowerLaw(-1 - A, 1.0, 50.0),
        lambda a: stats.truncpareto(a, 50).ppf,
    ),
    "ExpandedDistribution": (
        lambda: dist.Normal(0.0, 2.0).expand((3,)),
        lambda a: stats.norm(0, 2).ppf,
    ),
    "Exponential": (lambda: dist.Exponential(1e6 * A), lambda a: stats.expon(0, 1e-6 / a).ppf),
    "FoldedDistribution": (
        lambda: dist.FoldedDistribution(dist.Normal(A)),
        lambda a: sliced(stats.foldnorm(a).cdf, 0, 20),
    ),
    "Gamma": (lambda: dist.Gamma(A**3), lambda a: stats.gamma(a**3).ppf),
    "GammaPoisson": (
        lambda: dist.GammaPoisson(A, 0.25),
        lambda a: stats.nbinom.pmf(COUNTS, a, 0.2),
    ),
    "GeometricLogits": (
        lambda: dist.GeometricLogits(LOGITS - 1),
        lambda a: stats.geom.pmf(COUNTS, special.expit(special.logit(a / 10) - 1)),
    ),
    "GeometricProbs": (
        lambda: dist.GeometricProbs(A / 11),
        lambda a: stats.geom.pmf(COUNTS, a / 11),
    ),
    "Gompertz": (lambda: dist.Gompertz(A), lambda a: stats.gompertz(a).ppf),
    "Gumbel": (lambda: dist.Gumbel(0.0, 1e6 * A), lambda a: stats.gumbel_r(0, 1e6 * a).ppf),
    "HalfCauchy": (lambda: dist.HalfCauchy(A), lambda a: stats.halfcauchy(0, a).ppf),
    "HalfNormal": (lambda: dist.HalfNormal(A), lambda a: stats.halfnorm(0, a).ppf),
    "HurdleLogits": (
        lambda: dist.discrete.HurdleLogits(dist.Poisson(A), -1.0),
        lambda a: inflated(special.expit(-1), a, True),
    ),
    "HurdlePoisson": (lambda: dist.HurdlePoisson(0.3, A), lambda a: inflated(0.3, a, True)),
    "HurdleProbs": (
        lambda: dist.discrete.HurdleProbs(dist.Poisson(A), 0.3),
        lambda a: inflated(0.3, a, True),
    ),
    "InverseGamma": (lambda: dist.InverseGamma(A), lambda a: stats.invgamma(a).ppf),
    "Kumaraswamy": (
        lambda: dist.Kumaraswamy(A, 2.0),
        lambda a: lambda u: (1 - (1 - u) ** 0.5) ** (1 / a),
    ),
    "Laplace": (lambda: dist.Laplace(1.0, 1e-6 * A), lambda a: stats.laplace(0, 1e-6 * a).ppf),
    "LeftTruncatedDistribution": (
        lambda: dist.TruncatedCauchy(low=A),
        lambda a: between(stats.cauchy, a, np.inf),
    ),
    "LeftTruncatedGamma": (
        lambda: dist.truncated.LeftTruncatedGamma(dist.Gamma(3.0), A),
        lambda a: between(stats.gamma(3), a, np.inf),
    ),
    "Levy": (lambda: dist.Levy(1.0, A), lambda a: stats.levy(0, a).ppf),
    "LogNormal": (lambda: dist.LogNormal(0.0, A / 3), lambda a: stats.lognorm(a / 3).ppf),
    "LogUniform": (lambda: dist.LogUniform(1e-3, A), lambda a: stats.loguniform(1e-3, a).ppf),
    "Logistic": (lambda: dist.Logistic(0.0, A), lambda a: stats.logistic(0, a).ppf),
    "LowerTruncatedPowerLaw": (
        lambda: dist.LowerTruncatedPowerLaw(-1 - A, 1.0),
        lambda a: stats.pareto(a).ppf,
    ),
    "MaskedDistribution": (
        lambda: dist.Normal(0.0, A).mask(np.array([True, False, True])),
        lambda a: None,
    ),
    "MixtureGeneral": (
        lambda: dist.MixtureGeneral(
            dist.Categorical(WEIGHTS),
            [dist.Logistic(-A), dist.Gamma(2.0).expand((3,))],
            support=constraints.real,
        ),
        lambda a: two_peaks(a, stats.gamma(2)),
    ),
    "MixtureSameFamily": (
        lambda: dist.MixtureSameFamily(
            dist.Categorical(WEIGHTS), dist.Logistic(np.outer(A, [-1, 0]), np.array([1, 0.1]))
        ),
        lambda a: two_peaks(a, stats.logistic(0, 0.1)),
    ),
    "NegativeBinomial2": (
        lambda: dist.NegativeBinomial2(20.0, A),
        lambda a: stats.nbinom.pmf(COUNTS, a, a / (a + 20)),
    ),
    "NegativeBinomialLogits": (
        lambda: dist.NegativeBinomialLogits(A, 1.0),
        lambda a: stats.nbinom.pmf(COUNTS, a, special.expit(-1)),
    ),
    "NegativeBinomialProbs": (
        lambda: dist.NegativeBinomialProbs(A, 0.8),
        lambda a: stats.nbinom.pmf(COUNTS, a, 0.2),
    ),
    "Normal": (lambda: dist.Normal(1e6, 1e-3 * A), lambda a: stats.norm(0, 1e-3 * a).ppf),
    "OrderedLogistic": (
        lambda: dist.OrderedLogistic(A, CUTS),
        lambda a: np.diff(np.r_[0, special.expit(CUTS - a), 1]),
    ),
    "Pareto": (lambda: dist.Pareto(1.0, A), lambda a: stats.pareto(a).ppf),
    "Poisson": (lambda: dist.Poisson(A**3), lambda a: stats.poisson.pmf(COUNTS, a**3)),
    "RelaxedBernoulliLogits": (
        lambda: dist.RelaxedBernoulliLogits(A, 0.5),
        lambda a: lambda u: special.expit((0.5 + special.logit(u)) / a),
    ),
    "RightTruncatedDistribution": (
        lambda: dist.TruncatedNormal(high=A - 2),
        lambda a: between(stats.norm, -np.inf, a - 2),
    ),
    "RightTruncatedGamma": (
        lambda: dist.truncated.RightTruncatedGamma(dist.Gamma(3.0), A),
        lambda a: between(stats.gamma(3), 0, a),
    ),
    "SoftLaplace": (lambda: dist.SoftLaplace(0.0, A), lambda a: stats.hypsecant(0, a).ppf),
    "StudentT": (lambda: dist.StudentT(A), lambda a: stats.t(a).ppf),
    "TransformedDistribution": (
        lambda: dist.TransformedDistribution(dist.Uniform(0.0, A), transforms.PowerTransform(3.0)),
        lambda a: lambda u: (a * u) ** 3,
    ),
    "TruncatedPolyaGamma": (
        lambda: dist.TruncatedPolyaGamma((3,)),
        lambda a: sliced(polya_gamma_cdf, 1e-3, 2.5),
    ),
    "TwoSidedTruncatedDistribution": (
        lambda: dist.TruncatedNormal(low=A - 1, high=12.0),
        lambda a: stats.truncnorm(a - 1, 12).ppf,
    ),
    "TwoSidedTruncatedGamma": (
        lambda: dist.truncated.TwoSidedTruncatedGamma(dist.Gamma(3.0), 0.5, A),
        lambda a: between(stats.gamma(3), 0.5, a),
    ),
    "Uniform": (lambda: dist.Uniform(-1.0, A), lambda a: stats.uniform(0, a + 1).ppf),
    "VonMises": (
        lambda: dist.VonMises(2.5, A),
        lambda a: sliced(stats.vonmises(a).cdf, -np.pi, np.pi),
    ),
    "Weibull": (lambda: dist.Weibull(1.0, A), lambda a: stats.weibull_min(a).ppf),
    "ZeroInflatedLogits": (
        lambda: dist.discrete.ZeroInflatedLogits(dist.Poisson(A), -1.0),
        lambda a: inflated(special.expit(-1), a, False),
    ),
    "ZeroInflatedPoisson": (
        lambda: dist.ZeroInflatedPoisson(0.3, A**3),
        lambda a: inflated(0.3, a**3, False),
    ),
    "ZeroInflatedProbs": (
        lambda: dist.discrete.ZeroInflatedProbs(dist.Poisson(A), 0.3),
        lambda a: inflated(0.3, a, False),
    ),
    "HurdleGamma": (
        lambda: dist.HurdleGamma(0.05, A, 1.0),
        lambda a: beside_atom(stats.gamma(a), 0.05),
    ),
    "HurdleLogNormal": (
        lambda: dist.HurdleLogNormal(0.05, 0.0, A / 4),
        lambda a: beside_atom(stats.lognorm(a / 4), 0.05),
    ),
    "ImproperUniform": (lambda: dist.ImproperUniform(constraints.real, (), ()), lambda a: None),
    "IntervalCensoredDistribution": (
        lambda: dist.IntervalCensoredDistribution(dist.Normal(), True, False),
        lambda a: None,
    ),
    "LeftCensoredDistribution": (
        lambda: dist.LeftCensoredDistribution(dist.Normal(), True),
        lambda a: None,
    ),
    "RightCensoredDistribution": (
        lambda: dist.RightCensoredDistribution(dist.Normal(), True),
        lambda a: None,
    ),
    "Unit": (lambda: dist.Unit(jnp.zeros(())), lambda a: None),
}


def exact_volumes(law: Any) -> np.ndarray:
    """By sorting: whole values of a discrete law, or thin slices between quantiles."""
    if isinstance(law, np.ndarray):
        counts = np.searchsorted(np.cumsum(np.sort(law)[::-1]), 1 - ALPHAS - 1e-9) + 1
        return np.minimum(counts, len(law))
    # Slices thin out towards the tails, where a few of them hold a lot of volume.
    ends = special.expit(np.linspace(-16, 16, 40_001))
    with warnings.catch_warnings(action="ignore"):
        widths, masses = (np.diff(law(ends)), np.diff(ends)) if callable(law) else law
        order = np.argsort(-masses / widths)
    return np.interp(
        1 - ALPHAS, np.r_[0, np.cumsum(masses[order])], np.r_[0, np.cumsum(widths[order])]
    )


def verdict(name: str) -> str:
    """The family's worst relative error, or why it is refused."""
    build, law = FAMILIES[name]
    p = build()
    try:
        got = np.asarray(qj.alpha_volume(p, ALPHAS), float)
    except ValueError as error:
        return f"refused: {error}"
    wanted = np.array([exact_volumes(law(a)) for a in A])
    return f"{np.max(np.abs(got - wanted) / np.maximum(wanted, 1e-300)):.0e}"


def main(families: tuple[str, ...] = ()) -> None:
    """Print a Markdown table of the worst relative error over three densities and six α.

    Args:
        families: The names of the NumPyro classes to try; by default all.
    """
    if unknown := set(families) - set(FAMILIES):
        raise ValueError(f"no such family: {', '.join(sorted(unknown))}")
    print("| Family | Worst error |\n|---|---|")
    for name in families or FAMILIES:
        print(f"| {name} | {verdict(name)} |", flush=True)


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)

"""Posterior members of other families, and densities in the plane, beside grids in NumPy."""

import functools
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import questjax as qj

from common.benchmark_timing import ALPHA, ALPHAS, beside, report, sorted_volumes, timed


def numpy_members(laws: Any) -> np.ndarray:
    """One input's mean entropy, and its mean volume over its mean agreement at each α."""
    ends = laws.ppf(1e-4).min(), laws.isf(1e-4).max()
    counts = isinstance(laws.dist, stats.rv_discrete)
    y = np.arange(ends[0], ends[1] + 1) if counts else np.linspace(*ends, 5000)
    members, step = (laws.pmf(y) if counts else laws.pdf(y)) + 1e-300, y[1] - y[0]
    predictive = members.mean(0)
    inside = predictive >= sorted_volumes(predictive, step)[0][:, None]
    found = []
    for p in members:
        least, volumes = sorted_volumes(p, step)
        shared = (inside & (p >= least[:, None])) @ np.minimum(p, predictive) * step
        found.append(np.r_[-step * p @ np.log(p), volumes, shared / (1 - ALPHAS)])
    entropy, volume, agreement = np.split(np.mean(found, 0), [1, 1 + len(ALPHAS)])
    return np.r_[entropy, volume / agreement]


def posteriors(inputs: int = 16, draws: int = 4000) -> None:
    a, b, c = np.random.default_rng(0).lognormal(0, 0.1, (3, inputs, draws))
    u, v, w = a[0, :, None], b[0, :, None], c[0, :, None]
    counts = dist.NegativeBinomial2(200 * a, 5 * b), stats.nbinom(5 * v, 1 / (1 + 40 * u / v))
    cases = {
        "normal": (dist.Normal(a, b), stats.norm(u, v)),
        "Student-t": (dist.StudentT(5 * c, a, b), stats.t(5 * w, u, v)),
        "gamma": (dist.Gamma(4 * a, b), stats.gamma(4 * u, 0, 1 / v)),
        "lognormal": (dist.LogNormal(a, b / 2), stats.lognorm(v / 2, 0, np.exp(u))),
        "negative binomial": counts,
    }
    for name, (members, laws) in cases.items():
        slow, _, theirs = timed(functools.partial(numpy_members, laws), 1)
        fast, compiling, ours = timed(functools.partial(qj.uncertainty, members))
        apart = abs(np.asarray(ours.local.total)[0] / theirs[1] - 1)
        note = f"{beside('NumPy', slow, fast / inputs, compiling)}; agree to {apart:.1%}"
        report(f"{draws:,} members, {name}", fast / inputs, compiling, note)
    costly_families(a[:, :250], b[:, :250])


def costly_families(a: np.ndarray, b: np.ndarray) -> None:
    """Members with a pole or bounds of their own, beside normal ones."""
    inputs, draws = a.shape
    cases = {
        "gamma of shape 0.6": dist.Gamma(0.6 * a, b),
        "Pareto": dist.Pareto(a, 4 * b),
        "uniform": dist.Uniform(a, a + b),
    }
    usual = timed(functools.partial(qj.uncertainty, dist.Normal(a, b)))[0]
    for name, members in cases.items():
        seconds, compiling, _ = timed(functools.partial(qj.uncertainty, members), 2)
        note = f"{seconds / usual:.0f} × the time of normal ones"
        report(f"{draws} members, {name}", seconds / inputs, compiling, note)


def numpy_area(loc: np.ndarray, covariance: np.ndarray) -> float:
    """The area of an equal mixture's region, on a grid of 256 × 256."""
    reach = 5 * np.sqrt(covariance.diagonal(0, 1, 2))
    x, y = np.linspace((loc - reach).min(0), (loc + reach).max(0), 256).T
    density = np.zeros((256, 256))
    for (left, bottom), ((a, b), (_, c)) in zip(loc, np.linalg.inv(covariance), strict=True):
        dx, dy = x[:, None] - left, y - bottom
        density += np.sqrt(a * c - b * b) * np.exp(-(a * dx**2 + c * dy**2) / 2 - b * dx * dy)
    density /= 2 * np.pi * len(loc)
    return sorted_volumes(density.ravel(), (x[1] - x[0]) * (y[1] - y[0]))[1][0]


def planes(rows: int = 256, slow_rows: int = 8) -> None:
    rng = np.random.default_rng(0)
    loc = 3 * rng.normal(size=(rows, 1, 3, 2)) + 0.2 * rng.normal(size=(rows, 10, 3, 2))
    root = 0.5 * rng.normal(size=(rows, 1, 3, 2, 2)) + 0.05 * rng.normal(size=(rows, 10, 3, 2, 2))
    covariance = root @ root.mT + 0.1 * np.eye(2)

    def mixture(loc: np.ndarray, covariance: np.ndarray) -> dist.Distribution:
        weights = dist.Categorical(logits=np.zeros(loc.shape[:-1]))
        return dist.MixtureSameFamily(weights, dist.MultivariateNormal(loc, covariance))

    for count in 1, 3, 30:
        parts = [a.reshape(rows, 30, *a.shape[3:])[:, :count] for a in (loc, covariance)]
        some = [a[:slow_rows] for a in parts]
        slow, _, theirs = timed(lambda some=some: list(map(numpy_area, *some)))  # type: ignore[misc]
        fast, compiling, ours = timed(functools.partial(qj.alpha_volume, mixture(*parts), ALPHA))
        apart = np.abs(np.asarray(ours)[:slow_rows] / theirs - 1).max()
        note = f"{beside('NumPy', slow / slow_rows, fast / rows, compiling)}; agree to {apart:.1%}"
        report(
            f"An area in the plane, {count} normal{'s' * (count > 1)}", fast / rows, compiling, note
        )
    on_line = qj.GaussianMixture(1, loc[..., 0], np.sqrt(covariance[..., 0, 0]))
    line = timed(functools.partial(qj.uncertainty, on_line))[0]
    fast, compiling, _ = timed(functools.partial(qj.uncertainty, mixture(loc, covariance)), 1)
    note = f"{fast / line:.0f} × the time on the line"
    report("Twelve measures in the plane, no truth", fast / rows, compiling, note)

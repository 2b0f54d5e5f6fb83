"""The error of `uncertainty`'s integrated totals on random ensembles, against brute force."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import tyro
from scipy import special, stats

import questjax as qj

from common.exits import plain_errors

MEMBERS, NODES, ALPHAS, CAP = 10, 60_000, 50_000, 1e3
KINDS = "any", "two peaks that nearly tie", "a flat top", "three peaks in a plateau"
# Each family in NumPyro, and its masses, from two parameters of about unit size.
VALUES = np.arange(1000)
COUNTS: dict[str, Any] = {
    "Poisson": (
        lambda a, b: dist.Poisson(8 * np.exp(a)),
        lambda p: stats.poisson.pmf(VALUES, p.rate),
    ),
    "negative binomial": (
        lambda a, b: dist.GammaPoisson(5 * np.exp(a / 2), np.exp(b / 2)),
        lambda p: stats.nbinom.pmf(VALUES, p.concentration, p.rate / (1 + p.rate)),
    ),
    "binomial": (
        lambda a, b: dist.Binomial(30, special.expit(a)),
        lambda p: stats.binom.pmf(VALUES, 30, p.probs),
    ),
    "Poisson with extra zeros": (
        lambda a, b: dist.ZeroInflatedPoisson(special.expit(b - 2), 8 * np.exp(a)),
        lambda p: (1 - p.gate) * stats.poisson.pmf(VALUES, p.rate) + p.gate * (VALUES == 0),
    ),
}


def truth_of(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Weights, locations and scales of three components."""
    sides, nearly_one = np.array([-1, 1, 0.0]), np.exp(rng.normal() * 10 ** rng.uniform(-3.5, -1))
    if kind == KINDS[1]:
        scale = np.r_[rng.uniform(0.15, 0.5, 2), 1]
        return np.array([scale * [1, nearly_one, 1e-3], sides * rng.uniform(1, 2), scale])
    if kind == KINDS[2]:
        return np.array([[1, nearly_one, 1e-3], sides * rng.uniform(0.9, 1.1), np.ones(3)])
    if kind == KINDS[3]:
        return np.array([[1, 1, rng.uniform(0.6, 1.1)], sides * rng.uniform(1.4, 2), np.ones(3)])
    return np.array([rng.dirichlet([3, 3, 1]), rng.normal(0, 1.5, 3), rng.lognormal(-0.7, 0.5, 3)])


def members_of(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Copies of the truth that are off by 0.3 to 50 % of its scales."""
    a, b, c = 10 ** rng.uniform(-2.5, -0.3) * rng.normal(size=(3, MEMBERS, 3))
    weights, loc, scale = truth[0] * np.exp(a), truth[1] + b * truth[2], truth[2] * np.exp(c / 2)
    return np.array([weights / weights.sum(1, keepdims=True), loc, scale])


def on_grid(truth: np.ndarray, members: np.ndarray) -> list[float]:
    """Both totals. Each node leaves its region at one α, so a sort gives the overlap at all."""
    both = [a.reshape(3, -1, 3).astype(float) for a in (truth, members)]
    weights, loc, scale = np.concatenate(both, 1)[..., None]
    y, step = np.linspace((loc - 6 * scale).min(), (loc + 6 * scale).max(), NODES, retstep=True)
    each = (weights / scale * np.exp(-(((y - loc) / scale) ** 2) / 2)).sum(1)
    each, alpha = each / each.sum(1, keepdims=True), (np.arange(ALPHAS) + 0.5) / ALPHAS
    q = each[1:].mean(0)

    def levels(p: np.ndarray) -> np.ndarray:
        order, found = p.argsort(kind="stable"), np.empty(NODES)
        found[order] = np.cumsum(p[order]) - p[order] / 2
        return found

    theirs, volumes, agreements = levels(q), [], []
    for p in each:
        order = (leaves := np.minimum(ours := levels(p), theirs)).argsort(kind="stable")
        least = np.minimum(p, q)[order]
        shared = np.interp(alpha, leaves[order], np.cumsum(least[::-1])[::-1] - least / 2, right=0)
        volumes.append(np.interp(alpha, np.sort(ours), step * (np.arange(NODES, 0, -1) - 0.5)))
        agreements.append(shared / (1 - alpha))
    return totals(np.full(ALPHAS, 1 / ALPHAS), np.array(volumes), np.array(agreements))


def of_masses(each: np.ndarray) -> list[float]:
    """Both totals of a truth and its members, from the steps on which no region changes."""
    each = np.vstack([each, each[1:].mean(0)])[:, each.max(0) > 1e-9]
    above = ((each[:, None] > each[..., None]) * each[:, None]).sum(-1)
    ends = np.unique(np.append(above[above < 1 - 1e-6], 1 - 1e-6))
    kept = each[:, None] * (above[:, None] < (ends[1:, None] + ends[:-1, None]) / 2)
    kept /= kept.sum(-1, keepdims=True)
    return totals(np.diff(ends), (kept[:-1] > 0).sum(-1), np.minimum(kept[:-1], kept[-1]).sum(-1))


def totals(widths: np.ndarray, volumes: np.ndarray, agreements: np.ndarray) -> list[float]:
    """With the truth, which comes first in these arrays (density, α), and without."""
    volume, agreement = volumes[1:].mean(0), agreements[1:].mean(0)
    with_truth = widths @ (volumes[0] / np.clip(agreements[0], 1 / CAP, 1))
    return [with_truth, (widths @ volume) ** 2 / (widths @ (volume * agreement))]


def errors(kind: str, count: int, seed: int) -> np.ndarray:
    """Of shape (2, count): with the truth, and without."""
    rng = np.random.default_rng([seed, [*KINDS, *COUNTS].index(kind)])
    if kind in COUNTS:
        family, masses = COUNTS[kind]
        off = 10 ** rng.uniform(-2.5, -0.3, (count, 1)) * rng.normal(size=(2, count, 1 + MEMBERS))
        both = (off + rng.normal(size=(2, count, 1))).astype("float32")
        truth, members = family(*both[..., 0]), family(*both[..., 1:])
        rows = (family(*row[..., None]) for row in both.swapaxes(0, 1))
        wanted = [of_masses(masses(jax.tree.map(lambda a: np.array(a, float), p))) for p in rows]
    else:
        truths = np.array([truth_of(kind, rng) for _ in range(count)], "float32")
        copies = np.array([members_of(truth, rng) for truth in truths], "float32")
        truth, members = (qj.GaussianMixture(*a.swapaxes(0, 1)) for a in (truths, copies))
        wanted = list(map(on_grid, truths, copies))
    found = [qj.uncertainty(members, p, measures=["integrated.total"]) for p in (truth, None)]
    return np.abs(np.array([u.integrated.total for u in found]) / np.transpose(wanted) - 1)


def main(count: int = 250, seed: int = 0) -> None:
    """Print a Markdown table of relative errors.

    Args:
        count: Ensembles of each kind.
        seed: Of the ensembles.
    """
    print("| Truth | Median | Worst | With no truth | Worst | NaN |\n|---|--:|--:|--:|--:|--:|")
    for kind in (*KINDS, *COUNTS):
        found = errors(kind, count, seed)
        figures = " | ".join(f"{np.nanmedian(a):.2%} | {np.nanmax(a):.1%}" for a in found)
        print(f"| {kind} | {figures} | {np.isnan(found).sum()} |", flush=True)


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)

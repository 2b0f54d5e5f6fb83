"""The error of `uncertainty`'s integrated total on random ensembles, against a fine grid."""

import numpy as np
import tyro

import questjax as qj

from common.exits import plain_errors

MEMBERS, NODES, ALPHAS, CAP = 10, 60_000, 50_000, 1e3
KINDS = "any", "two peaks that nearly tie", "a flat top", "three peaks in a plateau"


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


def on_grid(truth: np.ndarray, members: np.ndarray) -> float:
    """Each node leaves its region at one α, so sorting by that gives the overlap at all."""
    both = [a.reshape(3, -1).astype(float) for a in (truth, members)]
    ends = np.concatenate([loc + sign * 6 * scale for _, loc, scale in both for sign in (-1, 1)])
    y, step = np.linspace(ends.min(), ends.max(), NODES, retstep=True)
    p, q = ((w / s) @ np.exp(-(((y - m[:, None]) / s[:, None]) ** 2) / 2) for w, m, s in both)
    p, q = p / p.sum(), q / q.sum()
    ours, theirs = ((np.cumsum(np.sort(d)) - np.sort(d) / 2)[d.argsort().argsort()] for d in (p, q))
    leaves, alpha = np.minimum(ours, theirs), (np.arange(ALPHAS) + 0.5) / ALPHAS
    least = np.minimum(p, q)[leaves.argsort()]
    shared = np.interp(alpha, np.sort(leaves), np.cumsum(least[::-1])[::-1] - least / 2, right=0)
    volume = np.interp(alpha, np.sort(ours), step * (np.arange(NODES, 0, -1) - 0.5))
    return float(np.mean(volume / np.clip(shared / (1 - alpha), 1 / CAP, 1)))


def errors(kind: str, count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    truths = np.array([truth_of(kind, rng) for _ in range(count)], "float32")
    members = np.array([members_of(truth, rng) for truth in truths], "float32")
    found = qj.uncertainty(*(qj.GaussianMixture(*a.swapaxes(0, 1)) for a in (members, truths)))
    return np.abs(np.asarray(found.integrated.total) / list(map(on_grid, truths, members)) - 1)


def main(count: int = 250, seed: int = 0) -> None:
    """Print a Markdown table of relative errors.

    Args:
        count: Ensembles of each kind.
        seed: Of the ensembles.
    """
    print("| Truth | Median error | Worst | NaN |\n|---|--:|--:|--:|")
    for kind in KINDS:
        found = errors(kind, count, seed)
        figures = f"{np.nanmedian(found):.2%} | {np.nanmax(found):.1%} | {np.isnan(found).sum()}"
        print(f"| {kind} | {figures} |", flush=True)


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)

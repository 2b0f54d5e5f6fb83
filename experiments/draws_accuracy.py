"""Compare the volumes of regions from draws with those of ArviZ's three `hdi` methods."""

import sys
import warnings
from typing import Any

import numpy as np
import tyro
from arviz_stats.base import array_stats
from scipy import stats

import questjax as qj

METHODS = ("nearest", "multimodal", "multimodal_sample")
# Each density is a list of (weight, part).
DENSITIES: dict[str, list[tuple[float, Any]]] = {
    "normal": [(1, stats.norm())],
    "exponential": [(1, stats.expon())],
    "exponential, bounded": [(1, stats.expon())],
    "Cauchy": [(1, stats.cauchy())],
    "lognormal": [(1, stats.lognorm(1))],
    "uniform": [(1, stats.uniform())],
    "close peaks": [(0.5, stats.norm()), (0.5, stats.norm(3))],
    "two peaks": [(0.5, stats.norm()), (0.5, stats.norm(15))],
    "far peaks": [(0.5, stats.norm()), (0.5, stats.norm(300))],
    "narrow on wide": [(0.7, stats.norm()), (0.3, stats.norm(0.1, 0.01))],
}
# Enough room that no method's pieces are cut.
PIECES = 100


def exact_volume(parts: list[tuple[float, Any]], alpha: float) -> float:
    """From narrow cells of known mass, taken in order of density."""
    shares = np.linspace(1e-7, 1 - 1e-7, 50_001)
    edges = np.unique([part.ppf(shares) for _, part in parts])
    mass, width = np.diff(sum(w * part.cdf(edges) for w, part in parts)), np.diff(edges)
    order = np.argsort(-mass / width)
    return float(np.interp(1 - alpha, mass[order].cumsum(), width[order].cumsum()))


def score(intervals: Any, volume: float) -> tuple[float, float]:
    """The median relative error of the volume, and the mean number of pieces."""
    lengths = np.diff(np.asarray(intervals, float).reshape(len(intervals), -1, 2))[..., 0]
    return np.median(np.abs(np.nansum(lengths, -1) / volume - 1)), np.isfinite(lengths).sum(
        -1
    ).mean()


def main(draws: int = 1000, rows: int = 400, alpha: float = 0.1, seed: int = 0) -> None:
    """Print each method's median error in the volume, with its mean number of pieces.

    Args:
        draws: Draws in a sample.
        rows: Samples from each density.
        alpha: The mass left outside a region.
        seed: The seed of the draws.
    """
    if draws < 10 or rows < 1 or seed < 0 or not 0 < alpha < 1:
        sys.exit("error: need --draws >= 10, --rows >= 1, --seed >= 0 and 0 < --alpha < 1")
    rng = np.random.default_rng(seed)
    print(f"{'':22}" + "".join(f"{name:>19}" for name in ("questjax", *METHODS)))
    for name, parts in DENSITIES.items():
        chosen = rng.choice(len(parts), (rows, draws), p=[weight for weight, _ in parts])
        sample = np.choose(chosen, [part.rvs(chosen.shape, random_state=rng) for _, part in parts])
        bounds = (0, None) if name.endswith("bounded") else None
        found = [qj.hdr_of_draws(sample, alpha, bounds=bounds).intervals]
        with warnings.catch_warnings(action="ignore"):
            found += [
                array_stats.hdi(sample, 1 - alpha, method=m, max_modes=PIECES) for m in METHODS
            ]
        volume = exact_volume(parts, alpha)
        scores = (score(intervals, volume) for intervals in found)
        print(f"{name:22}" + "".join(f"{error:12.2%} ({count:4.1f})" for error, count in scores))


if __name__ == "__main__":
    tyro.cli(main)

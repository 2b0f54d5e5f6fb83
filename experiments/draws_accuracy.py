"""Compare the volumes of regions from draws with those of ArviZ and, in the plane, of GetDist."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tyro
from arviz_stats.base import array_stats
from scipy import stats

import questjax as qj

from common.exits import plain_errors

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
# The exact area of a joint region is a mean over this many draws, which errs by about 0.2 %.
EXACT_DRAWS = 2_000_000
NORMAL = stats.norm.logpdf


class Shape(NamedTuple):
    """A map from two standard normals to a point, and the log density at that point."""

    point: Callable[[Any, Any], Any]
    log_density: Callable[[Any, Any], Any]
    low: float | None = None  # a lower bound of both coordinates


def _two_peaks(u: Any) -> Any:
    """Each sign of `u` becomes a whole normal, 8σ from the other."""
    return 4 * np.sign(u) + stats.norm.isf(2 * stats.norm.sf(np.abs(u)))


SHAPES = {
    "tilted normal": Shape(
        lambda u, v: (u, 0.95 * u + 0.3 * v), lambda x, y: NORMAL(x) + NORMAL(y, 0.95 * x, 0.3)
    ),
    "corner, bounded": Shape(lambda u, v: -stats.norm.logsf([u, v]), lambda x, y: -x - y, 0),
    "two peaks": Shape(
        lambda u, v: (_two_peaks(u), v),
        lambda x, y: np.logaddexp(NORMAL(x, -4), NORMAL(x, 4)) - np.log(2) + NORMAL(y),
    ),
    "banana": Shape(
        lambda u, v: (u, u**2 + 0.3 * v), lambda x, y: NORMAL(x) + NORMAL(y, x**2, 0.3)
    ),
    "funnel": Shape(
        lambda u, v: (3 * u, np.exp(1.5 * u) * v),
        lambda x, y: NORMAL(x, 0, 3) + NORMAL(y, 0, np.exp(x / 2)),
    ),
    "lognormal, bounded": Shape(
        lambda u, v: np.exp([u, v]), lambda x, y: stats.lognorm.logpdf([x, y], 1).sum(0), 0
    ),
    "square, unbounded": Shape(lambda u, v: stats.norm.cdf([u, v]), lambda x, y: 0 * x),
}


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
    error = np.median(np.abs(np.nansum(lengths, -1) / volume - 1))
    return error, np.isfinite(lengths).sum(-1).mean()


def our_area(points: np.ndarray, low: float | None, alpha: float) -> float:
    return float(qj.alpha_volume(qj.JointKernelDensity(points, bounds=[(low, None)] * 2), alpha))


def getdist_area(points: np.ndarray, low: float | None, alpha: float) -> float:
    import getdist

    getdist.chains.print_load_details = False
    ranges = dict.fromkeys("xy", (low, None))
    samples = getdist.MCSamples(samples=points, names=["x", "y"], ranges=ranges)
    grid = samples.get2DDensity("x", "y")
    inside = grid.getContourLevels([1 - alpha])[0] <= grid.P
    return float(np.trapezoid(np.trapezoid(1.0 * inside, grid.x), grid.y))


def compare_areas(draws: int, rows: int, alpha: float, rng: np.random.Generator) -> None:
    """Print each method's mean and worst error in the area, and its median processor time."""
    methods = {"questjax": our_area, "GetDist": getdist_area}
    print(f"{'':20}" + "".join(f"{f'{name}: mean, worst, time':>32}" for name in methods))
    for name, shape in SHAPES.items():
        levels = np.sort(shape.log_density(*shape.point(*rng.normal(size=(2, EXACT_DRAWS)))))
        exact = np.exp(-levels[round(alpha * EXACT_DRAWS) :]).sum() / EXACT_DRAWS
        samples = np.stack(shape.point(*rng.normal(size=(2, rows, draws))), -1)
        line = f"{name:20}"
        for method in methods.values():
            errors, times = [], []
            for points in samples:
                start = time.process_time()
                errors.append(method(points, shape.low, alpha) / exact - 1)
                times.append(time.process_time() - start)
            line += f"{np.mean(errors):+16.1%}{max(errors, key=abs):+8.1%}{np.median(times):6.2f} s"
        print(line, flush=True)


def main(
    draws: int = 1000, rows: int = 400, alpha: float = 0.1, seed: int = 0, joint: bool = False
) -> None:
    """Print each method's median error in the volume, with its mean number of pieces.

    Args:
        draws: Draws in a sample.
        rows: Samples from each density.
        alpha: The mass left outside a region.
        seed: The seed of the draws.
        joint: Compare areas in the plane instead. Each sample takes about a second.
    """
    if draws < 10 or rows < 1 or seed < 0 or not 0 < alpha < 1:
        sys.exit("error: need --draws >= 10, --rows >= 1, --seed >= 0 and 0 < --alpha < 1")
    rng = np.random.default_rng(seed)
    if joint:
        return compare_areas(draws, rows, alpha, rng)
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
    with plain_errors():
        tyro.cli(main)

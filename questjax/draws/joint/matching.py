"""An increasing map of a fitted density under which each band of levels holds its draws' mass.

Normal kernels cannot follow every tail, and so misplace a little mass between levels. The map
keeps the shapes of all regions, and corrects only the mass that is assigned to each.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from questjax.draws.joint import kernels
from questjax.draws.joint.kernels import Kernels

# The correction to the log density is linear between the thresholds of the regions of these α.
ALPHAS = np.array([0.003, 0.03, 0.12, 0.35, 0.7, 0.97])
# Draws added to both sides of a band's ratio, so that one with few draws changes little.
PRIOR_DRAWS = 10
PASSES = 8
# The correction's steepest slope, which keeps the map increasing, and its largest size, which
# keeps sampling by rejection quick.
STEEPEST = 0.7
LARGEST = 0.5
# The fitted density is integrated on about 2 to this power of quasi-random points.
POINTS_POWER = 15
# Points in one pass, which bounds the memory.
BLOCK = 1 << 13


class Match(NamedTuple):
    """The log density is level + interp(level, `levels`, `corrections`), with these moments."""

    levels: np.ndarray
    corrections: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def match(
    fitted: Kernels, points: np.ndarray, worth: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Match:
    """The map for `fitted`, from `points` (coordinate, draw) that count for `worth` draws each."""
    images = kernels.images(fitted, low, high).of(fitted)

    def level_at(points: np.ndarray) -> np.ndarray:
        blocks = np.array_split(points, -(-points.shape[1] // BLOCK), 1)
        return np.concatenate([kernels.log_density(images, block) for block in blocks])

    places, mass = _integration_points(fitted, low, high)
    level = level_at(places.T)
    knots = np.quantile(level, ALPHAS, weights=mass, method="inverted_cdf")
    bands, drawn = (
        np.stack([np.interp(at, knots, peak) for peak in np.eye(len(knots))])
        for at in (level, level_at(points))
    )
    seen, room = drawn @ worth, STEEPEST * np.diff(knots)
    corrections = np.zeros(len(knots))
    for _ in range(PASSES):
        shares = mass * np.exp(corrections @ bands)
        expected = bands @ shares * worth.sum() / shares.sum()
        corrections += np.log((seen + PRIOR_DRAWS) / (expected + PRIOR_DRAWS * np.exp(corrections)))
        corrections = np.cumulative_sum(
            np.diff(corrections).clip(-room, room), include_initial=True
        )
        corrections = (corrections - corrections @ bands @ mass).clip(-LARGEST, LARGEST)

    shares = mass * np.exp(corrections @ bands)
    mean = np.average(places, 0, shares)
    variance = np.average((places - mean) ** 2, 0, shares)
    return Match(knots, corrections - np.log(shares.sum()), mean, variance)


def _integration_points(
    fitted: Kernels, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points (point, coordinate) and their masses: the same Sobol points under each kernel."""
    count, dimension = fitted.loc.shape
    power = POINTS_POWER - (count - 1).bit_length()
    unit = qmc.Sobol(dimension, scramble=False).random_base2(power) + 0.5 ** (power + 1)
    spread = special.ndtri(unit) @ np.linalg.cholesky(fitted.covariance).mT
    places = (fitted.loc[:, None] + spread).reshape(-1, dimension)
    return kernels.folded(places, low, high), np.repeat(fitted.weight / len(unit), len(unit))

"""Baselines that are calibrated on the very folds of a `RegionRegressor`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from questjax.models import Fitted, Model
from questjax.tasks.calibration import cutoff

# From a fit and rows of inputs: the ends low and high of a band, and the unit in which it widens.
Band = Callable[[Any, np.ndarray], tuple[np.ndarray, np.ndarray, Any]]
# Fits, each with the mask of the rows that it learnt from. The last is the one for new rows.
Fits = list[tuple[np.ndarray, Any]]
# Each split tests on a fifth of the rows, and this many are enough.
TEST_PARTS, MAX_TEST_ROWS = 5, 2000


def split_rows(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test rows of a seed. Each run of five seeds tests disjoint rows."""
    shuffle, part = divmod(seed, TEST_PARTS)
    test = np.random.default_rng(shuffle).permutation(rows)[part::TEST_PARTS]
    return np.setdiff1d(np.arange(rows), test), test[:MAX_TEST_ROWS]


class Recorded:
    """A model that keeps its `fits`. Its members are those of y − `offset`."""

    def __init__(self, model: Model, y: np.ndarray) -> None:
        self.model, self.y, self.offset = model, y, np.zeros(y.shape[1:])
        self.fits: Fits = []

    def fit(self, key: jax.Array, x: Any, y: Any, mask: Any = None) -> Fitted:
        self.offset = np.mean(self.y - y, axis=0)
        self.fits.append((mask, self.model.fit(key, x, y, mask)))
        return self.fits[-1][1]


def refitted(fits: Fits, fit: Callable[..., Any], x: np.ndarray, y: np.ndarray) -> Fits:
    """Another method's `fit(x, y)` on the same rows."""
    return [(mask, fit(x[mask], y[mask])) for mask, _ in fits]


def largest_distance(
    fits: Fits, distance: Callable[..., np.ndarray], x: np.ndarray, y: np.ndarray, alpha: float
) -> float:
    """What `distance(fitted, x, y)` of a new row stays within, with probability 1 − `alpha`."""
    held_out = [distance(fitted, x[~mask], y[~mask]) for mask, fitted in fits if not mask.all()]
    return -float(cutoff(-np.concatenate(held_out), alpha))


def conformal_band(
    fits: Fits, band: Band, x: np.ndarray, y: np.ndarray, new_x: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of [low − c unit, high + c unit] for new rows: a box, if `y` has several columns."""

    def distance(fitted: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        low, high, unit = band(fitted, x)
        return (np.maximum(low - y, y - high) / unit).reshape(len(y), -1).max(1)

    low, high, unit = band(fits[-1][1], new_x)
    margin = largest_distance(fits, distance, x, y, alpha) * unit
    return low - margin, np.maximum(high + margin, low - margin)

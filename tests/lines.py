"""Models that are quick to fit, and wrong enough to need calibration, and a table for them."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.spatial import KDTree

import questjax as qj


def least_squares(x, y, mask):
    basis = np.column_stack([np.ones(len(x)), x])[mask]
    slopes = np.linalg.lstsq(basis, y[mask])[0]
    return slopes, y[mask] - basis @ slopes


class Line(NamedTuple):
    """Least squares, three times too sure."""

    slopes: np.ndarray = None
    sigma: float = None

    def fit(self, key, x, y, mask):
        slopes, errors = least_squares(x, y, mask)
        return Line(slopes, max(np.std(errors) / 3, 1e-3))

    def members(self, x):
        # In the shape of the experts' members, so that the engine is compiled once for both.
        shift, stretch = 0.01 * np.random.default_rng(0).normal(size=(2, 10, 1))
        loc = (self.slopes[0] + x @ self.slopes[1:])[:, None, None] + self.sigma * shift
        return qj.GaussianMixture(np.ones(3), loc, self.sigma * np.exp(stretch))


class Nearest(NamedTuple):
    """The mean of the three nearest rows. It learns subjects and dates by heart."""

    scale: np.ndarray = None
    tree: KDTree = None
    y: np.ndarray = None

    def fit(self, key, x, y, mask):
        scale = np.where(np.ptp(x[mask], axis=0), x[mask].std(0), np.inf)
        return Nearest(scale, KDTree(x[mask] / scale), y[mask])

    def members(self, x):
        means = self.y[self.tree.query(x / self.scale, 3)[1]].mean(1, keepdims=True)
        return Line(np.array([0, 1]), 0.3).members(means)


class Plane(NamedTuple):
    """Least squares for several targets, with a fifth too little spread."""

    slopes: np.ndarray = None
    root: np.ndarray = None

    def fit(self, key, x, y, mask):
        slopes, errors = least_squares(x, y, mask)
        return Plane(slopes, 0.8 * np.linalg.cholesky(np.cov(errors.T)))

    def members(self, x):
        shift, stretch = 0.01 * np.random.default_rng(0).normal(size=(2, 5, len(self.root)))
        loc = (self.slopes[0] + x @ self.slopes[1:])[:, None] + shift @ self.root.T
        return dist.MultivariateNormal(loc, scale_tril=self.root * np.exp(stretch[:, None]))


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    size, kind = rng.uniform(-2, 2, rows), rng.choice(["a", "b"], rows)
    y = 2 * size + 5 * (kind == "b") + rng.normal(size=rows)
    return pd.DataFrame({"size": size, "kind": kind, "y": y})

"""The distance to a density's mode, when several points tie for it."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

import questjax as qj
from questjax.densities.evaluation import log_density
from questjax.runtime import stage

__all__: list[str] = []

# The region that holds the top tenth of the mass contains every mode, and little else.
SUMMIT_ALPHA = 0.9
# On each piece of that region. They place a normal's mode within 5e-4 standard deviations, which
# is as well as float32 can tell its densities apart.
POINTS = 257
# Peaks tie if their log densities are this close: above float32's rounding, and no real lead.
TIE = 1e-4

_log_density = stage()(log_density)


def tied_modes(p: Distribution) -> Float[np.ndarray, "point row"]:
    """Points that cover all the highest peaks and plateaus of each row of `p`, padded with NaN."""
    low, high = np.asarray(qj.hdr(p, SUMMIT_ALPHA).intervals).T
    if (unresolved := np.flatnonzero(np.isnan(low[0]))).size:
        raise ValueError(f"the true density has no mode that can be found in row {unresolved[0]}")
    used = ~np.isnan(low).all(axis=1)
    points = np.linspace(low[used], high[used], POINTS, dtype=low.dtype)
    if p.support.is_discrete:
        points = points.round()
    height = np.where(np.isnan(points), -np.inf, _log_density(p, jnp.asarray(points)))
    around = np.pad(height, [(1, 1), (0, 0), (0, 0)], mode="edge")
    summit = (height >= np.maximum(around[:-2], around[2:])) & (height >= height.max((0, 1)) - TIE)
    return np.where(summit, points, np.nan).reshape(-1, low.shape[1])


def distance_to_nearest(
    y: ArrayLike, modes: Float[np.ndarray, "point row"]
) -> Float[np.ndarray, " row"]:
    """How far each row's `y` is from the nearest of its `modes`; NaN if either is missing."""
    return np.fmin.reduce(np.abs(modes - np.asarray(y, float)))

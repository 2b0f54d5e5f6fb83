"""The outline of one row's region in the plane, as polygons."""

import jax
import numpy as np
from contourpy import contour_generator
from numpyro.distributions import Distribution

import questjax as qj
from questjax.runtime import stage
from questjax.tasks.scoring.outcomes import rounding_scale

# Draws show where the region lies. An island with 0.2 % of the mass gets about eight.
DRAWS = 4096
# Along each axis of the mesh, this many lines are evenly spaced and as many follow the draws.
LINES = 48
# The mesh passes the outermost draws within the region by this share of their range.
MARGIN = 0.15
# A small region holds few draws, so the mesh covers at least this many of the highest.
MIN_DRAWS = 64
# The log density is cut off this far below the region, so that it stays finite.
DEPTH = 30.0


def outline(members: Distribution, floor: float, offset: tuple) -> list[list[np.ndarray]]:
    """The polygons within which the one row of `members` has a log density of at least `floor`.

    They are contours on a mesh along the region's own axes, which resolves a thin and tilted one.
    Outer rings run anticlockwise and holes clockwise, as in GeoJSON.
    """
    if np.isnan(floor):
        return []
    draws, heights = (np.asarray(part, float)[:, 0] for part in _draws(members))
    draws = draws[heights >= min(floor, np.sort(heights)[-MIN_DRAWS])]
    centre, root = draws.mean(0), np.linalg.cholesky(np.cov(draws.T))
    white = np.linalg.solve(root, (draws - centre).T)
    mesh = np.stack(np.meshgrid(*map(_lines, white)), axis=-1) @ root.T + centre
    above = np.asarray(_heights(members, mesh[..., None, :]), float)[..., 0] - floor
    contours = contour_generator(
        mesh[..., 0], mesh[..., 1], np.maximum(above, -DEPTH), fill_type="OuterOffset"
    )
    scale = rounding_scale(draws.std(0))
    return [
        np.split(np.round((points + offset) * scale) / scale, starts[1:-1])
        for points, starts in zip(*contours.filled(0, np.inf), strict=True)
    ]


def _lines(values: np.ndarray) -> np.ndarray:
    margin = MARGIN * np.ptp(values)
    even = np.linspace(values.min() - margin, values.max() + margin, LINES)
    return np.sort(np.append(even, np.quantile(values, np.linspace(0, 1, LINES))))


@stage()
def _draws(members: Distribution) -> tuple[jax.Array, jax.Array]:
    p = qj.predictive(members)
    draws = p.sample(jax.random.key(0), (DRAWS,))
    return draws, p.log_prob(draws)


@stage()
def _heights(members: Distribution, points: jax.Array) -> jax.Array:
    return qj.predictive(members).log_prob(points)

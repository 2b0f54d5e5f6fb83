"""One set of joint draws as independent points that have a density, or the reason why not."""

import numpy as np

from questjax.draws.joint.kernels import folded
from questjax.draws.line.sample import ON_LATTICE

# A value off a lattice is an atom if it has this share of the weight and this many draws.
ATOM_SHARE = 0.05
ATOM_DRAWS = 20
# Along every direction the draws must spread over this many of the floats at which the density is
# evaluated. Rounding to those then changes a variance by 0.1 %.
FLOATS = 10
# A direction along which they spread by less than this many roundings is one that they lack.
ROUNDING = 100
# With fewer draws than this for each dimension, even a normal's area is off by a quarter or more.
FEWEST_DRAWS = 15
# Kernels are fitted to at most this many points. All of them count when the mass is matched.
MOST_POINTS = 1 << 14


class NoDensityError(ValueError):
    """The draws lie on a line or a plane, or are too few or too intricate for the kernels."""


def independent_points(
    draws: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Points (coordinate, draw), and how many independent draws each is worth.

    Rounded coordinates are spread over their step, and a sampler's repeats become one point.
    """
    draws, weights = draws[:, weights > 0].astype(float), weights[weights > 0].astype(float)
    steps = np.array([_step(values, weights, i) for i, values in enumerate(draws)])
    order = np.lexsort(draws)
    draws, weights = draws[:, order], weights[order]
    if not steps.all():
        starts = np.flatnonzero(np.append(True, np.diff(draws).any(0)))
        draws, weights = draws[:, starts], np.add.reduceat(weights, starts)
    # Weights count for as many draws as Kish's effective number.
    worth = weights * weights.sum() / (weights**2).sum()
    if worth.sum() < (needed := FEWEST_DRAWS * len(draws)):
        raise NoDensityError(
            f"draws count for only {worth.sum():.0f}, and a joint density takes at least {needed}"
        )
    _check_spread(draws, worth, dtype)
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, draws.T.shape) * steps
    return np.ascontiguousarray(folded(draws.T + shifts, low, high).T), worth


def thinned(points: np.ndarray, worth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `MOST_POINTS` of the points, taken at even steps of their worth."""
    if len(worth) <= MOST_POINTS:
        return points, worth
    shares = (np.arange(MOST_POINTS) + 0.5) / MOST_POINTS
    kept, repeats = np.unique(worth.cumsum().searchsorted(shares * worth.sum()), return_counts=True)
    size = min(worth.sum(), MOST_POINTS**2 / (repeats**2).sum())
    return points[:, kept], repeats * size / MOST_POINTS


def _step(values: np.ndarray, weights: np.ndarray, coordinate: int) -> float:
    """The step that a coordinate was rounded to, or zero."""
    distinct, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) == 1:
        raise NoDensityError(f"draws have no joint density: coordinate {coordinate} is constant")
    gaps = np.diff(distinct)
    if np.mean(gaps < 1.5 * gaps.min()) >= ON_LATTICE and 2 * len(distinct) <= len(values):
        return gaps.min()
    shares = np.bincount(index, weights) / weights.sum() * (counts >= ATOM_DRAWS)
    if shares.max() > ATOM_SHARE:
        raise NoDensityError(
            f"draws have no joint density: {shares.max():.0%} of them have coordinate "
            f"{coordinate} equal to {distinct[shares.argmax()]:g}. Measure the others by themselves"
        )
    return 0.0


def _check_spread(points: np.ndarray, worth: np.ndarray, dtype: np.dtype) -> None:
    limits = np.finfo(dtype)
    centre = np.average(points, 1, worth)
    spread = np.sqrt(np.average((points.T - centre) ** 2, 0, worth))
    fine = FLOATS * np.spacing(np.abs(centre).astype(dtype)).astype(float)
    # Variances and the product of the spreads, a volume, must leave room within the floats.
    sizes = np.abs(np.append(2 * np.log(spread), np.log(spread).sum()))
    if (spread < fine).any() or sizes.max() > np.log(limits.max) - np.log(1e6):
        raise ValueError(
            f"draws with means {centre} and spreads {spread} are beyond {limits.dtype}: "
            "centre and rescale them, or turn on jax_enable_x64"
        )
    # Even in float64 a covariance has only half the digits along its thinnest direction.
    thinnest = max((ROUNDING * float(limits.eps)) ** 2, ROUNDING * np.finfo(float).eps)
    if np.linalg.eigvalsh(np.cov(points / spread[:, None], aweights=worth))[0] < thinnest:
        raise NoDensityError(
            "draws have no joint density: one coordinate is a linear function of the others. "
            "Leave it out"
        )

"""Step densities, whose regions are known exactly by sorting. All share one compiled shape."""

import numpy as np

import questjax as qj

ROWS, CELLS = 48, 12


def random_masses(seed):
    """Masses of cells, from nearly even to very uneven, with empty cells and ties among them."""
    rng = np.random.default_rng(seed)
    masses = rng.random((ROWS, CELLS)) ** rng.uniform(0.3, 6, (ROWS, 1))
    masses[::3, 4] = 0
    masses[::4, 7] = masses[::4, 2]
    return masses / masses.sum(-1, keepdims=True)


def padded(masses):
    masses = np.atleast_2d(masses)
    return np.broadcast_to(np.pad(masses, [(0, 0), (0, CELLS - masses.shape[1])]), (ROWS, CELLS))


def density(masses, widths=1 / CELLS, start=0.0):
    """Cells side by side, by default filling [0, 1]."""
    widths = np.broadcast_to(widths, (ROWS, CELLS))
    edges = start + np.pad(widths.cumsum(-1), [(0, 0), (1, 0)])
    return qj.GridDensity(edges.repeat(2, -1)[:, 1:-1], (padded(masses) / widths).repeat(2, -1))


def lorenz(masses, share):
    """The mass in the least dense `share` of each row of equal cells."""
    knots = np.pad(np.sort(masses).cumsum(-1), [(0, 0), (1, 0)])
    cells = np.linspace(0, 1, CELLS + 1)
    return np.array([np.interp(z, cells, row) for z, row in zip(share, knots, strict=True)])


def gini(masses):
    """The economists' formula: half the mean difference between two cells, over their mean."""
    return np.abs(masses[:, None] - masses[..., None]).mean((1, 2)) / (2 * masses.mean(-1))


def shuffled(masses, seed):
    return np.random.default_rng(seed).permuted(masses, axis=-1)


def levelled(masses, seed):
    """Mass moved from cells above a random level to cells below it, with none crossing it."""
    rng = np.random.default_rng(seed)
    low, high = masses.min(-1, keepdims=True), masses.max(-1, keepdims=True)
    level = low + (high - low) * rng.uniform(0.2, 0.6, (ROWS, 1))
    excess, room = np.maximum(masses - level, 0), np.maximum(level - masses, 0)
    spare, space = excess.sum(-1, keepdims=True), room.sum(-1, keepdims=True)
    moved = rng.uniform(0.3, 1, (ROWS, 1)) * np.minimum(spare, space)
    return masses + moved * (room / space - excess / spare)

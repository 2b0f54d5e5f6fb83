"""A table of each scalar's mode and region, with Monte Carlo standard errors."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import linalg

from questjax.draws import containers, inputs
from questjax.draws.containers import Axis, Scalars
from questjax.draws.regions import Margin, margin
from questjax.regions.queries import check_alpha

if TYPE_CHECKING:
    import pandas

COLUMNS = ("mode", "region", "volume", "volume_error", "end_errors", "ess")
# The draws are cut into this many stretches, which are taken as independent of each other.
STRETCHES = 16
# They are so only if each is worth a few independent draws.
FEWEST_EFFECTIVE = 50
# A peak's cap lies above this share of its height. A lower one would lean to a skewed peak's tail,
# and the very top is noisy: for a normal, it errs three times as much as the cap's centre.
CAP = 0.8
# Columns of a frame that number its rows, as ArviZ and Stan write them.
CHAIN_COLUMNS = ("chain", "chain__", ".chain")
COUNTER_COLUMNS = (*CHAIN_COLUMNS, "draw", "draw__", "iter__", ".draw", ".iteration")


def summary(
    draws: Any, alpha: float = 0.1, *, axis: Axis = None, bounds: Any = None
) -> "pandas.DataFrame":
    """A data frame with a row for each scalar in `draws`, labelled mu, w[0], w[1] and so on.

    `draws` is a dict of arrays, NumPyro's `MCMC`, a frame, an xarray object or ArviZ's data.
    A plain array has its draws on the first axis, or on `axis`, in the order of sampling.
    `bounds` maps names to pairs, as in `{"tau": (0, None)}`. The columns are

    - `mode`;
    - `region`, a list of pieces (low, high), and its `volume`, as from `hdr_of_draws`;
    - `volume_error` and `end_errors`, a pair for each piece: standard errors that allow for
      autocorrelation;
    - `ess`, the number of independent draws that would tell the region's mass as well.

    >>> table = summary({"mu": np.random.default_rng(0).normal(5.0, 2.0, size=4000)}, 0.1)
    >>> print(table[["volume", "volume_error"]].round(1))
        volume  volume_error
    mu     6.6           0.1
    """
    try:
        import pandas
    except ImportError as error:
        raise ImportError("summary needs pandas: pip install 'questjax[tables]'") from error
    check_alpha(alpha)
    if np.ndim(alpha):
        raise ValueError(f"alpha must be one number, not of shape {np.shape(alpha)}")
    found = containers.scalars(draws, None, axis)
    labels, rows, pairs = _in_order(found, found.bounds(bounds))
    if rows and len(rows[0]) < STRETCHES:
        raise ValueError(
            f"summary needs at least {STRETCHES} draws, not {len(rows[0])}. "
            "If they lie along other axes, name them by axis=, such as (0, 1) for chains"
        )

    table: list[tuple[Any, ...]] = []
    slow = []
    for label, row, pair in zip(labels, rows, pairs, strict=True):
        checked, centre = inputs.checked_scalar(label, row, None, pair)
        if not table:
            inputs.warn_if_few(checked, False, alpha)
        halves = checked._replace(weights=_halves(len(row)))
        table.append(_row(row, margin(halves, centre, alpha), float(alpha)))
        # A chain can cross a region's ends often, and still seldom get from one side to the other.
        if _effective_size(row > np.median(row)) < min(FEWEST_EFFECTIVE, len(row) / 4):
            slow.append(label)
    if slow:
        warnings.warn(
            f"the draws of {', '.join(map(str, slow[:5]))}{' and more' * (len(slow) > 5)} are "
            f"worth fewer than {FEWEST_EFFECTIVE} independent ones, so even their errors are "
            "unreliable: run longer chains, and keep the draws in the order of sampling",
            stacklevel=2,
        )
    return pandas.DataFrame(table, pandas.Index(labels, tupleize_cols=False), COLUMNS)


def _in_order(found: Scalars, pairs: list[Any]) -> tuple[list[Any], list[np.ndarray], list[Any]]:
    """Labels, draws and bounds, chain after chain, and without the columns that number them."""
    rows = found.rows()
    chains = [row for label, row in zip(found.labels, rows, strict=True) if label in CHAIN_COLUMNS]
    if not chains:
        return found.labels, rows, pairs
    order = np.argsort(chains[0], kind="stable")
    kept = [i for i, label in enumerate(found.labels) if label not in COUNTER_COLUMNS]
    return [found.labels[i] for i in kept], [rows[i][order] for i in kept], [pairs[i] for i in kept]


def _halves(count: int) -> np.ndarray:
    """Weights for all draws, then for halves of the stretches, then for the other halves."""
    signs = linalg.hadamard(STRETCHES)[:, np.arange(count) * STRETCHES // count]
    return np.concatenate([signs > 0, signs[1:] < 0]).astype(np.float32)


def _error(of_halves: np.ndarray) -> np.ndarray:
    """The standard error of a statistic T, by balanced repeated replication.

    Over halves that a Hadamard matrix picks, var T(all) ≈ mean ((T(half) − T(other half)) / 2)².
    """
    one, other = np.split(of_halves, 2)
    return np.sqrt(np.mean(((one - other) / 2) ** 2, 0))


def _row(draws: np.ndarray, found: Margin, alpha: float) -> tuple[Any, ...]:
    threshold, volume = float(found.region.threshold[0]), float(found.region.volume[0])
    intervals = np.asarray(found.region.intervals)
    pieces = intervals[0, ~np.isnan(intervals[0, :, 0])]

    # An end is followed through the halves as the nearest end on the same side of a piece.
    moves = intervals[1:, :, None] - pieces
    moves = np.take_along_axis(moves, np.nanargmin(np.abs(moves), 1, keepdims=True), 1)[:, 0]
    is_atom = (pieces[:, :1] == pieces[:, 1:]) & ~found.whole[0]
    end_errors = np.where(is_atom, 0, _error(moves))

    # dV/dα = −1 / threshold, so the volume errs as the share of the draws inside does.
    if np.all(inputs.floats(pieces) == pieces):  # an atom was rounded to JAX's floats
        draws = inputs.floats(draws)
    inside = ((pieces[:, :1] <= draws) & (draws <= pieces[:, 1:])).any(0)
    ess = _effective_size(inside)
    # The halves see what that line does not, such as the steps of a count.
    linear = np.sqrt(alpha * (1 - alpha) / ess) / threshold
    volume_error = max(linear, float(_error(np.asarray(found.region.volume[1:], float))))
    kind = int if found.whole[0] else float
    region = [(kind(low), kind(high)) for low, high in pieces]
    return _mode(found), region, volume, volume_error, list(map(tuple, end_errors.tolist())), ess


def _effective_size(inside: np.ndarray) -> float:
    if inside.all() or not inside.any():
        return float(len(inside))
    # Draws that alternate would claim more than independent ones, which is left unclaimed.
    size = float(effective_sample_size(inside[None].astype(float)))
    return size if 0 < size < len(inside) else float(len(inside))


def _mode(found: Margin) -> float:
    """The likeliest whole number, the heaviest atom, or the centre of the highest peak's cap."""
    grid, density, atoms = found.grid[0], found.density[0], found.atoms[0]
    if found.whole[0]:
        values = np.unique([np.floor(grid), np.ceil(grid)])
        return values[np.interp(values, grid, density, 0, 0).argmax()]
    top = density.argmax()
    if not np.isnan(atoms).all():
        return atoms[np.nanargmin(np.abs(atoms - grid[top]))]
    excess = density / density[top] - CAP
    before, after = np.flatnonzero(excess[:top] < 0), top + np.flatnonzero(excess[top:] < 0)
    if not (len(before) and len(after)):  # the peak leans on a bound
        return grid[top]
    cap = slice(before[-1], after[0] + 1)
    offsets, excess = grid[cap] - grid[top], np.maximum(excess[cap], 0)
    mass = np.trapezoid(excess, offsets)
    return grid[top] + (np.trapezoid(offsets * excess, offsets) / mass if mass else 0)

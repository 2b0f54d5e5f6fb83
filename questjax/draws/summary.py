"""A table of each scalar's mode and region, with Monte Carlo standard errors."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from questjax.draws import chains, containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.regions import Marginal, marginal, too_few
from questjax.regions.queries import check_alpha

if TYPE_CHECKING:
    import pandas

# Chains that are worth fewer independent draws than this may have missed a part of the mass.
FEWEST_EFFECTIVE = 50
# A peak's cap lies above this share of its height. A lower one would lean to a skewed peak's tail,
# and the very top is noisy: for a normal, it errs three times as much as the cap's centre.
CAP = 0.8


class Row(NamedTuple):
    mode: float = np.nan
    region: Any = ()
    volume: float = np.nan
    volume_error: float = np.nan
    end_errors: Any = ()
    ess: float = np.nan


def summary(
    draws: Any,
    alpha: float = 0.1,
    *,
    axis: Axis = None,
    weights: ArrayLike | None = None,
    bounds: Any = None,
) -> "pandas.DataFrame":
    """A data frame with a row for each scalar in `draws`, labelled mu, w[0], w[1] and so on.

    `draws` is a dict of arrays, NumPyro's `MCMC`, a frame, an xarray object or ArviZ's data.
    A plain array has its draws on the first axis, or on `axis`, in the order of sampling.
    `bounds` maps names to pairs, as in `{"tau": (0, None)}`. `weights` has one for each draw.
    A scalar with a draw that is not finite gets a row of NaN. The columns are

    - `mode`;
    - `region`, a list of pieces (low, high), and its `volume`, as from `hdr_of_draws`;
    - `volume_error` and `end_errors`, a pair for each piece: standard errors that allow for
      autocorrelation and for chains that disagree;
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
    found = containers.scalars(draws, weights, axis)
    count = found.values[0].shape[-1]
    given = np.ones(count) if found.weights is None else found.weights
    shares = inputs.checked_weights(given, (count,)).astype(float)[found.order]
    if np.count_nonzero(shares) < chains.STRETCHES:
        raise ValueError(
            f"summary needs at least {chains.STRETCHES} draws, not {np.count_nonzero(shares)}. "
            "If they lie along other axes, name them by axis=, such as (0, 1) for chains"
        )

    labels, table, slow = [], [], []
    for label, values, pair in zip(found.labels, found.rows(), found.bounds(bounds), strict=True):
        if label in found.counters:
            continue
        labels.append(label)
        row, is_slow = _row(label, values[found.order], shares, pair, float(alpha))
        table.append(row)
        slow += [label] * is_slow
    if slow:
        warnings.warn(
            f"the chains of {', '.join(map(str, slow[:5]))}{' and more' * (len(slow) > 5)} have "
            "hardly mixed. The errors allow for that, but not for places that no chain has "
            "reached: run longer chains, and keep the draws in the order of sampling",
            stacklevel=2,
        )
    return pandas.DataFrame(table, pandas.Index(labels, tupleize_cols=False), Row._fields)


def _row(
    label: Any, draws: np.ndarray, weights: np.ndarray, bounds: Any, alpha: float
) -> tuple[Row, bool]:
    """The row, by the order of the draws that gives the largest errors, and whether it is slow."""
    if not np.isfinite(draws[weights > 0]).all():
        return Row(), False
    options = []
    for order in chains.orders(draws, weights):
        found = marginal(
            label, draws[order], chains.halves(len(order)) * weights[order], bounds, alpha
        )
        if message := too_few(found.unseen[0], alpha):
            warnings.warn(f"{label}: {message}", stacklevel=3)
            return Row(), False
        mixed = chains.mixing(draws[order], weights[order])
        is_slow = mixed.size < min(FEWEST_EFFECTIVE, len(order) / chains.PER_STRETCH)
        options.append((_with_errors(draws[order], weights[order], found, mixed, alpha), is_slow))
    return max(options, key=lambda each: each[0].volume_error + np.sum(each[0].end_errors))


def _with_errors(
    draws: np.ndarray, weights: np.ndarray, found: Marginal, mixed: chains.Mixing, alpha: float
) -> Row:
    threshold, volumes = float(found.region.threshold[0]), np.asarray(found.region.volume, float)
    intervals = np.asarray(found.region.intervals)
    pieces = intervals[0, ~np.isnan(intervals[0, :, 0])]

    # An end is followed through the halves as the nearest end on the same side of a piece.
    moves = intervals[1:, :, None] - pieces
    moves = np.take_along_axis(moves, np.nanargmin(np.abs(moves), 1, keepdims=True), 1)[:, 0]
    is_atom = (pieces[:, :1] == pieces[:, 1:]) & ~found.whole[0]
    end_errors = np.where(is_atom, 0, chains.error(moves, mixed))

    # An atom may have been rounded to JAX's floats.
    lost = np.where(is_atom, np.finfo(found.density.dtype).eps * np.abs(pieces[:, :1]), 0)
    inside = ((pieces[:, :1] - lost <= draws) & (draws <= pieces[:, 1:] + lost)).any(0)
    # dV/dα = −1 / threshold, so the volume errs as the share of the draws inside does.
    ess, per_draw = chains.effective_size(inside, weights), np.sqrt(alpha * (1 - alpha)) / threshold
    # The halves see what that line does not, such as the steps of a count.
    error = max(per_draw / np.sqrt(ess), float(chains.error(volumes[1:] - volumes[0], mixed)))
    if mixed.fewer and per_draw:
        ess = (per_draw / error) ** 2
    kind = int if found.whole[0] else float
    region = [(kind(low), kind(high)) for low, high in pieces]
    return Row(_mode(found), region, volumes[0], error, list(map(tuple, end_errors.tolist())), ess)


def _mode(found: Marginal) -> float:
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

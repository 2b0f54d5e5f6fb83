"""The pictures that `questjax score` draws."""

import json
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from questjax import plot
from questjax.data.encoding import find_column
from questjax.tasks.scoring.blocks import Columns
from questjax.tasks.selective import RETENTIONS, retention_curve

# More rows than this blur into one another as bands, and more than the second as outlines.
ROWS_DRAWN, ROWS_OUTLINED = 400, 4
# With outcomes this many times their median, half of them would merge with a linear axis.
LONG_TAIL = 50


def regions(
    results: Columns,
    rows: pd.DataFrame,
    inputs: Sequence[Hashable],
    y: np.ndarray,
    names: list[str],
    alpha: float,
) -> Figure:
    """The regions of the scored `rows`, for targets of these `names` and training outcomes `y`."""
    label = f"{100 * (1 - alpha):g} % region"
    if len(names) == 1:
        return _bands(results, rows[[find_column(rows, n) for n in inputs]], y, names[0], label)
    figure = Figure(figsize=(6, 5), layout="constrained")
    # Rows from along the first target's modes lie apart.
    order = np.argsort(results["mode"][:, 0])
    shown = np.unique(
        order[(np.arange(1, 2 * ROWS_OUTLINED, 2) * len(order)) // (2 * ROWS_OUTLINED)]
    )
    drawn = pd.Series(results["region"]).fillna("null")
    plot.outlines(
        {f"row {row + 1}": json.loads(drawn[row]) or [] for row in shown},
        modes=results["mode"][shown, :2],
        observed=y[:, :2],
        xlabel=names[0],
        ylabel=names[1],
        title=f"{label}s" if len(names) == 2 else "Modes, in the first two of three targets",
        ax=figure.subplots(),
    )
    return figure


def _bands(results: Columns, inputs: pd.DataFrame, y: np.ndarray, name: str, label: str) -> Figure:
    """The regions over the one input, or if there are several, in the order of their modes."""
    count = len(inputs)
    shown = np.sort(np.random.default_rng(0).permutation(count)[:ROWS_DRAWN])
    mode, observed = results["mode"][shown], results["observed"][shown]
    only = inputs.iloc[shown, 0].to_numpy()
    kind = only.dtype.kind if inputs.shape[1] == 1 else ""
    if kind in ("f", "M") and np.isfinite(only).all():
        x, xlabel = only, str(inputs.columns[0])
    else:
        x, xlabel = mode.argsort().argsort() + 1, "rows in the order of their modes"
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = plot.bands(
        x,
        results["intervals"][shown],
        mode=mode,
        observed=None if np.isnan(observed).all() else (x, observed),
        label=label,
        xlabel=xlabel,
        ylabel=name,
        title=f"{len(shown)} of {count:,} rows, picked at random" * (count > len(shown)),
        ax=figure.subplots(),
    )
    if y.min() >= 0 and y.max() > LONG_TAIL * np.median(y) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(y[y > 0], 0.1))))
        ax.set_ylim(0, 1.5 * ax.dataLim.ymax)
    return figure


def retention(checks: Columns, window: np.ndarray) -> Figure:
    """The loss of the rows with the lowest scores. The mode hits within `window` of the outcome."""
    error = np.abs(checks["observed"] - checks["mode"])
    if error.ndim == 1:
        losses = {f"share of outcomes over {window:.3g} from the mode": error > window}
        losses["mean absolute error of the mode"] = error
    else:
        error = np.linalg.norm(error / window, axis=1)
        losses = {"share of outcomes over 0.1 σ from the mode": error > 1}
        losses["mean distance from the mode, in 0.1 σ"] = error
    scores = {"score": checks["score"], "random": np.zeros(len(error))}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for ax, (label, loss) in zip(figure.subplots(1, 2), losses.items(), strict=True):
        curves = {name: retention_curve(score, loss) for name, score in scores.items()}
        plot.curves(RETENTIONS, curves, xlabel="share of rows kept", ylabel=label, ax=ax)
    return figure


def calibration(checks: Columns) -> Figure:
    nominal = np.linspace(0.02, 0.98, 49)
    levels = {"calibrated": checks["calibrated_level"], "model alone": checks["level"]}
    shares = {name: [np.mean(v > 1 - share) for share in nominal] for name, v in levels.items()}
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    plot.calibration(nominal, shares, count=len(checks["level"]), ax=figure.subplots())
    return figure

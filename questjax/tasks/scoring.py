"""A table in, and for each row a mode, a calibrated region and how far to trust them."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from questjax.data.encoding import (
    Encoding,
    as_frame,
    encode,
    find_column,
    learn_encoding,
    target_values,
)
from questjax.data.tables import Table
from questjax.models import Model, Networks
from questjax.tasks.cross_fit import FOLDS, CrossFit, cross_fit
from questjax.tasks.scored_rows import Columns, calibrate
from questjax.tasks.target import describe_target

__all__ = ["ScoredTable", "score_table"]

RESULTS = ("mode", "region", "volume", "aleatoric", "epistemic", "total", "score")
CHECKS = ("row", "observed", "mode", "volume", "score", "covered", "level", "calibrated_level")
# With fewer, a network would have under five rows to tell it when to stop.
MIN_ROWS = 30
# Encoded inputs, rows times columns. They take 240 MB at this size, and a fit makes several copies.
MAX_CELLS = 30_000_000
# A new row is an extrapolation if an input passes the training range by this share of the range.
EXTRAPOLATION = 0.25


class ScoredTable(NamedTuple):
    """What `score_table` returns.

    `scores` has the scored rows in order, with the results after their own columns. `intervals`
    has their regions as an array (row, piece, 2), padded with NaN. `held_out` sets each known
    outcome against a fit that never saw it. `inputs` names the columns that were learnt from, and
    `notes` tells every choice that was made.
    """

    scores: pd.DataFrame
    intervals: np.ndarray
    held_out: pd.DataFrame
    inputs: tuple[Hashable, ...]
    notes: tuple[str, ...]


def score_table(
    table: Any,
    target: Any,
    new: Any = None,
    *,
    alpha: float = 0.1,
    model: Model | None = None,
    key: jax.Array | None = None,
) -> ScoredTable:
    """Learn `target` from `table`, and score the `new` rows, or else each row out of fold.

    The tables are data frames, arrays of shape (rows,) or (rows, inputs), or what `read_table`
    gives. `target` is a column's name or an array of outcomes, in which NaN marks an unknown one.
    Regions hold a share 1 − `alpha` of outcomes. The `model` is `Networks()` unless one is given.
    """
    if np.ndim(alpha) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be one number strictly between 0 and 1, not {alpha!r}")
    name, y = _outcomes(_values(table), target)
    _require_rows(y, alpha)
    encoding = learn_encoding(_values(table), target=name)
    if len(y) * len(encoding.names) > MAX_CELLS:
        raise ValueError(
            f"table has {len(y):,} rows of {len(encoding.names):,} encoded inputs, and at most "
            f"{MAX_CELLS:,} values fit: leave out some rows or columns"
        )
    x, described = encode(encoding, _values(table)), describe_target(y)
    notes = [*encoding.notes, *described.notes]
    if gaps := np.isnan(y).sum():
        notes.append(f"rows with no outcome ({gaps:,}) are not learnt from")
    new_rows = None
    if new is not None:
        new_x = encode(encoding, _values(new))
        new_rows = new_x, _new_outcomes(_values(new), name, notes)
        _warn_of_extrapolation(encoding, x, new_x)

    model = Networks() if model is None else model
    key = jax.random.key(0) if key is None else key
    fits = cross_fit(key, model.fit, x, y - described.offset, for_new_rows=new is not None)
    _note_convergence(fits, notes)
    scorer = calibrate(fits, described, x, y, alpha)
    trained, predicted = scorer.folds(x), scorer.new(*new_rows) if new_rows else None

    source, results = (table, trained) if predicted is None else (new, predicted)
    if unresolved := np.isnan(results["volume"]).sum():
        warnings.warn(f"rows whose density is unresolved ({unresolved:,}) get NaN", stacklevel=2)
    cells = source.cells if isinstance(source, Table) else source
    checks = [_checks(part, part is results) for part in (trained, predicted) if part is not None]
    return ScoredTable(
        _beside(cells, results, notes),
        results["intervals"][:, ~np.isnan(results["intervals"]).all(axis=(0, 2))],
        pd.concat(checks, ignore_index=True),
        encoding.columns,
        tuple(notes),
    )


def _values(table: Any) -> Any:
    return table.values if isinstance(table, Table) else table


def _outcomes(table: Any, target: Any) -> tuple[Hashable | None, np.ndarray]:
    """The target's column in `table`, if it has one, and its values."""
    frame = as_frame(table)
    if isinstance(target, tuple) or not np.ndim(target):
        return find_column(frame, target), target_values(frame, target)
    if np.shape(target) != (len(frame),):
        raise ValueError(
            f"target must name a column or have shape ({len(frame)},), not {np.shape(target)}"
        )
    if isinstance(table, pd.DataFrame) and isinstance(target, pd.Series):
        if not target.index.equals(table.index):
            raise ValueError("target and table have different indices: align them or pass an array")
        # A column passed by value must not stay among the inputs that predict it.
        if target.name in frame.columns:
            return target.name, target_values(target, target.name)
    return None, target_values({"y": np.asarray(target)}, "y")


def _require_rows(y: np.ndarray, alpha: float) -> None:
    # The folds that calibrate a row must hold 1 / alpha − 1 outcomes, or its region is everything.
    least = max(MIN_ROWS, np.ceil(np.ceil(1 / alpha - 1) * FOLDS / (FOLDS - 1)))
    known = y[~np.isnan(y)]
    if len(known) < least:
        raise ValueError(
            f"too few rows: {len(known):,} have an outcome, and regions for alpha = {alpha:g} "
            f"need at least {least:,.0f}"
        )
    if (others := len(known) - np.unique(known, return_counts=True)[1].max()) < FOLDS:
        raise ValueError(f"the target is all but constant: only {others} of its rows differ")


def _new_outcomes(new: Any, name: Hashable | None, notes: list[str]) -> np.ndarray:
    """The outcomes that the new rows came with. They check the regions, and change no result."""
    frame = as_frame(new)
    try:
        column = frame[find_column(frame, name)] if name is not None else None
    except ValueError:
        column = None
    if column is None:
        return np.full(len(frame), np.nan)
    y = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if odd := (~np.isfinite(y) & column.notna()).sum():
        notes.append(f"new outcomes that are not numbers ({odd:,}) are left out of the checks")
    return np.where(np.isfinite(y), y, np.nan)


def _warn_of_extrapolation(encoding: Encoding, x: np.ndarray, new_x: np.ndarray) -> None:
    reach = EXTRAPOLATION * np.ptp(x, axis=0)
    outside = (new_x < x.min(0) - reach) | (new_x > x.max(0) + reach)
    if outside.any():
        warnings.warn(
            f"new rows ({outside.any(1).sum():,}) lie far outside the training range, most often "
            f"in {encoding.names[outside.sum(0).argmax()]!r}: calibration does not cover them",
            stacklevel=3,
        )


def _note_convergence(fits: CrossFit, notes: list[str]) -> None:
    fitted = [fold.fitted for fold in fits.folds] + [fits.final]
    if not all(np.all(getattr(fit, "converged", True)) for fit in fitted):
        notes.append("a fit ended before it converged: regions are calibrated, but may be wide")


def _checks(results: Columns, scored: bool) -> pd.DataFrame:
    checks = pd.DataFrame({"scored": scored} | {name: results[name] for name in CHECKS})
    return checks[checks["observed"].notna()]


def _beside(cells: Any, results: Columns, notes: list[str]) -> pd.DataFrame:
    """The rows as they came, with the results after them."""
    frame = as_frame(cells)
    for name in [name for name in RESULTS if name in frame.columns]:
        renamed = f"{name}_input"
        while renamed in frame.columns:
            renamed += "_"
        frame = frame.rename(columns={name: renamed})
        notes.append(
            f"column {name!r} has a result's name, and is called {renamed!r} in the scores"
        )
    regions = [str(row[~np.isnan(row[:, 0])].tolist()) for row in results["intervals"]]
    frame = frame.assign(
        **{name: regions if name == "region" else results[name] for name in RESULTS}
    )
    return frame.set_axis(cells.index) if isinstance(cells, pd.DataFrame | pd.Series) else frame

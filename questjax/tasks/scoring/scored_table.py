"""The results for a table's rows, as data frames."""

import json
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from questjax.data.encoding import as_frame, typed_values
from questjax.data.tables import Table
from questjax.models import Model
from questjax.tasks.scoring.blocks import Columns, log, taken
from questjax.tasks.scoring.coverage import Coverage, measure_coverage
from questjax.tasks.scoring.fits import Part
from questjax.tasks.scoring.fitting import MIN_ROWS, HeldOut, fit_table
from questjax.tasks.scoring.table_fit import TableFit, new_outcomes, warn_of_unresolved
from questjax.tasks.scoring.training import Training, prepare, values_of

RESULTS = ("mode", "region", "volume", "aleatoric", "epistemic", "total", "score", "declined")
CHECKS = ("row", "observed", "mode", "volume", "score", "covered", "level", "calibrated_level")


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


class Scoring(NamedTuple):
    """A scored table, and what the command prints and draws beside it."""

    table: ScoredTable
    fit: TableFit
    results: Columns  # of the scored rows, in order
    checks: Columns  # of the held-out training rows
    whom: str  # what those rows stand for
    new_coverage: Coverage | None


def score_table(
    table: Any,
    target: Any,
    new: Any = None,
    *,
    alpha: float = 0.1,
    model: Model | None = None,
    key: jax.Array | None = None,
    groups: Any = None,
    time: Any = None,
    independent: bool = False,
) -> ScoredTable:
    """Learn `target` from `table`, and score the `new` rows, or else each row out of fold.

    The tables are data frames, arrays of shape (rows,) or (rows, inputs), or what `read_table`
    gives. `target` is a column's name, a list of two or three, or an array of outcomes, in which
    NaN marks an unknown one. Regions hold a share 1 − `alpha` of outcomes: of new `groups`, or of
    rows later in `time`, if these name a column or have a value for each row. Unless the rows are
    said to be `independent`, subjects and a time are also looked for. The `model` is `Networks()`
    unless one is given.
    """
    for name, given in {"target": target, "groups": groups, "time": time}.items():
        indexed = isinstance(table, pd.DataFrame) and isinstance(given, pd.Series | pd.DataFrame)
        if indexed and len(given) == len(table) and not given.index.equals(table.index):
            raise ValueError(
                f"{name} and table have different indices: align them or pass an array"
            )
    training = prepare(table, target, groups, time, independent, alpha=alpha, min_rows=MIN_ROWS)
    key = jax.random.key(0) if key is None else key
    return fit_and_score(training, table, new, model, key, alpha).table


def fit_and_score(
    training: Training, table: Any, new: Any, model: Model | None, key: jax.Array, alpha: float
) -> Scoring:
    """`score_table`, once `table` has been prepared as `training`."""
    notes: list[str] = []
    if new is not None:
        # New rows that don't fit are refused before the fit, and not after it.
        typed_values(training.encoding, values_of(new))
    fit, held_out = fit_table(training, model, key, alpha, every_row=new is None)
    trained = _score_held_out(held_out, alpha, with_shapes=new is None)
    checks = taken(trained, trained["checked"])
    frames = [_frame(checks, CHECKS, fit.targets)]
    if new is None:
        warn_of_unresolved(trained["volume"])
        results, coverage = trained, None
    else:
        results, coverage = score_rows(fit, new, notes, alpha)
        if coverage:
            frames.append(_frame(taken(results, results["checked"]), CHECKS, fit.targets))
    for place, frame in enumerate(frames):
        frame.insert(0, "scored", new is None or place == 1)
    scored = ScoredTable(
        beside(table if new is None else new, results, fit.targets, notes),
        results["intervals"],
        pd.concat(frames, ignore_index=True),
        fit.encoding.columns,
        (*fit.notes, *notes),
    )
    return Scoring(scored, fit, results, checks, held_out.whom, coverage)


def score_rows(
    fit: TableFit, table: Any, notes: list[str], alpha: float
) -> tuple[Columns, Coverage | None]:
    """Every result for new rows, and the coverage of those with a region and an outcome."""
    rows = fit.rows(table)
    log.info("scoring %s rows", f"{len(rows.x):,}")
    results = fit.score(rows, new_outcomes(fit, table, notes), alpha)
    shapes = _as_json(fit.outcomes.shapes(fit.fitted, rows.x, results))
    results["region"] = np.where(results["declined"] == "", shapes, np.nan)
    checks = taken(results, results["checked"])
    return results, measure_coverage(checks, rows.x, None, alpha) if len(checks["row"]) else None


def beside(
    table: Any, results: Columns, targets: tuple[Hashable, ...], notes: list[str]
) -> pd.DataFrame:
    """The rows of `table` as they came, with the results after them."""
    cells = table.cells if isinstance(table, Table) else table
    frame, added = as_frame(cells), _frame(results, RESULTS, targets)
    for name in [name for name in added.columns if name in frame.columns]:
        renamed = f"{name}_input"
        while renamed in frame.columns:
            renamed += "_"
        frame = frame.rename(columns={name: renamed})
        notes.append(
            f"column {name!r} has a result's name, and is called {renamed!r} in the scores"
        )
    frame = frame.assign(**added)
    return frame.set_axis(cells.index) if isinstance(cells, pd.DataFrame | pd.Series) else frame


def _score_held_out(held_out: HeldOut, alpha: float, *, with_shapes: bool) -> Columns:
    """Every result for the held-out rows, in the table's order."""
    log.info("scoring %s held-out rows", f"{len(held_out.columns['row']):,}")
    measures = held_out.each(lambda part: part.outcomes.uncertainties(part.fitted, part.x, alpha))
    columns = taken(held_out.columns | measures, np.argsort(held_out.columns["row"]))

    def shapes(part: Part) -> Columns:
        rows, x, outcomes, fitted = part
        return {"region": _as_json(outcomes.shapes(fitted, x, taken(columns, rows)))}

    if with_shapes:
        columns |= taken(held_out.each(shapes), np.argsort(held_out.columns["row"]))
    return columns


def _frame(results: Columns, names: tuple[str, ...], targets: tuple[Hashable, ...]) -> pd.DataFrame:
    """These columns of `results`. One with a value for each target becomes several."""
    columns = {}
    for name in names:
        if results[name].ndim == 1:
            columns[name] = results[name]
        else:
            for place, target in enumerate(targets):
                columns[f"{name}_{place if target is None else target}"] = results[name][:, place]
    return pd.DataFrame(columns)


def _as_json(shapes: list[Any]) -> np.ndarray:
    # JSON has no word for infinity, but readers take this number for it.
    return np.array([json.dumps(shape).replace("Infinity", "1e999") for shape in shapes], object)

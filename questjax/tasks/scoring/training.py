"""From a table and the names or values of its targets, to checked arrays that can be fitted."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from questjax.data.encoding import (
    Encoding,
    as_frame,
    find_column,
    has_names,
    learn_encoding,
    target_values,
    typed_column,
    typed_values,
)
from questjax.data.tables import Table
from questjax.data.tables.reading import Dialect
from questjax.tasks.calibration import MIN_LEVEL
from questjax.tasks.scoring.folds import FOLDS
from questjax.tasks.scoring.joint import MAX_TARGETS, describe_joint
from questjax.tasks.scoring.outcomes import Outcomes
from questjax.tasks.scoring.single import describe_single

# Encoded inputs, rows times columns. They take 240 MB at this size, and a fit makes several copies.
MAX_CELLS = 30_000_000


class Training(NamedTuple):
    """A training table as numbers. A row with any outcome missing is NaN throughout `y`."""

    inputs: pd.DataFrame
    values: pd.DataFrame  # of the columns that are used, typed
    dialect: Dialect | None  # if the table came from a file
    columns: tuple[Hashable, ...] | None  # unless it was an array
    encoding: Encoding
    targets: tuple[Hashable, ...]  # None for one that came with no name
    outcomes: Outcomes
    x: np.ndarray
    y: np.ndarray  # (row,) or (row, target)
    groups: np.ndarray | None  # a whole number for each row
    time: np.ndarray | None  # the rank of each row's moment
    independent: bool  # whether the user vouches that the rows are
    notes: tuple[str, ...]
    inferred: str = ""  # why there are groups or a time, if the user gave none


def prepare(
    table: Any,
    target: Any,
    groups: Any,
    time: Any,
    independent: bool,
    *,
    alpha: float,
    min_rows: int = 0,
) -> Training:
    """Check and encode `table`. The next three each name its columns, or have a value a row."""
    check_alpha(alpha)
    if independent and not (groups is None and time is None):
        raise ValueError("rows cannot be independent, and also have groups or a time")
    frame = as_frame(values_of(table))
    names, y = _targets(frame, target)
    if y.ndim > 1 and alpha <= MIN_LEVEL:
        raise ValueError(f"with several targets alpha must be above {MIN_LEVEL:g}, not {alpha:g}")
    known = is_known(y)
    y[~known] = np.nan
    _require_rows(y[known], alpha, min_rows)
    outcomes = describe_single(y[known]) if y.ndim == 1 else describe_joint(y[known], names)
    notes = []
    if gaps := np.sum(~known):
        missing = "no outcome" if y.ndim == 1 else "an outcome missing"
        notes.append(f"rows with {missing} ({gaps:,}) are not learnt from")

    left_out = [name for name in names if name in frame.columns]
    if groups is not None:
        name, column = _column(frame, groups, "groups")
        groups = pd.factorize(column)[0]
        if name in frame.columns:
            left_out.append(name)
            notes.append(f"column {name!r}: left out, since new groups have other labels")
    if time is not None:
        time = _ranks(_column(frame, time, "time")[1])
    inputs = frame.drop(columns=left_out)
    encoding = learn_encoding(inputs)
    if len(y) * len(encoding.names) > MAX_CELLS:
        raise ValueError(
            f"table has {len(y):,} rows of {len(encoding.names):,} encoded inputs, and at most "
            f"{MAX_CELLS:,} values fit: leave out some rows or columns"
        )
    values = typed_values(encoding, inputs)
    return Training(
        inputs,
        values,
        table.dialect if isinstance(table, Table) else None,
        tuple(frame.columns) if has_names(values_of(table)) else None,
        encoding._replace(width=frame.shape[1]),
        names,
        outcomes,
        encoding.inputs(values),
        y,
        groups,
        time,
        bool(independent),
        (*encoding.notes, *notes),
    )


def check_alpha(alpha: Any) -> None:
    if not isinstance(np.asarray(alpha).tolist(), float) or not 0 < alpha < 1:
        raise ValueError(f"alpha must be one number strictly between 0 and 1, not {alpha!r}")


def values_of(table: Any) -> Any:
    return table.values if isinstance(table, Table) else table


def is_known(y: np.ndarray) -> np.ndarray:
    """Which rows have all their outcomes."""
    return ~np.isnan(y).any(tuple(range(1, y.ndim)))


def _targets(frame: pd.DataFrame, target: Any) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """The targets' names, and their values with an axis of targets only if there are several."""
    listed = isinstance(target, list) and (len(target) != len(frame) or len(frame) < FOLDS)
    listed = listed and all(isinstance(name, str) for name in target)
    if named := listed or _is_name(frame, target):
        names = tuple(find_column(frame, name) for name in (target if listed else [target]))
        source = frame
    else:
        source, names = _by_value(frame, target, "target")
    if not 1 <= len(names) <= MAX_TARGETS:
        raise ValueError(f"there must be 1 to {MAX_TARGETS} targets, not {len(names)}")
    labels = names if named else source.columns
    if len(set(labels)) < len(labels):
        raise ValueError(f"the targets must be different columns, not {list(names)}")
    y = np.column_stack([target_values(source, label) for label in labels])
    return names, y[:, 0] if len(names) == 1 else y


def _is_name(frame: pd.DataFrame, given: Any) -> bool:
    if isinstance(given, tuple):
        return len(given) != len(frame) or given in list(frame.columns)
    return not has_names(given) and not np.asarray(given).ndim


def _by_value(
    frame: pd.DataFrame, given: Any, what: str
) -> tuple[pd.DataFrame, tuple[Hashable, ...]]:
    """Columns that were passed by value, and their names, which keep them out of the inputs."""
    named = has_names(given)
    given = given if named else np.asarray(given)
    if np.ndim(given) > 2 or len(given) != len(frame):
        raise ValueError(
            f"{what} must name a column or have shape ({len(frame)},), not {np.shape(given)}"
        )
    source = as_frame(given)
    if not named:
        labels = ["y"] if source.shape[1] == 1 else [f"y{n}" for n in range(source.shape[1])]
        return source.set_axis(labels, axis="columns"), (None,) * len(labels)

    def is_name(label: Hashable) -> bool:
        # An input may have the same name, as a weight before and after does. A frame made from an
        # array numbers its columns, and the numbers name nothing.
        return _follows(source[label], frame[label]) if label in frame else isinstance(label, str)

    return source, tuple(label if is_name(label) else None for label in source.columns)


def _follows(given: pd.Series, column: pd.Series) -> bool:
    """Whether `given` is `column` itself, or a monotone function of it such as its logarithm."""
    pairs = pd.DataFrame({0: typed_column(column), 1: typed_column(given)}).dropna()
    ordered = pairs.sort_values(0, kind="stable")[1]
    return ordered.is_monotonic_increasing or ordered.is_monotonic_decreasing


def _column(frame: pd.DataFrame, given: Any, what: str) -> tuple[Hashable, pd.Series]:
    """The name and the values of the groups or the time."""
    if _is_name(frame, given):
        name = find_column(frame, given)
        column = frame[name]
    else:
        source, (name, *more) = _by_value(frame, given, what)
        if more:
            raise ValueError(f"{what} must be one column, not {source.shape[1]}")
        column = source.iloc[:, 0].rename(what)
    column = typed_column(column) if what == "time" else column
    if (gaps := column.isna().to_numpy()).any():
        raise ValueError(
            f"{what} must be known for every row, but is missing in {gaps.sum():,}, first in row "
            f"{gaps.argmax() + 1}"
        )
    return name, column


def _ranks(time: pd.Series) -> np.ndarray:
    if time.dtype.kind not in "fM":
        raise ValueError(f"time must hold dates or numbers, not text such as {time[0][:40]!r}")
    return np.unique(time.to_numpy(), return_inverse=True)[1]


def _require_rows(known: np.ndarray, alpha: float, min_rows: int) -> None:
    # The folds that calibrate a row must hold 1 / alpha − 1 outcomes, or its region is everything.
    least = max(min_rows, FOLDS, np.ceil(np.ceil(1 / alpha - 1) * FOLDS / (FOLDS - 1)))
    if len(known) < least:
        needs = "a fit needs" if least == min_rows else f"regions for alpha = {alpha:g} need"
        raise ValueError(
            f"too few rows: {len(known):,} have an outcome, and {needs} at least {least:,.0f}"
        )
    for column in known.reshape(len(known), -1).T:
        others = len(known) - np.unique(column, return_counts=True)[1].max()
        if others < min(FOLDS, len(known) / FOLDS):
            raise ValueError(f"the target is all but constant: only {others} of its rows differ")

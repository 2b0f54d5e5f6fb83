"""Fit a model to a table so that some rows stay unseen, and calibrate its regions on those."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from questjax.models import Fitted, Model, Networks
from questjax.tasks.scoring.blocks import Columns, joined, log, taken
from questjax.tasks.scoring.coverage import (
    Calibration,
    Coverage,
    calibrate,
    is_enough,
    measure_coverage,
)
from questjax.tasks.scoring.dependence import signs_of_dependence
from questjax.tasks.scoring.folds import FOLDS, Split, runs, split_rows
from questjax.tasks.scoring.table_fit import TableFit
from questjax.tasks.scoring.training import Training, is_known

# With fewer, a network would have under five rows to tell it when to stop.
MIN_ROWS = 30
# JAX keeps 32 bits of a seed, so larger ones would silently repeat smaller ones.
SEED_LIMIT = 2**32


class HeldOut(NamedTuple):
    """The rows of each fold with its fit, and the `columns` of all these rows, fold after fold.

    The column `checked` marks the rows that count towards the `coverage`.
    """

    folds: list[tuple[np.ndarray, Fitted]]
    columns: Columns
    coverage: Coverage

    def each(self, measure: Callable[[Fitted, np.ndarray], Columns]) -> Columns:
        """More such columns, from `measure(fitted, rows)`."""
        return joined([measure(fitted, rows) for rows, fitted in self.folds])


def fit_table(
    training: Training,
    model: Model | None,
    key: jax.Array,
    alpha: float,
    *,
    every_row: bool = False,
) -> tuple[TableFit, HeldOut]:
    """A fit for new rows, and its evidence.

    If `every_row` of the table is to be scored instead, the last fold's fit stands in for it.
    """
    model = Networks() if model is None else model
    if isinstance(model, type) or not hasattr(model, "fit"):
        raise ValueError(f"model must be a model such as Networks() or Experts(), not {model!r}")
    fold_key, *keys = jax.random.split(key, FOLDS + 2)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(fold_key)))
    known = is_known(training.y)
    split = split_rows(rng, known, training.groups, training.time, alpha=alpha, every_row=every_row)
    references = _references(split, alpha)

    masks = [fold.learnt for fold in split.folds] + [split.final] * (not every_row)
    distinct, fits = {id(mask): mask for mask in masks}, {}
    for place, (name, mask) in enumerate(distinct.items()):
        log.info("fit %d of %d, on %s rows", place + 1, len(distinct), f"{mask.sum():,}")
        fits[name] = fit_rows(model, keys[place], training, mask)
    notes = [*training.notes, *_notes(training, split, every_row)]
    if not all(np.all(getattr(fit, "converged", True)) for fit in fits.values()):
        notes.append("a fit ended before it converged: regions are calibrated, but may be wide")

    log.info("calibrating on %s rows", f"{split.calibrating.sum():,}")
    folds = [(fold.rows, fits[id(fold.learnt)]) for fold in split.folds]
    held_out, calibration = _hold_out(training, split, folds, references, alpha)
    _warn_of_dependence(training, held_out.columns, calibration, alpha)
    fit = TableFit(
        dialect=training.dialect,
        columns=training.columns,
        encoding=training.encoding,
        input_range=training.input_range,
        targets=training.targets,
        outcomes=training.outcomes,
        model=model,
        fitted=fits[id(masks[-1])],
        x64=bool(jax.dtypes.canonicalize_dtype(float) == np.float64),
        alpha=float(alpha),
        calibration=calibration,
        coverage=held_out.coverage,
        notes=tuple(notes),
    )
    return fit, held_out


def fit_rows(model: Model, key: jax.Array, training: Training, mask: np.ndarray) -> Fitted:
    """A model that holds out rows of its own, to stop early, is told which belong together."""
    groups, more = _groups(training, mask), dict[str, Any]()
    if groups is not None and "groups" in inspect.signature(model.fit).parameters:
        more["groups"] = groups if len(np.unique(groups[mask])) > 1 else None
    return model.fit(key, training.x, training.y - training.outcomes.offset, mask, **more)


def _groups(training: Training, among: np.ndarray) -> np.ndarray | None:
    if training.groups is None and training.time is not None:
        return runs(training.time, among)
    return training.groups


def _references(split: Split, alpha: float) -> list[tuple[np.ndarray, bool]]:
    """For each fold, the rows that calibrate it, and whether it then tests the coverage.

    No row sets its own cutoff. In time only earlier rows do, where they are enough.
    """
    own = [fold.rows[split.calibrating[fold.rows]] for fold in split.folds]
    references = []
    for place in range(len(own)):
        earlier = np.concatenate([own[0][:0], *own[:place]])
        if split.forward and is_enough(len(earlier), alpha):
            references.append((earlier, True))
        else:
            references.append((np.concatenate([earlier, *own[place + 1 :]]), not split.forward))
    least = min(len(rows) for rows, _ in references)
    tested = sum(len(rows) for rows, (_, tests) in zip(own, references, strict=True) if tests)
    if not is_enough(least, alpha) or not tested:
        raise ValueError(
            f"too few rows: with groups or later rows held out, {least:,} are left to calibrate a "
            f"fold, and regions for alpha = {alpha:g} need at least {np.ceil(1 / alpha - 1):,.0f}"
        )
    return references


def _hold_out(
    training: Training,
    split: Split,
    folds: list[tuple[np.ndarray, Fitted]],
    references: list[tuple[np.ndarray, bool]],
    alpha: float,
) -> tuple[HeldOut, Calibration]:
    """Set each fold's outcomes against its fit, and calibrate each fold on others."""
    outcomes, x, y = training.outcomes, training.x, training.y
    groups, conformity = _groups(training, split.calibrating), np.full(len(y), np.nan)
    parts = [outcomes.levels(fitted, x[rows], y[rows]) for rows, fitted in folds]
    for (rows, _), part in zip(folds, parts, strict=True):
        conformity[rows] = part["conformity"]

    def calibration_on(rows: np.ndarray) -> Calibration:
        return calibrate(conformity[rows], None if groups is None else groups[rows])

    for (rows, fitted), part, (others, tests) in zip(folds, parts, references, strict=True):
        calibration = calibration_on(others)
        regions = outcomes.regions(fitted, x[rows], calibration.cutoff(alpha))
        part |= regions | {
            "row": rows,
            "observed": y[rows],
            "mode": outcomes.modes(fitted, x[rows]),
            "covered": outcomes.covers(fitted, x[rows], regions, y[rows]),
            "calibrated_level": calibration.level(conformity[rows]),
            "checked": split.calibrating[rows] & tests,
        }
    columns = joined(parts)
    coverage = measure_coverage(taken(columns, columns["checked"]), x, groups, alpha)
    return HeldOut(folds, columns, coverage), calibration_on(split.calibrating)


def _notes(training: Training, split: Split, every_row: bool) -> list[str]:
    notes = []
    if training.groups is not None:
        count = len(np.unique(training.groups))
        notes.append(f"the {count:,} groups are held out whole: the coverage is that of new groups")
    if training.time is not None:
        notes.append(
            f"the last {split.calibrating.sum():,} outcomes test fits to earlier rows: "
            "the coverage is that of later rows"
        )
    if split.forward and every_row:
        early = len(split.folds[-1].rows)
        notes.append(
            f"the first {early:,} rows are scored by a fit to later rows, and test nothing"
        )
    return notes


def _warn_of_dependence(
    training: Training, columns: Columns, calibration: Calibration, alpha: float
) -> None:
    checks = taken(columns, columns["checked"] & ~np.isnan(columns["level"]))
    # How deep an outcome lies, with the sign of its side, is an error that needs no scale.
    sides = np.nan_to_num(np.sign(checks["observed"] - checks["mode"])).T
    errors = np.atleast_2d(sides * (1 - checks["level"])).T
    messages = signs_of_dependence(training, checks["row"], errors) if len(errors) else []
    if not is_enough(round(calibration.independent), alpha):
        messages.append(
            f"the held-out rows tell only as much as {calibration.independent:.0f} independent "
            f"ones, too few for alpha = {alpha:g}: regions are wide, and may still cover too little"
        )
    if training.groups is not None and 2 * np.bincount(training.groups).max() > len(training.y):
        messages.append("one group has most of the rows, so the coverage of new groups is a guess")
    for message in messages:
        warnings.warn(message, stacklevel=4)

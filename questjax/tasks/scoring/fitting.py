"""Fit a model to a table so that some rows stay unseen, and calibrate its regions on those."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from questjax.models import Model
from questjax.tasks.scoring.blocks import Columns, joined, log, taken
from questjax.tasks.scoring.coverage import Coverage, calibrate, is_enough, measure_coverage
from questjax.tasks.scoring.dependence import Subjects, come_in_runs
from questjax.tasks.scoring.fits import Fits, Part, converged
from questjax.tasks.scoring.folds import Split, blocks, split_rows
from questjax.tasks.scoring.novelty import Roles
from questjax.tasks.scoring.strangers import calibrations, further_folds, seen_by, with_dependence
from questjax.tasks.scoring.table_fit import TableFit
from questjax.tasks.scoring.training import Training, is_known

# With fewer, a network would have under five rows to tell it when to stop.
MIN_ROWS = 30
# JAX keeps 32 bits of a seed, so larger ones would silently repeat smaller ones.
SEED_LIMIT = 2**32
IN_ORDER = (
    "errors come in runs along the order of the rows, so that order is taken as the time: else set "
    "time, groups or independent"
)


class HeldOut(NamedTuple):
    """The folds, and the `columns` of all their rows, fold after fold.

    The column `checked` marks the rows that count towards the `coverage`, which is that of `whom`.
    """

    parts: list[Part]
    columns: Columns
    coverage: Coverage
    whom: str

    def each(self, measure: Callable[[Part], Columns]) -> Columns:
        return joined([measure(part) for part in self.parts])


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
    training, roles, subjects = with_dependence(training, every_row)
    try:
        fit, held_out = _fit(
            training, Fits(training, model, key), roles, subjects, alpha, every_row
        )
    except ValueError as error:
        if not training.inferred:
            raise
        raise ValueError(f"{error}; {training.inferred}") from None
    explained = subjects or training.groups is not None or training.time is not None
    if not (every_row or explained or training.independent) and come_in_runs(
        training, held_out.columns
    ):
        training = training._replace(time=np.arange(len(training.y)), inferred=IN_ORDER)
        return fit_table(training, model, key, alpha)
    for message in (doubts := _doubts(training)):
        warnings.warn(message, stacklevel=3)
    return fit._replace(notes=(*doubts, *fit.notes)), held_out


def _fit(
    training: Training,
    fits: Fits,
    roles: Roles,
    subjects: Subjects | None,
    alpha: float,
    every_row: bool,
) -> tuple[TableFit, HeldOut]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(jax.random.fold_in(fits.key, 0))))
    known = is_known(training.y)
    split = split_rows(rng, known, training.groups, training.time, alpha=alpha, every_row=every_row)
    references = _references(split, alpha)
    reported = [fold.learnt for fold in split.folds] if every_row else [split.final]
    notes = [*training.notes, *_notes(training, split, every_row), *fits.settle(reported)]
    held_out = _hold_out(training, split, list(map(fits.part, split.folds)), references, alpha)
    encoding, outcomes, fitted = fits.on(reported[-1])
    if not all(map(converged, fits.made.values())):
        notes.append("a fit ended before it converged: regions are calibrated, but may be wide")

    seen = partial(seen_by, training, roles, subjects)
    further = [] if every_row else further_folds(rng, training, split, roles, subjects, alpha)
    calibration, strangers = calibrations(
        fits, split, held_out.columns, further, seen, subjects, alpha
    )
    fit = TableFit(
        dialect=training.dialect,
        columns=training.columns,
        encoding=encoding,
        seen=seen(reported[-1]),
        targets=training.targets,
        outcomes=outcomes,
        model=fits.model,
        fitted=fitted,
        x64=bool(jax.dtypes.canonicalize_dtype(float) == np.float64),
        alpha=float(alpha),
        calibration=calibration,
        strangers=strangers,
        coverage=held_out.coverage,
        notes=(*outcomes.notes, *notes),
    )
    return fit, held_out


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
    folds: list[Part],
    references: list[tuple[np.ndarray, bool]],
    alpha: float,
) -> HeldOut:
    """Set each fold's outcomes against its fit, and calibrate each fold on others."""
    log.info("calibrating on %s rows", f"{split.calibrating.sum():,}")
    y, groups = training.y, blocks(training.groups, training.time, split.calibrating)
    conformity = np.full(len(y), np.nan)
    parts = [outcomes.levels(fitted, x, y[rows]) for rows, x, outcomes, fitted in folds]
    for fold, part in zip(folds, parts, strict=True):
        conformity[fold.rows] = part["conformity"]

    for fold, part, (others, tests) in zip(folds, parts, references, strict=True):
        rows, x, outcomes, fitted = fold
        calibration = calibrate(conformity[others], None if groups is None else groups[others])
        regions = outcomes.regions(fitted, x, calibration.cutoff(alpha))
        part |= regions | {
            "row": rows,
            "observed": y[rows],
            "mode": outcomes.modes(fitted, x),
            "covered": outcomes.covers(fitted, x, regions, y[rows]),
            "calibrated_level": calibration.level(conformity[rows]),
            "checked": split.calibrating[rows] & tests,
            "declined": np.full(len(rows), "", object),
        }
    columns = joined(parts)
    coverage = measure_coverage(taken(columns, columns["checked"]), training.x, groups, alpha)
    whom = "training rows" if training.time is None else "later rows"
    whom += " of unseen groups" * (training.groups is not None)
    return HeldOut(folds, columns, coverage, whom)


def _notes(training: Training, split: Split, every_row: bool) -> list[str]:
    notes = [training.inferred] * bool(training.inferred)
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


def _doubts(training: Training) -> list[str]:
    """Warnings, which the notes keep."""
    doubts, groups = [], training.groups
    if (rows := is_known(training.y).sum()) < MIN_ROWS:
        doubts.append(f"{rows} outcomes are too few for regions to rely on")
    if groups is not None and 2 * np.bincount(groups).max() > len(groups):
        doubts.append("one group has most of the rows, so the coverage of new groups is a guess")
    return doubts

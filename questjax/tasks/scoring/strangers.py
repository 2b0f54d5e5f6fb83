"""Hold out rows that are as new to their fits as later rows and new subjects will be."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from questjax.data.encoding import is_subject, is_time
from questjax.tasks.scoring.blocks import Columns, joined, taken
from questjax.tasks.scoring.coverage import Calibration, Strangers, calibrate, is_enough
from questjax.tasks.scoring.dependence import MIN_SUBJECTS, Subjects, find_subjects, find_time
from questjax.tasks.scoring.fits import Fits
from questjax.tasks.scoring.folds import FOLDS, Fold, Split, blocks, farther, split_rows
from questjax.tasks.scoring.novelty import Roles, Seen, learn_seen
from questjax.tasks.scoring.training import Training, is_known

# Subjects are held out fold by fold until so many have been: fewer where a table is large enough
# for one split, since each of its fits takes long.
SUBJECTS_TESTED, SUBJECTS_TESTED_IF_LARGE = 100, 25


def with_dependence(training: Training, every_row: bool) -> tuple[Training, Roles, Subjects | None]:
    """What the table shows of a time and of subjects. Those that no row tells become groups."""
    if training.independent:
        times = [name for name, column in training.values.items() if is_time(column)]
        return training, Roles(free=times), None
    subjects = find_subjects(training) if training.groups is None else None
    roles, notes = Roles(find_time(training)), list(training.notes)
    # The table's own rows lie among its dates, and are of its subjects.
    served = "would not be covered as these are" if every_row else "is calibrated on such rows"
    if subjects:
        which = f"rows with the same {subjects.name!r} agree, like one subject's"
        if subjects.told_apart:
            roles = Roles(roles.time, subjects.own, [subjects.name] * is_subject(subjects.name))
            notes.append(f"{which}: a row of a subject that the fit never saw {served}")
        else:
            inferred = f"{which}, so they are held out together: else set groups or independent"
            training = training._replace(groups=subjects.groups, inferred=inferred)
    if roles.time is not None and training.time is None:
        notes.append(f"{roles.time!r} is taken as the time: a row later than the fit's {served}")
    return training._replace(notes=tuple(notes)), roles, subjects


def further_folds(
    rng: np.random.Generator,
    training: Training,
    split: Split,
    roles: Roles,
    subjects: Subjects | None,
    alpha: float,
) -> list[tuple[Fold, np.ndarray]]:
    """Folds whose rows are later than their fits' or of other subjects, and their rows' groups."""
    known, groups, time, found = is_known(training.y), training.groups, training.time, []
    if roles.time is not None:
        ranks = training.values[roles.time].rank(method="dense").fillna(0).to_numpy()
        # Without three moments among the outcomes there are no such folds.
        with suppress(ValueError):
            later = split_rows(rng, known, groups, ranks, alpha=alpha, every_row=False)
            later = later if time is None else split
            labels: Any = blocks(groups, ranks, later.calibrating)
            found += [(fold, labels) for fold in farther(later, ranks)]
    count = len(np.unique(subjects.groups[known])) if subjects and subjects.told_apart else 0
    if subjects and count >= MIN_SUBJECTS:
        whole = split_rows(rng, known, subjects.groups, time, alpha=alpha, every_row=True)
        wanted = SUBJECTS_TESTED if split.final.sum() == known.sum() else SUBJECTS_TESTED_IF_LARGE
        for rows, learnt in whole.folds[: math.ceil(FOLDS * wanted / count)]:
            found.append((Fold(rows[whole.calibrating[rows]], learnt), subjects.groups))
    return found


def seen_by(training: Training, roles: Roles, subjects: Subjects | None, mask: np.ndarray) -> Seen:
    groups = subjects.groups if subjects else training.groups
    groups = np.arange(len(mask)) if groups is None else groups
    return learn_seen(training.encoding, training.values, mask, groups, roles)


def calibrations(
    fits: Fits,
    split: Split,
    held_out: Columns,
    further: list[tuple[Fold, np.ndarray]],
    seen: Callable[[np.ndarray], Seen],
    subjects: Subjects | None,
    alpha: float,
) -> tuple[Calibration, Strangers]:
    """Sort the held-out rows into those that were familiar to their fits, and the others."""
    training, seen_in = fits.training, dict[int, Seen]()
    groups = blocks(training.groups, training.time, split.calibrating)

    def novelty(fold: Fold) -> np.ndarray:
        if id(fold.learnt) not in seen_in:
            seen_in[id(fold.learnt)] = seen(fold.learnt)
        values = training.values.iloc[fold.rows]
        return seen_in[id(fold.learnt)].levels(fits.on(fold.learnt).encoding, values)

    rows = held_out["row"]
    labels = subjects.groups[rows] if subjects else rows
    usual = {
        "levels": np.concatenate([novelty(fold) for fold in split.folds]),
        "conformities": held_out["conformity"],
        "groups": labels if groups is None else groups[rows],
        "shares": np.full(len(rows), 1 / split.calibrating.sum()),
    }
    usual = taken(usual, split.calibrating[rows])

    def calibration_on(rows: np.ndarray) -> Calibration:
        return calibrate(
            usual["conformities"][rows], None if groups is None else usual["groups"][rows]
        )

    familiar = usual["levels"].sum(1) == 0
    calibration = calibration_on(familiar if familiar.mean() > 0.5 else np.ones_like(familiar))
    if not is_enough(round(calibration.independent), alpha):
        (calibration := calibration_on(np.ones_like(familiar))).require(alpha)

    parts = [taken(usual, ~familiar)]
    for (rows, learnt), labels in further:
        done = [fold.rows for fold in split.folds if fold.learnt is learnt]
        if not len(rows := np.setdiff1d(rows, np.concatenate([rows[:0], *done]))):
            continue
        try:
            part = fits.part(Fold(rows, learnt))
        except ValueError:  # The model can't learn from so few rows, so later ones are declined.
            continue
        found = part.outcomes.levels(part.fitted, part.x, training.y[rows])["conformity"]
        levels = novelty(Fold(rows, learnt))
        columns = Strangers(levels, found, labels[rows], np.zeros(len(rows)))._asdict()
        parts.append(taken(columns, levels.sum(1) > 0))
    return calibration, Strangers(**joined(parts))

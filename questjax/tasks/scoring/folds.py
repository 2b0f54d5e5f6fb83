"""Which rows each fit must not see, so that they stand to it as new rows will to the last fit."""

import heapq
from typing import NamedTuple

import numpy as np

FOLDS = 5
# A fifth of this many rows fixes a coverage of 90 % to about 1.3 %, so one split is enough,
ROWS_FOR_ONE_SPLIT = 2500
# if that fifth holds a hundred groups, and five outcomes beyond their regions.
GROUPS_FOR_ONE_SPLIT, MISSES_FOR_ONE_SPLIT = 100 * FOLDS, 5 * FOLDS
# In time, the folds share out the rows from this point on: the later half, or the last fifth if
# one split is enough. With groups too, one point serves all folds, and lies between these.
LATER, LAST, LATER_IN_GROUPS = 0.5, 0.8, 0.7
# Rows in time are cut into runs, which are then taken as groups: many for a model to hold out, and
# few to tell what the calibrating rows are worth, since errors agree for as long as a fold lasts.
RUNS, LONG_RUNS = 25, 10


class Fold(NamedTuple):
    """Some rows, and a mask of those that their fit learns from. Folds may share a mask."""

    rows: np.ndarray
    learnt: np.ndarray


class Split(NamedTuple):
    """The folds, a mask for the fit for new rows, and a mask of the rows that calibrate it.

    If `forward`, the folds follow one another in time.
    """

    folds: list[Fold]
    final: np.ndarray
    calibrating: np.ndarray
    forward: bool = False


def split_rows(
    rng: np.random.Generator,
    known: np.ndarray,
    groups: np.ndarray | None,
    time: np.ndarray | None,
    *,
    alpha: float,
    every_row: bool,
) -> Split:
    """Hold out random rows, whole `groups`, or later rows. Only `known` rows are learnt from.

    If `every_row` is to be scored, each lies in a fold. Otherwise a large table needs one fit.
    """
    rows = known.sum()
    large = not every_row and rows >= max(ROWS_FOR_ONE_SPLIT, MISSES_FOR_ONE_SPLIT / alpha)
    if groups is None and time is not None:
        return _in_time(known, time, large, every_row)
    if groups is None:
        order = rng.permutation(len(known))
        # Rows with an outcome are dealt first, so that the folds get equally many of them.
        order = order[np.argsort(~known[order], kind="stable")]
        fold = np.argsort(order) % FOLDS
        groups = np.arange(len(known))
    else:
        fold = _deal(rng, groups, known)

    if time is not None:
        later = time >= _moments(time[known], np.array([LATER_IN_GROUPS]))[0]
        folds = [
            Fold(np.flatnonzero(fold == k), known & ~later & (fold != k)) for k in range(FOLDS)
        ]
        return Split(folds, known, known & later)
    if large and len(np.unique(groups[known])) >= GROUPS_FOR_ONE_SPLIT:
        held_out, learnt = known & (fold == 0), known & (fold != 0)
        part = np.full(len(known), -1)
        part[held_out] = _deal(rng, groups[held_out], known[held_out])
        folds = [Fold(np.flatnonzero(part == k), learnt) for k in range(FOLDS)]
        return Split(folds, learnt, held_out)
    folds = [Fold(np.flatnonzero(fold == k), known & (fold != k)) for k in range(FOLDS)]
    return Split(folds, known, known)


def farther(split: Split, time: np.ndarray) -> list[Fold]:
    """The folds of a `split` in time, each with all the later rows that can test its fit."""
    folds: dict[int, Fold] = {}
    for rows, learnt in split.folds:
        if len(tested := rows[split.calibrating[rows]]):
            later = np.flatnonzero(split.calibrating & (time >= time[tested].min()))
            folds.setdefault(id(learnt), Fold(later if split.forward else tested, learnt))
    return list(folds.values())


def blocks(
    groups: np.ndarray | None, time: np.ndarray | None, among: np.ndarray, runs: int = LONG_RUNS
) -> np.ndarray | None:
    """Which rows belong together: the `groups`, or even `runs` in time of those `among`."""
    if groups is not None or time is None:
        return groups
    earlier = np.searchsorted(np.sort(time[among]), time)
    return np.minimum(earlier * runs // among.sum(), runs - 1)


def _deal(rng: np.random.Generator, groups: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each row's fold. The groups go, in random order, to the fold with the fewest outcomes."""
    codes = np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(codes, known)
    if (count := np.count_nonzero(sizes)) < FOLDS:
        raise ValueError(f"too few groups: {count} have an outcome, and at least {FOLDS} must")
    fold, loads = np.empty(len(sizes), int), [(0.0, k) for k in range(FOLDS)]
    for group in rng.permutation(len(sizes)):
        load, fold[group] = loads[0]
        heapq.heapreplace(loads, (load + sizes[group], loads[0][1]))
    return fold[codes]


def _in_time(known: np.ndarray, time: np.ndarray, large: bool, every_row: bool) -> Split:
    """Each fold is a stretch of time, and its fit learns from what came before."""
    shares = np.linspace(LAST if large else LATER, 1, FOLDS, endpoint=False)
    starts = _moments(time[known], shares)
    if len(starts) == 1:
        # A second fold is needed to check the coverage.
        starts = np.unique(time[known])[-2:]
    early = time < starts[0]
    first, stretch = known & early, np.searchsorted(starts, time, side="right") - 1
    folds = [
        Fold(np.flatnonzero(stretch == k), first if large else known & (time < start))
        for k, start in enumerate(starts)
    ]
    if every_row:
        folds.append(Fold(np.flatnonzero(early), known & ~early))
    return Split(folds, known, known & ~early, forward=True)


def _moments(time: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The distinct moments before which most nearly these `shares` of the rows lie."""
    moments, earlier = np.unique(np.sort(time), return_index=True)
    if len(moments) < 3:
        raise ValueError(f"time must have at least 3 different values, not {len(moments)}")
    nearest = np.abs(earlier[1:, None] - shares * len(time)).argmin(0)
    return moments[1:][np.unique(nearest)]

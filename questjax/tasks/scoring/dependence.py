"""Whether rows depend on one another: how much that costs, and whether a table shows it."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from questjax.data.encoding import is_subject, is_time
from questjax.tasks.scoring.blocks import Columns, taken
from questjax.tasks.scoring.folds import FOLDS, LONG_RUNS
from questjax.tasks.scoring.training import Training, is_known

# A correlation counts if it is this large, and this many standard errors from none.
MIN_CORRELATION, MIN_ERRORS = 0.25, 4.0
# Two columns that order the rows with this rank correlation tell the same time.
SAME_ORDER = 0.9
# Fewer subjects than this can't calibrate 90 % regions for new ones.
MIN_SUBJECTS = 10
# A group is set against the mean of this many groups with the nearest inputs.
NEIGHBOURS = 2
# No more groups than this are searched for their neighbours, and no more groupings are examined.
MAX_SEARCHED, MAX_GROUPINGS = 2000, 8
# If the table has under this share of the values that a subject's own inputs could take, a new
# subject will have others. With over the second share, they number the subjects.
FEW_TAKEN, MOST_TAKEN = 0.01, 0.9
# A curve with one peak rises and falls by twice its range, and ten unrelated subjects by 3.3 times.
MAX_SMOOTH_TRAVEL = 2.5


class Subjects(NamedTuple):
    """Groups of rows with an effect of their own, which the column `name` shows."""

    name: Hashable
    groups: np.ndarray
    own: tuple[Hashable, ...]  # the numbers that tell a new subject, unless a category does
    told_apart: bool  # whether a new row shows if its subject is new


def within_groups(values: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """The correlation of two `values` of one group, and its standard error if it were none.

    It is Σ zᵢ zⱼ over the ordered pairs within groups, divided by their number.
    """
    z, codes = _standard(values), np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(codes).astype(float)
    if not (pairs := sizes @ (sizes - 1)):
        return 0.0, np.inf
    return float((np.sum(np.bincount(codes, z) ** 2) - z @ z) / pairs), float(np.sqrt(2 / pairs))


def independent_rows(values: np.ndarray, groups: np.ndarray | None) -> float:
    """How many independent rows would tell as much: n / (1 + (m − 1) ρ), Kish's design effect.

    Here m is the size of an average row's group, and ρ the correlation within groups.
    """
    if groups is None:
        return float(len(values))
    sizes = np.unique(groups, return_counts=True)[1].astype(float)
    correlation = np.clip(within_groups(values, groups)[0], 0, 1)
    return float(len(values) / (1 + (sizes @ sizes / len(values) - 1) * correlation))


def find_time(training: Training) -> Hashable | None:
    """The input that orders the rows in time. Of several, the one on which outcomes depend."""
    ranks = training.values[list(training.encoding.quantities)].rank(method="dense")
    if training.time is not None:
        return next((name for name in ranks if np.all(ranks[name] - 1 == training.time)), None)
    dated = [name for name in ranks if is_time(training.values[name])]
    names = [name for name in dated if ranks[name].max() > 2] or dated[:1]
    names = [name for name in names if training.values[name].dtype.kind == "M"] or names
    if len(names) == 1:
        return names[0]
    # Under any other name, a column that the table is sorted by may be the time.
    names = names or [n for n in ranks if _is_sorted(ranks[n]) and ranks[n].max() >= LONG_RUNS]
    if not names:
        return None
    left, known = _unexplained(training, names), is_known(training.y)
    places = {name: ranks[name][known].rank(method="first").to_numpy() for name in names}
    found = {name: max(_with_next(each, places[name]) for each in left.T) for name in names}
    best = max(names, key=found.__getitem__)
    for name in names:
        if _is_clear(*found[name]) and abs(ranks[name].corr(ranks[best])) < SAME_ORDER:
            raise ValueError(
                f"outcomes depend on both {best!r} and {name!r}: set time to the column in which "
                "new rows will be later, or set independent if they will be among these"
            )
    return best if dated or _is_clear(*found[best]) else None


def find_subjects(training: Training) -> Subjects | None:
    """The recurring labels or values whose rows agree most in what the inputs leave unexplained."""
    known, plain, candidates = is_known(training.y), _unexplained(training, []), []
    for name, groups in _groupings(training):
        # A category's flags would explain its effect away.
        left = _unexplained(training, [name]) if name in training.encoding.categories else plain
        if _is_clear(*(found := max(within_groups(each, groups[known]) for each in left.T))):
            candidates.append((found, name, groups, left))
    candidates.sort(key=lambda candidate: candidate[0], reverse=True)
    judged = [_judged(training, *candidate[1:]) for candidate in candidates[:MAX_GROUPINGS]]
    return max(filter(None, judged), key=lambda pair: pair[0], default=(0, None))[1]


def come_in_runs(training: Training, held_out: Columns) -> bool:
    """Whether the errors of rows that follow one another agree, in an order that no column has."""
    # In a sorted table neighbours err alike for that reason alone, and a new row shows its place.
    if any(map(_is_sorted, np.column_stack([training.y, training.x])[is_known(training.y)].T)):
        return False
    checks = taken(held_out, held_out["checked"] & ~np.isnan(held_out["level"]))
    # How deep an outcome lies, with the sign of its side, is an error that needs no scale.
    sides = np.nan_to_num(np.sign(checks["observed"] - checks["mode"])).T
    errors = np.atleast_2d(sides * (1 - checks["level"]))
    return any(_is_clear(*_with_next(error, checks["row"])) for error in errors)


def _groupings(training: Training) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Each column but the dates, and all inputs as one, if most rows share theirs with another."""
    encoding, values = training.encoding, training.values
    dated = [name for name in values if is_time(values[name])]
    columns = {name: values.get(name, training.inputs[name]) for name in training.inputs}
    candidates = [
        (name, pd.factorize(column, use_na_sentinel=False)[0])
        for name, column in columns.items()
        if name not in dated and encoding.formats[name].kind != "empty"
    ]
    if others := [name for name in encoding.quantities if name not in dated]:
        candidates.append((values[others].nunique().idxmax(), _together(values[others])))
    for name, groups in candidates:
        sizes = np.bincount(groups)
        # A few categories are the levels of a factor, and a row with another is simply unseen.
        least = MIN_SUBJECTS if name in encoding.categories else FOLDS
        if np.sum(sizes > 1) >= least and 2 * sizes[sizes > 1].sum() > len(groups):
            yield name, groups


def _judged(
    training: Training, name: Hashable, groups: np.ndarray, left: np.ndarray
) -> tuple[tuple[bool, float], Subjects] | None:
    """How strongly these `groups` are subjects, if they are, given what is `left` to explain."""
    encoding, known = training.encoding, is_known(training.y)
    numbers = pd.DataFrame(encoding.numbers(training.values), columns=list(encoding.quantities))
    named = name not in encoding.quantities or is_subject(name)
    own = numbers.loc[:, [_goes_with(numbers[column], groups, named) for column in numbers]]
    # Subjects who share one number are told apart by their others.
    groups = groups if named else _together(own)
    _, first, codes = np.unique(groups[known], return_index=True, return_inverse=True)
    places = own.fillna(own.median()).to_numpy()[known][first]
    if len(first) < FOLDS or len(first) == len(codes):
        return None
    correlation, error, means = max(
        (_own_effect(each, codes, places) for each in left.T), key=lambda found: found[0]
    )
    if not _is_clear(correlation, error):
        return None
    steps = [np.diff(np.unique(column)) for column in places.T]
    taken = len(first) * np.prod([1 / (1 + s.sum() / s.min()) for s in steps if len(s)])
    smooth, is_label = False, name in encoding.rules
    if not named:
        values = own[name].to_numpy()[known][first]
        travel = np.abs(np.diff(means[np.argsort(values)])).sum()
        smooth, is_label = travel < MAX_SMOOTH_TRAVEL * np.ptp(means), _are_codes(values)
    # Values on a smooth curve are settings, such as doses: a row that has one is no stranger.
    told_apart = bool(is_label or smooth or taken < FEW_TAKEN)
    telling = tuple(own) if told_apart and name not in encoding.categories else ()
    return (not smooth, correlation), Subjects(name, groups, telling, told_apart)


def _are_codes(values: np.ndarray) -> bool:
    """Whether whole numbers have five digits, as a postcode has, or nearly all in their range."""
    distinct = np.unique(values[~np.isnan(values)])
    full = len(distinct) > MOST_TAKEN * (np.ptp(distinct) + 1)
    return bool(np.all(distinct % 1 == 0) and (full or distinct[0] >= 10_000))


def _goes_with(column: pd.Series, groups: np.ndarray, exactly: bool) -> bool:
    """Whether `column` is fixed within `groups`: exactly, or half the way from chance to that."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    order = np.argsort(groups, kind="stable")
    same = (np.diff(codes[order]) == 0)[np.diff(groups[order]) == 0].mean()
    chance = np.sum((np.bincount(codes) / len(codes)) ** 2)
    return bool(same == 1 or (not exactly and same > (1 + chance) / 2))


def _own_effect(left: np.ndarray, codes: np.ndarray, places: np.ndarray) -> tuple:
    """The correlation within groups, its standard error, and the groups' means.

    What the nearest groups share is the effect of their `places`, and is not counted.
    """
    sizes = np.bincount(codes)
    means = np.bincount(codes, left) / sizes
    if not places.size:
        return *within_groups(left, codes), means
    places = np.apply_along_axis(_standard, 0, places)
    searched = np.arange(0, len(sizes), -(-len(sizes) // MAX_SEARCHED))
    nearest = KDTree(places).query(places[searched], NEIGHBOURS + 1)[1]
    # Among groups at one place, the group itself need not come first.
    nearest = np.where(nearest == searched[:, None], nearest[:, :1], nearest)[:, 1:]
    noise = np.sum((left - means[codes]) ** 2) / (len(left) - len(sizes))
    # The variance that noise gives a group's mean less that of its k neighbours, over its own.
    chance = 1 / sizes[searched] + (1 / sizes[nearest]).mean(1) / NEIGHBOURS
    # The rest of that variance is 1 + 1/k times the variance of the groups' own effects.
    excess = (means[searched] - means[nearest].mean(1)) ** 2 - noise * chance
    effect = max(np.average(excess, weights=chance**-2), 0) / (1 + 1 / NEIGHBOURS)
    total = effect + noise or 1
    return effect / total, noise * np.sqrt(2 / np.sum(chance**-2)) / total, means


def _unexplained(training: Training, without: list[Hashable]) -> np.ndarray:
    """(known row, target): what a straight trend in the other columns' inputs leaves over."""
    rules, known = training.encoding.rules, is_known(training.y)
    used = [name not in without for name, rule in rules.items() for _ in rule.names(name)]
    x, y = training.x[known][:, used], training.y[known].reshape(known.sum(), -1)
    x, y = ((part - part.mean(0)) / np.where(np.ptp(part, 0), part.std(0), 1) for part in (x, y))
    # What an exact trend leaves is rounding, which agrees in rows with the same inputs.
    return (y - x @ np.linalg.lstsq(x, y)[0]).round(6)


def _is_sorted(column: ArrayLike) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() != (steps <= 0).all())


def _together(columns: pd.DataFrame) -> np.ndarray:
    return pd.factorize(pd.util.hash_pandas_object(columns, index=False))[0]


def _with_next(values: np.ndarray, places: np.ndarray) -> tuple[float, float]:
    """The correlation of `values` whose `places` follow one another, and its standard error."""
    order = np.argsort(places)
    z = _standard(values)[order]
    products = (z[1:] * z[:-1])[np.diff(places[order]) == 1]
    return (float(products.mean()), len(products) ** -0.5) if len(products) else (0.0, np.inf)


def _is_clear(correlation: float, error: float) -> bool:
    return correlation > max(MIN_CORRELATION, MIN_ERRORS * error)


def _standard(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, float)
    return (values - values.mean()) / (values.std() or 1)

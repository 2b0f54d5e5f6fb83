"""Whether rows depend on one another: how much that costs, and whether a table shows it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from questjax.data.encoding import is_identifier, is_time, typed_column
from questjax.tasks.scoring.training import Training, is_known

# A correlation is worth a warning if it is this large, and this many standard errors from none.
MIN_CORRELATION, MIN_ERRORS = 0.25, 4.0
# Fewer groups are the levels of a factor, which new rows will have too.
MIN_GROUPS = 20
# A group is set against the mean of this many groups with the nearest inputs.
NEIGHBOURS = 2
# No more groups than this are searched for their neighbours.
MAX_SEARCHED = 2000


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


def signs_of_dependence(training: Training, rows: np.ndarray, errors: np.ndarray) -> list[str]:
    """What speaks for groups or a time that were not given. `errors` is (held-out row, target)."""
    signs = []
    if training.groups is None:
        for which, groups in _groupings(training):
            held_out = (within_groups(error, groups[rows]) for error in errors.T)
            if any(_is_clear(*found) for found in (*held_out, *_own_effects(training, groups))):
                signs.append(
                    f"rows with the same {which} have errors that agree, so the coverage holds "
                    "only for more rows of the same subjects: for new ones, set groups"
                )
                break
    if training.time is None and training.groups is None and not signs:
        for which, time in _orders(training):
            places = np.argsort(np.argsort(time, kind="stable"))[rows]
            if any(_is_clear(*_with_next(error, places)) for error in errors.T):
                signs.append(
                    f"errors come in runs along {which}, so the coverage holds only for rows "
                    "among these: for later rows set time, or for new batches groups"
                )
                break
    return signs


def _groupings(training: Training) -> Iterator[tuple[str, np.ndarray]]:
    """Identifiers, and the inputs as a whole, if most rows share theirs with another."""
    candidates = {
        repr(name): pd.factorize(column, use_na_sentinel=False)[0]
        for name, column in training.inputs.items()
        if is_identifier(training.encoding, column)
    }
    candidates["inputs"] = np.unique(training.x, axis=0, return_inverse=True)[1].ravel()
    for which, groups in candidates.items():
        sizes = np.bincount(groups)
        if np.sum(sizes > 1) >= MIN_GROUPS and 2 * sizes[sizes > 1].sum() > len(groups):
            yield which, groups


def _own_effects(training: Training, groups: np.ndarray) -> Iterator[tuple[float, float]]:
    """For each target, the correlation within groups of what other groups leave unexplained.

    A model can recognise a subject by inputs that are the subject's own, and then its held-out
    errors show nothing. So here a straight trend and the nearest other groups predict instead.
    """
    known = is_known(training.y)
    x, y = training.x[known], training.y[known].reshape(known.sum(), -1)
    _, first, codes = np.unique(groups[known], return_index=True, return_inverse=True)
    own = x[first][:, (x == x[first][codes]).all(0)]
    # Inputs with few values are a design, whose cells new rows will share.
    if len(first) < MIN_GROUPS or not any(2 * len(np.unique(c)) > len(first) for c in own.T):
        return
    places = np.apply_along_axis(_standard, 0, own)
    searched = np.arange(0, len(first), -(-len(first) // MAX_SEARCHED))
    nearest = KDTree(places).query(places[searched], NEIGHBOURS + 1)[1][:, 1:]
    basis = np.column_stack([np.ones(len(x)), np.apply_along_axis(_standard, 0, x)])
    sizes = np.bincount(codes)
    # The variance that noise gives a group's mean less that of its k neighbours, over its own.
    chance = 1 / sizes[searched] + (1 / sizes[nearest]).mean(1) / NEIGHBOURS
    for target in np.apply_along_axis(_standard, 0, y).T:
        left = target - basis @ np.linalg.lstsq(basis, target)[0]
        means = np.bincount(codes, left) / sizes
        noise = np.sum((left - means[codes]) ** 2) / max(len(left) - len(first), 1)
        # The rest of that variance is 1 + 1/k times the variance of the groups' own effects.
        excess = (means[searched] - means[nearest].mean(1)) ** 2 - noise * chance
        effect = max(np.average(excess, weights=chance**-2), 0) / (1 + 1 / NEIGHBOURS)
        if total := effect + noise:
            yield effect / total, noise * np.sqrt(2 / np.sum(chance**-2)) / total


def _orders(training: Training) -> Iterator[tuple[str, np.ndarray]]:
    """The columns that may tell the time, and the order of the rows."""
    for name, column in training.inputs.items():
        if is_time(training.encoding, name):
            yield repr(name), typed_column(column).rank(na_option="bottom").to_numpy()
    steps = np.diff(training.y[is_known(training.y)], axis=0)
    # In a table sorted by its target, neighbours err alike for that reason alone.
    if not np.any((steps >= 0).all(0) | (steps <= 0).all(0)):
        yield "the order of the rows", np.arange(len(training.y))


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

"""How new a row is to a fit: a level for each way of being new, and 0 where it is familiar.

The ways are: far from the seen values of a column, missing where none was, of an unseen category,
of an unseen subject, and apart from all seen rows. A level rises by one as the distance doubles.
"""

import zlib
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

from questjax.data.encoding import Encoding

# A seen value vouches for those within three times the distance to its tenth neighbour. Even in a
# tail as heavy as Cauchy's, a row of the same source goes further once in about 2n times.
NEIGHBOURS, REACH = 10, 3.0
# Fewer values than this, such as three doses, vouch only for themselves, as float32 has them.
MIN_STEPS, ROUNDING = 5, 1e-7
# However dense the values, each vouches for this share of the column's range.
MIN_REACH = 0.03
# Level 1 ends this share of the column's range beyond the familiar values.
FIRST_LEVEL = 1 / 8
# Rows are summed up by k-means centres of at least so many rows, so that none gives a row away.
MAX_CENTRES, ROWS_PER_CENTRE, MIN_CLUSTER, MAX_CLUSTERED = 32, 25, 5, 5000
# A row is apart if it is this many times as far from the centres as any seen row.
APART = 2.0
# Added to the correlations, so that a column which others determine may be off by a rounding.
RIDGE = 1e-3


class Roles(NamedTuple):
    """The inputs that tell the `time`, that tell a `subject`, and that may have any value."""

    time: Hashable | None = None
    subject: Collection[Hashable] = ()
    free: Collection[Hashable] = ()


class Seen(NamedTuple):
    """What a fit saw of the columns that hold numbers or dates. Its encoding has the categories."""

    stretches: np.ndarray  # (stretch, 3): a column's place, and two ends of its familiar values
    first_level: np.ndarray  # (column,)
    complete: np.ndarray  # (column,): whether no value was missing
    own: np.ndarray  # (column,): whether it tells subjects apart
    subjects: np.ndarray  # a checksum of each one's own values
    whitening: np.ndarray  # (column, axis): to axes on which a row is apart at a distance of 1
    centres: np.ndarray  # (centre, axis)

    def levels(self, encoding: Encoding, values: pd.DataFrame) -> np.ndarray:
        """(row, way), in the order of `ways`."""
        numbers = encoding.numbers(values)
        far = np.zeros(numbers.shape)
        for place, column in enumerate(numbers.T):
            ends = self.stretches[self.stretches[:, 0] == place, 1:].ravel()
            after = np.searchsorted(ends, column)
            beside = np.r_[-np.inf, ends, np.inf]
            outside = np.minimum(column - beside[after], beside[after + 1] - column)
            far[:, place] = np.where(after % 2, 0, outside) / self.first_level[place]
        unseen = [rule.is_unseen(values[name]) for name, rule in encoding.categories.items()]
        stranger = self.own.any() & ~np.isin(_checksums(numbers[:, self.own]), self.subjects)
        # Where one column says why a row is far, the columns together add nothing.
        apart = _distances(numbers, self.whitening, self.centres) - 1
        apart[((far > 0) & self.whitening.any(1)).any(1)] = 0
        missing = np.isnan(numbers) & self.complete
        ways = [_level(far), missing, *unseen, stranger, _level(apart)]
        return np.column_stack(ways).astype(np.int8)

    def ways(self, encoding: Encoding) -> list[str]:
        names = list(encoding.quantities)
        own = ", ".join(repr(name) for name, is_own in zip(names, self.own, strict=True) if is_own)
        return [
            *(f"{name!r} is beyond the training values" for name in names),
            *(f"{name!r} is missing" for name in names),
            *(f"{name!r} is an unseen category" for name in encoding.categories),
            f"no training row has its {own}",
            "its inputs together are far from all training rows",
        ]


def learn_seen(
    encoding: Encoding, values: pd.DataFrame, mask: np.ndarray, groups: np.ndarray, roles: Roles
) -> Seen:
    """What the rows in `mask` show. A value that recurs within one of the `groups` counts once."""
    names, whole = list(encoding.quantities), encoding.numbers(values)
    numbers, groups, stretches = whole[mask], groups[mask], [np.empty((0, 3))]
    for place, (name, column) in enumerate(zip(names, numbers.T, strict=True)):
        once = pd.DataFrame({"group": groups, "value": column}).dropna().drop_duplicates()["value"]
        ends = _stretches(once.to_numpy(), 0 if name == roles.time else MIN_REACH)
        if name == roles.time and len(once):
            ends = ends.clip(np.nextafter(once.min(), -np.inf), once.max())
        ends = np.array([[-np.inf, np.inf]]) if name in roles.free else ends
        stretches.append(np.insert(ends, 0, place, axis=1))
    # One ruler for all fits, so that their levels can be compared.
    ranges = np.nanmax(whole, 0) - np.nanmin(whole, 0)
    own = np.array([name in roles.subject for name in names], bool)
    joint = np.array([name != roles.time and name not in roles.free for name in names], bool)
    return Seen(
        np.concatenate(stretches),
        FIRST_LEVEL * np.where(ranges > 0, ranges, 1),
        ~np.isnan(numbers).any(0),
        own,
        np.unique(_checksums(numbers[:, own])),
        *_cloud(numbers, joint, groups),
    )


def _stretches(values: np.ndarray, least: float) -> np.ndarray:
    """The ends (stretch, 2) of the values for which the nearest of these `values` vouches."""
    distinct = np.unique(values)
    if not len(distinct):
        return np.empty((0, 2))

    def distance(among: np.ndarray, neighbour: int) -> np.ndarray:
        ordered, rank = np.sort(among), min(neighbour, len(among) - 1)
        window = np.searchsorted(ordered, distinct)[:, None] + np.arange(-rank, rank + 1)
        near = np.pad(ordered, rank, constant_values=np.inf)[window + rank]
        return np.sort(np.abs(near - distinct[:, None]))[:, rank]

    reach = np.maximum(REACH * distance(values, NEIGHBOURS), ROUNDING * np.abs(distinct))
    if len(distinct) >= MIN_STEPS:
        # Values that recur, such as whole numbers, vouch for the next two steps.
        reach = np.maximum(reach, distance(distinct, 2))
        reach = np.maximum(reach, least * np.ptp(np.quantile(values, [0.01, 0.99])))
    middles = np.r_[-np.inf, (distinct[1:] + distinct[:-1]) / 2, np.inf]
    low = np.maximum(np.nextafter(distinct - reach, -np.inf), middles[:-1])
    high = np.minimum(distinct + reach, middles[1:])
    gap = low[1:] > high[:-1]
    return np.column_stack([low[np.r_[True, gap]], high[np.r_[gap, True]]])


def _cloud(numbers: np.ndarray, used: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
    """The whitening and the centres of the `used` columns, if there are rows enough to tell."""
    used = used & ~np.isnan(numbers).any(0) & (np.ptp(numbers, axis=0) > 0)
    rows = np.unique(numbers[:, used], axis=0)
    count, width = min(len(rows), len(np.unique(groups))), used.sum()
    if width < 2 or count < max(ROWS_PER_CENTRE, MIN_CLUSTER * width):
        return np.zeros((len(used), 1)), np.zeros((1, 1))
    variances, axes = np.linalg.eigh(np.corrcoef(rows.T) + RIDGE * np.eye(width))
    whitening = np.zeros((len(used), width))
    whitening[used] = axes / np.sqrt(variances) / rows.std(0)[:, None]
    points = rows[:: -(-len(rows) // MAX_CLUSTERED)] @ whitening[used]
    found = KMeans(min(count // ROWS_PER_CENTRE, MAX_CENTRES), random_state=0).fit(points)
    centres = found.cluster_centers_[np.bincount(found.labels_) >= MIN_CLUSTER]
    radius = APART * _distances(numbers, whitening, centres).max()
    return whitening / radius, centres / radius


def _distances(numbers: np.ndarray, whitening: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """From each row to its nearest centre, and NaN if the row has a gap."""
    used = whitening.any(1)
    points = numbers[:, used] @ whitening[used]
    return KDTree(centres).query(np.nan_to_num(points))[0] + 0 * points[:, 0]


def _checksums(numbers: np.ndarray) -> np.ndarray:
    """Of the first 32 bits of each number, so that writing a table as text changes none."""
    with np.errstate(over="ignore"):
        rows = np.nan_to_num(numbers + 0.0, nan=np.inf).astype("<f4")
    return np.array([zlib.crc32(row.tobytes()) for row in rows], np.uint32)


def _level(distance: np.ndarray) -> np.ndarray:
    doublings = np.ceil(np.log2(np.fmax(distance, 1))).clip(max=100)
    return np.where(distance > 0, 1 + doublings, 0)

"""What a whole column holds: numbers, times, dates or text, and in which convention."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from questjax.data.tables.cells import (
    COMPACT,
    CURRENCIES,
    TEXT,
    date_spellings,
    fold,
    hours,
    is_missing,
    number,
    tidy,
    without_zone,
)

# A column is of a kind if this share of its cells are, or all but one. Fewer faults than that
# are slips, and more suggest codes such as 1, 2, 3a.
MIN_SHARE = 0.8
# Among many different values, a few words such as "unknown" or "<0.5" are gaps however common.
MANY_VALUES, FEW_WORDS = 20, 3
# Leading zeros, or more digits than a float holds, mark a code and not a quantity.
CODE = re.compile(r"0\d+|\d{17,}")
# Names under which 20240131 is a date and not an amount.
DATE_NAME = re.compile(
    r"(?<![a-z])(date|day|dt|datum|fecha|yyyymmdd)(?![a-z])|date$", re.IGNORECASE
)
# How many distinct cells are searched for one that shows the user how the column was read.
MAX_EXAMINED = 10_000
# Under this key, a frame's `attrs` has for each column the cells that became gaps, such as "<0.5".
UNREAD = "unread"


class Choice(NamedTuple):
    """A convention that a cell such as 1,234 or 01/02/2024 may leave open."""

    option: str
    answers: tuple[str, str]


CHOICES = {
    "numbers": Choice("decimal", (".", ",")),
    "dates": Choice("dates", ("day-first", "month-first")),
}


class Format(NamedTuple):
    """How a column was read, so that the same column of another table can be read alike."""

    kind: Literal["numbers", "times", "dates", "text", "empty"]
    unit: str = ""
    faults: frozenset[str] = frozenset()


class Readings(NamedTuple):
    """A column's distinct cells, with their values under each answer to the kind's `Choice`."""

    format: Format
    texts: np.ndarray
    codes: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def evidence(self) -> set[str]:
        """The answers that some cell insists on."""
        if self.format.kind not in CHOICES:
            return set()
        first, second = pd.notna(self.first), pd.notna(self.second)
        insists = (np.any(first & ~second), np.any(second & ~first))
        return {a for a, i in zip(CHOICES[self.format.kind].answers, insists, strict=True) if i}


class Columns(NamedTuple):
    values: pd.DataFrame
    formats: dict[Hashable, Format]
    conventions: dict[str, str]


def read_columns(
    cells: pd.DataFrame,
    notes: list[str],
    *,
    formats: Mapping[Hashable, Format],
    given: Mapping[str, str | None],
    assumed: Mapping[str, str],
) -> Columns:
    """Every column as float64, datetime64 or text, in the format that `formats` has for it.

    An open convention is settled by `given`, then by the column's other cells, then by the other
    columns, and last by `assumed`. Failing all these it is an error.
    """
    values, found, readings = {}, {}, {}
    for name, column in cells.items():
        wanted = formats.get(name) or (Format("dates") if _has_compact_dates(column) else None)
        if typed := _already_typed(column, wanted):
            values[name], found[name] = typed
        else:
            readings[name] = _readings(column, wanted)
            found[name] = readings[name].format

    conventions = dict(assumed)
    for kind, (option, _) in CHOICES.items():
        seen = set().union(*(r.evidence() for r in readings.values() if r.format.kind == kind))
        if len(seen) > 1 and not given.get(option):
            conventions.pop(option, None)
        elif answer := given.get(option) or next(iter(seen), None):
            conventions[option] = answer
    for name, reading in readings.items():
        values[name] = _settle(cells[name], reading, given, conventions, notes)
    frame = pd.DataFrame({name: values[name] for name in cells}, index=range(len(cells)))
    frame.attrs[UNREAD] = {name: [min(each.faults)] for name, each in found.items() if each.faults}
    return Columns(frame, found, conventions)


def _has_compact_dates(column: pd.Series) -> bool:
    if not DATE_NAME.search(str(column.name)):
        return False
    texts = [tidy(_as_text(cell)) for cell in column.dropna().iloc[:MAX_EXAMINED]]
    filled = [text for text in texts if not is_missing(text)]
    return bool(filled) and all(map(COMPACT.fullmatch, filled))


def _already_typed(column: pd.Series, wanted: Format | None) -> tuple[Any, Format] | None:
    """The values of a column whose type leaves nothing to read."""
    kind = wanted.kind if wanted else None
    # Parquet and databases give exact decimals as objects. Their point is never in doubt.
    exact = column.dtype == object and pd.api.types.infer_dtype(column) == "decimal"
    if (exact or column.dtype.kind in "iuf") and kind in (None, "numbers", "times", "empty"):
        return column.to_numpy(float, na_value=np.nan), wanted or Format("numbers")
    if column.dtype.kind == "m" and kind in (None, "times"):
        return (column / pd.Timedelta(hours=1)).to_numpy(float), Format("times")
    if column.dtype.kind == "M" and kind in (None, "dates"):
        return _naive(pd.to_datetime(column, utc=True)), Format("dates")
    return None


def _readings(column: pd.Series, wanted: Format | None) -> Readings:
    if isinstance(column.dtype, pd.CategoricalDtype) and wanted is None:
        wanted = Format("text")
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(_as_text, na_action="ignore").astype(TEXT)
    codes, distinct = pd.factorize(column.fillna(""))
    if wanted in (None, Format("numbers")) and _has_plain_decimals(distinct):
        numbers = distinct.where(distinct != "").astype(float).to_numpy()
        unread = np.full(len(numbers), np.nan)
        return Readings(Format("numbers"), distinct.to_numpy(object), codes, numbers, unread)
    texts = np.array([tidy(text) for text in distinct.tolist()], object)
    # How often each cell occurs, with gaps not counted.
    counts = np.bincount(codes, minlength=len(texts)) * [not is_missing(text) for text in texts]
    words = np.array([text or None for text in texts], object)
    as_text = Readings(Format("text"), texts, codes, words, words)

    if wanted is None or wanted.kind == "empty":
        if not counts.any():
            gaps = np.full(len(texts), np.nan)
            return Readings(Format("empty"), texts, codes, gaps, gaps)
        filled = texts[counts > 0]
        if all(map(str.isdecimal, filled)) and any(map(CODE.fullmatch, filled)):
            return as_text
        for kind in ("numbers", "dates", "times"):
            first, second, unit = _values(kind, texts, counts, None)
            faulty = pd.isna(first) & pd.isna(second) & (counts > 0)
            good, bad = counts[~faulty].sum(), counts[faulty].sum()
            stand_ins = faulty.sum() <= FEW_WORDS and np.sum(counts[~faulty] > 0) >= MANY_VALUES
            if good >= MIN_SHARE * (good + bad) or bad == 1 < good or stand_ins:
                found = Format(kind, unit, frozenset(texts[faulty]))
                return Readings(found, texts, codes, first, second)
        return as_text
    if wanted.kind == "text":
        return as_text

    first, second, _ = _values(wanted.kind, texts, counts, wanted.unit)
    faulty = pd.isna(first) & pd.isna(second) & (counts > 0)
    novel = faulty & [text not in wanted.faults for text in texts]
    if 2 * counts[novel].sum() > len(codes):
        where = _where(column, texts, codes, novel)
        kind = f"{wanted.kind} in {wanted.unit}" if wanted.unit else wanted.kind
        raise ValueError(f"column {column.name!r} should hold {kind}, but has {where}")
    return Readings(wanted._replace(faults=frozenset(texts[faulty])), texts, codes, first, second)


def _has_plain_decimals(texts: pd.Index) -> bool:
    """Whether all are bare numbers with an evident decimal point, which can be read in bulk."""
    plain = texts.str.fullmatch(r"(-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?)?").all()
    return bool(plain and texts.str.contains(r"\.(?:[0-9]{1,2}|[0-9]{4,})$").any())


def _as_text(value: Any) -> str:
    """A whole number is spelled the same whether or not a gap has made its column float."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _values(
    kind: str, texts: np.ndarray, counts: np.ndarray, unit: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The two readings of each text as `kind`, and the column's unit."""
    if kind == "times":
        times = np.array([hours(text) for text in texts], float)
        colons = np.array([text.count(":") for text in texts]) * ~np.isnan(times)
        # Beside 1:02:03, a 59:30 is no time of day, but minutes and seconds.
        if (colons == 2).any() and any(
            time >= 24 or "." in text
            for time, text in zip(times[colons == 1], texts[colons == 1], strict=True)
        ):
            times[colons == 1] /= 60
        return times, times, ""
    if kind == "dates":
        spellings = np.array([date_spellings(text) for text in texts], object)
        day_first, month_first = spellings.reshape(-1, 2).T
        dates = _dates(day_first)
        return dates, dates if np.all(day_first == month_first) else _dates(month_first), ""

    numbers = [number(text) for text in texts]
    values = np.array([each[:2] for each in numbers], float).reshape(-1, 2)
    units = np.array([each.unit for each in numbers], object)
    # Beside "5k" or "12%" a bare number may be on another scale. Beside "$5" it is not.
    bare_fits = unit is not None
    if unit is None:
        unit = str(pd.Series(counts).groupby(units).sum().idxmax())
    bare_fits = bare_fits or bool(set(unit) & set(CURRENCIES))
    values[(units != unit) & ~((units == "") & (bare_fits | (values[:, 0] == 0)))] = np.nan
    return values[:, 0], values[:, 1], unit


def _dates(spellings: np.ndarray) -> np.ndarray:
    # pandas carries one row's offset to the next, and takes GMT+2 to be behind Greenwich.
    clocks, ahead = zip(*map(without_zone, spellings), strict=True)
    texts = pd.Series(clocks, dtype=TEXT)
    dates = _naive(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
    # The general parser is a hundred times slower, and warns of words that it can't place.
    rest = np.isnat(dates) & (spellings != "")
    with warnings.catch_warnings(action="ignore"):
        dates[rest] = _naive(pd.to_datetime(texts[rest], format="mixed", errors="coerce", utc=True))
    return dates - np.array(ahead, "timedelta64[m]")


def _naive(dates: pd.Series) -> np.ndarray:
    return dates.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)


def _settle(
    column: pd.Series,
    readings: Readings,
    given: Mapping[str, str | None],
    conventions: Mapping[str, str],
    notes: list[str],
) -> Any:
    """One value for each row, with a note for whatever was not plain."""
    (kind, unit, faults), texts, codes, first, second = readings
    if kind == "text":
        return pd.array(first[codes], dtype=TEXT)
    values = np.where(pd.isna(first), second, first)
    remarks = [f"numbers in {unit}"] if unit else ["times, as hours"] if kind == "times" else []
    if kind in CHOICES:
        option, answers = CHOICES[kind]
        evidence = readings.evidence()
        open_ = pd.notna(first) & pd.notna(second) & (first != second)
        if open_.any():
            own = next(iter(evidence)) if len(evidence) == 1 else None
            answer = given.get(option) or own or conventions.get(option)
            if answer is None:
                raise ValueError(
                    f"column {column.name!r} has {_where(column, texts, codes, open_)}, which can "
                    f"be read in two ways: set {option} to {answers[0]!r} or {answers[1]!r}"
                )
            values = np.where(open_, (first, second)[answers.index(answer)], values)
        remarks += _example(kind, texts, values, open_)
    if remarks:
        notes.append(f"column {column.name!r}: {', '.join(remarks)}")
    if faults:
        faulty = np.array([text in faults for text in texts])
        notes.append(
            f"column {column.name!r}: cells that are not {kind} count as missing "
            f"({faulty[codes].sum():,}, such as {_where(column, texts, codes, faulty)})"
        )
    return values[codes]


def _example(kind: str, texts: np.ndarray, values: np.ndarray, open_: np.ndarray) -> list[str]:
    """How one cell was read, if any is not in the plainest form; one that was in doubt, if any."""
    plain = re.compile(r"[-+]?(inf|\d*\.?\d*([eE][-+]?\d+)?)" if kind == "numbers" else r"\d{4}-.*")
    known = np.flatnonzero(pd.notna(values))
    for place in known[np.argsort(~open_[known], kind="stable")][:MAX_EXAMINED]:
        text, value = texts[place], values[place]
        if not plain.fullmatch(text) or (open_[place] and float(text) != value):
            shown = f"{value:.15g}" if kind == "numbers" else str(pd.Timestamp(value).date())
            return [f"{text!r} is read as {shown}"]
    return []


def _where(column: pd.Series, texts: np.ndarray, codes: np.ndarray, chosen: np.ndarray) -> str:
    """The first of the `chosen` texts and its place, for a message."""
    row = int(np.argmax(chosen[codes]))
    place = f"on line {column.index[row]}" if column.index.name == "line" else f"in row {row + 1}"
    return f"{texts[codes[row]][:40]!r} {place}"


def namesakes(name: Hashable, names: Any) -> list[Hashable]:
    """`name` itself if it is among `names`, or else those that differ only in case and spacing."""

    def key(label: Hashable) -> str:
        return fold(label).replace(" ", "")

    return [name] if name in names else [other for other in names if key(other) == key(name)]

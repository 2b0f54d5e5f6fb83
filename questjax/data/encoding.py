"""From a data frame or an array to a model's inputs: learnt on one table, applied to any."""

import difflib
import re
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from questjax.data.cycles import cycle_inputs, cycle_names, supported_cycles
from questjax.data.tables.cells import fold
from questjax.data.tables.columns import DATE_NAME, UNREAD, Columns, Format, namesakes, read_columns

__all__ = ["Encoding", "encode", "find_column", "learn_encoding", "target_values"]

# Each category is an input of its own, so the rarest of a long list share one.
MAX_CATEGORIES = 30
# Flags that mark fewer of the rows than this, all together, cost more than they can tell.
MIN_FLAGGED_SHARE = 0.05
# Up to this many distinct texts are categories even in a table so short that few of them recur.
FEW_CATEGORIES = 10
SECONDS_PER_DAY = 86_400
# The numbers that spreadsheets give to the years from 1950 to 2100.
SERIAL_DATES = 18_264, 73_051

# Names, in lower case and split into words, under which whole numbers are labels and not amounts.
LABEL = re.compile(r"(.* )?(id|uuid|guid)|id .*|row ?(names?|number)?|unnamed.*|index level.*")
# Names that mark labels only if no number recurs: NO is also a gas, and an index may be of prices.
SERIAL = re.compile(
    r"index|(.* )?(no\.?|nr\.?|#)|(order|invoice|serial|customer|account|ticket|record) ?number"
)
# Names under which 1, 2, 3, ... measures something and does not just count the rows.
AXIS = re.compile(r"\b([tx]\d*|time|step|period|age|(year|quarter|month|week|day|hour|minute)s?)\b")
# Names under which numbers are likely to stand for who or what was measured.
SUBJECT = re.compile(
    r"(subject|patient|participant|person|user|customer|animal|school|site|batch|group"
    r"|store|shop|zip|post(al)? ?code)"
    r"( ?(no\.?|nr\.?|number|code))?"
)
# Names under which numbers tell the time.
TIME = re.compile(r"\b(t|time(stamp)?|date|period|year)\b")
# Under these, numbers up to the weeks of a year are rather a place in the calendar.
CYCLE, WEEKS = re.compile(r"\b(quarter|month|week|day)\b"), 53


class Quantity(NamedTuple):
    """A column of numbers or dates: its value less `origin`, and a flag for gaps if it had any.

    Dates also give their place in each of the `cycles`.
    """

    origin: float
    median: float
    varies: bool
    has_gaps: bool
    cycles: tuple[str, ...] = ()

    def names(self, column: Hashable) -> list[str]:
        own = [str(column)] * self.varies + [f"{column} is missing"] * self.has_gaps
        return own + [f"{column}: {name}" for name in cycle_names(self.cycles)]

    def inputs(self, values: pd.Series) -> list[np.ndarray]:
        numbers = _numbers(values)
        gaps = np.isnan(numbers)
        filled = np.where(gaps, self.median, numbers) - self.origin
        return [filled] * self.varies + [gaps] * self.has_gaps + cycle_inputs(self.cycles, numbers)

    def relearnt(self, values: pd.Series) -> "Quantity":
        median = pd.Series(_numbers(values)).dropna().median()
        return self._replace(median=float(np.nan_to_num(median, nan=self.origin)))


class Categories(NamedTuple):
    """A column of text: a flag for each group of categories but the first and commonest.

    An unseen category joins the `rare` group, or if that is −1, counts as the average of all.
    """

    groups: dict[str, int]
    titles: tuple[str, ...]
    shares: tuple[float, ...]
    rare: int = -1

    def names(self, column: Hashable) -> list[str]:
        return [f"{column} is {title}" for title in self.titles[1:]]

    def inputs(self, values: pd.Series) -> list[np.ndarray]:
        groups = np.where((found := self._found(values)) < 0, self.rare, found)
        flags = enumerate(self.shares)
        return [np.where(groups < 0, share, groups == group) for group, share in flags][1:]

    def is_unseen(self, values: pd.Series) -> np.ndarray:
        return self._found(values) < 0

    def relearnt(self, values: pd.Series) -> "Categories":
        new = _grouped(values)
        spare = len(self.titles) - len(new.titles)
        return new._replace(
            titles=new.titles + ("unused",) * spare, shares=new.shares + (0,) * spare
        )

    def _found(self, values: pd.Series) -> np.ndarray:
        codes, texts = pd.factorize(values.fillna(""))
        alike = {fold(text): group for text, group in reversed(self.groups.items())}
        return np.array([self.groups.get(t, alike.get(fold(t), -1)) for t in texts], int)[codes]


class Encoding(NamedTuple):
    """How a table becomes numbers. `notes` tells every choice that was made."""

    rules: dict[Hashable, Quantity | Categories]
    formats: dict[Hashable, Format]
    conventions: dict[str, str]
    width: int
    notes: tuple[str, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The table's columns that are used."""
        return tuple(self.rules)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each encoded input."""
        return tuple(name for column, rule in self.rules.items() for name in rule.names(column))

    @property
    def quantities(self) -> dict[Hashable, Quantity]:
        """The rules for numbers and dates."""
        return {name: rule for name, rule in self.rules.items() if isinstance(rule, Quantity)}

    @property
    def categories(self) -> dict[Hashable, Categories]:
        """The rules for text."""
        return {name: rule for name, rule in self.rules.items() if isinstance(rule, Categories)}

    def numbers(self, values: pd.DataFrame) -> np.ndarray:
        """The `quantities` among typed values, as an array with NaN in its gaps."""
        columns = [_numbers(values[name]) for name in self.quantities]
        return np.reshape(columns, (-1, len(values))).T

    def inputs(self, values: pd.DataFrame) -> np.ndarray:
        """The encoded inputs of typed values."""
        inputs = [part for name, rule in self.rules.items() for part in rule.inputs(values[name])]
        return np.stack(inputs, axis=-1).astype(float)


def relearnt(encoding: Encoding, values: pd.DataFrame) -> Encoding:
    """As many inputs as `encoding` has, with the medians and categories of these `values` alone."""
    return encoding._replace(rules={n: r.relearnt(values[n]) for n, r in encoding.rules.items()})


def find_column(table: Any, name: Hashable) -> Hashable:
    """The label of the column called `name`, whatever its letter case and spacing."""
    columns = as_frame(table).columns
    matches = namesakes(name, columns)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"the name {name!r} fits several columns: {matches}")
    if len(columns) == 1 and str(name) in re.split(r"[\s,;:]+", str(columns[0])):
        raise ValueError(
            f"there is no column {name!r}, only {str(columns[0])[:60]!r}: if that is several "
            "names, put commas, semicolons or tabs between cells, and no quotes around whole lines"
        )
    folded = {fold(column): column for column in columns}
    nearest = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.5)
    nearest += [key for key in folded if fold(name) in key]
    listed = ", ".join(map(repr, columns[:12])) + ", ..." * (len(columns) > 12)
    hint = f"did you mean {folded[nearest[0]]!r}?" if nearest else f"the columns are {listed}"
    raise ValueError(f"there is no column {name!r}: {hint}")


def target_values(table: Any, name: Hashable) -> np.ndarray:
    """The column `name` as float64, NaN in its gaps. It must hold finite numbers that vary."""
    frame = as_frame(table)
    label = find_column(frame, name)
    columns = _read(frame[[label]], [], {}, {"decimal": "."})
    values = columns.values[label]
    unread = getattr(table, "attrs", {}).get(UNREAD, {}).get(label, ())
    if (faults := [*columns.formats[label].faults, *unread]) and values.isna().any():
        raise ValueError(
            f"the target {label!r} has cells that are not numbers, such as {min(faults)[:40]!r}, "
            "and leaving them out would bias the regions: put in a number, such as the limit of "
            "detection, or empty the cell if the outcome is simply unknown"
        )
    if values.dtype.kind == "M":
        raise ValueError(f"the target {label!r} holds dates, and must hold numbers")
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if (faulty := ~np.isfinite(numbers) & values.notna().to_numpy()).any():
        row = int(np.argmax(faulty))
        cause = ", not text" if np.isnan(numbers[row]) else ""
        raise ValueError(
            f"the target {label!r} must hold finite numbers{cause}: "
            f"row {row + 1} has {str(values[row])[:40]!r}"
        )
    if np.isnan(numbers).all():
        raise ValueError(f"the target {label!r} is empty")
    if np.isfinite(numbers).sum() == 1:
        raise ValueError(f"too few rows: only one sample has a value for the target {label!r}")
    if np.nanmin(numbers) == np.nanmax(numbers):
        raise ValueError(f"the target {label!r} is constant: every value is {np.nanmax(numbers):g}")
    return numbers


def learn_encoding(table: Any, *, target: Hashable | None = None) -> Encoding:
    """Choose the inputs for a data frame, or an array of shape (rows,) or (rows, inputs).

    The `target`, identifiers, and constant and empty columns are left out.

    >>> table = pd.DataFrame({"id": [1, 2, 3], "size": [1.0, None, 4.0], "kind": ["a", "b", "a"]})
    >>> encoding = learn_encoding(table)
    >>> encoding.names
    ('size', 'size is missing', 'kind is b')
    >>> encode(encoding, table).tolist()
    [[1.0, 0.0, 0.0], [2.5, 1.0, 1.0], [4.0, 0.0, 0.0]]
    """
    frame = as_frame(table)
    if target is not None:
        frame = frame.drop(columns=[find_column(frame, target)])
    notes: list[str] = []
    values, formats, conventions = _read(frame, notes, {}, {"decimal": "."})
    rules, remarks = {}, {}
    for name, column in values.items():
        if _is_label(column):
            formats[name] = Format("text")
            column = _read(frame[[name]], [], formats, {}).values[name]
        learn = _categories if formats[name].kind == "text" else _quantity
        rule, remarks[name] = learn(column)
        if rule is not None:
            rules[name] = rule
    counters = [name for name in rules if _counts_rows(values[name])]
    # A count that is all there is to go on was surely meant as the input.
    for name in counters if len(counters) < len(rules) else []:
        del rules[name]
        remarks[name] = "left out as an identifier, since it numbers the rows"
    notes += [f"column {name!r}: {remark}" for name, remark in remarks.items() if remark]
    if not rules:
        raise ValueError("; ".join(["the table has no column to predict from", *notes[-3:]]))
    return Encoding(rules, formats, conventions, frame.shape[1], tuple(notes))


def encode(encoding: Encoding, table: Any) -> np.ndarray:
    """The inputs of `table` as finite float64, with shape (rows, inputs), not standardised.

    Unseen categories, and gaps where training had none, are filled in with a warning.
    """
    values = typed_values(encoding, table)
    for name, rule in encoding.rules.items():
        if isinstance(rule, Categories):
            if len(unseen := values[name][rule.is_unseen(values[name])].fillna("")):
                like = "an average of the known ones" if rule.rare < 0 else "rare ones"
                what = f"categories unseen in training, such as {unseen.iloc[0][:40]!r}"
                _warn(unseen, f"{what}, count as {like} (rows: {len(unseen):,})")
        elif not rule.has_gaps and (gaps := np.isnan(_numbers(values[name])).sum()):
            _warn(values[name], f"gaps ({gaps:,}) were filled with the training median")
    return encoding.inputs(values)


def typed_values(encoding: Encoding, table: Any) -> pd.DataFrame:
    """The columns of `table` that `encoding` uses, read as they were in training."""
    frame = as_frame(table)
    # An array has no names to show that its columns are the ones that were learnt from.
    if not has_names(table) and frame.shape[1] != encoding.width:
        raise ValueError(f"table must have {encoding.width} columns, not {frame.shape[1]}")
    used = pd.DataFrame({name: frame[_needed(frame, name, encoding)] for name in encoding.rules})
    return _read(used, [], encoding.formats, encoding.conventions).values


def _needed(frame: pd.DataFrame, name: Hashable, encoding: Encoding) -> Hashable:
    """The column that stands for `name`, and not for another input with nearly that name."""
    others = [other for other in frame.columns if other != name and other in encoding.rules]
    try:
        return find_column(frame.drop(columns=others), name)
    except ValueError as error:
        hint = str(error).partition(": the columns are")[0]
        raise ValueError(f"the new rows must have every input of the model, but {hint}") from None


def typed_column(column: pd.Series) -> pd.Series:
    """`column` as float64, datetime64 or text."""
    return _read(column.to_frame(), [], {}, {"decimal": "."}).values.iloc[:, 0]


def is_subject(name: Hashable) -> bool:
    """Whether numbers under this name stand for who or what was measured."""
    return bool(SUBJECT.fullmatch(_words(name)))


def is_time(values: pd.Series) -> bool:
    """Whether `values` are dates, or numbers under a name such as "year" that don't start again."""
    if values.dtype.kind != "f":
        return values.dtype.kind == "M"
    name = _words(values.name)
    return bool(TIME.search(name) or (CYCLE.search(name) and values.max() > WEEKS))


def has_names(table: Any) -> bool:
    """Whether `table` names its columns, as a frame or series of pandas, polars or Arrow does."""
    if hasattr(type(table), "collect"):
        raise ValueError("table is a lazy frame: call its collect() first")
    if isinstance(table, np.ndarray):
        return table.dtype.names is not None
    if isinstance(table, pd.DataFrame | dict):
        return True
    if not isinstance(table, pd.Series) and not hasattr(table, "to_pandas"):
        return False
    is_series = len(getattr(table, "shape", ())) == 1 and getattr(table, "name", None) not in (
        None,
        "",
    )
    return is_series or hasattr(table, "schema")


def as_frame(table: Any) -> pd.DataFrame:
    """`table` as a data frame with rows numbered from 0; an array's columns are x0, x1, ..."""
    if has_names(table):
        table = table.to_pandas() if hasattr(table, "to_pandas") else table
        table = table.to_frame() if isinstance(table, pd.Series) else table
        table = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    else:
        array = np.asarray(table)
        if array.ndim not in (1, 2):
            raise ValueError(f"table must have shape (rows,) or (rows, inputs), not {array.shape}")
        table = pd.DataFrame(array).add_prefix("x")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"the table has several columns called {repeated!r}")
    if not len(table):
        raise ValueError("the table has no rows")
    return table.reset_index(drop=True)


def _read(
    frame: pd.DataFrame,
    notes: list[str],
    formats: dict[Hashable, Format],
    conventions: dict[str, str],
) -> Columns:
    """A frame from elsewhere may still have its numbers and dates as text."""
    return read_columns(frame, notes, formats=formats, given={}, assumed=conventions)


def _numbers(values: pd.Series) -> np.ndarray:
    if values.dtype.kind == "M":
        values = (values - pd.Timestamp(0).as_unit("us")).dt.total_seconds() / SECONDS_PER_DAY
    numbers = values.to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _words(name: Hashable) -> str:
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[-.](?=\w)", " ", str(name)))


def _is_whole(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and bool((values.dropna() % 1 == 0).all())


def _is_label(values: pd.Series) -> bool:
    name = _words(values.name)
    named = LABEL.fullmatch(name) or (SERIAL.fullmatch(name) and values.dropna().is_unique)
    return bool(named) and _is_whole(values)


def _counts_rows(values: pd.Series) -> bool:
    if not _is_whole(values) or AXIS.search(_words(values.name)) or len(values) <= FEW_CATEGORIES:
        return False
    return values.nunique() == len(values) == values.max() - values.min() + 1


def _quantity(values: pd.Series) -> tuple[Quantity | None, str]:
    numbers = _numbers(values)
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return None, "left out, since it is empty"
    gaps, varies = len(numbers) - len(known), bool(np.ptp(known))
    if not gaps and not varies:
        return None, "left out, since it is constant"
    dated = values.dtype.kind == "M"
    remarks = [f"dates, as days since {values.min().date()}"] if dated else []
    if cycles := supported_cycles(known) if dated else ():
        remarks[0] += f", and their place in the {' and the '.join(cycles)}"
    if (
        not dated
        and DATE_NAME.search(str(values.name))
        and all(SERIAL_DATES[0] <= end <= SERIAL_DATES[1] for end in (known.min(), known.max()))
    ):
        remarks.append(
            "numbers; if they are a spreadsheet's dates, save them as dates for their cycles"
        )
    if gaps:
        remarks.append(f"missing or infinite values ({gaps:,}) get the median and a flag")
    origin = float(known.min()) if dated else 0.0
    return Quantity(origin, float(np.median(known)), varies, gaps > 0, cycles), "; ".join(remarks)


def _counts(values: pd.Series) -> pd.Series:
    # Ties stay in order of appearance, so that the inputs don't depend on how texts are spelled.
    return values.fillna("").value_counts(sort=False).sort_values(ascending=False, kind="stable")


def _grouped(values: pd.Series) -> Categories:
    counts = _counts(values)
    # A flag that is set in one row alone would let the model learn that row by heart.
    kept = max(1, min(int((counts > 1).sum()), MAX_CATEGORIES))
    groups = {text: min(place, kept) for place, text in enumerate(counts.index)}
    titles = [text or "missing" for text in counts.index[: kept + 1]]
    if pooled := len(counts) > kept + 1:
        titles[kept] = "something rare"
    shares = np.bincount(list(groups.values()), counts) / len(values)
    return Categories(groups, tuple(titles), tuple(shares), kept if pooled else -1)


def _categories(values: pd.Series) -> tuple[Categories | None, str]:
    counts = _counts(values)
    if len(counts) == 1:
        return None, f"left out, since it is {'constant' if counts.index[0] else 'empty'}"
    distinct, filled = values.nunique(), values.count()
    scattered = counts.iloc[:MAX_CATEGORIES].sum() < MIN_FLAGGED_SHARE * len(values)
    if scattered or distinct == filled > 2 or (distinct > FEW_CATEGORIES and 2 * distinct > filled):
        example = values.dropna().iloc[0][:40]
        return None, f"left out as an identifier, since values such as {example!r} seldom recur"
    rule = _grouped(values)
    remark = f"{len(counts):,} categories" + ", one of them for gaps" * ("" in rule.groups)
    if rule.rare >= 0:
        remark += f", of which the {len(counts) - rule.rare:,} rarest count as one"
    if len(twins := counts.index[counts.index.map(fold).duplicated()]):
        remark += f"; {twins[0][:40]!r} is kept apart from one that differs only in case or spacing"
    return rule, remark


def _warn(values: pd.Series, message: str) -> None:
    warnings.warn(f"column {values.name!r}: {message}", UserWarning, stacklevel=2)

"""Read a table from a file, whichever way it was saved."""

import os
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from questjax.data.tables import files, workbooks
from questjax.data.tables.columns import CHOICES, Format, namesakes, read_columns
from questjax.data.tables.layout import find_table, unique_name

PARQUET, ZIP, OLD_OFFICE = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Fewer numbers than this may add up to the next one by chance.
MIN_SUMMANDS = 10
# A sum of rounded numbers may differ by this share from their rounded sum.
SUM_TOLERANCE = 1e-3


class Dialect(NamedTuple):
    """What reading one table teaches about reading the next."""

    separator: str | None
    encoding: str | None  # a code page
    conventions: dict[str, str]
    formats: dict[Hashable, Format]


class Table(NamedTuple):
    """A table that was read from a file.

    `values` has float64, datetime64 and text columns, with NaN or NaT in the gaps. `cells` has the
    same rows and columns as the file spelled them. `notes` tells every choice that was made.
    """

    values: pd.DataFrame
    cells: pd.DataFrame
    notes: tuple[str, ...]
    dialect: Dialect


def read_table(
    path: str | os.PathLike[str],
    *,
    like: Table | None = None,
    decimal: Literal[".", ","] | None = None,
    dates: Literal["day-first", "month-first"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> Table:
    """Read delimited text, an xlsx workbook or a Parquet file, told apart by their content.

    Columns that `like` also has are read as the same kind, so that a few new rows are understood
    as the training table was. The other options settle what a file leaves open; a `ValueError`
    says when one is needed. Lines count from 1, and `header_line=0` says that there is no header:
    the columns are then those of `like`, or are called "column 1", "column 2" and so on.
    """
    earlier = like.dialect if like else Dialect(None, None, {}, {})
    return read_like(path, earlier, decimal, dates, encoding, sheet, header_line)


def read_like(
    path: str | os.PathLike[str],
    earlier: Dialect,
    decimal: str | None,
    dates: str | None,
    encoding: str | None,
    sheet: str | None,
    header_line: int | None,
) -> Table:
    """`read_table`, when only the dialect is left of the `earlier` table."""
    given = {"decimal": decimal, "dates": dates}
    for option, answers in CHOICES.values():
        if given[option] not in (None, *answers):
            raise ValueError(f"{option} must be one of {answers}, not {given[option]!r}")
    if header_line is not None and header_line < 0:
        raise ValueError(f"header_line counts from 1, or is 0 for no header, not {header_line}")
    notes: list[str] = []
    try:
        cells, records = _read_cells(Path(path), earlier, encoding, sheet, header_line, notes)
        # Files with semicolons or tabs come from countries with either decimal mark.
        assumed = {"decimal": "."} if records.separator in (",", None) else {}
        for option, answer in earlier.conventions.items():
            if option != "decimal" or records.separator in (earlier.separator, None):
                assumed[option] = answer
        formats = {
            own: format_
            for name, format_ in earlier.formats.items()
            for own in namesakes(name, cells.columns)
            if own == name or own not in earlier.formats
        }
        read = partial(read_columns, formats=formats, given=given, assumed=assumed)
        before = len(notes)
        columns = read(cells, notes)
        if cells.index.name == "line" and _ends_in_sums(columns.values):
            notes[before:] = [f"left out line {cells.index[-1]}: the sums of the rows above"]
            cells = cells.iloc[:-1]
            columns = read(cells, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    dialect = Dialect(records.separator, records.encoding, columns.conventions, columns.formats)
    return Table(columns.values, cells.reset_index(drop=True), tuple(notes), dialect)


def _ends_in_sums(values: pd.DataFrame) -> bool:
    """Whether half the last row's numbers are their columns' sums, whatever the row is called."""
    numbers = values.select_dtypes("number")
    above, last = numbers.iloc[:-1], numbers.iloc[-1]
    with np.errstate(all="ignore"):
        adds_up = (above.sum() / last - 1).abs() < SUM_TOLERANCE
    sums = (
        adds_up & (last.abs() > 2 * above.abs().max()) & (above.abs().gt(0).sum() >= MIN_SUMMANDS)
    )
    return bool(2 * sums.sum() >= last.count() > 0)


def _read_cells(
    path: Path,
    earlier: Dialect,
    encoding: str | None,
    sheet: str | None,
    header_line: int | None,
    notes: list[str],
) -> tuple[pd.DataFrame, files.Records]:
    data = files.read_bytes(path)
    if data.startswith(OLD_OFFICE):
        raise ValueError("this is an xls or a password-protected workbook: save it as plain xlsx")
    # The byte after the mark tells Parquet from a CSV file whose first column is PAR1.
    if data.startswith(PARQUET) and data[4:5] in (b"\x15", b"\x19"):
        cells = files.parquet_frame(data)
        if cells.empty:
            raise ValueError("there are no rows of data")
        names: list[str] = []
        for place, name in enumerate(cells.columns):
            names.append(unique_name(name, place, names, notes))
        return cells.set_axis(names, axis="columns"), files.Records({})
    if data.startswith(ZIP):
        records = workbooks.workbook_records(data, sheet, notes, insist=not earlier.formats)
    else:
        records = files.text_records(data, header_line or 1, encoding or earlier.encoding, notes)
    cells = find_table(records.rows, header_line, list(map(str, earlier.formats)), notes)
    return cells, records._replace(rows={})

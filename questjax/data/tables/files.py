"""From a file's bytes to its records: text, separators and Parquet."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import pandas as pd

# At these limits a table takes about 1.5 GB to read.
MAX_BYTES = 200_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 2_000
# Parquet is measured this many rows at a time.
BATCH = 4096

# Enough lines to see past any usual preamble, and few enough to try every separator on.
SAMPLE_LINES = 200
MAX_SAMPLED_LINE = 100_000
# On a tie the earlier wins: commas are the likeliest to stand inside a cell.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# Text is in one of these, or in one code page. A free choice among pages misreads short files.
UNICODE = ("ascii", "utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be")
WESTERN = "cp1252"
DIGITS = re.compile(r"\s*[-+]?\d[\d.,]*\s*")


class Records(NamedTuple):
    """A file's rows of text, each under the number of the line that it starts on."""

    rows: dict[int, list[str]]
    separator: str | None = None
    encoding: str | None = None  # unless it is Unicode


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be opened: {error.strerror}") from None
    check_size(size=len(data))
    return data


def check_size(*, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the data are over the limit of {MAX_BYTES / 1e6:g} MB")
    if columns > MAX_COLUMNS:
        raise ValueError(f"{columns:,} columns are over the limit of {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"the table is over the limit of {MAX_CELLS:,} cells")


def text_records(data: bytes, first_line: int, encoding: str | None, notes: list[str]) -> Records:
    """The records of delimited text, whose table starts no earlier than `first_line`."""
    pages = [*UNICODE, encoding or WESTERN]
    # The threshold is on how odd the text may look. A page that the user names is believed.
    found = charset_normalizer.from_bytes(
        data, cp_isolation=pages, threshold=10.0 if encoding else 0.2, preemptive_behaviour=False
    ).best()
    if found is None:
        raise ValueError(
            f"this is a binary file, or text that is neither Unicode nor {pages[-1]}: set "
            "encoding, or save the table as UTF-8, xlsx or Parquet"
        )
    if page := None if found.encoding in UNICODE else found.encoding:
        notes.append(f"the text is not Unicode and was read as {page}: set encoding if it is not")
    text = str(found).removeprefix("\ufeff").removesuffix("\x1a")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        sample = islice(_lines(text), first_line - 1, first_line + SAMPLE_LINES)
        separator = _separator([line[:MAX_SAMPLED_LINE] for line in sample])
    if separator not in (",", None):
        notes.append(f"cells are separated by {SEPARATORS.get(separator, repr(separator))}")
    # A single column is split at a character that no text holds, to have its quotes read.
    delimiter = separator or "\x1f"
    check_size(rows=text.count(delimiter), columns=1)
    try:
        rows = _split(text, delimiter, notes, strict=True)
    except csv.Error:
        rows = _split(text, delimiter, notes, strict=False)
    if separator not in (",", None):
        _name_row_names(rows)
    return Records(rows, separator, page)


def _name_row_names(rows: dict[int, list[str]]) -> None:
    """R writes no header cell above its row names. With commas, the cause may be decimal commas."""
    header, *body = [row for row in rows.values() if row] or [[]]
    wider = all(len(row) == len(header) + 1 for row in body) and any(r[-1].strip() for r in body)
    if wider and len({row[0] for row in body}) == len(body):
        header.insert(0, "")


def _lines(text: str) -> Iterator[str]:
    """Lines with their ends. `str.splitlines` would also break at signs that a cell may hold."""
    return (line[0] for line in re.finditer(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text))


def _separator(lines: list[str]) -> str | None:
    """The separator that gives the most rows of one width, and the most clean numbers in them."""
    lines = [line for line in lines if line.strip()]
    if lines and not set(lines[0]) & set(SEPARATORS) and all(map(DIGITS.fullmatch, lines[1:])):
        return None  # One column, whose commas are inside its numbers.

    def fit(separator: str) -> float:
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0
        # The later rows speak for the table, whatever stands above it.
        widths = Counter(len(row) for row in rows[len(rows) // 2 :] if len(row) > 1)
        if not widths or 2 * widths.total() <= len(rows) - len(rows) // 2 - (len(rows[0]) > 1):
            return 0
        width = widths.most_common(1)[0][0]
        regular = [row for row in rows if len(row) == width]
        return len(regular) + sum(bool(DIGITS.fullmatch(c)) for r in regular for c in r) / width

    best = max(SEPARATORS, key=fit)
    return best if fit(best) else None


def _split(text: str, delimiter: str, notes: list[str], *, strict: bool) -> dict[int, list[str]]:
    """Records by line. Loose quoting is let through only while it joins no lines."""
    padded = f'{delimiter} "' in text
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=padded, strict=strict)
    rows: dict[int, list[str]] = {}
    joined, line, width = [], 1, 0
    try:
        for row in reader:
            if reader.line_num > line:
                joined.append(line)
                if not strict:
                    raise csv.Error
            rows[line], line, width = row, reader.line_num + 1, max(width, len(row))
            check_size(rows=len(rows), columns=width)
    except csv.Error:
        if strict:
            raise
        raise ValueError(f"line {line} has an unclosed quote, or an overlong cell") from None
    if joined:
        notes.append(f"rows with a line break inside quotes: {len(joined)}, from line {joined[0]}")
    return rows


def parquet_frame(data: bytes) -> pd.DataFrame:
    """The columns of a Parquet file in their own types, with a stored index among them."""
    import pyarrow
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(io.BytesIO(data))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        parts = [group.column(i) for group in groups for i in range(about.num_columns)]
        check_size(
            size=sum(g.total_byte_size for g in groups),
            rows=about.num_rows,
            columns=about.num_columns,
        )
        check_size(rows=sum(part.num_values for part in parts), columns=1)
        # Those sizes count a repeated text once, so it is measured before it is spelled out.
        coded = [part.path_in_schema for part in parts if part.has_dictionary_page]
        size = 0
        for batch in parquet.ParquetFile(io.BytesIO(data), read_dictionary=coded).iter_batches(
            BATCH
        ):
            check_size(size=(size := size + sum(map(_spelled_out, batch.columns))))
        table = parquet.ParquetFile(io.BytesIO(data)).read()
    except (pyarrow.ArrowException, OSError):
        raise ValueError("this Parquet file is damaged or cut short") from None
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    # Of an index that counts, pandas stores only the ends.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            counted = index["start"] + index["step"] * frame.index
            frame.insert(0, str(index["name"]), counted, allow_duplicates=True)
    return frame


def _spelled_out(column: Any) -> int:
    """The bytes of an Arrow array, if each value stood in full wherever it occurs."""
    import pyarrow
    from pyarrow import compute

    if isinstance(column, pyarrow.StructArray):
        return sum(map(_spelled_out, column.flatten()))
    if hasattr(column, "values"):
        return _spelled_out(column.values)
    if isinstance(column, pyarrow.DictionaryArray):
        return (
            compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0
        )
    return column.nbytes

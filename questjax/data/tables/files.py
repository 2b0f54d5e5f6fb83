"""From a file's bytes to its records: text encodings, separators and Parquet."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import pandas as pd

# At these limits a table takes about 1.5 GB to read.
MAX_BYTES = 200_000_000
MAX_CELLS = 10_000_000
MAX_COLUMNS = 2_000

# Enough lines to see past any usual preamble, and few enough to try every separator on.
SAMPLE_LINES = 200
MAX_SAMPLED_LINE = 100_000
# On a tie the earlier wins: commas are the likeliest to stand inside a cell.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"
CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1258)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "big5",
]
# Random bytes are a tenth control characters. Text has next to none, NUL padding aside.
CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
MAX_CONTROL_SHARE = 0.02
DIGITS = re.compile(r"\s*[-+]?\d[\d.,]*\s*")


class Records(NamedTuple):
    """A file's rows of text, each under the number of the line that it starts on."""

    rows: dict[int, list[str]]
    separator: str | None = None
    encoding: str | None = None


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


def text_records(
    data: bytes,
    first_line: int,
    encoding: str | None,
    likely_encoding: str | None,
    notes: list[str],
) -> Records:
    """The records of delimited text, whose table starts no earlier than `first_line`."""
    text, encoding = _decode(data, encoding, likely_encoding, notes)
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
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
    return Records(rows, separator, encoding)


def _name_row_names(rows: dict[int, list[str]]) -> None:
    """R writes no header cell above its row names. With commas, the cause may be decimal commas."""
    header, *body = [row for row in rows.values() if row] or [[]]
    wider = all(len(row) == len(header) + 1 for row in body) and any(r[-1].strip() for r in body)
    if wider and len({row[0] for row in body}) == len(body):
        header.insert(0, "")


def _decode(
    data: bytes, encoding: str | None, likely: str | None, notes: list[str]
) -> tuple[str, str]:
    try:
        wide = encoding is not None and "a".encode(encoding) != b"a"
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known") from None
    # One code page is given for two files, of which the other may well be Unicode.
    if not wide and not data.isascii() and data.decode("utf-8", "ignore").encode() == data:
        encoding = None
    if marked := _unicode_form(data) or encoding:
        try:
            text = data.decode(marked)
        except UnicodeError:
            raise ValueError(f"this is not {marked} text: save it as UTF-8") from None
        _check_text(text)
        notes.append(f"the text is in {marked}")
        return text, marked

    text = data.decode("utf-8", "surrogateescape")
    _check_text(text)
    stray = re.compile("[\udc80-\udcff]")
    if not stray.search(text):
        return text, "utf-8"
    strays = len(stray.findall(text))
    if len(re.findall("[^\0-\x7f]", text)) >= 2 * strays:
        notes.append(f"bytes that are not UTF-8 ({strays}) were read as {WESTERN}")
        repaired = stray.sub(lambda s: bytes([ord(s[0]) & 0xFF]).decode(WESTERN, "replace"), text)
        return repaired, "utf-8"
    pages = _code_pages(data)
    for page in [likely, *pages] if likely and not likely.startswith("utf") else pages:
        try:
            text = data.decode(page)
        except UnicodeError:
            continue
        notes.append(f"the text is not UTF-8 and was read as {page}: set encoding if that is wrong")
        return text, page
    raise ValueError("the text is in no encoding that can be told: set encoding, or save as UTF-8")


def _unicode_form(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from the byte-order mark or else from the zeros in every other byte."""
    for mark, name in MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:1000:2], data[1:1000:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * letters.count(0) < len(letters):
            return name
    return None


def _check_text(text: str) -> None:
    start = text[:10_000]
    controls = len(CONTROLS.findall(start))
    if controls > MAX_CONTROL_SHARE * len(start) or 2 * start.count("\0") > len(start):
        raise ValueError("this is a binary file: save the table as CSV, xlsx or Parquet")


def _code_pages(data: bytes) -> list[str]:
    """Windows code pages, the likeliest first."""
    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data)
    sample = b" ".join(islice(dict.fromkeys(words), 2000))
    matches = charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES, threshold=1.0)
    guesses = [match.encoding for match in matches]
    # A few accents among Latin letters fit many pages, and a detector's choice is then noise.
    # Other languages give themselves away by whole words of high bytes, or by signs inside words.
    western = sample.decode(WESTERN, "replace")
    foreign = r"[^\0-\x7f]{4}|\ufffd|[a-z][³¹¿¾¼£¥][a-z]|(?<!\S)[^\0-\x7f°]{2,}(?!\S)"
    return [*guesses, WESTERN] if re.search(foreign, western) else [WESTERN, *guesses]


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
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_size(size=size, rows=about.num_rows, columns=about.num_columns)
        table = file.read()
    except (pyarrow.ArrowException, OSError):
        raise ValueError("this Parquet file is damaged or cut short") from None
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True)

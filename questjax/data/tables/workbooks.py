"""The records of an xlsx workbook, with each cell as the sheet shows it."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from questjax.data.tables.files import Records, check_size

# What a number format holds besides codes: quoted or escaped text, the character after _ (a space
# of its width) or * (a filler), and a colour, condition or currency in brackets.
LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
# Strict Open XML has the usual parts under other namespaces.
STRICT = re.compile(rb'="http://purl\.oclc\.org/ooxml/(\w+)/')
USUAL = rb'="http://schemas.openxmlformats.org/\1/2006/'


def workbook_records(data: bytes, sheet: str | None, notes: list[str], *, insist: bool) -> Records:
    """The records of one sheet of an xlsx workbook: the one named, or else the fullest.

    Unless told to `insist` on the name, a workbook's only sheet is read whatever it is called.
    """
    # Imported on demand: it takes longer to load than most CSV files take to read.
    import openpyxl

    unreadable = "this is no readable xlsx workbook: save the table as CSV, xlsx or Parquet"
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile:
        raise ValueError(unreadable) from None
    check_size(size=sum(member.file_size for member in archive.infolist()))
    try:
        # Its warnings are about styles and extensions, which don't bear on the values.
        with warnings.catch_warnings(action="ignore"):
            is_strict = STRICT.search(archive.read("_rels/.rels"))
            file = _transitional(archive) if is_strict else io.BytesIO(data)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = sheet if insist or len(book.worksheets) > 1 else None
            sheets = {
                page.title: _sheet_rows(page)
                for page in book.worksheets
                if page.title == sheet or (sheet is None and page.sheet_state == "visible")
            }
    except Exception as error:  # A damaged workbook fails in zip, zlib, XML or openpyxl itself.
        raise ValueError(unreadable) from error
    if not sheets:
        raise ValueError(f"sheet must be one of {book.sheetnames}, not {sheet!r}")
    chosen = max(sheets, key=lambda name: sum(map(len, sheets[name].values())))
    if sum(map(bool, sheets.values())) > 1:
        notes.append(f"read {chosen!r}, the fullest of {list(sheets)}: set sheet for another")
    rows = sheets[chosen]
    width = max(map(len, rows.values()), default=0)
    check_size(rows=len(rows), columns=width)
    padded = {line: row + [""] * (width - len(row)) for line, row in rows.items()}
    return Records({line: padded.get(line, []) for line in range(1, max(rows, default=0) + 1)})


def _transitional(strict: zipfile.ZipFile) -> io.BytesIO:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as usual:
        for name in strict.namelist():
            usual.writestr(name, STRICT.sub(USUAL, strict.read(name)))
    return file


def _sheet_rows(page: Any) -> dict[int, list[str]]:
    # Some programs record a wrong extent, which would cut the table short.
    page.reset_dimensions()
    rows = {}
    for line, cells in enumerate(page.iter_rows(), start=1):
        values = [_shown(cell) for cell in cells]
        if filled := [place for place, value in enumerate(values) if value is not None]:
            rows[line] = [_cell_text(value) for value in values[: filled[-1] + 1]]
    return rows


def _shown(cell: Any) -> Any:
    """A cell's value, but a percentage or minutes as the sheet shows them, and would save them."""
    if type(cell.value) in (int, float) and _is_percentage(cell.number_format):
        return _cell_text(float(f"{100 * cell.value:.15g}")).removesuffix(".0") + "%"
    is_span = isinstance(cell.value, datetime.time | datetime.timedelta)
    if is_span and re.fullmatch(r"\[?mm?\]?:ss(\.0+)?(;@)?", cell.number_format):
        hours, minutes, seconds = _cell_text(cell.value).split(":")
        return f"{'-' * hours.startswith('-')}{60 * abs(int(hours)) + int(minutes):02}:{seconds}"
    return cell.value


def _is_percentage(number_format: str) -> bool:
    """The sections for negative numbers and zero count too, so that a column has one scale."""
    return "%" in LITERAL.sub("", number_format)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
        sign = "-" if value < datetime.timedelta(0) else ""
        fraction = f".{rest.microseconds:06}".rstrip(".0")
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest.seconds:02}{fraction}"
    # A fourth decimal keeps a true number from being taken for thousands beside text like 1,5.
    if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", str(value)):
        return f"{value}0"
    return "" if value is None else str(value)

"""Where the table lies among a file's records: its header, and the lines that are not data."""

import math
import re
from collections.abc import Collection, Iterable
from itertools import islice, pairwise

import pandas as pd

from questjax.data.tables.cells import TEXT, date_spellings, fold, hours, is_missing, number, tidy
from questjax.data.tables.files import SAMPLE_LINES

Rows = dict[int, list[str]]

# How a number, an amount or a date begins, and a column's name seldom does.
VALUE = re.compile(r"\W{0,3}\d")
UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?[^\s(\[_]*[/%°²³$€£].*"
    r"|[kcmµμ]?(m|g|s|l|w|wh|v|a|j|n|pa|hz|mol)|h|d|t|k|ft|in|lbs?|mph"
    r"|(sec|second|min|minute|hr|hour|day|yr|year)s|sec|min|hr|yr|ppm|eur|usd|gbp|chf|units?",
    re.IGNORECASE,
)
TOTAL = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|totaal|totale|somme|suma|average|mean|итого|合计|合計"
)
SUBTOTAL = re.compile(r"\s*(sub-?total|zwischensumme|sous-total):?\s*", re.IGNORECASE)
# A comment, or the count of rows that database clients print.
REMARK = re.compile(r"# .*|\(\d+ rows?( affected)?\)")


def find_table(
    rows: Rows, header_line: int | None, known: Collection[str], notes: list[str]
) -> pd.DataFrame:
    """The data rows as text, under their names and indexed by line.

    `known` holds names that the header is likely to have. Every line left out goes into `notes`.
    If `header_line` is 0 there is no header, and those are the names.
    """
    filled = {line: row for line, row in rows.items() if "".join(row).strip(" \t\xa0\0")}
    if not filled:
        raise ValueError("the file is empty")
    if all(len(row) <= 1 for row in rows.values()):
        # In a single column, a pair of quotes is how a missing value is told from a blank line.
        first = min(filled)
        filled = {n: row for n, row in rows.items() if n in filled or (row == [""] and n > first)}
    if header_line and header_line not in filled:
        raise ValueError(f"header_line is {header_line}, but that line is empty")
    below = ((line, row) for line, row in filled.items() if line >= (header_line or 0))
    sample = {line: [tidy(cell) for cell in row] for line, row in islice(below, SAMPLE_LINES)}
    typed = _typed_columns(list(sample.values()))
    if header_line is None:
        header_line = _header_line(
            {line: filled[line] for line in sample}, typed, {fold(name) for name in known}
        )
    header = filled[header_line] if header_line else _stand_in_header(sample, known)
    body = {line: row for line, row in filled.items() if line > header_line}

    top, last, below_header = max(header_line, min(filled)), max(filled), set(body)
    left_out = {
        "above the header": [line for line in filled if line < header_line],
        "blank": [line for line in rows if top < line < last and line not in filled],
        "the header again": [line for line, row in body.items() if row == header],
        "units or a rule": [line for line in islice(body, 1) if _is_units(body[line], typed)],
        "subtotals or comments": [n for n, row in body.items() if _is_aside(row, len(header))],
        "totals or remarks below the data": _footer(body, header, typed),
    }
    for reason, lines in left_out.items():
        # A line that is left out for two reasons is named under the first.
        if fresh := [line for line in lines if body.pop(line, None) or line not in below_header]:
            notes.append(f"left out {_listed(fresh)}: {reason}")
    if not body:
        raise ValueError("there are no rows of data below the header")
    for line, row in body.items():
        if line - 1 not in filled and line + 1 in body and _words(row, typed) == len(typed) > 1:
            raise ValueError(f"line {line} seems to start a second table: keep one table to a file")
    return _frame(header, body, notes)


def _stand_in_header(sample: Rows, known: Collection[str]) -> list[str]:
    """Names for a file that has none. Only their places tie its columns to the `known` ones."""
    width = max(place + 1 for row in sample.values() for place, cell in enumerate(row) if cell)
    if known and not width <= len(known) <= max(map(len, sample.values())):
        raise ValueError(f"with no header it must have {len(known)} columns, not {width}")
    return list(known) or [f"column {n + 1}" for n in range(max(map(len, sample.values())))]


def _typed_columns(rows: list[list[str]]) -> set[int]:
    """The places of the columns that hold numbers or dates, going by the later rows."""
    votes: dict[int, int] = {}
    for row in rows[-max(len(rows) // 2, 1) :]:
        for place, cell in enumerate(row):
            if not is_missing(cell):
                votes[place] = votes.get(place, 0) + (1 if VALUE.match(cell) else -1)
    return {place for place, vote in votes.items() if vote > 0}


def _words(row: list[str], places: Iterable[int]) -> int:
    """How many of the cells at `places` are neither values nor gaps."""
    cells = (tidy(row[place]) for place in places if place < len(row))
    return sum(not is_missing(cell) and not VALUE.match(cell) for cell in cells)


def _header_line(sample: Rows, typed: set[int], known: set[str]) -> int:
    """The line that best names the columns: with words above the numbers."""

    def merit(line: int) -> tuple[int, ...]:
        row = sample[line]
        words = _words(row, typed)
        # An index column commonly has no name.
        names = {tidy(cell) for place, cell in enumerate(row) if cell.strip() or place == 0}
        # A title that holds a separator is as wide as the header of a narrow table.
        prose = row[0].startswith("#") or row[0].endswith(":") or row[-1].startswith(" ")
        # Of equals, the last is the header, unless it could be units or a row with a faulty cell.
        place = line if words > 1 and not _has_units(row) else -line
        familiar = len(known & set(map(fold, row)))
        below = next((other for number, other in sample.items() if number > line), [])
        attached = line + 1 in sample or not _words(below, typed)
        return familiar, words, len(names), attached, not (prose and words), place

    # Once data have gone by, a line of words is a faulty row and not the header. Details such as
    # "Year,2024" look like data with one value, so it takes three such lines to be sure.
    width = len(list(sample.values())[len(sample) // 2])
    candidates, seen = [], 0
    for line, row in sample.items():
        candidates.append(line)
        values = sum(bool(VALUE.match(tidy(row[place]))) for place in typed if place < len(row))
        if not _words(row, typed) and len(row) >= width and sum(map(bool, row)) > width / 2:
            seen += 3 if values > 1 else values
        if seen >= 3:
            break
    line = max(candidates, key=merit)

    below = [row for other, row in sample.items() if other > line]
    if not merit(line)[0] and _is_data(sample[line], below, typed):
        raise ValueError(
            f"line {line} holds numbers where the columns' names should be: set header_line to "
            "the line that has the names, or to 0 if the file has no header"
        )
    return line


def _is_data(row: list[str], below: list[list[str]], typed: set[int]) -> bool:
    """Whether the best line for a header has values above the values, and so names nothing."""
    cells = {place: tidy(cell) for place, cell in enumerate(row)}
    recurs = {
        place
        for place, cell in cells.items()
        if not is_missing(cell) and any(tidy(r[place]) == cell for r in below if len(r) > place)
    }
    # A word such as "unknown" that also stands further down is a gap, and no name.
    names = [cell for place, cell in cells.items() if place in typed and not is_missing(cell)]
    words = {place for place in typed & set(cells) if not _is_value(cells[place])}
    if any(not is_missing(cells[place]) for place in words - recurs) or not names:
        return False
    # Years, or 0, 1, 2, do name columns, unless the line's text recurs below as data does.
    counting = len(names) > 1 and all(
        a.isdecimal() and b.isdecimal() and int(b) == int(a) + 1 for a, b in pairwise(names)
    )
    if counting:
        return bool(recurs - typed) or (names[0] != "0" and typed <= recurs)
    return any(map(_is_value, names))


def _is_value(text: str) -> bool:
    readings = (*number(text)[:2], hours(text))
    return not all(map(math.isnan, readings)) or any(date_spellings(text))


def _is_units(row: list[str], typed: set[int]) -> bool:
    """Whether a row has only dashes, or words in place of values and not just one faulty cell."""
    if re.fullmatch(r"[-=: ]+", "".join(row)):
        return True
    if any(VALUE.match(tidy(cell)) for cell in row):
        return False
    words = _words(row, typed)
    others = _words(row, set(range(len(row))) - typed)
    return words > 0 and ((words > 1 and not others) or _has_units(row))


def _has_units(row: list[str]) -> bool:
    return 2 * sum(bool(UNIT.fullmatch(tidy(cell))) for cell in row) >= _words(row, range(len(row)))


def _is_aside(row: list[str], width: int) -> bool:
    return bool(SUBTOTAL.fullmatch(row[0]) or (len(row) < width and REMARK.fullmatch(row[0])))


def _footer(body: Rows, header: list[str], typed: set[int]) -> list[int]:
    """The last lines, as far as they are totals, lone remarks, or set apart and unlike data."""
    footer, width = [], len(header)
    # A table in a sheet need not start in the first column.
    margin = next((place for place, name in enumerate(header) if name.strip()), 0)
    last_block = max((n for n in islice(body, 1, None) if n - 1 not in body), default=math.inf)
    for line in reversed(body):
        row = body[line]
        place, label = next(((p, cell) for p, cell in enumerate(row) if cell.strip()), (0, ""))
        alone = width > 1 and sum(bool(cell.strip()) for cell in row) == 1
        apart = len(row) < width or place in typed or line - 1 not in body
        unlike = line >= last_block and (len(row) != width or place in typed)
        remark = ((alone and apart) or unlike) and place <= margin and _words(row, [place])
        # A label that other rows share is a category, and one beside other words is a name.
        total = (
            TOTAL.fullmatch(fold(label).rstrip(":"))
            and _words(row, range(len(row))) == 1
            and sum(other[place : place + 1] == [label] for other in body.values()) == 1
        )
        if not ((remark and len(body) > 1) or total or _is_aside(row, width)):
            break
        footer.append(line)
    return footer[::-1]


def _frame(header: list[str], body: Rows, notes: list[str]) -> pd.DataFrame:
    width = len(header)
    for line, row in body.items():
        if len(row) > width and "".join(row[width:]).strip():
            raise ValueError(
                f"line {line} has {len(row)} cells but the header has {width}: "
                "name every column, and put quotes around cells that hold the separator"
            )
    named = max(place for place, name in enumerate(header) if tidy(name)) + 1
    if short := [line for line, row in body.items() if len(row) < named]:
        notes.append(f"too few cells in {_listed(short)}: the last ones count as missing")
    columns: dict[str, object] = {}
    for place, name in enumerate(header):
        cells = [row[place] if place < len(row) else "" for row in body.values()]
        if tidy(name) or "".join(cells).strip():
            columns[unique_name(name, place, columns, notes)] = pd.array(cells, dtype=TEXT)
    return pd.DataFrame(columns, index=pd.Index(list(body), name="line"))


def unique_name(name: str, place: int, taken: Collection[str], notes: list[str]) -> str:
    """`name` without stray spaces, or a stand-in if it is blank or among those `taken`."""
    unique = tidy(name) or f"unnamed {place + 1}"
    while unique in taken:
        unique = f"{unique} ({place + 1})"
    if unique != tidy(name):
        notes.append(f"column {place + 1} has no name of its own, and is called {unique!r}")
    return unique


def _listed(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:5]))
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {shown}{more}"

"""Write a table so that its text stays text."""

import os
import re

import pandas as pd

from questjax.runtime import replacing

# What a spreadsheet would run: all that starts with = + - or @, except a signed amount.
FORMULA = re.compile(r"(?![-+][\d.,' $€£%]*(?:[eE][-+]?\d+)?\Z)\s*[-+=@＝＋－＠]")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` as CSV in UTF-8, without its index. A failure leaves `path` as it was.

    A cell or name that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    safe = frame.rename(columns=_as_text)
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "biufmM":
            cells = [_as_text(cell) for cell in column.tolist()]
            safe.isetitem(place, pd.Series(cells, frame.index, object))
    with replacing(path) as draft:
        # With both characters in the line end, a cell that holds either one gets quoted.
        safe.to_csv(draft, index=False, encoding="utf-8", lineterminator="\r\n")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell

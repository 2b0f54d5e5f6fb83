"""Score a table's rows: a mode, a calibrated region, and how far to trust them.

This is `questjax score`, for one target.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import tyro

from questjax import cli

from common.exits import plain_errors
from common.setups import ModelName


@dataclass(frozen=True)
class Options:
    train: tyro.conf.Positional[Path]
    """The table to learn from: delimited text, xlsx or Parquet."""
    target: str
    """The column to predict."""
    out: Path
    """The folder for scores.csv and the pictures."""
    predict: Path | None = None
    """A table of new rows to score. Without it, each training row is scored out of fold."""
    alpha: float = 0.1
    """The share of outcomes that may fall outside their regions."""
    model: ModelName = "networks"
    """The model to fit."""
    seed: int = 0
    """The seed of the folds and the fits."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file leaves it open."""
    dates: Literal["day-first", "month-first"] | None = None
    """The order within dates, if the file leaves it open."""
    encoding: str | None = None
    """The text encoding, such as cp1250, if the guess is wrong."""
    sheet: str | None = None
    """The sheet of a workbook."""
    header_line: int | None = None
    """The line of the training table that holds the column names, counted from 1, or 0."""
    groups: str | None = None
    """A column that labels subjects. Regions then cover new subjects."""
    time: str | None = None
    """A column of dates or numbers. Regions then cover later rows."""


def main(options: Options) -> None:
    given = {name: value for name, value in vars(options).items() if value is not None}
    train = given.pop("train")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    cli.main(["score", *flags, "--", str(train)])


if __name__ == "__main__":
    with plain_errors():
        main(tyro.cli(Options, description=__doc__))

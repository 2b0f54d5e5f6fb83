"""The subcommands and their options."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

FORMATS = "delimited text, xlsx or Parquet"


def parse(arguments: Sequence[str] | None) -> Namespace:
    parser = ArgumentParser(
        prog="questjax",
        description="For each row of a table: a mode, a calibrated region, and a score of trust.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.add_argument("--quiet", action="store_true", help="show no progress")
        _add_reading(added)
        return added

    fit = command("fit", "learn from a table, and save the model")
    _add_training(fit)
    _add_regions(fit)
    fit.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the file to write")

    predict = command("predict", "score new rows with a saved model")
    predict.add_argument("model", type=Path, metavar="MODEL", help="a file that fit wrote")
    predict.add_argument("new", type=Path, metavar="NEW", help=f"the rows to score: {FORMATS}")
    predict.add_argument("--out", type=Path, required=True, metavar="CSV", help="the file to write")
    predict.add_argument(
        "--alpha",
        type=float,
        help="the share of outcomes outside their regions (default: the fit's)",
    )

    score = command("score", "learn from a table, score its rows or new ones, and draw pictures")
    _add_training(score)
    _add_regions(score)
    score.add_argument(
        "--predict",
        type=Path,
        metavar="NEW",
        help="new rows to score; without them, each training row is scored out of fold",
    )
    score.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for scores.csv and the pictures"
    )

    suggest = command("suggest", "choose the rows with no outcome that are most worth measuring")
    _add_training(suggest)
    suggest.add_argument("--rows", type=int, required=True, metavar="N", help="how many to choose")
    suggest.add_argument("--out", type=Path, required=True, metavar="CSV", help="the file to write")
    # It makes no regions, so the table needs only as many outcomes as any fit does.
    suggest.set_defaults(groups=None, time=None, independent=True, alpha=0.5)
    return parser.parse_args(arguments)


def _add_training(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("train", type=Path, metavar="TRAIN", help=f"the table to learn from: {FORMATS}")
    add(
        "--target",
        nargs="+",
        required=True,
        metavar="COLUMN",
        help="the column to predict, or two or three for joint regions; put TRAIN before them",
    )
    add(
        "--model",
        choices=("networks", "experts", "bayesian"),
        default="networks",
        help="the model to fit (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="of the folds and the fits (default: %(default)s)")


def _add_regions(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--groups", metavar="COLUMN", help="labels of subjects: regions then cover new subjects")
    add("--time", metavar="COLUMN", help="dates or numbers: regions then cover later rows")
    add("--independent", action="store_true", help="look for no subjects and no time in the table")
    add(
        "--alpha",
        type=float,
        default=0.1,
        help="the share of outcomes outside their regions (default: %(default)s)",
    )


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what a file may leave open").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=("day-first", "month-first"), help="the order within dates")
    add("--encoding", help="the code page of text that is neither Unicode nor cp1252")
    add("--sheet", help="the sheet of a workbook")
    add(
        "--header-line",
        type=int,
        metavar="N",
        help='the line with the names, counted from 1; with 0 they are "column 1" and so on',
    )

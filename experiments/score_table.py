"""Score a table's rows: a mode, a calibrated region, and how far to trust them."""

import io
import os
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import jax
import numpy as np
import pandas as pd
import tyro
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from questjax import plot
from questjax.data.encoding import find_column
from questjax.data.tables import Table, read_table, write_table
from questjax.tasks.scoring import ScoredTable, score_table
from questjax.tasks.selective import RETENTIONS, retention_curve
from questjax.tasks.target import miss_window

from common.exits import plain_errors
from common.runs import SEED_LIMIT
from common.setups import ModelName, model_named

OUTPUTS = ("scores.csv", "regions.png", "retention.png", "calibration.png")
# More rows than this blur into one another in a picture.
ROWS_DRAWN = 400
# Fewer new outcomes than this make no curve, so the training rows' are drawn.
ROWS_FOR_CURVES = 30
# With outcomes this many times their median, half of them would merge with a linear axis.
LONG_TAIL = 50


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
    """The line of the training table that holds the column names, counted from 1."""


def read(path: Path, options: Options, like: Table | None = None) -> Table:
    if any(path.resolve() == (options.out / name).resolve() for name in OUTPUTS):
        raise ValueError(f"the results would overwrite {path}: choose another --out")
    return read_table(
        path,
        like=like,
        decimal=options.decimal,
        dates=options.dates,
        encoding=options.encoding,
        sheet=options.sheet,
        header_line=None if like else options.header_line,
    )


def draw_regions(scored: ScoredTable, rows: Table, target: str, alpha: float) -> Figure:
    """The regions over the one input, or if there are several, in the order of their modes."""
    count = len(scored.scores)
    shown = np.sort(np.random.default_rng(0).permutation(count)[:ROWS_DRAWN])
    mode = scored.scores["mode"].to_numpy()[shown]
    inputs = rows.values[[find_column(rows.values, name) for name in scored.inputs]].iloc[shown]
    only = inputs.iloc[:, 0].to_numpy()
    kind = only.dtype.kind if inputs.shape[1] == 1 else ""
    if over_input := kind in ("f", "M") and np.isfinite(only).all():
        x, xlabel = date2num(only) if kind == "M" else only, str(inputs.columns[0])
    else:
        x, xlabel = mode.argsort().argsort() + 1, "rows in the order of their modes"
    own = scored.held_out[scored.held_out["scored"]]
    observed = own.set_index("row")["observed"].reindex(shown).to_numpy()
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = plot.bands(
        x,
        scored.intervals[shown],
        mode=mode,
        observed=None if np.isnan(observed).all() else (x, observed),
        label=f"{100 * (1 - alpha):g} % region",
        xlabel=xlabel,
        ylabel=target,
        title=f"{len(shown)} of {count:,} rows, picked at random" * (count > len(shown)),
        ax=figure.subplots(),
    )
    if over_input and kind == "M":
        ax.xaxis.set_major_locator(ticks := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    outcomes = scored.held_out["observed"]
    if outcomes.min() >= 0 and outcomes.max() > LONG_TAIL * outcomes.median() > 0:
        linear = 10 ** np.floor(np.log10(outcomes[outcomes > 0].quantile(0.1)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(0, 1.5 * ax.dataLim.ymax)
    return figure


def draw_retention(checks: pd.DataFrame, window: float) -> Figure:
    error = (checks["observed"] - checks["mode"]).abs()
    losses = {f"share of outcomes over {window:.3g} from the mode": error > window}
    losses["mean absolute error of the mode"] = error
    scores = {"score": checks["score"], "random": np.zeros(len(checks))}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for ax, (label, loss) in zip(figure.subplots(1, 2), losses.items(), strict=True):
        curves = {name: retention_curve(score, loss) for name, score in scores.items()}
        plot.curves(RETENTIONS, curves, xlabel="share of rows kept", ylabel=label, ax=ax)
    return figure


def draw_calibration(checks: pd.DataFrame) -> Figure:
    nominal = np.linspace(0.02, 0.98, 49)
    levels = {"calibrated": checks["calibrated_level"], "model alone": checks["level"]}
    shares = {name: [np.mean(v > 1 - share) for share in nominal] for name, v in levels.items()}
    figure = Figure(figsize=(4.6, 4.4), layout="constrained")
    plot.calibration(nominal, shares, count=len(checks), ax=figure.subplots())
    return figure


def report(checks: pd.DataFrame, rows: str, alpha: float) -> None:
    print(
        f"Held-out coverage on {len(checks):,} {rows}: {checks['covered'].mean():.1%} "
        f"(nominal {1 - alpha:.1%}, sampling error {np.sqrt(alpha * (1 - alpha) / len(checks)):.1%}"
        f", before calibration {np.mean(checks['level'] > alpha):.1%}); "
        f"mean volume {checks['volume'].mean():.4g}"
    )


def main(options: Options) -> None:
    if not 0 <= options.seed < SEED_LIMIT:
        raise ValueError(f"--seed must be from 0 to {SEED_LIMIT - 1}, not {options.seed}")
    if not (nearest := next(p for p in (options.out, *options.out.parents) if p.exists())).is_dir():
        raise ValueError(f"--out needs a folder, but {nearest} is a file")
    if not os.access(nearest, os.W_OK):
        raise ValueError(f"--out needs a folder that can be written to, and {nearest} is not one")
    # The notes quote the user's text, which the terminal's encoding may lack.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    train = read(options.train, options)
    new = read(options.predict, options, like=train) if options.predict else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        scored = score_table(
            train,
            options.target,
            new,
            alpha=options.alpha,
            model=model_named(options.model),
            key=jax.random.key(options.seed),
        )
    notes = [f"{options.train}: {note}" for note in train.notes]
    notes += [f"{options.predict}: {note}" for note in (new.notes if new else ())]
    for note in (*notes, *scored.notes):
        print(f"note: {note}")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)

    own = scored.held_out[scored.held_out["scored"]]
    training = scored.held_out[~scored.held_out["scored"]] if new else own
    report(training, "training rows", options.alpha)
    if new and len(own):
        report(own, "new rows", options.alpha)
    checks = own if len(own) >= ROWS_FOR_CURVES else training
    target = str(find_column(train.values, options.target))
    figures = (
        draw_regions(scored, new or train, target, options.alpha),
        draw_retention(checks, miss_window(training["observed"].to_numpy())),
        draw_calibration(checks),
    )

    # The files appear together, and only once all of them are complete.
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.out, prefix=".draft") as draft:
        write_table(scored.scores, Path(draft, OUTPUTS[0]))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            for name, figure in zip(OUTPUTS[1:], figures, strict=True):
                figure.savefig(Path(draft, name), dpi=130)
        for name in OUTPUTS:
            Path(draft, name).replace(options.out / name)
    print(f"Scored {len(scored.scores):,} rows. Wrote {', '.join(OUTPUTS)} to {options.out}")


if __name__ == "__main__":
    with plain_errors():
        main(tyro.cli(Options, description=__doc__))

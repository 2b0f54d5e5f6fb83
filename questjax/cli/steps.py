"""What the subcommands share: reading tables, checking where to write, and reporting."""

import os
import re
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from pathlib import Path

import jax

from questjax.data.tables import Table, read_table
from questjax.data.tables.reading import Dialect, read_like
from questjax.models import Bayesian, Experts, Model, Networks
from questjax.tasks.scoring.coverage import Coverage
from questjax.tasks.scoring.fitting import MIN_ROWS, SEED_LIMIT
from questjax.tasks.scoring.training import Training, prepare

MODELS: dict[str, Model] = {"networks": Networks(), "experts": Experts(), "bayesian": Bayesian()}
# A tenth of fewer rows says nothing.
ROWS_FOR_A_TENTH = 100
READING = ("decimal", "dates", "encoding", "sheet")
SCORES_HEADER = re.compile(rb",region,volume,aleatoric,epistemic,total,score(,declined)?\r\n")
MAX_HEADER_BYTES = 1_000_000


def read_training(options: Namespace) -> tuple[Table, Training]:
    table = read_table(options.train, header_line=options.header_line, **_reading(options))
    print_notes(table.notes, options.train)
    given = options.target, options.groups, options.time, options.independent
    return table, prepare(table, *given, alpha=options.alpha, min_rows=MIN_ROWS)


def read_new(
    path: Path,
    options: Namespace,
    dialect: Dialect,
    targets: tuple[Hashable, ...],
    header_line: int | None,
) -> Table:
    """New rows, read as the training table was. With no header, they may lack the targets."""
    read = partial(read_like, path=path, header_line=header_line, **_reading(options))
    try:
        table = read(earlier=dialect)
    except ValueError as error:
        if header_line != 0:
            raise
        inputs = {name: each for name, each in dialect.formats.items() if name not in targets}
        try:
            table = read(earlier=dialect._replace(formats=inputs))
        except ValueError:
            raise error from None
    print_notes(table.notes, path)
    return table


def seeded_key(seed: int) -> jax.Array:
    if not 0 <= seed < SEED_LIMIT:
        raise ValueError(f"--seed must be from 0 to {SEED_LIMIT - 1}, not {seed}")
    return jax.random.key(seed)


def check_output(path: Path, is_ours: Callable[[Path], bool], *inputs: Path | None) -> None:
    """Refuse a file that can't be written, or holds anything but an earlier output of its kind."""
    for given in inputs:
        if given and given.exists() and path.exists() and path.samefile(given):
            raise ValueError(f"the results would overwrite {given}: choose another --out")
    if path.exists() and not path.is_file():
        raise ValueError(f"--out would write the file {path}, but that is a folder or a device")
    if path.exists() and path.stat().st_size and not is_ours(path):
        raise ValueError(
            f"the results would overwrite {path}, which is no earlier output of this kind: "
            "delete it, or choose another --out"
        )
    if not (nearest := next(p for p in path.absolute().parents if p.exists())).is_dir():
        raise ValueError(f"--out needs a folder, but {nearest} is a file")
    if not os.access(nearest, os.W_OK):
        raise ValueError(f"--out needs a folder that can be written to, and {nearest} is not one")


def is_scores(path: Path) -> bool:
    """Whether the header ends in our results. A column after them is someone's own work."""
    with path.open("rb") as file:
        return bool(SCORES_HEADER.search(file.readline(MAX_HEADER_BYTES)))


def print_notes(notes: Iterable[str], path: Path | None = None) -> None:
    for note in notes:
        print(f"note: {path}: {note}" if path else f"note: {note}")


def print_coverage(coverage: Coverage, rows: str, alpha: float) -> None:
    worst = f", worst tenth {coverage.worst_tenth:.0%} ± {100 * coverage.error * 10**0.5:.0f}"
    worst *= coverage.rows >= ROWS_FOR_A_TENTH
    print(
        f"Held-out coverage on {coverage.rows:,} {rows}: {coverage.mean:.1%}{worst} "
        f"(nominal {1 - alpha:.1%}, sampling error {coverage.error:.1%}, before calibration "
        f"{coverage.uncalibrated:.1%}); mean volume {coverage.volume:.4g}"
    )


def _reading(options: Namespace) -> dict:
    return {name: getattr(options, name) for name in READING}

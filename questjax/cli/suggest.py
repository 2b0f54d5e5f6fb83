"""`questjax suggest`: the rows with no outcome that are most worth measuring."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from questjax.cli import steps
from questjax.data.tables import read_table, write_table
from questjax.tasks.active import next_batch
from questjax.tasks.scoring.blocks import log
from questjax.tasks.scoring.fits import Fits
from questjax.tasks.scoring.training import is_known


def run(options: Namespace) -> None:
    fit_key, batch_key = jax.random.split(steps.seeded_key(options.seed))
    table, training = steps.read_training(options)
    name = "row"
    while name in table.cells.columns:
        name += "_"

    def is_unmeasured(path: Path) -> bool:
        # Once outcomes are filled in, earlier suggestions are someone's measurements.
        with suppress(ValueError, KeyError):
            earlier = read_table(path, like=table, header_line=1).values
            empty = earlier[list(training.targets)].isna().any(axis=1).all()
            return bool(empty and list(earlier) == [name, *table.values])
        return False

    steps.check_output(options.out, is_unmeasured, options.train)
    known = is_known(training.y)
    if not (left := np.sum(~known)):
        raise ValueError("every row has an outcome: add the rows that could be measured, with none")
    if not 1 <= options.rows <= left:
        raise ValueError(
            f"--rows must be from 1 to the {left:,} rows with no outcome, not {options.rows}"
        )
    fits = Fits(training, steps.MODELS[options.model], fit_key)
    steps.print_notes([*training.notes, *fits.settle([known])])
    encoding, _, fitted = fits.on(known)
    members = fitted.members(x := encoding.inputs(training.values))
    log.info("choosing among %s rows", f"{left:,}")
    chosen = np.asarray(next_batch(batch_key, members, x, known, options.rows))

    rows = table.cells.iloc[chosen].copy()
    rows.insert(0, name, chosen + 1)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    write_table(rows, options.out)
    print(f"Chose {len(rows):,} of {left:,} rows with no outcome. Wrote {options.out}")

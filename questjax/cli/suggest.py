"""`questjax suggest`: the rows with no outcome that are most worth measuring."""

from argparse import Namespace

import jax
import numpy as np

from questjax.cli import steps
from questjax.data.tables import write_table
from questjax.tasks.active import next_batch
from questjax.tasks.scoring.blocks import log
from questjax.tasks.scoring.fitting import fit_rows
from questjax.tasks.scoring.training import is_known


def run(options: Namespace) -> None:
    fit_key, batch_key = jax.random.split(steps.seeded_key(options.seed))
    steps.check_output(options.out, options.train)
    table, training = steps.read_training(options)
    known = is_known(training.y)
    if not (left := np.sum(~known)):
        raise ValueError("every row has an outcome: add the rows that could be measured, with none")
    if not 1 <= options.rows <= left:
        raise ValueError(
            f"--rows must be from 1 to the {left:,} rows with no outcome, not {options.rows}"
        )
    steps.print_notes(training.notes)

    log.info("fitting on %s rows", f"{known.sum():,}")
    members = fit_rows(steps.MODELS[options.model], fit_key, training, known).members(training.x)
    log.info("choosing among %s rows", f"{left:,}")
    chosen = np.asarray(next_batch(batch_key, members, training.x, known, options.rows))

    rows, name = table.cells.iloc[chosen].copy(), "row"
    while name in rows.columns:
        name += "_"
    rows.insert(0, name, chosen + 1)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    write_table(rows, options.out)
    print(f"Chose {len(rows):,} of {left:,} rows with no outcome. Wrote {options.out}")

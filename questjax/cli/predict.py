"""`questjax predict`: score new rows with a saved model."""

from argparse import Namespace

import jax

from questjax.cli import steps
from questjax.data.tables import write_table
from questjax.data.tables.reading import Dialect
from questjax.tasks.scoring.scored_table import beside, score_rows
from questjax.tasks.scoring.storage import load_fit
from questjax.tasks.scoring.table_fit import TableFit


def run(options: Namespace) -> None:
    steps.check_output(options.out, steps.is_scores, options.model, options.new)
    fit, _ = load_fit(options.model)
    alpha = fit.alpha if options.alpha is None else options.alpha
    new = steps.read_new(options.new, options, _dialect(fit), fit.targets, options.header_line)
    notes: list[str] = []
    with jax.enable_x64(fit.x64):
        results, coverage = score_rows(fit, new, notes, alpha)
    scores = beside(new, results, fit.targets, notes)
    steps.print_notes(notes)
    if coverage:
        steps.print_coverage(coverage, "new rows", alpha)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    write_table(scores, options.out)
    print(f"Scored {len(scores):,} rows. Wrote {options.out}")


def _dialect(fit: TableFit) -> Dialect:
    """A fit from a data frame knows the kinds of its columns, but not how a file spells them."""
    return fit.dialect or Dialect(None, None, {}, fit.encoding.formats)

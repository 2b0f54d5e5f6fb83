"""`questjax fit`: learn from a table, and save the model."""

from argparse import Namespace

from questjax.cli import steps
from questjax.tasks.scoring.fitting import fit_table
from questjax.tasks.scoring.storage import save_fit


def run(options: Namespace) -> None:
    key = steps.seeded_key(options.seed)
    steps.check_output(options.out, options.train)
    _, training = steps.read_training(options)
    fit, _ = fit_table(training, steps.MODELS[options.model], key, options.alpha)
    steps.print_notes(fit.notes)
    steps.print_coverage(fit.coverage, steps.held_out_rows(training), fit.alpha)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    save_fit(fit, options.out, options.seed)
    print(f"Wrote the model to {options.out}")

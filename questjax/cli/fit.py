"""`questjax fit`: learn from a table, and save the model."""

from argparse import Namespace

from questjax.cli import steps
from questjax.tasks.scoring.fitting import fit_table
from questjax.tasks.scoring.storage import is_saved_fit, save_fit


def run(options: Namespace) -> None:
    key = steps.seeded_key(options.seed)
    steps.check_output(options.out, is_saved_fit, options.train)
    _, training = steps.read_training(options)
    fit, held_out = fit_table(training, steps.MODELS[options.model], key, options.alpha)
    steps.print_notes(fit.notes)
    steps.print_coverage(fit.coverage, held_out.whom, fit.alpha)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    save_fit(fit, options.out, options.seed)
    print(f"Wrote the model to {options.out}")

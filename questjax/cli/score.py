"""`questjax score`: learn from a table, score its rows or new ones, and draw pictures."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from questjax.cli import pictures, steps
from questjax.data.tables import write_table
from questjax.runtime import replacing
from questjax.tasks.scoring.blocks import taken
from questjax.tasks.scoring.outcomes import miss_window
from questjax.tasks.scoring.scored_table import fit_and_score
from questjax.tasks.scoring.training import is_known

OUTPUTS = ("scores.csv", "regions.png", "retention.png", "calibration.png")
# Fewer new outcomes than this make no curve, so the training rows' are drawn.
ROWS_FOR_CURVES = 30


def run(options: Namespace) -> None:
    key, alpha = steps.seeded_key(options.seed), options.alpha
    scores, inputs = options.out / OUTPUTS[0], (options.train, options.predict)
    steps.check_output(scores, steps.is_scores, *inputs)
    for name in OUTPUTS[1:]:
        steps.check_output(options.out / name, _is_picture, *inputs)
    train, training = steps.read_training(options)
    new = None
    if options.predict:
        # The two files have their preambles to themselves, but both have a header or neither.
        header_line = 0 if options.header_line == 0 else None
        new = steps.read_new(options.predict, options, train.dialect, training.targets, header_line)
    scored, fit, results, checks, whom, new_coverage = fit_and_score(
        training, train, new, steps.MODELS[options.model], key, alpha
    )
    steps.print_notes(scored.notes)
    steps.print_coverage(fit.coverage, whom, alpha)
    if new_coverage:
        steps.print_coverage(new_coverage, "new rows", alpha)
        if new_coverage.rows >= ROWS_FOR_CURVES:
            checks = taken(results, results["checked"])

    names, y = [str(name) for name in fit.targets], training.y[is_known(training.y)]
    figures = (
        pictures.regions(results, (new or train).values, scored.inputs, y, names, alpha),
        pictures.retention(checks, miss_window(y)),
        pictures.calibration(checks),
    )
    # The files appear together, and only once all of them are complete.
    options.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:
        for name, figure in zip(OUTPUTS[1:], figures, strict=True):
            figure.savefig(drafts.enter_context(replacing(options.out / name)), dpi=130)
        write_table(scored.scores, scores)
    print(f"Scored {len(scored.scores):,} rows. Wrote {', '.join(OUTPUTS)} to {options.out}")


def _is_picture(path: Path) -> bool:
    """Whether Matplotlib drew it, as a PNG says near its start, and it lies beside scores."""
    with path.open("rb") as file:
        return b"Matplotlib" in file.read(200) and path.with_name(OUTPUTS[0]).exists()

"""Selective prediction by each measure of total uncertainty, on the paper's data or your table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tyro

import questjax as qj
from questjax import runs
from questjax.data import synthetic
from questjax.models import Model
from questjax.tasks.selective import RETENTIONS, mode_loss, retention_curve

from common.exits import plain_errors
from common.scores import ALPHA, measured, totals_by_member
from common.setups import THREADS, ModelName, Results, model_of_run, run_datasets
from common.splits import DATASETS, TEST_ROWS, TRAIN_ROWS, Dataset, synthetic_split
from common.tables import OWN, Data, Study, train_and_test

LABELS = "dataset/truth/measure"
# What is reported of each fit; a model has only some of the first three.
DIAGNOSTICS = {
    "converged": "Share of members that converged",
    "divergences": "Divergent draws",
    "r_hat": "R-hat",
    "unresolved": "Scores that were NaN, and ranked last",
}

# One program in place of one for each of their operations.
true_density = jax.jit(synthetic.conditional, static_argnums=0)
best_member = jax.jit(lambda members, y: members.log_prob(y[:, None]).mean(0).argmax())


@dataclass(frozen=True, kw_only=True)
class Options(Study):
    datasets: tuple[Dataset, ...] = ("gaussian", "skewed", "bimodal")
    """The data sets to run on. bimodal_2d has two outcomes, and needs --model networks."""


def curves(seed: int, name: str, kind: ModelName, model: Model, own: Data | None) -> dict[str, Any]:
    """The loss–retention curve of every truth and measure, for one seed and one data set."""
    if own:
        key, (train, test) = jax.random.key(seed), train_and_test(own, seed)
    else:
        key, train, test = synthetic_split(seed, name, kind)
    fitted = model.fit(key, *train)
    members, scores = fitted.members(test.x), dict[str, dict]()
    mode = qj.mode(qj.predictive(members))
    if own:
        loss = np.abs(test.y - np.asarray(mode))
    else:
        oracle = true_density(name, test.x[:, 0])
        loss = np.asarray(mode_loss(oracle, mode))
        scores["oracle"] = measured("total", members, oracle)

    each, best = totals_by_member(members), int(best_member(fitted.members(train.x), train.y))
    recommended = {"recommended": qj.mode_risk(members)}
    scores["mle"] = {family: totals[best] for family, totals in each.items()}
    scores["average"] = {family: totals.mean(0) for family, totals in each.items()} | recommended
    scores["none"] = measured("total", members) | recommended

    found = {part: np.mean(getattr(fitted, part)) for part in DIAGNOSTICS if hasattr(fitted, part)}
    found["unresolved"] = np.isnan(jax.tree.leaves(scores)).sum()
    for truth, measures in scores.items():
        # A constant score ties all rows, which is the exact average of random choices.
        for measure, score in ({"random": np.zeros(len(loss))} | measures).items():
            found[f"{truth}/{measure}"] = retention_curve(score, loss)
    return found


def report(out: Path, results: Results, loss: str) -> None:
    losses = {name: values for name, values in results.items() if name.count("/") == 2}
    points = runs.summarise(losses, LABELS, along={"retention": RETENTIONS})
    runs.save(out / "curves.csv", points.rename(columns={"mean": "loss"}))
    for truth, rows in points.groupby("truth"):
        runs.save(
            out / f"{truth}.png", runs.draw(rows, x="retention", panels="dataset", label=loss)
        )

    areas = {name: np.trapezoid(values, RETENTIONS) for name, values in losses.items()}
    summary = runs.summarise(areas, LABELS, baseline="variance").rename(columns={"mean": "aurc"})
    runs.save(out / "summary.csv", summary)
    print(summary.to_string(index=False, float_format="{:.4g}".format))
    for part, meaning in DIAGNOSTICS.items():
        if values := [results[name] for name in results if name.endswith(f"/{part}")]:
            print(f"{meaning}: from {np.min(values):.3g} to {np.max(values):.3g} in a fit")
    print(f"Differences are from variance. Tables and figures are in {out}")


def main(options: Options) -> None:
    own, (model, settings) = options.own_table(), model_of_run(options.model, options)
    names = [OWN] if own else [name for name in DATASETS if name in options.datasets]
    if "bimodal_2d" in names and options.model != "networks":
        raise ValueError("bimodal_2d has two outcomes, which only --model networks can learn")
    settings = {"experiment": "selective prediction", **settings, "datasets": names, "alpha": ALPHA}
    settings |= {OWN: own.digest()} if own else {"train_rows": TRAIN_ROWS, "test_rows": TEST_ROWS}

    def work(seed: int, name: str) -> dict[str, Any]:
        return curves(seed, name, options.model, model, own)

    results = run_datasets(options, settings, names, work, THREADS[options.model])
    report(options.out, results, "absolute error" if own else "log-likelihood-ratio loss")


if __name__ == "__main__":
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))

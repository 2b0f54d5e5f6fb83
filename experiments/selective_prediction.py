"""Selective prediction on the paper's three data sets, by each measure of total uncertainty."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import tyro
from jax import Array
from matplotlib.figure import Figure
from tqdm import tqdm

import questjax as qj
from questjax import plot
from questjax.data import synthetic
from questjax.models import Model
from questjax.tasks import selective

from common.exits import plain_errors
from common.runs import Run, mean_and_error, write_csv, write_png
from common.setups import ModelName, model_of_run
from common.splits import DATASETS, TEST_ROWS, TRAIN_ROWS, Dataset, fit_split

ALPHA = 0.1
FAMILIES = ("variance", "entropy", "local", "integrated")
# The measures that are compared under each stand-in for the true density.
MEASURES = {
    "oracle": ("random", *FAMILIES),
    "mle": ("random", *FAMILIES),
    "average": ("random", *FAMILIES, "recommended"),
}
# What is reported of each fit; a model has only some of the first three.
DIAGNOSTICS = {
    "converged": "Share of members that converged",
    "divergences": "Divergent draws",
    "r_hat": "R-hat",
    "unresolved": "Scores that were NaN, and ranked last",
}

Results = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Options(Run):
    model: ModelName = "experts"
    """The model whose modes are predicted."""
    datasets: tuple[Dataset, ...] = ("gaussian", "skewed", "bimodal")
    """The data sets to run on. bimodal_2d has two outcomes, and needs --model networks."""


def totals(members: dist.Distribution, truth: dist.Distribution | None) -> dict[str, Array]:
    uncertainty = qj.uncertainty(members, truth, alpha=ALPHA)
    return {family: getattr(uncertainty, family).total for family in FAMILIES}


@jax.jit
def best_member(
    members: dist.Distribution, trained_on: dist.Distribution, y: Array
) -> dist.Distribution:
    """The member with the highest likelihood on the training rows."""
    best = trained_on.log_prob(y[:, None]).mean(0).argmax()
    if not members.event_shape:
        parts = members.weights, members.loc, members.scale
        return qj.GaussianMixture(*(part[:, best] for part in parts))
    normals = members.component_distribution
    return dist.MixtureSameFamily(
        dist.Categorical(members.mixing_distribution.probs[:, best]),
        dist.MultivariateNormal(normals.loc[:, best], scale_tril=normals.scale_tril[:, best]),
    )


# One program in place of one for each of its operations.
true_density = jax.jit(synthetic.conditional, static_argnums=0)


def run_dataset(seed: int, model_name: ModelName, model: Model, name: str) -> Results:
    """The loss–retention curve of every measure, for one seed and one data set."""
    train, test, fitted = fit_split(seed, name, model_name, model)
    members = fitted.members(test.inputs)
    oracle = true_density(name, test.x)
    mode = qj.mode(qj.predictive(members))
    loss = selective.mode_loss(oracle, mode)
    scores = {
        "oracle": totals(members, oracle),
        "mle": totals(members, best_member(members, fitted.members(train.inputs), train.y)),
        "average": totals(members, None) | {"recommended": qj.mode_risk(members)},
    }
    results = {
        part: np.mean(getattr(fitted, part)) for part in DIAGNOSTICS if hasattr(fitted, part)
    }
    results["unresolved"] = np.isnan(jax.tree.leaves(scores)).sum()
    for truth, measures in MEASURES.items():
        for measure in measures:
            # A constant score ties all rows, which is the exact average of random choices.
            score = np.zeros(TEST_ROWS) if measure == "random" else scores[truth][measure]
            results[f"{truth}/{measure}"] = selective.retention_curve(score, loss)
    return {f"{name}/{label}": value for label, value in results.items()}


def write_tables(out: Path, results: Results, datasets: list[str]) -> None:
    labels = ("dataset", "truth", "measure")
    summary: list[tuple] = [(*labels, "aurc", "standard_error")]
    curves: list[tuple] = [(*labels, "retention", "loss", "standard_error")]
    print(f"{'AURC':17}", *(f"{measure:>13}" for measure in MEASURES["average"]))
    for truth, measures in MEASURES.items():
        for name in datasets:
            for measure in measures:
                losses = results[f"{name}/{truth}/{measure}"]
                areas = np.trapezoid(losses, selective.RETENTIONS)
                summary.append((name, truth, measure, *mean_and_error(areas)))
                points = zip(selective.RETENTIONS, *mean_and_error(losses), strict=True)
                curves += [(name, truth, measure, *point) for point in points]
            cells = ("{:.4f}±{:.4f}".format(*row[-2:]) for row in summary[-len(measures) :])
            print(f"{truth:8} {name:8}", *(f"{cell.removesuffix('±nan'):>13}" for cell in cells))
    write_csv(out / "curves.csv", curves)
    write_csv(out / "summary.csv", summary)


def draw(out: Path, results: Results, datasets: list[str], truth: str) -> None:
    figure = Figure(figsize=(4 * len(datasets) + 1.5, 3.4), layout="constrained")
    for name, ax in zip(datasets, figure.subplots(1, len(datasets), squeeze=False)[0], strict=True):
        means, errors = {}, {}
        for measure in MEASURES[truth]:
            means[measure], errors[measure] = mean_and_error(results[f"{name}/{truth}/{measure}"])
        labels = {"xlabel": "share of predictions kept", "ylabel": "log-likelihood-ratio loss"}
        plot.curves(selective.RETENTIONS, means, errors, title=name, ax=ax, **labels)
        ax.legend().remove()
    legend = ax.get_legend_handles_labels()
    figure.legend(*legend, title=f"truth: {truth}", loc="outside right center", frameon=False)
    write_png(out / f"{truth}.png", figure)


def main(options: Options) -> None:
    datasets: list[str] = [name for name in DATASETS if name in options.datasets]
    if not datasets:
        raise ValueError("--datasets must name at least one data set")
    if "bimodal_2d" in datasets and options.model != "networks":
        raise ValueError("bimodal_2d has two outcomes, which only --model networks can learn")
    model, model_settings = model_of_run(options.model, options)
    settings = {
        "experiment": "selective prediction",
        "model": options.model,
        "model_settings": model_settings,
        "datasets": datasets,
        "train_rows": TRAIN_ROWS,
        "test_rows": TEST_ROWS,
        "alpha": ALPHA,
    }

    def compute(seed: int) -> Results:
        # JAX compiles and runs without Python's lock, so threads keep all the cores busy.
        with ThreadPoolExecutor() as threads:
            runs = threads.map(partial(run_dataset, seed, options.model, model), datasets)
        return {label: value for run in runs for label, value in run.items()}

    results = options.complete(settings, compute, progress=lambda seeds: tqdm(seeds, unit="seed"))
    if results is None:
        print("This job's seeds are done. The summary follows when those of the other jobs are in.")
        return
    for truth in MEASURES:
        draw(options.out, results, datasets, truth)
    write_tables(options.out, results, datasets)
    for part, meaning in DIAGNOSTICS.items():
        if values := [results[label] for label in results if label.endswith(f"/{part}")]:
            print(f"{meaning}: from {np.min(values):.3g} to {np.max(values):.3g} in a fit")
    print(f"Tables and figures are in {options.out}")


if __name__ == "__main__":
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))

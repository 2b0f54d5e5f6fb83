"""Selective prediction on the paper's three data sets, by each measure of total uncertainty."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import tyro
from jax import Array
from matplotlib.figure import Figure
from tqdm import tqdm

import questjax as qj
from questjax import GaussianMixture as Mixture
from questjax import plot
from questjax.data import synthetic
from questjax.models import Model
from questjax.tasks import selective

from common.exits import plain_errors
from common.runs import Run, mean_and_error, write_csv, write_png
from common.setups import ModelName, model_of_run
from common.splits import TEST_ROWS, TRAIN_ROWS, fit_split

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

Dataset = Literal["gaussian", "skewed", "bimodal"]
Results = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Options(Run):
    model: ModelName = "experts"
    """The model whose modes are predicted."""
    datasets: tuple[Dataset, ...] = get_args(Dataset)
    """The data sets to run on."""


def totals(members: dist.Distribution, truth: dist.Distribution | None) -> dict[str, Array]:
    uncertainty = qj.uncertainty(members, truth, alpha=ALPHA)
    return {family: getattr(uncertainty, family).total for family in FAMILIES}


@jax.jit
def best_member(members: Mixture, trained_on: Mixture, y: Array) -> Mixture:
    best = trained_on.log_prob(y[:, None]).mean(0).argmax()
    return Mixture(members.weights[:, best], members.loc[:, best], members.scale[:, best])


@partial(jax.jit, static_argnums=(0, 2))
def true_density(name: str, x: Array, components: int) -> dist.Distribution:
    """Normals are padded to a member's shape, so that all of them share one compiled program."""
    p = synthetic.conditional(name, x)
    if isinstance(p, dist.Normal):
        p = Mixture(1.0, p.loc[:, None], p.scale[:, None])
    if not isinstance(p, Mixture):
        return p
    padding = (0, 0), (0, max(components - p.loc.shape[-1], 0))
    loc, scale = (jnp.pad(part, padding, "edge") for part in (p.loc, p.scale))
    return Mixture(jnp.pad(p.weights, padding).astype(loc.dtype), loc, scale)


def run_dataset(seed: int, model_name: ModelName, model: Model, name: str) -> Results:
    """The loss–retention curve of every measure, for one seed and one data set."""
    train, test, fitted = fit_split(seed, name, model_name, model)
    members = fitted.members(test.inputs)
    oracle = true_density(name, test.x, members.loc.shape[-1])
    loss = selective.mode_loss(oracle, qj.mode(qj.predictive(members)))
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
    datasets: list[str] = [name for name in synthetic.PROCESSES if name in options.datasets]
    if not datasets:
        raise ValueError("--datasets must name at least one data set")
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

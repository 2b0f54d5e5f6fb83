"""Active learning by each epistemic measure and by `next_batch`, on the paper's data or yours."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
import tyro

import questjax as qj
from questjax import runs
from questjax.data import synthetic
from questjax.models import Model
from questjax.tasks import active

from common.exits import plain_errors
from common.labelling import RULES, chosen, curve_table, proper, save_curves, stored
from common.particle_runs import keep_particles, particle_data
from common.scores import PROPER_SCORES
from common.setups import THREADS, ModelName, Results, model_of_run, run_datasets, synthetic_inputs
from common.tables import OWN, Study

Dataset = Literal["gaussian", "skewed", "bimodal", "particles"]
DATASETS = get_args(Dataset)
# The paper's sizes: a first batch and five more use up the pool, and the test set is half as large.
BATCH, ROUNDS, POOL_BATCHES, BATCHES = 200, 5, 6, 9
# A small table gets smaller batches, down to this.
SMALLEST_BATCH = 20

PAPER = ("random", *active.MEASURES)
NO_ORACLE = {f"{name}, no oracle": active.epistemic(name) for name in ("variance", "entropy")}
NO_ORACLE |= {f"{rule}, no oracle": proper(rule) for rule in PROPER_SCORES}
PAIRED = {"mean": "mode_error", "difference": "minus_random", "difference_error": "standard_error"}


@dataclass(frozen=True, kw_only=True)
class Options(Study):
    datasets: tuple[Dataset, ...] = DATASETS
    """The data sets to run on."""
    particles: Path | None = None
    """An .npz file with X (states × inputs) and y (states × rollouts), in place of our own data."""


def curves(seed: int, name: str, kind: ModelName, model: Model, data: Any) -> dict[str, Any]:
    """The learning curve of every score and rule, for one seed and one data set."""
    key = jax.random.fold_in(jax.random.key(seed), 0 if name == OWN else DATASETS.index(name))
    data_key, label_key, key = jax.random.split(key, 3)
    batch = BATCH if name in synthetic.PROCESSES else min(BATCH, len(data.x) // BATCHES)
    pool, test = parts = slice(POOL_BATCHES * batch), slice(POOL_BATCHES * batch, BATCHES * batch)
    if name in synthetic.PROCESSES:
        x, y = synthetic.sample(data_key, name, BATCHES * batch)
        oracle, truth = (synthetic.conditional(name, x[part]) for part in parts)
        x = synthetic_inputs(kind, x)
    else:
        x, y = (part[np.asarray(jax.random.permutation(data_key, len(part)))] for part in data)
        oracle, truth = None, y[test]
    if name == "particles":
        oracle, truth = (qj.KernelDensity(y[part], axis=-1) for part in parts)
        y = y[np.arange(len(y)), jax.random.randint(label_key, (len(y),), 0, y.shape[1])]

    measures = ("local", "integrated") if oracle is None else active.MEASURES
    scores = {"random": active.at_random} | {m: active.epistemic(m, oracle) for m in measures}
    plan: dict[str, Any] = {"initial": batch, "batch": batch, "rounds": ROUNDS, "rules": RULES}
    plan |= {"x_test": x[test], "test_truth": truth}
    return stored(active.learning_curves(key, model, x[pool], y[pool], scores | NO_ORACLE, **plan))


def report(out: Path, results: Results, names: list[str]) -> None:
    for file, labels in (("summary.csv", PAPER), ("summary_no_oracle.csv", tuple(NO_ORACLE))):
        table = curve_table(results, names, labels).rename(columns={"mean": "mode_error"})
        runs.save(
            out / file, table.assign(measure=table["measure"].str.removesuffix(", no oracle"))
        )
    for file, picture, labels in (
        ("paired.csv", "active_learning.png", (*PAPER, *NO_ORACLE)),
        ("batch_rules.csv", "batch_rules.png", ("random", *RULES)),
    ):
        save_curves(out / picture, results, names, labels)
        # The first and the last fit are the same for all.
        errors = {k: curve[:, 1:-1].mean(1) for k, curve in chosen(results, names, labels).items()}
        table = runs.summarise(errors, "dataset/measure", baseline="random")
        table = table[["dataset", "measure", *PAIRED, "seeds"]].rename(columns=PAIRED)
        runs.save(out / file, table)
        print(table.to_string(index=False, float_format="{:.4g}".format), end="\n\n")


def main(options: Options) -> None:
    data, (model, settings) = options.own_table(), model_of_run(options.model, options)
    names = [OWN] if data else [name for name in DATASETS if name in options.datasets]
    settings = {"experiment": "active learning", **settings, "datasets": names}
    settings |= {"batch": BATCH, "rounds": ROUNDS, "particle_data": None}
    if options.particles and "particles" not in names:
        raise ValueError("--particles needs particles among the --datasets, and no --table")
    if data and len(data.y) < BATCHES * SMALLEST_BATCH:
        raise ValueError(
            f"--table needs {BATCHES * SMALLEST_BATCH} rows with an outcome, and has {len(data.y)}"
        )
    if data:
        settings[OWN] = data.digest()
    elif "particles" in names:
        # A policy that is trained on other hardware gives other data.
        data = particle_data(options, options.particles)
        settings["particle_data"] = data.digest()

    def work(seed: int, name: str) -> dict[str, Any]:
        if name == "particles" and data and not options.particles:
            keep_particles(options, data)
        return curves(seed, name, options.model, model, data)

    # The particles take longest, so they start first.
    results = run_datasets(options, settings, names[::-1], work, THREADS[options.model])
    report(options.out, results, names)


if __name__ == "__main__":
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))

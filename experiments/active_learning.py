"""Active learning by each epistemic measure, by `next_batch` and at random, on the paper's data."""

import hashlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
import tyro
from tqdm import tqdm

import questjax as qj
from questjax.data import particles, synthetic
from questjax.models import Model
from questjax.tasks import active

from common.exits import plain_errors
from common.labelling import RULES, Results, draw
from common.runs import Run, mean_and_error, write_csv, write_png
from common.setups import ModelName, model_of_run, synthetic_inputs

Dataset = Literal["gaussian", "skewed", "bimodal", "particles"]
DATASETS = get_args(Dataset)

# The paper's sizes: a first batch and five more use up the pool, and the test set is half as large.
BATCH, ROUNDS, POOL_BATCHES, TEST_BATCHES = 200, 5, 6, 3
# A small particle file gets smaller batches, down to what a model of ten inputs can learn from.
SMALLEST_BATCH = 50
PARTICLE_FILE = "particles.npz"
# Each thread compiles and runs a data set; more would raise the peak of memory.
THREADS = 2

WITH_ORACLE = {measure: measure for measure in ("random", *active.MEASURES)}
NO_ORACLE = {measure: f"{measure}, no oracle" for measure in ("variance", "entropy")}
SCORES = (*WITH_ORACLE.values(), *NO_ORACLE.values())


@dataclass(frozen=True, kw_only=True)
class Options(Run):
    model: ModelName = "experts"
    """The model that is refitted in every round."""
    datasets: tuple[Dataset, ...] = DATASETS
    """The data sets to run on."""
    particles: Path | None = None
    """An .npz file with X (states × inputs) and y (states × rollouts), in place of our own data."""


def particle_data(options: Options) -> particles.ParticleData:
    """The data in the file that was asked for, or those that the run has kept, or new ones."""
    kept = [folder / PARTICLE_FILE for folder in (options.out, *options.merge)]
    if path := options.particles or next(filter(Path.exists, kept), None):
        data = particles.load(path)
        if len(data.x) < (least := SMALLEST_BATCH * (POOL_BATCHES + TEST_BATCHES)):
            raise ValueError(f"{path} has {len(data.x)} states, and at least {least} are needed")
        print(f"Particle data from {path}: {data.x.shape[1]} inputs vary")
    else:
        training, rolling, checking = jax.random.split(jax.random.key(0), 3)
        policy = particles.train_policy(training)
        greedy = particles.roll_out(checking, policy, rollouts=1, epsilon=0)
        print(
            f"The greedy policy reaches the goal from {greedy.arrived.mean():.1%} of fresh states"
        )
        data = particles.as_data(particles.roll_out(rolling, policy))
    rarer_side = np.minimum((data.y < 0).mean(1), (data.y > 0).mean(1))
    print(
        f"Each side has over a tenth of the rollouts in {np.mean(rarer_side > 0.1):.1%} of states"
    )
    return particles.ParticleData(*(np.asarray(part, float) for part in data))


def run_dataset(seed: int, name: str, model_name: ModelName, model: Model, data: Any) -> Results:
    """The learning curve of every measure, for one seed and one data set."""
    key = jax.random.fold_in(jax.random.key(seed), DATASETS.index(name))
    data_key, label_key, learning_key = jax.random.split(key, 3)
    batches = POOL_BATCHES + TEST_BATCHES
    batch = min(BATCH, len(data.x) // batches) if name == "particles" else BATCH
    pool, test = parts = slice(POOL_BATCHES * batch), slice(POOL_BATCHES * batch, batches * batch)
    if name == "particles":
        order = np.asarray(jax.random.permutation(data_key, len(data.x)))
        x, rollouts = data.x[order], data.y[order]
        labels = jax.random.randint(label_key, (len(x),), 0, rollouts.shape[1])
        y = rollouts[np.arange(len(x)), labels]
        oracle, test_truth = (qj.KernelDensity(rollouts[part]) for part in parts)
    else:
        x, y = synthetic.sample(data_key, name, batches * batch)
        oracle, test_truth = (synthetic.conditional(name, x[part]) for part in parts)
        x = synthetic_inputs(model_name, x)

    scores: dict[str, active.Score] = {"random": active.at_random}
    scores |= {measure: active.epistemic(measure, oracle) for measure in active.MEASURES}
    scores |= {label: active.epistemic(measure) for measure, label in NO_ORACLE.items()}
    curves = active.learning_curves(
        learning_key,
        model,
        x[pool],
        y[pool],
        scores,
        rules=RULES,
        x_test=x[test],
        test_truth=test_truth,
        initial=batch,
        batch=batch,
        rounds=ROUNDS,
    )
    errors = {f"{name}/{label}": curve.mode_error for label, curve in curves.items()}
    return errors | {f"{name}/labelled": curves["random"].labelled}


def curve_rows(results: Results, datasets: list[str], labels: dict[str, str]) -> list[tuple]:
    rows: list[tuple] = [("dataset", "measure", "labelled", "mode_error", "standard_error")]
    for name in datasets:
        for measure, label in labels.items():
            columns = results[f"{name}/labelled"][0], *mean_and_error(results[f"{name}/{label}"])
            rows += [(name, measure, *row) for row in zip(*columns, strict=True)]
    return rows


def paired_rows(results: Results, datasets: list[str], labels: Iterable[str]) -> list[tuple]:
    """Each of `labels` against random, seed by seed, over the rounds in which they differ."""
    rows: list[tuple] = [("dataset", "measure", "mode_error", "minus_random", "standard_error")]
    for name in datasets:
        random = results[f"{name}/random"][:, 1:-1].mean(1)
        for label in labels:
            error = results[f"{name}/{label}"][:, 1:-1].mean(1)
            rows.append((name, label, error.mean(), *mean_and_error(error - random)))
    return rows


def seeds_with_rules(results: Results, datasets: list[str]) -> Results:
    """The results less the seeds that version 0.1 stored, which ran none of the `RULES`."""
    if (errors := results.get(f"{datasets[0]}/next_batch")) is None:
        return {}
    return {name: values[~np.isnan(errors).all(1)] for name, values in results.items()}


def report(path: Path, paired: list[tuple]) -> None:
    write_csv(path, paired)
    print("{:10} {:20} {:>10} {:>12} {:>14}".format(*paired[0]))
    for row in paired[1:]:
        print("{:10} {:20} {:10.4f} {:+12.4f} {:14.4f}".format(*row))


def main(options: Options) -> None:
    datasets = [name for name in DATASETS if name in options.datasets]
    if not datasets or (options.particles and "particles" not in datasets):
        raise ValueError("--datasets must name a data set, and particles if --particles is given")
    data = particle_data(options) if "particles" in datasets else None
    model, model_settings = model_of_run(options.model, options)
    settings = {
        "experiment": "active learning",
        "model": options.model,
        "model_settings": model_settings,
        "datasets": datasets,
        "batch": BATCH,
        "rounds": ROUNDS,
        # Training a policy on other hardware gives other data, whose seeds must not be mixed in.
        "particle_data": data and hashlib.sha256(np.hstack(data).tobytes()).hexdigest(),
    }

    def compute(seed: int) -> Results:
        keep_particles()
        # Calls this small use one core each. NumPyro traces models on one stack for all threads.
        with ThreadPoolExecutor(1 if options.model == "bayesian" else THREADS) as threads:
            # The particles take longest, so they start first.
            runs = threads.map(
                lambda name: run_dataset(seed, name, options.model, model, data), datasets[::-1]
            )
            return {name: values for run in runs for name, values in run.items()}

    def keep_particles() -> None:
        if data and not options.particles and not (options.out / PARTICLE_FILE).exists():
            particles.save(options.out / PARTICLE_FILE, data)

    results = options.complete(settings, compute, progress=lambda seeds: tqdm(seeds, unit="seed"))
    if results is None:
        print("This job's seeds are done. The summary follows when those of the other jobs are in.")
        return
    write_csv(options.out / "summary.csv", curve_rows(results, datasets, WITH_ORACLE))
    write_csv(options.out / "summary_no_oracle.csv", curve_rows(results, datasets, NO_ORACLE))
    write_png(options.out / "active_learning.png", draw(results, datasets, SCORES))
    report(options.out / "paired.csv", paired_rows(results, datasets, SCORES))

    if not (newer := seeds_with_rules(results, datasets)):
        print("These seeds are older than the batch rules. Raise --seeds to compare those too.")
        return
    print(f"\nThe batch rules, on {len(newer[f'{datasets[0]}/random'])} of {options.seeds} seeds")
    write_png(options.out / "batch_rules.png", draw(newer, datasets, ("random", *RULES)))
    report(options.out / "batch_rules.csv", paired_rows(newer, datasets, ("random", *RULES)))


if __name__ == "__main__":
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))

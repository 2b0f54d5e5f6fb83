"""Does an epistemic measure find rows unlike the training rows, and withstand one bad member?"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import jax
import numpy as np
import tyro
from scipy import stats

import questjax as qj
from questjax import runs
from questjax.data.synthetic import PROCESSES
from questjax.models import Model

from common.exits import plain_errors
from common.scores import ALPHA, measured
from common.setups import THREADS, ModelName, Results, model_of_run, run_datasets
from common.splits import TEST_ROWS, TRAIN_ROWS, synthetic_split
from common.tables import OWN, Data, Study, public_table, train_and_test

Dataset = Literal["gaussian", "skewed", "bimodal", "concrete", "Auto", "quakes", "diamonds"]
# The quantiles of an input between which no row is learnt from.
RANGES = {"gap": (0.4, 0.6), "edge": (0.8, 1.0)}
CORRUPTED_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Options(Study):
    seeds: int = 10
    """How many seeds to run. A finished run can be extended with more."""
    model: ModelName = "networks"
    """The model that gives the members."""
    datasets: tuple[Dataset, ...] = get_args(Dataset)
    """The data sets to run on. The last four need the peers extra."""


def auroc(score: np.ndarray, positive: np.ndarray) -> float:
    """The chance that a positive row scores higher than another row. A tie counts half."""
    wins = stats.mannwhitneyu(score[positive], score[~positive]).statistic
    return wins / (positive.sum() * (~positive).sum())


def corrupted(members: Any, bad: Any) -> qj.GaussianMixture:
    """`members`, with the first of them replaced by those of `bad`."""
    count = members.batch_shape[1]
    replaced = np.arange(count)[:, None] < max(1, round(CORRUPTED_SHARE * count))
    pairs = (bad.weights, members.weights), (bad.loc, members.loc), (bad.scale, members.scale)
    return qj.GaussianMixture(*(np.where(replaced, *pair) for pair in pairs))


def trials(key: jax.Array, model: Model, train: Data, test: Data, column: int) -> dict[str, Any]:
    """Each measure's AUROC for each range of the input `column`, and its stability."""

    def members(y: np.ndarray, mask: np.ndarray) -> Any:
        return model.fit(key, train.x, y, mask).members(test.x)

    def scores(members: Any) -> dict[str, np.ndarray]:
        return {name: np.asarray(a, float) for name, a in measured("epistemic", members).items()}

    everything = np.ones(len(train.y), bool)
    clean = scores(whole := members(train.y, everything))
    found: dict[str, float] = {}
    for name, quantiles in RANGES.items():
        low, high = np.quantile(train.x[:, column], quantiles)
        high = np.inf if quantiles[1] == 1 else high
        unseen, new = ((low < d.x[:, column]) & (d.x[:, column] <= high) for d in (train, test))
        if not unseen.any() or new.all() or not new.any():
            raise ValueError("the table needs more rows, or an input that takes more values")
        # A measure may single out those rows even when the model has learnt from their like.
        fits = {name: scores(members(train.y, ~unseen)), f"{name} control": clean}
        for trial, measures in fits.items():
            found |= {f"{trial}/{m}": auroc(score, new) for m, score in measures.items()}
    shuffled = train.y[np.asarray(jax.random.permutation(jax.random.fold_in(key, 1), len(train.y)))]
    for measure, score in scores(corrupted(whole, members(shuffled, everything))).items():
        found[f"corrupted/{measure}"] = stats.spearmanr(clean[measure], score).statistic
    return found


def report(out: Path, results: Results, names: list[str]) -> None:
    labels = [name.split("/", 1)[1] for name in results if name.startswith(f"{names[0]}/")]
    groups = {name: [name] for name in names} | ({"all": names} if len(names) > 1 else {})
    means = {
        f"{group}/{label}": np.mean([results[f"{name}/{label}"] for name in among], axis=0)
        for label in labels
        for group, among in groups.items()
    }
    table = runs.summarise(means, "dataset/trial/measure", baseline="variance")
    runs.save(out / "summary.csv", table)
    figure = runs.draw(table[~table["trial"].str.endswith("control")], panels="trial/dataset")
    for place, ax in enumerate(figure.axes):
        finds = place < len(RANGES) * len(groups)
        ax.set_xlabel("AUROC" if finds else "rank correlation")
        ax.set_xlim(-0.05 if finds else min(table["mean"].min(), 0) - 0.05, 1.05)
        ax.axvline(0.5 if finds else 0, color="grey", linestyle=":")
    runs.save(out / "epistemic.png", figure)
    print(table.pivot_table("mean", ["trial", "dataset"], "measure", sort=False).round(2))
    print(f"The errors and the figure are in {out}")


def main(options: Options) -> None:
    own, (model, settings) = options.own_table(), model_of_run(options.model, options)
    names = [OWN] if own else [name for name in get_args(Dataset) if name in options.datasets]
    tables = {name: own or public_table(name) for name in names if name not in PROCESSES}
    settings = {"experiment": "epistemic measures", **settings, "datasets": names, "alpha": ALPHA}
    settings |= {"ranges": RANGES, "corrupted": CORRUPTED_SHARE, OWN: own and own.digest()}

    def work(seed: int, name: str) -> dict[str, Any]:
        if name in PROCESSES:
            key, train, test = synthetic_split(seed, name, options.model)
            return trials(key, model, train, test, column=0)
        train, test = train_and_test(tables[name], seed)
        train, test = Data(*(a[:TRAIN_ROWS] for a in train)), Data(*(a[:TEST_ROWS] for a in test))
        # The input with the most distinct values, so that the outcome has no say in the choice.
        column = int(np.argmax([len(np.unique(values)) for values in tables[name].x.T]))
        return trials(jax.random.key(seed), model, train, test, column)

    report(options.out, run_datasets(options, settings, names, work, THREADS[options.model]), names)


if __name__ == "__main__":
    with plain_errors(resumes=True):
        main(tyro.cli(Options, description=__doc__))

"""For active learning: the proper scores, the batch rule in three forms, and a table of curves."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution

import questjax as qj
from questjax import runs
from questjax.tasks.active import LearningCurve, Score, next_batch

from common.setups import Results


def proper(rule: Literal["crps", "quadratic"]) -> Score:
    return lambda members: qj.score_uncertainty(members, rule).epistemic


def by_inputs(
    key: Array, members: Distribution, x: np.ndarray, labelled: np.ndarray, batch: int
) -> Array:
    """Spreading alone, with no word from the members."""
    return next_batch(key, members, x, labelled, batch, theta=np.zeros((*members.batch_shape, 1)))


def by_variance(
    key: Array, members: Distribution, x: np.ndarray, labelled: np.ndarray, batch: int
) -> Array:
    """A point's squared length is then in proportion to the variance of the members' means."""
    return next_batch(key, members, x, labelled, batch, theta=members.mean[..., None])


RULES: dict = {
    "batch by inputs": by_inputs,
    "batch by variance": by_variance,
    "next_batch": next_batch,
}


def stored(curves: Mapping[str, LearningCurve]) -> dict[str, np.ndarray]:
    """What a seed keeps of its curves."""
    errors = {label: curve.mode_error for label, curve in curves.items()}
    return errors | {"labelled": curves["random"].labelled}


def chosen(results: Results, datasets: Iterable[str], labels: Iterable[str]) -> Results:
    """Those of the curves that the run has."""
    names = [f"{dataset}/{label}" for dataset in datasets for label in labels]
    return {name: results[name] for name in names if name in results}


def curve_table(results: Results, datasets: list[str], labels: Iterable[str]) -> pd.DataFrame:
    tables = []
    for name in datasets:
        along = {"labelled": results[f"{name}/labelled"][0].tolist()}
        tables.append(
            runs.summarise(chosen(results, [name], labels), "dataset/measure", along=along)
        )
    return pd.concat(tables)


def save_curves(path: Path, results: Results, datasets: list[str], labels: Iterable[str]) -> None:
    table = curve_table(results, datasets, labels)
    runs.save(path, runs.draw(table, x="labelled", panels="dataset", label="mode error"))

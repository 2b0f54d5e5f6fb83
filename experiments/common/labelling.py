"""For active learning: the batch rule in three forms, to show what each part gives, and a plot."""

from collections.abc import Iterable

import numpy as np
from jax import Array
from matplotlib.figure import Figure
from numpyro.distributions import Distribution

from questjax import plot
from questjax.tasks.active import next_batch

from common.runs import mean_and_error

# Learning curves, with the seeds on the first axis, named `data set/label`.
Results = dict[str, np.ndarray]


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


def draw(results: Results, datasets: list[str], labels: Iterable[str]) -> Figure:
    figure = Figure(figsize=(3.5 * len(datasets) + 2, 3.6), layout="constrained")
    for name, ax in zip(datasets, figure.subplots(1, len(datasets), squeeze=False)[0], strict=True):
        means, errors = {}, {}
        for label in labels:
            means[label], errors[label] = mean_and_error(results[f"{name}/{label}"])
        labelled = results[f"{name}/labelled"][0]
        plot.curves(
            labelled, means, errors, xlabel="labels", ylabel="mode error", title=name, ax=ax
        )
        ax.legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure

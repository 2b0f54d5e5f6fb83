"""Pictures of named curves."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

from questjax.plot.style import COLOURS, DASHES, GREY, along_x, axes, labelled, vector


def curves(
    x: ArrayLike,
    means: Mapping[str, ArrayLike],
    errors: Mapping[str, ArrayLike] | None = None,
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """One line for each name in `means`, within a band of ± its standard error in `errors`.

    Lines take their colour and dashes from their order. One named "random" is a grey baseline.
    """
    errors = errors or {}
    if unknown := [name for name in errors if name not in means]:
        raise ValueError(f"errors has names that means lacks: {unknown}")
    ax = axes(ax)
    x = along_x("x", x, ax)
    styles = zip(cycle(COLOURS), cycle(DASHES))
    for name, values in means.items():
        mean = vector(f"means[{name!r}]", values, len(x))
        colour, dashes = (GREY, ":") if name == "random" else next(styles)
        ax.plot(x, mean, color=colour, linestyle=dashes, label=name)
        if name in errors:
            error = vector(f"errors[{name!r}]", errors[name], len(x))
            ax.fill_between(x, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    return labelled(ax, xlabel, ylabel, title)


def calibration(
    nominal: ArrayLike,
    observed: Mapping[str, ArrayLike],
    *,
    count: int | None = None,
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """The share of outcomes that regions held, against the share that they promised.

    Given the `count` of outcomes, a band shows where exact regions would fall 95 times in 100.
    """
    if count is not None and count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    if count is not None:
        share = np.linspace(0, 1, 201)
        low, high = np.divide(stats.binom.interval(0.95, count, share), count)
        ax.fill_between(
            share, low, high, color=GREY, alpha=0.2, linewidth=0, label="sampling error (95 %)"
        )
    nominal = vector("nominal", nominal)
    shares = {k: vector(f"observed[{k!r}]", v, len(nominal)) for k, v in observed.items()}
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return curves(
        nominal, shares, xlabel="nominal coverage", ylabel="observed coverage", title=title, ax=ax
    )

"""Draws cells.png, the picture in engine.md."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import questjax as qj
from questjax import plot
from questjax.cells import kinds
from questjax.regions import queries, volumes
from questjax.runtime import Rows

ALPHA, ROWS = 0.2, Rows((), np.dtype("float32"))


@jax.jit
def cells_and_knots(p):
    partition = kinds.partition(p, ROWS, queries.accuracy(ROWS, 0.5, np.array(ALPHA)))
    knots = volumes.area(partition, 0.5).knots.entries
    return partition.cells, partition.origin, knots.alpha, knots.volume / partition.scale


p = qj.GaussianMixture([0.65, 0.35], [0.0, 3.0], [0.9, 0.35])
cells, origin, alphas, lengths = jax.tree.map(np.asarray, cells_and_knots(p))
figure = Figure((10, 3.4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))
plot.density(p, ALPHA, title=f"{(cells.width > 0).sum()} cells", ax=left)
left.vlines(
    (origin + cells.left)[cells.width > 0], 0, np.exp(cells.start[cells.width > 0]), "k", lw=0.6
)
right.plot(*qj.coverage_curve(p, np.linspace(1e-4, 0.999, 400)), color=plot.BLUE)
right.plot(alphas, lengths, "k.")
right.set(title="The coverage curve and its knots", xlabel="α", ylabel="volume")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)

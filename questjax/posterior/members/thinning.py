"""From many simulated paths to a few equally likely components that stand for them.

Both ways take `on_paths`, which gives a draw's noisy parameters with shape (path, *rows, ...), and
return those parameters with shape (draw, component, *rows, ...).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.posterior.draws import Draws, spaced
from questjax.runtime import interpreted, tracing

# The strata follow the paths under this many draws at once, so that they suit all the draws.
REFERENCE_DRAWS = 8
# A split needs only roughly the direction in which its paths differ most.
POWER_ITERATIONS = 3
# A row's paths take about a megabyte, and larger batches are no faster.
ROWS_PER_BATCH = 8


def by_quantiles(on_paths: Callable, draws: Draws, components: int, batch_size: int) -> Any:
    """For one noisy number in each row: its means between evenly spaced quantiles."""

    def paths_last(draw: Draws) -> Any:
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), on_paths(draw))

    def thinned(batch: Any) -> Any:
        return jax.tree.map(lambda array: _means_of_strata(array, components), batch)

    return tracing.in_batches(paths_last, batch_size, thinned)(draws)


def by_strata(on_paths: Callable, draws: Draws, components: int, rank: int, batch_size: int) -> Any:
    """For several: one path from each stratum of a row, the same under every draw.

    The rows take up `rank` axes.
    """
    arrays = jax.tree.leaves(
        tracing.in_batches(on_paths, batch_size)(spaced(draws, REFERENCE_DRAWS))
    )
    paths, rows = arrays[0].shape[1], math.prod(arrays[0].shape[2 : 2 + rank])
    by_row = [a.reshape(REFERENCE_DRAWS, paths, rows, -1).transpose(2, 1, 0, 3) for a in arrays]

    def choose(row: list[Array]) -> Array:
        points = jnp.hstack([a.reshape(paths, -1).astype(float) for a in row])
        return _stratify(jax.lax.stop_gradient(points), components)

    chosen = tracing.in_batches(choose, ROWS_PER_BATCH)(by_row).T

    def take(array: Array) -> Array:
        picked = array.reshape(paths, rows, -1)[chosen, np.arange(rows)]
        return picked.reshape(components, *array.shape[1:])

    return tracing.in_batches(lambda draw: jax.tree.map(take, on_paths(draw)), batch_size)(draws)


@interpreted("strata")
def _means_of_strata(array: Array, strata: int) -> Array:
    cells = jnp.sort(array, -1).reshape(*array.shape[:-1], strata, -1)
    # Values that repeat come from a discrete site, and nothing lies between them.
    repeats = (cells[..., 0] == cells[..., 1]) | (cells[..., -2] == cells[..., -1])
    return jnp.moveaxis(jnp.where(repeats, cells[..., cells.shape[-1] // 2], cells.mean(-1)), -1, 1)


def _stratify(points: Array, strata: int) -> Array:
    """The index of one point from each of `strata` equally large cells.

    Cells are halved again and again, each at the median along its own principal axis. The points
    come in random order, so the first of each cell is an unbiased choice.
    """
    points = jnp.where(jnp.isfinite(points), points, 0)
    points -= points[0]
    points = jnp.nan_to_num(points / points.std(0))
    cells = jnp.arange(len(points))[None]
    while len(cells) < strata:
        centred = points[cells] - points[cells].mean(1, keepdims=True)
        # The start must have no pattern that the principal axis could be orthogonal to.
        along = (centred * np.sqrt(np.arange(2.0, points.shape[1] + 2))).sum(-1)
        for _ in range(POWER_ITERATIONS):
            direction = jnp.einsum("cpf,cp->cf", centred, along, precision="highest")
            direction /= abs(direction).max(1, keepdims=True) + jnp.finfo(points.dtype).tiny
            along = jnp.einsum("cpf,cf->cp", centred, direction, precision="highest")
        cells = jnp.take_along_axis(cells, along.argsort(1), 1).reshape(2 * len(cells), -1)
    return cells.min(1)

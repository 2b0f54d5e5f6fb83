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

from questjax.densities.arguments import is_traced
from questjax.posterior.stacking import Draw, spaced
from questjax.runtime.tracing import in_batches

# The strata follow the paths under this many draws at once, so that they suit all the draws.
REFERENCE_DRAWS = 8
# A split needs only roughly the direction in which its paths differ most.
POWER_ITERATIONS = 3


def by_quantiles(on_paths: Callable, draws: Draw, components: int, batch_size: int) -> Any:
    """For one noisy number in each row: its means between evenly spaced quantiles."""

    def paths_last(draw: Draw) -> Any:
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), on_paths(draw))

    def means(array: Any) -> Any:
        xp = array.__array_namespace__()
        cells = xp.sort(array, axis=-1).reshape(*array.shape[:-1], components, -1)
        # Values that repeat come from a discrete site, and nothing lies between them.
        repeats = (cells[..., 0] == cells[..., 1]) | (cells[..., -2] == cells[..., -1])
        middle = cells[..., cells.shape[-1] // 2]
        return xp.moveaxis(xp.where(repeats, middle, cells.mean(-1)), -1, 1)

    return in_batches(paths_last, batch_size, lambda batch: jax.tree.map(means, batch))(draws)


def by_strata(on_paths: Callable, draws: Draw, components: int, rank: int, batch_size: int) -> Any:
    """For several: one path from each stratum of a row, the same under every draw.

    The rows take up `rank` axes.
    """
    references = jax.tree.leaves(in_batches(on_paths, batch_size)(spaced(draws, REFERENCE_DRAWS)))
    paths, rows = references[0].shape[1], math.prod(references[0].shape[2 : 2 + rank])
    chosen = _choose([a.reshape(REFERENCE_DRAWS, paths, rows, -1) for a in references], components)

    def take(array: Array) -> Array:
        picked = array.reshape(paths, rows, -1)[chosen, np.arange(rows)]
        return picked.reshape(components, *array.shape[1:])

    return in_batches(lambda draw: jax.tree.map(take, on_paths(draw)), batch_size)(draws)


def stratify(points: np.ndarray, strata: int) -> np.ndarray:
    """The index of one point from each of `strata` equally large cells.

    Cells are halved again and again, each at the median along its own principal axis. The points
    come in random order, so the first of each cell is an unbiased choice.
    """
    points = np.where(np.isfinite(points), points, 0)
    points = points / np.maximum(points.std(0), np.finfo(np.float32).tiny)
    cells = np.arange(len(points))[None]
    while len(cells) < strata:
        centred = points[cells] - points[cells].mean(1, keepdims=True)
        # The start must have no pattern that the principal axis could be orthogonal to.
        along = centred @ np.sqrt(np.arange(2.0, points.shape[1] + 2))[:, None]
        for _ in range(POWER_ITERATIONS):
            along = centred @ (centred.mT @ along)
        cells = np.take_along_axis(cells, along[..., 0].argsort(1), 1).reshape(2 * len(cells), -1)
    return cells.min(1)


def _choose(features: list[Any], components: int) -> Any:
    """The paths to keep, with shape (component, row), from arrays (draw, path, row, parameter)."""
    _, paths, rows, _ = features[0].shape

    def on_host(*arrays: Any) -> np.ndarray:
        def points(row: int) -> np.ndarray:
            parts = [np.asarray(a)[:, :, row].swapaxes(0, 1).reshape(paths, -1) for a in arrays]
            return np.hstack(parts, dtype=float)

        return np.array([stratify(points(row), components) for row in range(rows)], np.int32).T

    if not is_traced(features):
        return on_host(*features)
    shape = jax.ShapeDtypeStruct((components, rows), np.int32)
    constants = jax.lax.stop_gradient(features)
    return jax.pure_callback(on_host, shape, *constants, vmap_method="sequential")

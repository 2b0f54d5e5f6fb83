"""Asking each row of a batch many questions, and the checks that all public functions share."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import as_float, require
from questjax.densities.structure import Shape
from questjax.regions import cloud, refusals, tabulate
from questjax.regions.table import Table
from questjax.runtime.batching import Rows, chunk_size, map_rows, no_derivative

T = TypeVar("T")

# Rows times questions in one pass; more would leave the cache.
AT_ONCE = 4096


def check_alpha(alpha: ArrayLike) -> Array:
    message = "alpha must lie strictly between 0 and 1: it is the mass left outside the region"
    require(alpha, lambda a: a.dtype.kind in "fiuV" and (a > 0) & (a < 1), message)
    return as_float(alpha)


def check_density(p: Any, resolution: float, key: object, name: str = "p") -> None:
    refusals.check(p, name)
    if not isinstance(resolution, int | float) or not 0.25 <= resolution <= 64:
        raise ValueError(f"resolution must be a Python number from 0.25 to 64, not {resolution!r}")
    if key is None and cloud.is_monte_carlo(p):
        raise ValueError(
            f"{name} has {cloud.dimension(p)} dimensions, so the result is a Monte Carlo estimate: "
            "pass a key, or use monte_carlo_volume, which also gives its standard error"
        )


def for_all_rows(value: ArrayLike, shape: Shape) -> Array:
    """`value` as an argument of `map_rows` that every row shares."""
    value = no_derivative(as_float(value), "alpha, trim and max_penalty have no derivative")
    return jnp.expand_dims(value, tuple(range(len(shape))))


def ask(
    question: Callable[..., T], p: Distribution, *args: Array, resolution: float, key: Array | None
) -> T:
    """`question(table, *args)` for every row of `p`. Results start with the rows' axes."""
    shape = structure.batch_shape(p)

    def kernel(rows: Rows, p: Distribution, keys: Array | None, *args: Array) -> T:
        table = tabulate.tabulate(p, rows, resolution, first_key(keys))
        return question(table, *(a.astype(rows.dtype) for a in args))

    chunk = 1 if p.event_shape else chunk_size(tabulate.capacity(p, resolution))
    return map_rows(kernel, shape, p, row_key(key, shape), *args, chunk=chunk)


def row_key(key: Array | None, shape: Shape) -> Array | None:
    if key is None:
        return None
    typed = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    return typed.reshape((1,) * len(shape))


def first_key(keys: Array | None) -> Any:
    """Several dimensions are taken a row at a time, so a chunk has one key."""
    return None if keys is None else keys.ravel()[0]


def each(answer: Callable[[Array], T], table: Table, values: Array, event_rank: int = 0) -> T:
    """`answer` for `values` of shape (*rows, *questions, *event), in that shape.

    `answer` sees (question, *rows, *event) and returns arrays that start with those two.
    """
    rows = table.scale.shape
    split = values.ndim - event_rank
    questions, event = values.shape[len(rows) : split], values.shape[split:]
    count = math.prod(questions)
    values = jnp.broadcast_to(values, rows + questions + event).reshape(*rows, count, *event)
    values = lax.stop_gradient(jnp.moveaxis(values, len(rows), 0))
    at_once = max(AT_ONCE // math.prod(rows), 1)
    if count <= at_once:
        results = answer(values)
    else:
        blocks = -(-count // at_once)
        values = jnp.resize(values, (blocks, -(-count // blocks), *values.shape[1:]))
        results = lax.map(jax.checkpoint(answer), values)
        results = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, len(rows)).reshape(
            rows + questions + a.shape[1 + len(rows) :]
        ),
        results,
    )

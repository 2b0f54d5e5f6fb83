"""Asking each row of a batch many questions, and the checks that all public functions share.

A public function is *staged*. In a plain call it runs as Python, and hands chunks of one size to
small programs: one that finds a family's cells, and others that all families share. Under a
transformation the same code is traced into one program.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.cells import kinds, space
from questjax.cells.partition import Accuracy
from questjax.densities import mixtures, structure
from questjax.densities.arguments import as_float, require
from questjax.densities.structure import Shape, is_distribution
from questjax.runtime import host, stage, trees
from questjax.runtime.batching import Rows, map_items, map_rows
from questjax.runtime.rehearsal import rehearsed
from questjax.runtime.tangents import no_derivative, warn_of_derivative

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Rows times questions in one pass; more would leave the cache.
AT_ONCE = 4096


def check_alpha(alpha: ArrayLike) -> Array:
    message = "alpha must lie strictly between 0 and 1: it is the mass left outside the region"
    require(alpha, lambda a: a.dtype.kind in "fiuV" and (a > 0) & (a < 1), message)
    return as_float(alpha)


def check_density(p: Any, resolution: float, key: object, name: str = "p") -> None:
    kinds.check(p, name)
    if not isinstance(resolution, int | float) or not 0.25 <= resolution <= 64:
        raise ValueError(f"resolution must be a Python number from 0.25 to 64, not {resolution!r}")
    if key is None and space.is_monte_carlo(p):
        raise ValueError(
            f"{name} has {space.dimension(p)} dimensions, so the result is a Monte Carlo estimate: "
            "pass a key, or use monte_carlo_volume, which also gives its standard error"
        )
    if any(isinstance(q, dist.MixtureGeneral | mixtures.EqualMixture) for q in structure.parts(p)):
        check_bounds(p)


def check_bounds(*densities: Distribution) -> None:
    """For densities that are mixed or compared. Points follow the bounds of only one support."""
    if densities[0].event_shape and host.is_traced(densities):
        warn_of_derivative(
            [jax.tree.leaves(part.support) for p in densities for part in structure.parts(p)],
            "in several dimensions, derivatives with respect to the bounds of a support are wrong "
            "unless all the densities that are mixed or compared have the same bounds",
        )


def staged(*static: str) -> Callable[[F], F]:
    """Run a function on the host if its arguments allow, and else as one program."""

    def decorate(function: F) -> F:
        program = stage(*static)(function)

        @functools.wraps(function)
        def call(*args: Any, **settings: Any) -> Any:
            densities = [a for a in args if is_distribution(a)]
            if not (host.is_plain(args) and all(map(structure.has_rows, densities))):
                return program(*args, **settings)
            if not all(map(np.size, trees.leaves(args))):
                return program(*args, **settings)
            args = tuple(a if is_distribution(a) else host.to_host(a) for a in args)
            return host.to_device(rehearsed(lambda: function(*args, **settings)))

        return call  # type: ignore[return-value]

    return decorate


def map_densities(
    work: Callable[..., T], shape: Shape, *args: Any, chunk: int, own: tuple[Shape, ...] = ()
) -> T:
    """`map_rows` for arguments among which there are distributions.

    A distribution's batch shape broadcasts to `shape`, followed by its entry in `own` if it has
    one. Arrays come to `work` in the distributions' precision.
    """
    densities = [a for a in args if is_distribution(a)]
    dtype, own = structure.float_type(*densities), own + ((),) * (len(args) - len(own))
    all_divisible = all(map(structure.is_divisible, densities))

    def align(value: Any, extra: Shape) -> Any:
        if is_distribution(value):
            divisible = all_divisible or structure.is_divisible(value)
            return structure.aligned(value, shape + extra, dtype) if divisible else value
        is_float = value is not None and jnp.issubdtype(value.dtype, jnp.floating)
        return value.astype(dtype) if is_float else value

    def on_chunk(rows: Rows, *args: Any) -> T:
        def label(value: Any, extra: Shape) -> Any:
            if not is_distribution(value):
                return value
            value = structure.relabelled(value, rows.shape + extra)
            return mixtures.padded(value, rows)

        rows = rows._replace(dtype=dtype)
        return work(rows, *map(label, args, own))

    args = tuple(map(align, args, own))
    if not all_divisible:
        # Nothing tells whether a derivative will be taken of rows that can't be taken apart.
        return work(Rows(shape, dtype, differentiated=True), *args)
    return map_rows(on_chunk, shape, *args, chunk=chunk)


def ask(
    question: Callable[..., T], p: Distribution, *args: Any, resolution: float, key: Any = None
) -> T:
    """`question(rows, partition, *args)` for every row of `p`. Results start with the rows."""

    def work(rows: Rows, p: Distribution, key: Any, *args: Any) -> T:
        return question(rows, kinds.partition(p, rows, accuracy(rows, resolution), key), *args)

    shape, chunk = structure.batch_shape(p), kinds.chunk_size(p, resolution)
    return map_densities(work, shape, p, for_all_rows(key, shape), *args, chunk=chunk)


def accuracy(rows: Rows, resolution: float, alpha: Any = None) -> Accuracy:
    """For any α, or only for those of shape (*rows, *questions)."""
    if alpha is None:
        return Accuracy(float(resolution), np.zeros(rows.shape, rows.dtype))
    xp, alpha = rows.xp, rows.constant(alpha)
    least = xp.where(alpha > 0, alpha, 1).min(tuple(range(len(rows.shape), alpha.ndim)), initial=1)
    return Accuracy(float(resolution), least.astype(rows.dtype))


def for_all_rows(value: Any, shape: Shape) -> Any:
    """`value` as an argument of `map_rows` that every row shares."""
    value = no_derivative(value, "alpha, trim and max_penalty have no derivative")
    return None if value is None else value.reshape((1,) * len(shape) + value.shape)


def key_data(key: Array | None) -> Any:
    """The two words of a key, which unlike the key itself can be cut into chunks on the host."""
    return None if key is None else host.to_host(jax.random.key_data(key)).ravel()[-2:]


def each(answer: Callable[[Any], T], rows: Rows, values: Any, event_rank: int = 0) -> T:
    """`answer` for `values` of shape (*rows, *questions, *event), in that shape.

    `answer` sees (question, *rows, *event) and returns arrays that start with those two.
    """
    xp, rank, split = rows.xp, len(rows.shape), values.ndim - event_rank
    questions, event = values.shape[rank:split], values.shape[split:]
    count, at_once = math.prod(questions), max(AT_ONCE // math.prod(rows.shape), 1)
    values = xp.broadcast_to(values, rows.shape + questions + event)
    values = rows.constant(xp.moveaxis(values.reshape(*rows.shape, count, *event), rank, 0))
    if rows.period is not None and count == 1:
        results = jax.tree.map(np.asarray, answer(values))
    elif rows.period is not None:

        def block(row: np.ndarray, question: np.ndarray) -> T:
            return jax.tree.map(lambda a: np.asarray(a)[0], answer(values[None, question, row]))

        results = map_items(block, rows, count, *rows.shape)
    elif count <= at_once:
        results = answer(values)
    else:
        blocks = -(-count // at_once)
        values = jnp.resize(values, (blocks, -(-count // blocks), *values.shape[1:]))
        results = lax.map(jax.checkpoint(answer), values)
        results = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)
    return jax.tree.map(
        lambda a: xp.moveaxis(a, 0, rank).reshape(rows.shape + questions + a.shape[1 + rank :]),
        results,
    )

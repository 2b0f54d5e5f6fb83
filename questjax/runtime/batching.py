"""Mapping over rows in chunks, so that memory does not grow with the batch.

The rows of an enclosing `vmap` join the batch, and rows on a mesh stay on their devices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from questjax.densities import structure
from questjax.densities.structure import Shape, is_distribution
from questjax.runtime import devices

T = TypeVar("T")

# The most rows in a chunk, and the most cells that they may have room for. A CPU wants the cells
# in use to stay in its cache; an accelerator wants enough rows to fill its cores.
CPU_CHUNK = (64, 1 << 20)
ACCELERATOR_CHUNK = (1 << 16, 1 << 25)
# A chunk is a whole number of vectors.
VECTOR = 16


class Rows(NamedTuple):
    """What a kernel is told of the rows it works on."""

    shape: Shape
    dtype: np.dtype
    live: bool  # whether its results must carry derivatives


def chunk_size(cells: int) -> int:
    """How many rows to take at once, if each has room for this many cells."""
    rows, room = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    size = max(min(rows, room // cells), 1)
    return round(size / VECTOR) * VECTOR or size


def map_rows(
    kernel: Callable[..., T], shape: Shape, *args: Any, chunk: int, own: tuple[Shape, ...] = ()
) -> T:
    """`kernel(rows, *args)` over a batch of `shape`, at most `chunk` rows at a time.

    Arrays among `args`, and the kernel's results, start with the axes of the rows; an argument
    may have size 1 there. A distribution's batch shape broadcasts to `shape`, followed by its
    entry in `own`, if it has one.
    """
    densities = [a for a in args if is_distribution(a)]
    dtype = structure.float_type(*densities) if densities else jnp.result_type(args[0])
    own = own + ((),) * (len(args) - len(own))
    args = tuple(
        structure.aligned(a, shape + extra, dtype)
        if is_distribution(a) and structure.is_divisible(a)
        else a
        for a, extra in zip(args, own, strict=True)
    )
    if not all(map(structure.is_divisible, densities)):
        return kernel(Rows(shape, dtype, True), *args)
    leaves, tree = jax.tree.flatten(args)

    def on_chunk(live: bool, size: int, leaves: list[Array]) -> T:
        labelled = (
            structure.relabelled(a, (size, *extra)) if is_distribution(a) else a
            for a, extra in zip(jax.tree.unflatten(tree, leaves), own, strict=True)
        )
        return kernel(Rows((size,), dtype, live), *labelled)

    if not math.prod(shape):
        one = [jnp.ones((1, *a.shape[len(shape) :]), a.dtype) for a in leaves]
        results = jax.eval_shape(functools.partial(on_chunk, False, 1), one)
        return jax.tree.map(lambda r: jnp.zeros(shape + r.shape[1:], r.dtype), results)
    return devices.spread(functools.partial(_transformable, on_chunk, chunk), shape, leaves)


def _transformable(on_chunk: Callable[..., T], chunk: int, count: int, leaves: list[Array]) -> T:
    """The map over `count` rows, with its own rules for `vmap` and for derivatives."""

    def mappable(count: int) -> Callable[[list[Array]], T]:
        run = custom_vmap(
            lambda leaves: _in_chunks(functools.partial(on_chunk, False), chunk, count, leaves)
        )

        @run.def_vmap
        def _(size: int, mapped: list[list[bool]], leaves: list[Array]) -> tuple[T, Any]:
            leaves = [a if m else a[None] for a, m in zip(leaves, mapped[0], strict=True)]
            results = devices.spread(lambda n, flat: mappable(n)(flat), (size, count), leaves)
            return results, jax.tree.map(lambda _: True, results)

        return run

    run = jax.custom_jvp(lambda leaves: mappable(count)(leaves))

    @run.defjvp
    def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[T, T]:
        # A chunk's tables are built again on the way back, instead of being kept for all rows.
        def live(size: int, leaves: list[Array]) -> T:
            return jax.checkpoint(functools.partial(on_chunk, True, size))(leaves)

        primals = no_derivative(primals, "questjax's measures have only first derivatives")
        return jax.jvp(functools.partial(_in_chunks, live, chunk, count), primals, tangents)

    return run(leaves)


def _in_chunks(
    on_chunk: Callable[[int, list[Array]], T], chunk: int, count: int, leaves: list[Array]
) -> T:
    if count <= chunk:
        return on_chunk(count, leaves)
    chunks = -(-count // chunk)
    size = -(-count // chunks)
    size = min(size + -size % VECTOR, chunk)
    chunks = -(-count // size)

    starts = np.minimum(np.arange(chunks) * size, count - size)

    def step(start: Array) -> T:
        rows = (a if len(a) == 1 else lax.dynamic_slice_in_dim(a, start, size) for a in leaves)
        return on_chunk(size, list(rows))

    def join(results: Array) -> Array:
        # The last chunk overlaps the one before, so that no padded copy of the input is needed.
        whole = results[:-1].reshape((chunks - 1) * size, *results.shape[2:])
        return jnp.concatenate([whole, results[-1, chunks * size - count :]])

    return jax.tree.map(join, lax.map(step, starts))


def no_derivative(value: T, reason: str) -> T:
    """`value`, but differentiating it is an error instead of a silent zero."""
    same = jax.custom_jvp(lambda value: value)

    @same.defjvp
    def _(*_: Any) -> Any:
        raise ValueError(reason)

    return same(value)

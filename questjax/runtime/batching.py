"""Mapping over rows in chunks, so that memory does not grow with the batch.

A plain call cuts its rows into chunks of one size on the host, so its programs serve every batch.
Under a transformation the loop over chunks is part of the program: the rows of an enclosing `vmap`
join the batch, and rows on a mesh stay on their devices.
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

from questjax.runtime import devices, host, rehearsal, threads
from questjax.runtime.devices import Shape
from questjax.runtime.tangents import no_derivative

T = TypeVar("T")

# The most rows in a chunk, and the most cells that they may have room for. A CPU wants the cells
# in use to stay in its cache; an accelerator wants enough rows to fill its cores. A plain call
# takes more rows, over which to spread the time that Python needs for each chunk.
CPU_CHUNK = (64, 1 << 20)
PLAIN_CPU_CHUNK = (256, 1 << 20)
ACCELERATOR_CHUNK = (1 << 16, 1 << 25)
# A chunk is a whole number of vectors, or else one row, whose loops then run along its cells.
VECTOR = 16
# The paper's ensembles have this many members, so those need no padding.
USUAL_COUNT = 10


class Rows(NamedTuple):
    """What the work on a chunk is told of its rows."""

    shape: Shape
    dtype: np.dtype
    differentiated: bool = False  # whether its results must carry derivatives
    # In a plain call, the number of real rows. They repeat, in order, until the chunk is full.
    period: int | None = None

    @property
    def xp(self) -> Any:
        """The functions for the chunk's arrays: NumPy's in a plain call."""
        return jnp if self.period is None else np

    def constant(self, value: T) -> T:
        return lax.stop_gradient(value) if self.period is None else value

    @property
    def alike(self) -> "Rows":
        """What all chunks of a call have in common, and a program may depend on."""
        return self._replace(period=None)


def chunk_size(cells: int) -> int:
    """How many rows to take at once, if each has room for this many cells."""
    on_cpu = CPU_CHUNK if host.is_compiling() else PLAIN_CPU_CHUNK
    rows, room = on_cpu if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    return round(min(rows, room // cells) / VECTOR) * VECTOR or 1


def rounded_up(count: int) -> int:
    """The length to which an axis of `count` entries is padded: 1, 2, 3, 5, 10, 20, 40, …"""
    return count if count <= 3 else int(USUAL_COUNT * 2.0 ** math.ceil(math.log2(count / 10)))


class RowSize(NamedTuple):
    """The cells that a row usually needs, and the most that it may."""

    usual: int
    most: int


def padded_length(count: int) -> int:
    """The length to give an axis of `count` entries, so that like counts share their programs."""
    return count if host.is_compiling() else rounded_up(count)


def over_rows(work: Callable[..., T], shape: Shape, *args: Any, size: RowSize) -> T:
    """`work(rows, *args)` over a batch of `shape`, a chunk at a time. See `map_rows`."""
    chunk = chunk_size(size.usual if host.is_plain(args) else size.most)
    return host.to_device(rehearsal.rehearsed(lambda: map_rows(work, shape, *args, chunk=chunk)))


def shortcut(applies: Any, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`general()`, or else `quick()` if that is known to give the same in every row."""
    return quick() if host.is_plain(applies) and np.all(np.asarray(applies)) else general()


def escalate(attempt: Callable[[Any], tuple[T, Any]], *efforts: Any) -> T:
    """The result of `attempt(effort)`, which also says in which rows the effort was enough.

    A plain call takes the first that is enough for all. A program can't look, and takes the last.
    """
    for effort in () if host.is_compiling() else efforts[:-1]:
        result, enough = attempt(effort)
        if host.is_plain(enough) and np.all(np.asarray(enough)):
            return result
    return attempt(efforts[-1])[0]


def map_rows(work: Callable[..., T], shape: Shape, *args: Any, chunk: int) -> T:
    """`work(rows, *args)` over a batch of `shape`, at most `chunk` rows at a time.

    Arrays among `args`, and the results, start with the axes of the rows; an argument may have
    size 1 there. The rows' precision is that of the first array. In a plain call `work` gets NumPy
    arrays of exactly `chunk` rows, and should hand them to `compiled` programs; the results are
    NumPy arrays too.
    """
    leaves, tree = jax.tree.flatten(args)
    dtype = jnp.result_type(leaves[0] if leaves else float)

    def on_chunk(differentiated: bool, size: int, leaves: list[Any], period: Any = None) -> T:
        rows = Rows((size,), dtype, differentiated, period)
        return work(rows, *jax.tree.unflatten(tree, leaves))

    if not math.prod(shape):
        one = [jnp.ones((1, *a.shape[len(shape) :]), a.dtype) for a in leaves]
        results = jax.eval_shape(functools.partial(on_chunk, False, 1), one)
        return jax.tree.map(lambda r: jnp.zeros(shape + r.shape[1:], r.dtype), results)
    if host.is_plain(leaves):
        return _on_host(functools.partial(on_chunk, False, chunk), shape, leaves, chunk)
    return devices.spread(functools.partial(_transformable, on_chunk, chunk), shape, leaves)


def map_items(work: Callable[[Any, Any], T], rows: Rows, count: int, size: int) -> T:
    """In a plain call, `work(row, item)` for `count` items of each row, with shape (item, row, …).

    `work` gets `size` indices of each kind. The rows come in the order of a chunk's own, whose
    copies thus take further items instead of going to waste.
    """
    period = rows.period or 1
    copies, (copy, row) = size // period, np.divmod(np.arange(size), period)

    def block(first: int) -> T:
        return jax.tree.map(np.asarray, work(row, np.minimum(first + copy, count - 1)))

    def join(*blocks: np.ndarray) -> np.ndarray:
        flat = np.concatenate([a[: copies * period] for a in blocks])[: count * period]
        return flat.reshape(count, period, *flat.shape[1:])[:, np.arange(rows.shape[0]) % period]

    return jax.tree.map(join, *threads.parallel_map(block, range(0, count, copies)))


def _on_host(on_chunk: Callable[..., T], shape: Shape, leaves: list[Any], size: int) -> T:
    count, leaves = math.prod(shape), [np.asarray(leaf) for leaf in leaves]

    def run(first: int) -> T:
        period = min(size, count - first)
        flat = first + np.arange(size) % period
        index = np.unravel_index(flat, shape or 1)

        def take(array: np.ndarray) -> np.ndarray:
            array = array if shape else array[None]
            return array[tuple(i % n for i, n in zip(index, array.shape, strict=False))]

        results = on_chunk([take(leaf) for leaf in leaves], period)
        return jax.tree.map(np.asarray, results)

    def join(*chunks: np.ndarray) -> np.ndarray:
        return np.concatenate(chunks)[:count].reshape(shape + chunks[0].shape[1:])

    return jax.tree.map(join, *threads.parallel_map(run, range(0, count, size)))


def _transformable(on_chunk: Callable[..., T], chunk: int, count: int, leaves: list[Array]) -> T:
    """The map over `count` rows, with its own rules for `vmap` and for derivatives."""

    def mappable(count: int) -> Callable[[list[Array]], T]:
        # `jit` keeps the constants inside. A mapped `cond` would map them, which the rule refuses.
        whole = functools.partial(_in_chunks, functools.partial(on_chunk, False), chunk, count)
        run = custom_vmap(jax.jit(whole))

        @run.def_vmap
        def _(size: int, mapped: list[list[bool]], leaves: list[Array]) -> tuple[T, Any]:
            leaves = [a if m else a[None] for a, m in zip(leaves, mapped[0], strict=True)]
            results = devices.spread(lambda n, flat: mappable(n)(flat), (size, count), leaves)
            return results, jax.tree.map(lambda _: True, results)

        return run

    run = jax.custom_jvp(lambda leaves: mappable(count)(leaves))

    @run.defjvp
    def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[T, T]:
        # A chunk's cells are found again on the way back, instead of being kept for all rows.
        def differentiated(size: int, leaves: list[Array]) -> T:
            return jax.checkpoint(functools.partial(on_chunk, True, size))(leaves)

        primals = no_derivative(primals, "questjax's measures have only first derivatives")
        return jax.jvp(
            functools.partial(_in_chunks, differentiated, chunk, count), primals, tangents
        )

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

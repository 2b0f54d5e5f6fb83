"""The loop over chunks of rows, so that memory does not grow with the batch.

A plain call cuts its rows into chunks of one size, so its programs serve every batch. Under a
transformation the loop is part of the program: the rows of an enclosing `vmap` join the batch, and
rows on a mesh stay on their devices.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from questjax.runtime import chunking, devices, host, internals, linearising, programs, threads
from questjax.runtime.chunking import VECTOR, RowSize
from questjax.runtime.devices import Shape
from questjax.runtime.stages import plainly

T = TypeVar("T")

# Rows times questions in one pass of a program on a CPU; more would leave the cache.
QUESTIONS_AT_ONCE = 4096
# An array that all rows share is copied for each, so that one program serves every way to
# broadcast. A larger one than this, such as a network's weights, is not.
LARGEST_COPIED = 1024


@dataclasses.dataclass(frozen=True)
class Rows:
    """What the work on a chunk is told of its rows."""

    shape: Shape
    dtype: np.dtype
    differentiated: bool = False  # whether its results must carry derivatives
    # A plain call's last chunk has only this many rows, repeated in order until it is full.
    _distinct: int = dataclasses.field(default=0, compare=False, repr=False)

    def replace(self, shape: Shape) -> "Rows":
        return Rows(shape, self.dtype, self.differentiated)


def over_rows(
    work: Callable[..., T], shape: Shape, *args: Any, size: RowSize | None, dtype: Any = None
) -> T:
    """`work(rows, *args)` over a batch of `shape`, a chunk at a time. `work` only calls stages.

    Arrays among `args`, and the results, start with the axes of the rows; an argument may have
    size 1 there. The rows' precision is `dtype`, or that of the first array. Rows with no `size`
    can't be taken apart, and go as one program.
    """
    if size is None:
        rows = Rows(shape, dtype, differentiated=internals.is_transformed())
        return programs.run_once(lambda: work(rows, *args))
    leaves, tree = jax.tree.flatten(args)
    dtype = dtype or jnp.result_type(leaves[0] if leaves else float)

    @host.lenient
    def on_chunk(differentiated: bool, size: int, leaves: list[Any], distinct: int = 0) -> T:
        rows = Rows((size,), dtype, differentiated, distinct)
        return work(rows, *jax.tree.unflatten(tree, leaves))

    def plain() -> T:
        chunk = chunking.current().size(size, math.prod(shape))
        return cut(functools.partial(on_chunk, False, chunk), shape, leaves, chunk)

    if not math.prod(shape):
        one = [jax.ShapeDtypeStruct((1, *a.shape[len(shape) :]), a.dtype) for a in leaves]
        results = jax.eval_shape(functools.partial(on_chunk, False, 1), one)
        return jax.tree.map(lambda r: jnp.zeros(shape + r.shape[1:], r.dtype), results)
    if host.is_plain(leaves):
        return plainly(plain, leaves)
    return devices.spread(functools.partial(_transformable, on_chunk, size), shape, leaves)


def over_items(
    work: Callable[[Rows, Any, Any], T],
    rows: Rows,
    count: int,
    items: Any,
    shared: Any = None,
    size: RowSize | None = None,
) -> T:
    """`work(some_rows, some_items, shared)` for the `count` members, or questions, of each row.

    The arrays of `items` and the results have shape (*rows, item, …). `work` sees each pair of a
    row and an item as a row, against which those of the chunk broadcast. An item has a `size`,
    unless it is small. If all that `work` needs of the rows comes in `shared`, with the rows on the
    last axis, more pairs may go at once than rows did.
    """
    if host.is_compiling():
        return _traced_items(work, rows, count, items, shared, size)
    policy, distinct, (chunk,) = chunking.current(), rows._distinct or rows.shape[0], rows.shape
    lanes = (
        max(policy.size(size, distinct * count), chunk) if size and shared is not None else chunk
    )
    # The copies of a row, which would go to waste, take further items.
    xp, copies, (copy, row) = policy.xp, lanes // distinct, np.divmod(np.arange(lanes), distinct)
    if lanes != chunk:
        shared = jax.tree.map(lambda a: xp.take(_held(a), row, -1) if np.ndim(a) else a, shared)
        shared = host.to_device(shared)
    leaves, tree = jax.tree.flatten(items)
    leaves = list(map(_held, leaves))

    def block(first: int) -> T:
        item = np.minimum(first + copy, count - 1)
        some = jax.tree.unflatten(
            tree, [a[0] if _is_shared(a, 2) else a[row % len(a), item % a.shape[1]] for a in leaves]
        )
        return jax.tree.map(_held, work(Rows((lanes,), rows.dtype), some, shared))

    def join(*blocks: Any) -> Any:
        flat = xp.concatenate([a[: copies * distinct] for a in blocks])[: count * distinct]
        found = flat.reshape(count, distinct, *flat.shape[1:]).swapaxes(0, 1)
        return found[np.arange(chunk) % distinct]

    return jax.tree.map(join, *_each(block, range(0, count, copies)))


def over_blocks(work: Callable[[Any], T], tree: Any, size: int) -> T:
    """`work` on blocks of `size` entries from the first axis of `tree`, and the results joined."""
    leaves, kind = jax.tree.flatten(tree)
    count = len(leaves[0])
    if host.is_compiling():
        checkpointed = jax.checkpoint(lambda leaves: work(jax.tree.unflatten(kind, leaves)))
        return (
            work(tree) if count <= size else loop(lambda _, a: checkpointed(a), size, count, leaves)
        )
    if count == size:
        return work(tree)
    return cut(lambda some, _: work(jax.tree.unflatten(kind, some)), (count,), leaves, size)


def over_shared(function: Callable[[Any, Any], T], shared: Any, rows: Any) -> T:
    """The stage `function(shared, rows)`. In a plain call one program serves any number of rows."""
    count = len(jax.tree.leaves(rows)[0])
    if not count or not host.is_plain((shared, rows)):
        return function(shared, rows)
    return over_rows(lambda _, chunk: function(shared, chunk), (count,), rows, size=RowSize(1, 1))


def cut(on_chunk: Callable[[list[Any], int], T], shape: Shape, leaves: list[Any], size: int) -> T:
    """A plain call's loop: `on_chunk(leaves, distinct)` with exactly `size` rows each time."""
    count, leaves, policy = math.prod(shape), list(map(_held, leaves)), chunking.current()

    def run(first: int) -> T:
        distinct = min(size, count - first)
        index = np.unravel_index(first + np.arange(size) % distinct, shape or 1)

        def take(array: Any) -> Any:
            if count > 1 and _is_shared(array, len(shape)):
                return array.reshape(1, *array.shape[len(shape) :])
            array = array if shape else array[None]
            return array[tuple(i % n for i, n in zip(index, array.shape, strict=False))]

        return jax.tree.map(_held, on_chunk([take(leaf) for leaf in leaves], distinct))

    def join(*chunks: Any) -> Any:
        return policy.joined(chunks)[:count].reshape(shape + chunks[0].shape[1:])

    return jax.tree.map(join, *_each(run, range(0, count, size)))


def loop(on_chunk: Callable[[int, list[Array]], T], most: int, count: int, leaves: list[Any]) -> T:
    """A program's loop: `on_chunk(size, leaves)` with at most `most` rows each time."""
    if count <= most:
        return on_chunk(count, leaves)
    chunks = -(-count // most)
    size = -(-count // chunks)
    size = min(size + -size % VECTOR, most)
    chunks = -(-count // size)

    def step(start: Array) -> T:
        rows = (a if len(a) == 1 else lax.dynamic_slice_in_dim(a, start, size) for a in leaves)
        return on_chunk(size, list(rows))

    def join(results: Array) -> Array:
        # The last chunk overlaps the one before, so that no padded copy of the input is needed.
        whole = results[:-1].reshape((chunks - 1) * size, *results.shape[2:])
        return jnp.concatenate([whole, results[-1, chunks * size - count :]])

    return jax.tree.map(join, lax.map(step, np.minimum(np.arange(chunks) * size, count - size)))


def _is_shared(array: Any, rank: int) -> bool:
    return math.prod(array.shape[:rank]) == 1 and array.size > LARGEST_COPIED


def _held(array: Any) -> Any:
    """`array` for cutting and joining. On a CPU, NumPy's view of it is no copy."""
    return chunking.current().xp.asarray(array)


def _each(work: Callable[[int], T], starts: range) -> list[T]:
    return threads.parallel_map(work, starts, alone=not chunking.current().on_host)


def _traced_items(
    work: Callable[..., T], rows: Rows, count: int, items: Any, shared: Any, size: RowSize | None
) -> T:
    rank, policy, chunk = len(rows.shape), chunking.current(), math.prod(rows.shape)
    at_once = policy.size(size, chunk * count) if size else max(QUESTIONS_AT_ONCE, policy.rows)
    leaves, tree = jax.tree.flatten(items)

    def block(size: int, leaves: list[Array]) -> T:
        if size != 1:
            wider = rows.replace((size, *rows.shape))
            return work(wider, jax.tree.unflatten(tree, leaves), shared)
        # XLA gives an axis of length one odd layouts, and then copies whole stacks between them.
        found = work(rows, jax.tree.unflatten(tree, [a[0] for a in leaves]), shared)
        return jax.tree.map(lambda a: a[None], found)

    most, leaves = max(at_once // chunk, 1), [jnp.moveaxis(a, rank, 0) for a in leaves]
    each = jax.checkpoint(block, static_argnums=0) if count > most else block
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, rank), loop(each, most, count, leaves))


def _transformable(on_chunk: Callable[..., T], size: RowSize, count: int, leaves: list[Array]) -> T:
    """The loop over `count` rows, with its own rules for `vmap` and for derivatives."""
    policy = chunking.current()

    def whole(on_chunk: Callable[..., T], count: int, leaves: list[Array]) -> T:
        with chunking.using(policy):  # These rules may be traced long after the call.
            return loop(on_chunk, policy.size(size, count), count, leaves)

    def mappable(count: int) -> Callable[[list[Array]], T]:
        # `jit` keeps the constants inside. A mapped `cond` would map them, which the rule refuses.
        forward = functools.partial(whole, functools.partial(on_chunk, False), count)
        run = internals.custom_vmap(jax.jit(forward))

        @run.def_vmap
        def _(size: int, mapped: list[list[bool]], leaves: list[Array]) -> tuple[T, Any]:
            leaves = [a if m else a[None] for a, m in zip(leaves, mapped[0], strict=True)]
            results = devices.spread(lambda n, flat: mappable(n)(flat), (size, count), leaves)
            return results, jax.tree.map(lambda _: True, results)

        return run

    def differentiated(shape: Shape, leaves: list[Array]) -> T:
        # A chunk's cells are found again on the way back, instead of being kept for all rows.
        def again(size: int, leaves: list[Array]) -> T:
            return jax.checkpoint(functools.partial(on_chunk, True, size))(leaves)

        return devices.spread(functools.partial(whole, again), shape, leaves)

    def rule(primals: tuple[list[Array]], changes: tuple[list[Array]]) -> tuple[T, T]:
        results = run(*primals)
        return results, linearising.tangents(differentiated, (count,), *primals, *changes, results)

    run = jax.custom_jvp(lambda leaves: mappable(count)(leaves))
    run.defjvp(rule, symbolic_zeros=True)
    return run(leaves)

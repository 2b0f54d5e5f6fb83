"""Running a user's function, which may close over anything and so must be traced at every call."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from questjax.runtime import batching, chunking, host, internals, programs


@host.lenient
def sources(function: Callable, inputs: Mapping[str, Any]) -> Callable[[Any], frozenset[str]]:
    """For each key or index of `function(inputs)`, the names of the inputs that it depends on.

    They are what is left after dead code is removed, which sees through `scan` and `cond`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(dict(inputs))
    names, outputs = _first_keys(dict(inputs)), _first_keys(shapes)

    @functools.cache
    def of(output: Any) -> frozenset[str]:
        _, used = internals.dce_jaxpr(traced.jaxpr, [key == output for key in outputs])
        return frozenset(name for name, kept in zip(names, used, strict=True) if kept)

    return of


@host.lenient
def holds_tracers(function: Callable, *arguments: Any) -> bool:
    """Whether `function` uses a traced value that is not among its arguments."""
    try:
        return host.is_traced(jax.make_jaxpr(function)(*arguments).consts)
    except jax.errors.UnexpectedTracerError:
        return True


@host.lenient
def call(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)` as one compiled program. Concrete results are NumPy arrays."""
    return (_program(function, *arguments) or function)(*arguments)


def in_batches(function: Callable, size: int, then: Callable = lambda batch: batch) -> Callable:
    """`function` mapped over the first axis, at most `size` examples at a time.

    A new number of examples compiles at most once for each doubling, up to `size`. `then` reduces
    each batch of results, with NumPy unless they are traced.
    """

    @host.lenient
    def mapped(examples: Any) -> Any:
        (leaves, tree), batched = jax.tree.flatten(examples), jax.vmap(function)
        count = len(leaves[0])
        width = min(size, chunking.rounded_up(count))
        like = [jax.ShapeDtypeStruct((width, *a.shape[1:]), jax.typeof(a).dtype) for a in leaves]
        if host.is_plain(leaves) and (program := _program(batched, jax.tree.unflatten(tree, like))):
            each = host.lenient(lambda some, _: then(program(jax.tree.unflatten(tree, some))))
            return batching.cut(each, (count,), leaves, width)
        return batching.loop(
            lambda _, a: then(batched(jax.tree.unflatten(tree, a))), size, count, leaves
        )

    return mapped


def _first_keys(tree: Any) -> list[Any]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [path[0].key if hasattr(path[0], "key") else path[0].idx for path in paths]


def _program(function: Callable, *like: Any) -> Callable | None:
    """`function` compiled for such arguments, or nothing under `jit`, `vmap` or `grad`."""
    program = host.is_plain(like) and programs.of_closure(function, *like, small_loops=False)
    return (lambda *a: jax.tree.map(np.asarray, program(*a))) if program else None

"""Running a user's function, which may close over anything and so must be traced at every call."""

import collections
import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from questjax.runtime.host import is_traced

# A few programs for each of the few models that one sitting works with.
KEPT_PROGRAMS = 64

_programs: collections.OrderedDict[bytes, Callable] = collections.OrderedDict()


def sources(function: Callable, inputs: Mapping[str, Any]) -> Callable[[Any], frozenset[str]]:
    """For each key or index of `function(inputs)`, the names of the inputs that it depends on.

    They are what is left after dead code is removed, which sees through `scan` and `cond`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(dict(inputs))
    names, outputs = _first_keys(dict(inputs)), _first_keys(shapes)

    @functools.cache
    def of(output: Any) -> frozenset[str]:
        _, used = dce_jaxpr(traced.jaxpr, [key == output for key in outputs])
        return frozenset(name for name, kept in zip(names, used, strict=True) if kept)

    return of


def holds_tracers(function: Callable, *arguments: Any) -> bool:
    """Whether `function` uses a traced value that is not among its arguments."""
    try:
        return is_traced(jax.make_jaxpr(function)(*arguments).consts)
    except jax.errors.UnexpectedTracerError:
        return True


def call(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)` as one compiled program. Concrete results are NumPy arrays."""
    program = _program(function, arguments)
    return program(*arguments) if program else function(*arguments)


def in_batches(function: Callable, size: int, then: Callable = lambda batch: batch) -> Callable:
    """`function` mapped over the first axis, at most `size` examples at a time.

    A new number of examples compiles at most once for each doubling, up to `size`. `then` reduces
    each batch of results, with NumPy unless they are traced.
    """

    def mapped(examples: Any) -> Any:
        count = len(jax.tree.leaves(examples)[0])
        width = min(size, 1 << (count - 1).bit_length())
        # The last batch wraps around, so that one shape serves all.
        batches = np.arange(-(-count // width) * width).reshape(-1, width) % count

        def take(batch: np.ndarray) -> Any:
            return jax.tree.map(lambda array: array[batch], examples)

        batched = jax.vmap(function)
        if program := _program(batched, (take(batches[0]),)):
            outputs = [then(program(take(batch))) for batch in batches]
            return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs)
        stacked = jax.lax.map(lambda batch: then(batched(batch)), take(batches))
        return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:count], stacked)

    return mapped


def _first_keys(tree: Any) -> list[Any]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [path[0].key if hasattr(path[0], "key") else path[0].idx for path in paths]


def _program(function: Callable, arguments: tuple) -> Callable | None:
    """`function` compiled for such arguments, or nothing under `jit`, `vmap` or `grad`."""
    if is_traced((arguments, jnp.negative(0))):
        return None
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if is_traced(traced.consts):
        return None

    def evaluate(constants: list, leaves: list) -> list:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    inputs = jax.device_put(list(traced.consts)), jax.tree.leaves(arguments)
    executable = _compile(jax.jit(evaluate, keep_unused=True).lower(*inputs), sum(map(len, inputs)))

    def program(*arguments: Any) -> Any:
        results = executable(inputs[0], jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(np.asarray, results))

    return program


def _compile(lowered: Any, inputs: int) -> Callable:
    """A program is found again by its whole text, so an edited function never meets an old one."""
    text = lowered.as_text()
    # The text omits Python callbacks, and constants that JAX has itself made into parameters.
    signature = text.partition("@main(")[2].partition("\n")[0]
    if "callback" in text or signature.count("%arg") != inputs:
        return lowered.compile()
    name = hashlib.sha256(f"{lowered.args_info}{text}".encode()).digest()
    known = _programs.pop(name) if name in _programs else lowered.compile()
    _programs[name] = known
    if len(_programs) > KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return known

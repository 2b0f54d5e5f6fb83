"""Stages, which do all arithmetic, and pipelines, which only call stages.

Under `jit` both are simply traced. In a plain call a pipeline runs as Python, and each stage is a
program that all its callers share.
"""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from questjax.runtime import chunking, dry_run, fingerprints, host, interpreting, programs, trees

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Interpreted stages keep their traces for this many kinds of call.
KEPT_TRACES = 1024

_in_pipeline = contextvars.ContextVar("in_pipeline", default=False)


class Call(NamedTuple):
    """All of a stage's call but its arrays."""

    function: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]
    tree: Any
    behaviours: tuple[str, ...]  # of the distributions among the arguments

    def __call__(self, leaves: list[Any]) -> Any:
        arguments = trees.unpacked(self.tree.unflatten(leaves))
        return trees.packed(self.function(**arguments, **dict(self.settings)))


_jitted = jax.jit(Call.__call__, static_argnums=0)


def stage(*static: str, small_loops: bool = True) -> Callable[[F], F]:
    """Like `jit` with the keywords `static`, but a plain call's program outlives the process.

    Without `small_loops` it gets XLA's own options, which suit large array operations.
    """
    return _decorator(static, functools.partial(programs.run, small_loops=small_loops))


def interpreted(*static: str) -> Callable[[F], F]:
    """A stage that compiles nothing in a plain call on a CPU, whatever its arguments' shapes."""

    def run(call: Call, leaves: list[Any]) -> Any:
        if not chunking.current().on_host:
            return _jitted(call, leaves)
        traced, tree = _traced(call, tuple(map(jax.typeof, leaves)), jax.enable_x64.value)
        results = tree.unflatten(interpreting.evaluate(traced, leaves))
        return results if _in_pipeline.get() else host.to_device(results)

    return _decorator(static, run)


def pipeline(*static: str) -> Callable[[F], F]:
    """The body of a public function. Whatever a plain call can't take in chunks is one program."""

    def decorate(function: F) -> F:
        program = stage(*static)(function)

        @functools.wraps(function)
        @host.lenient
        def call(*args: Any, **keywords: Any) -> Any:
            arrays = args, {k: v for k, v in keywords.items() if k not in static}
            with fingerprints.remembering():
                if host.is_plain(arrays) and None not in _behaviours(arrays):
                    leaves = trees.leaves(arrays)
                    if all(map(np.size, leaves)):
                        return plainly(lambda: function(*map(_held, args), **keywords), leaves)
                return program(*args, **keywords)

        return call  # type: ignore[return-value]

    return decorate


def plainly(work: Callable[[], T], leaves: list[Any]) -> T:
    """`work()` as a plain call, on the device that `leaves` lie on."""
    if _in_pipeline.get():
        return work()
    device, token = host.device_of(leaves), _in_pipeline.set(True)
    try:
        if device == host.default_device():
            return host.to_device(dry_run.ahead_of(work))
        with jax.default_device(device):
            return host.to_device(dry_run.ahead_of(work), device)
    finally:
        _in_pipeline.reset(token)


def _decorator(static: tuple[str, ...], run: Callable[[Call, list[Any]], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        @host.lenient
        def call(*args: Any, **keywords: Any) -> Any:
            if host.is_compiling():
                return function(*args, **keywords)
            arguments = dict(zip(names, args, strict=False)) | keywords
            settings = tuple((k, arguments.pop(k)) for k in static if k in arguments)
            if None in (behaviours := _behaviours(arguments)):
                return programs.run_once(functools.partial(function, *args, **keywords))
            leaves, tree = jax.tree.flatten(trees.packed(arguments) if behaviours else arguments)
            # Arrays that are traced, spread over a mesh or on another device are left to `jit`.
            at_hand = host.device_of(leaves) == host.default_device()
            results = (run if at_hand else _jitted)(
                Call(function, settings, tree, behaviours), leaves
            )
            return trees.unpacked(results)

        return call  # type: ignore[return-value]

    return decorate


def _held(argument: Any) -> Any:
    """On a CPU an array is NumPy's view of it, so that a change of its shape compiles nothing."""
    is_array = isinstance(argument, jax.Array) and not jnp.issubdtype(
        argument.dtype, jax.dtypes.prng_key
    )
    return chunking.current().xp.asarray(argument) if is_array else argument


def _behaviours(arguments: Any) -> tuple[Any, ...]:
    return tuple(map(fingerprints.behaviour, trees.distributions(arguments)))


@functools.lru_cache(KEPT_TRACES)
def _traced(call: Call, types: tuple[Any, ...], _x64: bool) -> tuple[Any, Any]:
    like = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    traced, shapes = jax.make_jaxpr(call.__call__, return_shape=True)(like)
    return traced, jax.tree.structure(shapes)

"""Programs: functions that are compiled once for each kind of argument, and kept on disk."""

import functools
import inspect
import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from questjax.runtime import cache, fusion, host, interpreting, rehearsal, threads, trees
from questjax.runtime.fingerprints import fingerprint

F = TypeVar("F", bound=Callable[..., Any])

# With these, many small loops compile in half the time and run faster. JAX takes such options only
# for the outermost `jit`.
SMALL_LOOP_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
}

# What the names of LAPACK's routines, and of calls back into Python, hold in a program.
LAPACK, CALLBACK = "lapack_", "python_cpu_callback"

_alone = threading.Lock()
_compilers = threading.Semaphore(threads.cores())


def stage(*static: str, small_loops: bool = True) -> Callable[[F], F]:
    """Like `jit` with the keywords `static`, but a plain call's program outlives the process.

    Within another program the function is simply traced. It closes over a distribution that is no
    pytree. Without `small_loops` it gets XLA's own options, which suit large array operations.
    """

    def decorate(function: F) -> F:
        transformed = jax.jit(function, static_argnames=static)
        names = list(inspect.signature(function).parameters)
        programs: dict[Any, _Program] = {}

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            if host.is_compiling():
                return function(*args, **keywords)
            arguments = dict(zip(names, args, strict=False)) | keywords
            settings = tuple((k, arguments.pop(k)) for k in static if k in arguments)
            leaves, tree = jax.tree.flatten(arguments, trees.is_distribution)
            if densities := list(filter(trees.is_distribution, leaves)):
                if not all(map(trees.is_pytree, densities)):
                    options = _options() if small_loops and host.is_plain(()) else None
                    return _closed_over(functools.partial(function, *args, **keywords), options)
                leaves, tree = jax.tree.flatten(trees.packed(arguments))
            if not host.are_at_hand(leaves):
                return transformed(*args, **keywords)
            types = tuple(getattr(leaf, "aval", None) or jax.typeof(leaf) for leaf in leaves)
            key = settings, tree, types, threads.settings(), fusion.is_on()
            if (program := programs.get(key)) is None:
                program = programs.setdefault(key, _Program(function, key, small_loops))
            return program(leaves)

        return call  # type: ignore[return-value]

    return decorate


def interpreted(*static: str) -> Callable[[F], F]:
    """A stage that compiles nothing in a plain call on a CPU, whatever its arguments' shapes."""

    def decorate(function: F) -> F:
        names = list(inspect.signature(function).parameters)

        @functools.partial(jax.jit, static_argnums=0)
        def flat(settings: Any, arguments: Any) -> Any:
            return trees.packed(function(**trees.unpacked(arguments), **dict(settings)))

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            if not host.is_plain((args, keywords)):
                return function(*args, **keywords)
            arguments = dict(zip(names, args, strict=False)) | keywords
            settings = tuple((k, arguments.pop(k)) for k in static if k in arguments)
            traced = flat.trace(settings, arguments := trees.packed(arguments))
            results = interpreting.evaluate(traced.jaxpr, jax.tree.leaves(arguments))
            return trees.unpacked(host.to_device(jax.tree.unflatten(traced.out_tree, results)))

        return call  # type: ignore[return-value]

    return decorate


class _Program:
    """One executable. The first thread to need it loads or traces it, while the others wait."""

    def __init__(self, function: Callable[..., Any], key: tuple[Any, ...], small_loops: bool):
        self.function, self.key, self.small_loops = function, key, small_loops
        self.lock = threading.Lock()
        self.gives_distributions = self.calls_out = False
        self.shapes: Any = None
        self.executable: Any = None

    def __call__(self, leaves: list[Any]) -> Any:
        with self.lock:
            if self.executable is None:
                self._prepare(leaves)
            executable = self.executable
        if isinstance(executable, Future) and not executable.done():
            rehearsal.begin()
        if rehearsal.is_on():
            return trees.unpacked(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self.shapes))
        if isinstance(executable, Future):
            if executable.exception():
                self.executable = None
            executable = self.executable = executable.result()
        # NaN is part of the engine's results, as padding and for a row that it can't resolve.
        with jax.debug_nans(False), jax.debug_infs(False):
            results = _run_alone(executable, leaves) if self.calls_out else executable(leaves)
        return trees.unpacked(results) if self.gives_distributions else results

    def _prepare(self, leaves: list[Any]) -> None:
        """Load the executable, or else trace the function and set XLA to work on it."""
        settings, tree, *_ = self.key
        name = cache.folder() and fingerprint((self.function, self.key))

        def flat(leaves: list[Any]) -> Any:
            arguments = trees.unpacked(jax.tree.unflatten(tree, leaves))
            results = trees.packed(self.function(**arguments, **dict(settings)))
            # No result is weakly typed, so that a rehearsal's zeros can stand for it.
            return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), results)

        def compile_and_keep() -> Any:
            with _compilers:
                executable = lowered.compile(options)
            text = executable.as_text() or ""
            self.calls_out = LAPACK in text or CALLBACK in text
            if name:
                _keep(name, executable)
            return executable

        if name and (content := cache.read(name)) and (executable := _load(content)):
            self.shapes, self.calls_out = executable.out_info, LAPACK.encode() in content
        else:
            # An executable that comes out of JAX's own cache can be stored again, but not run
            # again. So one that we will keep gets a name which that cache has never seen.
            flat.__name__ = self.function.__name__ + (f"_{secrets.token_hex(8)}" if name else "")
            options = _options() if self.small_loops else {}
            with jax.disable_jit(False):
                lowered = jax.jit(flat).lower(leaves)
            self.shapes, executable = lowered.out_info, threads.in_background(compile_and_keep)
        self.gives_distributions = "Packed" in str(jax.tree.structure(self.shapes))
        self.executable = executable


def _run_alone(executable: Any, leaves: list[Any]) -> Any:
    """A call out of a program may wait for XLA's own threads. Two at once could hold them all."""
    with _alone:
        return jax.block_until_ready(executable(leaves))


def _keep(name: str, executable: Any) -> None:
    try:
        from jax.experimental.serialize_executable import serialize

        content = pickle.dumps(serialize(executable))
    except Exception:  # A callback can't be stored, and a later JAX may store nothing.
        return
    cache.write(name, content)


def _load(content: bytes) -> Any:
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        if LAPACK.encode() in content:
            # JAX finds LAPACK's routines when it first lowers one, and crashes without them.
            jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), "float32"))
        code, inputs, outputs = pickle.loads(content)
        return deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
    except Exception:
        return None


def _closed_over(work: Callable[[], Any], options: dict[str, Any] | None) -> Any:
    """`work()` as a program for one use. Only the outermost program may have `options`."""
    closed, shapes = jax.make_jaxpr(work, return_shape=True)()
    run = jax.jit(
        functools.partial(jax.core.eval_jaxpr, closed.jaxpr),
        compiler_options=None if host.is_traced(closed.consts) else options,
    )
    with jax.debug_nans(False):
        return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts))


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""

    def are_known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    if are_known(SMALL_LOOP_OPTIONS):
        return SMALL_LOOP_OPTIONS
    return {name: value for name, value in SMALL_LOOP_OPTIONS.items() if are_known({name: value})}


def pipeline(*static: str) -> Callable[[F], F]:
    """A function that only calls stages and `runtime`: as Python if plain, else as one program."""

    def decorate(function: F) -> F:
        program = stage(*static)(function)

        @functools.wraps(function)
        def call(*args: Any, **settings: Any) -> Any:
            if not (host.is_plain(args) and all(map(np.size, trees.leaves(args)))):
                return program(*args, **settings)
            return host.to_device(rehearsal.rehearsed(lambda: function(*args, **settings)))

        return call  # type: ignore[return-value]

    return decorate

"""The one cache of programs: in memory, then on disk, and else from XLA."""

import collections
import functools
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from questjax.runtime import cache, dry_run, fingerprints, fusion, host, internals, threads, trees

T = TypeVar("T")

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
# In memory. Each holds several of the process's memory maps, of which Linux allows 65,000.
KEPT_PROGRAMS = 512

_programs: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_lookup, _alone = threading.Lock(), threading.Lock()
_compilers = threading.Semaphore(threads.cores())


def run(call: Any, leaves: list[Any], *, small_loops: bool) -> Any:
    """`call(leaves)`, for a stage's `call`."""

    def name() -> str | None:
        densities = trees.distributions(trees.unpacked(call.tree.unflatten(leaves)))
        traces = [fingerprints.trace_of(p) for p in densities]
        return fingerprints.fingerprint((call.function, call.settings, call.tree, traces, kind))

    kind = _kind(leaves)
    make = functools.partial(Program, call, call.function.__name__, small_loops)
    return _found((call, kind), make)(leaves, name)


def of_closure(
    function: Callable[..., T], *like: Any, small_loops: bool
) -> Callable[..., T] | None:
    """`function` compiled for arguments `like` these, or None if it holds placeholders.

    It may close over anything, so it is traced anew, and its program is found by the trace.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    if not host.is_plain(traced.consts):
        return None
    digest, constants = fingerprints.digest(jaxpr := traced.jaxpr), host.to_device(traced.consts)
    count = len(constants)

    def evaluate(leaves: list[Any]) -> Any:
        return internals.eval_jaxpr(jaxpr, leaves[:count], *leaves[count:])

    def call(*arguments: Any) -> T:
        leaves = [*constants, *jax.tree.leaves(arguments)]
        key = digest, small_loops, _kind(leaves)
        program = _found(key, lambda: Program(evaluate, "closure", small_loops))
        results = program(leaves, lambda: fingerprints.fingerprint(key))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def run_once(work: Callable[[], T]) -> T:
    """`work()` as one program, whatever it closes over."""
    if host.is_compiling():
        return work()
    program = None if internals.is_transformed() else of_closure(work, small_loops=True)
    return (program or jax.jit(work))()


def _kind(leaves: list[Any]) -> tuple[Any, ...]:
    """What a program depends on beside its function."""
    types = tuple(getattr(leaf, "aval", None) or jax.typeof(leaf) for leaf in leaves)
    return types, threads.settings(), fusion.is_on()


def _found(key: Any, make: Callable[[], "Program"]) -> "Program":
    with _lookup:
        _programs[key] = program = _programs.pop(key, None) or make()
        if len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return program


class Program:
    """One executable. The first thread to need it loads or traces it, while the others wait."""

    def __init__(self, function: Callable[[list[Any]], Any], label: str, small_loops: bool):
        self.function, self.label, self.small_loops = function, label, small_loops
        self.lock, self.calls_out = threading.Lock(), False
        self.shapes: Any = None
        self.executable: Any = None

    def __call__(self, leaves: list[Any], name: Callable[[], str | None]) -> Any:
        with self.lock:
            if self.executable is None:
                self._prepare(leaves, name() if cache.folder() else None)
            executable = self.executable
        if isinstance(executable, Future) and not executable.done():
            dry_run.begin()
        if dry_run.is_on():
            return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self.shapes)
        if isinstance(executable, Future):
            if executable.exception():
                self.executable = None
            executable = self.executable = executable.result()
        if not self.calls_out:
            return executable(leaves)
        # A call out of a program may wait for XLA's own threads. Two at once could hold them all.
        with _alone:
            return jax.block_until_ready(executable(leaves))

    def _prepare(self, leaves: list[Any], name: str | None) -> None:
        """Load the executable, or else trace the function and set XLA to work on it."""

        def flat(leaves: list[Any]) -> Any:
            # No result is weakly typed, so that a dry run's zeros can stand for it.
            return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), self.function(leaves))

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
            flat.__name__ = self.label + (f"_{secrets.token_hex(8)}" if name else "")
            on_cpu = host.default_device().platform == "cpu"
            options = _options() if self.small_loops and on_cpu else {}
            lowered = jax.jit(flat).lower(leaves)
            self.shapes, executable = lowered.out_info, threads.in_background(compile_and_keep)
        self.executable = executable


def _keep(name: str, executable: Any) -> None:
    try:
        content = internals.serialised(executable)
    except Exception:  # A callback can't be stored, and a later JAX may store nothing.
        return
    cache.write(name, content)


def _load(content: bytes) -> Any:
    try:
        if LAPACK.encode() in content:
            # JAX finds LAPACK's routines when it first lowers one, and crashes without them.
            jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), "float32"))
        return internals.deserialised(content, host.default_device())
    except Exception:
        return None


@functools.cache
def _options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""

    def are_known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(SMALL_LOOP_OPTIONS):
        return SMALL_LOOP_OPTIONS
    return {name: value for name, value in SMALL_LOOP_OPTIONS.items() if are_known({name: value})}

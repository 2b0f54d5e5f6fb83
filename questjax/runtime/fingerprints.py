"""What a program is known by: a hash of all that went into it.

Our own code stands in it by the hash of its source, and a dependency's by its version. A density
stands in it by what its methods trace to, since those may be a user's, patched, or read a global.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
import hashlib
import inspect
import os
import platform
import sys
import weakref
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

from questjax.runtime import host, internals, trees

DEPENDENCIES = "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy"
VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
PROCESSOR_FIELDS = "model name", "flags", "Features", "CPU part", "CPU implementer"
# Settings of an operation that only say how to transform it. They are new objects at every trace.
RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "inside", "outside"}
# Marks a description that means something in this process alone, as an object's address does.
LOCAL = " at 0x"

_digests: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
_traces: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("t", default=None)


def fingerprint(value: Any) -> str | None:
    """A name for `value` on this machine and under JAX's present settings, if it can have one."""
    if LOCAL in (described := repr(_describe(value))):
        return None
    device = host.default_device()
    surroundings = (
        SOURCE,
        _processor(),
        sys.version,
        [_version(name) for name in DEPENDENCIES],
        (device.client.platform_version, device.device_kind, device.id, jax.device_count()),
        sorted((name, str(value)) for name, value in jax.config.values.items() if _matters(name)),
        [os.environ.get(name) for name in VARIABLES],
    )
    return hashlib.sha256(repr((described, surroundings)).encode()).hexdigest()


def behaviour(p: Distribution) -> str | None:
    """What tells `p` from like distributions within a process, or None if it can't be an argument.

    A library's own methods stay as they are, and are spared the tracing.
    """
    if not trees.is_pytree(p):
        return None
    return "" if trees.is_stock(p) else trace_of(p)


def trace_of(p: Distribution) -> str | None:
    """The hash of what the methods of `p` trace to, or None if they close over a placeholder."""
    leaves, tree = jax.tree.flatten(trees.packed(p))
    known, key = _traces.get(), (tree, tuple(map(jax.typeof, leaves)))
    if known is None:
        known = {}
    if key not in known:
        found = [_trace(method, tree, leaves, part) for part, method in _methods(p)]
        known[key] = None if None in found else _hashed(found)
    return known[key]


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Within one public call no global changes, so each kind of density is traced once."""
    known = _traces.get()
    token = _traces.set({} if known is None else known)
    try:
        yield
    finally:
        _traces.reset(token)


def digest(jaxpr: Any) -> str:
    """The hash of a trace, without its constants."""
    if jaxpr not in _digests:
        numbers: dict[Any, int] = {}

        def term(v: Any) -> Any:
            is_literal = isinstance(v, internals.Literal)
            name = (
                _describe(np.asarray(v.val)) if is_literal else numbers.setdefault(v, len(numbers))
            )
            return name, v.aval.str_short()

        def equation(e: Any) -> Any:
            settings = {k: v for k, v in e.params.items() if k not in RULES}
            return e.primitive.name, _describe(settings), [*map(term, [*e.invars, *e.outvars])]

        inputs = [*map(term, [*jaxpr.constvars, *jaxpr.invars])]
        _digests[jaxpr] = _hashed([inputs, *map(equation, jaxpr.eqns), *map(term, jaxpr.outvars)])
    return _digests[jaxpr]


def _methods(p: Distribution) -> Iterator[tuple[int, Callable[[Any], Any]]]:
    """All that the engine asks of `p`, and of each of its parts that is not a library's own."""
    for index, part in enumerate(trees.parts(p)):
        if is_own := not trees.is_stock(part):
            yield index, lambda q: q.sample(jax.random.key(0), (2,))
            yield index, lambda q: (q.mean, q.variance)
            yield index, lambda q: [c(getattr(q, k)) for k, c in q.arg_constraints.items()]
        if is_own or index == 0:
            yield index, lambda q: (q.log_prob(y := _point(q)), q.support(y))


def _point(p: Distribution) -> Any:
    return jnp.zeros(p.event_shape, int if p.support.is_discrete else float)


def _trace(method: Callable[[Any], Any], tree: Any, leaves: list[Any], index: int) -> Any:
    def of_part(leaves: list[Any]) -> Any:
        return method(list(trees.parts(trees.unpacked(tree.unflatten(leaves))))[index])

    try:
        traced = jax.make_jaxpr(of_part)(leaves)
    except Exception as error:  # A class needn't have every method. A real fault comes up again.
        return type(error).__name__
    return None if host.is_traced(traced.consts) else _describe(traced)


def _hashed(described: Any) -> str:
    text = repr(described)
    return hashlib.sha256(text.encode()).hexdigest() + LOCAL * (LOCAL in text)


def _describe(value: Any, traced: bool = False) -> Any:
    """Nested lists of text. Code that has been `traced` needs only its name."""
    each = functools.partial(_describe, traced=traced)
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.dtype | internals.ShapedArray | enum.Enum):
        return repr(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return each(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return repr(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, internals.ClosedJaxpr | internals.Jaxpr):
        return digest(getattr(value, "jaxpr", value)), each(list(getattr(value, "consts", ())))
    if isinstance(value, PyTreeDef):
        node = value.node_data()
        traced |= bool(node) and issubclass(node[0], trees.Packed | Distribution)
        return _describe((node, value.children()), traced)
    if inspect.isclass(value):
        # The engine's fast paths go by a density's ancestors, and by whether it still is like them.
        return [(f"{c.__module__}.{c.__qualname__}", trees.overrides(c)) for c in value.__mro__]
    if inspect.isfunction(value):
        is_known = traced or (trees.is_library(value) and "<" not in value.__qualname__)
        return f"{value.__module__}.{value.__qualname__}" if is_known else repr(value)
    if isinstance(value, tuple | list):
        return type(value).__name__, [each(item) for item in value]
    if isinstance(value, dict):
        return each(sorted(value.items(), key=lambda item: str(item[0])))
    if dataclasses.is_dataclass(value):
        fields = [f.name for f in dataclasses.fields(value) if f.compare]
        return type(value).__name__, each([getattr(value, name) for name in fields])
    return type(value).__name__ if traced else repr(value)


def _matters(setting: str) -> bool:
    """JAX's own cache, its logging and its checks of results change no program."""
    return not any(word in setting for word in ("cache", "log_", "logging", "debug_"))


@functools.cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return getattr(sys.modules.get(package), "__version__", "")


@functools.cache
def _processor() -> Any:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        # With no list of the processor's features, a program serves this machine alone.
        return platform.machine(), platform.processor(), platform.node()
    return platform.machine(), sorted({line for line in lines if line.startswith(PROCESSOR_FIELDS)})


def _hash_source() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    for file in files:
        digest.update(file.relative_to(root).as_posix().encode() + b"\0" + file.read_bytes())
    # A copy with no source to read, as in a frozen application, shares nothing with any other.
    return digest.hexdigest() if files else os.urandom(16).hex()


# Taken at import, so that an upgrade while a process runs can't put old code under a new name.
SOURCE = _hash_source()

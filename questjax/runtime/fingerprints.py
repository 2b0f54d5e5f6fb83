"""The name under which a program is kept: a hash of all that went into it.

A class or function may stand in it by name only if its source is covered too, as ours is by its
hash and a dependency's by its version. A program that involves any other has no name.
"""

import enum
import functools
import hashlib
import inspect
import os
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

DEPENDENCIES = "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy"
KNOWN_PACKAGES = {"builtins", "questjax", *DEPENDENCIES}
VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS"
PROCESSOR_FIELDS = "model name", "flags", "Features", "CPU part", "CPU implementer"


class UnknownCodeError(Exception):
    """A value involves code that may change while the fingerprint stays the same."""


def fingerprint(value: Any) -> str | None:
    """A name for `value` on this machine and under JAX's present settings, if it can have one."""
    try:
        described = _describe(value)
    except (UnknownCodeError, RecursionError):
        return None
    device = jax.local_devices()[0]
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


def _describe(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.dtype | jax.core.ShapedArray | enum.Enum):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return repr(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if inspect.isclass(value) or inspect.isfunction(value):
        return _name(value)
    if isinstance(value, tuple | list):
        return _name(type(value)), [_describe(item) for item in value]
    if isinstance(value, dict):
        return _describe(sorted(value.items()))
    if type(value).__module__ == "builtins" or not hasattr(value, "__dict__"):
        raise UnknownCodeError
    return _name(type(value)), _describe(vars(value))


def _name(code: Any) -> str:
    """The name of a class or function that belongs to a known package and closes over nothing."""
    homes = [code.__module__]
    if inspect.isfunction(code):
        homes.append(code.__globals__.get("__name__", ""))
    elif issubclass(code, Distribution):
        # A user may have put a method of their own into one of NumPyro's classes.
        methods = (getattr(v, "fget", v) for base in code.__mro__ for v in vars(base).values())
        homes += [m.__globals__.get("__name__", "") for m in methods if inspect.isfunction(m)]
    if "<" in code.__qualname__ or any(str(h).split(".")[0] not in KNOWN_PACKAGES for h in homes):
        raise UnknownCodeError
    return f"{code.__module__}.{code.__qualname__}"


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

"""What tells a plain call, whose arrays can be seen, from a traced one; and the way in and out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.runtime import internals, trees

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

NUMBERS = bool, int, float


def is_traced(value: Any) -> bool:
    """Whether any array in `value` is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, internals.Tracer) for leaf in trees.leaves(value))


def is_compiling() -> bool:
    """Whether this thread is tracing a program, so that even constants give placeholders."""
    return internals.is_transformed() and isinstance(jnp.negative(0), internals.Tracer)


def is_plain(value: Any) -> bool:
    """Whether `value` can be worked on at once, with no transformation and on one device."""
    return not is_compiling() and device_of(trees.leaves(value)) is not None


def device_of(leaves: list[Any]) -> Any:
    """The one device on which work on `leaves` belongs, or None if they are traced or spread."""
    held = set()
    for leaf in leaves:
        if isinstance(leaf, internals.Tracer):
            return None
        if getattr(leaf, "committed", False):
            held |= leaf.devices()
    if len(held) > 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return held.pop() if held else default_device()


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def if_known(value: Any, look: Callable[[Any], T], otherwise: Any = None) -> T:
    """`look(value)` with NumPy arrays, or `otherwise` if any is a placeholder.

    This is the one way to see a user's arguments: to check them, or to take from them what a cast
    would lose.
    """
    if is_traced(value):
        return otherwise
    return look(jax.tree.map(lambda a: np.asarray(a) if isinstance(a, Array) else a, value))


def as_float(value: Any) -> Array:
    """`value` as a JAX array of at least float32, with nothing compiled.

    A Python number stays weakly typed.
    """
    if type(value) in NUMBERS:
        value = float(value)
    elif isinstance(value, Array) or is_traced(value):
        value = jnp.asarray(value)
        if value.dtype in (np.float32, np.float64):
            return value
    if not is_plain(value):
        return jnp.asarray(value, None if type(value) is float else _float_type(value))
    with jax.debug_nans(False), np.errstate(over="ignore"):
        cast = value if type(value) is float else np.asarray(value, _float_type(value))
        return jax.device_put(cast)


def _float_type(value: Any) -> np.dtype:
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    is_float = jnp.issubdtype(dtype, jnp.floating)
    return jax.dtypes.canonicalize_dtype("float32" if is_float and dtype.itemsize < 8 else float)


def to_device(value: T, device: Any = None) -> T:
    """`value` with JAX arrays in place of NumPy's, and nothing compiled."""

    def move(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic | Array)
        stays = not is_array or (device is None and isinstance(leaf, Array))
        return leaf if stays else jax.device_put(leaf, device)

    with jax.debug_nans(False), jax.debug_infs(False):
        return jax.tree.map(move, value)


def lenient(function: F) -> F:
    """`function` outside JAX's debugging modes, which are meant for the user's own code.

    The engine broadcasts rows against cells, and NaN is part of its results.
    """

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.disable_jit(False),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            return function(*args, **keywords)

    return call  # type: ignore[return-value]

"""Checks of arguments: an error where the values can be seen, nothing where they are traced."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.runtime import if_known

# This many widths from zero, a cast to float32 moves a location by up to 6e-4 of a width.
FAR = 1e4


def require(value: Any, test: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError(message)` unless `test` holds everywhere on a concrete `value`."""
    if not if_known(value, lambda known: np.all(test(np.asarray(known))), True):
        raise ValueError(message)


def ensure(checks: Mapping[str, Any]) -> None:
    """`require` each flag, with its key as the message. A stage can make them on the device."""
    for message, holds in checks.items():
        require(holds, np.asarray, message)


def numbers(value: Any, name: str) -> Any:
    """`value` as a real array, of NumPy's if it is known. Missing entries are NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    elif _is_nullable(value):
        value = value.to_numpy(float, na_value=np.nan) if value.hasnans else value.to_numpy()
    try:
        array = if_known(value, np.asarray)
        array = jnp.asarray(value) if array is None else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array.astype(np.int32) if array.dtype == bool else array


def _is_nullable(value: Any) -> bool:
    """Whether it is a pandas column of numbers that marks missing ones by a mask."""
    dtype = getattr(value, "dtype", None)
    return hasattr(value, "hasnans") and hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf"  # type: ignore[union-attr]


def check_count(count: Any, name: str) -> int:
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"{name} must be a positive whole number, not {count!r}")
    return int(count)


def check_enough(given: int, needed: Array, message: str) -> None:
    """Refuse a count that is less than any of those `needed`. `message` has places for both."""
    if (most := if_known(needed, lambda known: known.max(initial=0), 0)) > given:
        raise ValueError(message.format(most, given))


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of `shapes`, or an error that names each argument with its shape."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast, and do not: {listed}") from None


def is_host_double(value: Any) -> bool:
    return type(value) is float or (
        isinstance(value, np.ndarray | np.generic) and value.dtype == float
    )


def unrounded(given: Any, loc: Any, scale: Any) -> Any:
    """`loc`, or the `given` value on the host if its cast to that lost digits that `scale` needs.

    The engine centres such a location before it casts it.
    """

    def look(known: tuple[Any, Any, Any]) -> Any:
        exact, cast, width = np.asarray(known[0]), *known[1:]
        is_lost = exact.dtype != cast.dtype and np.any(np.abs(exact) > FAR * width)
        return np.broadcast_to(exact.astype(float), cast.shape) if is_lost else loc

    return loc if isinstance(given, Array) else if_known((given, loc, scale), look, loc)

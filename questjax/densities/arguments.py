"""Checks of arguments: an error where the values can be seen, nothing where they are traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.runtime.host import is_plain, is_traced

NUMBERS = bool, int, float


def require(value: Any, test: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError(message)` unless `test` holds everywhere on a concrete `value`."""
    if not is_traced(value) and not np.all(test(np.asarray(value))):
        raise ValueError(message)


def as_float(value: Any) -> Array:
    """`value` as a JAX array of at least float32; Python numbers stay weakly typed."""
    if not is_plain(value):
        array = jnp.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array * 1.0
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    with jax.debug_nans(False):
        return jax.device_put(float(value) if type(value) in NUMBERS else as_floats(value)[0])


def as_floats(*values: Any) -> list[Any]:
    """`values` in the precision that they share: NumPy arrays if they are plain."""
    if not is_plain(values):
        return [as_float(value) for value in values]
    arrays = [v if type(v) in NUMBERS or isinstance(v, Array) else np.asarray(v) for v in values]
    dtype = np.promote_types(jnp.result_type(1.0, *arrays), "float32")
    with np.errstate(over="ignore"):
        return [np.asarray(array, dtype) for array in arrays]


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of `shapes`, or an error that names each argument with its shape."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast, and do not: {listed}") from None

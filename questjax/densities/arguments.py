"""Checks of arguments: an error where the values can be seen, nothing where they are traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_traced(value: Any) -> bool:
    """Whether any array in `value` is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require(value: Any, test: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError(message)` unless `test` holds everywhere on a concrete `value`."""
    if not is_traced(value) and not np.all(test(np.asarray(value))):
        raise ValueError(message)


def as_float(value: Any) -> Array:
    """`value` as an array of at least float32; Python numbers stay weakly typed."""
    array = jnp.asarray(value)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array * 1.0
    return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of `shapes`, or an error that names each argument with its shape."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast, and do not: {listed}") from None

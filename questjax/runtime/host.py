"""Plain calls, whose arrays can be seen, and the glue between their programs.

JAX compiles even a reshape anew for each shape. So outside a compiled program a plain call works
with NumPy, and the same lines work with `jax.numpy` under `jit`, `vmap` and `grad`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from questjax.runtime import trees

T = TypeVar("T")

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_traced(value: Any) -> bool:
    """Whether any array in `value` is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in trees.leaves(value))


def is_compiling() -> bool:
    """Whether this thread is tracing a program, so that even constants give placeholders."""
    if get_opaque_trace_state() == _UNTRANSFORMED:
        return False
    return isinstance(jnp.negative(0), jax.core.Tracer)


def is_plain(value: Any) -> bool:
    """Whether `value` can be worked on at once, with no transformation and on the first device."""
    return not is_compiling() and are_at_hand(trees.leaves(value))


def are_at_hand(leaves: list[Any]) -> bool:
    """`is_plain`, for a caller that is not compiling."""
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            return False
        if getattr(leaf, "committed", False) and leaf.devices() != {jax.local_devices()[0]}:
            return False
    return jax.sharding.get_abstract_mesh().empty


def if_known(value: Any, look: Callable[[Any], T], otherwise: Any = None) -> T:
    """`look(value)` with NumPy arrays, or `otherwise` if any is a placeholder.

    This is the one way to see a user's arguments: to check them, or to take from them what a cast
    would lose.
    """
    if is_traced(value):
        return otherwise
    return look(jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, value))


def namespace(*values: Any) -> Any:
    """NumPy if `values` are plain, and else `jax.numpy`."""
    return np if is_plain(values) else jnp


def to_host(value: T) -> T:
    """`value` with NumPy arrays, if it is plain."""
    return jax.tree.map(np.asarray, value) if is_plain(value) else value


def to_device(value: T) -> T:
    """`value` with JAX arrays in place of NumPy's, and nothing compiled."""

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    with jax.debug_nans(False):
        return jax.tree.map(move, value)

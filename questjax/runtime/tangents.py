"""What has no derivative says so, by an error, a warning or NaN, where JAX would stay silent."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from questjax.runtime import host

T = TypeVar("T")


def no_derivative(value: T, reason: str) -> T:
    """`value`, but differentiating it is an error."""

    def refuse() -> None:
        raise ValueError(reason)

    return _watched(value, refuse)


def warn_of_derivative(value: Any, reason: str) -> None:
    """Warn if `value` depends on what a derivative is taken with respect to."""
    _watched(value, lambda: warnings.warn(reason, stacklevel=1))


def _watched(value: T, on_derivative: Callable[[], None]) -> T:
    same = jax.custom_jvp(lambda value: value)

    @same.defjvp
    def _(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        on_derivative()
        return primals[0], tangents[0]

    return same(value) if host.is_traced(value) else value


@jax.custom_jvp
def nan_derivative(value: Array, source: Array) -> Array:
    """`value`, with a derivative of NaN for all that `source` depends on. `source` broadcasts.

    This suits one result among several, since the derivatives of the others are left as they are.
    """
    return value


nan_derivative.defjvps(None, lambda t, value, *_: _unknown.bind(jnp.broadcast_to(t, value.shape)))

# A product with NaN, but for its transpose. In reverse mode a result that is not asked for gets a
# zero, and zero times NaN would spoil every derivative.
_unknown: core.Primitive = core.Primitive("unknown")
_unknown.def_impl(lambda tangent: jnp.full_like(tangent, jnp.nan))
_unknown.def_abstract_eval(lambda tangent: tangent)
ad.deflinear2(_unknown, lambda asked, _: [jnp.where(asked == 0, asked, jnp.nan)])
batching.primitive_batchers[_unknown] = lambda inputs, axes: (_unknown.bind(*inputs), *axes)
mlir.register_lowering(_unknown, mlir.lower_fun(_unknown.impl, multiple_results=False))

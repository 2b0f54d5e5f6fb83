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


def rough_derivative(value: Array, reason: str) -> Array:
    """`value`, but using its derivative gives a warning. Using that of another result does not."""
    same = jax.custom_jvp(lambda value: value)
    same.defjvps(lambda tangent, *_: _rough.bind(tangent, reason=reason))
    return same(value) if host.is_traced(value) else value


def _linear(name: str, forward: Callable[..., Array], back: Callable[..., Array]) -> core.Primitive:
    """An elementwise step of a derivative, which JAX skips where it knows that none is wanted."""
    step = core.Primitive(name)
    step.def_impl(forward)
    step.def_abstract_eval(lambda tangent, **_: tangent)
    ad.deflinear2(step, lambda asked, _, **settings: [back(asked, **settings)])
    batching.primitive_batchers[step] = lambda inputs, axes, **settings: (
        step.bind(*inputs, **settings),
        *axes,
    )
    mlir.register_lowering(step, mlir.lower_fun(forward, multiple_results=False), cacheable=False)
    return step


def _warned(tangent: Array, reason: str) -> Array:
    warnings.warn(reason, stacklevel=1)
    return tangent


_rough: core.Primitive = _linear("rough", _warned, _warned)
# A product with NaN, but for its transpose. In reverse mode a result that is not asked for may get
# a zero, and zero times NaN would spoil every derivative.
_unknown: core.Primitive = _linear(
    "unknown",
    lambda tangent: jnp.full_like(tangent, jnp.nan),
    lambda asked: jnp.where(asked == 0, asked, jnp.nan),
)

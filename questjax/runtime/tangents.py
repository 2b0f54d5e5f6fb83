"""What has no derivative says so, by an error or by NaN, where JAX would stay silent."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from questjax.runtime import host
from questjax.runtime.internals import Primitive, ad, batching, mlir

T = TypeVar("T")


def no_derivative(value: T, reason: str) -> T:
    """`value`, but differentiating it is an error."""
    same = jax.custom_jvp(lambda value: value)

    @same.defjvp
    def _(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        raise ValueError(reason)

    return same(value) if host.is_traced(value) else value


@jax.custom_jvp
def nan_derivative(value: Array, source: Array) -> Array:
    """`value`, with a derivative of NaN for all that `source` depends on. `source` broadcasts.

    This suits one result among several, since the derivatives of the others are left as they are.
    """
    return value


nan_derivative.defjvps(None, lambda t, value, *_: _unknown.bind(jnp.broadcast_to(t, value.shape)))


def _nan(tangent: Array) -> Array:
    return jnp.full_like(tangent, jnp.nan)


# A product with NaN, but for its transpose. In reverse mode a result that is not asked for may get
# a zero, and zero times NaN would spoil every derivative.
_unknown: Any = Primitive("unknown")
_unknown.def_impl(_nan)
_unknown.def_abstract_eval(lambda tangent: tangent)
ad.deflinear2(_unknown, lambda asked, _: [jnp.where(asked == 0, asked, jnp.nan)])
batching.primitive_batchers[_unknown] = lambda inputs, axes: (_unknown.bind(*inputs), *axes)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False), cacheable=False)

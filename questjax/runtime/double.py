"""A few steps in float64, within a program that is otherwise float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from questjax.runtime import host, trees
from questjax.runtime.internals import Primitive, ShapedArray, batching, mlir


def in_double(function: Callable[..., Array], *args: Any) -> Array:
    """`function(*args)` in float64, rounded to the last argument's precision. No derivative."""
    if jax.enable_x64.value or not all(map(trees.is_pytree, trees.distributions(args))):
        return jax.lax.stop_gradient(function(*args))
    leaves, tree = jax.tree.flatten(jax.lax.stop_gradient(args))

    @host.lenient
    def widened(*leaves: Array) -> Array:
        wide = [a.astype(float) if jnp.issubdtype(a.dtype, jnp.floating) else a for a in leaves]
        return function(*jax.tree.unflatten(tree, wide)).astype(leaves[-1].dtype)

    return _double.bind(*map(jnp.asarray, leaves), function=widened)


def _shape(*inputs: Any, function: Callable[..., Array]) -> ShapedArray:
    found = jax.eval_shape(function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs))
    return ShapedArray(found.shape, found.dtype)


def _lower(context: Any, *inputs: Any, function: Callable[..., Array]) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(function, multiple_results=False)(context, *inputs)


# This is a primitive so that it is traced last, when no transformation can narrow it again.
_double = Primitive("in_double")
_double.def_impl(
    lambda *inputs, function: jax.jit(lambda: _double.bind(*inputs, function=function))()
)
_double.def_abstract_eval(_shape)
batching.primitive_batchers[_double] = lambda inputs, axes, function: (
    _double.bind(*inputs, function=jax.vmap(function, tuple(axes))),
    0,
)
mlir.register_lowering(_double, _lower, cacheable=False)

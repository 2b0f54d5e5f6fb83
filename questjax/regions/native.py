"""Running a stage of the engine as one CPU kernel.

XLA's CPU runtime launches every fused operation by itself, and hands even a microsecond of work
to a second thread, which costs ten. The engine's loops are made of such operations. XLA can
instead compile a whole computation, loops included, into one function, as it does on its own for
tiny loops; `stage` asks it to. Results are the same either way, and a test holds them to that.
"""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend import core
from jax.interpreters import batching, mlir

T = TypeVar("T")

# What that compiler is known to take. A stage with anything else, which a user's `log_prob` may
# well hold, runs in the ordinary way.
PRIMITIVES = """
abs add and argmax argmin broadcast_in_dim ceil closed_call concatenate convert_element_type copy
cos custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice either eq erf erfc exp
expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min
mul ne neg not optimization_barrier or pad pow reduce_and reduce_or rem reshape rev round rsqrt
scan select_n shift_right_arithmetic sign sin slice split sqrt square squeeze stack stage
stop_gradient sub tanh transpose unstack while xor
"""
SUPPORTED = frozenset(PRIMITIVES.split())
# Larger reductions of floats go to a library, which can't be called from inside a kernel.
REDUCTIONS = frozenset({"reduce_max", "reduce_min", "reduce_sum"})
LARGEST_REDUCTION = 1024


_in_kernel = contextvars.ContextVar("in_kernel", default=False)


def stage(work: Callable[[], T]) -> T:
    """`work()`, with no derivatives, and as one kernel where that is possible."""
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    results = _stage.bind(*lax.stop_gradient(traced.consts), jaxpr=traced.jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def either(
    inside: Callable[..., Any], outside: Callable[..., Any], state: list[Array], *rest: Any
) -> list[Array]:
    """A new `state`: `inside(state, *rest)` within a kernel, else the same of `outside`."""
    leaves, tree = jax.tree.flatten((state, *rest))
    ways = [
        lambda *leaves, way=way: way(*jax.tree.unflatten(tree, leaves)) for way in (inside, outside)
    ]
    return _either.bind(*leaves, inside=ways[0], outside=ways[1], count=len(state))


def _plain(*inputs: Array, jaxpr: core.Jaxpr) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, inputs)


def _kernel(*inputs: Array, jaxpr: core.Jaxpr) -> list[Array]:
    # XLA aborts on an input that a kernel ends up not using. So all inputs are returned too, and
    # the barrier keeps constants from taking their places.
    return xla_metadata_call(
        lambda *inputs: (_plain(*inputs, jaxpr=jaxpr), inputs),
        xla_cpu_small_call="true",
        inlineable="false",
    )(*lax.optimization_barrier(inputs))[0]


def _lower_on_cpu(context: Any, *inputs: Any, jaxpr: core.Jaxpr) -> Any:
    if _in_kernel.get() or not _is_supported(jaxpr):
        return mlir.lower_fun(_plain)(context, *inputs, jaxpr=jaxpr)
    token = _in_kernel.set(True)
    try:
        return mlir.lower_fun(_kernel)(context, *inputs, jaxpr=jaxpr)
    finally:
        _in_kernel.reset(token)


def _lower_either(context: Any, *inputs: Any, inside: Any, outside: Any, count: int) -> Any:
    return mlir.lower_fun(inside if _in_kernel.get() else outside)(context, *inputs)


def _map_stage(inputs: list[Array], axes: list[Any], *, jaxpr: core.Jaxpr) -> tuple[Any, Any]:
    results = stage(lambda: jax.vmap(functools.partial(_plain, jaxpr=jaxpr), tuple(axes))(*inputs))
    return results, [0] * len(results)


# These are primitives so that the choice is made last, after JAX's transformations.
_stage = core.Primitive("stage")
_stage.multiple_results = True
_stage.def_impl(_plain)
_stage.def_abstract_eval(lambda *_, jaxpr: [result.aval for result in jaxpr.outvars])
batching.primitive_batchers[_stage] = _map_stage
mlir.register_lowering(_stage, mlir.lower_fun(_plain), cacheable=False)
mlir.register_lowering(_stage, _lower_on_cpu, platform="cpu", cacheable=False)

_either = core.Primitive("either")
_either.multiple_results = True
_either.def_impl(lambda *inputs, inside, outside, count: outside(*inputs))
_either.def_abstract_eval(lambda *inputs, inside, outside, count: inputs[:count])
batching.primitive_batchers[_either] = lambda inputs, axes, inside, outside, count: (
    jax.vmap(outside, tuple(axes))(*inputs),
    [0] * count,
)
mlir.register_lowering(_either, _lower_either, cacheable=False)


def _is_supported(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in REDUCTIONS:
            operand: Any = equation.invars[0].aval
            large = math.prod(operand.shape) > LARGEST_REDUCTION
            if large and jnp.issubdtype(operand.dtype, jnp.floating):
                return False
        elif name not in SUPPORTED:
            return False
        if not all(map(_is_supported, core.jaxprs_in_params(equation.params))):
            return False
    return True

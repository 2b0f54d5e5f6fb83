"""Running a loop of the engine as one CPU function.

XLA's CPU runtime launches every fused operation by itself, and hands even a microsecond of work
to a second thread, which costs ten. The engine's loops are made of such operations. XLA can
instead compile a whole computation, loops included, into one function, as it does on its own for
tiny loops; `fused` asks it to. That is no public interface, so it is tried on a small loop first,
and left out if it fails. Results are the same either way, and a test holds them to that.
"""

import contextvars
import functools
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from questjax.runtime import host, internals
from questjax.runtime.internals import Jaxpr, Primitive, batching, mlir
from questjax.runtime.threads import in_background

T = TypeVar("T")

SWITCH = "QUESTJAX_FUSION"
ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
# What that compiler is known to take. A loop with anything else, which a user's `log_prob` may
# well hold, runs in the ordinary way.
PRIMITIVES = """
abs add and argmax argmin broadcast_in_dim ceil closed_call concatenate convert_element_type copy
cos custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice either eq erf erfc exp
expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min
mul ne neg not optimization_barrier or pad pow reduce_and reduce_or rem reshape rev round rsqrt
scan select_n shift_right_arithmetic sign sin slice split sqrt square squeeze stack fused
stop_gradient sub tanh transpose unstack while xor
"""
SUPPORTED = frozenset(PRIMITIVES.split())
# Larger reductions of floats go to a library, which can't be called from inside a fused loop.
REDUCTIONS = frozenset({"reduce_max", "reduce_min", "reduce_sum"})
LARGEST_REDUCTION = 1024


_inside = contextvars.ContextVar("inside", default=False)


def fused(work: Callable[[], T]) -> T:
    """`work()`, with no derivatives, and as one function where that is possible."""
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    results = _fused.bind(*lax.stop_gradient(traced.consts), jaxpr=_opened(traced.jaxpr))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def either(
    inside: Callable[..., Any], outside: Callable[..., Any], state: list[Array], *rest: Any
) -> list[Array]:
    """A new `state`: `inside(state, *rest)` within a fused loop, else the same of `outside`."""
    leaves, tree = jax.tree.flatten((state, *rest))
    ways = [
        host.lenient(lambda *leaves, way=way: way(*jax.tree.unflatten(tree, leaves)))
        for way in (inside, outside)
    ]
    return _either.bind(*leaves, inside=ways[0], outside=ways[1], count=len(state))


def _opened(jaxpr: Jaxpr) -> Jaxpr:
    """With its constants as arguments. From JAX 0.12 on it would hold their placeholders."""
    names = jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], jaxpr.constvars, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def _plain(*inputs: Array, jaxpr: Jaxpr) -> list[Array]:
    return internals.eval_jaxpr(jaxpr, [], *inputs)


def _as_one(*inputs: Array, jaxpr: Jaxpr) -> list[Array]:
    # XLA aborts on an input that the function ends up not using. So all inputs are returned too,
    # and the barrier keeps constants from taking their places.
    call = internals.metadata_call()(
        lambda *inputs: (_plain(*inputs, jaxpr=jaxpr), inputs), **ATTRIBUTES
    )
    return call(*lax.optimization_barrier(inputs))[0]


def is_on() -> bool:
    """Whether the user has left fusion on."""
    return os.environ.get(SWITCH, "").lower() not in ("0", "off")


@functools.cache
def _works() -> bool:
    """Whether this JAX compiles a small loop as one function, and gets it right."""

    def doubled(x: Array) -> Array:
        loop = jax.make_jaxpr(lambda: lax.while_loop(lambda y: y[0] < 5, lambda y: 2 * y, x))()
        return _as_one(*loop.consts, jaxpr=_opened(loop.jaxpr))[0]

    def check() -> bool:
        return bool((np.asarray(jax.jit(doubled)(np.ones(2, "float32"))) == 8).all())

    try:
        return in_background(check).result()
    except Exception:  # There is no telling how an interface that is gone will fail.
        return False


def _lower_on_cpu(context: Any, *inputs: Any, jaxpr: Jaxpr) -> Any:
    if _inside.get() or not (is_on() and _is_supported(jaxpr) and _works()):
        return mlir.lower_fun(_plain)(context, *inputs, jaxpr=jaxpr)
    token = _inside.set(True)
    try:
        return mlir.lower_fun(_as_one)(context, *inputs, jaxpr=jaxpr)
    finally:
        _inside.reset(token)


def _lower_either(context: Any, *inputs: Any, inside: Any, outside: Any, count: int) -> Any:
    return mlir.lower_fun(inside if _inside.get() else outside)(context, *inputs)


def _map_fused(inputs: list[Array], axes: list[Any], *, jaxpr: Jaxpr) -> tuple[Any, Any]:
    results = fused(lambda: jax.vmap(functools.partial(_plain, jaxpr=jaxpr), tuple(axes))(*inputs))
    return results, [0] * len(results)


# These are primitives so that the choice is made last, after JAX's transformations.
_fused = Primitive("fused")
_fused.multiple_results = True
_fused.def_impl(_plain)
_fused.def_abstract_eval(lambda *_, jaxpr: [result.aval for result in jaxpr.outvars])
batching.primitive_batchers[_fused] = _map_fused
mlir.register_lowering(_fused, mlir.lower_fun(_plain), cacheable=False)
mlir.register_lowering(_fused, _lower_on_cpu, platform="cpu", cacheable=False)

_either = Primitive("either")
_either.multiple_results = True
_either.def_impl(lambda *inputs, inside, outside, count: outside(*inputs))
_either.def_abstract_eval(lambda *inputs, inside, outside, count: inputs[:count])
batching.primitive_batchers[_either] = lambda inputs, axes, inside, outside, count: (
    jax.vmap(outside, tuple(axes))(*inputs),
    [0] * count,
)
mlir.register_lowering(_either, _lower_either, cacheable=False)


def _is_supported(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in REDUCTIONS:
            operand: Any = equation.invars[0].aval
            large = math.prod(operand.shape) > LARGEST_REDUCTION
            if large and jnp.issubdtype(operand.dtype, jnp.floating):
                return False
        elif name not in SUPPORTED:
            return False
        if not all(map(_is_supported, internals.jaxprs_in_params(equation.params))):
            return False
    return True

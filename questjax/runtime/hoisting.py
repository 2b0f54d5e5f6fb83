"""Taking out of a function all that does not depend on its argument, to compute it once.

A log density spends most of its time on its normalising constant. XLA would compute that again in
every round of a loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from questjax.runtime import internals
from questjax.runtime.loops import UNROLLED
from questjax.runtime.rewriting import as_call

Remainder = Callable[[list[Array], Array], Array]

REDUCTIONS = {"reduce_sum": jnp.add, "reduce_max": jnp.maximum, "reduce_min": jnp.minimum}


def hoisted(
    function: Callable[[Array], Array], like: jax.ShapeDtypeStruct
) -> tuple[list[Array], Remainder]:
    """Constants and a `remainder`, such that `remainder(constants, y)` is `function(y)`.

    `function` is traced for one argument `like`, and the remainder maps over further leading axes.
    """
    closed = jax.make_jaxpr(function)(like)
    whole = closed.jaxpr
    varying, early, late = set(whole.invars), [], []
    for equation in whole.eqns:
        if any(isinstance(v, internals.Var) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            late.append(_unrolled(equation))
        else:
            early.append(equation)
    read = [*(v for equation in late for v in equation.invars), *whole.outvars]
    kept = list(dict.fromkeys(v for v in read if isinstance(v, internals.Var) and v not in varying))

    def part(inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Callable[..., Any]:
        names = whole.debug_info.with_unknown_names()
        jaxpr = internals.Jaxpr([], inputs, outputs, equations, whole.effects, names)
        return lambda *values: internals.eval_jaxpr(jaxpr, [], *values)

    rest = part([*kept, *whole.invars], whole.outvars, late)

    def remainder(constants: list[Array], y: Array) -> Array:
        y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, like.shape)).astype(like.dtype)
        each = jax.vmap(lambda y: rest(*constants, y)[0])
        extra = math.prod(y.shape[: y.ndim - like.ndim])
        return each(y.reshape(extra, *like.shape)).reshape(y.shape)

    return part(whole.constvars, kept, early)(*closed.consts), remainder


def _unrolled(equation: Any) -> Any:
    """A short reduction as elementwise steps, which XLA can vectorise and keep in a fused loop."""
    if (combine := REDUCTIONS.get(equation.primitive.name)) is None:
        return equation
    operand, axes = equation.invars[0].aval, equation.params["axes"]
    if not 0 < math.prod(operand.shape[axis] for axis in axes) <= UNROLLED:
        return equation

    def reduce(terms: Array) -> Array:
        pieces = [terms]
        for axis in sorted(axes, reverse=True):
            pieces = [piece for each in pieces for piece in jnp.unstack(each, axis=axis)]
        return functools.reduce(combine, pieces)

    return as_call(equation, reduce)

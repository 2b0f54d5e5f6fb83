"""Putting other functions in the place of a traced function's operations."""

from collections.abc import Callable
from typing import Any

import jax

from questjax.runtime import internals


def as_call(equation: Any, function: Callable[..., Any]) -> Any:
    """An equation that gets the results of `equation` from its inputs by `function`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def rewritten(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """`jaxpr` with `change(equation)` for each equation, at any depth; itself, if none changes."""
    if not isinstance(jaxpr, internals.Jaxpr):
        inner = rewritten(jaxpr.jaxpr, change)
        return jaxpr if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)

    def visit(equation: Any) -> Any:
        old, tree = jax.tree.flatten(dict(equation.params), _is_jaxpr)
        new = [rewritten(value, change) if _is_jaxpr(value) else value for value in old]
        if _are_same(old, new):
            return change(equation)
        return equation.replace(params=jax.tree.unflatten(tree, new))

    equations = list(map(visit, jaxpr.eqns))
    return jaxpr if _are_same(jaxpr.eqns, equations) else jaxpr.replace(eqns=equations)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, internals.Jaxpr | internals.ClosedJaxpr)


def _are_same(old: list[Any], new: list[Any]) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))

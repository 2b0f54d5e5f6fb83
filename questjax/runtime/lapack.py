"""Cholesky factors and triangular solves of small matrices, as elementwise steps.

On a CPU, jaxlib shares a batch of either between XLA's threads, and holds one of those to wait for
the rest. When a program has as many such batches at once as there are threads, it waits for ever.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from questjax.runtime import internals
from questjax.runtime.loops import UNROLLED, materialised
from questjax.runtime.rewriting import as_call, rewritten

T = TypeVar("T")


def without_lapack(work: Callable[[], T]) -> T:
    """`work()`, which may be a user's code, with these steps in place of those two routines."""
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    results = internals.eval_jaxpr(rewritten(traced.jaxpr, _elementwise), traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _elementwise(equation: Any) -> Any:
    if (steps := STEPS.get(equation.primitive.name)) is None:
        return equation
    matrix = equation.invars[0].aval
    if not (0 < matrix.shape[-1] <= UNROLLED and jnp.issubdtype(matrix.dtype, jnp.floating)):
        return equation
    return as_call(equation, lambda *inputs: materialised(steps(*inputs, **equation.params)))


def _cholesky(matrix: Array) -> Array:
    """The lower factor, column by column. It is all NaN unless `matrix` is positive definite."""
    index, columns = jnp.arange(matrix.shape[-1]), []
    for j in range(len(index)):
        column = jnp.where(index >= j, matrix[..., j] / jnp.sqrt(matrix[..., j, j, None]), 0)
        matrix = matrix - column[..., :, None] * column[..., None, :]
        columns.append(column)
    factor = jnp.stack(columns, -1)
    return jnp.where(jnp.isnan(factor).any((-2, -1), keepdims=True), jnp.nan, factor)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **options: bool
) -> Array:
    """`lax.linalg.triangular_solve`, by substitution. x a = b is solved as aᵀ xᵀ = bᵀ."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    rows, axis = range(a.shape[-1]), -2 if left_side else -1
    x: dict[int, Array] = {}
    for i in rows if lower else reversed(rows):
        rest = jnp.unstack(b, axis=axis)[i] - sum(a[..., i, j, None] * x[j] for j in x)
        x[i] = rest if options["unit_diagonal"] else rest / a[..., i, i, None]
    return jnp.stack([x[i] for i in rows], axis)


STEPS: dict[str, Callable[..., Array]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}

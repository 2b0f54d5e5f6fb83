"""The derivative of work on rows, as one operation that `vmap` can add rows to.

JAX would differentiate the program of a single row and then map each of its operations, which puts
the rows on the slow axis of every loop. This operation is traced last, once all rows are known.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.runtime import host
from questjax.runtime.devices import Shape
from questjax.runtime.internals import Primitive, SymbolicZero, ad, batching, mlir


class Linear(NamedTuple):
    """The Jacobian of `run(shape, leaves)`, from the leaves `moving` to the results `asked`."""

    run: Callable[[Shape, list[Array]], Any]
    shape: Shape
    moving: tuple[int, ...]
    asked: tuple[int, ...]
    transposed: bool = False


def tangents(run: Callable[..., Any], shape: Shape, leaves: Any, changes: Any, results: Any) -> Any:
    """How `results` change with `leaves`. `run` gives them again, in a way that JAX can follow."""
    moving = tuple(i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero))
    flat, tree = jax.tree.flatten(results)
    asked = tuple(i for i, a in enumerate(flat) if jnp.issubdtype(a.dtype, jnp.floating))
    given = [flat[i] for i in asked] + [changes[i] for i in moving]
    found = iter(_product.bind(*leaves, *given, how=Linear(run, shape, moving, asked)))
    whole = [
        next(found) if i in asked else np.zeros(a.shape, jax.float0) for i, a in enumerate(flat)
    ]
    return jax.tree.unflatten(tree, whole)


def _parts(inputs: Any, how: Linear) -> tuple[list[Any], list[Any], list[Any]]:
    """The leaves, arrays like the product's, and the vectors that are multiplied."""
    first = len(inputs) - len(how.moving) - len(how.asked)
    last = first + len(how.moving if how.transposed else how.asked)
    return list(inputs[:first]), list(inputs[first:last]), list(inputs[last:])


@host.lenient
def _multiplied(*inputs: Array, how: Linear) -> list[Array]:
    leaves, _, vectors = _parts(inputs, how)

    def results(moved: list[Array]) -> list[Array]:
        new = dict(zip(how.moving, moved, strict=True))
        found = jax.tree.leaves(how.run(how.shape, [new.get(i, a) for i, a in enumerate(leaves)]))
        return [found[i] for i in how.asked]

    at = [leaves[i] for i in how.moving]
    if how.transposed:
        return jax.vjp(results, at)[1](vectors)[0]
    return jax.jvp(results, (at,), (vectors,))[1]


def _transposed(cotangents: list[Any], *inputs: Any, how: Linear) -> list[Any]:
    leaves, like, vectors = _parts(inputs, how)
    given = {i: a for i, a in zip(how.asked, cotangents, strict=True) if type(a) is not ad.Zero}
    back = how._replace(asked=tuple(given), transposed=True)
    found = _product.bind(*leaves, *(leaves[i] for i in how.moving), *given.values(), how=back)
    wanted = [a if ad.is_undefined_primal(v) else None for a, v in zip(found, vectors, strict=True)]
    return [None] * len(leaves + like) + wanted


def _mapped(inputs: list[Array], axes: list[Any], *, how: Linear) -> tuple[Any, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    first = len(_parts(inputs, how)[0])

    def lead(i: int, array: Array, axis: int | None) -> Array:
        if axis is not None:
            return jnp.moveaxis(array, axis, 0)
        return jnp.broadcast_to(array, (size if i in how.moving or i >= first else 1, *array.shape))

    wider = map(lead, range(len(inputs)), inputs, axes)
    found = _product.bind(*wider, how=how._replace(shape=(size, *how.shape)))
    return found, [0] * len(found)


def _refused(*_: Any, how: Linear) -> None:
    raise ValueError("questjax's measures have only first derivatives")


_product: Any = Primitive("jacobian_product")
_product.multiple_results = True
_product.def_impl(lambda *inputs, how: jax.jit(functools.partial(_multiplied, how=how))(*inputs))
_product.def_abstract_eval(lambda *inputs, how: _parts(inputs, how)[1])
ad.primitive_jvps[_product], ad.primitive_transposes[_product] = _refused, _transposed
batching.primitive_batchers[_product] = _mapped
mlir.register_lowering(_product, mlir.lower_fun(_multiplied), cacheable=False)

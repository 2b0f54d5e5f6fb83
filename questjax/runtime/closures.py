"""A user's function as a value: what it computes, apart from the arrays that it closes over."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its constants and then its arguments. Two that compute alike are equal."""

    digest: bytes
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, *inputs: Any) -> Any:
        """Each input takes the shape and type that it was traced with."""
        types = [variable.aval for variable in self.jaxpr.constvars + self.jaxpr.invars]
        given = [
            jnp.asarray(a, t.dtype).reshape(t.shape) for a, t in zip(inputs, types, strict=True)
        ]
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, given[:count], *given[count:])[0]


def traced(function: Callable[..., Any], *examples: Any) -> tuple[Traced, list[Any], Any]:
    """A function that gives one array, its constants, and that array's shape and type."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    digest = hashlib.sha256(str(closed.jaxpr).encode())
    for value in _unprinted(closed.jaxpr):
        digest.update(np.asarray(value).tobytes())
    return Traced(digest.digest(), closed.jaxpr), list(closed.consts), result


def _unprinted(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a trace's text may leave out."""
    for equation in jaxpr.eqns:
        yield from (v.val for v in equation.invars if isinstance(v, core.Literal))
        for value in jax.tree.leaves(equation.params):
            yield from getattr(value, "consts", ())
        for inner in core.jaxprs_in_params(equation.params):
            yield from _unprinted(inner)

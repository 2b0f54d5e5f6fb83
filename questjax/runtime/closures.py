"""A user's function as a value: what it computes, apart from the arrays that it closes over."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from questjax.runtime import fingerprints, internals


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its constants and then its arguments. Two that compute alike are equal."""

    digest: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    def __call__(self, *inputs: Any) -> Any:
        """Each input takes the shape and type that it was traced with."""
        types = [variable.aval for variable in self.jaxpr.constvars + self.jaxpr.invars]
        given = [
            jnp.asarray(a, t.dtype).reshape(t.shape) for a, t in zip(inputs, types, strict=True)
        ]
        count = len(self.jaxpr.constvars)
        return internals.eval_jaxpr(self.jaxpr, given[:count], *given[count:])[0]


def traced(function: Callable[..., Any], *examples: Any) -> tuple[Traced, list[Any], Any]:
    """A function that gives one array, its constants, and that array's shape and type."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    return Traced(fingerprints.digest(closed.jaxpr), closed.jaxpr), list(closed.consts), result

"""A density from two functions, with no class to write."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from questjax.densities.arguments import common_shape
from questjax.densities.ordered import Ordered
from questjax.runtime import Shape, interpreted, lenient, traced


class Between(constraints.interval):
    """An interval whose ends may be infinite, which under `jit` can't be known."""

    def feasible_like(self, prototype: Any) -> Array:
        low, high = self.lower_bound, self.upper_bound
        margin = jnp.minimum((high - low) / 2, 1)
        return jnp.broadcast_to(jnp.clip(0, low + margin, high - margin), jnp.shape(prototype))


class CountsBetween(Between):
    is_discrete = True

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.floor(super().feasible_like(prototype))


class _Raveled(constraints.Constraint):
    """Arrays of any values, each with all that belongs to a row on its last axis."""

    event_dim = 1

    def __call__(self, value: Any) -> bool:
        return True

    def tree_flatten(self) -> Any:
        return (), ((), {})


class Density(Ordered):
    """The distribution with a normalised `log_prob(y, *params)` and `sample(key, *params)`.

    Both are JAX functions of one row, and may close over what all rows share, such as a network.
    Parameters broadcast as scalars. Given a `batch_shape`, they are pytrees whose arrays start with
    those axes. `support` is needed for counts, and where `log_prob` is not −inf beyond a bound.

    >>> def log_prob(y, rate): return jnp.log(rate) - rate * y
    >>> def sample(key, rate): return jax.random.exponential(key) / rate
    >>> p = Density(log_prob, sample, np.array([1.0, 2.0]), support=constraints.positive)
    >>> p.log_prob(0.5).round(2)
    Array([-0.5 , -0.31], dtype=float32)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "parameters": _Raveled(),
        "constants": _Raveled(),
        "_support": constraints.dependent,
    }
    pytree_aux_fields = ("_log_prob", "_sample")

    @lenient
    def __init__(
        self,
        log_prob: Callable[..., ArrayLike],
        sample: Callable[..., ArrayLike],
        *parameters: Any,
        batch_shape: Sequence[int] | None = None,
        event_shape: Sequence[int] = (),
        support: constraints.Constraint = constraints.real,
    ) -> None:
        if not (callable(log_prob) and callable(sample)):
            raise ValueError("log_prob and sample must be functions")
        event_shape = _as_shape(event_shape, "event_shape")
        if not isinstance(support, constraints.Constraint) or support.event_dim > len(event_shape):
            raise ValueError(f"support must be a NumPyro constraint on a {event_shape} event_shape")
        if batch_shape is None:
            parameters = tuple(np.asarray(a) if type(a) is list else a for a in parameters)
        else:
            batch_shape = _as_shape(batch_shape, "batch_shape")
        leaves, tree = jax.tree.flatten(parameters)
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        shape, ranks = _batch([np.shape(a) for a in arrays], batch_shape)
        row = [
            jax.ShapeDtypeStruct(np.shape(a)[rank:], jnp.result_type(a))
            for a, rank in zip(arrays, ranks, strict=True)
        ]

        def given(row: Sequence[Array]) -> Any:
            entries = iter(row)
            return jax.tree.unflatten(tree, [next(entries) if _is_array(a) else a for a in leaves])

        def draw(seed: Array, *row: Array) -> Array:
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
            return jnp.asarray(sample(key, *given(row)))

        self._sample, for_sample, y = traced(draw, np.zeros(2, np.uint32), *row)
        if y.shape != event_shape:
            raise ValueError(f"sample gives shape {y.shape}, but event_shape is {event_shape}")
        if not (support.is_discrete or jnp.issubdtype(y.dtype, jnp.floating)):
            raise ValueError("sample gives whole numbers, so support must be discrete")
        self._log_prob, for_log_prob, level = traced(
            lambda y, *row: jnp.asarray(log_prob(y, *given(row))), y, *row
        )
        if level.shape:
            raise ValueError(f"log_prob must give one number for a row, not shape {level.shape}")
        self.parameters, *self.constants = _raveled(arrays, for_log_prob, for_sample, ranks=ranks)
        spare = len(event_shape) - support.event_dim
        self._support = constraints.independent(support, spare) if spare else support
        bounds = jax.eval_shape(self._support, y).shape
        shape = common_shape(parameters=shape, support=bounds)
        super().__init__(shape, event_shape, validate_args=False)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        return self._support

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        y = jnp.asarray(value)
        flat = y.reshape(*y.shape[: y.ndim - self.event_dim], math.prod(self.event_shape))
        level = _each_row(self._log_prob, [*self.constants[0], flat, *self.parameters], ())
        return jnp.where(self.support(y), level, -jnp.inf)

    @lenient
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        # Under `vmap` the batch shape is stale.
        batch = jax.eval_shape(self.log_prob, jnp.zeros(self.event_shape)).shape
        seeds = jax.random.bits(key, (*sample_shape, *batch, 2), np.uint32)
        inputs = [*self.constants[1], seeds, *self.parameters]
        return _each_row(self._sample, inputs, self.event_shape)


def _each_row(function: Callable[..., Array], inputs: list[Any], event: Shape) -> Array:
    """`function` of raveled inputs, of which it sees once what all rows share."""
    axes = ",".join(f"(in{i})" for i in range(len(inputs)))
    result = ",".join(f"out{i}" for i in range(len(event)))
    return jnp.vectorize(function, signature=f"{axes}->({result})")(*inputs)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic | float)


def _as_shape(shape: Any, name: str) -> Shape:
    if not isinstance(shape, Sequence) or not all(isinstance(n, int | np.integer) for n in shape):
        raise ValueError(f"{name} must be a tuple of lengths, not {shape!r}")
    return tuple(map(int, shape))


def _batch(shapes: list[Shape], batch: Shape | None) -> tuple[Shape, Shape]:
    """The batch shape, and how many axes of each parameter belong to it."""
    if batch is None:
        named = {f"parameters[{i}]": shape for i, shape in enumerate(shapes)}
        return common_shape(**named), tuple(map(len, shapes))
    leading = {shape[: len(batch)] for shape in shapes if shape}
    fits = all(len(s) == len(batch) and all(map(_is_one_or, s, batch)) for s in leading)
    if not fits or np.broadcast_shapes(*leading) != batch:
        raise ValueError(
            f"parameters must start with the axes of batch_shape {batch}, not {shapes}: "
            "let the functions close over what all rows share"
        )
    return batch, tuple(len(batch) if shape else 0 for shape in shapes)


def _is_one_or(length: int, whole: int) -> bool:
    return length in (1, whole)


@interpreted("ranks")
def _raveled(parameters: list[Any], for_log_prob: Any, for_sample: Any, *, ranks: Shape) -> Any:
    def ravel(array: Any, rank: int = 0) -> Array:
        shape = jnp.shape(array)
        return jnp.reshape(array, (*shape[:rank], math.prod(shape[rank:])))

    return list(map(ravel, parameters, ranks)), *jax.tree.map(ravel, (for_log_prob, for_sample))

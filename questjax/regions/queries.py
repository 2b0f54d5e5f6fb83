"""Asking each row of a batch many questions, and the checks that all public functions share."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.cells import kinds, space
from questjax.cells.partition import Accuracy
from questjax.densities import centring, mixtures, structure
from questjax.densities.arguments import require
from questjax.densities.foreign import as_distribution
from questjax.densities.structure import is_distribution
from questjax.runtime import (
    Rows,
    RowSize,
    Shape,
    as_float,
    interpreted,
    no_derivative,
    over_items,
    over_rows,
)

T = TypeVar("T")

MOVING_BOUNDS = (
    "in several dimensions, densities that are mixed or compared have no derivative with respect "
    "to the bounds of a support: pass those through stop_gradient"
)


def check_alpha(alpha: ArrayLike) -> Array:
    message = "alpha must lie strictly between 0 and 1: it is the mass left outside the region"
    require(alpha, lambda a: a.dtype.kind in "fiuV" and (a > 0) & (a < 1), message)
    return as_float(alpha)


def checked(p: Any, resolution: float, key: object, name: str = "p") -> Distribution:
    """`p` as a NumPyro distribution that can be measured, or an error that calls it `name`."""
    kinds.check(p := as_distribution(p, name), name)
    if not isinstance(resolution, int | float) or not 0.25 <= resolution <= 64:
        raise ValueError(f"resolution must be a Python number from 0.25 to 64, not {resolution!r}")
    if key is None and space.is_monte_carlo(p):
        raise ValueError(
            f"{name} has {space.dimension(p)} dimensions, so the result is a Monte Carlo estimate: "
            "pass a key, or use monte_carlo_volume, which also gives its standard error"
        )
    is_mixed = any(
        isinstance(q, dist.MixtureGeneral | mixtures.Mixture) for q in structure.parts(p)
    )
    if is_mixed:
        check_bounds(p)
    return p


def centred(
    p: Any, resolution: float, key: object, y: Any = None
) -> tuple[Distribution, np.ndarray | None]:
    """`p`, checked and moved to where float32 can hold it, and by how much, or None."""
    p, _, centre = centring.centred(checked(p, resolution, key), y=y)
    return p, centre


def check_bounds(*densities: Distribution) -> None:
    """For densities that are mixed or compared. Points follow the bounds of only one support."""
    if densities[0].event_shape:
        supports = [part.support for p in densities for part in structure.parts(p)]
        no_derivative(jax.tree.leaves(supports), MOVING_BOUNDS)


def over_densities(work: Callable[..., T], shape: Shape, *args: Any, size: RowSize) -> T:
    """`over_rows` for arguments among which there are distributions, whose precision all take."""
    densities = [a for a in args if is_distribution(a)]
    dtype, divisible = structure.float_type(*densities), all(map(structure.is_divisible, densities))

    def align(value: Any) -> Any:
        if is_distribution(value):
            is_divisible = divisible or structure.is_divisible(value)
            return structure.aligned(value, shape, dtype) if is_divisible else value
        is_float = value is not None and jnp.issubdtype(value.dtype, jnp.floating)
        return value.astype(dtype) if is_float else value

    def on_chunk(rows: Rows, *args: Any) -> T:
        return work(
            rows, *(structure.relabelled(a, rows.shape) if is_distribution(a) else a for a in args)
        )

    if divisible:
        return over_rows(on_chunk, shape, *map(align, args), size=size, dtype=dtype)
    return over_rows(lambda rows: work(rows, *map(align, args)), shape, size=None, dtype=dtype)


def ask(
    question: Callable[..., T], p: Distribution, *args: Any, resolution: float, key: Any = None
) -> T:
    """`question(rows, partition, *args)` for every row of `p`. Results start with the rows."""

    def work(rows: Rows, p: Distribution, key: Any, *args: Any) -> T:
        partition = kinds.partition(mixtures.padded(p, rows), rows, accuracy(rows, resolution), key)
        return question(rows, partition, *args)

    shape, size = structure.batch_shape(p), kinds.row_size(p, resolution=resolution)
    size = size._replace(questions=max([1, *(math.prod(a.shape[len(shape) :]) for a in args)]))
    return over_densities(work, shape, p, for_all_rows(key, shape), *args, size=size)


def accuracy(rows: Rows, resolution: float, alpha: Any = None, also: float = 1.0) -> Accuracy:
    """For any α, or only for those of shape (*rows, *questions) and for one more."""
    least = (
        np.zeros(rows.shape, rows.dtype) if alpha is None else _least(alpha, also, shape=rows.shape)
    )
    return Accuracy(float(resolution), least)


@interpreted("shape")
def _least(alpha: Array, also: float, *, shape: Shape) -> Array:
    least = jnp.where(alpha > 0, alpha, 1).min(tuple(range(len(shape), alpha.ndim)), initial=1)
    return jnp.broadcast_to(jax.lax.stop_gradient(jnp.minimum(least, also)), shape)


def for_all_rows(value: Any, shape: Shape) -> Any:
    """`value` as an argument of `over_rows` that every row shares."""
    value = no_derivative(value, "alpha, trim and max_penalty have no derivative")
    return None if value is None else value.reshape((1,) * len(shape) + value.shape)


def key_data(key: Array | None) -> Any:
    """The two words of a key, which unlike the key itself can be cut into chunks."""
    return None if key is None else jax.random.key_data(key).ravel()[-2:]


def each(answer: Callable[[Any], T], rows: Rows, values: Any, event_rank: int = 0) -> T:
    """`answer` for `values` of shape (*rows, *questions, *event), in that shape.

    `answer` sees one value for each row, or a further first axis of them.
    """
    rank, split = len(rows.shape), values.ndim - event_rank
    questions, event = values.shape[rank:split], values.shape[split:]
    count = math.prod(questions)

    def work(wider: Rows, some: Any, _: None) -> T:
        shape = wider.shape + event
        return answer(some if some.shape == shape else jnp.broadcast_to(some, shape))

    found = over_items(work, rows, count, values.reshape(*values.shape[:rank], count, *event))
    return jax.tree.map(lambda a: a.reshape(rows.shape + questions + a.shape[rank + 1 :]), found)

"""The arrays inside a distribution, and new batch axes put into each of them.

This goes by attributes rather than by pytree leaves, which a user's own class need not declare.
"""

import copy
import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import lazy_property

from questjax.densities.structure import is_numpyros, is_trusted
from questjax.runtime import Shape

BOOKKEEPING = "_batch_shape", "_event_shape", "_validate_args"
RECORDS = dist.transforms.Transform, constraints.Constraint, SimpleNamespace


def unwrap(p: Distribution) -> tuple[Distribution, Shape]:
    """The family inside plates, masks and `to_event`, and the shape of all its rows."""
    shape = p.shape()
    while isinstance(p, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        p = p.base_dist
    return p, shape[: len(shape) - p.event_dim]


def declares_axes(p: Distribution) -> bool:
    """Whether `p` is NumPyro's, and its constraints give the axes of all that it holds."""
    p = unwrap(p)[0]
    held = {name for name in vars(p) if name not in BOOKKEEPING}
    declared = (p.arg_constraints.get(name, constraints.dependent) for name in held)
    return is_numpyros(p) and is_trusted(p) and not any(map(constraints.is_dependent, declared))


def parameters(p: Distribution) -> list[Array]:
    """Every array inside `p`, in the order in which `rebuild` meets them."""
    return [array for array, _ in with_inner_axes(p)]


def with_inner_axes(p: Distribution) -> list[tuple[Array, int]]:
    """Every array inside `p`, and how many of its last axes are not batch axes of `p`."""
    found: list[tuple[Array, int]] = []
    rebuild(p, lambda array, inner: found.append((array, inner)), lambda shape, _: shape)
    return found


def template(p: Distribution) -> Distribution:
    """`p` with zeros for its arrays, so that it can outlive the trace that made it."""
    return rebuild(
        p, lambda a, _: np.broadcast_to(np.zeros((), a.dtype), a.shape), lambda shape, _: shape
    )


def rebuild(
    p: Distribution,
    new_array: Callable[[Any, int], Any],
    new_batch_shape: Callable[[Shape, int], Shape],
    inner: int = 0,
) -> Distribution:
    """A copy of `p` with other arrays and batch shapes, at every depth.

    Both functions are also told how many trailing axes are not batch axes of `p`: those of a
    mixture's components, a vector of probabilities, or an event.
    """

    def change(name: str, value: Any) -> Any:
        if isinstance(value, Distribution):
            return rebuild(value, new_array, new_batch_shape, inner + _extra_batch_axes(p, value))
        return new_array(value, inner + _event_axes(p, name, value.shape))

    return map_attributes(p, change, new_batch_shape(p.batch_shape, inner))


def map_attributes(
    p: Distribution, change: Callable[[str, Any], Any], batch_shape: Shape
) -> Distribution:
    """A copy of `p` with `change(name, value)` for each array or distribution that it holds."""

    def changed(name: str, value: Any) -> Any:
        if isinstance(value, Distribution | jax.Array | np.ndarray):
            return change(name, value)
        if isinstance(value, dict) or _is_record(value):
            new = copy.copy(value)
            items = new if isinstance(new, dict) else vars(new)
            items.update({key: changed("", item) for key, item in items.items()})
            return new
        # Lists, named tuples and any other pytree, one level at a time.
        leaves, tree = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
        if any(leaf is value for leaf in leaves):
            return value
        name = name if type(value) in (list, tuple) else ""
        return jax.tree.unflatten(tree, [changed(name, leaf) for leaf in leaves])

    if isinstance(p, dist.ExpandedDistribution):
        return dist.ExpandedDistribution(change("base_dist", p.base_dist), batch_shape)
    new = copy.copy(p)
    for name, value in vars(p).items():
        if isinstance(getattr(type(p), name, None), lazy_property):
            delattr(new, name)
        else:
            vars(new)[name] = changed(name, value)
    new._batch_shape = batch_shape
    return new


def _is_record(value: Any) -> bool:
    """Whether `value` is an object that only holds its attributes."""
    known = isinstance(value, RECORDS) or dataclasses.is_dataclass(type(value))
    return known and bool(getattr(value, "__dict__", None))


def _extra_batch_axes(owner: Distribution, part: Distribution) -> int:
    if isinstance(owner, dist.Independent):
        return owner.reinterpreted_batch_ndims
    if isinstance(owner, dist.MixtureSameFamily):
        return int(part is owner.component_distribution)
    return _axes_beyond(owner.batch_shape, part.batch_shape)


def _event_axes(owner: Distribution, name: str, shape: Shape) -> int:
    constraint = owner.arg_constraints.get(name, constraints.dependent)
    beyond = _axes_beyond(owner.batch_shape, shape)
    if constraints.is_dependent(constraint):
        return beyond
    # Another class's constraint may hold entry by entry.
    return constraint.event_dim if is_trusted(owner) else max(constraint.event_dim, beyond)


def _axes_beyond(batch_shape: Shape, shape: Shape) -> int:
    """The fewest trailing axes without which `shape` broadcasts to `batch_shape`."""

    def fits(head: Shape) -> bool:
        pairs = zip(reversed(head), reversed(batch_shape), strict=False)
        return len(head) <= len(batch_shape) and all(size in (1, full) for size, full in pairs)

    return next(axes for axes in range(len(shape) + 1) if fits(shape[: len(shape) - axes]))

"""The arrays inside a distribution, and a member axis put into each of them.

This goes by attributes rather than by pytree leaves, which a user's own class need not declare.
"""

import copy
import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    MixtureSameFamily,
    constraints,
)
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

from questjax.densities.structure import is_trusted
from questjax.runtime.trees import is_numpyros

Shape = tuple[int, ...]

BOOKKEEPING = "_batch_shape", "_event_shape", "_validate_args"
RECORDS = Transform, constraints.Constraint, SimpleNamespace


def unwrap(p: Distribution) -> tuple[Distribution, Shape]:
    """The family inside plates, masks and `to_event`, and the shape of all its rows."""
    shape = p.shape()
    while isinstance(p, ExpandedDistribution | Independent | MaskedDistribution):
        p = p.base_dist
    return p, shape[: len(shape) - p.event_dim]


def is_plain(p: Distribution) -> bool:
    """Whether `p` is NumPyro's, and declares the axes of all that it holds."""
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

    def note(array: Array, inner: int) -> Array:
        found.append((array, inner))
        return array

    rebuild(p, note, lambda shape, _: shape)
    return found


def rebuild(
    p: Distribution,
    new_array: Callable[[Any, int], Any],
    new_batch_shape: Callable[[Shape, int], Shape],
) -> Distribution:
    """A copy of `p` with other arrays and batch shapes, at every depth.

    Both functions are also told how many trailing axes are not batch axes of `p`: those of a
    mixture's components, a vector of probabilities, or an event.
    """

    def distribution(node: Distribution, inner: int) -> Distribution:
        batch_shape = new_batch_shape(node.batch_shape, inner)
        if isinstance(node, ExpandedDistribution):
            return ExpandedDistribution(distribution(node.base_dist, inner), batch_shape)
        new = copy.copy(node)
        for name, value in vars(node).items():
            if isinstance(getattr(type(node), name, None), lazy_property):
                delattr(new, name)
            else:
                vars(new)[name] = attribute(value, node, name, inner)
        new._batch_shape = batch_shape
        return new

    def attribute(value: Any, owner: Distribution, name: str, inner: int) -> Any:
        if isinstance(value, Distribution):
            return distribution(value, inner + _extra_batch_axes(owner, value))
        if isinstance(value, jax.Array | np.ndarray):
            return new_array(value, inner + _event_axes(owner, name, value.shape))
        if isinstance(value, dict):
            new = copy.copy(value)
            new.update({key: attribute(item, owner, "", inner) for key, item in value.items()})
            return new
        if _is_record(value):
            new = copy.copy(value)
            vars(new).update(attribute(vars(value), owner, "", inner))
            return new
        # Lists, named tuples and any other pytree, one level at a time.
        items, tree = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
        if any(item is value for item in items):
            return value
        name = name if type(value) in (list, tuple) else ""
        return jax.tree.unflatten(tree, [attribute(item, owner, name, inner) for item in items])

    return distribution(p, 0)


def _is_record(value: Any) -> bool:
    """Whether `value` is an object that only holds its attributes."""
    known = isinstance(value, RECORDS) or dataclasses.is_dataclass(type(value))
    return known and bool(getattr(value, "__dict__", None))


def _extra_batch_axes(owner: Distribution, part: Distribution) -> int:
    if isinstance(owner, Independent):
        return owner.reinterpreted_batch_ndims
    if isinstance(owner, MixtureSameFamily):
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

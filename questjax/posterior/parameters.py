"""The arrays inside a distribution, and a member axis put into each of them.

This goes by attributes rather than by pytree leaves, which a user's own class need not declare.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MixtureSameFamily,
    constraints,
)
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

Shape = tuple[int, ...]


def parameters(p: Distribution) -> list[Array]:
    """Every array inside `p`, in the order in which `rebuild` meets them."""
    found: list[Array] = []

    def note(array: Array, _: int) -> Array:
        found.append(array)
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
        if type(value) in (list, tuple):
            return type(value)(attribute(item, owner, name, inner) for item in value)
        if isinstance(value, Transform | constraints.Constraint) and vars(value):
            new = copy.copy(value)
            vars(new).update({k: attribute(v, owner, "", inner) for k, v in vars(value).items()})
            return new
        return value

    return distribution(p, 0)


def _extra_batch_axes(owner: Distribution, part: Distribution) -> int:
    if isinstance(owner, Independent):
        return owner.reinterpreted_batch_ndims
    if isinstance(owner, MixtureSameFamily):
        return int(part is owner.component_distribution)
    return _axes_beyond(owner.batch_shape, part.batch_shape)


def _event_axes(owner: Distribution, name: str, shape: Shape) -> int:
    constraint = owner.arg_constraints.get(name, constraints.dependent)
    if constraints.is_dependent(constraint):
        return _axes_beyond(owner.batch_shape, shape)
    return constraint.event_dim


def _axes_beyond(batch_shape: Shape, shape: Shape) -> int:
    """The fewest trailing axes without which `shape` broadcasts to `batch_shape`."""

    def fits(head: Shape) -> bool:
        pairs = zip(reversed(head), reversed(batch_shape), strict=False)
        return len(head) <= len(batch_shape) and all(size in (1, full) for size, full in pairs)

    return next(axes for axes in range(len(shape) + 1) if fits(shape[: len(shape) - axes]))

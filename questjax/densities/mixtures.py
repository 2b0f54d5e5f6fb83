"""Mixtures: of an ensemble's members, as flat lists of normals, and padded to a few lengths."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities import structure
from questjax.densities.gaussian_mixture import GaussianMixture, unchecked
from questjax.densities.ordered import Ordered
from questjax.runtime import Rows, interpreted, lenient, padded_length

# A derivative sees a component of any smaller weight as having this one. That is far below the
# smallest α, yet enough for cells to be placed over it.
LEAST_WEIGHT = 1e-12
# A mixture of normals is padded to at least this many, which hold ten members of four.
FEWEST_NORMALS = 40


class Mixture(Ordered):
    """Of `members` on their last batch axis, with `weights` that sum to one, or else equal ones.

    Unlike NumPyro's mixtures, this one takes members whose supports differ.
    """

    pytree_data_fields = ("_members", "weights")
    arg_constraints: ClassVar[dict[str, Any]] = {"weights": constraints.simplex}

    def __init__(self, members: Distribution, weights: Any = None) -> None:
        self._members, self.weights = members, weights
        shape = np.broadcast_shapes(structure.batch_shape(members), getattr(weights, "shape", ()))
        super().__init__(shape[:-1], members.event_shape, validate_args=False)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        if structure.is_discrete(self._members):
            return constraints.integer_greater_than(jnp.iinfo(jnp.int32).min)
        own = structure.unwrapped(self._members).support
        if self.event_shape and not any(map(np.ndim, jax.tree.leaves(own))):
            return own
        return constraints.real_vector if self.event_shape else constraints.real

    @property
    def component_distribution(self) -> Distribution:
        return self._members

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        members = structure.replace(structure.unwrapped(self._members), _validate_args=False)
        value = jnp.expand_dims(jnp.asarray(value), self._axis)
        each = jnp.where(members.support(value), members.log_prob(value), -jnp.inf)
        each, weights = jnp.broadcast_arrays(each, weights_of(self))
        return jax.nn.logsumexp(each, -1, b=weights.astype(each.dtype))

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        (choice, noise), weights = jax.random.split(key), weights_of(self)
        batch = structure.batch_shape(self)
        members = self._members.expand((*batch, weights.shape[-1]))
        draws = jnp.moveaxis(members.sample(noise, sample_shape), self._axis, 0)
        member = jax.random.categorical(choice, jnp.log(weights), shape=sample_shape + batch)
        return jnp.take_along_axis(draws, member[None, ..., *[None] * self.event_dim], 0)[0]

    @property
    def mean(self) -> Array:
        return self._average(self._members.mean)

    @property
    @lenient
    def variance(self) -> Array:
        gaps = self._members.mean - jnp.expand_dims(self.mean, self._axis)
        return self._average(self._members.variance + gaps**2)

    @property
    def _axis(self) -> int:
        return -1 - len(self.event_shape)

    @lenient
    def _average(self, values: Array) -> Array:
        return average(
            values, jnp.asarray(weights_of(self))[..., *[None] * self.event_dim], self._axis
        )


def average(values: Array, weights: Array, axis: int = -1) -> Array:
    """The weighted mean. A value of no weight counts for nothing, even if it is not a number."""
    counts = (weights != 0) | jnp.isfinite(values)
    return (weights * jnp.where(counts, values, 0)).sum(axis)


def is_stacked(p: Distribution) -> bool:
    """Whether `p` is a mixture whose components are one distribution with a further axis."""
    return isinstance(p, dist.MixtureSameFamily | Mixture) and structure.behaves_as(
        p, dist.MixtureSameFamily, Mixture
    )


def is_listed(p: Distribution) -> bool:
    """Whether `p` is a mixture that holds its components in a list."""
    return isinstance(p, dist.MixtureGeneral) and structure.behaves_as(p, dist.MixtureGeneral)


def weights_of(p: Distribution) -> Any:
    """The weights of a mixture, on the last axis."""
    if not isinstance(p, Mixture):
        return structure.unwrapped(p.mixing_distribution).probs
    count = structure.batch_shape(p.component_distribution)[-1]
    return np.full(count, 1 / count) if p.weights is None else p.weights


def is_gaussian_mixture(p: Distribution) -> bool:
    """Whether `p` is a normal, or a mixture of those at any depth."""
    p = structure.unwrapped(p)
    if is_stacked(p):
        return is_gaussian_mixture(p.component_distribution)
    return structure.behaves_as(p, GaussianMixture, dist.Normal)


def normal_components(p: Distribution) -> list[Array]:
    """The weights, locations and scales (*batch, component) of such a mixture."""
    p = structure.unwrapped(p)
    if is_stacked(p):
        weights, loc, scale = normal_components(p.component_distribution)
        weights = weights * jnp.asarray(weights_of(p), weights.dtype)[..., None]
        *shape, outer, inner = weights.shape
        return [a.reshape(*shape, outer * inner) for a in jnp.broadcast_arrays(weights, loc, scale)]
    given, dtype = (getattr(p, "weights", 1), p.loc, p.scale), structure.float_type(p)
    found = jnp.broadcast_arrays(*(jnp.asarray(a, dtype) for a in given))
    return [a if isinstance(p, GaussianMixture) else a[..., None] for a in found]


def padded(p: Distribution, rows: Rows) -> Distribution:
    """An aligned `p`. A mixture gains components of no weight, up to the next `padded_length`.

    All mixtures of a few normals, and normals themselves, become alike and share their programs.
    """
    if not structure.is_divisible(p):
        return p
    if is_gaussian_mixture(p):
        length = padded_length(_count(p), FEWEST_NORMALS)
        return _padded_normals(p, shape=rows.shape, length=length)
    if type(p) is not Mixture:
        return p
    count = p.component_distribution.batch_shape[-1]
    is_padded = p.weights is not None and padded_length(count) == count
    return p if is_padded else padded_members(p, length=padded_length(count))


@interpreted("length")
def padded_members(p: Mixture, *, length: int) -> Mixture:
    """An aligned `p` with `length` members. The new ones are copies, and weigh nothing."""
    members, axis = p.component_distribution, len(p.batch_shape)
    weights = jnp.asarray(weights_of(p), structure.float_type(p))
    weights = jnp.expand_dims(weights, tuple(range(axis + 1 - weights.ndim)))
    members = jax.tree.map(lambda a: extended(a, axis, length), members)
    members = structure.relabelled(members, (*p.batch_shape, length))
    return structure.replace(p, _members=members, weights=extended(weights, axis, length, 0))


def extended(array: Array, axis: int, length: int, value: Any = None) -> Array:
    """`array` made up to `length` along `axis` with `value`, or else with its first entry."""
    if array.shape[axis] == length or (array.shape[axis] == 1 and value is None):
        return array
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    filler = lax.slice_in_dim(array, 0, 1, axis=axis) if value is None else value
    return jnp.concatenate([array, jnp.broadcast_to(filler, shape).astype(array.dtype)], axis)


@interpreted("shape", "length")
def _padded_normals(p: Distribution, *, shape: tuple[int, ...], length: int) -> GaussianMixture:
    whole = (jnp.broadcast_to(a, (*shape, a.shape[-1])) for a in normal_components(p))
    return unchecked(*map(extended, whole, [-1] * 3, [length] * 3, [0, 0, 1]))


def _count(p: Distribution) -> int:
    if not is_stacked(p):
        return p.loc.shape[-1] if isinstance(p, GaussianMixture) else 1
    return p.component_distribution.batch_shape[-1] * _count(p.component_distribution)


def with_least_weights(p: Distribution) -> Distribution:
    """`p` with no weight below `LEAST_WEIGHT`, and with the derivatives that its weights had.

    A component of no weight has no cells, yet moving weight into it changes every measure.
    """

    def raised(weights: Array) -> Array:
        light = (weights >= 0) & (weights < LEAST_WEIGHT)
        return jnp.where(light, weights - lax.stop_gradient(weights) + LEAST_WEIGHT, weights)

    def change(name: str, value: Any) -> Any:
        if name == "_mixing_distribution":
            return dist.CategoricalProbs(raised(value.probs), validate_args=False)
        if name == "weights" and isinstance(p, GaussianMixture | Mixture):
            return raised(value)
        return with_least_weights(value) if structure.is_distribution(value) else value

    return structure.replace(p, **structure.map_fields(p, change)) if structure.is_pytree(p) else p

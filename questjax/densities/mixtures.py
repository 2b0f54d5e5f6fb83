"""Mixtures: of an ensemble's members, as flat lists of normals, and padded to a few lengths."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from scipy import special

from questjax.densities import structure
from questjax.densities.arguments import as_floats
from questjax.densities.gaussian_mixture import GaussianMixture, unchecked
from questjax.densities.ordered import Ordered
from questjax.runtime import host
from questjax.runtime.batching import Rows, rounded_up

# A derivative sees a component of any smaller weight as having this one. That is far below the
# smallest α, yet enough for cells to be laid over it.
LEAST_WEIGHT = 1e-12
# A mixture of normals is padded to at least this many, which hold ten members of four.
FEWEST_NORMALS = 40


class EqualMixture(Ordered):
    """Unlike NumPyro's mixtures, this one takes members whose supports differ.

    `present` is 1 for a member and 0 for padding.
    """

    pytree_data_fields = ("_members", "present")
    arg_constraints: ClassVar[dict[str, Any]] = {
        "present": constraints.independent(constraints.nonnegative, 1)
    }

    def __init__(self, members: Distribution, present: ArrayLike | None = None) -> None:
        self._members, self.present = members, present
        shape = structure.batch_shape(members)[:-1]
        super().__init__(shape, members.event_shape, validate_args=False)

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

    def log_prob(self, value: ArrayLike) -> Array:
        members = structure.replace(structure.unwrapped(self._members), _validate_args=False)
        value = jnp.expand_dims(jnp.asarray(value), self._axis)
        each = jnp.where(members.support(value), members.log_prob(value), -jnp.inf)
        weights = jnp.broadcast_to(weights_of(self), each.shape).astype(each.dtype)
        return jax.nn.logsumexp(each, -1, b=weights)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        choice, noise = jax.random.split(key)
        draws = jnp.moveaxis(self._members.sample(noise, sample_shape), self._axis, 0)
        shape = draws.shape[1 : draws.ndim - len(self.event_shape)]
        count = len(draws) if self.present is None else jnp.sum(self.present, -1).astype(int)
        member = jax.random.randint(choice, shape, 0, count)
        return jnp.take_along_axis(draws, member.reshape(1, *shape, *[1] * self.event_dim), 0)[0]

    @property
    def mean(self) -> Array:
        return jnp.mean(self._members.mean, self._axis)

    @property
    def variance(self) -> Array:
        members = self._members
        return jnp.mean(members.variance, self._axis) + jnp.var(members.mean, self._axis)

    @property
    def _axis(self) -> int:
        return -1 - len(self.event_shape)


# These hold their components as one distribution with a further batch axis.
STACKED_MIXTURES = (dist.MixtureSameFamily, EqualMixture)


def is_stacked(p: Distribution) -> bool:
    """Whether `p` is such a mixture, with no `log_prob` of a user's own."""
    return isinstance(p, STACKED_MIXTURES) and structure.behaves_as(p, *STACKED_MIXTURES)


def weights_of(p: Distribution) -> Any:
    """The weights of a mixture, on the last axis."""
    if not isinstance(p, EqualMixture):
        mixing = structure.unwrapped(p.mixing_distribution)
        if "probs" in vars(mixing) or not host.is_plain(mixing):
            return mixing.probs
        return special.softmax(np.asarray(mixing.logits), -1)
    if p.present is not None:
        return p.present / p.present.sum(-1, keepdims=True)  # type: ignore[union-attr]
    count = structure.batch_shape(p.component_distribution)[-1]
    return np.full(count, 1 / count)


def is_gaussian_mixture(p: Distribution) -> bool:
    """Whether `p` is a normal, or a mixture of those at any depth."""
    p = structure.unwrapped(p)
    if is_stacked(p):
        return is_gaussian_mixture(p.component_distribution)
    return structure.behaves_as(p, GaussianMixture, dist.Normal)


def normal_components(p: Distribution) -> list[Any]:
    """The weights, locations and scales (*batch, component) of such a mixture."""
    p, xp = structure.unwrapped(p), host.namespace(p)
    if structure.behaves_as(p, GaussianMixture):
        return xp.broadcast_arrays(*as_floats(p.weights, p.loc, p.scale))
    if structure.behaves_as(p, dist.Normal):
        return [a[..., None] for a in xp.broadcast_arrays(*as_floats(1, p.loc, p.scale))]
    weights, loc, scale = normal_components(p.component_distribution)
    weights = weights * xp.asarray(weights_of(p), weights.dtype)[..., None]
    *shape, outer, inner = weights.shape
    return [a.reshape(*shape, outer * inner) for a in xp.broadcast_arrays(weights, loc, scale)]


def padded(p: Distribution, rows: Rows) -> Distribution:
    """An aligned `p`. In a plain call a mixture gains components of no weight.

    Its programs then serve every number of components up to the next `rounded_up` one. All mixtures
    of a few normals, and normals themselves, become alike.
    """
    if rows.period is None or p.batch_shape != rows.shape:
        return p
    if is_gaussian_mixture(p):
        components = normal_components(p)
        index, present = padding(components[0].shape[-1], rows.dtype, FEWEST_NORMALS)
        weights, loc, scale = (a.astype(rows.dtype)[..., index] for a in components)
        return unchecked(weights * present, loc, scale)
    if type(p) is EqualMixture and p.present is None:
        members, rank = p.component_distribution, len(p.batch_shape)
        index, present = padding(members.batch_shape[-1], rows.dtype)
        members = structure.taken(members, rank, index)
        return structure.replace(p, _members=members, present=present.reshape(*[1] * rank, -1))
    return p


def padding(count: int, dtype: Any, least: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Indices that pad `count` entries with copies of the first, and which entries are real."""
    index = np.arange(max(rounded_up(count), least))
    return index * (index < count), (index < count).astype(dtype)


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
        if name == "weights" and isinstance(p, GaussianMixture):
            return raised(value)
        return with_least_weights(value) if structure.is_distribution(value) else value

    return structure.replace(p, **structure.map_fields(p, change)) if structure.is_pytree(p) else p

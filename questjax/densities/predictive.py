"""The predictive distribution of an ensemble: the equal mixture of its members."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities import structure
from questjax.densities.gaussian_mixture import GaussianMixture, as_gaussian_mixture
from questjax.densities.ordered import Ordered


class EqualMixture(Ordered):
    """Unlike NumPyro's mixtures, this one takes members whose supports differ."""

    pytree_data_fields = ("_members",)

    def __init__(self, members: Distribution) -> None:
        self._members = members
        super().__init__(batch_shape=structure.batch_shape(members)[:-1])

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        if structure.is_discrete(self._members):
            return constraints.integer_greater_than(jnp.iinfo(jnp.int32).min)
        return constraints.real

    @property
    def component_distribution(self) -> Distribution:
        return self._members

    def log_prob(self, value: ArrayLike) -> Array:
        members, value = structure.unwrapped(self._members), jnp.asarray(value)[..., None]
        inside = members.support(value)
        quiet = structure.replace(members, _validate_args=False)
        return jax.nn.logmeanexp(jnp.where(inside, quiet.log_prob(value), -jnp.inf), -1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        choice, noise = jax.random.split(key)
        draws = self._members.sample(noise, sample_shape)
        member = jax.random.randint(choice, (*draws.shape[:-1], 1), 0, draws.shape[-1])
        return jnp.take_along_axis(draws, member, -1)[..., 0]

    @property
    def mean(self) -> Array:
        return jnp.mean(self._members.mean, -1)

    @property
    def variance(self) -> Array:
        return jnp.mean(self._members.variance, -1) + jnp.var(self._members.mean, -1)


def predictive(members: Distribution) -> Distribution:
    """The equal mixture of `members`, which lie on the last batch axis.

    >>> float(predictive(dist.Normal(jnp.array([0.0, 2.0]), 1.0)).variance)
    2.0
    """
    shape = member_shape(members)
    mixture = as_gaussian_mixture(members)
    if mixture is None:
        return EqualMixture(members)
    weights, loc, scale = (
        jnp.broadcast_to(a, (*shape, mixture.loc.shape[-1])).reshape(
            *shape[:-1], shape[-1] * mixture.loc.shape[-1]
        )
        for a in (mixture.weights, mixture.loc, mixture.scale)
    )
    return GaussianMixture(weights, loc, scale)


def member_shape(members: Distribution) -> structure.Shape:
    """The batch shape of `members`, checked to end in an axis of members."""
    if not isinstance(members, dist.Distribution):
        raise ValueError(f"members must be a NumPyro distribution, not {type(members).__name__}")
    shape = structure.batch_shape(members)
    if not shape or not shape[-1]:
        raise ValueError(f"members needs a last batch axis of members; its batch shape is {shape}")
    if members.event_shape:
        raise ValueError(f"members must be univariate; its event shape is {members.event_shape}")
    return shape

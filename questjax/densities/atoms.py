"""Atoms beside a density: values that have a probability of their own, as a dry day does."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities import mixtures, structure
from questjax.densities.ordered import Ordered
from questjax.runtime import lenient


class WithAtoms(Ordered):
    """`masses` at `positions`, both of shape (..., atom), and the rest spread as `continuous`.

    Positions may be in any order and may repeat, and a mass may be zero. `log_prob` is the log
    mass at an atom, and the log density anywhere else.
    """

    support = constraints.real
    pytree_data_fields = ("continuous", "positions", "masses")
    arg_constraints: ClassVar[dict[str, Any]] = {
        "positions": constraints.real_vector,
        "masses": constraints.independent(constraints.nonnegative, 1),
    }

    def __init__(self, continuous: Distribution, positions: Any, masses: Any) -> None:
        self.continuous, self.positions, self.masses = continuous, positions, masses
        shapes = structure.batch_shape(continuous), positions.shape[:-1], masses.shape[:-1]
        super().__init__(jnp.broadcast_shapes(*shapes), validate_args=False)

    @property
    def rest(self) -> Array:
        """The mass of the continuous part. Rounding leaves none beside atoms that sum to one."""
        rest = 1 - jnp.sum(self.masses, -1)
        return jnp.where(rest > 8 * jnp.finfo(rest.dtype).eps, rest, 0)

    @lenient
    def mass_at(self, value: ArrayLike) -> Array:
        return jnp.where(self.positions == jnp.asarray(value)[..., None], self.masses, 0).sum(-1)

    @lenient
    def log_prob(self, value: ArrayLike) -> Array:
        mass, spread = self.mass_at(value), self.continuous.log_prob(value)
        log_share = jnp.log(jnp.where(mass > 0, mass, self.rest))
        return log_share + jnp.where(mass > 0, 0, spread)

    @lenient
    def cdf(self, value: ArrayLike) -> Array:
        passed = jnp.where(self.positions <= jnp.asarray(value)[..., None], self.masses, 0)
        return passed.sum(-1) + self.rest * self.continuous.cdf(value)

    @lenient
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        (choice, noise), shape = jax.random.split(key), structure.batch_shape(self)
        spread = self.continuous.expand(shape).sample(noise, sample_shape)
        share = jax.random.uniform(choice, (*sample_shape, *shape, 1))
        passed = share < jnp.cumsum(self.masses, -1)
        atom = jnp.where(jnp.cumsum(passed, -1) == 1, self.positions, 0).sum(-1)
        return jnp.where(passed[..., -1], atom, spread)

    @property
    @lenient
    def mean(self) -> Array:
        return (self.masses * self.positions).sum(-1) + self.rest * self.continuous.mean

    @property
    @lenient
    def variance(self) -> Array:
        mean, spread = self.mean, self.continuous
        of_atoms = (self.masses * (self.positions - mean[..., None]) ** 2).sum(-1)
        return of_atoms + self.rest * (spread.variance + (spread.mean - mean) ** 2)


def has_atoms(p: Distribution) -> bool:
    """Whether `p` may have atoms beside a density. Counts are none: each has a volume of one."""
    p = structure.unwrapped(p)
    if mixtures.is_stacked(p):
        return has_atoms(p.component_distribution)
    if mixtures.is_listed(p):
        return any(map(has_atoms, p.component_distributions))
    if structure.behaves_as(p, dist.TransformedDistribution):
        return has_atoms(p.base_dist)
    return structure.behaves_as(p, WithAtoms, dist.Delta) or is_gated(p)


def split(p: Distribution) -> WithAtoms:
    """Any `p` on the line as its atoms and the rest."""
    p, shape = structure.unwrapped(p), structure.batch_shape(p)
    none = jnp.zeros((*shape, 0), structure.float_type(p))
    if not has_atoms(p):
        return WithAtoms(p, none, none)
    if isinstance(p, WithAtoms):
        return p
    if isinstance(p, dist.Delta):
        place = jnp.asarray(p.v, none.dtype)
        return WithAtoms(_stand_in(place), place[..., None], jnp.ones_like(place[..., None]))
    if isinstance(p, dist.TransformedDistribution):
        base = split(p.base_dist)
        positions = jnp.moveaxis(_whole(base.positions, shape), -1, 0)
        for transform in p.transforms:
            positions = transform(positions)
        continuous = structure.replace(p, base_dist=base.continuous)
        return WithAtoms(continuous, jnp.moveaxis(positions, 0, -1), base.masses)
    if is_gated(p):
        base, gate = split(p.base_dist), jnp.asarray(p.gate, none.dtype)[..., None]
        positions = _joined([jnp.zeros_like(gate), base.positions], shape)
        return WithAtoms(
            base.continuous, positions, _joined([gate, (1 - gate) * base.masses], shape)
        )
    weights = jnp.asarray(mixtures.weights_of(p), none.dtype)
    if mixtures.is_stacked(p):
        each = split(p.component_distribution)
        positions, masses = jnp.broadcast_arrays(each.positions, weights[..., None] * each.masses)
        flat = (a.reshape(*a.shape[:-2], -1) for a in (positions, masses))
        return WithAtoms(mixtures.Mixture(each.continuous, _shares(weights * each.rest)), *flat)
    parts = [split(q) for q in p.component_distributions]
    rests = jnp.stack(jnp.broadcast_arrays(*(q.rest for q in parts)), -1)
    continuous = dist.MixtureGeneral(
        dist.CategoricalProbs(_shares(weights * rests), validate_args=False),
        [q.continuous for q in parts],
        support=constraints.real,
        validate_args=False,
    )
    shares = [weights[..., i, None] * q.masses for i, q in enumerate(parts)]
    return WithAtoms(
        continuous, _joined([q.positions for q in parts], shape), _joined(shares, shape)
    )


def is_gated(p: Distribution) -> bool:
    gated = dist.discrete.HurdleProbs, dist.discrete.ZeroInflatedProbs
    is_known = structure.behaves_as(p, *gated, dist.discrete.ZeroInflatedLogits)
    return is_known and not structure.is_discrete(p.base_dist)


def _stand_in(place: Array) -> Distribution:
    """A density for a continuous part that has no mass. Floats can follow it wherever it lies."""
    place = jax.lax.stop_gradient(place)
    return dist.Normal(place, 1 + jnp.abs(place), validate_args=False)


def _shares(weights: Array) -> Array:
    """`weights` scaled to sum to one; equal ones if there are none."""
    weights = jnp.where(weights.sum(-1, keepdims=True) > 0, weights, 1)
    return weights / weights.sum(-1, keepdims=True)


def _whole(array: Array, shape: structure.Shape) -> Array:
    return jnp.broadcast_to(array, (*shape, array.shape[-1]))


def _joined(arrays: list[Array], shape: structure.Shape) -> Array:
    return jnp.concatenate([_whole(a, shape) for a in arrays], -1)

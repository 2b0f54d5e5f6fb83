"""Atoms beside a density: values that have a probability of their own, as a dry day does."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities import structure
from questjax.densities.ordered import Ordered


class WithAtoms(Ordered):
    """`masses` at `positions`, both of shape (..., atom), and the rest spread as `continuous`.

    Positions may be in any order and may repeat, and a mass may be zero. `log_prob` is the log
    mass at an atom, and the log density anywhere else.
    """

    support = constraints.real
    pytree_data_fields = ("continuous",)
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

    def mass_at(self, value: ArrayLike) -> Array:
        return jnp.where(self.positions == jnp.asarray(value)[..., None], self.masses, 0).sum(-1)

    def log_prob(self, value: ArrayLike) -> Array:
        mass, spread = self.mass_at(value), self.continuous.log_prob(value)
        log_share = jnp.log(jnp.where(mass > 0, mass, self.rest))
        return log_share + jnp.where(mass > 0, 0, spread)

    def cdf(self, value: ArrayLike) -> Array:
        passed = jnp.where(self.positions <= jnp.asarray(value)[..., None], self.masses, 0)
        return passed.sum(-1) + self.rest * self.continuous.cdf(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        (choice, noise), shape = jax.random.split(key), structure.batch_shape(self)
        spread = self.continuous.expand(shape).sample(noise, sample_shape)
        share = jax.random.uniform(choice, (*sample_shape, *shape, 1))
        passed = share < jnp.cumsum(self.masses, -1)
        atom = jnp.where(jnp.cumsum(passed, -1) == 1, self.positions, 0).sum(-1)
        return jnp.where(passed[..., -1], atom, spread)

    @property
    def mean(self) -> Array:
        return (self.masses * self.positions).sum(-1) + self.rest * self.continuous.mean

    @property
    def variance(self) -> Array:
        mean, spread = self.mean, self.continuous
        of_atoms = (self.masses * (self.positions - mean[..., None]) ** 2).sum(-1)
        return of_atoms + self.rest * (spread.variance + (spread.mean - mean) ** 2)

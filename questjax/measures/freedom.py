"""Whether members have only one degree of freedom, so that their mean fixes their spread."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.mixtures import Mixture
from questjax.densities.structure import Shape
from questjax.runtime import trees

# Attributes that can hide no parameter, as a function or a network could.
PLAIN = Array, np.ndarray, np.generic, int, float, str, type(None), Distribution


def have_one_freedom(members: Distribution, counted: Array, rounding: Any) -> Array | bool:
    """Whether the members have two outcomes, however they are stated, or parameters on a line.

    `counted` has an index for each member: its own, or another's if it has no weight.
    """
    return _has_two_outcomes(members) or _lie_on_a_line(members, counted, rounding)


def _has_two_outcomes(p: Distribution) -> bool:
    if isinstance(p, Mixture):
        return _has_two_outcomes(p.component_distribution)
    bounds: list[Any] = [getattr(p.support, end, None) for end in ("lower_bound", "upper_bound")]
    if structure.is_discrete(p) and all(isinstance(bound, int) for bound in bounds):
        return bounds[1] - bounds[0] == 1
    return isinstance(p.support, type(dist.constraints.boolean))


def _lie_on_a_line(members: Distribution, counted: Array, rounding: Any) -> Array | bool:
    """Whether the members' parameters lie on one line, up to a relative `rounding`."""
    shape, dtype = counted.shape, structure.float_type(members)
    if structure.is_divisible(members):
        found = _parameters(structure.aligned(members, shape, dtype))
    else:
        found = _attributes(members, shape)
    arrays = [lax.stop_gradient(a).astype(dtype) for a in found if a.shape[len(shape) - 1] > 1]
    arrays = [
        jnp.broadcast_to(a, shape + a.shape[len(shape) :]).reshape(*shape, -1) for a in arrays
    ]
    if not arrays:
        return False
    columns = jnp.take_along_axis(jnp.concatenate(arrays, -1), counted[..., None], -2)
    noise = rounding * jnp.abs(columns).max(-2, keepdims=True) + 1e-30
    steps = (columns - columns[..., :1, :]) / noise
    reach = jnp.abs(steps).max(-2, keepdims=True)
    lead = jnp.take_along_axis(steps, reach.argmax(-1, keepdims=True), -1)
    far = jnp.abs(lead).argmax(-2, keepdims=True)
    along = lead / jnp.take_along_axis(lead, far, -2)
    straight = (jnp.abs(steps - along * jnp.take_along_axis(steps, far, -2)) < 2).all((-2, -1))
    # Any two members lie on a line. That shows a tie only if they differ in one parameter.
    several = (jnp.abs(along * (1 - along)) > 1e-3).any((-2, -1))
    alike = (jnp.abs(jnp.abs(steps) - jnp.abs(lead)) < 1).all(-2) | (reach[..., 0, :] < 1)
    return straight & (several | alike.all(-1))


def _parameters(p: Any) -> list[Array]:
    """The arrays in `p`, without those that NumPyro worked out from its arguments."""
    if not trees.is_distribution(p):
        return [p]
    if isinstance(p, dist.CategoricalLogits):  # Their common offset changes nothing.
        return [p.logits - p.logits[..., :1]]
    fields = structure.fields(p)
    arguments = list(inspect.signature(type(p).__init__).parameters)[1:]
    arguments = [name for name in arguments if name != "validate_args"]
    if trees.is_numpyros(p) and all(name in fields for name in arguments):
        fields = {name: fields[name] for name in arguments}
    return [a for node in jax.tree.leaves(fields, trees.is_distribution) for a in _parameters(node)]


def _attributes(p: Distribution, shape: Shape) -> list[Array]:
    """The arrays of a class that doesn't declare them, or none if some may be out of sight."""
    values = [v for q in structure.parts(p) for k, v in vars(q).items() if not k.endswith("_shape")]
    arrays = [v for v in values if isinstance(v, Array | np.ndarray) and v.ndim]
    if all(isinstance(v, PLAIN) for v in values) and all(
        a.shape == shape[-a.ndim :] for a in arrays
    ):
        return [jnp.broadcast_to(a, shape) for a in arrays]
    return []

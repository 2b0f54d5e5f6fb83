"""Members that differ only in location and scale share the cells of one standard member.

Levels are taken from the peak and knots are scaled, so they share its regions too.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution

from questjax.cells.causes import Cause
from questjax.cells.partition import Partition
from questjax.densities import structure
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.runtime import Rows, interpreted, stage

MOVED = {"loc", "scale"}


class Own(NamedTuple):
    """What is known of a member by itself. What was not asked for is None."""

    partition: Partition
    entropy: Any
    area: Any
    regions: Any


def member_of(members: Distribution, rows: Rows) -> Distribution | None:
    """The standard member of each row, if there is one. Its cells carry no derivatives."""
    if rows.differentiated or not structure.behaves_as(members, *LOCATION_SCALE):
        return None
    if not structure.is_divisible(members) or not set(structure.fields(members)) >= MOVED:
        return None
    shapes = (getattr(members, name) for name in set(members.arg_constraints) - MOVED)
    return _standard(members) if all(a.shape[-1] == 1 for a in shapes) else None


@interpreted()
def _standard(members: Distribution) -> Distribution:
    p = structure.taken(members, len(members.batch_shape) - 1, 0)
    return structure.replace(p, loc=jnp.zeros_like(p.loc), scale=jnp.ones_like(p.scale))


@stage("rows")
def moved(own: Own, member: Distribution, *, rows: Rows) -> Own:
    """From the standard member's to `member`'s, whose `rows` may have a further first axis."""
    p, scale = own.partition, jnp.broadcast_to(member.scale, rows.shape)
    new_axes, log_scale = tuple(range(1, 1 + scale.ndim - p.scale.ndim)), jnp.log(scale)
    cells: Any = jax.tree.map(lambda a: jnp.expand_dims(a, new_axes) + 0 * scale, p.cells)
    cells = dataclasses.replace(cells, left=cells.left * scale, right=cells.right * scale)
    stack = p.stack.holding(cells.lowered(log_scale))
    p = jax.tree.map(lambda a: jnp.broadcast_to(a, rows.shape), p.replace(stack=None))
    valid = structure.is_valid(member) & jnp.isfinite(p.volume * scale)
    p = p.replace(
        stack=stack,
        origin=member.loc + p.origin * scale,
        reference=p.reference - log_scale,
        scale=p.scale / scale,
        volume=p.volume * scale,
        rounding=p.rounding._replace(volume=p.rounding.volume * scale),
        cause=jnp.where(valid, p.cause, Cause.BAD_PARAMETERS.value),
        resolved=p.resolved & valid,
    )
    unknown = jnp.where(valid, 0, jnp.nan)
    entropy = None if own.entropy is None else own.entropy + log_scale + unknown
    return Own(p, entropy, None if own.area is None else own.area * scale + unknown, own.regions)

"""A `Delta`: all of the mass at one point. Every special case that it needs is here."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells.grid import Straight
from questjax.cells.partition import Accuracy, Partition, Source, mass_tolerance, summarised
from questjax.densities import structure
from questjax.densities.mixtures import EqualMixture
from questjax.runtime import batching, stage
from questjax.runtime.batching import Rows
from questjax.runtime.stacks import Stack
from questjax.runtime.trees import record

# The width of an atom's cell, which no other density can overlap by any mass that counts.
WIDTH = 1e-30


@record
class Atom(Straight):
    """One flat cell, in a unit of volume that is zero.

    So its volumes are 0, its threshold is infinite, and its entropy is −inf.
    """

    def ends(self, left: Array, right: Array) -> tuple[Array, Array]:
        return 0 * left, 0 * right


def claims(p: Distribution) -> bool:
    return isinstance(p, dist.Delta)


def refusal(part: Distribution, whole: Distribution) -> str | None:
    if claims(part) and (part.event_shape or part is not whole):
        return "can be measured only by itself, and in one dimension"
    return None


def mixture(members: Distribution) -> Distribution:
    """What stands for the predictive of `members`, when it is set against them or a truth."""
    if not claims(atoms := structure.unwrapped(members)):
        return EqualMixture(members)
    # Atoms overlap no density wherever they lie, so one can stand for them all.
    places = atoms.v if jnp.ndim(atoms.v) == 0 else atoms.v.mean(-1)
    shape = structure.batch_shape(members)[:-1]
    return structure.replace(atoms, v=places, log_density=0.0, _batch_shape=shape)


def chunk_size(p: Distribution, resolution: float, copies: int) -> int:
    return batching.chunk_size(copies)


def source(p: dist.Delta, rows: Rows, origin: Array) -> Source:
    def log_density(y: Array) -> Array:
        # It depends on the place, if only in name, so that a derivative of the mode is refused.
        return jnp.where(jnp.abs(y) <= WIDTH, jnp.inf + 0 * p.v, -jnp.inf).astype(rows.dtype)

    return Source(log_density, None, None, rows.differentiated)


def partition(p: dist.Delta, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    return _partition(p, rows=rows.alike)


@stage("rows")
def _partition(p: dist.Delta, *, rows: Rows) -> Partition:
    origin, one = lax.stop_gradient(p.v) * 1.0, jnp.ones((1, *rows.shape), rows.dtype)
    return summarised(
        Stack(Atom(-WIDTH / 2 * one, WIDTH / 2 * one, one / WIDTH, one / WIDTH), 1),
        source(p, rows, origin) if rows.differentiated else None,
        structure.is_valid(p) & jnp.isfinite(origin),
        tolerance=mass_tolerance(1.0),
        floor=0,
        origin=origin,
        log_unit=-jnp.inf,
    )

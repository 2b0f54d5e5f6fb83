"""Where a density is highest, and all its peaks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells import space
from questjax.cells.base import EMPTY
from questjax.cells.partition import Partition
from questjax.densities import centring
from questjax.densities.arguments import check_count, check_enough
from questjax.regions import queries, volumes
from questjax.regions.levels import refusing_zero
from questjax.runtime import fused, loops, pipeline, stage

# A peak stands at least this much higher than the dips beside it, as a log density. Any less may
# be noise in a `log_prob`.
PROMINENCE = 1e-3


class Modes(NamedTuple):
    """A density's peaks from left to right, padded with NaN.

    A peak's `mass` is all that lies between the lowest points on either side of it.
    """

    location: Float[Array, "*batch peak"]
    mass: Float[Array, "*batch peak"]


class Walk(NamedTuple):
    """A walk over the cells, which climbs towards a peak or descends towards a dip."""

    peaks: Array
    climbing: Array
    extreme: Array  # the highest level of this climb, or the lowest of this descent
    mass_at_dip: Array
    locations: Array
    starts: Array  # the mass to the left of each peak's own


def mode(p: Distribution, *, resolution: float = 1.0) -> Float[Array, "*batch"]:
    """Where `p` is highest; if several places are, one of them. At most three dimensions.

    >>> import numpyro.distributions as dist
    >>> round(float(mode(dist.Gamma(3.0, 1.0))), 3)
    2.0
    """
    p, centre = queries.centred(p, resolution, "refused below")
    if space.is_monte_carlo(p):
        raise ValueError("p has more than three dimensions; find its mode with an optimiser")
    return centring.restored(_mode(p, resolution=resolution), centre)


def modes(p: Distribution, *, max_modes: int = 8, resolution: float = 1.0) -> Modes:
    """Every peak of a density on the line, with its mass. A flat top counts once.

    More than `max_modes` peaks are an error or, under `jit`, make that row NaN.

    >>> from questjax import GaussianMixture
    >>> found = modes(GaussianMixture([1, 3], [-4.0, 4.0], 1.0), max_modes=2)
    >>> print(found.location.round(2), found.mass.round(2))
    [-4.  4.] [0.25 0.75]
    """
    p, centre = queries.centred(p, resolution, "refused below")
    if p.event_shape:
        raise ValueError("p must be univariate; in several dimensions, mode finds the highest peak")
    found, count = _modes(p, most=check_count(max_modes, "max_modes"), resolution=resolution)
    check_enough(max_modes, count, "a density has {} peaks; raise max_modes from {}")
    return found._replace(location=centring.restored(found.location, centre, 1))


@pipeline("resolution")
def _mode(p: Distribution, *, resolution: float) -> Array:
    return queries.ask(lambda _, partition: _highest(partition), p, resolution=resolution)


@pipeline("most", "resolution")
def _modes(p: Distribution, *, most: int, resolution: float) -> tuple[Modes, Array]:
    return queries.ask(lambda _, partition: _peaks(partition, most=most), p, resolution=resolution)


@stage()
def _highest(partition: Partition) -> Array:
    # The coordinates of a vector go first, so that each row's checks broadcast against them.
    found, rows = partition.cells.mode(partition), tuple(range(partition.scale.ndim))
    behind = tuple(i - len(rows) for i in rows)
    found = jnp.moveaxis(found, rows, behind) + refusing_zero(partition)
    return jnp.moveaxis(volumes.checked(partition, found), behind, rows)


@stage("most")
def _peaks(partition: Partition, *, most: int) -> tuple[Modes, Array]:
    """The walk turns once the level is `PROMINENCE` behind its extreme."""
    zero = jnp.zeros_like(partition.scale)
    slots = jnp.arange(most + 1).reshape(-1, *[1] * zero.ndim)

    def visit(walk: Walk, level: Array, y: Array, mass: Array) -> Walk:
        beyond = jnp.where(walk.climbing, level - walk.extreme, walk.extreme - level)
        turns = beyond < -PROMINENCE
        leads, climbing = turns | (beyond > 0), walk.climbing ^ turns
        count = walk.peaks + (turns & climbing)
        here = climbing & (slots == count - 1)
        return Walk(
            count,
            climbing,
            jnp.where(leads, level, walk.extreme),
            jnp.where(leads & ~climbing, mass, walk.mass_at_dip),
            jnp.where(here & leads, y, walk.locations),
            jnp.where(here & turns, walk.mass_at_dip, walk.starts),
        )

    def step(index: Array, state: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
        walk, mass, reach = state
        cell = jax.tree.map(lambda a: a[0], loops.block(partition.cells, index, 1))
        cell = cell.lowered(partition.reference)
        left, right = (cell.located(y, partition.origin) for y in cell.ends(cell.left, cell.right))
        after = mass + cell.mass * partition.scale
        new = loops.where(cell.left > reach, visit(walk, zero + EMPTY, left, mass), walk)
        new = visit(new, cell.level_of(cell.start), left, mass)
        new = visit(new, cell.level_of(cell.end), right, after)
        return loops.where(cell.width > 0, (new, after, cell.right), state)

    walk = Walk(
        zero.astype(int), zero > 0, zero + EMPTY, zero, slots + zero * jnp.nan, 0 * slots + zero + 1
    )
    start = walk, zero, zero + jnp.inf
    walk, *_ = fused(lambda: lax.fori_loop(0, partition.stack.used, step, start))
    known = (slots[:-1] < walk.peaks) & (walk.peaks <= most)
    found = walk.locations[:-1], jnp.diff(walk.starts, axis=0)
    checked = (volumes.checked(partition, a + refusing_zero(partition), known) for a in found)
    return Modes(*(jnp.moveaxis(a, 0, -1) for a in checked)), walk.peaks * partition.resolved

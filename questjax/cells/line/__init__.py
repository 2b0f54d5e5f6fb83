"""Any continuous density on the line."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import integrand, landmarks, room
from questjax.cells.line import stepping
from questjax.cells.partition import Accuracy, Partition, Source, mass_tolerance, summarised
from questjax.densities import structure
from questjax.runtime import stage
from questjax.runtime.batching import Rows

# A factor on the resolution of a density that may have poles and heavy tails, if four figures are
# wanted. At half the usual resolution it is 1.
CAUTION = 1.5

chunk_size = room.chunk_size


def claims(p: Distribution) -> bool:
    return not p.event_shape


def source(p: Distribution, rows: Rows, origin: Array) -> Source:
    return Source(integrand.log_density_of(p, rows, origin))


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    def lay(effort: room.Effort) -> tuple[Partition, room.Shortage]:
        return _partition(p, accuracy, rows=rows.alike, effort=effort, rules=landmarks.rules(p))

    return room.with_room(lay, p, rows, accuracy.resolution)


@stage("rows", "effort", "rules")
def _partition(
    p: Distribution, accuracy: Accuracy, *, rows: Rows, effort: room.Effort, rules: Any
) -> tuple[Partition, room.Shortage]:
    f = integrand.integrand(p, rows, accuracy, effort.draws)
    resolution = accuracy.resolution * (
        1 if f.smooth else jnp.clip(2 * accuracy.resolution, 1, CAUTION)
    )
    stack, rounding, finished = stepping.cells(f, effort.capacity, resolution)
    found = summarised(
        stack,
        Source(f.log_density, f.edges, None, True) if rows.differentiated else None,
        structure.is_valid(p) & finished,
        tolerance=mass_tolerance(resolution),
        floor=f.floor,
        origin=f.origin,
        tail=f.tail,
        rounding=rounding,
    )
    return found, room.shortage(found, stack.used > effort.capacity - 2 * stepping.CELLS_PER_STEP)

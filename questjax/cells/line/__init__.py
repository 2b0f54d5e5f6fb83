"""Any continuous density on the line."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import capacity, integrand, landmarks
from questjax.cells.causes import Cause
from questjax.cells.line import stepping
from questjax.cells.partition import Accuracy, Partition, Source, mass_tolerance, summarised
from questjax.densities import structure
from questjax.runtime import Rows, stage

# A factor on the resolution of a density that may have poles and heavy tails, if four figures are
# wanted. At half the usual resolution it is 1.
CAUTION = 1.5

row_size = capacity.row_size


def claims(p: Distribution) -> bool:
    return not p.event_shape


def source(p: Distribution, rows: Rows, origin: Array) -> Source:
    return Source(integrand.log_density_of(p, rows, origin))


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    def build(effort: capacity.Effort) -> tuple[Partition, Array]:
        return _partition(p, accuracy, rows=rows, effort=effort, rules=landmarks.rules(p))

    return capacity.with_enough(build, p, accuracy.resolution)


@stage("rows", "effort", "rules")
def _partition(
    p: Distribution, accuracy: Accuracy, *, rows: Rows, effort: capacity.Effort, rules: Any
) -> tuple[Partition, Array]:
    f = integrand.integrand(p, rows, accuracy, effort.draws)
    resolution = accuracy.resolution * (
        1 if f.smooth else jnp.clip(2 * accuracy.resolution, 1, CAUTION)
    )
    stack, rounding, failures = stepping.cells(f, effort.capacity, resolution)
    found = summarised(
        stack,
        Source(f.log_density, f.edges, differentiated=True) if rows.differentiated else None,
        {Cause.BAD_PARAMETERS: ~structure.is_valid(p), **failures},
        tolerance=mass_tolerance(resolution),
        floor=f.floor,
        origin=f.origin,
        tail=f.tail,
        rounding=rounding,
        noise=capacity.noise(p, accuracy.resolution),
    )
    return found, capacity.is_enough(found, p)

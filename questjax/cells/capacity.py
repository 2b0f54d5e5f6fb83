"""How many cells and draws a density on the line is given, and so how large a row is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import landmarks
from questjax.cells.causes import Cause
from questjax.cells.partition import Partition, mass_noise
from questjax.densities import mixtures, structure
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.runtime import RowSize, capacity_for, escalate, padded_length, rounded_up

# Nearly every density fits in this many. That is tried first, whatever the family, so
# that all families share the programs that come after.
USUAL_CELLS = 256
# A density uses only as many cells as it needs; one that needs more than these is unresolved.
CELLS = 1024
DISCRETE_CELLS = 8192
# A mixture of normals needs far fewer: some for the valleys and needles, and some for each peak.
CELLS_OF_NORMALS, CELLS_PER_NORMAL = 160, 24
# The first few components of any other mixture may each bring a pole or a heavy tail.
CELLS_PER_HARD_COMPONENT, HARD_COMPONENTS = 192, 8
# A component with bounds of its own brings two edges, and each edge takes four cells.
CELLS_PER_BOUNDED_COMPONENT = 8
# The components of a larger mixture are assumed to overlap, as the members of a posterior do. Each
# of its rows costs so much that it counts as this many cells, and few such rows fill a chunk.
SEPARATE_COMPONENTS, COSTLY_ROW = 128, 1 << 16
# A lower resolution needs fewer cells, but no fewer than this share.
LEAST_SHARE = 0.7
# Beyond one for each class of a categorical distribution.
SPARE_CELLS = 32


class Effort(NamedTuple):
    capacity: int
    draws: int  # for the landmarks of a user's class


def capacity(p: Distribution, resolution: float) -> int:
    """The most cells that `p` may have."""
    if structure.behaves_as(p, *structure.CATEGORICAL):
        return capacity_for(jax.eval_shape(lambda: p.probs).shape[-1] + SPARE_CELLS)
    components = _components(p)
    separate = min(components, SEPARATE_COMPONENTS)
    if structure.is_discrete(p):
        cells = DISCRETE_CELLS
    elif mixtures.is_gaussian_mixture(p):
        cells = CELLS_OF_NORMALS * (separate > 1) + CELLS_PER_NORMAL * (separate + 1)
    else:
        cells = CELLS + CELLS_PER_NORMAL * separate
        cells += CELLS_PER_BOUNDED_COMPONENT * components * _has_own_bounds(p)
        cells += CELLS_PER_HARD_COMPONENT * (min(components, HARD_COMPONENTS) - 1)
    return capacity_for(math.ceil(cells * max(resolution, LEAST_SHARE)))


def row_size(p: Distribution, resolution: float, copies: int) -> RowSize:
    usual = COSTLY_ROW if _components(p) > SEPARATE_COMPONENTS else USUAL_CELLS
    return RowSize(usual, copies * capacity(p, resolution))


def with_enough(
    build: Callable[[Effort], tuple[Partition, Array]], p: Distribution, resolution: float
) -> Partition:
    """The partition from `build`, which is tried cheaply first and says if that `is_enough`."""
    most = Effort(padded_length(capacity(p, resolution), USUAL_CELLS), landmarks.DRAWS)
    draws = landmarks.FIRST_DRAWS if landmarks.may_be_drawn(p) else landmarks.DRAWS
    return escalate(build, Effort(USUAL_CELLS, draws), most)


def noise(p: Distribution, resolution: Any) -> Any:
    """The mass that the cells of `p` may lack without having missed a peak."""
    return mass_noise(resolution) if landmarks.may_be_drawn(p) else jnp.inf


def is_enough(partition: Partition, p: Distribution) -> Array:
    lacks = (partition.cause == Cause.MISSING_MASS.value) | (partition.missing > 0)
    is_full = partition.cause == Cause.TOO_MANY_CELLS.value
    return ~(is_full | (lacks & landmarks.may_be_drawn(p))).any()


def _components(p: Distribution) -> int:
    p = structure.unwrapped(p)
    if mixtures.is_listed(p):
        return sum(map(_components, p.component_distributions))
    if mixtures.is_stacked(p):
        each = p.component_distribution
        return rounded_up(structure.batch_shape(each)[-1]) * _components(each)
    if structure.behaves_as(p, GridDensity):
        return p.density.shape[-1] // 2
    for inner in {"base_dist", "continuous"} & set(vars(p)):
        return _components(vars(p)[inner])
    return rounded_up(p.loc.shape[-1]) if structure.behaves_as(p, GaussianMixture) else 1


def _has_own_bounds(p: Distribution) -> bool:
    return any(
        "_support" in vars(q) or isinstance(q, GridDensity) or hasattr(q, "transforms")
        for q in structure.parts(p)
    )

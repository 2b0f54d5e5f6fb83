"""How many cells and draws a density on the line is given, and so how many rows go at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import landmarks
from questjax.cells.partition import Partition
from questjax.densities import mixtures, structure
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.runtime import batching, host
from questjax.runtime.batching import Rows
from questjax.runtime.stacks import padded

# Nearly every density fits in this many. A plain call tries that first, whatever the family, so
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
# of its rows costs so much that a plain call pads them to one vector only.
SEPARATE_COMPONENTS = 128
# A lower resolution needs fewer cells, but no fewer than this share.
LEAST_SHARE = 0.7
# Beyond one for each class of a categorical distribution.
SPARE_CELLS = 32
# Cells that lack more mass than this may have missed a peak which more draws would show.
MISSED_MASS = 2e-4


class Effort(NamedTuple):
    capacity: int
    draws: int  # for the landmarks of a user's class


class Shortage(NamedTuple):
    """Whether any row ran out of cells, and whether any lacks mass."""

    cells: Array | bool
    mass: Array


def capacity(p: Distribution, resolution: float) -> int:
    """The most cells that `p` may have."""
    if structure.behaves_as(p, dist.CategoricalLogits, dist.CategoricalProbs):
        return padded(jax.eval_shape(lambda: p.probs).shape[-1] + SPARE_CELLS)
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
    return padded(math.ceil(cells * max(resolution, LEAST_SHARE)))


def chunk_size(p: Distribution, resolution: float, copies: int) -> int:
    """How many rows of `p` to take at once, if the work needs `copies` times its cells."""
    if host.is_compiling():
        return batching.chunk_size(copies * capacity(p, resolution))
    size = batching.chunk_size(USUAL_CELLS)
    return min(size, batching.VECTOR) if _components(p) > SEPARATE_COMPONENTS else size


def with_room(
    lay: Callable[[Effort], tuple[Partition, Shortage]],
    p: Distribution,
    rows: Rows,
    resolution: float,
) -> Partition:
    """The partition from `lay`. A plain call starts cheaply, and adds what a row fell short of."""
    if rows.period is None:
        return lay(Effort(capacity(p, resolution), landmarks.DRAWS))[0]
    found, short = lay(effort := Effort(USUAL_CELLS, landmarks.FIRST_DRAWS))
    if np.asarray(short.cells) and (needed := capacity(p, resolution)) > USUAL_CELLS:
        found, short = lay(effort := effort._replace(capacity=1 << (needed - 1).bit_length()))
    if landmarks.may_be_drawn(p) and np.asarray(short.mass):
        # More landmarks make more cells.
        needed = max(capacity(p, resolution), USUAL_CELLS)
        return lay(Effort(1 << (needed - 1).bit_length(), landmarks.DRAWS))[0]
    return found


def shortage(partition: Partition, is_full: Array | bool) -> Shortage:
    error = jnp.abs(jnp.exp(partition.reference) / partition.scale - 1)
    return Shortage(is_full, ~(partition.resolved & (error < MISSED_MASS)).all())


def _components(p: Distribution) -> int:
    p = structure.unwrapped(p)
    if isinstance(p, dist.MixtureGeneral):
        return sum(map(_components, p.component_distributions))
    if isinstance(p, mixtures.STACKED_MIXTURES):
        each = p.component_distribution
        return batching.rounded_up(structure.batch_shape(each)[-1]) * _components(each)
    if structure.behaves_as(p, GridDensity):
        return p.density.shape[-1] // 2
    if isinstance(p, dist.TransformedDistribution):
        return _components(p.base_dist)
    return batching.rounded_up(p.loc.shape[-1]) if structure.behaves_as(p, GaussianMixture) else 1


def _has_own_bounds(p: Distribution) -> bool:
    return any(
        "_support" in vars(q) or isinstance(q, GridDensity) or hasattr(q, "transforms")
        for q in structure.parts(p)
    )

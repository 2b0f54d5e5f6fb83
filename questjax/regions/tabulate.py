"""From a distribution to its table: the one place that chooses the kind of cell."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import as_float
from questjax.densities.gaussian_mixture import GaussianMixture, as_gaussian_mixture
from questjax.densities.grid import GridDensity
from questjax.densities.predictive import EqualMixture
from questjax.regions import cloud, march, outline
from questjax.regions.cells import Straight
from questjax.regions.table import MASS_TOLERANCE, Source, Stack, Table, padded, summarised
from questjax.runtime.batching import Rows

# Room for cells. A density uses only as many as it needs; one that needs more is unresolved.
CELLS = 1024
DISCRETE_CELLS = 8192
# A mixture of normals needs far fewer: some for the valleys and needles, and some for each peak.
CELLS_OF_NORMALS, CELLS_PER_NORMAL = 160, 24
# The first few components of any other mixture may each bring a pole or a heavy tail.
CELLS_PER_HARD_COMPONENT, HARD_COMPONENTS = 192, 8
# The components of a larger mixture are assumed to overlap, as the members of a posterior do.
SEPARATE_COMPONENTS = 128
# Knots that integrate a coverage curve to 1e-4. Heavy tails spread it over many decades of α.
KNOTS = 40
HEAVY_KNOTS = 64
# Factors on the resolution: where there may be poles and heavy tails, and for a quick table.
UNKNOWN = 1.5
QUICK = 0.5
# A quick table can't miss a peak, but its cells alone may err by the usual tolerance.
QUICK_MASS_TOLERANCE = 4e-3
# The smallest α of a mixture of normals, and of a quick one that is asked for no smaller.
NORMAL_FLOOR = 1e-8
QUICK_FLOOR = 1e-3
# The floor is this many times the mass that is left out as negligible.
CLEARANCE = 1e3
HEAVY_CLEARANCE = 1e4
# An atom is a cell this wide.
ATOM = 1e-30


def tabulate(
    p: Distribution,
    rows: Rows,
    resolution: float,
    key: Array | None = None,
    quick_from: Array | None = None,
) -> Table:
    """The table of `p`, whose batch shape broadcasts to that of `rows`.

    Given `quick_from`, a mixture of normals is tabulated to three figures instead of four, and
    only for that α and larger ones.
    """
    p = structure.unwrapped(p)
    if p.event_shape:
        return cloud.tabulate(p, rows, resolution, key)
    valid = jnp.broadcast_to(structure.is_valid(p), rows.shape)
    if isinstance(p, dist.Delta):
        return _atom(p, rows, valid)
    if structure.behaves_as(p, GridDensity):
        return _grid(p, rows, valid, resolution)
    mixture = as_gaussian_mixture(p)
    room, quick = capacity(p, resolution), mixture is not None and quick_from is not None
    if mixture is None:
        shape = outline.of_distribution(p, rows.shape, rows.dtype)
        floor, knots = HEAVY_CLEARANCE * shape.negligible, HEAVY_KNOTS
        resolution *= UNKNOWN
    else:
        floor = (
            NORMAL_FLOOR
            if quick_from is None
            else jnp.clip(quick_from / 10, NORMAL_FLOOR, QUICK_FLOOR)
        )
        shape = outline.of_gaussian_mixture(mixture, rows.shape, rows.dtype, floor / CLEARANCE)
        knots, resolution = KNOTS, resolution * (QUICK if quick else 1)
    source = Source(
        shape.log_density,
        shape.origin,
        valid,
        floor,
        math.ceil(resolution * knots),
        edges=shape.edges,
        light_tailed=mixture is not None,
        quick=quick,
        discrete=structure.is_discrete(p),
        live=rows.live,
    )
    if source.discrete:
        steps, finished = march.discrete(shape, room)
        return summarised(steps, source._replace(valid=valid & finished, edges=None))
    stack, rough, finished = march.continuous(shape, room, resolution)
    tolerance = QUICK_MASS_TOLERANCE if quick else MASS_TOLERANCE
    return summarised(stack, source._replace(valid=valid & finished, rough=rough), tolerance)


def capacity(p: Distribution, resolution: float) -> int:
    """The most cells that the table of `p` may have."""
    p = structure.unwrapped(p)
    if p.event_shape:
        return cloud.size(p, resolution)
    if structure.behaves_as(p, GridDensity):
        return padded(p.density.shape[-1] - 1)
    if structure.behaves_as(p, dist.CategoricalLogits, dist.CategoricalProbs):
        return padded(jax.eval_shape(lambda: p.probs).shape[-1] + 32)
    components = _components(p)
    separate = min(components, SEPARATE_COMPONENTS)
    if structure.is_discrete(p):
        cells = DISCRETE_CELLS
    elif jax.eval_shape(lambda: getattr(as_gaussian_mixture(p), "loc", None)) is not None:
        cells = CELLS_OF_NORMALS * (separate > 1) + CELLS_PER_NORMAL * (separate + 1)
    else:
        # Each component may bring two edges, and each edge takes four cells.
        cells = CELLS + CELLS_PER_NORMAL * separate + 8 * components * _has_own_bounds(p)
        cells += CELLS_PER_HARD_COMPONENT * (min(components, HARD_COMPONENTS) - 1)
    return padded(math.ceil(cells * max(resolution, 1)))


def _components(p: Distribution) -> int:
    p = structure.unwrapped(p)
    if isinstance(p, dist.MixtureGeneral):
        return sum(map(_components, p.component_distributions))
    if isinstance(p, dist.MixtureSameFamily | EqualMixture):
        each = p.component_distribution
        return structure.batch_shape(each)[-1] * _components(each)
    if structure.behaves_as(p, GridDensity):
        return p.density.shape[-1] // 2
    if isinstance(p, dist.TransformedDistribution):
        return _components(p.base_dist)
    return p.loc.shape[-1] if structure.behaves_as(p, GaussianMixture) else 1


def _has_own_bounds(p: Distribution) -> bool:
    return any(
        "_support" in vars(q) or isinstance(q, GridDensity) or hasattr(q, "transforms")
        for q in structure.parts(p)
    )


def _grid(p: GridDensity, rows: Rows, valid: Array, resolution: float) -> Table:
    offsets, density = (outline.leading(a, rows.shape, rows.dtype) for a in (p.offsets, p.density))
    origin = jnp.broadcast_to(lax.stop_gradient(p.origin), rows.shape).astype(rows.dtype)
    spare = [(0, capacity(p, resolution) - len(offsets) + 1)] + [(0, 0)] * len(rows.shape)
    cells = Straight(offsets[:-1], offsets[1:], density[:-1], density[1:])
    cells = jax.tree.map(lambda a: jnp.pad(lax.stop_gradient(a), spare), cells)
    source = Source(
        lambda y: p.log_prob_from_origin(y + (origin - p.origin)),
        origin,
        valid,
        floor=1e-12,
        knots=math.ceil(resolution * 1.5 * KNOTS),
        edges=offsets[jnp.array([0, -1])] + (p.origin - origin),
        light_tailed=True,
        live=rows.live,
    )
    return summarised(Stack(cells, len(cells.left), dense=True), source)


def _atom(p: dist.Delta, rows: Rows, valid: Array) -> Table:
    place = jnp.broadcast_to(as_float(p.v), rows.shape).astype(rows.dtype)
    origin = lax.stop_gradient(place)
    one = jnp.ones((1, *rows.shape), rows.dtype)
    cells = Straight(-ATOM / 2 * one, ATOM / 2 * one, one / ATOM, one / ATOM)

    def log_density(y: Array) -> Array:
        # It depends on the place, if only in name, so that a derivative of the mode is refused.
        return jnp.where(jnp.abs(y) <= ATOM, 0 * place - math.log(ATOM), -jnp.inf)

    valid &= jnp.isfinite(origin)
    source = Source(log_density, origin, valid, floor=0, knots=2, light_tailed=True, atom=True)
    return summarised(Stack(cells, 1), source)

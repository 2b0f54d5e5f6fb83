"""Normal and Student densities over vectors, and their mixtures, from their parameters alone.

Each component gets a spiral of points in its own standard coordinates, with one point to each thin
shell. For one component that is a closed form but for the midpoint rule in the radius. In a mixture
the components share out each place in proportion to r = √(f / det), with f a component's density
and det its determinant. That is about how densely each one's points lie there:

    ∫ g = Σ_k ∫ g · r_k / Σ_j r_j
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import space
from questjax.cells.causes import Cause
from questjax.cells.partition import Accuracy, Partition, Source, summarised
from questjax.cells.space.points import Points
from questjax.densities import ellipses, structure
from questjax.densities.ellipses import Ellipses
from questjax.runtime import (
    STATIC,
    Rows,
    RowSize,
    Stack,
    escalate,
    fused,
    loops,
    record,
    rounded_up,
    stage,
)

# Points in all, by the dimension. One component needs few, since its regions are its own shells.
POINTS = {1: 1 << 12, 2: 1 << 13, 3: 1 << 15}
SINGLE_COMPONENT_SHARE = 1 / 2
FEWEST_PER_COMPONENT = 32
# A thin component cuts a slit between the points of a wide one. So a mixture whose axes differ by
# more than the first factor gets the second times as many points.
LARGEST_CONTRAST, MORE_POINTS = 14.0, 8
# A standard normal's radius is INNER · u + OUTER · u⁶ for even u: dense at the peak, where regions
# are small, and out to 6, beyond which lies a mass of 1e-7.
INNER, OUTER = 3.5, 2.5
# A Student's tail is extrapolated from this α on.
TAIL = 1e-5
# A loop is fast only if it runs along a vector of rows, or along the points of a single row. A row
# counts as the first number of cells, which makes a vector, up to this many components. With more,
# or with all the points that it may need, it counts as the second, and goes alone.
VECTOR_ROW, MANY_COMPONENTS, LONE_ROW = 1 << 16, 256, 1 << 20
# Points times rows in one step of placing them, whose arrays then stay in the cache.
BLOCK = 2048


@record
class Spirals:
    """The sites of the points. Few questions need them, so they are made on demand."""

    density: Ellipses
    each: int = dataclasses.field(metadata=STATIC)

    def __call__(self, partition: Partition) -> tuple[Array, Array]:
        own = jax.tree.map(lambda a: a[:, None], self.density)
        offsets, _ = _placed(own, *self.standard())
        y = own.centre + jnp.stack(offsets, -1)
        return y.reshape(-1, *y.shape[2:]), jnp.log(partition.cells.width) + partition.log_unit

    def standard(self) -> tuple[Array, Array, Array]:
        """A standard normal's radii, log volumes and directions, as (component, point, *rows)."""
        (count, *rows, d), each = self.density.centre.shape, self.each
        index = np.arange(count * each).reshape(count, each, *[1] * len(rows))
        # Each spiral starts elsewhere, so that those of like components fill each other's gaps.
        u = (index % each + (0.5 + index // each / space.GOLDEN**2) % 1) / each
        radius, depth = INNER * u + OUTER * u**6, (INNER + 6 * OUTER * u**5) / each
        shell = 2 * math.pi ** (d / 2) / math.gamma(d / 2) * radius ** (d - 1) * depth
        found = radius, np.log(shell), space.directions(index + 7 * (index // each), d)
        return jax.tree.map(lambda a: jnp.asarray(a, self.density.centre.dtype), found)


def claims(p: Distribution) -> bool:
    return len(p.event_shape) == 1 and p.event_shape[0] in POINTS and ellipses.count(p) > 0


def row_size(p: Distribution, resolution: float, copies: int) -> RowSize:
    count = ellipses.count(p)
    usual = round(VECTOR_ROW * (SINGLE_COMPONENT_SHARE if count == 1 else 1))
    return RowSize(LONE_ROW if count > MANY_COMPONENTS else usual, LONE_ROW)


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    few = _points_each(p, accuracy.resolution)
    many = max(few, _points_each(p, MORE_POINTS * accuracy.resolution) * (ellipses.count(p) > 1))
    return escalate(lambda each: _partition(p, rows=rows, each=each), *sorted({few, many}))


def _points_each(p: Distribution, resolution: float) -> int:
    """Points for each component: a power of two, and the same with or without padding."""
    count = ellipses.count(p, rounded_up)
    points = POINTS[p.event_shape[0]] * resolution * (SINGLE_COMPONENT_SHARE if count == 1 else 1)
    return 1 << round(math.log2(max(points / count, FEWEST_PER_COMPONENT)))


@stage("rows", "each")
def _partition(p: Distribution, *, rows: Rows, each: int) -> tuple[Partition, Array]:
    density = ellipses.ellipses(p, rows.shape, rows.dtype)
    fixed = lax.stop_gradient(density)
    spirals = Spirals(fixed, each)
    found = summarised(
        fused(lambda: _points(spirals)),
        Source(density, sites=spirals, differentiated=rows.differentiated),
        {Cause.BAD_PARAMETERS: ~structure.is_valid(p)},
        tolerance=space.MASS_TOLERANCE,
        floor=space.LATTICE_FLOOR,
        log_unit=fixed.log_unit,
        tail=None if fixed.freedom is None else TAIL,
    )
    found = found.located() if rows.differentiated else found
    return found, ((_contrast(fixed) <= LARGEST_CONTRAST) & found.resolved).all()


def _contrast(density: Ellipses) -> Array:
    """About the longest axis of any component over the shortest of any."""
    longest, used = jnp.sqrt((density.factor**2).sum((-2, -1))), density.weight > 0
    inverse = jnp.exp(-density.log_determinant) * longest ** (density.centre.shape[-1] - 1)
    return jnp.where(used, longest, 0).max(0) * jnp.where(used, inverse, 0).max(0)


def _points(spirals: Spirals) -> Stack[Points]:
    """The cells, a block of one spiral at a time."""
    density, each = spirals.density, spirals.each
    count, *rows, _ = density.centre.shape
    size = min(each, 1 << max(BLOCK // math.prod(rows), 8).bit_length() - 1)
    present = jnp.arange(1, count + 1).reshape(-1, *[1] * len(rows)) * (density.weight > 0)
    used = loops.largest(loops.reduce(jnp.maximum, present))
    standard = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), spirals.standard())

    def block(i: Array) -> Points:
        k = lax.div(i, jnp.asarray(each // size, i.dtype))
        own = jax.tree.map(lambda a: a[0], loops.block(density, k, 1))
        offsets, log_width = _placed(own, *loops.block(standard, i, size))
        offsets = loops.materialised(loops.vectorised(offsets))
        value, roots = density.sums(offsets, list(jnp.unstack(own.centre, axis=-1)), used)
        width = jnp.where(own.weight > 0, loops.materialised(jnp.exp(log_width)) / roots, 0)
        width = loops.materialised(loops.vectorised(width))
        return loops.vectorised(Points.within_range(width, value))

    empty = jnp.zeros((count * each, *rows), density.centre.dtype)
    blocks, start = used * (each // size), Points(empty, empty)
    found = lax.fori_loop(0, blocks, lambda i, found: loops.put(found, i, block(i)), start)
    return Stack(found, used * each, dense=True)


def _placed(
    own: Ellipses, radius: Array, log_shell: Array, direction: Array
) -> tuple[list[Array], Array]:
    """A standard spiral in the shape of `own`: offsets from its centre, and log(volume · r).

    Each coordinate has an array of its own, since XLA interleaves slowly within a fused loop.
    """
    d, fall = direction.shape[-1], radius**2 / 2
    if own.freedom is not None:
        # The radius ρ at which a Student in the plane leaves out the same mass as a normal.
        growth = radius**2 / own.freedom
        wider = jnp.sqrt(own.freedom * jnp.expm1(growth))
        log_shell += growth + (d - 2) * jnp.log(wider / radius)
        radius, fall = wider, (own.freedom + d) / 2 * growth
    z = loops.materialised([radius * direction[..., j] for j in range(d)])
    factor = loops.materialised([[own.factor[..., i, j] for j in range(i + 1)] for i in range(d)])
    offsets: list[Any] = [sum(a * b for a, b in zip(row, z, strict=False)) for row in factor]
    # The determinant of the volume cancels that of r.
    return offsets, log_shell + (ellipses.log_peak(own.freedom, d) - fall) / 2

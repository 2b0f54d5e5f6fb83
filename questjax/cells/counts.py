"""Distributions over whole numbers. Volume is the number of values, and regions take whole ones.

A cell is a run of values whose log masses lie on a parabola, so a bulk of any width takes a few
dozen. A value that is heavy, or that fits no parabola, gets a cell of its own.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import integrand, landmarks, room
from questjax.cells.base import EMPTY, Cut, Span, Sweep, clip, finite
from questjax.cells.integrand import Integrand
from questjax.cells.line.curved import Curved, log_sinhc, mean_density
from questjax.cells.line.stepping import LEAST_GROWTH, SAFETY, Limits
from questjax.cells.partition import Accuracy, Partition, Source, mass_tolerance, summarised
from questjax.densities import structure
from questjax.runtime import loops, stage
from questjax.runtime.batching import Rows
from questjax.runtime.stacks import Stack, collect
from questjax.runtime.trees import record

# A value with more mass than this is a cell by itself, so that its ties are seen exactly.
HEAVY = 0.02
# A factor on the resolution, since the slightest error may tip a count from one number to the next.
CAUTION = 2.0
# A cell's level drops and bulges by at most this, times the size that the resolution allows.
LARGEST_DROP, LARGEST_BULGE = 2.0, 0.3
MOST_GROWTH = 1.6

chunk_size = room.chunk_size


@record
class Run(Curved):
    """The values from `left` + ½ to `right` − ½. The parabola runs from the first to the last."""

    GRAIN: ClassVar[int] = 1
    DIVISIBLE: ClassVar[bool] = False
    SLACK: ClassVar[int] = 8

    @property
    def gaps(self) -> Array:
        return jnp.where(self.width > 2, self.width - 1, 1)

    @property
    def mass(self) -> Array:
        return _sum(*self.heights, self.bulge, self.width)

    def level(self, x: Array | float) -> Array:
        return Curved.level(self, (x * self.width - 0.5) / self.gaps)

    def refined(self, own: Array, evaluate: Callable[[], Array]) -> Array:
        return own

    def part(self, left: Array, right: Array) -> Self:
        a, b = (clip((y - self.left) / self.gaps, 0, 1) for y in (left, right - 1))
        start, end = Curved.level(self, a), Curved.level(self, b)
        return type(self)(left, right, start, end, self.bulge * (b - a) ** 2)

    def above(self, level: Array) -> Array:
        return self._count(level) / jnp.where(self.width > 0, self.width, 1)

    def split(self, level: Array) -> tuple[Array, Array]:
        count = loops.materialised(self._count(level))
        bulge = self.bulge * clip(1 - count / self.gaps, 0, 1) ** 2
        return count, _sum(self.heights[0], self._ranked(count), bulge, self.width - count)

    def nodes(self, start: Any, length: Any, order: int) -> list[tuple[Any, Any]]:
        """Gauss's rule for a sum of m terms. Its nodes are at ±√((m² − 1)/12), or at 0 and
        ±√((3m² − 7)/20), from the middle.
        """
        middle, m = start + length / 2, length * self.width
        variance = clip((m**2 - 1) / 12, 0, jnp.inf)
        square = clip((3 * m**2 - 7) / 20, 0.25, jnp.inf) if order == 3 else variance
        offset = jnp.where(m > 1.5, lax.stop_gradient(jnp.sqrt(square) / self.width), 0)
        weight = variance / (2 * square) if order == 3 else 0.5
        outer = [(middle - offset, weight), (middle + offset, weight)]
        return [*outer, (middle, 1 - 2 * weight)] if order == 3 else outer

    def whole_share(self, share: Array, values: Array, slack: Array) -> Array:
        return clip(jnp.ceil((share - slack) * jnp.round(values)) / jnp.round(values), 0, 1)

    def rounded(self, volume: Array) -> Array:
        return jnp.round(volume)

    def ends(self, left: Array, right: Array) -> tuple[Array, Array]:
        return jnp.round(left + 0.5), jnp.round(right - 0.5)

    def top(self) -> Array:
        return jnp.where(
            self.start == self.end, jnp.floor(self.left + self.width / 2), super().top()
        )

    def holds(self, y: Array) -> Array:
        return super().holds(y) & (y == jnp.round(y))

    def boundary(self, span: Span, cut: Cut) -> tuple[Array, Array]:
        """The threshold is the mass of the last value in, and follows it however the rest move."""
        x, _ = super().boundary(span, cut)
        low, high = self.heights
        return x, jnp.where((low <= cut.high) & (cut.low <= high), 1e6 / self.gaps, 0)

    def sweep(self, partition: Partition, level: Array) -> Sweep:
        """A region lasts from just above the highest value outside to below the lowest inside."""

        def add(so_far: Any, cells: Run) -> Any:
            sums, (outside, inside) = so_far
            cells = cells.lowered(partition.reference)
            count, mass = cells.split(level)
            first_out = jnp.where(count < cells.width, cells._ranked(count), EMPTY)
            last_in = jnp.where((count > 0) & (cells.width > 0), cells._ranked(count - 1), -EMPTY)
            nearest = loops.highest([outside, first_out]), loops.highest([inside, -last_in])
            return loops.vectorised((sums[0] + count, sums[1] + mass)), nearest

        zero = jnp.zeros((partition.stack.lanes(level.shape), *level.shape), level.dtype)
        sums, nearest = partition.stack.fold(add, ((zero, zero), (zero + EMPTY, zero + EMPTY)))
        outside, inside = (loops.reduce(jnp.maximum, a) for a in nearest)
        margin = (self.SLACK - 1 + 1.5 * jnp.abs(level)) * jnp.finfo(level.dtype).eps
        lowest = jnp.minimum(clip(outside + margin, partition.lowest, level), level)
        highest = jnp.maximum(jnp.minimum(-inside - margin, partition.highest), level)
        return Sweep(jax.tree.map(loops.total, sums), lowest, highest)

    def _ranked(self, rank: Array) -> Array:
        """The level of the value that has `rank` higher ones in its cell."""
        (low, high), x = self.heights, clip(rank / self.gaps, 0, 1)
        return high - x * (high - low - self.bulge * (1 - x))

    def _count(self, level: Array) -> Array:
        low, high = self.heights
        some = jnp.minimum(jnp.floor(Curved.above(self, level) * self.gaps) + 1, self.gaps)
        return jnp.where(low >= level, self.width, jnp.where(high >= level, some, 0))


def _sum(low: Array, high: Array, bulge: Array, count: Array) -> Array:
    """The mass of m values. For an even drop d between them it is m sinh(m d/2) / (m sinh(d/2))
    times the middle one, and the mean of x (1 − x) over them is (m − 2) / (6 (m − 1)).
    """
    share = 1 / jnp.where(count > 2, count - 1, 1)
    drop = (high - low) * share
    mean = mean_density(low - drop / 2, high + drop / 2, bulge * (1 - share), -log_sinhc(drop**2))
    return jnp.where(count > 0, count * mean, 0)


def claims(p: Distribution) -> bool:
    return not p.event_shape and structure.is_discrete(p)


def source(p: Distribution, rows: Rows, origin: Array) -> Source:
    at = integrand.log_density_of(p, rows, origin)

    def log_density(y: Array) -> Array:
        """Nodes of quadrature lie between values, where the log mass is interpolated."""
        nearest = jnp.round(y)
        own, other = at(jnp.stack([nearest, nearest + jnp.sign(y - nearest)]))
        return own + jnp.abs(y - nearest) * finite(other - own)

    return Source(log_density, None, None, rows.differentiated)


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    def lay(effort: room.Effort) -> tuple[Partition, room.Shortage]:
        return _partition(p, accuracy, rows=rows.alike, effort=effort, rules=landmarks.rules(p))

    return room.with_room(lay, p, rows, accuracy.resolution)


@stage("rows", "effort", "rules")
def _partition(
    p: Distribution, accuracy: Accuracy, *, rows: Rows, effort: room.Effort, rules: Any
) -> tuple[Partition, room.Shortage]:
    f = integrand.integrand(p, rows, accuracy, effort.draws)
    # Classes have no order, so no parabola says anything of those between its samples.
    classes = dist.CategoricalLogits, dist.CategoricalProbs
    longest = 1 if any(structure.behaves_as(q, *classes) for q in _components(p)) else jnp.inf
    stack, finished = _runs(f, effort.capacity, CAUTION * accuracy.resolution, longest)
    found = summarised(
        stack,
        source(p, rows, f.origin) if rows.differentiated else None,
        structure.is_valid(p) & finished,
        tolerance=mass_tolerance(1.0),
        floor=f.floor,
        origin=f.origin,
        tail=f.tail,
    )
    return found, room.shortage(found, stack.used > effort.capacity - 2)


def _components(p: Distribution) -> list[Distribution]:
    """The parts of `p`, but for the categorical ones that only hold a mixture's weights."""
    mixing = [getattr(q, "_mixing_distribution", None) for q in structure.parts(p)]
    return [q for q in structure.parts(p) if not any(q is m for m in mixing)]


def _runs(f: Integrand, capacity: int, resolution: Any, longest: float) -> tuple[Stack[Run], Array]:
    """Each step samples five values of a run, and lays it if a parabola through three fits all."""
    positions, widths, limits = f.positions, f.widths, Limits.at(resolution, f)
    if f.edges is not None:
        positions = jnp.concatenate([positions, lax.stop_gradient(f.edges)])
        widths = jnp.concatenate([widths, jnp.ones_like(f.edges)])
    f = f._replace(positions=positions + 1, widths=widths)

    def advance(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Run, Array]:
        first, wanted = state
        size = jnp.floor(clip(jnp.minimum(wanted, f.stride(first)), 1, longest))
        offsets = jnp.round(loops.column([0, 0.25, 0.5, 0.75, 1], first) * (size - 1))
        levels = loops.materialised(f.sample(first + offsets))
        x = offsets / jnp.maximum(size - 1, 1)
        top, rises = loops.highest(list(levels)), levels - levels[0]
        # Rounding must not put hills on a plateau.
        noise = 8 * jnp.finfo(top.dtype).eps * (1 + jnp.abs(top))
        rises = jnp.where(loops.highest(list(jnp.abs(rises))) > noise, rises, 0)
        drop = rises[4]
        fitted = jnp.where(size > 2, (rises[2] - x[2] * drop) / (x[2] * (1 - x[2])), 0)
        # A peak may lie within half a value of an end, and leave the values monotone.
        steepest = jnp.abs(drop) * (size - 1) / jnp.maximum(size - 2, 1)
        bulge = clip(fitted, -steepest, steepest)
        miss = loops.highest(list(jnp.abs(x * (drop + bulge * (1 - x)) - rises)))

        mass = size * jnp.exp(top)
        span, slope = jnp.abs(drop) + jnp.abs(fitted), jnp.maximum(jnp.abs(drop) - fitted, 0)
        error, room = limits.allowed(mass, span, slope, top)
        room /= limits.size * jnp.maximum(resolution / CAUTION, 1)
        reach = jnp.abs(drop) * size / jnp.maximum(size - 1, 1) / LARGEST_DROP
        too_large = loops.highest([reach, jnp.sqrt(jnp.abs(fitted) / LARGEST_BULGE)]) / room
        excess = loops.highest([too_large, jnp.exp(jnp.log(miss / error) / 3)])
        heavy, skipped = mass > HEAVY * size, mass < f.negligible
        laid = ((excess <= 1) & ~heavy) | (size == 1)
        growth = jnp.where(skipped, 4, clip(SAFETY / excess, LEAST_GROWTH, MOST_GROWTH))
        to_peak = jnp.round((size - 1) * (drop + fitted) / (2 * fitted)) + 1
        to_peak = clip(to_peak, 1, size * clip(SAFETY / too_large, LEAST_GROWTH, 1))
        shorter = jnp.where(bulge != fitted, to_peak, growth * size)
        wanted = jnp.where(laid | skipped, growth * (size + 0.5), jnp.minimum(shorter, size - 1))
        run = Run(first - 0.5, first + size - 0.5, levels[0], levels[0] + drop, bulge)
        new = jnp.where(laid | skipped, first + size, first), jnp.where(heavy, 1, wanted)
        return new, jax.tree.map(lambda a: a[None], loops.materialised(run)), laid & ~skipped

    # Beyond this, floats no longer tell whole numbers and their halves apart.
    limit = 0.5 / jnp.finfo(widths.dtype).eps
    stop = jnp.minimum(f.stop, limit - f.origin)
    start = jnp.floor(jnp.maximum(f.start, -limit - f.origin)), f.width
    stack, _, finished = collect(advance, lambda s: s[0] <= stop, start, Run(*[stop] * 5), capacity)
    return stack, finished

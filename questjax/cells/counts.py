"""Distributions over whole numbers. Volume is the number of values, and regions take whole ones.

A cell is a run of values whose log masses lie on a parabola, so a bulk of any width takes a few
dozen. A value that is heavy, or that fits no parabola, gets a cell of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import capacity, integrand, landmarks, step_control
from questjax.cells.base import EMPTY, Cut, Span, clip, finite
from questjax.cells.causes import Cause
from questjax.cells.integrand import Integrand
from questjax.cells.line.curved import Curved, log_sinhc, mean_density
from questjax.cells.partition import Accuracy, Partition, Source, Sweep, mass_tolerance, summarised
from questjax.cells.step_control import Limits
from questjax.densities import evaluation, structure
from questjax.runtime import Rows, Stack, collect, in_double, loops, record, stage

# A value with more mass than this is a cell by itself, so that its ties are seen exactly.
HEAVY = 0.02
# A factor on the resolution, since the slightest error may tip a count from one number to the next.
CAUTION = 2.0
# A cell's level drops and bulges by at most this, times the size that the resolution allows.
LARGEST_DROP, LARGEST_BULGE = 2.0, 0.3
MOST_GROWTH = 1.6
# No count is followed beyond this, where it would overflow a 32-bit integer.
LARGEST_COUNT = 2e9
# The ends of this many of the highest cells are put in their true order. Two levels nearer than the
# second number are each moved apart by the third, unless they agree to the fourth.
RANKED, NEAR, NUDGE, EQUAL = 8, 2e-5, 4e-6, 1e-11

row_size = capacity.row_size


@record
class Run(Curved):
    """The values from `left` + ½ to `right` − ½. The parabola runs from the first to the last."""

    SPACING: ClassVar[int] = 1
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

    return Source(log_density, differentiated=rows.differentiated)


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    def build(effort: capacity.Effort) -> tuple[Partition, Array]:
        rules, ranked = landmarks.rules(p), accuracy.ranked
        return _partition(p, accuracy, rows=rows, effort=effort, rules=rules, ranked=ranked)

    return capacity.with_enough(build, p, accuracy.resolution)


@stage("rows", "effort", "rules", "ranked")
def _partition(
    p: Distribution,
    accuracy: Accuracy,
    *,
    rows: Rows,
    effort: capacity.Effort,
    rules: Any,
    ranked: bool,
) -> tuple[Partition, Array]:
    f = integrand.integrand(p, rows, accuracy, effort.draws)
    # Classes have no order, so no parabola says anything of those between its samples.
    has_classes = any(
        structure.behaves_as(q, *structure.CATEGORICAL) for q in structure.components(p)
    )
    longest = 1 if has_classes else jnp.inf
    stack, finished = _runs(f, effort.capacity, CAUTION * accuracy.resolution, longest)
    found = summarised(
        stack.holding(_ranked(stack.entries, p, f.origin)) if ranked else stack,
        source(p, rows, f.origin) if rows.differentiated else None,
        {Cause.BAD_PARAMETERS: ~structure.is_valid(p), Cause.TOO_MANY_CELLS: ~finished},
        tolerance=mass_tolerance(1.0),
        floor=f.floor,
        origin=f.origin,
        tail=f.tail,
        noise=capacity.noise(p, accuracy.resolution),
    )
    return found, capacity.is_enough(found, p)


def _ranked(runs: Run, p: Distribution, origin: Array) -> Run:
    """`runs` with their highest values in the order that float64 gives them.

    Which of two values enters a region first can decide whether it meets another region at all.
    """
    heights = jnp.where(runs.width > 0, runs.heights[1], -jnp.inf)
    index = jnp.moveaxis(lax.top_k(jnp.moveaxis(heights, 0, -1), RANKED)[1], -1, 0)
    top, dtype = loops.pick(runs, index), heights.dtype
    values, own = (
        jnp.concatenate(top.ends(top.left, top.right)),
        jnp.concatenate([top.start, top.end]),
    )

    def nudged(p: Distribution, origin: Array, values: Array) -> Array:
        exact = evaluation.log_density(p, origin + values)
        gaps = exact[:, None] - exact
        is_near = (jnp.abs(gaps) < NEAR) & (jnp.abs(gaps) > EQUAL)
        return exact + NUDGE * jnp.where(is_near, jnp.sign(gaps), 0).sum(1)

    levels = in_double(nudged, p, origin, values).astype(dtype)
    start, end = jnp.split(jnp.where(jnp.abs(levels - own) < 1e-3, levels, own), 2)

    def put(array: Array, new: Array) -> Array:
        return jnp.put_along_axis(array, index, new, 0, inplace=False)

    return dataclasses.replace(runs, start=put(runs.start, start), end=put(runs.end, end))


def _runs(f: Integrand, most: int, resolution: Any, longest: float) -> tuple[Stack[Run], Array]:
    """Each step samples five values of a run, and accepts it if one parabola fits them all."""
    positions, widths, limits = f.positions, f.widths, Limits.at(resolution, f)
    if f.edges is not None:
        positions = jnp.concatenate([positions, lax.stop_gradient(f.edges)])
        widths = jnp.concatenate([widths, jnp.ones_like(f.edges)])
    f, eps = f._replace(positions=positions + 1, widths=widths), jnp.finfo(widths.dtype).eps

    def advance(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Run, Array]:
        first, wanted = state
        least = jnp.maximum(8 * eps * jnp.abs(first), 1)  # Far out, floats skip whole numbers.
        size = jnp.floor(clip(jnp.minimum(wanted, f.stride(first)), least, longest))
        offsets = jnp.round(loops.column([0, 0.25, 0.5, 0.75, 1], first) * (size - 1))
        levels = loops.materialised(_sampled(f, first + offsets))
        x = offsets / jnp.maximum(size - 1, 1)
        top, rises = loops.highest(list(levels)), levels - levels[0]
        # Rounding must not put hills on a plateau.
        noise = 8 * eps * (1 + jnp.abs(top))
        rises = jnp.where(loops.highest(list(jnp.abs(rises))) > noise, rises, 0)
        drop = rises[4]
        fitted = jnp.where(size > 2, (rises[2] - x[2] * drop) / (x[2] * (1 - x[2])), 0)
        # A peak may lie within half a value of an end, and leave the values monotone.
        steepest = jnp.abs(drop) * (size - 1) / jnp.maximum(size - 2, 1)
        bulge = clip(fitted, -steepest, steepest)
        miss = loops.highest(list(jnp.abs(x * (drop + bulge * (1 - x)) - rises)))

        mass = size * jnp.exp(top)
        span, slope = jnp.abs(drop) + jnp.abs(fitted), jnp.maximum(jnp.abs(drop) - fitted, 0)
        error, allowed = limits.allowed(mass, span, slope, top)
        allowed /= limits.size * jnp.maximum(resolution / CAUTION, 1)
        reach = jnp.abs(drop) * size / jnp.maximum(size - 1, 1) / LARGEST_DROP
        sizes = reach / allowed, jnp.abs(fitted) / LARGEST_BULGE / allowed**2
        excess, too_large = (step_control.excess(e, *sizes) for e in (miss / error, 0 * error))
        heavy, skipped = mass > HEAVY * size, mass < f.negligible
        accepted = ((excess <= 1) & ~heavy) | (size <= least)
        growth = jnp.where(skipped, 4, step_control.growth(excess, MOST_GROWTH))
        to_peak = jnp.round((size - 1) * (drop + fitted) / (2 * fitted)) + 1
        to_peak = clip(to_peak, 1, size * step_control.growth(too_large, 1))
        shorter = jnp.where(bulge != fitted, to_peak, growth * size)
        wanted = jnp.where(
            accepted | skipped, growth * (size + 0.5), jnp.minimum(shorter, size - 1)
        )
        run = Run(first - 0.5, first + size - 0.5, levels[0], levels[0] + drop, bulge)
        new = jnp.where(accepted | skipped, first + size, first), jnp.where(heavy, 1, wanted)
        return new, jax.tree.map(lambda a: a[None], loops.materialised(run)), accepted & ~skipped

    stop = jnp.minimum(f.stop, LARGEST_COUNT - f.origin)
    start = jnp.floor(jnp.maximum(f.start, -LARGEST_COUNT - f.origin)), f.width
    stack, _, finished = collect(advance, lambda s: s[0] <= stop, start, Run(*[stop] * 5), most)
    return stack, finished


def _sampled(f: Integrand, y: Array) -> Array:
    """The levels at five values. Beyond 2²⁴ float32 rounds a count; the slope makes up for it."""
    levels = f.sample(y)
    if f.shift is None:
        return levels
    met = lax.optimization_barrier(y + f.shift) - f.shift
    early, late = (finite((levels[i + 2] - levels[i]) / (met[i + 2] - met[i])) for i in (0, 2))
    return levels + (y - met) * (
        early + (late - early) * loops.column([-0.5, 0, 0.5, 1, 1.5], early)
    )

"""The paper's baselines: moments, entropy and the Kullback–Leibler divergence."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.regions import curve, motion, queries, region
from questjax.regions.cells import EMPTY, Cells, Cut, as_height, clip
from questjax.regions.landmarks import WITH_MOMENTS
from questjax.regions.pair import GAUSS_OFFSET, Pair
from questjax.regions.table import GAUSS, Stack, Table
from questjax.runtime import loops

# Families whose `mean` and `variance` are right, are ordinary moments, and are finite or not.
FINITE_MOMENTS = (
    *(f for f in LOCATION_SCALE if f not in (dist.Cauchy, dist.StudentT)),
    *WITH_MOMENTS,
    GaussianMixture,
    GridDensity,
    dist.Delta,
    dist.Weibull,
)
OTHER_MOMENTS = (dist.Cauchy, dist.HalfCauchy, dist.Levy, dist.StudentT)
# An integral that owes more than the first share to cells with next to no mass has not
# converged, and one that owes them more than the second diverges.
UNCONVERGED, DIVERGED = 1e-3, 0.1
TRACE_OF_MASS = 1e-12
# Beside a pole, the entropy of at most this much mass may be guessed.
ROUGH_MASS = 1e-3
# Where q has no cells, log q has a kink wherever one tail takes over from another. The error of a
# kink falls with the square of the pieces, so a cell gets this many times the root of its mass.
GAP_PIECES = 160
# Reverse mode needs a fixed number.
DERIVATIVE_PIECES = 4

Rule = tuple[tuple[float, float], ...]


def has_closed_moments(
    p: Distribution, families: tuple[type, ...] = FINITE_MOMENTS + OTHER_MOMENTS
) -> bool:
    p = structure.unwrapped(p)
    if isinstance(p, dist.MixtureSameFamily):
        return has_closed_moments(p.component_distribution, families)
    return type(p) is dist.LogNormal or structure.behaves_as(p, *families)


def moments(p: Distribution, resolution: float) -> tuple[Array, Array]:
    """The mean and the variance; NaN or inf where they don't exist."""
    if not has_closed_moments(p) or not structure.is_divisible(p):
        return queries.ask(_moments, p, resolution=resolution, key=None)
    shape, dtype = structure.batch_shape(p), structure.float_type(p)
    p = structure.aligned(p, shape, dtype)
    mean, variance = (jnp.where(structure.is_valid(p), m, jnp.nan) for m in (p.mean, p.variance))
    return mean.astype(dtype), variance.astype(dtype)


def trimmed_moments(p: Distribution, alpha: float, resolution: float) -> tuple[Array, Array]:
    """The mean and the variance of `p` within its region for `alpha`, which always exist."""

    def question(table: Table) -> tuple[Array, Array]:
        alphas = jnp.full_like(table.scale, alpha)
        return _moments(table, curve.solve(region.continuous(table), alphas, 1e-5)[1], 1 - alpha)

    return queries.ask(question, p, resolution=resolution, key=None)


def entropy(table: Table) -> Array:
    """−∫ p log p; for a discrete density, its Shannon entropy."""
    value = -_expectation(
        (table,), _own_cells(table), lambda _, level: level, slack=1e-3
    ) - jnp.log(table.scale)
    value = jnp.full_like(value, -jnp.inf) if table.source.atom else value
    return region.checked(table, value, _is_known(table))


def kullback_leibler(pair: Pair) -> Array:
    """∫ p log(p / q). It evaluates q itself, since p may lie where q has no cells."""
    p, q = pair.p, pair.q
    shift = q.source.origin - p.source.origin
    # What normalising took from each log density, which for q must be taken from here too.
    lost = 0 if q.source.quick else jnp.log(q.scale) - q.reference

    def log_ratio(y: Array, level: Array) -> Array:
        return level + jnp.log(p.scale) - q.source.log_density(y - shift) - lost

    def pieces(ours: Cells, theirs: Cells) -> Array:
        gap = theirs.heights[1] <= as_height(theirs, EMPTY / 2)
        wanted = GAP_PIECES * jnp.sqrt(ours.width * ours.density(0.5) * p.scale)
        return jnp.where(gap, jnp.ceil(clip(wanted, 1, GAP_PIECES)), 1)

    stack = Stack(pair.stack.entries[:2], pair.stack.used)
    rule = (0.5 - GAUSS_OFFSET, 0.5), (0.5 + GAUSS_OFFSET, 0.5)
    value = _expectation(
        (p, q), stack, log_ratio, rule, pieces=None if p.source.discrete else pieces, slack=1e-3
    )
    if p.source.atom or q.source.atom:
        value = jnp.where((shift == 0) & (p.source.atom == q.source.atom), 0, jnp.inf) + 0 * p.scale
    known = pair.resolved & _is_known(p)
    return jnp.where(known, jnp.maximum(value, 0), jnp.nan)


def _moments(table: Table, cut: Cut | None = None, mass: float = 1.0) -> tuple[Array, Array]:
    def mean(value: Callable[[Array], Array]) -> Array:
        return _expectation((table,), _own_cells(table), lambda y, _: value(y), cut=cut) / mass

    centre = mean(lambda y: y)
    centre = jnp.where(jnp.isfinite(centre), centre, jnp.nan)
    variance = mean(lambda y: (y - jnp.nan_to_num(lax.stop_gradient(centre))) ** 2)
    if table.source.discrete:
        # The cells spread each value evenly over a width of one.
        variance -= 1 / 12
    return region.checked(table, table.source.origin + centre), region.checked(table, variance)


def _is_known(table: Table) -> Array | bool:
    rough = table.source.rough
    return rough is None or rough.mass + rough.pole_mass < ROUGH_MASS


def _own_cells(table: Table) -> Stack[Any]:
    return table.stack._replace(entries=(table.stack.entries, None))


def _expectation(
    tables: tuple[Table, ...],
    stack: Stack[Any],
    value: Callable[[Array, Array], Array],
    rule: Rule = GAUSS,
    *,
    pieces: Callable[[Cells, Cells], Array] | None = None,
    cut: Cut | None = None,
    slack: float = 0.0,
) -> Array:
    """∫ p · value(place, level) under the first table's density, or over its region above `cut`.

    The `stack` is the table's own, or that of the pair of both, whose entries are cut into as many
    parts as `pieces` says. `slack` is a size of the result below which it is not asked to converge.
    """
    table = tables[0]

    def lowered(entry: tuple[Any, Any]) -> Any:
        return entry[0].lowered(table.reference) if entry[1] is None else entry[0]

    def whole(cells: Any) -> Any:
        return (0, 1, 1) if cut is None else cells.span(cut)

    def terms(cells: Any, span: Any, rule: Rule, live: bool) -> tuple[Any, ...]:
        weights = jnp.array([w for _, w in rule], cells.left.dtype).reshape(
            -1, *[1] * cells.left.ndim
        )
        x = jnp.stack([span[0] + x * (span[1] - span[0]) + 0 * cells.left for x, _ in rule])
        y, level = cells.left + x * cells.width, cells.level(x)
        length = weights * (span[1] - span[0]) * span[2] * cells.width * table.scale
        mass = length * cells.density(x)
        used = ((length if table.source.quick else mass) > 0) & (level > EMPTY / 2)
        y = jnp.where(used, y, motion.safe_place(table))
        if table.source.quick:
            # These cells are too coarse for a difference of entropies, so they only give the nodes.
            level = table.source.log_density(y) - jnp.log(table.scale)
            mass = jnp.where(used, length * jnp.exp(level), 0)
        elif live:
            move = motion.motions(cells, None, *tables)[0]
            y, level = y + move.place(x), level + move.level(x)
            mass *= 1 + move.width + move.level(x)
        found = value(y, level)
        finite = used & jnp.isfinite(found)
        each = sum(mass * jnp.where(finite, found, 0))
        stray = sum(jnp.where(used & ~finite, mass, 0))
        if table.source.light_tailed:
            return each, stray
        return each, stray, jnp.abs(each), jnp.where(sum(mass) < TRACE_OF_MASS, jnp.abs(each), 0)

    def values(entry: tuple[Any, Any]) -> tuple[Any, ...]:
        cells = lowered(entry)
        if pieces is None:
            return terms(cells, whole(cells), rule, False)
        count = loops.settled(pieces(*entry))

        def add(i: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
            span = jnp.minimum(i / count, 1), jnp.minimum((i + 1) / count, 1), 1
            return jax.tree.map(jnp.add, sums, terms(cells, span, rule, False))

        zeros = (jnp.zeros_like(count),) * (2 if table.source.light_tailed else 4)
        return lax.fori_loop(0, loops.largest(count.astype("int32")), add, zeros)

    def changes(entry: tuple[Any, Any]) -> Array:
        cells, count = lowered(entry), 1 if pieces is None else DERIVATIVE_PIECES
        finer = tuple(((i + x) / count, w / count) for i in range(count) for x, w in rule)
        return terms(cells, whole(cells), finer, True)[0]

    result, infinite, *sizes = stack.sum(lambda entry: lax.stop_gradient(values(entry)))
    share = sizes[1] / (sizes[0] + slack) if sizes else 0
    if table.source.live:
        result += motion.change(stack.sum(changes, reversible=True))
    result = jnp.where(share > UNCONVERGED, jnp.nan, result)
    # Slivers at a shared edge may stray past the other density's end.
    return jnp.where((share > DIVERGED) | (infinite > 1e-5), jnp.inf, result)

"""Questions about places: how deep one lies in a density's regions, and which is the highest."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import as_float, common_shape
from questjax.regions import cloud, motion, queries, region
from questjax.regions.cells import EMPTY, Points, clip, levels
from questjax.regions.intervals import PLATEAU
from questjax.regions.table import Table
from questjax.runtime import loops
from questjax.runtime.batching import no_derivative
from questjax.runtime.compiling import compiled

# The search for a mode in several dimensions tries the offsets to this many of the highest
# points, and halves them this many times.
NEIGHBOURS = 64
HALVINGS = 12
NO_DERIVATIVE = "mode and hdr_level have no derivative; pass their arguments through stop_gradient"


def hdr_level(
    p: Distribution, y: ArrayLike, *, resolution: float = 1.0, key: Array | None = None
) -> Float[Array, "*batch"]:
    """The largest α whose region holds `y`: 1 at the mode, and 0 outside the support.

    `y` broadcasts against p's batch shape. Beyond three dimensions the result is a Monte Carlo
    estimate, with a standard error below 0.002; without a `key` its draws are always the same.

    >>> import numpyro.distributions as dist
    >>> round(float(hdr_level(dist.Normal(0.0, 1.0), 1.96)), 3)
    0.05
    """
    queries.check_density(p, resolution, key="optional")
    y = as_float(y)
    if y.shape[y.ndim - len(p.event_shape) :] != p.event_shape:
        raise ValueError(f"y must end in p's event shape {p.event_shape}; its shape is {y.shape}")
    return _hdr_level(p, y, key, resolution=resolution)


def mode(p: Distribution, *, resolution: float = 1.0) -> Float[Array, "*batch"]:
    """Where `p` is highest; if several places are, one of them. At most three dimensions.

    >>> import numpyro.distributions as dist
    >>> round(float(mode(dist.Gamma(3.0, 1.0))), 3)
    2.0
    """
    if isinstance(p, Distribution) and cloud.is_monte_carlo(p):
        raise ValueError("p has more than three dimensions; find its mode with an optimiser")
    queries.check_density(p, resolution, None)
    return _mode(p, resolution=resolution)


@compiled("resolution")
def _hdr_level(p: Distribution, y: Array, key: Array | None, *, resolution: float) -> Array:
    batch, event = structure.batch_shape(p), p.event_shape
    shape = common_shape(p=batch, y=y.shape[: y.ndim - len(event)])
    # Along the axes that `p` doesn't have, one table serves every `y`.
    extra = len(shape) - len(batch)
    asked = [i for i in range(len(shape)) if i < extra or batch[i - extra] == 1]
    y = y.reshape((1,) * (len(shape + event) - y.ndim) + y.shape)
    behind = list(range(len(shape) - len(asked), len(shape)))
    y = jnp.moveaxis(y, asked, behind)
    y = jnp.expand_dims(y, [i - extra for i in asked if i >= extra])

    def question(table: Table, y: Array) -> Array:
        return queries.each(lambda y: _alpha_at(table, y) + _zero(table), table, y, len(event))

    found = queries.ask(
        question, p, no_derivative(y, NO_DERIVATIVE), resolution=resolution, key=key
    )
    found = found.squeeze([i - extra for i in asked if i >= extra])
    return jnp.moveaxis(found, behind, asked)


@compiled("resolution")
def _mode(p: Distribution, *, resolution: float) -> Array:
    def question(table: Table) -> Array:
        found = _climb(table) if p.event_shape else _highest(table)
        return (found.T + _zero(table).T).T

    return queries.ask(question, p, resolution=resolution, key=None)


def _zero(table: Table) -> Array:
    """Zero, but an error to differentiate with respect to the density."""
    source = table.source
    if not (source.live or source.atom):
        return jnp.zeros_like(table.scale)
    place = source.origin if source.sites is None else source.sites[0][0]
    return motion.change(no_derivative(source.log_density(place), NO_DERIVATIVE))


def _alpha_at(table: Table, y: Array) -> Array:
    source = table.source
    if isinstance(table.stack.entries, Points):
        level = lax.stop_gradient(source.log_density(y)) + source.log_unit - table.reference
        known = ~jnp.isnan(y).any(tuple(range(level.ndim, y.ndim)))
        level = jnp.nan_to_num(level, nan=EMPTY, neginf=EMPTY)
    else:
        level, known = _level_at(table, y - source.origin), ~jnp.isnan(y)
        if source.discrete:
            level = jnp.where(y == jnp.round(y), level, EMPTY)

    def below(cells: Any) -> Array:
        # A region that holds any of a plateau holds `y`, so all of y's plateau counts as below.
        low, high = cells.heights
        return cells.split(jnp.where(low == high, level + PLATEAU, level))[1]

    return region.checked(table, jnp.minimum(table.sum(below) * table.scale, 1), known)


def _level_at(table: Table, y: Array) -> Array:
    """The level of the cells, not of the density: near a peak the two must not be mixed."""

    def step(best: Array, cells: Any) -> Array:
        cells = cells.lowered(table.reference)
        low, high = levels(cells)
        level = clip(cells.level(clip((y - cells.left) / cells.width, 0, 1)), low, high)
        holds = (cells.left <= y) & (y <= cells.right) & (cells.width > 0)
        return jnp.where(holds & (level > best), level, best)

    return table.stack.fold(
        step, jnp.full((table.stack.lanes(y.shape), *y.shape), EMPTY, y.dtype)
    ).max(0)


def _highest(table: Table) -> Array:
    def step(best: tuple[Array, Array], cells: Any) -> tuple[Array, Array]:
        _, high = cells.heights
        place = jnp.where(cells.end > cells.start, cells.right, cells.left)
        if table.source.discrete:
            place = jnp.floor((cells.left + cells.right) / 2)
        return loops.where((high > best[0]) & (cells.width > 0), (high, place), best)

    rows = table.scale.shape
    nothing = jnp.full((table.stack.lanes(rows), *rows), EMPTY, table.scale.dtype)
    heights, places = table.stack.fold(step, (nothing, nothing))
    place = jnp.where(heights == heights.max(0), places, jnp.inf).min(0)
    return region.checked(table, table.source.origin + place * (not table.source.atom))


def _climb(table: Table) -> Array:
    places = lax.stop_gradient(table.source.sites[0])
    event = tuple(range(1 + table.scale.ndim, places.ndim))
    _, top = lax.top_k(jnp.moveaxis(table.stack.entries.value, 0, -1), NEIGHBOURS)
    nearest = jnp.take_along_axis(places, jnp.expand_dims(jnp.moveaxis(top, -1, 0), event), 0)
    offsets = nearest - nearest[0]

    def step(turn: Array, best: Array) -> Array:
        tried = best + jnp.concatenate([offsets, -offsets]) * 0.5 ** (turn // 2).astype(best.dtype)
        heights = jnp.nan_to_num(table.source.log_density(tried), nan=-jnp.inf)
        return jnp.take_along_axis(tried, jnp.expand_dims(heights.argmax(0)[None], event), 0)[0]

    best = lax.fori_loop(0, 2 * HALVINGS, step, nearest[0])
    return jnp.where(jnp.expand_dims(table.resolved, tuple(i - 1 for i in event)), best, jnp.nan)

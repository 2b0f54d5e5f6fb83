"""The separate pieces of a region on the line."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import native
from questjax.regions.cells import Cut
from questjax.regions.table import Table

# Flat cells whose levels differ by rounding are one plateau.
PLATEAU = 4e-6


def intervals(table: Table, cut: Cut, most: int) -> tuple[Array, Array]:
    """The ends (*cut, most, 2) of the first pieces, NaN-padded, and how many pieces there are."""
    plateau = jnp.where(cut.share > 0, cut.low, cut.high) - PLATEAU
    whole = cut._replace(low=plateau, high=plateau)
    slots = jnp.arange(most).reshape(-1, *[1] * cut.level.ndim)

    def step(state: tuple[Array, ...], cells: Any) -> tuple[Array, ...]:
        count, reach, starts, stops = state
        cells = cells.lowered(table.reference)
        span = cells.span(whole)
        inside = (span.share > 0) & (span.stop > span.start) & (cells.width > 0)
        left = cells.left + span.start * cells.width
        right = jnp.where(span.stop < 1, cells.left + span.stop * cells.width, cells.right)
        count += inside[0] & (left[0] > reach)
        here = inside & (slots == count - 1)
        starts = jnp.where(here & jnp.isnan(starts), left, starts)
        return count, jnp.where(inside[0], right[0], reach), starts, jnp.where(here, right, stops)

    def one(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        entries = table.stack.entries
        cell = [lax.dynamic_index_in_dim(a, index, allow_negative_indices=False) for a in entries]
        extra = tuple(range(1, cut.level.ndim + 2 - entries.left.ndim))
        return step(state, type(entries)(*(jnp.expand_dims(a, extra) for a in cell)))

    nothing = jnp.full((most, *cut.level.shape), jnp.nan, cut.level.dtype)
    start = jnp.zeros(cut.level.shape, int), jnp.full_like(cut.level, -jnp.inf), nothing, nothing
    count, _, starts, stops = native.stage(lambda: lax.fori_loop(0, table.stack.used, one, start))
    if table.source.discrete:
        starts, stops = starts + 0.5, stops - 0.5
    ends = jnp.stack([starts, stops]) * (not table.source.atom) + table.source.origin
    return jnp.moveaxis(ends, (0, 1), (-1, -2)), count

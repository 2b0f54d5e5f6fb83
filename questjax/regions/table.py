"""A table: the cells of a batch of densities, and passes over them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from questjax.regions import native
from questjax.regions.cells import EMPTY, Cells, Curved, as_level
from questjax.runtime import loops

T = TypeVar("T")
C = TypeVar("C")

# A pass takes about this many cells at once: enough to hide a loop's overhead, and within L1.
BLOCK = 64
# Cells that hold more or less than the whole mass by this much have missed something.
MASS_TOLERANCE = 1e-3
# The span of levels below the reference that is kept clear of float32's underflow at −87.
DEPTH = 70.0
# Three-point Gauss–Legendre quadrature on a cell: (place, weight).
GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


class Stack(NamedTuple, Generic[C]):
    """Arrays of shape (capacity, *rows), of which no row uses more than `used` entries."""

    entries: C
    used: Array | int
    dense: bool = False  # whether all rows use nearly all entries

    def fold(self, step: Callable[[T, C], T], start: T, *, reversible: bool = False) -> T:
        """Fold `step` over blocks of entries, stopping at `used`.

        The arrays of `start` have shape (lanes, *queries, *rows), with `lanes` from `self.lanes`.
        Only a `reversible` fold can be differentiated in reverse mode.
        """
        lanes, *shape = jax.tree.leaves(start)[0].shape

        queries = tuple(range(1, len(shape) + 2 - jax.tree.leaves(self.entries)[0].ndim))

        def advance(index: Array, state: T) -> T:
            def widen(array: Array) -> Array:
                return jnp.expand_dims(array, queries)

            return step(state, jax.tree.map(widen, loops.block(self.entries, index, lanes)))

        rounds = (self.used + lanes - 1) >> lanes.bit_length() - 1
        if not reversible:
            return native.stage(lambda: lax.fori_loop(0, rounds, advance, start))

        @jax.checkpoint
        def perhaps(index: Array, state: T) -> T:
            return lax.cond(index < rounds, advance, lambda _, state: state, index, state)

        return lax.fori_loop(0, self.capacity // lanes, perhaps, start)

    def sum(self, term: Callable[[C], T], *, reversible: bool = False) -> T:
        """The sum of `term` over all entries."""
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.entries)
        terms = jax.eval_shape(term, one)
        shape = jnp.broadcast_shapes(*(t.shape for t in jax.tree.leaves(terms)))
        zeros = jax.tree.map(lambda t: jnp.zeros((self.lanes(shape), *shape), t.dtype), terms)
        sums = self.fold(
            lambda sums, entries: loops.widely(jax.tree.map(jnp.add, sums, term(entries))),
            zeros,
            reversible=reversible,
        )
        return jax.tree.map(loops.total, sums)

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.entries)[0])

    def lanes(self, shape: tuple[int, ...]) -> int:
        """How many entries a pass with results of `shape` should take at once."""
        # Where every cell is in use, many lanes waste nothing and keep a long sum from drifting.
        least = max(self.capacity // 2048, 8) if self.dense else 2
        wanted = max(BLOCK // math.prod(shape), least)
        return math.gcd(self.capacity, 1 << wanted.bit_length() - 1)


def padded(count: int) -> int:
    """The smallest capacity from `count` up that divides into blocks of a useful size."""
    unit = 1 << max(count // 16, 4).bit_length() - 1
    return -(-count // unit) * unit


class Rough(NamedTuple):
    """Where floats were too coarse to follow a density."""

    volume: Array  # at jumps and in noise
    mass: Array
    pole_mass: Array  # in the last floats before a pole, where it is inferred
    pole_level: Array  # the log density at which that begins


class Source(NamedTuple):
    """What a table knows of its density besides the cells.

    Only `log_density`, `edges` and `sites` carry derivatives.
    """

    log_density: Any  # a function of offsets from the origin
    origin: Array
    valid: Array
    floor: Any  # the smallest α that the cells reach
    knots: int  # how many knots its coverage curve needs
    rough: Rough | None = None
    edges: Array | None = None  # (edge, *rows): where the density may jump
    # For `Points`, their places (cell, *rows, *event) and log volumes. For `Straight` cells with
    # no `log_density`, the cells themselves.
    sites: Any = None
    log_unit: Any = 0.0  # the cells' volumes are in units of exp(log_unit)
    light_tailed: bool = False  # whether nothing below the floor adds to an integral
    quick: bool = False  # whether it is smooth, and wanted to three figures only
    discrete: bool = False
    atom: bool = False
    live: bool = False  # whether results must carry derivatives


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells with what one pass over them tells. The density at a level is `scale · exp(level)`."""

    stack: Stack[Any]
    source: Source
    reference: Array
    scale: Array
    lowest: Array
    highest: Array
    volume: Array
    resolved: Array

    def sum(self, term: Callable[[Any], T]) -> T:
        """The sum of `term` over the cells, whose levels are taken from the reference."""
        return self.stack.sum(lambda cells: term(cells.lowered(self.reference)))

    def with_used(self, used: Array) -> "Table":
        return dataclasses.replace(self, stack=self.stack._replace(used=used))

    def with_source(self, **changes: Any) -> "Table":
        return dataclasses.replace(self, source=self.source._replace(**changes))


def summarised(stack: Stack[Any], source: Source, tolerance: Any = MASS_TOLERANCE) -> Table:
    """The table of these cells, normalised, and marked unresolved if they miss some mass."""
    like = jax.tree.leaves(stack.entries)[-1]
    zeros = jnp.zeros((stack.lanes(like.shape[1:]), *like.shape[1:]), like.dtype)

    nothing = EMPTY if isinstance(stack.entries, Curved) else 0

    def step(state: Any, cells: Cells) -> Any:
        lowest, highest, volume, mass = state
        low, high = cells.heights
        used = (cells.width > 0) & (high > nothing)
        return (
            jnp.where(used & (low < lowest), low, lowest),
            jnp.where(used & (high > highest), high, highest),
            volume + jnp.where(used, cells.width, 0),
            mass + cells.mass,
        )

    lowest, highest, volume, mass = stack.fold(
        step, (zeros + jnp.inf, zeros + nothing, zeros, zeros)
    )
    highest, mass = as_level(stack.entries, loops.reduce(jnp.maximum, highest)), loops.total(mass)
    lowest = as_level(stack.entries, loops.reduce(jnp.minimum, lowest))
    lowest = jnp.maximum(lowest, jnp.minimum(highest, 0) - DEPTH)
    # Floats are densest near zero, and levels need that most at the peak, unless it is a pole.
    reference = jnp.minimum(highest, lowest + DEPTH)
    error = jnp.abs(mass - 1)
    if source.rough:
        tolerance += source.rough.pole_mass / 10
        # What is missing was lost at the pole, and must not be spread over the rest.
        mass = jnp.where(source.rough.pole_mass > error, 1, mass)
    return Table(
        stack,
        source,
        reference,
        jnp.exp(reference) / mass,
        lowest - reference,
        highest - reference,
        loops.total(volume),
        source.valid & (error < tolerance),
    )

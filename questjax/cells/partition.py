"""A partition: the cells of a chunk of densities, with what one pass over them tells."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.cells import causes
from questjax.cells.base import EMPTY, Cell, Cut, Tangent
from questjax.cells.causes import Cause
from questjax.runtime import STATIC, Stack, loops, record

T = TypeVar("T")

# The span of levels below the reference that is kept clear of float32's underflow at −87.
DEPTH = 70.0
# The mass at a pole is inferred, and may be off by this share of itself.
POLE_ERROR = 0.1
# At the usual resolution, cells may lack this much mass by their own error. More is a missed peak,
# if the peaks had to be looked for. No α is answered that is under this many times that mass.
MASS_NOISE, CLEAR_OF_MISSING = 3e-5, 50


class Accuracy(NamedTuple):
    """How finely to cut a density."""

    resolution: Any = 1.0  # at 1, volumes are good to four figures
    least_alpha: Any = 0.0  # for each row; tails are followed only as far as this needs,
    moment: Any = 2.0  # and as the moment of this order does
    ranked: Any = False  # whether counts that nearly tie must be in their true order


class Rounding(NamedTuple):
    """Where floats were too coarse to follow a density."""

    volume: Array  # at jumps and in noise
    mass: Array
    pole_mass: Array  # in the last floats before a pole, where it is inferred
    pole_volume: Array
    pole_entropy: Array  # what ∫ p log p lacks there, since the cells are flat

    @classmethod
    def none(cls, zero: Array) -> Rounding:
        return cls(*[zero] * 5)


class Atoms(NamedTuple):
    """Of shape (atom, *rows), and the width that stands for one in a cell."""

    places: Array
    masses: Array
    thickness: Any

    def mass_at(self, place: Array) -> Array:
        def add(mass: Array, atoms: list[Any]) -> Array:
            return sum((jnp.where(at == place, more, 0) for at, more in atoms), mass)

        # Groups are filled up with copies of the last entry, so that one must be empty.
        listed = jax.tree.map(lambda a: jnp.concatenate([a, 0 * a[:1]]), self[:2])
        zero = jnp.zeros(jnp.broadcast_shapes(place.shape, self.masses.shape[1:]), place.dtype)
        return loops.in_groups(add, zero, (jnp.nan_to_num(listed[0]), listed[1]))


class Sweep(NamedTuple):
    """What one pass over all cells finds at a level."""

    sums: tuple[Array, Array]  # of `split`
    lowest: Array  # the range of levels that are known to give the same region
    highest: Array


class Cells(Cell):
    """Cells of one kind, as arrays of shape (cell, *rows), and what is asked of all together.

    `sites` are what a kind needs beside its cells to say where they lie, or None.
    """

    @abstractmethod
    def position(self, x: Array, sites: Any, partition: Partition) -> Array:
        """Where `x` is, from the origin. An unused cell gives a harmless position."""

    def evaluated(self, partition: Partition, y: Array) -> Array:
        """The log density of any `partition` at `y`, which lies in these cells."""
        return partition.log_density(y)

    @abstractmethod
    def tangents(self, sites: Any, *partitions: Partition) -> list[Tangent]:
        """How the cells, which are the first partition's, change with each one's density."""

    @abstractmethod
    def paired(self, p: Partition, q: Partition, capacity: int) -> Pair:
        """Two densities on common cells, of which `capacity` are enough."""

    def sweep(self, partition: Partition, level: Array) -> Sweep:
        """The pass that a search for a threshold makes at `level`."""
        return Sweep(partition.sum(lambda cells: cells.split(level)), level, level)

    @abstractmethod
    def level_at(self, partition: Partition, y: Array) -> Array:
        """The level at `y`, or NaN if `y` is."""

    @abstractmethod
    def mode(self, partition: Partition) -> Array: ...

    @abstractmethod
    def intervals(self, partition: Partition, cut: Cut, most: int) -> tuple[Array, Array]:
        """The ends (*cut, most, 2) of a region's first pieces, and how many pieces it has."""


@record
class Source:
    """The density behind the cells. Only this part of a partition carries derivatives."""

    log_density: Any  # a function of positions from the origin
    edges: Array | None = None  # (edge, *rows): where the density may jump
    sites: Any = None  # or a function that makes them from the partition
    atoms: Atoms | None = None
    differentiated: bool = dataclasses.field(default=False, metadata=STATIC)


@record
class Partition:
    """The density at a level is `scale · exp(level)`, in units of exp(−`log_unit`).

    A partition of the line has a `source` only while one is needed. Without it, all densities'
    partitions look alike, and share the programs that ask questions of them.
    """

    stack: Stack[Any]
    source: Source | None
    origin: Array
    log_unit: Array
    reference: Array
    scale: Array
    lowest: Array
    highest: Array
    volume: Array
    floor: Array  # the smallest α that the cells reach
    tail: Any  # the α below which a heavy tail must be extrapolated, or 0
    rounding: Rounding
    error: Array  # how far the cells' mass was from one
    missing: Array  # the mass of peaks that were not found
    cause: Array
    resolved: Array
    atoms: Atoms | None = None

    @property
    def cells(self) -> Cells:
        return self.stack.entries

    @property
    def spacing(self) -> Array | float:
        """The volume of one value, times the scale."""
        return self.cells.SPACING and self.cells.SPACING * self.scale

    @property
    def differentiated(self) -> bool:
        return self.source is not None and self.source.differentiated

    def log_density(self, y: Array) -> Array:
        assert self.source is not None
        return self.source.log_density(y)

    def sum(self, term: Callable[[Any], T]) -> T:
        """The sum of `term` over the cells, whose levels are taken from the reference."""
        return self.stack.sum(lambda cells: term(cells.lowered(self.reference)))

    def with_sites(self) -> Stack[Any]:
        """The cells, each with its site."""
        source = self.located().source
        return self.stack.holding((self.cells, source and source.sites))

    def located(self) -> Partition:
        """The same with its sites at hand, for a loop that would make them in every round."""
        if self.source is None or not callable(self.source.sites):
            return self
        return self.replace(source=dataclasses.replace(self.source, sites=self.source.sites(self)))

    def replace(self, **changes: Any) -> Partition:
        return dataclasses.replace(self, **changes)


class Pair(NamedTuple):
    """Each entry is a cell of one density, one of another over the same place, and their site.

    The cells are lowered, and cover all of the first density's. What the two have in common is
    `stored` only once, and is None in the second.
    """

    stored: Stack[Any]
    resolved: Array

    @property
    def stack(self) -> Stack[Any]:
        ours, theirs, sites = self.stored.entries
        common = {name: getattr(ours, name) for name, a in vars(theirs).items() if a is None}
        return self.stored.holding((ours, dataclasses.replace(theirs, **common), sites))


def summarised(
    stack: Stack[Any],
    source: Source | None,
    failures: Mapping[Cause, Any],
    *,
    tolerance: Any,
    floor: Any,
    origin: Any = 0.0,
    log_unit: Any = 0.0,
    tail: Any = None,
    rounding: Rounding | None = None,
    reference: Any = None,
    noise: Any = jnp.inf,
) -> Partition:
    """The partition of these cells, normalised. It is unresolved in case of `failures`, or if their
    mass is not 1 within `tolerance`. A smaller lack beyond `noise` spoils only what depends on it.
    """
    kind, like = stack.entries, jax.tree.leaves(stack.entries)[-1]
    chex.assert_equal_shape_prefix(jax.tree.leaves(kind), 1)
    zero = jnp.zeros(like.shape[1:], like.dtype)
    zeros = jnp.zeros((stack.lanes(zero.shape), *zero.shape), like.dtype)
    nothing, rounding = kind.height_of(EMPTY), rounding or Rounding.none(zero)

    def step(state: Any, cells: Cells) -> Any:
        lowest, highest, volume, mass = state
        low, high = cells.heights
        used = (cells.width > 0) & (high > nothing)
        found = (
            jnp.where(used & (low < lowest), low, lowest),
            jnp.where(used & (high > highest), high, highest),
            volume + jnp.where(used, cells.width, 0),
            mass + cells.mass,
        )
        return loops.vectorised(found)

    start = zeros + jnp.inf, zeros + nothing, zeros, zeros
    lowest, highest, volume, mass = stack.fold(step, start)
    highest, mass = kind.level_of(loops.reduce(jnp.maximum, highest)), loops.total(mass)
    lowest = kind.level_of(loops.reduce(jnp.minimum, lowest))
    lowest = jnp.maximum(lowest, jnp.minimum(highest, 0) - DEPTH)
    # Floats are densest near zero, and levels need that most at the peak, unless it is a pole.
    reference = jnp.minimum(highest, lowest + DEPTH) if reference is None else reference
    error, allowed = jnp.abs(mass - 1), POLE_ERROR * rounding.pole_mass
    missing = jnp.where(1 - mass > noise + allowed + rounding.mass, 1 - mass, 0)
    is_off = ~(error < tolerance + allowed)
    of_mass = {Cause.EXCESS_MASS: is_off & (mass > 1), Cause.MISSING_MASS: is_off}
    cause = causes.first({**failures, **of_mass})
    # What is missing was lost at the pole, and must not be spread over the rest.
    mass = jnp.where(rounding.pole_mass > error, 1, mass)

    def each_row(value: Any) -> Array:
        return jnp.broadcast_to(value, zero.shape).astype(zero.dtype)

    return Partition(
        stack,
        source,
        each_row(origin),
        each_row(log_unit),
        reference,
        jnp.exp(reference) / mass,
        lowest - reference,
        highest - reference,
        loops.total(volume),
        each_row(floor),
        # NumPy's zeros stay known under `jit`, which then compiles no extrapolation.
        np.zeros(zero.shape, zero.dtype) if tail is None else each_row(tail),
        rounding,
        error,
        missing,
        cause,
        cause == Cause.RESOLVED.value,
    )


def mass_tolerance(resolution: Any) -> Array:
    """For cells on the line. Below the usual resolution their own error may be this large."""
    return 1e-3 / jnp.minimum(resolution, 1) ** 2


def mass_noise(resolution: Any) -> Array:
    return MASS_NOISE / jnp.minimum(resolution, 1) ** 3

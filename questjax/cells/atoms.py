"""Atoms beside a density. Each is a flat cell so thin, and so high, that it enters a region first.

Then nothing that asks questions of cells needs to know of atoms. Their thickness is far below the
error of any volume, and a region of atoms alone is reported as having none.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from questjax.cells import grid, line
from questjax.cells.causes import Cause
from questjax.cells.grid import Straight
from questjax.cells.integrand import leading
from questjax.cells.line.curved import Curved
from questjax.cells.partition import Accuracy, Atoms, Partition, Source, summarised
from questjax.densities import atoms, structure
from questjax.densities.atoms import WithAtoms
from questjax.runtime import (
    Rows,
    RowSize,
    Stack,
    capacity_for,
    interpreted,
    loops,
    record,
    stage,
    unless_zero,
)

# An atom that holds all the mass stands this far above the density's peak, as a level. One of a
# mass under exp(−GAP) = 2e-9 ranks among the cells.
GAP = 20.0
# A higher peak counts as this, so that an atom's density stays a float32.
HIGHEST_PEAK = 55.0
# Distinct atoms in a row, at the usual resolution.
MOST_ATOMS = 64


class _Beside:
    """What changes in a kind of cells on the line when some of them are atoms."""

    left: Array
    right: Array
    thickness: Array  # 0 in any other cell
    place: Array  # from zero, so that atoms of two densities can be compared exactly

    @property
    def width(self) -> Array:
        return self.right - self.left + self.thickness

    @property
    def is_atom(self) -> Array:
        return self.thickness > 0

    @property
    def log_thickness(self) -> Array:
        return jnp.log(jnp.where(self.is_atom, self.thickness, 1))

    def located(self, y: Array, origin: Array) -> Array:
        return jnp.where(self.is_atom, self.place, y + origin)

    def evaluated(self, partition: Partition, y: Array) -> Array:
        # At an atom the density itself may have a pole, whose NaN would reach the derivative.
        beside = y + jnp.where(self.is_atom, 1e6 * self.thickness + 1e-5 * jnp.abs(y), 0)
        spread, held = partition.log_density(beside), getattr(partition.source, "atoms", None)
        mass = jnp.zeros_like(self.place) if held is None else held.mass_at(self.place)
        log_mass = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)
        return jnp.where(self.is_atom, log_mass, spread)


@record
class CurvedOrAtom(_Beside, Curved):  # type: ignore[override]
    thickness: Array
    place: Array


@record
class StraightOrAtom(_Beside, Straight):  # type: ignore[override]
    thickness: Array
    place: Array


def claims(p: Distribution) -> bool:
    return not p.event_shape and atoms.has_atoms(p)


def row_size(p: Distribution, resolution: float, copies: int) -> RowSize:
    inner = p.continuous if isinstance(p, WithAtoms) else p
    return _kind(inner).row_size(inner, resolution, copies)


def source(p: Distribution, rows: Rows, origin: Array) -> Source:
    p = atoms.split(p)
    return _source(p, _kind(p.continuous).source(p.continuous, rows, origin), rows, origin)


def partition(p: Distribution, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
    parts, valid = _split(p)
    spread = _kind(parts.continuous).partition(parts.continuous, rows, accuracy, key)
    most = min(parts.masses.shape[-1], round(MOST_ATOMS * max(accuracy.resolution, 1)))
    return unless_zero(
        (parts.masses,), lambda: _beside(parts, spread, valid, rows=rows, most=most), spread
    )


def _kind(continuous: Distribution) -> Any:
    return grid if grid.claims(continuous) else line


@interpreted()
def _split(p: Distribution) -> tuple[WithAtoms, Array]:
    return atoms.split(p), structure.is_valid(p)


def _source(p: WithAtoms, spread: Source, rows: Rows, origin: Array) -> Source:
    held = Atoms(leading(p.positions, rows), leading(p.masses, rows), None)
    log_rest = jnp.log(jnp.where(p.rest > 0, p.rest, 1)) + jnp.where(p.rest > 0, 0, -jnp.inf)
    edges = [held.places - origin] + ([] if spread.edges is None else [spread.edges])
    return Source(
        lambda y: spread.log_density(y) + log_rest.astype(rows.dtype),
        jnp.concatenate(edges),
        atoms=held,
        differentiated=rows.differentiated,
    )


@stage("rows", "most")
def _beside(p: WithAtoms, spread: Partition, valid: Array, *, rows: Rows, most: int) -> Partition:
    """The cells of the continuous part, with one distinct atom after another put among them."""
    fixed, zero = lax.stop_gradient(p), jnp.zeros_like(spread.scale)
    positions, masses = leading(fixed.positions, rows), leading(fixed.masses, rows)
    rest, peak = fixed.rest + zero, spread.highest + jnp.log(spread.scale)
    log_rest, log_thickness = (
        jnp.log(jnp.where(rest > 0, rest, 1)),
        -GAP - peak.clip(max=HIGHEST_PEAK),
    )

    # The cells' heights become the whole distribution's own.
    own: Any = spread.cells.lowered(spread.reference - jnp.log(spread.scale) - log_rest)
    own = dataclasses.replace(own, right=jnp.where(rest > 0, own.right, own.left))
    capacity, kind = capacity_for(spread.stack.capacity + 2 * most), _with_atoms(own)
    spare = [(0, capacity - spread.stack.capacity)] + [(0, 0)] * zero.ndim
    arrays = [jnp.pad(a + zero, spare) for a in jax.tree.leaves(own)]
    cells = kind(*arrays, *[jnp.zeros_like(arrays[0])] * 2)

    def after(last: Array) -> Array:
        return jnp.where((masses > 0) & (positions > last), positions, jnp.inf).min(0)

    def insert(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, place, cells, found = state
        mass = jnp.where(positions == place, masses, 0).sum(0)
        y, height = place - spread.origin, own.height_of(jnp.log(mass) - log_thickness)
        atom = jax.tree.map(lambda _: zero, cells)
        thickness = jnp.exp(log_thickness)
        atom = dataclasses.replace(atom, left=y, right=y, start=height, end=height)
        atom = dataclasses.replace(atom, thickness=thickness, place=place)
        cells = loops.where(place < jnp.inf, _inserted(cells, atom), cells)
        return count + 1, after(place), cells, loops.put(found, count, (place[None], mass[None]))

    none = jnp.zeros((most, *zero.shape), zero.dtype)
    count, beyond, cells, found = lax.while_loop(
        lambda state: (state[0] < most) & loops.largest(state[1] < jnp.inf),
        insert,
        (jnp.int32(0), after(zero - jnp.inf), cells, (none, none)),
    )
    whole = summarised(
        Stack(cells, spread.stack.used + 2 * count),
        spread.source and _source(p, spread.source, rows, spread.origin),
        {Cause.BAD_PARAMETERS: ~valid, Cause.TOO_MANY_CELLS: beyond < jnp.inf},
        tolerance=1e-3,
        floor=spread.floor,
        origin=spread.origin,
        tail=spread.tail,
        rounding=spread.rounding._replace(
            **{k: rest * getattr(spread.rounding, k) for k in ("mass", "pole_mass", "pole_entropy")}
        ),
        # Levels need their digits at the density's peak, and not at an atom.
        reference=jnp.log(spread.scale) + log_rest,
    )
    cause = jnp.where(spread.resolved, whole.cause, spread.cause)
    return whole.replace(
        atoms=Atoms(*found, jnp.exp(log_thickness)),
        missing=rest * spread.missing,
        cause=cause,
        resolved=cause == Cause.RESOLVED.value,
    )


def _with_atoms(cells: Any) -> Any:
    return StraightOrAtom if isinstance(cells, Straight) else CurvedOrAtom


def _inserted(cells: Any, atom: Any) -> Any:
    """`cells` with `atom` after the last one that begins by it, and that one cut in two."""
    index = jnp.arange(len(cells.left)).reshape(-1, *[1] * atom.left.ndim)
    at = jnp.where((cells.width > 0) & (cells.left <= atom.left), index, 0).max(0)
    held = loops.pick(cells, at)
    cut = jnp.clip(atom.left, held.left, held.right)
    before, behind = held.part(held.left, cut), held.part(cut, held.right)
    behind = dataclasses.replace(behind, thickness=jnp.zeros_like(cut))
    found = loops.where(index < at, cells, jax.tree.map(lambda a: jnp.roll(a, 2, 0), cells))
    for offset, cell in enumerate((before, atom, behind)):
        found = loops.where(index == at + offset, cell, found)
    return found

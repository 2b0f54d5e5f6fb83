"""Values that hold a mass of their own, which smoothing would hand to their neighbours.

They are taken out of the sample, and come back as bars on the estimate of the rest. On a lattice
a bar is one step wide. Elsewhere it is a spike, which stands for an atom. Where a row has only a
few values, each of them is a bar, and there is no rest.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from questjax.draws.line.rows import Sorted
from questjax.draws.line.sample import FLOATS, Sample
from questjax.draws.line.smoothing import NARROWEST
from questjax.runtime import rounded_up

# A heap has twice the draws of the values near it and this many more, times the factor by which a
# sampler's repeats raise the noise. The runs of such a sampler then seldom pass for one.
HEAP_DRAWS = 6
# A lighter heap than this share of the mass changes no volume by much.
HEAP_SHARE = 0.01
# Values this many places away are the measure, so that two heaps side by side are both seen.
NEIGHBOUR = 2
# Few values are up to 2 n^(1/3), the bars of a good histogram, but always up to this many.
FEW_VALUES = 8
# Off a lattice they must also have been drawn this often on average.
DRAWS_PER_ATOM = 10
# A spike's width, as a share of the finest detail in the draws.
SPIKE = 1e-3
# A spike at zero is as wide as one here, so that its height and variance fit in float32.
NEAR_ZERO = 1e-9
# Equal bars are ranked by steps of this share of their mass, far more than a float's rounding, so
# that a region takes just as many of them as it needs.
TIE_BREAK = 1e-4


class Heaps(NamedTuple):
    """A fixed number of slots, of which those with no mass are unused."""

    place: Array
    mass: Array
    width: Array
    lattice: Array
    everything: Array  # whether they hold all the draws

    @property
    def atoms(self) -> Array:
        return jnp.where((self.mass > 0) & ~self.lattice, self.place, jnp.nan)

    @property
    def lowest(self) -> Array:
        """The height of the lowest spike."""
        return jnp.where(jnp.isnan(self.atoms), jnp.inf, self.mass / self.width).min()


def slots(draws: int) -> int:
    return FEW_VALUES * math.ceil(2 * rounded_up(draws) ** (1 / 3) / FEW_VALUES - 1e-9)


def are_absent(row: Sorted) -> Array:
    """Whether this is a good row that surely has no heap, for which a smaller program will do."""
    values, index = row.values, jnp.arange(len(row.values))
    distinct = 1 + (values[1:] != values[:-1]).sum(dtype="int32")
    runs = (values[HEAP_DRAWS:] == values[:-HEAP_DRAWS]) & (index[HEAP_DRAWS:] < row.count)
    are_few = distinct <= jnp.clip(row.count - 1, 1, slots(len(values)))
    return ~(row.whole | are_few | runs.any() | jnp.isnan(row.low))


def split(sample: Sample, row: Sorted, counting: Array) -> tuple[Heaps, Array]:
    """The heaps of a weighted `sample`, and the weights of the rest.

    Unless `counting`, only a single value counts as few.
    """
    values, weights = lax.stop_gradient(sample.values), sample.weights
    assert weights is not None
    index = jnp.arange(len(values), dtype="int32")
    rank = jnp.cumulative_sum(jnp.diff(values) > 0, dtype="int32", include_initial=True)
    starts = jnp.full(len(values) + 1, sample.count).at[rank].min(index, indices_are_sorted=True)
    lengths, distinct = jnp.diff(starts), rank[-1] + 1

    most = jnp.maximum(jnp.round(2 * jnp.cbrt(sample.count)), FEW_VALUES)
    atoms = sample.recurring & (sample.count >= DRAWS_PER_ATOM * distinct)
    few = (distinct == 1) | (counting & (distinct <= most) & (sample.lattice | atoms))
    beside = jnp.pad(lengths, NEIGHBOUR)
    # A heap leaves as many draws behind as its neighbours have, or it would leave a hole.
    usual = jnp.where(few, 0, jnp.maximum(beside[: -2 * NEIGHBOUR], beside[2 * NEIGHBOUR :]))
    stands_out = few | (lengths > 2 * usual + HEAP_DRAWS * sample.repetition)
    excess, chosen = lax.top_k(
        jnp.where(stands_out, lengths - usual, 0).astype("float32"), slots(len(values))
    )

    running = jnp.cumulative_sum(weights, include_initial=True)
    first, stop = starts[chosen + 1] - excess.astype("int32"), starts[chosen + 1]
    mass = (running[stop] - running[first]) / running[-1]
    mass = jnp.where(few | (mass >= HEAP_SHARE), mass, 0)
    kept = starts[1:].at[chosen].set(jnp.where(mass > 0, first, stop), unique_indices=True)
    rest = jnp.where(index < kept[rank], weights, 0)

    place, lattice = values[starts[chosen].clip(max=len(values) - 1)], sample.lattice
    eps, farthest = jnp.finfo(values.dtype).eps, jnp.where(mass > 0, jnp.abs(place), 0).max()
    # A spike that is moved afterwards must still be several floats wide.
    finest = jnp.maximum(
        FLOATS * eps * (farthest + row.shift), NARROWEST * (values[-1] - values[0])
    )
    spacing, finest = lax.stop_gradient((sample.spacing, finest))
    # Spikes share one width, so that their heights are in the order of their masses.
    width = jnp.maximum(jnp.where(lattice, spacing, SPIKE * spacing), finest)
    # The spike of equal draws is narrow enough for all of it to round to their value.
    width = jnp.where(width > 0, width, eps / 4 * jnp.maximum(jnp.abs(row.origin), NEAR_ZERO))
    # Far enough out, floats have no room for a bar of width one.
    mass = jnp.where(row.whole & few & (width > 1), jnp.nan, _untied(place, mass))
    return Heaps(place, mass, width, lattice, ~(rest > 0).any()), rest


def _untied(place: Array, mass: Array) -> Array:
    """`mass`, with equal ones ranked by their distance from the largest. Their sum stays."""
    offset = place - place[mass.argmax()]
    distance = jnp.abs(offset)
    nearer = jnp.where(
        distance == distance[:, None],
        jnp.sign(offset - offset[:, None]),
        jnp.sign(distance - distance[:, None]),
    )
    equal = jnp.abs(mass - mass[:, None]) <= TIE_BREAK / 10 * mass
    return mass * (1 + TIE_BREAK / 2 * (equal * nearer).sum(-1))


def restore(heaps: Heaps, nodes: Array, density: Array) -> tuple[Array, Array]:
    """The nodes and heights of the normalised `density` of the rest, with the bars on top."""
    used, width = heaps.mass != 0, heaps.width
    low, high = lax.stop_gradient((nodes[0], nodes[-1]))
    # Neighbours on a lattice get their common edge by one formula, so that no gap opens.
    step = jnp.round((heaps.place - heaps.place[0]) / width)
    sides = jnp.array([[-0.5], [0.5]], nodes.dtype)
    edges = jnp.where(
        heaps.lattice, heaps.place[0] + (step + sides) * width, heaps.place + sides * width
    )
    # At an end of the rest, a spike moves inside, and a wider bar is cut.
    inward = jnp.maximum(low - edges[0], 0) - jnp.maximum(edges[1] - high, 0)
    inside = jnp.clip(edges + jnp.where(heaps.lattice, 0, inward), low, high)
    edges = jnp.where(heaps.everything, edges, inside)
    nodes = jnp.where(heaps.everything, edges[0, 0], nodes)
    density = jnp.where(heaps.everything, 0, density * (1 - heaps.mass.sum()))
    # Unused slots lie on a node, where they add cells of no width.
    left, right = edges = jnp.where(used, edges, nodes[len(nodes) // 2])
    heights = heaps.mass / jnp.where(used, right - left, 1)

    below = jnp.interp(edges.ravel(), nodes, density)
    nodes = jnp.concatenate([nodes, edges.ravel(), edges.ravel()])
    order = jnp.argsort(nodes)
    nodes, density = nodes[order], jnp.concatenate([density, below, below])[order]
    # Of equal nodes, the last has the height to their right, and the others that to their left.
    opens = (jnp.diff(nodes, append=nodes[-1]) > 0) | (nodes == nodes[0])
    at = nodes[:, None]
    under = jnp.where(opens[:, None], (left <= at) & (at < right), (left < at) & (at <= right))
    return nodes, density + (under * heights).sum(-1)

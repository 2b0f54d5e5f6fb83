"""One row of sorted draws: its quantiles, its ties, and the mass between any two points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Draws were rounded to a lattice if this share of the gaps between them are the smallest gap.
ON_LATTICE = 0.25
# Fewer values than this are no sign of rounding, so each is spread over a small part of the gap.
LATTICE_VALUES = 4
UNROUNDED_SPREAD = 1 / 16
# The values themselves are a lattice if half the gaps, and this many, are the smallest.
LATTICE_GAPS = 3
# Nodes must be this many floats apart to describe a shape.
FLOATS = 4


class Bins(NamedTuple):
    """The share of the weight in each cell, and what the noise in it depends on."""

    mass: Array
    squares: Array | None  # of the shares of a cell's draws; None if those are all equal
    size: Array  # the number of equal, independent draws that are worth as much
    repetition: Array  # the factor by which repeated draws raise the variance of a count


class Sample(NamedTuple):
    """The first `count` values are ascending draws. The rest repeat the last, with no weight."""

    values: Array
    weights: Array | None
    count: Array  # type: ignore[assignment]
    spacing: Array  # the width that each draw is spread over, which undoes rounding
    repetition: Array
    recurring: Array  # whether most values were drawn more than once
    lattice: Array  # whether those values are also evenly spaced

    @property
    def size(self) -> Array:
        """Kish's effective number of draws, less what repeats take away."""
        if self.weights is None:
            return self.count / self.repetition
        return self.weights.sum() ** 2 / (self.weights**2).sum() / self.repetition

    def resolution(self, at: Array) -> Array:
        """The finest detail that the draws can show near `at`."""
        return jnp.maximum(self.spacing, FLOATS * jnp.finfo(at.dtype).eps * jnp.abs(at))

    def quantiles(self, shares: Array) -> Array:
        """The draws at these `shares` of the way from the smallest to the largest, by weight."""
        if self.weights is None:
            return self.values.at[(0.5 + shares * (self.count - 1)).astype(int)].get(mode="clip")
        ends, weighs = jnp.cumsum(self.weights), self.weights > 0
        first, last = weighs.argmax(), len(weighs) - 1 - weighs[::-1].argmax()
        start, stop = self.weights[first] / 2, ends[-1] - self.weights[last] / 2
        index = jnp.searchsorted(ends, start + shares * (stop - start), "right")
        index = jnp.where(shares == 0, first, jnp.where(shares == 1, last, index))
        return self.values[jnp.clip(index, first, last)]

    def binned(self, edges: Array) -> Bins:
        """The draws between `edges`. The outer two cells take whatever spreads beyond them."""
        values, inner = lax.stop_gradient((self.values, edges[1:-1]))
        spacing = lax.stop_gradient(self.resolution(inner))
        start, stop = jnp.searchsorted(
            values, jnp.stack([inner - spacing / 2, inner + spacing / 2])
        )
        start, stop = jnp.minimum(start, self.count), jnp.minimum(stop, self.count)
        # The draws from `start` to `stop` straddle the edge, and are all the same value.
        passed = jnp.clip(0.5 + (inner - values.at[start].get(mode="clip")) / spacing, 0, 1)

        def between(before: Array, after: Array, whole: Array) -> Array:
            below = before + passed * (after - before)
            return jnp.maximum(jnp.diff(below, prepend=0, append=whole), 0)

        def summed(terms: Array) -> Array:
            running = jnp.cumulative_sum(terms, include_initial=True)
            return between(running[start], running[stop], running[-1])

        if self.weights is None:
            mass, squares = between(start, stop, self.count) / self.count, None
        else:
            total = self.weights.sum()
            mass, squares = summed(self.weights) / total, summed(self.weights**2) / total**2
        return Bins(mass, squares, self.size, self.repetition)


def describe(values: Array, weights: Array | None, count: Array, whole: Array | bool) -> Sample:
    """Tell rounding, whose ties are independent draws, from repeats such as a sampler's."""
    gaps = jnp.diff(values, append=values[-1])
    differs = gaps > 0
    smallest = jnp.where(differs, gaps, values[-1] - values[0]).min()
    ties = ~differs[:-1] & (
        jnp.arange(1, len(values)) < count if weights is None else weights[1:] > 0
    )
    runs = ties & jnp.append(True, differs[:-1])[:-1]
    steps, short, tied, repeated = (
        a.astype(values.dtype).sum()
        for a in (differs, differs & (gaps < 1.5 * smallest), ties, runs)
    )
    rounded = (short >= ON_LATTICE * steps) | whole
    # Rejections give runs of geometric length. Counting runs too keeps an atom out of the rate.
    rate = jnp.where(rounded, 0, jnp.minimum(repeated / (steps + 1), tied / (tied + steps + 1)))
    spacing = jnp.where(steps + 1 < LATTICE_VALUES, UNROUNDED_SPREAD * smallest, smallest)
    recurring = 2 * repeated > steps
    lattice = recurring & (short >= jnp.maximum(steps / 2, LATTICE_GAPS))
    spacing, repetition = jnp.where(whole, 1, spacing), (1 + rate) / (1 - rate)
    return Sample(values, weights, count, spacing, repetition, recurring, lattice | whole)

"""One row of sorted draws: its quantiles, its ties, and the mass between any two points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Draws were rounded to a lattice if this share of the gaps between them are the smallest gap.
ON_LATTICE = 0.25
# Fewer values than this are no sign of rounding, so each is spread over a small part of the gap.
LATTICE_VALUES = 4
UNROUNDED_SPREAD = 1 / 16
# Nodes must be this many floats apart to describe a shape.
FLOATS = 4


class Tally(NamedTuple):
    """The share of the weight in each cell, and what the noise in it depends on."""

    mass: Array
    squares: Array | None  # of the shares of a cell's draws; None if those are all equal
    size: Array  # the number of equal, independent draws that are worth as much
    repetition: Array  # the factor by which repeated draws raise the variance of a count


class Sample(NamedTuple):
    """Ascending draws. Any that have no weight come last, and equal the largest that has."""

    values: Array
    weights: Array | None
    pitch: Array  # the width that each draw is spread over, which undoes rounding
    repetition: Array

    @property
    def size(self) -> Array:
        """Kish's effective number of draws, less what repeats take away."""
        if self.weights is None:
            return len(self.values) / self.repetition
        return self.weights.sum() ** 2 / (self.weights**2).sum() / self.repetition

    def grain(self, at: Array) -> Array:
        """The finest detail that the draws can show near `at`."""
        return jnp.maximum(self.pitch, FLOATS * jnp.finfo(at.dtype).eps * jnp.abs(at))

    def quantiles(self, count: int) -> Array:
        """Draws at `count` even steps of weight, from the smallest to the largest."""
        steps = jnp.linspace(0, 1, count, dtype=self.values.dtype)
        if self.weights is None:
            index = (0.5 + steps * (len(self.values) - 1)).astype(int)
        else:
            ends = jnp.cumsum(self.weights)
            first, last = self.weights[0] / 2, self.weights[(self.weights > 0).sum() - 1] / 2
            index = jnp.searchsorted(ends, first + steps * (ends[-1] - first - last), "right")
        return self.values.at[index.at[0].set(0).at[-1].set(len(self.values))].get(mode="clip")

    def tally(self, edges: Array) -> Tally:
        """The draws between `edges`. The outer two cells take whatever spreads beyond them."""
        values, inner = lax.stop_gradient((self.values, edges[1:-1]))
        pitch = lax.stop_gradient(self.grain(inner))
        start, stop = jnp.searchsorted(values, jnp.stack([inner - pitch / 2, inner + pitch / 2]))
        # The draws from `start` to `stop` straddle the edge, and are all the same value.
        passed = jnp.clip(0.5 + (inner - values.at[start].get(mode="clip")) / pitch, 0, 1)

        def between(before: Array, after: Array, whole: Array | int) -> Array:
            below = before + passed * (after - before)
            return jnp.maximum(jnp.diff(below, prepend=0, append=whole), 0)

        def summed(terms: Array) -> Array:
            running = jnp.cumulative_sum(terms, include_initial=True)
            return between(running[start], running[stop], running[-1])

        if self.weights is None:
            mass, squares = between(start, stop, len(values)) / len(values), None
        else:
            total = self.weights.sum()
            mass, squares = summed(self.weights) / total, summed(self.weights**2) / total**2
        return Tally(mass, squares, self.size, self.repetition)


def describe(values: Array, weights: Array | None, whole: bool) -> Sample:
    """Tell rounding, whose ties are independent draws, from repeats such as a sampler's."""
    gaps = jnp.diff(values, append=values[-1])
    differs = gaps > 0
    smallest = jnp.where(differs, gaps, values[-1] - values[0]).min()
    ties = ~differs[:-1] if weights is None else ~differs[:-1] & (weights[1:] > 0)
    runs = ties & jnp.append(True, differs[:-1])[:-1]
    steps, short, tied, repeated = (
        a.astype(values.dtype).sum()
        for a in (differs, differs & (gaps < 1.5 * smallest), ties, runs)
    )
    rounded = (short >= ON_LATTICE * steps) | whole
    # Rejections give runs of geometric length. Counting runs too keeps an atom out of the rate.
    rate = jnp.where(rounded, 0, jnp.minimum(repeated / (steps + 1), tied / (tied + steps + 1)))
    pitch = jnp.where(steps + 1 < LATTICE_VALUES, UNROUNDED_SPREAD * smallest, smallest)
    return Sample(
        values, weights, jnp.ones_like(pitch) if whole else pitch, (1 + rate) / (1 - rate)
    )

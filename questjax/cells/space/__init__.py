"""Densities in several dimensions: `elliptical` ones and their mixtures, and `sampled` others."""

import math

import numpy as np
from numpyro.distributions import Distribution, biject_to

from questjax.densities import structure

# Lattices serve up to this many dimensions. Beyond, results are Monte Carlo estimates.
MOST_LATTICE_DIMENSIONS = 3
# Points err at random, so their mass is checked more loosely than that of cells on a line.
MASS_TOLERANCE = 4e-3
# The smallest α leaves this much mass outside a lattice's region.
LATTICE_FLOOR = 1e-4
# Multiples of the powers of these irrational numbers fill a circle, or a sphere, most evenly.
GOLDEN, PLASTIC = (1 + math.sqrt(5)) / 2, 1.324717957244746


def dimension(p: Distribution) -> int:
    """The number of free coordinates: one less than its length for a point of a simplex."""
    return math.prod(free_shape(p)) if p.event_shape else 1


def free_shape(p: Distribution) -> tuple[int, ...]:
    transform = biject_to(p.support)
    # Bounds with batch axes lengthen the shape.
    rank = len(p.event_shape) + transform.domain.event_dim - transform.codomain.event_dim
    return transform.inverse_shape(p.event_shape)[-rank:]


def is_monte_carlo(p: Distribution) -> bool:
    return dimension(p) > MOST_LATTICE_DIMENSIONS


def refusal(p: Distribution) -> str | None:
    try:
        if not p.event_shape or (not structure.is_discrete(p) and biject_to(p.support)):
            return None
    except NotImplementedError:
        pass
    return (
        f"lives on {p.support}, and in several dimensions a support must be continuous and have "
        "coordinates"
    )


def directions(index: np.ndarray, d: int) -> np.ndarray:
    """Unit vectors (*index, d) of which any run of consecutive ones is evenly spread."""
    if d == 1:
        return ((-1.0) ** index)[..., None]
    angle = 2 * math.pi * index / (GOLDEN if d == 2 else PLASTIC)
    height = np.zeros(index.shape) if d == 2 else 2 * ((0.5 + index / PLASTIC**2) % 1) - 1
    ring = np.sqrt(1 - height**2)
    return np.stack([ring * np.cos(angle), ring * np.sin(angle), height][:d], -1)

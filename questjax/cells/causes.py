"""Why a row is NaN."""

import enum
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array


class Cause(enum.IntEnum):
    """Whether a row is resolved, and if not, why. Each prints in words, with what to do."""

    RESOLVED = 0
    BAD_PARAMETERS = enum.auto()
    TOO_MANY_CELLS = enum.auto()
    TOO_NARROW = enum.auto()
    MISSING_MASS = enum.auto()
    EXCESS_MASS = enum.auto()
    TOO_FEW_POINTS = enum.auto()
    ALPHA_OUT_OF_RANGE = enum.auto()
    UNSETTLED_TAIL = enum.auto()
    OVERFLOW = enum.auto()

    def __str__(self) -> str:
        return WORDS[self]


WORDS = {
    Cause.RESOLVED: "resolved",
    Cause.BAD_PARAMETERS: "a parameter is NaN or breaks its constraint: check the model's output",
    Cause.TOO_MANY_CELLS: "the density has too many peaks, jumps or atoms: raise resolution",
    Cause.TOO_NARROW: "a peak or the region is only a few floats wide: subtract an offset, take a "
    "smaller alpha, or turn on jax_enable_x64",
    Cause.MISSING_MASS: "some mass was not found: normalise log_prob, or name its light peaks with "
    "questjax.landmarks.register",
    Cause.EXCESS_MASS: "the mass is above one: normalise log_prob or, if it has lost its digits, "
    "turn on jax_enable_x64",
    Cause.TOO_FEW_POINTS: "a few points carry the mass, as in very heavy tails: raise resolution, "
    "or use monte_carlo_volume",
    Cause.ALPHA_OUT_OF_RANGE: "alpha is not below 1, or is further out than the tails were "
    "followed: take a larger one",
    Cause.UNSETTLED_TAIL: "the integral depends on a tail that is not yet a power law: pass trim",
    Cause.OVERFLOW: "the volume is beyond the range of floats: rescale, or use monte_carlo_volume",
}


def first(failures: Mapping[Cause, Any], otherwise: Any = Cause.RESOLVED.value) -> Array:
    """In each row, the code of the first of `failures` that holds."""
    found = jnp.asarray(otherwise, "int32")
    for cause, holds in reversed(list(failures.items())):
        found = jnp.where(holds, cause.value, found)
    return found

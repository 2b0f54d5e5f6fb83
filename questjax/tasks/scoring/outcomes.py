"""What every kind of outcome answers, and the little that the kinds share."""

from typing import Any, Protocol

import jax
import numpy as np
from numpyro.distributions import Distribution

import questjax as qj
from questjax.models import Fitted
from questjax.tasks.scoring.blocks import Columns

# Outcomes further from 0 than this many standard deviations are moved there for the model.
# Nearer ones keep five digits of their spread in float32.
MAX_DISTANCE = 30
# The edge of a region is rounded to about this many digits of the region's size.
DIGITS = 5
# A mode has missed if the outcome is further off than this many standard deviations of the target.
WINDOW = 0.1


class Outcomes(Protocol):
    """The targets of a table. A fit learns y − `offset`, and every answer is in y's own terms."""

    @property
    def offset(self) -> Any: ...

    @property
    def lowest(self) -> float:
        """The least conformity that a region can reach down to."""

    @property
    def notes(self) -> list[str]: ...

    def levels(self, fitted: Fitted, x: np.ndarray, y: np.ndarray) -> Columns:
        """Each outcome's `level` in its row's predictive, and its `conformity`."""

    def modes(self, fitted: Fitted, x: np.ndarray) -> np.ndarray:
        """The most likely outcome of each row."""

    def regions(self, fitted: Fitted, x: np.ndarray, least: float) -> Columns:
        """The `volume` and `intervals` of the outcomes whose conformity is at least `least`."""

    def covers(self, fitted: Fitted, x: np.ndarray, regions: Columns, y: np.ndarray) -> np.ndarray:
        """Whether each of the `regions` holds its row's outcome."""

    def shapes(self, fitted: Fitted, x: np.ndarray, regions: Columns) -> list[Any]:
        """Each of the `regions` as nested lists of numbers, or None if it has no such form."""

    def uncertainties(self, fitted: Fitted, x: np.ndarray, alpha: float) -> Columns:
        """The local `aleatoric`, `epistemic` and `total`, and the mode's `score`."""


def offset_of(y: np.ndarray) -> np.ndarray:
    """For each target, 0 or else its value nearest to 0."""
    nearest = np.clip(0, y.min(0), y.max(0))
    return np.where(np.abs(nearest) > MAX_DISTANCE * y.std(0), nearest, 0.0)


def as_learnt(y: np.ndarray, offset: Any) -> np.ndarray:
    """Outcomes on the members' own axis and in their precision, with 0 in the gaps."""
    with np.errstate(over="ignore"):
        return np.nan_to_num((y - offset).astype(jax.dtypes.canonicalize_dtype(float)))


def rounding_scale(size: np.ndarray) -> np.ndarray:
    """The power of ten by which to round lengths of about `size` to their deserved digits."""
    size = np.where(np.isfinite(size) & (size > 0), size, 1.0).astype(float)
    return 10.0 ** np.maximum(DIGITS - np.floor(np.log10(size)), 0)


def miss_window(y: np.ndarray) -> np.ndarray:
    """How far an outcome may lie from the mode and still count as a hit."""
    return WINDOW * np.nanstd(y, axis=0)


def block_uncertainties(members: Distribution, judged: Distribution, alpha: float) -> dict:
    """The measures of `members`, and the score of the mode of those that are `judged`."""
    local = qj.uncertainty(members, alpha=alpha, measures=["local"]).local
    return local._asdict() | {"score": qj.mode_risk(judged)}

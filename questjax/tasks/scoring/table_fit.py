"""All that is kept of a training table, and what it answers for new rows."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from questjax.data.encoding import Encoding, as_frame, encode, find_column
from questjax.data.tables.reading import Dialect
from questjax.models import Fitted, Model
from questjax.tasks.scoring.blocks import Columns, taken
from questjax.tasks.scoring.coverage import Calibration, Coverage
from questjax.tasks.scoring.outcomes import Outcomes
from questjax.tasks.scoring.training import check_alpha, is_known, values_of

# A new row is an extrapolation if an input passes the training range by this share of the range.
EXTRAPOLATION = 0.25


class TableFit(NamedTuple):
    """An encoding, a fit and its calibration. Call it with JAX's x64 mode set as in `x64`."""

    dialect: Dialect | None
    columns: tuple[Hashable, ...] | None  # of the training table, unless it was an array
    encoding: Encoding
    input_range: np.ndarray  # the lowest and the highest of each encoded input
    targets: tuple[Hashable, ...]
    outcomes: Outcomes
    model: Model
    fitted: Fitted
    x64: bool
    alpha: float
    calibration: Calibration
    coverage: Coverage
    notes: tuple[str, ...]

    def regions(self, x: np.ndarray, alpha: float) -> Columns:
        """The calibrated region of each row. Rows that are repeated are measured once."""
        check_alpha(alpha)
        distinct, inverse = np.unique(x, axis=0, return_inverse=True)
        found = self.outcomes.regions(self.fitted, distinct, self.calibration.cutoff(alpha))
        regions = taken(found, inverse.ravel())
        warn_of_unresolved(regions["volume"])
        return regions

    def score(self, x: np.ndarray, y: np.ndarray, alpha: float) -> Columns:
        """Every result for new rows. Their outcomes, NaN where unknown, only serve as a check."""
        outcomes, fitted = self.outcomes, self.fitted
        regions = self.regions(x, alpha)
        columns = regions | outcomes.uncertainties(fitted, x, alpha)
        columns |= {"row": np.arange(len(x)), "mode": outcomes.modes(fitted, x), "observed": y}
        if not np.isnan(y).all():
            columns |= outcomes.levels(fitted, x, y)
            columns["covered"] = outcomes.covers(fitted, x, regions, y)
            columns["calibrated_level"] = self.calibration.level(columns["conformity"])
        return columns


def new_inputs(encoding: Encoding, input_range: np.ndarray, table: Any) -> np.ndarray:
    """The encoded inputs of new rows, with a warning if they lie far from the training rows."""
    x = encode(encoding, values_of(table))
    low, high = input_range
    outside = (x < low - EXTRAPOLATION * (high - low)) | (x > high + EXTRAPOLATION * (high - low))
    if outside.any():
        warnings.warn(
            f"new rows ({outside.any(1).sum():,}) lie far outside the training range, most often "
            f"in {encoding.names[outside.sum(0).argmax()]!r}: calibration does not cover them",
            stacklevel=3,
        )
    return x


def new_outcomes(targets: tuple[Hashable, ...], table: Any, notes: list[str]) -> np.ndarray:
    """The outcomes that new rows came with, and NaN throughout a row that lacks any."""
    frame = as_frame(values_of(table))
    try:
        cells = frame[[find_column(frame, name) for name in targets if name is not None]]
    except ValueError:
        cells = frame[[]]
    y = np.full((len(frame), len(targets)), np.nan)
    if cells.shape[1] == len(targets):
        y[:] = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        if odd := np.sum(~np.isfinite(y) & cells.notna().to_numpy()):
            notes.append(f"new outcomes that are not numbers ({odd:,}) are left out of the checks")
    y[~np.isfinite(y).all(1)] = np.nan
    return y[:, 0] if len(targets) == 1 else y


def warn_of_unresolved(results: np.ndarray) -> None:
    if unresolved := np.sum(~is_known(results)):
        warnings.warn(f"rows whose density is unresolved ({unresolved:,}) get NaN", stacklevel=4)

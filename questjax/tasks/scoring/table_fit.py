"""All that is kept of a training table, and what it answers for new rows."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from questjax.data.encoding import Encoding, as_frame, find_column, typed_values
from questjax.data.tables.reading import Dialect
from questjax.models import Fitted, Model
from questjax.tasks.scoring.blocks import Columns, joined, taken
from questjax.tasks.scoring.coverage import Calibration, Coverage, Strangers
from questjax.tasks.scoring.novelty import Seen
from questjax.tasks.scoring.outcomes import Outcomes
from questjax.tasks.scoring.training import check_alpha, is_known, values_of


class Rows(NamedTuple):
    """New rows: their encoded inputs, and how new they are to the fit."""

    x: np.ndarray
    levels: np.ndarray


class TableFit(NamedTuple):
    """An encoding, a fit and its calibration. Call it with JAX's x64 mode set as in `x64`."""

    dialect: Dialect | None
    columns: tuple[Hashable, ...] | None  # of the training table, unless it was an array
    encoding: Encoding
    seen: Seen
    targets: tuple[Hashable, ...]
    outcomes: Outcomes
    model: Model
    fitted: Fitted
    x64: bool
    alpha: float
    calibration: Calibration  # of familiar rows
    strangers: Strangers
    coverage: Coverage
    notes: tuple[str, ...]

    def rows(self, table: Any) -> Rows:
        values = typed_values(self.encoding, values_of(table))
        return Rows(self.encoding.inputs(values), self.seen.levels(self.encoding, values))

    def check(self, alpha: float) -> None:
        check_alpha(alpha)
        if alpha < self.alpha:
            self.calibration.require(alpha)

    def calibrations(self, rows: Rows, alpha: float) -> list[tuple[np.ndarray, Calibration]]:
        """Each calibration with the places of the rows that it serves. The others are declined."""
        self.check(alpha)
        kinds, kind = np.unique(rows.levels, axis=0, return_inverse=True)
        served = []
        for place, levels in enumerate(kinds):
            found: Calibration | None = self.calibration
            if levels.any():
                found = self.strangers.like(levels, self.calibration, alpha)
            if found and (not levels.any() or found.cutoff(alpha) >= self.outcomes.lowest):
                served.append((np.flatnonzero(kind == place), found))
        return served

    def cutoffs(self, rows: Rows, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's least conformity, and why it gets no region, or "" if it gets one."""
        cutoffs, reasons = np.full(len(rows.x), np.nan), np.full(len(rows.x), "", object)
        for places, calibration in self.calibrations(rows, alpha):
            cutoffs[places] = calibration.cutoff(alpha)
        ways = np.array(self.seen.ways(self.encoding))
        for row in np.flatnonzero(np.isnan(cutoffs)):
            how = " and ".join(ways[rows.levels[row] > 0][:3])
            reasons[row] = f"{how}, and too few held-out rows were as new"
        return np.where(reasons == "", cutoffs, self.calibration.cutoff(alpha)), reasons

    def regions(self, rows: Rows, alpha: float) -> Columns:
        """The calibrated region of each row, or NaN. Rows that are repeated are measured once."""
        cutoffs, declined = self.cutoffs(rows, alpha)
        parts = []
        for cutoff in np.unique(cutoffs):
            distinct, inverse = np.unique(rows.x[cutoffs == cutoff], axis=0, return_inverse=True)
            parts.append(
                taken(self.outcomes.regions(self.fitted, distinct, cutoff), inverse.ravel())
            )
        regions = taken(joined(parts), np.argsort(np.argsort(cutoffs, kind="stable")))
        warn_of_unresolved(regions["volume"][declined == ""])
        for column in regions.values():
            column[declined != ""] = np.nan
        if len(reasons := declined[declined != ""]):
            message = f"declined rows ({len(reasons):,}) get NaN. In the first, {reasons[0]}"
            warnings.warn(message, stacklevel=3)
        return regions | {"declined": declined}

    def score(self, rows: Rows, y: np.ndarray, alpha: float) -> Columns:
        """Every result for new rows. Their outcomes, NaN where unknown, only serve as a check."""
        outcomes, fitted, x = self.outcomes, self.fitted, rows.x
        regions = self.regions(rows, alpha)
        columns = regions | outcomes.uncertainties(fitted, x, alpha)
        columns |= {"row": np.arange(len(x)), "mode": outcomes.modes(fitted, x), "observed": y}
        columns["checked"] = is_known(y) & (regions["declined"] == "")
        if columns["checked"].any():
            columns |= outcomes.levels(fitted, x, y)
            columns["covered"] = outcomes.covers(fitted, x, regions, y)
            columns["calibrated_level"] = np.full(len(x), np.nan)
            for own, calibration in self.calibrations(rows, alpha):
                columns["calibrated_level"][own] = calibration.level(columns["conformity"][own])
        return columns


def new_outcomes(fit: TableFit, table: Any, notes: list[str]) -> np.ndarray:
    """The outcomes that new rows came with, and NaN throughout a row that lacks any."""
    frame, targets = as_frame(values_of(table)), fit.targets
    frame = frame.drop(columns=list(fit.encoding.columns), errors="ignore")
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

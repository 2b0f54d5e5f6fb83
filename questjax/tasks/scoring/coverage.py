"""What held-out rows tell: where to cut regions, and how well those regions cover."""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from questjax.tasks.calibration import worst_tenth
from questjax.tasks.scoring.blocks import Columns
from questjax.tasks.scoring.dependence import independent_rows


class Calibration(NamedTuple):
    """Ascending held-out conformities, which tell as much as `independent` rows would."""

    conformities: np.ndarray
    independent: float

    def cutoff(self, alpha: float) -> float:
        """The conformity of rank αn + 1 − (1 − α) n / `independent`, rounded down.

        For independent rows that is α (n + 1), the rank of split conformal prediction. Its
        allowance for the new row, (1 − α) of one row's weight, grows to an independent row's.
        """
        count = len(self.conformities)
        if not is_enough(count, alpha):
            raise ValueError(
                f"alpha = {alpha:g} is too small for the {count:,} rows that calibrate regions: "
                f"it must be at least 1/{count + 1}. Fit with that alpha, or on more rows"
            )
        rank = alpha * count + 1 - (1 - alpha) * count / self.independent
        return float(self.conformities[np.clip(int(rank + 1e-9), 1, count) - 1])

    def level(self, new: np.ndarray) -> np.ndarray:
        """The conformal p-value of each `new` conformity."""
        below = np.searchsorted(self.conformities, np.nan_to_num(new, nan=-np.inf), side="right")
        return (below + 1) / (len(self.conformities) + 1)


class Coverage(NamedTuple):
    """How regions fared on `rows` outcomes that no fit had seen.

    They held a share `mean`, whose sampling error is `error`, and `worst_tenth` in the tenth of the
    rows where they hold least. The model's own regions held `uncalibrated`. `volume` is their mean.
    """

    rows: int
    mean: float
    error: float
    worst_tenth: float
    uncalibrated: float
    volume: float


def is_enough(rows: int, alpha: float) -> bool:
    """Whether so many held-out rows can exclude any outcome."""
    return alpha * (rows + 1) + 1e-9 >= 1


def calibrate(conformities: np.ndarray, groups: np.ndarray | None) -> Calibration:
    # A row that the engine could not resolve counts as a miss, which only widens the regions.
    conformities = np.where(np.isnan(conformities), -np.inf, conformities)
    return Calibration(np.sort(conformities), independent_rows(rankdata(conformities), groups))


def measure_coverage(
    checks: Columns, x: np.ndarray, groups: np.ndarray | None, alpha: float
) -> Coverage:
    """The coverage of the rows in `checks`. Their `row` is a place in `x` and in `groups`."""
    rows, covered = checks["row"], checks["covered"]
    groups = None if groups is None else groups[rows]
    features = np.column_stack([x[rows], checks["mode"], checks["volume"]])
    worst = worst_tenth(covered, features, groups=groups)
    return Coverage(
        len(rows),
        float(covered.mean()),
        float(np.sqrt(alpha * (1 - alpha) / independent_rows(covered, groups))),
        float(covered[worst].mean()) if worst.any() else np.nan,
        float(np.mean(checks["level"] > alpha)),
        float(np.nanmean(checks["volume"])),
    )

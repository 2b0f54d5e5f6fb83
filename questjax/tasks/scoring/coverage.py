"""What held-out rows tell: where to cut regions, and how well those regions cover."""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from questjax.tasks.calibration import worst_tenth
from questjax.tasks.scoring.blocks import Columns
from questjax.tasks.scoring.dependence import independent_rows

# Rows that are about as new as a row serve alone if this many fall outside their regions.
AMPLE_MISSES = 5
# A kind of row with this share of a table will come again, and is not declined for being rare.
COMMON_SHARE = 0.005


class Calibration(NamedTuple):
    """Ascending held-out conformities, which tell as much as `independent` rows would."""

    conformities: np.ndarray
    independent: float

    def require(self, alpha: float) -> None:
        """Refuse an `alpha` that these rows can't vouch for."""
        count, worth = len(self.conformities), round(self.independent)
        if not is_enough(worth, alpha):
            but = f", which tell as much as {worth:,} independent ones" * (worth < count)
            raise ValueError(
                f"alpha = {alpha:g} is too small for the {count:,} rows that calibrate regions"
                f"{but}: it must be at least 1/{worth + 1}, or the table larger"
            )

    def cutoff(self, alpha: float) -> float:
        """The conformity of rank αn + 1 − (1 − α) n / `independent`, rounded down.

        For independent rows that is α (n + 1), the rank of split conformal prediction. Its
        allowance for the new row, (1 − α) of one row's weight, grows to an independent row's.
        """
        count = len(self.conformities)
        rank = alpha * count + 1 - (1 - alpha) * count / self.independent
        return float(self.conformities[np.clip(int(rank + 1e-9), 1, count) - 1])

    def level(self, new: np.ndarray) -> np.ndarray:
        """The conformal p-value of each `new` conformity."""
        below = np.searchsorted(self.conformities, np.nan_to_num(new, nan=-np.inf), side="right")
        return (below + 1) / (len(self.conformities) + 1)


class Strangers(NamedTuple):
    """The held-out rows that were new to their fits in some way. They calibrate rows like them."""

    levels: np.ndarray  # (row, way), as `Seen.levels` gives them
    conformities: np.ndarray
    groups: np.ndarray
    shares: np.ndarray  # of the table: 0 for a row that was held out in order to be new

    def like(self, levels: np.ndarray, familiar: Calibration, alpha: float) -> Calibration | None:
        """The calibration of a row that is new by these `levels`, if any rows were as new."""
        at_least = (self.levels >= levels).all(1)
        # With the next level, the typical row is as far as the farthest of this one.
        alike = at_least & (self.levels <= levels + (levels > 0)).all(1)
        for rows, share in ((alike, alpha / AMPLE_MISSES), (at_least, alpha)):
            if len(np.unique(self.groups[rows])) > 1 and is_enough(rows.sum(), share):
                found = calibrate(self.conformities[rows], self.groups[rows])
                if is_enough(round(found.independent), alpha):
                    return found
        if self.shares[at_least].sum() < COMMON_SHARE or is_enough(at_least.sum(), alpha):
            return None
        # Too few to rank, so the region is the one that held them and every familiar row too.
        every = np.concatenate([self.conformities[at_least], familiar.conformities])
        return Calibration(np.sort(every[np.isfinite(every)]), 1 / alpha - 1)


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

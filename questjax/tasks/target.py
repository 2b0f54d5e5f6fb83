"""What a column of outcomes shows about the values that it can take."""

from typing import NamedTuple

import numpy as np

__all__: list[str] = []

# A target is counted if its middle half spans at most this many steps. Finer steps hardly show.
MAX_STEPS_IN_MIDDLE = 20
# An extreme value is a limit, like the top of a rating scale, once this many rows and this share
# of the rows sit on it. An exchangeable outcome passes any extreme once in n + 1 times at most.
PILE_ROWS, PILE_SHARE = 5, 0.01
# Each end of a region is rounded to about this many digits of the region's volume.
DIGITS = 5
# A mode has missed if the outcome is further off than this many standard deviations of the target.
WINDOW = 0.1


class Target(NamedTuple):
    """The model learns y − `offset`, so that float32 holds its digits. The rest is in y's terms."""

    offset: float
    bounds: tuple[float, float]
    step: float | None

    @property
    def shifted_bounds(self) -> tuple[float, float]:
        return self.bounds[0] - self.offset, self.bounds[1] - self.offset

    def restore(self, values: np.ndarray, volume: np.ndarray) -> np.ndarray:
        """The model's values as possible outcomes, with no more digits than they deserve."""
        values = np.asarray(values, float)
        if self.step is not None:
            steps = np.round((values + self.offset) / self.step)
            # Dividing gives 0.3 where multiplying gives 0.30000000000000004.
            exact = steps * self.step if self.step >= 1 else steps / (1 / self.step)
            return np.clip(exact, *self.bounds) + 0.0
        size = np.where(np.isfinite(volume) & (volume > 0), volume, 1.0)
        scale = 10.0 ** np.maximum(DIGITS - np.floor(np.log10(size)), 0)
        restored = np.round((values + self.offset) * scale) / scale
        # Many outcomes may sit on a bound, so no rounding may move an end off it.
        low, high = np.array(self.shifted_bounds, np.float32)
        restored = np.where(values.astype(np.float32) <= low, self.bounds[0], restored)
        return np.where(values.astype(np.float32) >= high, self.bounds[1], restored) + 0.0

    @property
    def notes(self) -> list[str]:
        low, high = self.bounds
        notes = [f"regions stay at or above {low:.12g}"] * bool(np.isfinite(low))
        notes += [f"regions stay at or below {high:.12g}"] * bool(np.isfinite(high))
        if self.step is not None:
            notes.append(f"regions hold multiples of {self.step:g} only, and volumes count them")
        return [f"as in the training outcomes, {note}" for note in notes]


def describe_target(y: np.ndarray) -> Target:
    """The offset, bounds and step of the outcomes `y`, whose gaps are NaN.

    >>> describe_target(np.repeat([1.0, 1.5, 2.0, 3.0], [2, 9, 9, 9]))
    Target(offset=1.0, bounds=(0.0, 3.0), step=0.5)
    """
    y = y[~np.isnan(y)]
    values, counts = np.unique(y, return_counts=True)
    low, high = float(values[0]), float(values[-1])
    piled = counts >= max(PILE_ROWS, PILE_SHARE * len(y))
    bounds = low if piled[0] else 0.0 if low >= 0 else -np.inf, high if piled[-1] else np.inf
    return Target(float(np.clip(0, low, high)), bounds, _step(y, values))


def miss_window(y: np.ndarray) -> float:
    """How far an outcome may lie from the mode and still count as a hit."""
    return WINDOW * float(np.nanstd(y))


def _step(y: np.ndarray, values: np.ndarray) -> float | None:
    if 2 * len(values) > len(y):
        return None
    middle = np.ptp(np.quantile(y, [0.25, 0.75]))
    # Six digits undo the rounding error in a difference such as 4.3 − 4.2.
    for step in (float(f"{np.diff(values).min():.6g}"), 1.0):
        multiples = values / step
        whole = np.round(multiples)
        on_steps = np.abs(multiples - whole).max() < 1e-6 and np.diff(whole).min() >= 1
        if on_steps and middle <= MAX_STEPS_IN_MIDDLE * step:
            return step
    return None

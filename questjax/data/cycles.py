"""The cycles of the calendar, as inputs: where a moment lies in its day, its week and its year."""

import numpy as np

__all__: list[str] = []

# For each cycle: its length in days, its harmonics, and the parts in which people count it.
# A day gets a second harmonic, since much of what people do peaks twice in it.
CYCLES = {"day": (1.0, (1, 2), 24), "week": (7.0, (1,), 7), "year": (365.2425, (1,), 12)}
# A cycle can be told from a trend only if a good part of it is seen twice.
MIN_TURNS = 1.5
# With fewer rows, more inputs would cost more than they tell.
MIN_ROWS = 30
# Dates on no more days of the month than this are monthly, and their weekday is an accident.
MONTH_ENDS = 4
# Day 0, the first of January 1970, was a Thursday. Monday is weekday 0.
FIRST_WEEKDAY, SATURDAY = 3, 5


def supported_cycles(days: np.ndarray) -> tuple[str, ...]:
    """The cycles that these moments, in days since 1970, go through and resolve.

    >>> supported_cycles(np.arange(100.0)), supported_cycles(np.arange(0, 700, 7.0))
    (('week',), ('year',))
    """
    moments = np.unique(days)
    if len(days) < MIN_ROWS or len(moments) < 2:
        return ()
    dates = np.floor(moments).astype(int).astype("datetime64[D]")
    monthly = len(np.unique(dates - dates.astype("datetime64[M]"))) <= MONTH_ENDS

    def is_supported(name: str) -> bool:
        length, _, parts = CYCLES[name]
        # Two parts may be one and the same, moved by summer time or by a leap year.
        seen = len(np.unique(np.round(moments / length * parts) % parts))
        resolved = seen > 2 or np.median(np.diff(moments)) <= length / 2
        long_enough = np.ptp(moments) >= MIN_TURNS * length
        return bool(resolved and long_enough and not (name == "week" and monthly))

    return tuple(filter(is_supported, CYCLES))


def cycle_names(cycles: tuple[str, ...]) -> list[str]:
    names = [
        f"{wave} {k} of the {c}"
        for c in cycles
        for k in CYCLES[c][1]
        for wave in ("sine", "cosine")
    ]
    return names + ["weekend"] * ("week" in cycles)


def cycle_inputs(cycles: tuple[str, ...], days: np.ndarray) -> list[np.ndarray]:
    """The columns that `cycle_names` names. A missing date gets 0, the centre of each circle."""
    inputs = []
    for name in cycles:
        length, harmonics, _ = CYCLES[name]
        # The longer cycles move by whole days, and leave the hours to the first.
        angle = 2 * np.pi * ((days if name == "day" else np.floor(days)) / length % 1)
        # Rounded, or a sine that is always 0 would become noise of unit variance.
        inputs += [wave(k * angle).round(6) for k in harmonics for wave in (np.sin, np.cos)]
    if "week" in cycles:
        inputs.append((np.floor(days) + FIRST_WEEKDAY) % 7 >= SATURDAY)
    return [np.nan_to_num(column.astype(float)) for column in inputs]

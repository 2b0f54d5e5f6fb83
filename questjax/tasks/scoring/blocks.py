"""Measure a fit's members over any number of rows, a block at a time."""

import logging
from collections.abc import Callable, Sequence

import jax
import numpy as np

from questjax.models import Fitted

# Only this many rows' members are held at a time, and progress is told after each such block.
BLOCK = 8192

Columns = dict[str, np.ndarray]

log = logging.getLogger("questjax")


def in_blocks(
    measure: Callable[..., dict], fitted: Fitted, x: np.ndarray, *more: np.ndarray, size: int = 0
) -> Columns:
    """The columns that `measure(members, *more)` gives, over all the rows of `x`.

    A measure that compiles for each number of rows sets a `size`, to which every block is padded.
    """
    blocks = []
    for start in range(0, len(x), size or BLOCK):
        if start and not start % BLOCK:
            log.info("%s of %s rows", f"{start:,}", f"{len(x):,}")
        rows = np.arange(start, start + size if size else min(start + BLOCK, len(x)))
        rows = np.minimum(rows, len(x) - 1)
        blocks.append(jax.device_get(measure(fitted.members(x[rows]), *(c[rows] for c in more))))
    return taken(joined(blocks), slice(len(x)))


def joined(parts: Sequence[Columns]) -> Columns:
    """The rows of all `parts`. Their intervals are padded with NaN to one number of pieces."""
    if "intervals" in parts[0]:
        most = max(part["intervals"].shape[1] for part in parts)
        parts = [part | {"intervals": _padded(part["intervals"], most)} for part in parts]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def taken(columns: Columns, rows: np.ndarray | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def without_padding(intervals: np.ndarray) -> np.ndarray:
    """`intervals` with no more pieces than some row has."""
    return intervals[:, ~np.isnan(intervals).all(axis=(0, 2))]


def _padded(intervals: np.ndarray, pieces: int) -> np.ndarray:
    widths = (0, 0), (0, pieces - intervals.shape[1]), (0, 0)
    return np.pad(intervals, widths, constant_values=np.nan)

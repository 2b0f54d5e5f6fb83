"""Measure a fit's members over any number of rows, in blocks of one size."""

import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from questjax.models import Fitted

# With one size, memory stays flat, and all folds and tables share one compilation.
BLOCK = 128
# The members of this many blocks are held at a time, and progress is told after each such wave.
WAVE = 64

Columns = dict[str, np.ndarray]

log = logging.getLogger("questjax")


def in_blocks(
    measure: Callable[..., dict],
    fitted: Fitted,
    x: np.ndarray,
    *more: np.ndarray,
    size: int = BLOCK,
) -> Columns:
    """The columns that `measure(members, *more)` gives, over all the rows of `x`."""
    x64 = is_x64()

    def block(start: int) -> tuple:
        rows = np.minimum(np.arange(start, start + size), len(x) - 1)
        return fitted.members(x[rows]), *(column[rows] for column in more)

    def run(arguments: tuple) -> Columns:
        # A thread does not inherit its caller's choice of precision.
        with jax.enable_x64(x64):
            return jax.device_get(measure(*arguments))

    # The first block compiles, once. The model stays in this thread, as NumPyro's handlers need.
    blocks, starts = [run(block(0))], range(size, len(x), size)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for first in range(0, len(starts), WAVE):
            if first:
                log.info("%s of %s rows", f"{starts[first]:,}", f"{len(x):,}")
            blocks += pool.map(run, map(block, starts[first : first + WAVE]))
    return taken(joined(blocks), slice(len(x)))


def joined(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def taken(columns: Columns, rows: np.ndarray | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def is_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)

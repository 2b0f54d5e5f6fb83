"""Timing a call, and a row of the benchmark's table."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

ALPHA = 0.1
ALPHAS = np.r_[ALPHA, np.linspace(0.01, 0.99, 30)]


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float, Any]:
    """The median time of `repeats` calls, what a first call took beyond that, and its result."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    usual = float(np.median(times[1:]))
    return usual, max(times[0] - usual, 0), result


def report(what: str, seconds: float, compiling: float | None = None, note: str = "") -> None:
    size, unit = (seconds * 1e6, "µs") if seconds < 1e-3 else (seconds * 1e3, "ms")
    size, unit = (seconds, "s") if seconds >= 1 else (size, unit)
    first = "" if compiling is None else f"{compiling:.1f} s"
    print(f"| {what} | {size:,.{int(size < 100)}f} {unit} | {first} | {note} |", flush=True)


def beside(peer: str, slow: float, fast: float, compiling: float) -> str:
    """How many times faster a row is, and from how many rows on that pays for compiling."""
    if fast >= slow:
        return f"{slow / fast:.2g} × {peer}; never breaks even"
    return f"{slow / fast:.0f} × {peer}; even at {max(compiling / (slow - fast), 1):,.0f} rows"


def sorted_volumes(density: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """The paper's Algorithm 1, with one sort for all α: thresholds and volumes."""
    descending = -np.sort(-density)
    last = np.searchsorted(np.cumsum(descending * cell), 1 - ALPHAS).clip(max=len(density) - 1)
    return descending[last], cell * (last + 1)

"""Compiling a call's programs side by side.

A plain call meets its programs one after another, so it would trace one, wait for XLA, and only
then find the next. Instead, once it meets one that isn't ready, it runs on as a *dry run*: every
program gives zeros, and XLA compiles in the background. Then the call is made again for real.
"""

import contextvars
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Seconds into a call after which too much has been computed to start again.
PATIENCE = 2.0


class _Attempt:
    def __init__(self) -> None:
        self.deadline, self.is_dry = time.monotonic() + PATIENCE, False


_attempt: contextvars.ContextVar[_Attempt | None] = contextvars.ContextVar("attempt", default=None)


def ahead_of(work: Callable[[], T]) -> T:
    """`work()`, which must have no effect but its result, since it may run twice."""
    if _attempt.get() is not None:
        return work()
    attempt = _Attempt()
    token = _attempt.set(attempt)
    try:
        try:
            with np.errstate(all="ignore"):
                result = work()
            if not attempt.is_dry:
                return result
        except Exception:
            # Zeros may fail a check. A real fault will come up again.
            if not attempt.is_dry:
                raise
        attempt.deadline, attempt.is_dry = 0.0, False
        with np.errstate(all="ignore"):
            return work()
    finally:
        _attempt.reset(token)


def begin() -> None:
    """Turn this call into a dry run, if it can be one."""
    if (attempt := _attempt.get()) is not None and time.monotonic() < attempt.deadline:
        attempt.is_dry = True


def is_on() -> bool:
    return (attempt := _attempt.get()) is not None and attempt.is_dry

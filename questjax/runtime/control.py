"""The choices that can be made between stages.

A plain call reads a flag from the device, and runs only what it needs. A program takes the path
that serves every row.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import lax

from questjax.runtime import dry_run, host, loops

T = TypeVar("T")


def when(condition: Any, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """`chosen()` if `condition` holds in any row. If that is known, only that branch is traced."""
    if host.is_traced(condition):
        return lax.cond(loops.largest(condition), chosen, other)
    return chosen() if np.asarray(condition).any() else other()


def shortcut(applies: Any, quick: Callable[[], T], general: Callable[[], T]) -> T:
    """`general()`, or else `quick()` if that is known to give the same in every row."""
    return quick() if host.if_known(applies, np.all, False) else general()


def unless_zero(values: tuple[Any, ...], work: Callable[[], T], otherwise: T) -> T:
    """`work()`, unless all `values` are known to be zero, which would make it come to nothing."""
    return work() if host.if_known(values, lambda v: any(map(np.any, v)), True) else otherwise


def escalate(attempt: Callable[[Any], tuple[T, Any]], *efforts: Any) -> T:
    """The result of `attempt(effort)`, which also says in which rows the effort was enough.

    A plain call takes the first that is enough for all. A program takes the last.
    """
    for effort in () if host.is_compiling() else efforts[:-1]:
        result, enough = attempt(effort)
        # A dry run's zeros must not set off the compiling of an effort that is seldom needed.
        if dry_run.is_on() or host.if_known(enough, np.all, False):
            return result
    return attempt(efforts[-1])[0]

"""Sharing the chunks of a plain call between the processor's cores."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from questjax.runtime import rehearsal

T = TypeVar("T")

# The settings that change a program, and that a `with` block sets for one thread alone.
SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
)
# Python's share of a chunk is about this small a part of its time, so more cores would only wait.
MOST_CORES = 8
# Threads for each core. A second one keeps it busy while the first waits for Python's lock.
PER_CORE = 2

_is_worker = contextvars.ContextVar("is_worker", default=False)


def settings() -> tuple[Any, ...]:
    """This thread's values of `SETTINGS`."""
    return tuple(setting.value for setting in SETTINGS)


def parallel_map(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`work` of each item, on all cores unless an enclosing map has them already.

    The results must all have one shape, since a rehearsal makes one stand for all.
    """
    some: list[T] = []

    def once_if_rehearsing(item: Any) -> T:
        if not (some and rehearsal.is_on()):
            some[:] = [result := work(item)]
            return result
        return some[0]

    if len(items) < 2 or _is_worker.get() or rehearsal.is_on():
        return list(map(once_if_rehearsing, items))
    run, pool = _as_in_this_thread(once_if_rehearsing), ThreadPoolExecutor(PER_CORE * cores())
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(task: Callable[[], T]) -> Future[T]:
    """Start `task` in a thread of its own, clear of any transformation that this one is under."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_in_this_thread(lambda _: task()), None)
    pool.shutdown(wait=False)
    return future


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, MOST_CORES)


def _as_in_this_thread(work: Callable[[Any], T]) -> Callable[[Any], T]:
    values, context = settings(), contextvars.copy_context()

    def run(item: Any) -> T:
        _is_worker.set(True)
        with contextlib.ExitStack() as stack:
            for setting, value, own in zip(SETTINGS, values, settings(), strict=True):
                if value != own:
                    stack.enter_context(setting(value))
            return work(item)

    return lambda item: context.copy().run(run, item)

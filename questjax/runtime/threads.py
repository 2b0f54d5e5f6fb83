"""Sharing the chunks of a plain call between the processor's cores."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from questjax.runtime import dry_run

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
# Starting a thread takes about as long as a small chunk, so they are kept from call to call.
_helpers = ThreadPoolExecutor(PER_CORE * MOST_CORES - 1, "questjax")


def settings() -> tuple[Any, ...]:
    """This thread's values of `SETTINGS`."""
    return tuple(setting.value for setting in SETTINGS)


def parallel_map(work: Callable[[Any], T], items: Sequence[Any], alone: bool = False) -> list[T]:
    """`work` of each item, on all cores unless `alone` or an enclosing map has them already.

    The results must all have one shape, since a dry run makes one stand for all.
    """
    results: dict[int, T] = {}
    waiting = list(reversed(range(len(items))))

    def take_turns() -> None:
        try:
            # A dry run needs one result. Once it begins, the rest would be thrown away.
            while not (results and dry_run.is_on()) and (index := _next(waiting)) is not None:
                results[index] = work(items[index])
        except BaseException:
            waiting.clear()
            raise

    if alone or len(items) < 2 or _is_worker.get() or dry_run.is_on():
        take_turns()
    else:
        _on_all_cores(take_turns, len(items))
    if dry_run.is_on() and results:
        return [results[min(results)]] * len(items)
    return [results[index] for index in range(len(items))]


def in_background(task: Callable[[], T]) -> Future[T]:
    """Start `task` in a thread of its own, clear of any transformation that this one is under."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_in_this_thread(task))
    pool.shutdown(wait=False)
    return future


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, MOST_CORES)


def _next(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


def _on_all_cores(task: Callable[[], None], most: int) -> None:
    """Run `task` here, and in those helpers that can start before it ends: `most` times at most."""
    run = _as_in_this_thread(task)
    helpers = [_helpers.submit(run) for _ in range(min(most, PER_CORE * cores()) - 1)]
    try:
        run()
    finally:
        started = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in started:
        helper.result()


def _as_in_this_thread(task: Callable[[], T]) -> Callable[[], T]:
    values, context = settings(), contextvars.copy_context()

    def run() -> T:
        _is_worker.set(True)
        with contextlib.ExitStack() as stack:
            for setting, value, own in zip(SETTINGS, values, settings(), strict=True):
                if value != own:
                    stack.enter_context(setting(value))
            return task()

    return lambda: context.copy().run(run)

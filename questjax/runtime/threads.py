"""Sharing the chunks of a plain call between the processor's cores."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The settings that change a program, and that a `with` block sets for one thread alone.
SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
)
# Python's share of a chunk is about this small a part of its time, so more threads would only wait.
MOST_THREADS = 8

_thread = threading.local()


def settings() -> tuple[Any, ...]:
    """This thread's values of `SETTINGS`."""
    return tuple(setting.value for setting in SETTINGS)


def parallel_map(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`work` of each item, on all cores unless an enclosing map has them already."""
    if len(items) < 2 or getattr(_thread, "is_worker", False):
        return list(map(work, items))

    def as_worker(item: Any) -> T:
        _thread.is_worker = True
        return work(item)

    return _in_threads(as_worker, items)


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent `tasks`. One can be compiled while another is traced."""
    return _in_threads(lambda task: task(), tasks)


def in_new_thread(task: Callable[[], T]) -> T:
    """`task()`, clear of any transformation or mesh that this thread is under."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(task).result()


def _in_threads(work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    values = settings()

    def run(item: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value, own in zip(SETTINGS, values, settings(), strict=True):
                if value != own:
                    stack.enter_context(setting(value))
            return work(item)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, MOST_THREADS))
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)

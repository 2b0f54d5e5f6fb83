"""Sharing chunks between threads keeps their order, their errors and the caller's progress."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from questjax.runtime import dry_run, threads

# Seconds after which a thread that waits for another gives up, so that a fault fails and not hangs.
PATIENCE = 30

pytestmark = pytest.mark.quick


def test_results_keep_their_order_when_later_items_finish_first():
    second_is_done = threading.Event()

    def square(item):
        assert item or second_is_done.wait(PATIENCE)
        if item == 2:
            second_is_done.set()
        return item * item

    assert threads.parallel_map(square, range(50)) == [item * item for item in range(50)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_any_thread_reaches_the_caller(in_caller):
    caller, meeting = threading.current_thread(), threading.Barrier(2)

    def work(_):
        meeting.wait(PATIENCE)
        if (threading.current_thread() is caller) == in_caller:
            raise ValueError("a fault")

    with pytest.raises(ValueError, match="a fault"):
        threads.parallel_map(work, range(2))


def test_an_interrupt_drops_the_items_that_have_not_begun():
    begun = []

    def work(item):
        begun.append(item)
        if item == 0:
            raise KeyboardInterrupt
        threading.Event().wait(0.01)

    with pytest.raises(KeyboardInterrupt):
        threads.parallel_map(work, range(2000))
    assert len(begun) < 2000


def test_a_call_does_not_wait_for_helpers_that_other_calls_hold(monkeypatch):
    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(threads, "_helpers", pool)
        other = pool.submit(released.wait, PATIENCE)
        results = threads.parallel_map(str, range(3))
        released.set()
    assert results == ["0", "1", "2"]
    assert other.result()


def test_a_dry_run_skips_the_rest_and_the_real_call_does_all():
    skipped = []

    def work(item):
        dry_run.begin()
        if dry_run.is_on():
            skipped.append(item)
            return 0
        return item + 1

    assert dry_run.ahead_of(lambda: threads.parallel_map(work, range(99))) == [*range(1, 100)]
    assert 0 < len(skipped) <= threads.PER_CORE * threads.cores()

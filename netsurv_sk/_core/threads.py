"""Spreading work over threads, with results that do not depend on how many there are.

Rows are cut into chunks by their number alone, and the chunks' results are combined in order. The
kernels release Python's global interpreter lock (GIL), so the threads do run at the same time.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numba

from netsurv_sk._core.progress import progress_bar, report_progress

T = TypeVar("T")
R = TypeVar("R")

CHUNK = 2**15  # patients per task, whose state then fits a core's cache
SMALLEST_CHUNK = 10_000  # below this, waking a thread costs more than it saves
DEFAULT_TITLE = "Working"

_thread_state = threading.local()


def chunks(n: int, size: int = CHUNK, smallest: int = SMALLEST_CHUNK) -> list[slice]:
    """Cut `n` rows into slices of at most `size`; into two or more from 2 × `smallest` rows."""
    longest = (n + 1) // 2 if n >= 2 * smallest else max(n, 1)
    size = min(size, longest)
    return [slice(start, start + size) for start in range(0, n, size)]


def thread_count() -> int:
    """Return what `numba.set_num_threads` last set in this thread, or else numba's limit.

    joblib lowers that limit in its workers, so they do not oversubscribe the cores.
    """
    try:
        numba.threading_layer()
    except ValueError:  # nothing was set, and asking would start threads that a fork cannot survive
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def thread_map(
    function: Callable[[T], R], tasks: Sequence[T], title: str | None = DEFAULT_TITLE
) -> list[R]:
    """Return `function` of each of the `tasks`, in order, using up to `thread_count` threads.

    A map inside another stays on its own thread. `title` is that of the progress bar.
    """
    if len(tasks) <= 1 or getattr(_thread_state, "is_in_map", False):
        results = [function(task) for task in tasks]
        report_progress()
        return results
    with progress_bar(title, len(tasks), asked_for=title != DEFAULT_TITLE) as advance:
        return _map_on_threads(function, tasks, advance)


def _map_on_threads(
    function: Callable[[T], R], tasks: Sequence[T], advance: Callable[[int], None]
) -> list[R]:
    """Let the calling thread and some helpers each take the next task, until none is left.

    The caller never waits for a helper that has not started, so a busy pool only slows it down.
    """
    results: list[Any] = [None] * len(tasks)
    remaining = list(reversed(range(len(tasks))))

    def next_task() -> int | None:
        try:
            return remaining.pop()  # which is atomic, so that no lock is needed
        except IndexError:
            return None

    def work(report: Callable[[int], None]) -> int:
        """Do tasks, and return how many of all threads' tasks have been reported as done."""
        _thread_state.is_in_map = True
        n_reported = 0
        try:
            while (k := next_task()) is not None:
                results[k] = function(tasks[k])
                # Tasks are taken in order, so k + 1 have been started by all threads together.
                report(k + 1 - n_reported)
                n_reported = k + 1
        finally:
            _thread_state.is_in_map = False
            remaining.clear()  # after an error or an interrupt, the others stop too
        return n_reported

    helpers = []
    with suppress(RuntimeError):  # once the main thread has ended, a pool takes no more work
        for _ in range(min(len(tasks), thread_count()) - 1):
            helpers.append(_pool(os.getpid()).submit(work, lambda steps: None))
    n_reported = work(advance)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    advance(len(tasks) - n_reported)
    return results


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's helper threads.

    They are kept, since starting them would take as long as a small fit. A forked process has lost
    its parent's threads, so each process gets its own.
    """
    limit = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return ThreadPoolExecutor(limit - 1, "netsurv_sk")


def one_thread_at_a_time(function: Callable[..., R]) -> Callable[..., R]:
    """Return `function` with a lock, which it holds except within `allow_other_threads`.

    numpy releases the GIL in every call. Where the calls are short, two threads spend more on
    handing it over than they gain. This saves about a tenth of a table of many small groups.
    """
    lock = threading.RLock()

    def run(*arguments: Any) -> R:
        try:
            lock.acquire()
            _thread_state.lock = lock
            return function(*arguments)
        finally:
            _thread_state.lock = None
            # The lock is not held after an error in `allow_other_threads`, or after an interrupt.
            with suppress(RuntimeError):
                lock.release()

    return run


@contextmanager
def allow_other_threads() -> Iterator[None]:
    """Release any lock of `one_thread_at_a_time` during work on long arrays.

    After an error the lock is not taken back, since the function is ending anyway.
    """
    lock = getattr(_thread_state, "lock", None)
    _thread_state.lock = None
    if lock:
        lock.release()
    yield
    if lock:
        lock.acquire()
    _thread_state.lock = lock

"""Spreading kernels over threads, with results that do not depend on how many there are."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numba

from netsurv_sk._core.progress import tick, waiting

T = TypeVar("T")
R = TypeVar("R")

CHUNK = 2**15  # patients per task: their state fits a core's cache
SMALLEST_CHUNK = 10_000  # below this, waking a thread costs more than it saves
WORKING = "Working"

_state = threading.local()


def chunks(n: int, size: int = CHUNK, smallest: int = SMALLEST_CHUNK) -> list[slice]:
    """Split `n` rows in a way that ignores the thread count."""
    size = min(size, (n + 1) // 2 if n >= 2 * smallest else max(n, 1))
    return [slice(start, start + size) for start in range(0, n, size)]


def thread_map(
    function: Callable[[T], R], tasks: Sequence[T], title: str | None = WORKING
) -> list[R]:
    """Map in order, on as many threads as numba is allowed (joblib lowers that in its workers).

    The caller works too, and never waits for a helper that has not started, so a busy pool only
    slows it down. A map inside a map stays on its own thread.
    """
    if len(tasks) <= 1 or getattr(_state, "busy", False):
        results = [function(task) for task in tasks]
        tick()
        return results
    with waiting(title, len(tasks), asked_for=title != WORKING) as advance:
        return _shared(function, tasks, advance)


def in_turns(function: Callable[..., R]) -> Callable[..., R]:
    """`function`, for threads to run one at a time but for what it does `aside`.

    numpy lets go of the interpreter in every call. If the calls are short, two threads spend more
    on handing it over than they gain.
    """
    turn = threading.RLock()

    def run(*arguments: Any) -> R:
        try:
            turn.acquire()
            _state.turn = turn
            return function(*arguments)
        finally:
            _state.turn = None
            with suppress(RuntimeError):  # it is not held after an error aside, or an interrupt
                turn.release()

    return run


@contextmanager
def aside() -> Iterator[None]:
    """Let another thread have its turn during work on long arrays. An error ends this one's."""
    turn, _state.turn = getattr(_state, "turn", None), None
    if turn:
        turn.release()
    yield
    if turn:
        turn.acquire()
    _state.turn = turn


def _shared(function: Callable[[T], R], tasks: Sequence[T], advance: Any) -> list[R]:
    results: list[Any] = [None] * len(tasks)
    left = list(range(len(tasks)))[::-1]

    def work(report: Callable[[int], None]) -> int:
        _state.busy, reached = True, 0
        try:
            while (k := _pop(left)) is not None:
                results[k] = function(tasks[k])
                report(k + 1 - reached)
                reached = k + 1
        finally:
            _state.busy = False
            left.clear()  # after an error or an interrupt, the others stop too
        return reached

    helpers = []
    with suppress(RuntimeError):  # once the main thread has ended, a pool takes no more work
        for _ in range(min(len(tasks), thread_count()) - 1):
            helpers.append(_pool(os.getpid()).submit(work, lambda _: None))
    reached = work(advance)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    advance(len(tasks) - reached)
    return results


def thread_count() -> int:
    """What `numba.set_num_threads` last set in this thread, or else numba's limit."""
    try:
        numba.threading_layer()
    except ValueError:  # nothing was set, and asking would start threads that forks cannot survive
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def _pop(left: list[int]) -> int | None:
    try:
        return left.pop()
    except IndexError:
        return None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, since starting threads would rival a small fit; per process, since forks lose them."""
    limit = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return ThreadPoolExecutor(limit - 1, "netsurv_sk")

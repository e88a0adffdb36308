"""A progress bar on standard error, for any call that has run for two seconds.

A long call opens a bar with `progress_bar`. The loops within it call `report_progress` at each
step, and need not know whether there is a bar. Each thread has at most one at a time.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import current_process
from time import monotonic
from typing import Any

DELAY = 2.0  # seconds before a bar appears

_thread_state = threading.local()


class _Progress:
    """The steps done so far. The bar itself is made only once `DELAY` has passed."""

    def __init__(self, title: str | None, total: int | None, asked_for: bool) -> None:
        self.title = title
        self.total = total
        self.asked_for = asked_for
        self.started = monotonic()
        self.n_done = 0
        self.bar: Any = None

    def advance(self, steps: int = 1) -> None:
        self.n_done += steps
        if self.title is None or monotonic() - self.started < DELAY:
            return
        # Workers' bars would write over one another.
        if sys.stderr is None or not (self.asked_for or _is_main_thread_of_main_process()):
            return
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(
                desc=self.title, total=self.total, initial=self.n_done, unit=" steps", miniters=0
            )
        self.bar.update(self.n_done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _current() -> _Progress | None:
    return getattr(_thread_state, "progress", None)


@contextmanager
def progress_bar(
    title: str | None, total: int | None = None, asked_for: bool = False
) -> Iterator[Callable[[int], None]]:
    """Show the progress of the block. With no `title`, keep all within it silent.

    This gives a function that counts steps towards the `total`. Without a total, each call of
    `report_progress` is a step. A block within another only moves the outer bar. But one that the
    user `asked_for`, as with ``progress=True``, replaces an outer bar that has no total.
    """
    outer = _current()
    if outer is not None:
        replaces_outer = asked_for and outer.title and outer.total is None
        if not replaces_outer:
            yield lambda steps: report_progress()
            return
    progress = _thread_state.progress = _Progress(title, total, asked_for)
    try:
        yield progress.advance
    finally:
        _thread_state.progress = outer
        progress.close()


def report_progress() -> None:
    """Report that some work is done. `thread_map` does so for each task; other long loops must."""
    progress = _current()
    if progress is not None:
        # A bar with a total counts its own steps, and is only given the chance to appear.
        progress.advance(1 if progress.total is None else 0)


def restart_clock() -> None:
    """Do not count the time so far, since the user has been told of it in another way."""
    progress = _current()
    if progress is not None:
        progress.started = monotonic()


def _is_main_thread_of_main_process() -> bool:
    is_main_thread = threading.current_thread() is threading.main_thread()
    return is_main_thread and current_process().name == "MainProcess"

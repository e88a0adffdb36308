"""Running independent fits through joblib, on whichever backend the user has set."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from netsurv_sk._core.progress import progress_bar

R = TypeVar("R")


def parallel_map(
    function: Callable[..., R],
    tasks: Iterable[tuple[Any, ...]],
    total: int,
    n_jobs: int | None,
    progress: str | None,
    prefer: str | None = None,
) -> list[R]:
    """Return ``function(*task)`` for each of the `tasks`, of which there are `total`, in order.

    `n_jobs` and `prefer` are joblib's. `progress` is the title of a progress bar, or None for none.
    """
    calls = (delayed(function)(*task) for task in tasks)
    # The multiprocessing backend gives its results only when it has them all.
    backend, _ = get_active_backend(prefer=prefer)
    return_as = "generator" if backend.supports_return_generator else "list"
    results = []
    with progress_bar(progress, total, asked_for=True) as advance:
        for result in Parallel(n_jobs, return_as=return_as, prefer=prefer)(calls):
            results.append(result)
            advance(1)
    return results

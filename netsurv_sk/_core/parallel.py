"""Independent fits, spread by joblib over whichever backend the user has set."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

R = TypeVar("R")


def parallel_map(
    function: Callable[..., R],
    tasks: Iterable[tuple[Any, ...]],
    total: int,
    n_jobs: int | None,
    progress: str | None,
    prefer: str | None = None,
) -> list[R]:
    """Results in order. A bar titled `progress` appears once the run has taken two seconds."""
    from tqdm import tqdm

    calls = (delayed(function)(*task) for task in tasks)
    # The multiprocessing backend gives results only when it has them all.
    streams = get_active_backend(prefer=prefer)[0].supports_return_generator
    results = Parallel(n_jobs, return_as="generator" if streams else "list", prefer=prefer)(calls)
    if progress is not None:
        results = tqdm(results, desc=progress, total=total, delay=2)
    return list(results)

"""Keeping the linear algebra library, BLAS, on one thread while a model is fitted.

Our matrix products are small, and our own threads run beside them. BLAS's idle threads spin, which
makes large fits over three times as slow, and its sums can depend on how many threads it has.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the loaded libraries is slow
_lock = threading.Lock()
_active_limit = ExitStack()
_n_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    The limit is the whole process's. So the first thread to enter sets it, and the last to leave
    lifts it.
    """
    global _n_users
    with _lock:
        if _n_users == 0:
            _active_limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if _n_users == 0:
                _active_limit.close()

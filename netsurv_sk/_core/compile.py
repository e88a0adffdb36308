"""The decorators that compile numerical loops with numba.

A kernel is a compiled function that Python calls. It is compiled on first use and cached on disk.
Its helpers are compiled with it: separately if they are marked `leaf`, and pasted into each caller
if they are marked `inline`.
"""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from netsurv_sk._core.progress import restart_clock

F = TypeVar("F", bound=Callable[..., Any])

njit: Any = numba.njit  # its stubs cannot say that a function keeps its signature
# numba gives the literal 0 a type of its own, and would compile a helper again for it.
ZERO: Any = np.int64(0)
NOTICE = "netsurv_sk is compiling for this machine. It takes a few seconds, on first use only."
KERNELS: list[Any] = []  # every function that has been marked as a kernel


def kernel(function: F) -> F:
    """Compile `function` on first use, free of the GIL, and cache it on disk if possible."""
    dispatcher = _compile(function, nogil=True)
    # A numba whose cache cannot be extended compiles in every process, which is slow but right.
    with suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from netsurv_sk._core.kernel_cache import KernelCache

        dispatcher._cache = KernelCache(function)
    KERNELS.append(dispatcher)
    return dispatcher


def leaf(function: F) -> F:
    """Compile a helper that only kernels call. It needs no wrapper for Python, which saves time."""
    return _compile(function, **_if_supported(no_cpython_wrapper=True))


def inline(function: F) -> F:
    """Compile a small helper into the kernels that call it."""
    return njit(inline="always", error_model="numpy")(function)


def cache_folders() -> list[str] | None:
    """Return the folders that hold the code compiled so far, or None if some is not stored."""
    caches = [dispatcher._cache for dispatcher in KERNELS if dispatcher.signatures]
    if any(getattr(each, "has_unsaved_code", True) for each in caches):
        return None
    return sorted({each.cache_path for each in caches})


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    """Return numba's dispatcher. As in numpy, a division by zero gives an infinity or NaN."""
    options |= _if_supported(no_cfunc_wrapper=True)
    # "contract" allows fused multiply-adds, and nothing that would reorder a sum.
    return njit(error_model="numpy", fastmath={"contract"}, **options)(function)


def _if_supported(**options: bool) -> dict[str, bool]:
    """Return those of these undocumented options that this numba has. They only save time."""
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


class _CompilationListener(event.Listener):
    """Tells the user once why a first call waits, and pauses garbage collection meanwhile.

    The collector would add a fifth to the compiler's time.
    """

    def __init__(self) -> None:
        self.depth = 0  # compilations under way, since a kernel's helpers compile within it
        self.has_told_user = False
        self.was_collecting = False

    def on_start(self, compilation: Any) -> None:
        if self.depth == 0:
            module = compilation.data["dispatcher"].py_func.__module__
            if not module.startswith("netsurv_sk."):
                return
            if not self.has_told_user and sys.stderr is not None:
                print(NOTICE, file=sys.stderr, flush=True)
            self.has_told_user = True
            self.was_collecting = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, compilation: Any) -> None:
        if self.depth == 1 and self.was_collecting:
            gc.enable()
        restart_clock()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _CompilationListener())

"""How kernels are compiled."""

import gc
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from netsurv_sk._core.progress import restart_clock

F = TypeVar("F", bound=Callable[..., Any])

njit: Any = numba.njit  # its stubs cannot say that a function keeps its signature
ZERO: Any = np.int64(0)  # numba would compile a helper anew for Python's


def _offered(**options: bool) -> dict[str, bool]:
    """Those of these undocumented `options` that this numba has. All only save time."""
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def _compile(function: F, **options: Any) -> F:
    options |= _offered(no_cfunc_wrapper=True)
    return njit(error_model="numpy", fastmath={"contract"}, **options)(function)


def kernel(function: F) -> F:
    """Compile `function` on first use, free of the GIL, and cache it on disk if possible."""
    try:
        return _compile(function, nogil=True, cache=True)
    except RuntimeError:  # neither the install nor the home folder is writable
        return _compile(function, nogil=True)


def leaf(function: F) -> F:
    """Compile a helper that only kernels call, which spares the time for Python's wrapper."""
    return _compile(function, **_offered(no_cpython_wrapper=True))


def inline(function: F) -> F:
    """Compile a small helper into the kernels that call it."""
    return njit(inline="always", error_model="numpy")(function)


class _Compiling(event.Listener):
    """Says once why a first call waits, and holds off the collector, which would add a fifth."""

    depth, said, collecting = 0, False, False

    def on_start(self, happening: Any) -> None:
        if not self.depth:
            if not happening.data["dispatcher"].py_func.__module__.startswith("netsurv_sk."):
                return
            if not self.said and sys.stderr is not None:
                print(NOTICE, file=sys.stderr, flush=True)
            self.said, self.collecting = True, gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, happening: Any) -> None:
        if self.depth == 1 and self.collecting:
            gc.enable()
        restart_clock()
        self.depth = max(self.depth - 1, 0)


NOTICE = "netsurv_sk is compiling for this machine. It takes a few seconds, on first use only."
event.register("numba:compile", _Compiling())

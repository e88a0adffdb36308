"""Working memory for kernels. Fresh pages from the system would cost a small fit half its time."""

import threading
from math import prod
from typing import Any

import numpy as np

LINE = 64  # bytes; a vector that straddles two cache lines is twice as slow
MOST_KEPT = 2**23  # bytes, for each purpose and thread

_kept = threading.local()


def aligned(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """As `np.zeros`, starting on a cache line."""
    memory = np.zeros(prod(shape) * np.dtype(dtype).itemsize + LINE, dtype=np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % LINE)


def scratch(purpose: str, *shape: int, dtype: Any = np.float64) -> np.ndarray:
    """As `aligned`, or else what this thread last had for the `purpose`, as it was left."""
    size, memory = prod(shape) * np.dtype(dtype).itemsize, getattr(_kept, purpose, None)
    if size > MOST_KEPT:
        return aligned(*shape, dtype=dtype)
    if memory is None or len(memory) < size:
        memory = aligned(min(2 * size, MOST_KEPT), dtype=np.uint8)
        setattr(_kept, purpose, memory)
    return np.ndarray(shape, dtype, memory)

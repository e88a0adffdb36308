"""Array aliases, and sorted sets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def distinct(*parts: Any) -> Floats:
    """The sorted distinct values of finite `parts`: `np.union1d`, at half the cost."""
    values = np.concatenate(parts)
    values.sort()
    new = np.empty(len(values), dtype=bool)
    new[:1], new[1:] = True, values[1:] != values[:-1]
    return values[new]

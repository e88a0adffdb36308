"""Type aliases for arrays, and small array operations that several layers share.

Some of these also take a batch of curves, as the rows of one array. Its rows have one length, so a
shorter curve repeats its last value.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

N_BUCKETS = 2**14  # more than the days of any usual follow-up


def pad_runs(values: Floats, sizes: Ints) -> Floats:
    """Cut flat `values` into runs of these `sizes`, as an array of shape (n_runs, longest run).

    A shorter run repeats its last value.
    """
    rows = np.empty((len(sizes), sizes.max()))
    rows[:] = values[sizes.cumsum() - 1, None]
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = values
    return rows


def sorted_unique(*parts: ArrayLike) -> Floats:
    """Return the sorted distinct values of finite `parts`. It is fast if each is sorted or short.

    Parts of shape (n_rows, n) are taken row by row, and padded as by `pad_runs`.
    """
    values = np.concatenate(parts, axis=-1)
    values.sort(kind="stable")  # which merges sorted runs in linear time
    is_new = np.empty(values.shape, dtype=bool)
    is_new[..., :1] = True
    is_new[..., 1:] = values[..., 1:] != values[..., :-1]
    if values.ndim == 1:
        return values[is_new]
    return pad_runs(values[is_new], np.count_nonzero(is_new, axis=1))


def take_along_last_axis(values: np.ndarray, positions: Ints) -> np.ndarray:
    """Return `values` at `positions` along the last axis.

    The shapes are (n,) and (m,), or (n_rows, n) and (n_rows, m).
    """
    if values.ndim == 1:
        return values.take(positions, mode="clip")
    return values[np.arange(len(values))[:, None], positions]


def distinct_times(*columns: Floats) -> Floats:
    """Return zero and the distinct times in `columns`, in order. Times are finite and not negative.

    A large cohort has few distinct times if they are whole days. So each time is dropped into one
    of `N_BUCKETS` equal intervals, which keeps the last one that it gets. Only the times that were
    displaced by a different one need sorting.
    """
    times = np.concatenate([*columns, [0.0]])
    if len(times) < N_BUCKETS:  # so few are sorted sooner than the buckets are read
        return sorted_unique(np.sort(times))
    bucket = (times * (N_BUCKETS / max(times.max(), 1e-9))).astype(np.intp)
    kept = np.full(N_BUCKETS + 1, -1.0)
    kept[bucket] = times
    displaced = times[kept.take(bucket) != times]
    return sorted_unique(kept.compress(kept >= 0), np.sort(displaced))


def safe_divide(numerator: Floats, denominator: Floats, empty: float = 0.0) -> Floats:
    """Return `numerator / denominator`, and the value `empty` where the denominator is 0."""
    is_nonzero = np.not_equal(denominator, 0)
    if np.count_nonzero(is_nonzero) == is_nonzero.size:  # which is faster than `all`
        return np.divide(numerator, denominator)
    result = np.full(np.shape(numerator), empty)
    return np.divide(numerator, denominator, out=result, where=is_nonzero)


def weighted_quantiles(values: np.ndarray, probabilities: Any, weight: Floats) -> Any:
    """Return weighted quantiles, by the inverse of the empirical distribution function.

    An integer `weight` gives the same as repeating the row.
    """
    kept = weight > 0
    return np.quantile(values[kept], probabilities, weights=weight[kept], method="inverted_cdf")

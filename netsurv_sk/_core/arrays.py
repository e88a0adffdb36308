"""Array aliases, sorted sets, and a division that allows for empty sums."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

BUCKETS = 2**14  # more than the days of any usual follow-up


def padded(values: Floats, sizes: Ints) -> Floats:
    """Runs of `values`, of these `sizes`, as rows. A short row repeats its last value."""
    rows = np.empty((len(sizes), sizes.max()))
    rows[:] = values[sizes.cumsum() - 1, None]
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = values
    return rows


def distinct(*parts: Any) -> Floats:
    """The sorted distinct values of finite `parts`, each of which is short or already sorted.

    Rows are taken each on its own, and come back `padded`.
    """
    values = np.concatenate(parts, axis=-1)
    values.sort(kind="stable")  # which merges sorted runs in linear time
    new = np.empty(values.shape, dtype=bool)
    new[..., :1], new[..., 1:] = True, values[..., 1:] != values[..., :-1]
    return values[new] if values.ndim == 1 else padded(values[new], np.count_nonzero(new, axis=1))


def picked(values: np.ndarray, places: Ints) -> np.ndarray:
    """`values` at `places`, which have a row for each of its rows."""
    if values.ndim == 1:
        return values.take(places, mode="clip")
    return values[np.arange(len(values))[:, None], places]


def distinct_times(*columns: Floats) -> Floats:
    """Zero and the distinct times in `columns`, which are finite and not negative.

    Whole days each find a bucket of their own, so only finer times are left to sort.
    """
    times = np.concatenate([*columns, [0.0]])
    if len(times) < BUCKETS:  # so few are sorted sooner than the buckets are read
        return distinct(np.sort(times))
    kept = np.full(BUCKETS + 1, -1.0)
    bucket = (times * (BUCKETS / max(times.max(), 1e-9))).astype(np.intp)
    kept[bucket] = times
    return distinct(kept.compress(kept >= 0), np.sort(times[kept.take(bucket) != times]))


def ratio(top: Floats, bottom: Floats, empty: float = 0.0) -> Floats:
    """`top / bottom`, and `empty` where `bottom` is 0."""
    if np.count_nonzero(known := np.not_equal(bottom, 0)) == known.size:  # sooner than `all`
        return np.divide(top, bottom)
    return np.divide(top, bottom, out=np.full(np.shape(top), empty), where=known)


def quantiles(values: np.ndarray, shares: Any, weight: Floats) -> Any:
    """The lowest `values` that reach these `shares` of the weight, as among repeated rows."""
    return np.quantile(
        values[weight > 0], shares, weights=weight[weight > 0], method="inverted_cdf"
    )

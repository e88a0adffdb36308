"""Searches in sorted times: in constant time for compiled loops, and allowing for rounding."""

from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints, take_along_last_axis
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._core.units import ROUNDING

CACHED_BUCKETS = 2**16  # about as many as stay in the processor's cache


class TimeIndex(NamedTuple):
    """Sorted times from 0, with equal buckets that narrow a search to one time or a few.

    A single cohort has one row, and a batch of cohorts has a row for each.
    """

    times: Floats  # (n_cohorts, n_times)
    before: Ints  # (n_cohorts, n_buckets + 2): how many times lie before each bucket
    buckets_per_time_unit: float


def index_times(times: Floats) -> TimeIndex:
    """Return the index of sorted `times`, of shape (n_times,) or (n_cohorts, n_times)."""
    times = times.reshape(-1, times.shape[-1])
    n_cohorts, n_times = times.shape
    last = times[:, -1].max()
    n_buckets = n_times
    if 1 < n_times < CACHED_BUCKETS:  # take enough to separate the closest times, within limits
        closest = (times[:, 1:] - times[:, :-1]).min()
        n_buckets = int(min(1.01 * last / max(closest, 1e-9), 4 * n_times, CACHED_BUCKETS)) + 1
    scale = n_buckets / max(last, 1e-9)

    bucket_of_time = np.empty((n_cohorts, n_times + 2), np.intp)
    bucket_of_time[:, 0] = -1
    bucket_of_time[:, 1:-1] = times * scale
    bucket_of_time[:, -1] = n_buckets + 1
    # If times k - 1 and k fall in the buckets a and b, then exactly k times lie before each of the
    # buckets a + 1 to b. The two added columns stand for a time before all and one after all.
    counts = np.empty((n_cohorts, n_times + 1), np.int32)
    counts[:] = np.arange(n_times + 1)
    repeats: Any = bucket_of_time[:, 1:] - bucket_of_time[:, :-1]
    return TimeIndex(times, counts.repeat(repeats.ravel()).reshape(n_cohorts, -1), scale)


@leaf
def count_before(index: TimeIndex, batch_index: Any, time: float) -> int:
    """Return how many of one cohort's times lie before `time`, which is within their range."""
    row = np.uint64(batch_index)
    bucket = np.uint64(time * index.buckets_per_time_unit)
    low = np.int64(index.before[row, bucket])
    high = np.int64(index.before[row, bucket + np.uint64(1)])
    if high - low <= 1:  # the usual case, which this form settles without a branch
        return low + (index.times[row, np.uint64(low)] < time)
    while low < high:
        middle = (low + high) >> 1
        if index.times[row, np.uint64(middle)] < time:
            low = middle + 1
        else:
            high = middle
    return low  # type: ignore[return-value]


@kernel
def count_before_each(index: TimeIndex, batch_index: Ints, times: Floats, out: Ints) -> None:
    """Fill `out` with `count_before` for each of `times`, in its own cohort's row."""
    for i in range(len(out)):
        out[i] = count_before(index, np.int64(batch_index[i]), times[i])


@leaf
def find_bin(ends: Floats, value: float) -> int:
    """Return the first bin that ends after `value`, or else the last, by a bisection."""
    low = 0
    size = len(ends)
    while size > 1:
        half = size >> 1
        low += half * (ends[low + half - 1] <= value)  # a branch here could not be predicted
        size -= half
    return low


def last_reached(times: Floats, grid: Floats) -> Ints:
    """Return the position of the last `grid` time that each of `times` reaches, up to rounding.

    If the grid has a row for each cohort of a batch, so has the result.
    """
    rounded_up = times * (1 + ROUNDING)
    if grid.ndim == 1:
        return grid.searchsorted(rounded_up, "right") - 1
    return np.array([row.searchsorted(rounded_up, "right") for row in grid]) - 1


def snap(times: Floats, grid: Floats) -> Floats:
    """Move each time onto the last `grid` time that differs from it by rounding alone, if any."""
    nearest = take_along_last_axis(grid, last_reached(times, grid))
    return np.where(np.abs(nearest - times) <= ROUNDING * nearest, nearest, times)

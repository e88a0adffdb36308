"""Finding times in a sorted grid, in constant time."""

from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._core.units import ROUNDING


class Ruler(NamedTuple):
    """Sorted times from 0, with how many fall before each of a row of equal buckets."""

    times: Floats
    before: Ints
    buckets_per_time: float


def make_ruler(times: Floats) -> Ruler:
    buckets = len(times)
    if 1 < buckets < 2**16:  # enough to part the closest times, if the cache has room
        closest = (times[1:] - times[:-1]).min()
        buckets = int(min(1.01 * times[-1] / max(closest, 1e-9), 4 * buckets, 2**16)) + 1
    scale = buckets / max(times[-1], 1e-9)
    # Bucket b has k times before it from just after time k - 1's bucket through time k's.
    own = np.concatenate([[-1], times * scale, [buckets + 1]]).astype(np.intp)
    reach: Any = own[1:] - own[:-1]
    return Ruler(times, np.arange(len(times) + 1, dtype=np.int32).repeat(reach), scale)


@leaf
def count_before(ruler: Ruler, time: float) -> int:
    """How many of the ruler's times lie before `time`, which is within their range."""
    bucket = np.uint64(time * ruler.buckets_per_time)
    low, high = np.int64(ruler.before[bucket]), np.int64(ruler.before[bucket + np.uint64(1)])
    if high - low <= 1:  # as it mostly is; this way has no branch to guess
        return low + (ruler.times[np.uint64(low)] < time)
    while low < high:
        middle = (low + high) >> 1
        if ruler.times[np.uint64(middle)] < time:
            low = middle + 1
        else:
            high = middle
    return low  # type: ignore[return-value]


@kernel
def positions(ruler: Ruler, times: Floats, out: Ints) -> None:
    """Where each of `times` stands on the ruler."""
    for i in range(len(out)):
        out[i] = count_before(ruler, times[i])


@leaf
def find_cell(ends: Floats, value: float) -> int:
    """The first cell that ends after `value`, or else the last."""
    low, size = 0, len(ends)
    while size > 1:
        half = size >> 1
        low += half * (ends[low + half - 1] <= value)
        size -= half
    return low


def snap(times: Floats, grid: Floats) -> Floats:
    """Move each time onto the last grid time that differs from it by rounding alone."""
    place = grid.searchsorted(times * (1 + ROUNDING), side="right") - 1
    nearest = grid.take(place, mode="clip")
    return np.where(np.abs(nearest - times) <= ROUNDING * nearest, nearest, times)

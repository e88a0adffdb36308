"""Finding times in a sorted grid, in constant time."""

from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints, picked
from netsurv_sk._core.compile import kernel, leaf
from netsurv_sk._core.units import ROUNDING


class Ruler(NamedTuple):
    """For each curve: sorted times from 0, and how many fall before each of some equal buckets."""

    times: Floats
    before: Ints
    buckets_per_time: float


def make_ruler(times: Floats) -> Ruler:
    """Of one curve's `times`, or of a row for each."""
    times = times.reshape(-1, times.shape[-1])
    (curves, size), last = times.shape, times[:, -1].max()
    buckets = size
    if 1 < size < 2**16:  # enough to part the closest times, if the cache has room
        closest = (times[:, 1:] - times[:, :-1]).min()
        buckets = int(min(1.01 * last / max(closest, 1e-9), 4 * size, 2**16)) + 1
    scale = buckets / max(last, 1e-9)
    # Bucket b has k times before it from just after time k - 1's bucket through time k's.
    own, counts = np.empty((curves, size + 2), np.intp), np.empty((curves, size + 1), np.int32)
    own[:, 0], own[:, 1:-1], own[:, -1], counts[:] = (
        -1,
        times * scale,
        buckets + 1,
        np.arange(size + 1),
    )
    reach: Any = own[:, 1:] - own[:, :-1]
    return Ruler(times, counts.repeat(reach.ravel()).reshape(curves, -1), scale)


@leaf
def count_before(ruler: Ruler, curve: Any, time: float) -> int:
    """How many of the `curve`'s times lie before `time`, which is within their range."""
    row, bucket = np.uint64(curve), np.uint64(time * ruler.buckets_per_time)
    low = np.int64(ruler.before[row, bucket])
    high = np.int64(ruler.before[row, bucket + np.uint64(1)])
    if high - low <= 1:  # as it mostly is; this way has no branch to guess
        return low + (ruler.times[row, np.uint64(low)] < time)
    while low < high:
        middle = (low + high) >> 1
        if ruler.times[row, np.uint64(middle)] < time:
            low = middle + 1
        else:
            high = middle
    return low  # type: ignore[return-value]


@kernel
def positions(ruler: Ruler, curves: Ints, times: Floats, out: Ints) -> None:
    """Where each of `times` stands among its curve's."""
    for i in range(len(out)):
        out[i] = count_before(ruler, np.int64(curves[i]), times[i])


@leaf
def find_cell(ends: Floats, value: float) -> int:
    """The first cell that ends after `value`, or else the last."""
    low, size = 0, len(ends)
    while size > 1:
        half = size >> 1
        low += half * (ends[low + half - 1] <= value)
        size -= half
    return low


def reached(times: Floats, grid: Floats) -> Ints:
    """The last place that each time reaches but for rounding, in the `grid` or each of its rows."""
    late = times * (1 + ROUNDING)
    if grid.ndim == 1:
        return grid.searchsorted(late, "right") - 1
    return np.array([row.searchsorted(late, "right") for row in grid]) - 1


def snap(times: Floats, grid: Floats) -> Floats:
    """Move each time onto the last grid time that differs from it by rounding alone."""
    nearest = picked(grid, reached(times, grid))
    return np.where(np.abs(nearest - times) <= ROUNDING * nearest, nearest, times)

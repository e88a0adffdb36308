"""A cohort laid on a grid of times, between which its risk set does not change."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints, distinct
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.search import Ruler, make_ruler, positions, snap
from netsurv_sk._kernels.traced import trace


def tally(places: Ints, values: Floats, length: int) -> Floats:
    """`values` summed by place."""
    return np.bincount(places, values, length).astype(np.float64, copy=False)


def lookup(grid: Floats, values: Floats, times: Floats, past: float = np.nan) -> Floats:
    """`values` at `times`, each of which is on the `grid` or else `past` its end."""
    if times is grid:
        return values
    return np.concatenate([values, [past]])[grid.searchsorted(times)]


def with_times(grid: Floats, times: Floats) -> Floats:
    """`grid`, with those of `times` added that fall inside it; itself if none is new."""
    inside = times[times <= grid[-1]]
    new = inside[grid[grid.searchsorted(inside)] != inside]
    return distinct(grid, new) if len(new) else grid


def holding(knots: Floats, times: Floats) -> Floats:
    """`knots`, with those of `times` added that differ from them by more than rounding."""
    return with_times(knots, snap(times, knots)) if len(times) else knots


def subdivide(times: Floats, longest: float) -> Floats:
    """`times`, with each gap split evenly into parts of at most `longest`."""
    gaps = times[1:] - times[:-1]
    wide = (gaps > longest).nonzero()[0]
    if not len(wide):
        return times
    added = np.ceil(gaps[wide] / longest).astype(np.intp) - 1
    rank = np.arange(1, added.sum() + 1) - (added.cumsum() - added).repeat(added)
    return distinct(
        times, times[wide].repeat(added) + rank * (gaps[wide] / (added + 1)).repeat(added)
    )


class Grid:
    """Step k runs from just after ``times[k - 1]`` through ``times[k]``; step 0 is time 0.

    Patient i is at risk in steps ``first[i]`` to ``last[i]``. `times` must hold all of
    the cohort's `knots`, and every row of the cohort must be at risk at some time. On a
    `traced` grid, sums of the patients' weights come as `Traced` values.
    """

    traced = False

    def __init__(self, cohort: Cohort, times: Floats) -> None:
        self.cohort, self.times = cohort, times
        self.known: dict[Any, Any] = {}  # sums that are dear to make again
        self._ruler = make_ruler(times)
        self.last = self.place(cohort.time)
        self.first: Ints = np.zeros(len(cohort), dtype=np.int32)
        if cohort.entry is not None:
            self.first = self.place(cohort.entry) + (cohort.entry > 0)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def years(self) -> Ruler:
        """The grid in years, as the rate table counts."""
        per_year = self.cohort.population.per_year
        return self._ruler if per_year == 1 else make_ruler(self.times / per_year)

    def among(self, rows: Ints) -> Self:
        """The same times, for some `rows` of the cohort."""
        first, last = self.first[rows], self.last[rows]
        part = self.but(cohort=self.cohort.take(rows), first=first, last=last, known={})
        part.__dict__.pop("occupied", None)
        return part

    def but(self, **changes: Any) -> Self:
        """A copy that is traced, or whose cohort has other marks."""
        grid = copy.copy(self)
        grid.__dict__.update(changes)
        return grid

    def exits(self, factor: Floats | Bools) -> Floats:
        """Σ weight · factor over those who leave in each step."""
        total = self.at_exit(self.cohort.weight * factor)
        return trace(_Exits(self, factor), total)[0] if self.traced else total

    def present(self) -> Floats:
        """Σ weight over each step's risk set."""
        total = self.at_risk(self.cohort.weight)
        return trace(_Present(self), total)[0] if self.traced else total

    def rows_in(self, step: int) -> Ints:
        """The rows at risk in `step`."""
        staying = self.last >= step
        return (staying if self.cohort.entry is None else staying & (self.first <= step)).nonzero()[
            0
        ]

    def crossing(self, step: int, time: float) -> tuple[Floats, Floats, Floats]:
        """For the risk set of `step`: weights, and Λ_Pi as it starts and at a `time` within it."""
        rows = self.rows_in(step)
        times = np.array([self.times[step - 1], time])
        start, end = self.cohort.population.take(rows).hazards_at(times).T
        return self.cohort.weight[rows], start, end

    def at_exit(self, values: Floats) -> Floats:
        """Patients' `values`, summed in the step that each leaves."""
        return tally(self.last, values, len(self))

    def at_entry(self, values: Floats) -> Floats:
        """Patients' `values`, summed in the first step that each is at risk."""
        if self.cohort.entry is None:
            total = np.zeros(len(self))
            total[0] = values.sum()
            return total
        return tally(self.first, values, len(self))

    def at_risk(self, values: Floats) -> Floats:
        """Patients' constant `values`, summed over each step's risk set."""
        total = _from_the_end(self.at_exit(values))
        if self.cohort.entry is not None:
            total[:-1] -= _from_the_end(self.at_entry(values))[1:]
            total[~self.occupied] = 0
        return total

    @cached_property
    def occupied(self) -> np.ndarray:
        """Whether anyone is at risk in each step."""
        entered = np.bincount(self.first, minlength=len(self)).cumsum()
        leaving = np.bincount(self.last, minlength=len(self))
        return entered - leaving.cumsum() + leaving > 0

    def place(self, times: Floats) -> Ints:
        """The step of each of `times`, which lie within the grid."""
        out = np.empty(len(times), dtype=np.int32)
        tasks = chunks(len(times), 2**18)
        thread_map(lambda rows: positions(self._ruler, times[rows], out[rows]), tasks)
        return out


class _Exits:
    size = 1

    def __init__(self, grid: Grid, factor: Floats | Bools) -> None:
        self.cohort, self.last, self.factor = grid.cohort, grid.last, factor

    def follow(self, slopes: Floats, stops: Ints) -> Iterator[Floats]:
        effect = slopes[:, 0].take(self.last, axis=1) * self.factor
        return (effect * (self.last <= stop) for stop in stops)


class _Present:
    size = 1

    def __init__(self, grid: Grid) -> None:
        self.cohort, self.first, self.last = grid.cohort, grid.first, grid.last

    def follow(self, slopes: Floats, stops: Ints) -> Iterator[Floats]:
        total = np.column_stack([np.zeros(len(slopes)), slopes[:, 0].cumsum(axis=1)])
        for stop in stops:
            gone, come = (np.minimum(step, stop + 1) for step in (self.last + 1, self.first))
            yield total.take(gone, axis=1) - total.take(come, axis=1)


def _from_the_end(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]

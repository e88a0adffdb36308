"""A cohort laid on a grid of times, between which its risk set does not change."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints, distinct, padded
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
    """`knots`, with those of `times` added that fall inside and differ by more than rounding."""
    if not len(times):
        return knots
    return distinct(knots, np.minimum(snap(times, knots), knots[..., -1:]))


def subdivide(times: Floats, longest: Floats | float) -> Floats:
    """`times`, with each gap split evenly into parts of at most `longest`."""
    gaps = np.diff(times, append=times[..., -1:])
    if not (gaps > longest).any():
        return times
    parts = np.ceil(gaps / longest).astype(np.intp)  # none where a row is padded
    parts[..., -1] = 1
    flat, length = parts.ravel(), gaps / np.maximum(parts, 1)
    rank = np.arange(flat.sum()) - (flat.cumsum() - flat).repeat(flat)
    finer = times.repeat(flat) + rank * length.repeat(flat)
    return finer if times.ndim == 1 else padded(finer, parts.sum(axis=1))


class Grid:
    """Step k runs from just after ``times[k - 1]`` through ``times[k]``; step 0 is time 0.

    Patient i is at risk in steps ``first[i]`` to ``last[i]``. `times` must hold all of
    the cohort's `knots`, and every row of the cohort must be at risk at some time. On a
    `traced` grid, sums of the patients' weights come as `Traced` values.

    A stack of cohorts has a row of `times` for each `curve`, and so has each sum. A short row ends
    in steps of no length, with nobody at risk.
    """

    traced = False

    def __init__(self, cohort: Cohort, times: Floats) -> None:
        self.cohort, self.times = cohort, times
        self.known: dict[Any, Any] = {}  # sums that are dear to make again
        self._ruler = make_ruler(times)
        self.curve = np.zeros(len(cohort), np.uint16) if cohort.curve is None else cohort.curve
        self.last = self.place(cohort.time)
        self.first: Ints = np.zeros(len(cohort), dtype=np.int32)
        if cohort.entry is not None:
            self.first = self.place(cohort.entry) + (cohort.entry > 0)

    def __len__(self) -> int:
        return self.times.shape[-1]

    @cached_property
    def years(self) -> Ruler:
        """The grid in years, as the rate table counts."""
        per_year = self.cohort.population.per_year
        return self._ruler if per_year == 1 else make_ruler(self.times / per_year)

    def among(self, rows: Ints) -> Self:
        """The same times, for some `rows` of the cohort."""
        columns = {name: getattr(self, name)[rows] for name in ("curve", "first", "last")}
        part = self.but(cohort=self.cohort.take(rows), known={}, **columns)
        part.__dict__.pop("occupied", None)
        return part

    def tasks(self, size: int, **options: int) -> list[slice]:
        """The rows in `chunks`. A stack is small, and has a thread to itself."""
        return chunks(len(self.cohort), size, **options) if self.times.ndim == 1 else [slice(None)]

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
        total = (
            self.number_at_risk()
            if self.cohort.sampling_weight is None
            else self.at_risk(self.cohort.weight)
        )
        return trace(_Present(self), total)[0] if self.traced else total

    def number_at_risk(self) -> Floats:
        """How many patients are at risk in each step."""
        if "heads" not in self.known:
            self.known["heads"] = self.at_risk(self.cohort.frequency_weight)
        return self.known["heads"]

    def rows_in(self, step: int | Ints) -> Ints:
        """The rows at risk in `step`, which may be each one's own."""
        at_risk = self.last >= step
        if self.cohort.entry is not None:
            at_risk &= self.first <= step
        return at_risk.nonzero()[0]

    def crossing(self, step: int, time: float) -> tuple[Floats, Floats, Floats]:
        """For the risk set of `step`: weights, and Λ_Pi as it starts and at a `time` within it."""
        rows = self.rows_in(step)
        times = np.array([self.times[step - 1], time])
        start, end = self.cohort.population.take(rows).hazards_at(times).T
        return self.cohort.weight[rows], start, end

    def at_exit(self, values: Floats) -> Floats:
        """Patients' `values`, summed in the step that each leaves."""
        return self._tally(self.last, values)

    def at_entry(self, values: Floats) -> Floats:
        """Patients' `values`, summed in the first step that each is at risk."""
        if self.cohort.entry is None:
            total = np.zeros(self.times.shape)
            total[..., :1] = self.cohort.by_curve(np.add, values)
            return total
        return self._tally(self.first, values)

    def _tally(self, steps: Ints, values: Any = None) -> Floats:
        places = steps if self.times.ndim == 1 else steps + self._origins
        return tally(places, values, self.times.size).reshape(self.times.shape)

    @cached_property
    def _origins(self) -> Ints:
        return self.curve.astype(np.intp) * len(self)

    def at_risk(self, values: Floats) -> Floats:
        """Patients' constant `values`, summed over each step's risk set."""
        total = _from_the_end(self.at_exit(values))
        if self.cohort.entry is not None:
            total[..., :-1] -= _from_the_end(self.at_entry(values))[..., 1:]
            total[~self.occupied] = 0
        return total

    @cached_property
    def occupied(self) -> np.ndarray:
        """Whether anyone is at risk in each step."""
        leaving = self._tally(self.last)
        return (self._tally(self.first) - leaving).cumsum(axis=-1) + leaving > 0

    def place(self, times: Floats) -> Ints:
        """The step of each of `times`, which lie within the grid; in a stack, one for each row."""
        out, curve = np.empty(len(times), dtype=np.int32), self.curve
        tasks = chunks(len(times), 2**18)
        thread_map(lambda rows: positions(self._ruler, curve[rows], times[rows], out[rows]), tasks)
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
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]

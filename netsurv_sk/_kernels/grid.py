"""A cohort laid on a grid of times, between which its risk set does not change."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats, Ints, pad_runs, sorted_unique
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._kernels.autodiff import as_variables
from netsurv_sk._kernels.search import TimeIndex, count_before_each, index_times, snap


def sum_by_index(indices: Ints, values: Floats | None, length: int) -> Floats:
    """Return at least `length` sums of `values`, by their `indices`. None counts each as 1."""
    return np.bincount(indices, values, length).astype(np.float64, copy=False)


def lookup(grid: Floats, values: Floats, times: Floats, past: float = np.nan) -> Floats:
    """Return the `values` at `times`, which are among those of `grid`; `past` after its end."""
    if times is grid:
        return values
    return np.concatenate([values, [past]])[grid.searchsorted(times)]


def with_times(grid: Floats, times: Floats) -> Floats:
    """Add to the `grid` those of `times` inside it. Return the same object if none is new."""
    inside = times[times <= grid[-1]]
    new = inside[grid[grid.searchsorted(inside)] != inside]
    return sorted_unique(grid, new) if len(new) else grid


def with_snapped_times(grid: Floats, times: Floats) -> Floats:
    """Add to the `grid` those of `times` inside it that differ from its own by more than rounding.

    The grid may have a row for each cohort of a batch.
    """
    if not len(times):
        return grid
    return sorted_unique(grid, np.minimum(snap(times, grid), grid[..., -1:]))


def subdivide(times: Floats, longest: Floats | float) -> Floats:
    """Split each gap between sorted `times` into equal parts no longer than `longest`.

    For a batch, `times` has a row for each cohort, and `longest` may be a column.
    """
    gaps = np.diff(times, append=times[..., -1:])
    if not (gaps > longest).any():
        return times
    n_parts = np.ceil(gaps / longest).astype(np.intp)  # 0 where a row is padded
    n_parts[..., -1] = 1  # which keeps the last time
    part_length = gaps / np.maximum(n_parts, 1)
    repeats = n_parts.ravel()
    rank_in_gap = np.arange(repeats.sum()) - (repeats.cumsum() - repeats).repeat(repeats)
    finer = times.repeat(repeats) + rank_in_gap * part_length.repeat(repeats)
    return finer if times.ndim == 1 else pad_runs(finer, n_parts.sum(axis=1))


class PartialStep(NamedTuple):
    """The risk set of one step, from the step's start to a time within it."""

    weight: Floats
    start: Floats  # each row's Λ_Pi as the step starts
    end: Floats  # and at that time


class Grid:
    """A cohort and a grid of times, with the sums over its risk sets that need no rate table.

    Step k runs from just after ``times[k - 1]`` through ``times[k]``, and step 0 is time 0.
    `times` must hold every time of entry or exit, and every row must be at risk at some time.

    For a batch of cohorts, `times` and every sum have the shape (n_cohorts, n_steps). A cohort with
    fewer steps is padded with steps of no length, in which nobody is at risk.

    Attributes
    ----------
    first_step, last_step : int arrays of shape (n_rows,)
        Each row is at risk from the first of these steps through the last.
    batch_index : int array of shape (n_rows,)
        Which cohort of a batch each row belongs to; 0 for a single cohort.
    differentiable : bool
        Whether sums of the patients' weights are returned as `Differentiable` values.
    cache : dict
        Costly results, which every curve on this grid can use again.
    """

    differentiable = False

    def __init__(self, cohort: Cohort, times: Floats) -> None:
        self.cohort = cohort
        self.times = times
        self.cache: dict[Any, Any] = {}
        self._index = index_times(times)
        self.batch_index: Ints = (
            np.zeros(len(cohort), np.uint16) if cohort.batch_index is None else cohort.batch_index
        )
        self.last_step = self.step_of(cohort.time)
        self.first_step: Ints = np.zeros(len(cohort), dtype=np.int32)
        if cohort.entry is not None:  # a late entrant is at risk from just after entry
            self.first_step = self.step_of(cohort.entry) + (cohort.entry > 0)

    def __len__(self) -> int:
        return self.times.shape[-1]

    @cached_property
    def years(self) -> TimeIndex:
        """The grid's times in years, which is the rate table's unit."""
        per_year = self.cohort.population.per_year
        return self._index if per_year == 1 else index_times(self.times / per_year)

    def step_of(self, times: Floats) -> Ints:
        """Return the step of each of `times`, which lie within the grid.

        For a batch there must be one time for each row.
        """
        steps = np.empty(len(times), dtype=np.int32)

        def search(rows: slice) -> None:
            count_before_each(self._index, self.batch_index[rows], times[rows], steps[rows])

        thread_map(search, chunks(len(times), 2**18))
        return steps

    def copy_with(self, **attributes: Any) -> Self:
        """Return a shallow copy with other `attributes`. The times of follow-up must not change."""
        grid = copy.copy(self)
        grid.__dict__.update(attributes)
        return grid

    def subset(self, rows: Ints) -> Self:
        """Return a grid with the same times, for some `rows` of the cohort."""
        part = self.copy_with(
            cohort=self.cohort.take(rows),
            cache={},
            batch_index=self.batch_index[rows],
            first_step=self.first_step[rows],
            last_step=self.last_step[rows],
        )
        part.__dict__.pop("anyone_at_risk", None)
        return part

    def row_chunks(self, size: int, **options: int) -> list[slice]:
        """Return the rows in `chunks` for threads. A batch is small, and stays in one."""
        return chunks(len(self.cohort), size, **options) if self.times.ndim == 1 else [slice(None)]

    def rows_at_risk(self, step: int | Ints) -> Ints:
        """Return the rows that are at risk in `step`, which may be given for each row."""
        at_risk = self.last_step >= step
        if self.cohort.entry is not None:
            at_risk &= self.first_step <= step
        return at_risk.nonzero()[0]

    def partial_step(self, step: int, time: float) -> PartialStep:
        """Return the risk set of `step`, from its start to a `time` within it."""
        rows = self.rows_at_risk(step)
        times = np.array([self.times[step - 1], time])
        start, end = self.cohort.population.take(rows).cumulative_hazards_at(times).T
        return PartialStep(self.cohort.weight[rows], start, end)

    @cached_property
    def anyone_at_risk(self) -> Bools:
        """Whether anyone is at risk in each step."""
        leaving = self._sum_by_step(self.last_step)
        return (self._sum_by_step(self.first_step) - leaving).cumsum(axis=-1) + leaving > 0

    def number_at_risk(self) -> Floats:
        """Return how many patients are at risk in each step."""
        if "number at risk" not in self.cache:
            self.cache["number at risk"] = self.sum_at_risk(self.cohort.frequency_weight)
        return self.cache["number at risk"]

    def weight_at_risk(self) -> Floats:
        """Return Σ weight over each step's risk set, differentiable if the grid is."""
        if self.cohort.sampling_weight is None:
            total = self.number_at_risk()
        else:
            total = self.sum_at_risk(self.cohort.weight)
        return as_variables(_WeightAtRisk(self), total)[0] if self.differentiable else total

    def weighted_exits(self, factor: Floats | Bools) -> Floats:
        """Return Σ weight · factor over each step's exits, differentiable if the grid is."""
        total = self.sum_at_exit(self.cohort.weight * factor)
        if self.differentiable:
            return as_variables(_WeightedExits(self, factor), total)[0]
        return total

    def sum_at_exit(self, values: Floats) -> Floats:
        """Sum the rows' `values` in the last step that each is at risk."""
        return self._sum_by_step(self.last_step, values)

    def sum_at_entry(self, values: Floats) -> Floats:
        """Sum the rows' `values` in the first step that each is at risk."""
        if self.cohort.entry is None:
            total = np.zeros(self.times.shape)
            total[..., :1] = self.cohort.reduce_by_cohort(np.add, values)
            return total
        return self._sum_by_step(self.first_step, values)

    def sum_at_risk(self, values: Floats) -> Floats:
        """Sum the rows' `values`, which are constant in time, over each step's risk set."""
        # Those who leave in this step or later, less those who have yet to enter.
        total = _reverse_cumsum(self.sum_at_exit(values))
        if self.cohort.entry is not None:
            total[..., :-1] -= _reverse_cumsum(self.sum_at_entry(values))[..., 1:]
            total[~self.anyone_at_risk] = 0  # exactly, whatever rounding the subtraction left
        return total

    def _sum_by_step(self, steps: Ints, values: Floats | None = None) -> Floats:
        flat_steps = steps if self.times.ndim == 1 else steps + self._row_offsets
        return sum_by_index(flat_steps, values, self.times.size).reshape(self.times.shape)

    @cached_property
    def _row_offsets(self) -> Ints:
        """For each row of a batch, where its cohort's steps start in the flattened `times`."""
        return self.batch_index.astype(np.intp) * len(self)


class _WeightedExits:
    """`Grid.weighted_exits` as `LinearSums`: a row counts in its last step alone."""

    n_sums = 1

    def __init__(self, grid: Grid, factor: Floats | Bools) -> None:
        self.cohort = grid.cohort
        self.last_step = grid.last_step
        self.factor = factor

    def adjoint(self, derivatives: Floats, stops: Ints) -> Iterator[Floats]:
        at_exit = derivatives[:, 0].take(self.last_step, axis=1) * self.factor
        return (at_exit * (self.last_step <= stop) for stop in stops)


class _WeightAtRisk:
    """`Grid.weight_at_risk` as `LinearSums`: a row counts from its first step to its last."""

    n_sums = 1

    def __init__(self, grid: Grid) -> None:
        self.cohort = grid.cohort
        self.first_step, self.last_step = grid.first_step, grid.last_step

    def adjoint(self, derivatives: Floats, stops: Ints) -> Iterator[Floats]:
        # Column k is the sum of the derivatives over the steps before k.
        before = np.column_stack([np.zeros(len(derivatives)), derivatives[:, 0].cumsum(axis=1)])
        for stop in stops:
            start = np.minimum(self.first_step, stop + 1)
            end = np.minimum(self.last_step + 1, stop + 1)
            yield before.take(end, axis=1) - before.take(start, axis=1)


def _reverse_cumsum(values: Floats) -> Floats:
    """Return the sum of each value and all later ones, along the last axis."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]

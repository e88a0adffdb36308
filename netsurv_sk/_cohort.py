"""A checked cohort: plain arrays in one time unit, with a row for each spell of follow-up."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from netsurv_sk._core.arrays import Bools, Floats, Ints, distinct_times, pad_runs, sorted_unique
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._population.people import Population, RowSelection

DISEASE, UNKNOWN_CAUSE = 1, 2  # the codes of `Cohort.cause`


@dataclass(frozen=True, eq=False)
class Cohort:
    """Follow-up, and each patient's place in the rate table.

    Every array has shape (n_rows,). A row is at risk from just after its `entry` through its
    `time`, and also at time 0 if it enters then. Times count from diagnosis. Codes count from 0.

    Attributes
    ----------
    time, event
        When each row leaves, and whether it is by death.
    population
        The rows' ages, dates and strata in the rate table.
    frequency_weight
        How many patients each row stands for.
    entry
        When each row enters; None if all do at diagnosis.
    sampling_weight
        Weights that are squared in a variance; None if there are none.
    cause
        The recorded cause of death: `DISEASE` or `UNKNOWN_CAUSE`, and 0 for other deaths and
        for survivors.
    cluster
        Codes that are shared by rows that are not independent.
    patient
        Codes of the patients, if some patient has several rows.
    state
        Codes that are shared by rows of one patient that differ only in their times. Two such rows
        are joined into one if the second enters as the first leaves.
    opens, closes
        In a period analysis, the first and the last day observed, since 1970-01-01.
    row
        Each row's position as the user gave it, once some rows have been selected.
    batch_index
        In a batch of cohorts (see `batch`), the increasing code of each row's own cohort.
    """

    time: Floats
    event: Bools
    population: Population
    frequency_weight: Floats
    entry: Floats | None = None
    sampling_weight: Floats | None = None
    cause: Ints | None = None
    cluster: Ints | None = None
    patient: Ints | None = None
    state: Ints | None = None
    opens: float | None = None
    closes: float | None = None
    row: Ints | None = None
    batch_index: Ints | None = None

    def __len__(self) -> int:
        return len(self.time)

    # Weights and counts

    @property
    def weight(self) -> Floats:
        """Each row's weight in an estimate."""
        if self.sampling_weight is None:
            return self.frequency_weight
        return self.frequency_weight * self.sampling_weight

    @property
    def squared_weight(self) -> Floats:
        """Each row's weight in a variance. A frequency weight is not squared: it repeats a row."""
        if self.sampling_weight is None:
            return self.frequency_weight
        return self.frequency_weight * self.sampling_weight**2

    @property
    def is_first_row(self) -> Bools:
        """Whether each row is its patient's earliest, among the rows of positive weight."""
        is_first = self.frequency_weight > 0
        if self.patient is not None:
            rows = self._sorted_rows(self.patient, is_first)
            is_first[rows[1:][np.diff(self.patient[rows]) == 0]] = False
        return is_first

    @property
    def patients(self) -> Floats:
        """Each row's number of patients: its frequency weight, but 0 in a patient's later rows."""
        if self.patient is None:
            return self.frequency_weight
        return self.frequency_weight * self.is_first_row

    @property
    def patients_by_last_row(self) -> Floats:
        """As `patients`, but each counts in their last row, whose time is all their follow-up."""
        if self.patient is None:
            return self.frequency_weight
        return self.copy_with(time=-self.time, entry=None).patients  # time runs backwards

    @property
    def size(self) -> float:
        """How many patients there are."""
        return self.patients.sum()

    @property
    def has_fractions(self) -> bool:
        """Whether some frequency weight is not a whole number."""
        parts = (self.frequency_weight[rows] for rows in chunks(len(self)))  # which fit the cache
        return any((part != np.rint(part)).any() for part in parts)

    # Times and population hazards

    @cached_property
    def event_times(self) -> Floats:
        """Zero, and every time at which someone enters or leaves, sorted.

        Times of censoring count too. For a batch the shape is (n_cohorts, n_times), and a cohort
        with fewer times repeats its last.
        """
        columns = [self.time] if self.entry is None else [self.time, self.entry]
        if self.batch_index is None:
            return distinct_times(*columns)
        sizes = np.diff(self.batch_bounds)
        rows = np.hstack([np.zeros((len(sizes), 1)), *(pad_runs(each, sizes) for each in columns)])
        return sorted_unique(np.sort(rows))

    @cached_property
    def cumulative_hazard_and_highest_rate(self) -> tuple[Floats, Floats]:
        """`cumulative_hazard_at_exit` and `highest_rate`, which one pass finds together."""
        return self.population.cumulative_hazard_and_highest_rate(self.time)

    @property
    def cumulative_hazard_at_exit(self) -> Floats:
        """Each row's cumulative population hazard Λ_Pi, from diagnosis to exit."""
        return self.cumulative_hazard_and_highest_rate[0]

    @property
    def highest_rate(self) -> Floats:
        """The highest yearly population rate that each row meets before exit."""
        return self.cumulative_hazard_and_highest_rate[1]

    @cached_property
    def cumulative_hazard_at_entry(self) -> Floats:
        """Each row's cumulative population hazard Λ_Pi, from diagnosis to entry."""
        if self.entry is None:
            return np.zeros(len(self))
        return self.population.cumulative_hazard(self.entry)

    @property
    def knows_cumulative_hazard(self) -> bool:
        """Whether `cumulative_hazard_and_highest_rate` has been computed already."""
        return "cumulative_hazard_and_highest_rate" in self.__dict__

    def keep_cumulative_hazard(self, at_exit: Floats, highest_rate: Floats) -> None:
        """Cache a `cumulative_hazard_and_highest_rate` that was found in some other way."""
        self.__dict__["cumulative_hazard_and_highest_rate"] = at_exit, highest_rate

    # Variances from the influence

    @property
    def is_sample(self) -> bool:
        """Whether there are sampling weights or clusters, which call for the robust variance."""
        return self.sampling_weight is not None or self.cluster is not None

    @property
    def units(self) -> Ints | None:
        """Codes of the independent units, clusters or else patients; None if they are the rows."""
        return self.patient if self.cluster is None else self.cluster

    def unit_totals(self, influence: Floats) -> Floats:
        """Return each independent unit's weighted `influence`; their squares sum to the variance.

        `influence` is the derivative of an estimate in each row's `weight`, of shape (..., n_rows).
        The result has shape (..., n_units).
        """
        terms = influence * self._influence_weight
        units = self.units
        if units is None:
            return terms
        sums = [np.bincount(units, row) for row in terms.reshape(-1, len(self))]
        return np.array(sums, dtype=float).reshape(*influence.shape[:-1], -1)

    def unit_totals_matrix(self) -> csr_array:
        """Return `unit_totals` as a sparse matrix, of shape (n_units, n_rows)."""
        rows = np.arange(len(self))
        units = rows if self.units is None else self.units
        return csr_array((self._influence_weight, (units, rows)))

    @cached_property
    def _influence_weight(self) -> Floats:
        # A row's copies are independent of each other, unless they share its cluster.
        return np.sqrt(self.squared_weight) if self.cluster is None else self.weight

    # Copies and subsets

    @cached_property
    def rows(self) -> Ints:
        """Each row's position as the user gave it."""
        return np.arange(len(self), dtype=np.int32) if self.row is None else self.row

    def positions_of(self, part: "Cohort") -> Ints | slice:
        """Return where the rows of a `part` of this cohort stand in it; `rows` must be sorted."""
        return slice(None) if len(part) == len(self) else np.searchsorted(self.rows, part.rows)

    def copy_with(self, **attributes: Any) -> Self:
        """Return a copy with other `attributes`, such as weights, events or codes.

        Unlike `dataclasses.replace`, it keeps what has been cached from the times and the rates,
        which goes stale if those change.
        """
        cohort = copy.copy(self)
        cohort.__dict__.update(attributes)
        cohort.__dict__.pop("_influence_weight", None)
        return cohort

    def scaled(self, factor: float) -> Self:
        """Return the same rows, in a population whose rates are multiplied by `factor`."""
        if factor == 1:
            return self
        cohort = self.copy_with(population=self.population.scaled(factor))
        cohort.__dict__.pop("cumulative_hazard_at_entry", None)
        if self.knows_cumulative_hazard:
            at_exit, highest_rate = self.cumulative_hazard_and_highest_rate
            cohort.keep_cumulative_hazard(factor * at_exit, factor * highest_rate)
        return cohort

    def take(self, rows: RowSelection) -> Self:
        """Return some of the `rows`."""
        return self._map_columns(itemgetter(rows))

    def split(self, members: Sequence[Ints]) -> list[Self]:
        """Return a cohort for each array of rows in `members`, which hold every row once.

        Each column is read once, in order. A `take` for each would miss the cache at every row.
        """
        destination = np.empty(len(self), dtype=np.intp)
        destination[np.concatenate(members)] = np.arange(len(self))
        row_chunks = chunks(len(self), 2**18, 2**17)

        def reorder(column: np.ndarray) -> np.ndarray:
            reordered = np.empty_like(column)

            def scatter(rows: slice) -> None:
                reordered[destination[rows]] = column[rows]

            thread_map(scatter, row_chunks)
            return reordered

        by_group = self._map_columns(reorder)
        bounds = np.cumsum([0, *map(len, members)])
        return [by_group.take(slice(start, stop)) for start, stop in pairwise(bounds)]

    def _map_columns(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Apply a `function` that selects or reorders rows to every array that has rows."""
        columns = _array_fields(self) | {"row": self.rows}
        arrays: dict[str, Any] = {name: function(column) for name, column in columns.items()}
        part = replace(self, population=self.population.map_columns(function), **arrays)
        if self.knows_cumulative_hazard:
            part.keep_cumulative_hazard(*map(function, self.cumulative_hazard_and_highest_rate))
        return part

    # Batches

    @staticmethod
    def batch(parts: Sequence["Cohort"]) -> "Cohort":
        """Join `observed` parts of one cohort into a batch, whose curves are made in one pass."""
        sizes = [len(part) for part in parts]
        return _concatenate(
            parts,
            population=_concatenate([part.population for part in parts]),
            batch_index=np.arange(len(parts), dtype=np.uint16).repeat(sizes),
            state=None,  # a patient may go on in another part, and those rows must stay apart
        )

    @cached_property
    def batch_bounds(self) -> Ints:
        """The first row of each cohort of a batch, and then the number of rows."""
        index = self.batch_index
        assert index is not None
        return index.searchsorted(np.arange(index[-1] + 2, dtype=index.dtype))

    def reduce_by_cohort(self, function: np.ufunc, values: np.ndarray) -> Any:
        """Reduce the rows' `values` to one number, or for a batch to shape (n_cohorts, 1)."""
        if self.batch_index is None:
            return function.reduce(values)
        return function.reduceat(values, self.batch_bounds[:-1])[:, None]

    # Who is at risk, and the rows that continue each other

    def ever_at_risk(self) -> Bools:
        """Return False for a row of weight zero, and for one that leaves as it enters late."""
        if self.entry is None:
            return self.frequency_weight > 0
        return (self.frequency_weight > 0) & ((self.entry < self.time) | (self.entry == 0))

    def entered_by(self, horizon: float) -> Bools:
        """Return whether each row's follow-up has begun by the time `horizon`."""
        if self.entry is None:
            return np.ones(len(self), dtype=bool)
        return (self.entry == 0) | (self.entry < horizon * (1 - ROUNDING))

    def observed(self) -> Self:
        """Return the rows that are ever at risk, with each joined to any that continue it."""
        keep = self.ever_at_risk()
        earlier, later = self.continuations()
        if not len(later):
            return self if keep.all() else self.take(keep)
        keep[later] = False

        # Find the last row of each chain of continuations, by doubling the links.
        last = np.arange(len(self))
        last[earlier] = later
        while (last[last] != last).any():
            last = last[last]

        joined = replace(
            self,
            population=self.population.with_exits_of(last),
            time=self.time[last],
            event=self.event[last],
            cause=None if self.cause is None else self.cause[last],
        ).take(keep)
        # If every joined row starts at diagnosis, the faster sums without late entry will do.
        has_late_entry = self.opens is not None or np.any(joined.entry)
        return joined if has_late_entry else joined.copy_with(entry=None)

    def continuations(self) -> tuple[Ints, Ints]:
        """Return the pairs of rows in one `state`, where the second enters as the first leaves."""
        if self.state is None or self.entry is None:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        rows = self._sorted_rows(self.state, self.ever_at_risk())
        earlier, later = rows[:-1], rows[1:]
        continues = (np.diff(self.state[rows]) == 0) & (self.time[earlier] == self.entry[later])
        return earlier[continues], later[continues]

    def differing_in(self, *columns: np.ndarray) -> Self:
        """Return the same rows, with a new `state` wherever one of these `columns` changes.

        Rows that differ in a covariate or a group are then never joined.
        """
        if self.state is None:
            return self
        rows = self._sorted_rows(self.state, np.ones(len(self), dtype=bool))
        changes = np.zeros(len(self) - 1, dtype=bool)
        for column in (self.state, *columns):
            values = column[rows]
            known = values == values  # NaN differs from itself, but two missing values are alike
            changes |= (values[1:] != values[:-1]) & (known[1:] | known[:-1])
        state = np.zeros(len(self), dtype=np.intp)
        state[rows[1:]] = changes.cumsum()
        return self.copy_with(state=state)

    def by_patient(self) -> Self:
        """Return the same rows, with one `state` for each patient, for counting patients."""
        return self if self.patient is None else self.copy_with(state=self.patient)

    def _sorted_rows(self, codes: Ints, chosen: Bools) -> Ints:
        """Return the `chosen` rows, sorted by their `codes` and then in time."""
        rows = np.lexsort((self.time, self.time if self.entry is None else self.entry, codes))
        return rows[chosen[rows]]

    # Censoring

    def censored_at(self, horizon: float) -> Self:
        """Return the `observed` rows, with follow-up censored at `horizon`.

        The horizon moves onto the last time that differs from it by rounding alone. Otherwise a
        death just after it would count, but with nobody else at risk.
        """
        times = self.time if self.entry is None else np.append(self.time, self.entry)
        near = times[(times >= horizon * (1 - ROUNDING)) & (times <= horizon * (1 + ROUNDING))]
        return self.cut_at(near.max() if len(near) else horizon).observed()

    def cut_at(self, end: Floats | float) -> Self:
        """Return every row, censored at `end`: one time, or one for each. A death then counts.

        A row that would enter later leaves as it enters. One whose end is negative, such as a
        patient diagnosed above an age limit, gets weight 0.
        """
        within = self.time <= end * (1 + ROUNDING)
        if within.all():
            return self
        time = np.where(within, self.time, np.maximum(end, 0))
        if self.entry is not None:
            time = np.maximum(time, self.entry)
        frequency_weight = self.frequency_weight
        if not np.min(end) >= 0:
            frequency_weight = frequency_weight * (np.asarray(end) >= 0)
        return replace(
            self,
            time=time,
            event=self.event & within,
            cause=None if self.cause is None else self.cause * within,
            frequency_weight=frequency_weight,
        )


def _array_fields(owner: Cohort | Population) -> dict[str, np.ndarray]:
    """Return those fields of a dataclass that are arrays, by name."""
    values = ((name, getattr(owner, name)) for name in owner.__dataclass_fields__)
    return {name: value for name, value in values if isinstance(value, np.ndarray)}


def _concatenate(parts: Sequence[Any], **fields: Any) -> Any:
    """Return the first of some dataclasses, with all their arrays joined, and with `fields`."""
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in _array_fields(parts[0])
    }
    return replace(parts[0], **arrays | fields)

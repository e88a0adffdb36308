"""A validated cohort: plain arrays, a row for each spell of follow-up, in one time unit."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter, setitem
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from netsurv_sk._core.arrays import Bools, Floats, Ints, distinct, distinct_times, padded
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._population.people import Population

DISEASE, UNKNOWN_CAUSE = 1, 2


@dataclass(frozen=True, eq=False)
class Cohort:
    """Follow-up, and each patient's place in the rate table."""

    time: Floats
    event: Bools
    population: Population
    frequency_weight: Floats  # how many patients each row stands for
    entry: Floats | None = None
    sampling_weight: Floats | None = None  # sampling weights, which enter variances squared
    cause: Ints | None = None  # DISEASE or UNKNOWN_CAUSE; 0 for other deaths and for survivors
    cluster: Ints | None = None  # codes from 0; rows that share one are not independent
    patient: Ints | None = None  # codes from 0, if some patient has several rows
    state: Ints | None = None  # likewise; rows that share one differ only in their times
    opens: float | None = None  # in a period analysis, the first day that is observed
    closes: float | None = None  # and the last
    row: Ints | None = None  # each row's position as the user gave it, once some are taken
    curve: Ints | None = None  # in a stack of cohorts, each row's own: rising codes from 0

    def __len__(self) -> int:
        return len(self.time)

    @property
    def weight(self) -> Floats:
        """Each row's weight in an estimate."""
        return (
            self.frequency_weight
            if self.sampling_weight is None
            else self.frequency_weight * self.sampling_weight
        )

    @property
    def squared_weight(self) -> Floats:
        """Each row's weight in a variance."""
        return (
            self.frequency_weight
            if self.sampling_weight is None
            else self.frequency_weight * self.sampling_weight**2
        )

    @property
    def earliest(self) -> Bools:
        """Each patient's first row that counts."""
        first = self.frequency_weight > 0
        if self.patient is not None:
            rows = self._in_order(self.patient, first)
            first[rows[1:][np.diff(self.patient[rows]) == 0]] = False
        return first

    @property
    def patients(self) -> Floats:
        """`frequency_weight`, but with each patient counted once."""
        return (
            self.frequency_weight if self.patient is None else self.frequency_weight * self.earliest
        )

    @property
    def size(self) -> float:
        """How many patients there are."""
        return self.patients.sum()

    @cached_property
    def event_times(self) -> Floats:
        """Zero, and every time at which someone enters or leaves. A stack has a row for each."""
        columns = [self.time] if self.entry is None else [self.time, self.entry]
        if self.curve is None:
            return distinct_times(*columns)
        sizes = np.diff(self.bounds)
        rows = np.hstack([np.zeros((len(sizes), 1)), *(padded(each, sizes) for each in columns)])
        return distinct(np.sort(rows))

    @cached_property
    def bounds(self) -> Ints:
        """Where the rows of each cohort of a stack start, and where the last one's end."""
        assert self.curve is not None
        return self.curve.searchsorted(np.arange(self.curve[-1] + 2, dtype=self.curve.dtype))

    def by_curve(self, function: np.ufunc, values: np.ndarray) -> Any:
        """The rows' `values` reduced to one, or to a column with one for each cohort of a stack."""
        if self.curve is None:
            return function.reduce(values)
        return function.reduceat(values, self.bounds[:-1])[:, None]

    @cached_property
    def cumulative_hazard_and_highest_rate(self) -> tuple[Floats, Floats]:
        """Cumulative population hazard at exit, and the highest rate met before it."""
        return self.population.cumulative_hazard_and_highest_rate(self.time)

    @property
    def cumulative_hazard_at_exit(self) -> Floats:
        """Each row's cumulative population hazard Λ_Pi, from diagnosis to exit."""
        return self.cumulative_hazard_and_highest_rate[0]

    @property
    def highest_rate(self) -> Floats:
        """The highest yearly population rate that each row meets before exit."""
        return self.cumulative_hazard_and_highest_rate[1]

    @property
    def knows_cumulative_hazard(self) -> bool:
        return "cumulative_hazard_and_highest_rate" in self.__dict__

    def keep_cumulative_hazard(self, at_exit: Floats, peak: Floats) -> None:
        """For a walk that has found the `cumulative_hazard_and_highest_rate` on its way."""
        self.__dict__["cumulative_hazard_and_highest_rate"] = at_exit, peak

    @cached_property
    def cumulative_hazard_at_entry(self) -> Floats:
        """Cumulative population hazard at entry."""
        if self.entry is None:
            return np.zeros(len(self))
        return self.population.cumulative_hazard(self.entry)

    @cached_property
    def rows(self) -> Ints:
        """Each row's position as the user gave it."""
        return np.arange(len(self), dtype=np.int32) if self.row is None else self.row

    @property
    def has_fractions(self) -> bool:
        """Whether some row stands for no whole number of patients."""
        counts = (self.frequency_weight[rows] for rows in chunks(len(self)))  # which fit the cache
        return any((each != np.rint(each)).any() for each in counts)

    @property
    def is_sample(self) -> bool:
        """Whether sampling weights or clusters call for the robust variance."""
        return self.sampling_weight is not None or self.cluster is not None

    def places_of(self, part: "Cohort") -> Ints | slice:
        """Where the rows of a `part` of this cohort stand in it."""
        return slice(None) if len(part) == len(self) else np.searchsorted(self.rows, part.rows)

    def totals(self, influence: Floats) -> Floats:
        """Independent terms whose squares add up to the variance, along the last axis."""
        terms = influence * self._spread
        if (units := self.units) is None:
            return terms
        sums = [np.bincount(units, row) for row in terms.reshape(-1, len(self))]
        return np.array(sums, dtype=float).reshape(*influence.shape[:-1], -1)

    def totalling(self) -> Any:
        """The sparse matrix that takes `totals`."""
        rows = np.arange(len(self))
        return csr_array((self._spread, (rows if self.units is None else self.units, rows)))

    @property
    def units(self) -> Ints | None:
        """Codes of what is independent, unless that is each row."""
        return self.patient if self.cluster is None else self.cluster

    @cached_property
    def _spread(self) -> Floats:
        return np.sqrt(self.squared_weight) if self.cluster is None else self.weight

    def take(self, rows: Any) -> Self:
        return self._rearranged(itemgetter(rows))

    def split(self, members: Sequence[Ints]) -> list[Self]:
        """`take` for each of the `members`, which share out all the rows."""
        place, ends = np.empty(len(self), dtype=np.intp), np.cumsum([0, *map(len, members)])
        place[np.concatenate(members)] = np.arange(len(self))
        tasks = chunks(len(self), 2**18, 2**17)

        def deal(column: np.ndarray) -> np.ndarray:
            """Read in order, where each part's `take` would miss the cache at every row."""
            dealt: Any = np.empty_like(column)
            thread_map(lambda rows: setitem(dealt, place[rows], column[rows]), tasks)
            return dealt

        dealt = self._rearranged(deal)
        return [dealt.take(slice(start, stop)) for start, stop in pairwise(ends)]

    @staticmethod
    def stack(parts: Sequence["Cohort"]) -> "Cohort":
        """`observed` parts of one cohort as one, so that short curves can be made together."""

        def joined(owners: Sequence[Any], **changes: Any) -> Any:
            columns = {
                n: np.concatenate([getattr(o, n) for o in owners]) for n in _columns(owners[0])
            }
            return replace(owners[0], **columns | changes)

        curve = np.arange(len(parts), dtype=np.uint16).repeat(list(map(len, parts)))
        population = joined([part.population for part in parts])
        # A patient may go on in another part, and those rows must not be joined.
        return joined(parts, population=population, curve=curve, state=None)

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        arrays: Any = {n: move(v) for n, v in (_columns(self) | {"row": self.rows}).items()}
        part = replace(self, population=self.population.rearranged(move), **arrays)
        if self.knows_cumulative_hazard:
            part.keep_cumulative_hazard(*map(move, self.cumulative_hazard_and_highest_rate))
        return part

    def but(self, **changes: Any) -> Self:
        """A copy with other weights or marks, which keeps what was worked out from the times."""
        cohort = copy.copy(self)
        cohort.__dict__.update(changes)
        cohort.__dict__.pop("_spread", None)
        return cohort

    def scaled(self, factor: float) -> Self:
        """The same rows, in a population whose rates are multiplied."""
        if factor == 1:
            return self
        cohort = self.but(population=self.population.scaled(factor))
        cohort.__dict__.pop("cumulative_hazard_at_entry", None)
        if self.knows_cumulative_hazard:
            cohort.keep_cumulative_hazard(
                *(factor * each for each in self.cumulative_hazard_and_highest_rate)
            )
        return cohort

    def ever_at_risk(self) -> Bools:
        """False for a row of weight zero, and for one that leaves as it enters."""
        if self.entry is None:
            return self.frequency_weight > 0
        return (self.frequency_weight > 0) & ((self.entry < self.time) | (self.entry == 0))

    def entered_by(self, horizon: float) -> Bools:
        """Whether each row's follow-up has begun by then."""
        if self.entry is None:
            return np.ones(len(self), dtype=bool)
        return (self.entry == 0) | (self.entry < horizon * (1 - ROUNDING))

    def observed(self) -> Self:
        """The rows that are ever at risk. Those that continue another are joined to it."""
        keep, (earlier, later) = self.ever_at_risk(), self.continuations()
        if not len(later):
            return self if keep.all() else self.take(keep)
        last, keep[later] = np.arange(len(self)), False
        last[earlier] = later
        while (last[last] != last).any():
            last = last[last]
        cause = None if self.cause is None else self.cause[last]
        ends: Any = {"time": self.time[last], "event": self.event[last], "cause": cause}
        joined = replace(self, population=self.population.continued(last), **ends).take(keep)
        late = self.opens is not None or np.any(joined.entry)
        return joined if late else joined.but(entry=None)

    def continuations(self) -> tuple[Ints, Ints]:
        """Pairs of rows of which the second goes on where the first ends, with nothing changed."""
        if self.state is None or self.entry is None:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        rows = self._in_order(self.state, self.ever_at_risk())
        earlier, later = rows[:-1], rows[1:]
        goes_on = (np.diff(self.state[rows]) == 0) & (self.time[earlier] == self.entry[later])
        return earlier[goes_on], later[goes_on]

    def differing_in(self, *columns: np.ndarray) -> Self:
        """The same rows, of which those that differ in these `columns` are never joined."""
        if self.state is None:
            return self
        rows = self._in_order(self.state, np.ones(len(self), dtype=bool))
        new, state = np.zeros(len(self) - 1, dtype=bool), np.zeros(len(self), dtype=np.intp)
        for values in (column[rows] for column in (self.state, *columns)):
            known = values == values  # two missing values are alike
            new |= (values[1:] != values[:-1]) & (known[1:] | known[:-1])
        state[rows[1:]] = new.cumsum()
        return self.but(state=state)

    def by_patient(self) -> Self:
        """The same rows, to be joined whatever else differs: for counting patients."""
        return self if self.patient is None else self.but(state=self.patient)

    def _in_order(self, codes: Ints, chosen: Bools) -> Ints:
        """The `chosen` rows, by their `codes` and then in time."""
        rows = np.lexsort((self.time, self.time if self.entry is None else self.entry, codes))
        return rows[chosen[rows]]

    def censored_at(self, horizon: float) -> Self:
        """The rows that are at risk by `horizon`, with follow-up cut there.

        It moves onto a time that differs by rounding: a death just after would be alone at risk.
        """
        times = self.time if self.entry is None else np.append(self.time, self.entry)
        near = times[(times >= horizon * (1 - ROUNDING)) & (times <= horizon * (1 + ROUNDING))]
        return self.cut_at(near.max() if len(near) else horizon).observed()

    def cut_at(self, end: Floats | float) -> Self:
        """Every row, with follow-up cut at `end`; a death exactly there counts."""
        within = self.time <= end * (1 + ROUNDING)
        if within.all():
            return self
        cause = None if self.cause is None else self.cause * within
        time = np.where(within, self.time, np.maximum(end, 0))
        if self.entry is not None:  # one that would enter later leaves as it enters
            time = np.maximum(time, self.entry)
        count = (
            self.frequency_weight
            if np.min(end) >= 0
            else self.frequency_weight * (np.asarray(end) >= 0)
        )
        return replace(
            self, time=time, event=self.event & within, cause=cause, frequency_weight=count
        )


def _columns(owner: Any) -> dict[str, np.ndarray]:
    """A dataclass's fields that are arrays."""
    values = ((name, getattr(owner, name)) for name in owner.__dataclass_fields__)
    return {name: value for name, value in values if isinstance(value, np.ndarray)}

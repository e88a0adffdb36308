"""A life table's sums in each interval, and their transpose for each patient."""

from typing import Any, NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.compile import ZERO, kernel
from netsurv_sk._core.scratch import aligned
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.search import Ruler, count_before, make_ruler
from netsurv_sk._kernels.vector.exponential import exp
from netsurv_sk._kernels.vector.lanes import WIDTH, load, store
from netsurv_sk._population.lexis import Lexis, Lines, begin, cross


class IntervalSums(NamedTuple):
    """Sums over patients, with w_i = 1 / v_i at the interval's start and w'_i at its end.

    A patient's exposure e_i is the part of the interval from their entry to its end, halved for a
    withdrawal, who leaves on average midway. Their presence s_i is the same, but not halved.
    """

    exposed: Floats  # Σ e_i, which is n - w / 2
    spared: Floats  # Σ (e_i - d_i)
    present: Floats  # Σ s_i
    expected: Floats  # Σ s_i w_i / w'_i
    net_exposed: Floats  # Σ e_i w_i
    net_spared: Floats  # Σ (e_i - d_i) w'_i
    # With squared weights, for variances.
    spread: Floats  # Σ d_i
    net_spread: Floats  # Σ d_i w_i w'_i
    # Numbers of patients.
    at_risk: Floats
    entrants: Floats
    deaths: Floats
    withdrawals: Floats
    effective_at_risk: Floats
    # Over those followed to the interval's end: their number, Σ 1 and Σ w'_i, and the same squared.
    completing: Floats
    total: Floats
    net_total: Floats
    squares: Floats
    net_squares: Floats


LINEAR = 6  # how many of the sums make the estimates
HEAVIEST = 1e140  # of the weights w_i, whose squares must fit a float
# Those who pass right through an interval have e_i = s_i = 1 and d_i = 0, so few sums differ.
PASSING = (
    ("at_risk", "effective_at_risk", "completing"),
    ("exposed", "spared", "present", "total"),
    ("squares",),
    ("expected",),
    ("net_exposed",),
    ("net_spared", "net_total"),
    ("net_squares",),
)
KEPT = np.array([[float(q < n) for q in range(WIDTH)] for n in range(WIDTH + 1)])  # the first lanes


class Intervals:
    """A cohort laid on the intervals (start, end] between `breaks`."""

    def __init__(self, cohort: Cohort, breaks: Floats) -> None:
        self.cohort, self.breaks = cohort, breaks
        self._entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
        # These leave when we know they do: their record goes on, or the period closes.
        self._timed = np.zeros(len(cohort), dtype=bool)
        if cohort.entry is not None:
            self._timed = np.isin(cohort.time, cohort.entry[cohort.entry > 0])
        if cohort.closes is not None:
            self._timed |= cohort.time >= cohort.population.time_until(cohort.closes) - ROUNDING

    def sums(self) -> IntervalSums:
        return IntervalSums(*self._run(np.empty((0, LINEAR)), np.empty(len(self.cohort))).T)

    def follow(self, slopes: Floats) -> Floats:
        """The derivative in each weight of Σ `slopes` · sums, over (interval, sum)."""
        out = np.zeros(len(self.cohort))
        if len(slopes):
            self._run(np.ascontiguousarray(slopes), out)
        return out

    def _run(self, slopes: Floats, out: Floats) -> Floats:
        cohort, people = self.cohort, self.cohort.population
        breaks = self.breaks[: len(slopes) + 1] if len(slopes) else self.breaks
        lexis, lines = people.rates.lexis, people.lines
        follow_up = self._entry, cohort.time, cohort.event, self._timed
        columns: tuple[Any, ...] = (
            *follow_up,
            cohort.frequency_weight,
            cohort.weight,
            cohort.squared_weight,
            out,
        )
        finite = np.minimum(breaks, 1e9)  # the last interval may have no end
        rulers = make_ruler(finite * (1 + ROUNDING)), make_ruler(finite / people.per_year)
        room = (len(breaks) // WIDTH + 3) * WIDTH  # the last lanes run past the last break
        marks = rulers[1].times[0].take(np.arange(room), mode="clip")

        def run(rows: slice) -> Floats:
            sums = np.zeros((len(breaks) - 1, len(IntervalSums._fields)))
            passing, work = aligned(len(PASSING), room), aligned(3, room)
            work[1] = 1  # it divides, also in the lanes to spare
            parts = (passing, marks, *work, *(column[rows] for column in columns))
            _walk(lexis, lines.take(rows), breaks, *rulers, slopes, sums, *parts)
            for names, total in zip(PASSING, passing[:, : len(sums), None], strict=True):
                sums[:, [IntervalSums._fields.index(name) for name in names]] += total
            return sums

        return np.sum(thread_map(run, chunks(len(cohort))), axis=0)


@kernel
def _walk(
    lexis: Lexis,
    lines: Lines,
    breaks: Floats,
    passed: Ruler,
    years: Ruler,
    slopes: Floats,
    sums: Floats,
    passing: Floats,
    marks: Floats,
    hazard: Floats,
    w: Floats,
    expected: Floats,
    entry: Floats,
    time: Floats,
    event: Bools,
    timed: Bools,
    count: Floats,
    weight: Floats,
    squared: Floats,
    out: Floats,
) -> None:
    """Add each patient's terms to the sums; or, if there are `slopes`, weigh them into `out`.

    Only the intervals of entry and exit need care. Those between go to `passing`, in lanes.
    `marks` are the breaks in years; `hazard`, `w` and `expected` are room for one patient's values.
    """
    span, final = passing.shape[1], passed.times[0, len(breaks) - 1]
    for i in range(len(time)):
        first = count_before(passed, ZERO, entry[i] if entry[i] < final else final)
        last = count_before(passed, ZERO, time[i] if time[i] < final else final)
        last = last - 1 if last else 0
        rate, crossing, place = begin(lexis, lines, i)
        low, level, finish = 0, 0.0, marks[last + 1]  # Λ_Pi is level + rate · t
        while True:
            high = last + 2 if crossing >= finish else count_before(years, ZERO, crossing)
            for j in range(low, high, WIDTH):  # the next piece overwrites the lanes to spare
                store(hazard, j, level * load(KEPT, WIDTH * WIDTH) + rate * load(marks, j))
            if crossing >= finish:
                break
            low, since, earlier = high, crossing, rate
            rate, crossing, place = cross(lexis, place)
            level += (earlier - rate) * since
        n = (last + 1 + WIDTH) // WIDTH * WIDTH  # whole lanes leave a vectorised loop no remainder
        for j in range(n):
            w[j] = exp(hazard[j] if hazard[j] < 700 else 700.0)
        for j in range(n):
            expected[j], w[j] = w[j] / w[j + 1], w[j] if w[j] < HEAVIEST else HEAVIEST

        if len(slopes):
            for j in range(first, last):
                out[i] += slopes[j, 0] + slopes[j, 1] + slopes[j, 2] + slopes[j, 3] * expected[j]
                out[i] += slopes[j, 4] * w[j] + slopes[j, 5] * w[j + 1]
        else:
            for j in range(first, last, WIDTH):
                kept = load(KEPT, WIDTH * (last - j if last - j < WIDTH else WIDTH))
                ones, squares, later = weight[i] * kept, squared[i] * kept, load(w, j + 1)
                net = ones * load(expected, j), ones * load(w, j), ones * later
                added = (count[i] * kept, ones, squares, *net, squares * later * later)
                for k in range(len(added)):
                    store(passing, j + k * span, load(passing, j + k * span) + added[k])

        for edge in range(2 if 0 < first <= last else 1):  # of exit, and of any earlier entry
            j = first - 1 if edge else last
            start, end, before, after = breaks[j], breaks[j + 1], w[j], w[j + 1]
            if entry[i] >= end * (1 - ROUNDING):
                continue

            enters = entry[i] > start * (1 + ROUNDING)
            dies = event[i] and time[i] <= end * (1 + ROUNDING)
            leaves = not event[i] and time[i] < end * (1 - ROUNDING)
            present = 1.0
            if enters or (leaves and timed[i]):
                present = (time[i] if leaves and timed[i] else end) - max(entry[i], start)
                present /= end - start
            exposed = present / 2 if leaves and not timed[i] else present
            spared = exposed - dies
            living = present * expected[j]
            terms = (exposed, spared, present, living, exposed * before, spared * after)
            if len(slopes):
                for k in range(LINEAR):
                    out[i] += slopes[j, k] * terms[k]
                continue
            for k, term in enumerate(terms):
                sums[j, k] += weight[i] * term
            if dies:
                sums[j, 6] += squared[i]
                sums[j, 7] += squared[i] * before * after
            sums[j, 9 if enters else 8] += count[i]
            if dies or leaves:
                sums[j, 10 if dies else 11] += count[i]
            sums[j, 12] += count[i] * exposed
            if time[i] >= end * (1 - ROUNDING):
                sums[j, 13] += count[i]
                sums[j, 14] += weight[i]
                sums[j, 15] += weight[i] * after
                sums[j, 16] += squared[i]
                sums[j, 17] += squared[i] * after * after

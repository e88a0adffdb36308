"""The sums of an actuarial life table in each interval, and their adjoint.

In an interval (start, end], patient i has:

- d_i, which is 1 if they die in it;
- s_i, the share of the interval from their entry to its end, which is 1 unless they enter late;
- e_i, their part in the effective number at risk. It is s_i, but halved for a withdrawal, who is
  taken to leave midway;
- w_i = 1 / v_i, the inverse of their population survival, at the interval's start, and w'_i at its
  end.

Some exits are not withdrawals at an unknown time: the patient's follow-up goes on in another row,
or the period of a period analysis closes. Then s_i runs to the exit, and e_i is not halved. Any
row that enters at the very time of an exit is taken to continue it, whichever patient's it is.
"""

from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.compile import ZERO, kernel
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._kernels.search import TimeIndex, count_before, index_times
from netsurv_sk._kernels.simd import WIDTH, aligned, exp, load, store
from netsurv_sk._population.lexis import Lexis, LifeLines, first_cell, next_cell


class IntervalSums(NamedTuple):
    """Sums over the patients in each interval, each of shape (n_intervals,)."""

    # With the rows' weights. These six make the estimates.
    effective: Floats  # Σ e_i
    surviving: Floats  # Σ (e_i - d_i)
    present: Floats  # Σ s_i
    expected: Floats  # Σ s_i w_i / w'_i
    net_effective: Floats  # Σ e_i w_i
    net_surviving: Floats  # Σ (e_i - d_i) w'_i
    # With the squared weights, for the variances.
    deaths_squared: Floats  # Σ d_i
    net_deaths_squared: Floats  # Σ d_i w_i w'_i
    # Numbers of patients, as a life table lists them.
    at_risk: Floats  # at the interval's start
    entrants: Floats
    deaths: Floats
    withdrawals: Floats
    effective_at_risk: Floats  # Σ e_i
    # Over those who are followed to the interval's end, for the effective sample size.
    completing: Floats  # their number
    total: Floats  # Σ 1, with the rows' weights
    net_total: Floats  # Σ w'_i
    squares: Floats  # Σ 1, with the squared weights
    net_squares: Floats  # Σ w'_i²


N_ESTIMATING_SUMS = 6
# The positions of the other sums, for the compiled loop.
DEATHS_SQUARED, NET_DEATHS_SQUARED = 6, 7
AT_RISK, ENTRANTS, DEATHS, WITHDRAWALS, EFFECTIVE_AT_RISK = range(8, 13)
COMPLETING, TOTAL, NET_TOTAL, SQUARES, NET_SQUARES = range(13, 18)

MAX_WEIGHT = 1e140  # of w_i, whose square must fit a float

# A patient who passes through a whole interval has e_i = s_i = 1 and d_i = 0, and so only seven
# distinct terms. These are the sums to which each of them is added.
WHOLE_INTERVAL_SUMS = (
    ("at_risk", "effective_at_risk", "completing"),
    ("effective", "surviving", "present", "total"),
    ("squares",),
    ("expected",),
    ("net_effective",),
    ("net_surviving", "net_total"),
    ("net_squares",),
)
# Row n is a SIMD vector of n ones and then zeros.
FIRST_ONES = np.array([[float(q < n) for q in range(WIDTH)] for n in range(WIDTH + 1)])


class LifeTableIntervals:
    """A cohort laid on the intervals (start, end] between `breaks`."""

    def __init__(self, cohort: Cohort, breaks: Floats) -> None:
        self.cohort = cohort
        self.breaks = breaks
        self._entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
        # The rows whose exit, if they leave alive, is not a withdrawal at an unknown time.
        self._exact_exit = np.zeros(len(cohort), dtype=bool)
        if cohort.entry is not None:
            self._exact_exit = np.isin(cohort.time, cohort.entry[cohort.entry > 0])
        if cohort.closes is not None:
            period_end = cohort.population.time_until(cohort.closes)
            self._exact_exit |= cohort.time >= period_end - ROUNDING

    def sums(self) -> IntervalSums:
        """Return the sums in every interval."""
        no_derivatives = np.empty((0, N_ESTIMATING_SUMS))
        return IntervalSums(*self._run(no_derivatives, np.empty(len(self.cohort))).T)

    def adjoint(self, derivatives: Floats) -> Floats:
        """Return the gradient of Σ derivatives · sums with respect to the rows' weights.

        `derivatives` has shape (n, N_ESTIMATING_SUMS), for the first n intervals.
        """
        gradient = np.zeros(len(self.cohort))
        if len(derivatives):
            self._run(np.ascontiguousarray(derivatives), gradient)
        return gradient

    def _run(self, derivatives: Floats, gradient: Floats) -> Floats:
        """Return the sums as (n_intervals, n_sums); or, given `derivatives`, fill `gradient`."""
        cohort, population = self.cohort, self.cohort.population
        lexis, lines = population.rates.lexis, population.life_lines
        breaks = self.breaks[: len(derivatives) + 1] if len(derivatives) else self.breaks
        by_row: tuple[np.ndarray, ...] = (
            self._entry,
            cohort.time,
            cohort.event,
            self._exact_exit,
            cohort.frequency_weight,
            cohort.weight,
            cohort.squared_weight,
            gradient,
        )
        finite_breaks = np.minimum(breaks, 1e9)  # the last interval may have no end
        rounded_up = index_times(finite_breaks * (1 + ROUNDING))
        years = index_times(finite_breaks / population.per_year)
        padded_length = (len(breaks) // WIDTH + 3) * WIDTH  # vectors run past the last break
        padded_years = years.times[0].take(np.arange(padded_length), mode="clip")

        def sum_chunk(rows: slice) -> Floats:
            sums = np.zeros((len(breaks) - 1, len(IntervalSums._fields)))
            whole = aligned(len(WHOLE_INTERVAL_SUMS), padded_length)
            hazard, w, expected = aligned(3, padded_length)
            w[:] = 1  # it is a divisor, also in the padding
            _sum_intervals(
                lexis,
                lines.take(rows),
                breaks,
                rounded_up,
                years,
                padded_years,
                derivatives,
                sums,
                whole,
                hazard,
                w,
                expected,
                *(column[rows] for column in by_row),
            )
            for names, term in zip(WHOLE_INTERVAL_SUMS, whole[:, : len(sums), None], strict=True):
                sums[:, [IntervalSums._fields.index(name) for name in names]] += term
            return sums

        return np.sum(thread_map(sum_chunk, chunks(len(cohort))), axis=0)


@kernel
def _sum_intervals(
    lexis: Lexis,
    lines: LifeLines,
    breaks: Floats,
    rounded_up: TimeIndex,
    years: TimeIndex,
    padded_years: Floats,
    derivatives: Floats,
    sums: Floats,
    whole: Floats,
    hazard: Floats,
    w: Floats,
    expected: Floats,
    entry: Floats,
    time: Floats,
    event: Bools,
    exact_exit: Bools,
    frequency_weight: Floats,
    weight: Floats,
    squared_weight: Floats,
    gradient: Floats,
) -> None:
    """Add each row's terms to the sums; or, if there are `derivatives`, weigh them into `gradient`.

    The intervals of a row's entry and exit go to `sums`, of shape (n_intervals, n_sums). Those
    between go, eight at a time, to `whole`, which has a row for each of `WHOLE_INTERVAL_SUMS`.

    The breaks come in three more forms: `rounded_up` by the allowance for rounding, in `years`,
    and as `padded_years`, with the last repeated. `hazard`, `w` and `expected` are working memory
    for one row's Λ_Pi and w_i at the breaks, and its w_i / w'_i.
    """
    padded_length = whole.shape[1]
    last_break = rounded_up.times[0, len(breaks) - 1]
    for i in range(len(time)):
        # The row leaves in the interval `last`, and passes through those from `first` to before it.
        first = count_before(rounded_up, ZERO, entry[i] if entry[i] < last_break else last_break)
        last = count_before(rounded_up, ZERO, time[i] if time[i] < last_break else last_break)
        last = last - 1 if last else 0

        # Λ_Pi at the breaks. In each cell of the rate table it is intercept + rate · t.
        rate, cell_end, position = first_cell(lexis, lines, i)
        intercept = 0.0
        last_year = padded_years[last + 1]
        start = 0
        while True:
            stop = last + 2 if cell_end >= last_year else count_before(years, ZERO, cell_end)
            for j in range(start, stop, WIDTH):  # the next cell overwrites what goes past `stop`
                ones = load(FIRST_ONES, WIDTH * WIDTH)
                store(hazard, j, intercept * ones + rate * load(padded_years, j))
            if cell_end >= last_year:
                break
            start = stop
            crossed_at, earlier_rate = cell_end, rate
            rate, cell_end, position = next_cell(lexis, position)
            intercept += (earlier_rate - rate) * crossed_at

        n = (last + 1 + WIDTH) // WIDTH * WIDTH  # whole vectors, so these loops have no remainder
        for j in range(n):
            w[j] = exp(hazard[j] if hazard[j] < 700 else 700.0)
        for j in range(n):
            expected[j] = w[j] / w[j + 1]
            w[j] = w[j] if w[j] < MAX_WEIGHT else MAX_WEIGHT

        # The intervals that the row passes through.
        if len(derivatives):
            for j in range(first, last):
                unweighted = derivatives[j, 0] + derivatives[j, 1] + derivatives[j, 2]
                gradient[i] += unweighted + derivatives[j, 3] * expected[j]
                gradient[i] += derivatives[j, 4] * w[j] + derivatives[j, 5] * w[j + 1]
        else:
            for j in range(first, last, WIDTH):
                mask = load(FIRST_ONES, WIDTH * (last - j if last - j < WIDTH else WIDTH))
                weights, squares = weight[i] * mask, squared_weight[i] * mask
                w_at_end = load(w, j + 1)
                added = (  # in the order of WHOLE_INTERVAL_SUMS
                    frequency_weight[i] * mask,
                    weights,
                    squares,
                    weights * load(expected, j),
                    weights * load(w, j),
                    weights * w_at_end,
                    squares * w_at_end * w_at_end,
                )
                for k in range(len(added)):
                    at = j + k * padded_length
                    store(whole, at, load(whole, at) + added[k])

        # The interval of exit, and then that of a late entry if it is an earlier one.
        for is_entry in range(2 if 0 < first <= last else 1):
            j = first - 1 if is_entry else last
            lower, upper = breaks[j], breaks[j + 1]
            w_start, w_end = w[j], w[j + 1]
            if entry[i] >= upper * (1 - ROUNDING):
                continue

            enters = entry[i] > lower * (1 + ROUNDING)
            dies = event[i] and time[i] <= upper * (1 + ROUNDING)
            withdraws = not event[i] and time[i] < upper * (1 - ROUNDING)
            s = 1.0
            if enters or (withdraws and exact_exit[i]):
                s = (time[i] if withdraws and exact_exit[i] else upper) - max(entry[i], lower)
                s /= upper - lower
            e = s / 2 if withdraws and not exact_exit[i] else s
            terms = (e, e - dies, s, s * expected[j], e * w_start, (e - dies) * w_end)
            if len(derivatives):
                for k in range(N_ESTIMATING_SUMS):
                    gradient[i] += derivatives[j, k] * terms[k]
                continue

            for k, term in enumerate(terms):
                sums[j, k] += weight[i] * term
            if dies:
                sums[j, DEATHS_SQUARED] += squared_weight[i]
                sums[j, NET_DEATHS_SQUARED] += squared_weight[i] * w_start * w_end
            sums[j, ENTRANTS if enters else AT_RISK] += frequency_weight[i]
            if dies or withdraws:
                sums[j, DEATHS if dies else WITHDRAWALS] += frequency_weight[i]
            sums[j, EFFECTIVE_AT_RISK] += frequency_weight[i] * e
            if time[i] >= upper * (1 - ROUNDING):
                sums[j, COMPLETING] += frequency_weight[i]
                sums[j, TOTAL] += weight[i]
                sums[j, NET_TOTAL] += weight[i] * w_end
                sums[j, SQUARES] += squared_weight[i]
                sums[j, NET_SQUARES] += squared_weight[i] * w_end * w_end

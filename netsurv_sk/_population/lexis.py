"""Compiled integration of the population hazard along life lines in a Lexis diagram.

A patient's age and the calendar date advance together, so their life line crosses the rate table
diagonally. The hazard is constant within each (age, year) cell, and the cells at the table's edges
extend outwards. So the cumulative hazard is a sum of rate × time over the cells that are crossed.

All times are in years. Indices are cast to `np.uint64`, which spares numba's test for a negative
one.
"""

from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel, leaf

# Cells can differ in width, so a value's cell is looked up through buckets of equal width.
BUCKETS_PER_YEAR = 16


class Axis(NamedTuple):
    """The cells along age or calendar time, with equal buckets that find a cell at once."""

    ends: Floats  # of each cell; the last is infinite
    origin: float  # where the first bucket starts
    cells: Ints  # the cell in which each bucket starts


def make_axis(starts: Floats) -> Axis:
    """Return the axis whose cells begin at `starts`."""
    ends = np.append(starts[1:], np.inf)
    origin = float(np.floor(starts[0]))
    buckets = np.arange(origin, starts[-1] + 1, 1 / BUCKETS_PER_YEAR)
    return Axis(ends, origin, np.searchsorted(ends, buckets, side="right").astype(np.int32))


class Lexis(NamedTuple):
    """A rate table as compiled code reads it."""

    ages: Axis
    years: Axis  # since 1970-01-01
    rates: Floats  # (n_strata, n_years, n_ages)


class LifeLines(NamedTuple):
    """Where some life lines start. Each array has shape (n_lines,)."""

    age: Floats
    date: Floats  # years since 1970-01-01
    stratum: Ints

    def take(self, rows: slice | Ints) -> "LifeLines":
        return LifeLines(self.age[rows], self.date[rows], self.stratum[rows])


# A life line in one cell: its starting age, date and stratum; the cell's year and age, as indices;
# and the times at which it reaches the next age and the next year. It is a plain tuple, which
# numba keeps in registers.
Position = tuple[float, float, int, int, int, float, float]


@leaf
def locate(axis: Axis, value: float) -> int:
    """Return the first cell that ends after `value`."""
    bucket = (value - axis.origin) * BUCKETS_PER_YEAR
    last = len(axis.cells) - 1.0
    bucket = last if bucket > last else bucket if bucket > 0 else 0.0  # NaN too goes to 0
    cell = axis.cells[np.uint64(bucket)] + 0  # adding 0 widens it to 64 bits
    while axis.ends[np.uint64(cell)] <= value:
        cell += 1
    return cell


@leaf
def enter_cell(
    lexis: Lexis, age: float, date: float, stratum: int, year_cell: int, age_cell: int
) -> tuple[float, float, Position]:
    """Return the rate in a cell, the time at which a life line leaves it, and its position.

    `age` and `date` are those at the line's start, from which all times count.
    """
    birthday = lexis.ages.ends[np.uint64(age_cell)] - age
    new_year = lexis.years.ends[np.uint64(year_cell)] - date
    rate = lexis.rates[np.uint64(stratum), np.uint64(year_cell), np.uint64(age_cell)]
    cell_end = birthday if birthday < new_year else new_year
    return rate, cell_end, (age, date, stratum, year_cell + 0, age_cell + 0, birthday, new_year)


@inline
def first_cell(lexis: Lexis, lines: LifeLines, i: int) -> tuple[float, float, Position]:
    """Do as `enter_cell`, for the cell in which line `i` starts."""
    age, date = lines.age[i], lines.date[i]
    year_cell, age_cell = locate(lexis.years, date), locate(lexis.ages, age)
    return enter_cell(lexis, age, date, lines.stratum[i], year_cell, age_cell)


@leaf
def next_cell(lexis: Lexis, position: Position) -> tuple[float, float, Position]:
    """Do as `enter_cell`, for the cell after that of `position`, which must have an end."""
    age, date, stratum, year_cell, age_cell, birthday, new_year = position
    # Birthdays and new years mostly alternate, so the processor predicts this branch well.
    if birthday <= new_year:
        age_cell += 1
        birthday = lexis.ages.ends[np.uint64(age_cell)] - age
    else:
        year_cell += 1
        new_year = lexis.years.ends[np.uint64(year_cell)] - date
    rate = lexis.rates[np.uint64(stratum), np.uint64(year_cell), np.uint64(age_cell)]
    cell_end = birthday if birthday < new_year else new_year
    return rate, cell_end, (age, date, stratum, year_cell, age_cell, birthday, new_year)


@kernel
def hazard_at_start(lexis: Lexis, lines: LifeLines, out: Floats) -> None:
    """Fill `out` with each line's rate where it starts."""
    for i in range(len(out)):
        out[i] = first_cell(lexis, lines, i)[0]


@kernel
def integrate(
    lexis: Lexis, lines: LifeLines, times: Floats, out: Floats, highest_rate: Floats
) -> None:
    """Fill `out` with each line's cumulative hazard at increasing `times`.

    `out` has shape (n_lines, n_times). `times` has that shape too, or one row for all lines, and
    may be the same array. `highest_rate` receives the largest absolute rate that each line meets:
    a difference of two tables has negative rates.
    """
    for i in range(len(out)):
        rate, cell_end, position = first_cell(lexis, lines, i)
        cell_start = cumulative = 0.0
        highest = abs(rate)
        for j in range(out.shape[1]):
            time = times[i if len(times) > 1 else 0, j]
            while cell_end < time:
                cumulative += rate * (cell_end - cell_start)
                cell_start = cell_end
                rate, cell_end, position = next_cell(lexis, position)
                highest = abs(rate) if abs(rate) > highest else highest
            # A rate of 0 adds nothing, even up to an infinite time.
            out[i, j] = cumulative + (rate * (time - cell_start) if rate != 0 else 0.0)
        highest_rate[i] = highest


@kernel
def invert(lexis: Lexis, lines: LifeLines, targets: Floats, out: Floats) -> None:
    """Fill `out` with the time at which each line's cumulative hazard reaches its target."""
    for i in range(len(out)):
        rate, cell_end, position = first_cell(lexis, lines, i)
        time = 0.0
        remaining = targets[i]
        while remaining > 0:
            if cell_end == np.inf or rate * (cell_end - time) >= remaining:
                time += remaining / rate
                break
            remaining -= rate * (cell_end - time)
            time = cell_end
            rate, cell_end, position = next_cell(lexis, position)
        out[i] = time


@inline
def _death_probability(hazard: float) -> float:
    """Return 1 - exp(-hazard). For the small hazard of most cells, its series is faster."""
    if hazard > 0.2:
        return -np.expm1(-hazard)
    series = 1.0
    for q in range(11, 1, -1):
        series = 1 - series * (hazard * (1 / q))
    return hazard * series


@kernel
def life_expectancy(lexis: Lexis, lines: LifeLines, out: Floats) -> None:
    """Fill `out` with each line's mean remaining life, the integral of its survival.

    The expected time lived in a cell is the probability of dying in it, divided by its rate.
    """
    for i in range(len(out)):
        rate, cell_end, position = first_cell(lexis, lines, i)
        cell_start = lived = 0.0
        survival = 1.0
        while True:
            if rate > 0:
                dying = survival * _death_probability(rate * (cell_end - cell_start))
                lived += dying / rate
                survival -= dying
            else:
                lived += survival * (cell_end - cell_start)
            if not (cell_end < np.inf and survival > 0):
                break
            cell_start = cell_end
            rate, cell_end, position = next_cell(lexis, position)
        out[i] = lived

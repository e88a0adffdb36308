"""Compiled walks along life lines through a table's (age, year) cells. All times are in years."""

from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel, leaf

MARKS_PER_YEAR = 16


class Axis(NamedTuple):
    """Where cells end (the last never does), and the cell at each even mark from `origin`."""

    ends: Floats
    origin: float
    cells: Ints


def make_axis(starts: Floats) -> Axis:
    ends, origin = np.append(starts[1:], np.inf), float(np.floor(starts[0]))
    marks = np.arange(origin, starts[-1] + 1, 1 / MARKS_PER_YEAR)
    return Axis(ends, origin, np.searchsorted(ends, marks, side="right").astype(np.int32))


class Lexis(NamedTuple):
    """A table as kernels read it."""

    ages: Axis
    years: Axis  # since 1970-01-01
    rates: Floats  # (stratum, year, age)


class Lines(NamedTuple):
    """Where life lines start."""

    age: Floats
    date: Floats  # years since 1970-01-01
    stratum: Ints

    def take(self, rows: slice | Ints) -> "Lines":
        return Lines(self.age[rows], self.date[rows], self.stratum[rows])


@leaf
def locate(axis: Axis, value: float) -> int:
    """The first cell that ends after `value`."""
    mark = (value - axis.origin) * MARKS_PER_YEAR
    last = len(axis.cells) - 1.0
    mark = last if mark > last else mark if mark > 0 else 0.0  # NaN too goes to 0
    cell = axis.cells[np.uint64(mark)] + 0
    while axis.ends[np.uint64(cell)] <= value:
        cell += 1
    return cell


# A line in its cell: age, date and stratum, row and column, and the next birthday and new year.
Place = tuple[float, float, int, int, int, float, float]


@leaf
def enter(
    lexis: Lexis, age: float, date: float, stratum: int, row: int, column: int
) -> tuple[float, float, Place]:
    """The rate in a line's cell, the time at which it leaves, and its place."""
    birthday = lexis.ages.ends[np.uint64(column)] - age
    new_year = lexis.years.ends[np.uint64(row)] - date
    rate = lexis.rates[np.uint64(stratum), np.uint64(row), np.uint64(column)]
    end = birthday if birthday < new_year else new_year
    return rate, end, (age, date, stratum, row + 0, column + 0, birthday, new_year)


@inline
def begin(lexis: Lexis, lines: Lines, i: int) -> tuple[float, float, Place]:
    """`enter` the cell in which line `i` starts."""
    age, date = lines.age[i], lines.date[i]
    row, column = locate(lexis.years, date), locate(lexis.ages, age)
    return enter(lexis, age, date, lines.stratum[i], row, column)


@leaf
def cross(lexis: Lexis, place: Place) -> tuple[float, float, Place]:
    """As `enter`, for the cell after one that ends."""
    age, date, stratum, row, column, birthday, new_year = place
    # The two mostly take turns, so the processor guesses this branch and runs ahead.
    if birthday <= new_year:
        column += 1
        birthday = lexis.ages.ends[np.uint64(column)] - age
    else:
        row += 1
        new_year = lexis.years.ends[np.uint64(row)] - date
    rate = lexis.rates[np.uint64(stratum), np.uint64(row), np.uint64(column)]
    end = birthday if birthday < new_year else new_year
    return rate, end, (age, date, stratum, row, column, birthday, new_year)


@kernel
def hazard_at_start(lexis: Lexis, lines: Lines, out: Floats) -> None:
    """Each line's rate where it starts."""
    for i in range(len(out)):
        out[i] = begin(lexis, lines, i)[0]


@kernel
def integrate(lexis: Lexis, lines: Lines, times: Floats, out: Floats, peak: Floats) -> None:
    """Each line's cumulative hazard at its own row of rising `times`, and its highest rate."""
    for i in range(len(out)):
        rate, end, place = begin(lexis, lines, i)
        start, total, highest = 0.0, 0.0, abs(rate)  # a difference of tables has negative ones
        for j in range(out.shape[1]):
            time = times[i if len(times) > 1 else 0, j]
            while end < time:
                total += rate * (end - start)
                start = end
                rate, end, place = cross(lexis, place)
                highest = abs(rate) if abs(rate) > highest else highest
            out[i, j] = total + (rate * (time - start) if rate != 0 else 0.0)
        peak[i] = highest


@kernel
def invert(lexis: Lexis, lines: Lines, targets: Floats, out: Floats) -> None:
    """When each line's cumulative hazard reaches its target."""
    for i in range(len(out)):
        rate, end, place = begin(lexis, lines, i)
        start, left = 0.0, targets[i]
        while left > 0:
            if end == np.inf or rate * (end - start) >= left:
                start += left / rate
                break
            left -= rate * (end - start)
            start = end
            rate, end, place = cross(lexis, place)
        out[i] = start


@inline
def _dying(x: float) -> float:
    """1 - exp(-x). Most cells hold little hazard, and there the series is faster and as exact."""
    if x > 0.2:
        return -np.expm1(-x)
    total = 1.0
    for q in range(11, 1, -1):
        total = 1 - total * (x * (1 / q))
    return x * total


@kernel
def expectation(lexis: Lexis, lines: Lines, out: Floats) -> None:
    """Each line's mean remaining life: the integral of its survival, cell by cell."""
    for i in range(len(out)):
        rate, end, place = begin(lexis, lines, i)
        start, alive, total = 0.0, 1.0, 0.0
        while True:
            if rate > 0:
                dying = alive * _dying(rate * (end - start))
                total += dying / rate
                alive -= dying
            else:
                total += alive * (end - start)
            if not (end < np.inf and alive > 0):
                break
            start = end
            rate, end, place = cross(lexis, place)
        out[i] = total

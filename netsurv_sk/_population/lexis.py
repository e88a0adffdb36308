"""Compiled walks along life lines through a table's (age, year) cells. All times are in years."""

from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import inline, kernel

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


@inline
def locate(axis: Axis, value: float) -> int:
    """The first cell that ends after `value`."""
    mark = (value - axis.origin) * MARKS_PER_YEAR
    last = len(axis.cells) - 1.0
    mark = last if mark > last else mark if mark > 0 else 0.0  # NaN too goes to 0
    cell = axis.cells[np.uint64(mark)] + 0
    while axis.ends[np.uint64(cell)] <= value:
        cell += 1
    return cell


@inline
def cross(
    lexis: Lexis, age: float, date: float, stratum: int, row: int, column: int
) -> tuple[float, float, int, int]:
    """The rate in a line's cell, the time at which it leaves, and the cell that it enters."""
    birthday = lexis.ages.ends[np.uint64(column)] - age
    new_year = lexis.years.ends[np.uint64(row)] - date
    rate = lexis.rates[np.uint64(stratum), np.uint64(row), np.uint64(column)]
    older = birthday <= new_year
    return rate, birthday if older else new_year, row + (not older), column + older


@kernel
def hazard_at_start(lexis: Lexis, lines: Lines, out: Floats) -> None:
    """Each line's rate where it starts."""
    for i in range(len(out)):
        row = locate(lexis.years, lines.date[i])
        out[i] = lexis.rates[lines.stratum[i], row, locate(lexis.ages, lines.age[i])]


@kernel
def integrate(lexis: Lexis, lines: Lines, times: Floats, out: Floats, peak: Floats) -> None:
    """Each line's cumulative hazard at its own row of rising `times`, and its highest rate."""
    for i in range(len(out)):
        age, date, stratum = lines.age[i], lines.date[i], lines.stratum[i]
        row, column = locate(lexis.years, date), locate(lexis.ages, age)
        rate, end, row, column = cross(lexis, age, date, stratum, row, column)
        start, total, highest = 0.0, 0.0, abs(rate)  # a difference of tables has negative ones
        for j in range(out.shape[1]):
            time = times[i if len(times) > 1 else 0, j]
            while end < time:
                total += rate * (end - start)
                start = end
                rate, end, row, column = cross(lexis, age, date, stratum, row, column)
                highest = abs(rate) if abs(rate) > highest else highest
            out[i, j] = total + (rate * (time - start) if rate != 0 else 0.0)
        peak[i] = highest


@kernel
def invert(lexis: Lexis, lines: Lines, targets: Floats, out: Floats) -> None:
    """When each line's cumulative hazard reaches its target."""
    for i in range(len(out)):
        age, date, stratum = lines.age[i], lines.date[i], lines.stratum[i]
        row, column = locate(lexis.years, date), locate(lexis.ages, age)
        start, left = 0.0, targets[i]
        while left > 0:
            rate, end, row, column = cross(lexis, age, date, stratum, row, column)
            if end == np.inf or rate * (end - start) >= left:
                start += left / rate
                break
            left -= rate * (end - start)
            start = end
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
        age, date, stratum = lines.age[i], lines.date[i], lines.stratum[i]
        row, column = locate(lexis.years, date), locate(lexis.ages, age)
        start, alive, total = 0.0, 1.0, 0.0
        while start < np.inf and alive > 0:
            rate, end, row, column = cross(lexis, age, date, stratum, row, column)
            if rate > 0:
                dying = alive * _dying(rate * (end - start))
                total += dying / rate
                alive -= dying
            else:
                total += alive * (end - start)
            start = end
        out[i] = total

"""Σ Y_i(t) weight_i exp(power · Λ_Pi(t)) over the risk set of each step of a grid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.series import sum_staying
from netsurv_sk._kernels.independent.transpose import follow_series
from netsurv_sk._kernels.traced import trace


class StepSums(NamedTuple):
    """A sum over each step's risk set, as the step starts and as it ends."""

    start: Floats
    end: Floats
    staying: Floats  # as it ends, without those who then leave


def terms(weight: Floats | float, hazard: Floats, power: int) -> Floats:
    """What is summed. Power 0 stands for the cumulative hazard itself."""
    return weight * (np.exp(power * hazard) if power else hazard)


def weighted_risk(grid: Grid, power: int) -> StepSums:
    """`risk_set_sums` of the patients' own weights, traced if the grid is."""
    if power not in grid.known:
        weight = grid.cohort.weight
        if power or "staying" not in grid.known:
            series, grid.known["staying"] = sum_staying(grid, weight, power)
        staying = series if power else grid.known["staying"]
        grid.known[power] = _with_ends(grid, weight, power, staying)
    sums = grid.known[power]
    return StepSums(*trace(_RiskSet(grid, power), *sums)) if grid.traced else sums


class _RiskSet:
    size = len(StepSums._fields)

    def __init__(self, grid: Grid, power: int) -> None:
        self.grid, self.cohort, self.power = grid, grid.cohort, power

    def follow(self, slopes: Floats, stops: Ints) -> Iterator[Floats]:
        grid, cohort, power = self.grid, self.cohort, self.power
        start, end, staying = slopes.transpose(1, 0, 2)
        entering = start.take(grid.first, axis=1) * terms(
            1.0, cohort.cumulative_hazard_at_entry, power
        )
        leaving = end.take(grid.last, axis=1) * terms(1.0, cohort.cumulative_hazard_at_exit, power)
        between = follow_series(grid, power, start.T, (end + staying).T, stops)
        for stop, within in zip(stops, between, strict=True):
            yield within + entering * (grid.first <= stop) + leaving * (grid.last <= stop)


def risk_set_sums(grid: Grid, weight: Floats, power: int) -> StepSums:
    """The sum of `terms` over each step's risk set."""
    return _with_ends(grid, weight, power, sum_staying(grid, weight, power)[0 if power else 1])


def _with_ends(grid: Grid, weight: Floats, power: int, staying: Floats) -> StepSums:
    """Add those who enter or leave in each step."""
    cohort = grid.cohort
    at_entry = weight if power else np.zeros(len(weight))
    if cohort.entry is not None:
        at_entry = terms(weight, cohort.cumulative_hazard_at_entry, power)
    start, end = (
        grid.at_entry(at_entry),
        grid.at_exit(terms(weight, cohort.cumulative_hazard_at_exit, power)),
    )
    start[..., 1:] += staying[..., :-1]
    end += staying
    return StepSums(start, end, staying)

"""What a sensitivity analysis varies: the copula, and a factor on the population's rates."""

from collections.abc import Sequence
from typing import NamedTuple

from netsurv_sk._copulas.base import Copula
from netsurv_sk._kernels.grid import Grid


class Case(NamedTuple):
    """One set of assumptions."""

    copula: Copula | None  # None for independence
    factor: float = 1.0  # multiplies every population rate


def scaled_grids(grid: Grid, factors: Sequence[float]) -> list[Grid]:
    """Return the `grid` under each of the `factors`. Equal factors share a grid and its cache."""
    grids = {
        factor: grid.copy_with(cohort=grid.cohort.scaled(factor), cache={})
        for factor in set(factors) - {1}
    }
    return [grids.get(factor, grid) for factor in factors]

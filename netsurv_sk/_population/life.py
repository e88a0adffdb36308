"""Remaining lifetimes as probability distributions."""

from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._population.people import Population


class Life:
    """The remaining life, in years, of members of the general population.

    `RateTable.life` makes these. The methods are those of a frozen `scipy.stats`
    distribution, and broadcast their argument against the people's own shape.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_rate_table
    >>> life = load_rate_table("slopop").life(70, "2000-01-01", sex="female")
    >>> life.sf([0, 10]).round(2)
    array([1.  , 0.74])
    >>> float(life.cdf(life.ppf(0.25)).round(6))
    0.25
    """

    def __init__(self, population: Population, shape: tuple[int, ...]) -> None:
        self._population = population
        self._rows = np.arange(len(population)).reshape(shape)

    def __repr__(self) -> str:
        return f"Life(shape={self._rows.shape})"

    def logsf(self, t: Any) -> Any:
        """Minus the cumulative hazard over `t` years."""
        people, times, shape = self._pair(t)
        hazard = people.cumulative_hazard(np.maximum(times, 0))
        return np.where(np.isnan(times), np.nan, -hazard).reshape(shape)[()]

    def sf(self, t: Any) -> Any:
        """The probability of living more than `t` years."""
        return np.exp(self.logsf(t))

    def cdf(self, t: Any) -> Any:
        """The probability of dying within `t` years."""
        return -np.expm1(self.logsf(t))

    def pdf(self, t: Any) -> Any:
        """The density of death at `t` years."""
        people, times, shape = self._pair(t)
        return (people.hazard(times) * (times >= 0)).reshape(shape) * self.sf(t)

    def ppf(self, q: Any) -> Any:
        """The time by which a share `q` has died; NaN for `q` outside [0, 1]."""
        people, shares, shape = self._pair(q)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = people.time_at(-np.log1p(-shares))
        return np.where((shares >= 0) & (shares <= 1), times, np.nan).reshape(shape)[()]

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Random lifetimes: one per person, or an array of shape `size`."""
        shares = np.random.default_rng(random_state).random(
            self._rows.shape if size is None else size
        )
        if np.broadcast_shapes(shares.shape, self._rows.shape) != shares.shape:
            raise InputError(f"size must end in the people's shape, {self._rows.shape}.")
        return self.ppf(shares)

    def median(self) -> Any:
        """The time by which half have died."""
        return self.ppf(0.5)

    def mean(self) -> Any:
        """Life expectancy, integrated exactly."""
        return self._population.mean_life().reshape(self._rows.shape)[()]

    def _pair(self, values: Any) -> tuple[Population, Floats, tuple[int, ...]]:
        rows, paired = np.broadcast_arrays(self._rows, np.asarray(values, dtype=np.float64))
        return self._population.take(rows.ravel()), paired.flatten(), rows.shape

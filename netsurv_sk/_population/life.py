"""Remaining lifetimes in the general population, as probability distributions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._population.people import Population


class Life:
    """The remaining life, in years, of members of the general population.

    `RateTable.life` makes these. The methods are those of a frozen `scipy.stats`
    distribution, and broadcast their argument against the people's own shape. For one person and
    one value they return a numpy scalar.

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

    def logsf(self, t: ArrayLike) -> Floats:
        """Return minus the cumulative hazard over `t` years."""
        people, times, shape = self._broadcast(t)
        hazard = people.cumulative_hazard(np.maximum(times, 0))
        return _in_shape(np.where(np.isnan(times), np.nan, -hazard), shape)

    def sf(self, t: ArrayLike) -> Floats:
        """Return the probability of living more than `t` years."""
        return np.exp(self.logsf(t))

    def cdf(self, t: ArrayLike) -> Floats:
        """Return the probability of dying within `t` years."""
        return -np.expm1(self.logsf(t))

    def pdf(self, t: ArrayLike) -> Floats:
        """Return the density of death at `t` years."""
        people, times, shape = self._broadcast(t)
        return (people.hazard(times) * (times >= 0)).reshape(shape) * self.sf(t)

    def ppf(self, q: ArrayLike) -> Floats:
        """Return the time by which a share `q` has died; NaN for `q` outside [0, 1]."""
        people, shares, shape = self._broadcast(q)
        with np.errstate(divide="ignore", invalid="ignore"):
            times = people.time_at(-np.log1p(-shares))
        return _in_shape(np.where((shares >= 0) & (shares <= 1), times, np.nan), shape)

    def rvs(
        self,
        size: int | Sequence[int] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> Floats:
        """Return random lifetimes: one for each person, or an array of shape `size`."""
        rng = np.random.default_rng(random_state)  # type: ignore[arg-type, unused-ignore]
        shares = rng.random(self._rows.shape if size is None else size)
        if np.broadcast_shapes(shares.shape, self._rows.shape) != shares.shape:
            raise InputError(f"size must end in the people's shape, {self._rows.shape}.")
        return self.ppf(shares)

    def median(self) -> Floats:
        """Return the time by which half have died."""
        return self.ppf(0.5)

    def mean(self) -> Floats:
        """Return the life expectancy, integrated exactly."""
        return _in_shape(self._population.mean_life(), self._rows.shape)

    def _broadcast(self, values: ArrayLike) -> tuple[Population, Floats, tuple[int, ...]]:
        """Return the people and the `values`, paired and flattened, and their common shape."""
        rows, paired = np.broadcast_arrays(self._rows, np.asarray(values, dtype=np.float64))
        return self._population.take(rows.ravel()), paired.flatten(), rows.shape


def _in_shape(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return `values` in this `shape`, and as a scalar if it has no dimensions."""
    return values.reshape(shape)[()]

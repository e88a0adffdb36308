"""Relative survival: observed survival over one of three expected survivals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.dates import last_day
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import DAYS_PER_YEAR, to_datetime
from netsurv_sk._estimators.nonparametric import NonParametricFitter
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.risk_set import risk_set_sums
from netsurv_sk._kernels.search import snap
from netsurv_sk._kernels.weighted import Hazard, observed_hazard, ratio
from netsurv_sk._rates.transformer import RateTableLike


class RelativeSurvivalFitter(NonParametricFitter):
    """The all-cause hazard, less an expected hazard."""

    def _hazard(self, grid: Grid) -> Hazard:
        return observed_hazard(grid)._replace(drift=self._expected_hazard(grid))


class EdererIIFitter(RelativeSurvivalFitter):
    """Ederer II relative survival: the expected hazard is the mean over those still at risk.

    It equals net survival only if the excess hazard does not depend on age, sex or date.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form
        As in `PoharPermeFitter`.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> round(EdererIIFitter("slopop").fit("time", "status", load_colrec()).predict(10), 3)
    0.411
    """

    _default_label = "Ederer_II_estimate"


class MatchedCohortFitter(RelativeSurvivalFitter):
    """The expected hazard is Σ K_i v_i dΛ_Pi / Σ K_i v_i, with K_i the potential follow-up."""

    def _potential(self, cohort: Cohort) -> Floats:
        """Each patient's potential follow-up, up to the cohort's last time."""
        raise NotImplementedError

    def _expected_hazard(self, grid: Grid) -> Floats:
        matched = Grid(replace(grid.cohort, time=self._potential(grid.cohort)), grid.times)
        start, end, _ = risk_set_sums(matched, grid.cohort.weight, power=-1)
        return np.log(ratio(start, end, empty=1.0))

    def _check(self, cohort: Cohort) -> None:
        if cohort.entry is not None:
            raise InputError(
                f"{type(self).__name__} cannot take late entry or a period: its expected survival "
                "follows the whole cohort from diagnosis, and those who died before entering are "
                "not seen.",
                "Use {late_methods:EdererIIFitter or PoharPermeFitter}.",
                "entry",
            )
        super()._check(cohort)


class EdererIFitter(MatchedCohortFitter):
    """Ederer I relative survival: expected survival is the mean over the whole cohort.

    It cannot take late entry.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form
        As in `PoharPermeFitter`.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> round(EdererIFitter("slopop").fit("time", "status", load_colrec()).predict(10), 3)
    0.436
    """

    _default_label = "Ederer_I_estimate"

    def _potential(self, cohort: Cohort) -> Floats:
        return np.full(len(cohort), cohort.time.max())


class HakulinenFitter(MatchedCohortFitter):
    """Hakulinen's relative survival: the expected cohort is censored as the real one could be.

    Those who died count up to the closing date, and the others up to their own exit. It cannot
    take late entry.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form
        As in `PoharPermeFitter`.
    closing_date : date, str or float, optional
        The study's last day. By default, the latest exit in the data.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> round(HakulinenFitter("slopop").fit("time", "status", load_colrec()).predict(10), 3)
    0.436
    """

    _default_label = "Hakulinen_estimate"

    def __init__(
        self,
        rate_table: RateTableLike = None,
        alpha: float = 0.05,
        label: str | None = None,
        *,
        closing_date: Any = None,
        ci_method: str = "log",
        form: str = "product-limit",
    ) -> None:
        super().__init__(rate_table, alpha, label, ci_method=ci_method, form=form)
        self.closing_date = closing_date

    def _prepare(self, cohort: Cohort) -> Cohort:
        population = cohort.population
        exits = population.day + cohort.time * (DAYS_PER_YEAR / population.per_year)
        closing = latest = exits[cohort.count > 0].max()
        if self.closing_date is not None:
            closing = last_day(self.closing_date, "closing_date")
        # A day's grace, since times in years were often made with 365.25.
        if late := np.count_nonzero((exits > closing + 1) & (cohort.count > 0)):
            raise InputError(
                f"{late:,} rows are followed past closing_date={self.closing_date!r}, up to "
                f"{to_datetime(latest).astype('M8[D]')}. Give a later date, or censor them first."
            )
        until = np.maximum(snap(population.time_until(closing), cohort.knots), cohort.time)
        return cohort.but(potential=np.where(cohort.event, until, cohort.time))

    def _potential(self, cohort: Cohort) -> Floats:
        assert cohort.potential is not None
        return np.minimum(cohort.potential, cohort.time.max())

    def _knots(self, cohort: Cohort) -> Floats:
        return np.union1d(cohort.knots, self._potential(cohort))

"""Relative survival: observed survival over one of three expected survivals."""

from dataclasses import dataclass, field

import numpy as np

from netsurv_sk._columns.dates import last_day
from netsurv_sk._columns.types import DateLike
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import DAYS_PER_YEAR, to_datetime
from netsurv_sk._fitters.nonparametric.base import NonParametricFitter
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.method import Method
from netsurv_sk._methods.relative import EdererI, EdererII, Hakulinen, refuse_late_entry


class EdererIIFitter(NonParametricFitter):
    """Ederer II relative survival: the expected hazard is the mean over those still at risk.

    It equals net survival only if the excess hazard does not depend on age, sex or date.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form, variance, max_age, max_time
        As in `PoharPermeFitter`.

    Attributes
    ----------
    survival_function_ : DataFrame
        The estimate on the `timeline`.
    confidence_interval_ : DataFrame
        Its pointwise limits.
    reliable_until_ : float
        The time from which it is unreliable. The other attributes are as in `PoharPermeFitter`.

    References
    ----------
    Ederer and Heise (1959). Instructions to IBM 650 programmers in processing survival
    computations. Methodological note 10, National Cancer Institute.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> round(EdererIIFitter("slopop").fit("time", "status", load_colrec()).predict(10), 3)
    0.411
    """

    _default_label = "Ederer_II_estimate"
    _method_type = EdererII


class EdererIFitter(NonParametricFitter):
    """Ederer I relative survival: expected survival is the mean over the whole cohort.

    It cannot take late entry.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form, variance, max_age, max_time
        As in `PoharPermeFitter`.

    Attributes
    ----------
    survival_function_ : DataFrame
        The estimate on the `timeline`.
    confidence_interval_ : DataFrame
        Its pointwise limits.
    reliable_until_ : float
        The time from which it is unreliable. The other attributes are as in `PoharPermeFitter`.

    References
    ----------
    Ederer, Axtell and Cutler (1961). The relative survival rate: a statistical methodology.
    National Cancer Institute Monograph 6.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> round(EdererIFitter("slopop").fit("time", "status", load_colrec()).predict(10), 3)
    0.436
    """

    _default_label = "Ederer_I_estimate"

    def _method(self, patients: Patients) -> Method:
        refuse_late_entry(patients.cohort.observed(), type(self).__name__)
        return self._with_variance(EdererI(self.form, patients.rules.limits.age), patients.cohort)


@dataclass(repr=False, eq=False)
class HakulinenFitter(NonParametricFitter):
    """Hakulinen's relative survival: the expected cohort is censored as the real one could be.

    Those who died count up to the closing date, and the others up to their own exit. It cannot
    take late entry.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form, variance, max_age, max_time
        As in `PoharPermeFitter`.
    closing_date : date, str or float, optional
        The study's last day. By default, the latest exit in the data.

    Attributes
    ----------
    survival_function_ : DataFrame
        The estimate on the `timeline`.
    confidence_interval_ : DataFrame
        Its pointwise limits.
    reliable_until_ : float
        The time from which it is unreliable. The other attributes are as in `PoharPermeFitter`.

    References
    ----------
    Hakulinen (1982). Cancer survival corrected for heterogeneity in patient withdrawal.
    Biometrics 38.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> round(HakulinenFitter("slopop").fit("time", "status", load_colrec()).predict(10), 3)
    0.436
    """

    _default_label = "Hakulinen_estimate"

    closing_date: DateLike | None = field(default=None, kw_only=True)

    def _method(self, patients: Patients) -> Method:
        refuse_late_entry(patients.cohort.observed(), type(self).__name__)
        # `max_age` and `max_time` do not move the study's close, so this is the uncut follow-up.
        cohort = patients.recorded
        population = cohort.population
        exit_days = population.day + cohort.time * (DAYS_PER_YEAR / population.per_year)
        exit_days = exit_days[cohort.frequency_weight > 0]
        closing = latest = exit_days.max()
        if self.closing_date is not None:
            closing = last_day(self.closing_date, "closing_date")
        # A day's grace, since times in years were often made with 365.25.
        n_late = np.count_nonzero(exit_days > closing + 1)
        if n_late:
            raise InputError(
                f"{n_late:,} rows are followed past closing_date={self.closing_date!r}, up to "
                f"{to_datetime(latest).astype('M8[D]')}. Give a later date, or censor them first.",
                argument="closing_date",
            )
        return self._with_variance(Hakulinen(self.form, patients.rules.limits.age, closing), cohort)

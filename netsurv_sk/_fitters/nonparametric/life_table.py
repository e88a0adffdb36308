"""Net survival by the life-table method."""

import copy
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from netsurv_sk._columns.types import Times
from netsurv_sk._core.errors import check_choice
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.reliability.rules import reasons_for_doubt
from netsurv_sk._curves.uncertainty.intervals import CiMethod, Interval
from netsurv_sk._curves.uncertainty.robust import plug_in_curve
from netsurv_sk._fitters.frames import crude_columns, survival_frame
from netsurv_sk._fitters.nonparametric.base import CurveForm, NonParametricFitter
from netsurv_sk._intake.coarse import IntervalTiming
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.life_table import LifeTable
from netsurv_sk._methods.method import Method

COUNTS = ("at_risk", "entrants", "deaths", "withdrawals")


@dataclass(repr=False, eq=False)
class LifeTableFitter(NonParametricFitter):
    """The interval (actuarial) estimator of net survival, as registries publish it.

    It needs only the interval in which each patient died or withdrew, so follow-up in completed
    years or months gives the same table as exact times. A withdrawal is at risk for half of the
    interval. Between the breaks, the curve is a straight line.

    Parameters
    ----------
    rate_table, alpha, label, variance, max_age, max_time
        As in `PoharPermeFitter`. The plug-in variance is Greenwood's.
    breaks : float or array-like, optional
        The ends of the intervals, or their one width, in `time_unit`. By default they are yearly.
    method : {"pohar-perme", "ederer2"}, default "pohar-perme"
        Weight patients by the inverse of their population survival, or divide observed survival
        by the mean expected survival of those who start each interval.
    ci_method : {"log-log", "log", "plain"}, default "log-log"
        "log-log" takes the limits of observed survival on that scale, and divides them by the
        expected survival, as Stata's strs does.

    Attributes
    ----------
    life_table_ : DataFrame
        A row for each interval, with its counts and its estimates.
    survival_function_ : DataFrame
        The estimate on the `timeline`.
    confidence_interval_ : DataFrame
        Its pointwise limits.
    reliable_until_ : float
        The time from which it is unreliable. The other attributes are as in `PoharPermeFitter`.

    References
    ----------
    Cronin and Feuer (2000). Cumulative cause-specific mortality for cancer patients in the
    presence of other causes. Statistics in Medicine 19.

    Notes
    -----
    With n patients starting an interval, d deaths and w withdrawals, observed survival is 1 - d /
    (n - w/2). Ederer II divides it by the starters' mean expected survival. Pohar Perme weights
    survivors by the inverse of their population survival at the interval's end, and starters by
    that at its start; with no withdrawals it equals `PoharPermeFitter`.

    - A time exactly on a break belongs to the next interval, as its completed years would. Not so
      where follow-up was cut there: by `max_time` or `max_age`, where another row enters, or where
      five or more are censored and make a fifth of that interval's withdrawals.
    - A row that is censored at the very time at which any row enters late may be the first part
      of a split record. It is at risk until then, and not for half of the interval.
    - Entrants are at risk from their entry, and those whom a period's end censors until then; strs
      and popEpi switch to a constant hazard instead. Entrants can crowd into one part of a wide
      interval, so a table that is over a standard error from a monthly one gets a warning.
    - The last interval is left out if nobody completes it or dies in it. One in which nobody dies,
      or everybody does, adds nothing to the variance.
    - A time between breaks lies on a straight line, with a warning. The hazard is each interval's
      mean, unless the intervals are under half the bandwidth.
    - In a report on whole years, the test uses the influence, which allows for ties, and the
      regression's baseline is constant within years.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> fitter = LifeTableFitter("slopop", max_time=2).fit("time", "status", load_colrec())
    >>> fitter.life_table_[["at_risk", "deaths", "net_survival", "lower", "upper"]].round(3)
         at_risk  deaths  net_survival  lower  upper
    end
    1.0     5971    2048         0.682  0.669  0.694
    2.0     3919     774         0.568  0.554  0.582
    """

    _default_label = "life_table_estimate"

    form: ClassVar[CurveForm] = "product-limit"  # type: ignore[misc]
    ci_method: CiMethod = field(default="log-log", kw_only=True)
    breaks: Times | None = field(default=None, kw_only=True)
    method: Literal["pohar-perme", "ederer2"] = field(default="pohar-perme", kw_only=True)

    def _with_own_rules(self, patients: Patients) -> Patients:
        patients = super()._with_own_rules(patients)
        return patients.under(timing=IntervalTiming(copy.deepcopy(self.breaks)))

    def _method(self, patients: Patients) -> Method:
        check_choice(self.method, "method", ("pohar-perme", "ederer2"))
        breaks = IntervalTiming(self.breaks).breaks(patients.recorded, patients.rules.limits)
        return self._with_variance(LifeTable(breaks, self.method == "pohar-perme"), patients.cohort)

    @property
    def life_table_(self) -> pd.DataFrame:
        """A row for each interval, indexed by its ``end``.

        - ``start``; ``at_risk`` at the start, ``entrants``, ``deaths``, ``withdrawals``, and
          ``effective_at_risk``, in which entrants and withdrawals count in part.
        - ``interval_observed``, ``interval_expected`` and ``interval_net`` survival.
        - Cumulated: ``observed_survival``, Ederer II's ``expected_survival``, and
          ``net_survival`` (with Ederer II, their ratio) with its ``std_error``, ``lower`` and
          ``upper``.
        - Cronin and Feuer's probabilities of having died: ``crude_disease`` and ``crude_other``,
          each with its ``_lower`` and ``_upper`` limits.
        - ``unreliable``, by the rules of `survival_table`.
        """
        self._fitted.warn_until(self._curve.end)
        return life_table_frame(self._curve, self._study.interval)


def life_table_frame(fitted: Curve, interval: Interval) -> pd.DataFrame:
    """Return `LifeTableFitter.life_table_` of a `fitted` life table, with either variance."""
    curve = plug_in_curve(fitted)
    ends = curve.breaks[1:]
    count_type = float if curve.cohort.has_fractions else np.int64
    net = fitted.at(ends)
    reasons = reasons_for_doubt(curve, ends, curve.support(ends), net.std_error)
    columns = {
        "start": curve.breaks[:-1],
        **{name: getattr(curve.sums, name).astype(count_type) for name in COUNTS},
        "effective_at_risk": curve.sums.effective_at_risk,
        "interval_observed": curve.interval_observed,
        "interval_expected": curve.interval_expected,
        "interval_net": curve.interval_net,
        "observed_survival": curve.observed(ends),
        "expected_survival": curve.expected(ends),
        **survival_frame(fitted, ends, net, interval).rename(columns={"estimate": "net_survival"}),
        **crude_columns(fitted, ends, interval.alpha),
        "unreliable": list(map(bool, reasons)),
    }
    return pd.DataFrame(columns, pd.Index(ends, name="end"))

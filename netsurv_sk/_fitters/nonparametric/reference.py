"""All-cause survival under a common table of other causes."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from netsurv_sk._columns.types import Times
from netsurv_sk._curves.uncertainty.robust import plug_in_curve
from netsurv_sk._fitters.frames import summary_by_cause
from netsurv_sk._fitters.nonparametric.base import NonParametricFitter
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.method import Method
from netsurv_sk._methods.reference import ReferenceAdjusted, ReferenceTables
from netsurv_sk._rates.table import RateTable
from netsurv_sk._rates.transformer import RateTableTransformer, place_again


@dataclass(repr=False, eq=False)
class ReferenceAdjustedFitter(NonParametricFitter):
    """All-cause survival as it would be if other causes followed a `reference` table.

    Like net survival it compares between populations, but it is a probability in a world where
    people also die of other causes. The patients' own table gives Kaplan-Meier, and a table of
    zeros Pohar Perme. The fitter's curve, and ``net_survival`` in a `survival_table`, are this
    survival; predictions for single patients use their net survival and their own table.

    Parameters
    ----------
    rate_table, alpha, label, ci_method, form, variance, max_age, max_time
        As in `PoharPermeFitter`.
    reference : RateTable, str or RateTableTransformer
        The common table, at the patients' own ages and dates; one of a single year holds for all
        years. Its strata come from the columns that `rate_table` uses, or from those of their own
        names, unless a transformer names others.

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
    Lambert and others (2020). Reference-adjusted and standardized all-cause and crude
    probabilities as an alternative to net survival in population-based cancer studies.
    International Journal of Epidemiology 49.

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> fitter = ReferenceAdjustedFitter("slopop", reference="survexp_us", max_time=10)
    >>> round(fitter.fit("time", "status", load_colrec()).predict(5), 2)
    0.38
    >>> fitter.crude_mortality(5)["estimate"].round(2).tolist()
    [0.54, 0.08]
    """

    _default_label = "reference_adjusted_estimate"

    reference: RateTableTransformer | RateTable | str = field(kw_only=True)

    def _method(self, patients: Patients) -> Method:
        cohort = patients.cohort
        people = place_again(patients.rows.frame, cohort.population, self.reference)
        if len(people.rates.years) > 1:  # a table of one year is meant for all years
            people.warn_outside_table(cohort.time, cohort.patients_by_last_row, "reference table")
        tables = ReferenceTables.of(cohort.population, people)
        return self._with_variance(ReferenceAdjusted(self.form, tables=tables), cohort)

    def crude_mortality(self, times: Times) -> pd.DataFrame:
        """The probabilities of death from the disease and from the reference's other causes.

        They sum to one minus the curve. The rows are by ``cause`` and ``time``, and the columns
        those of `summary_at_times`; the standard errors always come from the influence.
        """
        times = self._fitted.checked_interval_times(times)
        distinct, positions = np.unique(times, return_inverse=True)
        values, variances = plug_in_curve(self._curve).crude(distinct)
        return summary_by_cause(
            times, values[:, positions], variances[:, positions], self._study.alpha
        )

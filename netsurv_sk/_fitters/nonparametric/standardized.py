"""Net survival at a standard age distribution."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Literal

import pandas as pd

from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._fitters.nonparametric.base import (
    NonParametricFitter,
    RiskSetFitter,
    checked_inner_fitter,
)
from netsurv_sk._fitters.study import Study
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.standards import read_standard
from netsurv_sk._methods.robust import wrap_inside_robust
from netsurv_sk._methods.standardized import Standardized


@dataclass(repr=False, eq=False)
class AgeStandardized(RiskSetFitter):
    """Age-standardised net survival, from any non-parametric fitter.

    An empty age band is an error, unless it is merged. A band whose follow-up ends early gets a
    warning, and so do patients younger than the first band, who are counted in it. For
    standardised rows of a life table, or crude probabilities, use `survival_table`.

    Parameters
    ----------
    estimator : non-parametric fitter
        It brings the rate table, the level and scale of the intervals, and any copula.
    standard : {"icss1", "icss2", "icss3"}, mapping or Series, default "icss1"
        An International Cancer Survival Standard, or each band's first age with its weight, as
        in ``{15: 0.2, 55: 0.3, 70: 0.5}``. The levels of a Series' index may be ``age`` (each
        band's first) and other columns, such as sex, site or stage; a band is then one such cell.
    method : {"traditional", "individual"}, default "traditional"
        "traditional" takes the weighted mean of the bands' curves, and ends with the first of
        them. "individual" (Brenner's) makes one fit, weighting each patient by their band's
        share of the standard over its share of the cohort.
    max_age, max_time : float, optional
        As in `PoharPermeFitter`. The estimator's own limits hold too.
    merge_below : float, optional
        While a band has fewer patients, the smallest joins its smaller neighbour in age, and
        their weights are added. A warning, or the row of a table, says which were joined.
        NORDCAN uses 3. In a period, only those diagnosed within it count.
    small_sample : bool, default False
        For "traditional": the limits of survival use Student's t, with Welch and Satterthwaite's
        degrees of freedom from the bands' effective sizes. Use it where few remain in a band
        that has much of the weight.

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
    Corazziari, Quinn and Capocaccia (2004). Standard cancer patient population for age
    standardising survival ratios. European Journal of Cancer 40.

    Brenner and others (2004). An alternative approach to age adjustment of cancer survival rates.
    European Journal of Cancer 40.

    Examples
    --------
    >>> from netsurv_sk import PoharPermeFitter
    >>> from netsurv_sk.datasets import load_colrec
    >>> adults = load_colrec().query("age >= 15")
    >>> fitter = AgeStandardized(PoharPermeFitter("slopop"))
    >>> round(fitter.fit("time", "status", adults, timeline=[1, 5]).predict(5), 2)
    0.44

    Adjusted for stage as well, with the whole cohort as the standard:

    >>> standard = adults.assign(age=(adults["age"] >= 70) * 70).value_counts(["age", "stage"])
    >>> fitter = AgeStandardized(PoharPermeFitter("slopop"), standard)
    >>> round(fitter.fit("time", "status", adults.query("sex == 'male'")).predict(1), 2)
    0.68
    """

    estimator: NonParametricFitter
    standard: str | Mapping[Any, float] | pd.Series = "icss1"
    method: Literal["traditional", "individual"] = "traditional"
    _: KW_ONLY
    max_age: float | None = None
    max_time: float | None = None
    merge_below: float | None = None
    small_sample: bool = False

    @property
    def alpha(self) -> float:
        """The estimator's: intervals have the level ``1 - alpha``."""
        return self.estimator.alpha

    def _with_own_rules(self, patients: Patients) -> Patients:
        inner = checked_inner_fitter(self, self.estimator)
        return inner._with_own_rules(patients.limited(self.max_age, self.max_time))

    def _make_study(self, patients: Patients) -> Study:
        check_choice(self.method, "method", ("traditional", "individual"))
        check_choice(self.small_sample, "small_sample", (False, True))
        individual = self.method == "individual"
        least = self.merge_below
        if least is not None and not (isinstance(least, Real) and least >= 1):
            raise InputError(
                "", "{merge_below} must be a number of patients, from 1.", "merge_below"
            )
        if individual and self.small_sample:
            raise InputError("", "{small_sample} is for the traditional method alone.", "method")
        inner = self.estimator
        study = inner._make_study(patients)
        standard = read_standard(self.standard, patients)
        method = wrap_inside_robust(
            study.method,
            lambda each: Standardized(
                each, standard, individual, least or 0, bool(self.small_sample)
            ),
        )
        label = inner.label or f"standardized_{study.label}"
        legend = inner.label or f"{study.legend}, age-standardised"
        return replace(study, method=method, label=label, legend=legend)

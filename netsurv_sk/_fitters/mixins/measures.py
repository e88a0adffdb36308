"""A model's measures, for each patient or averaged over patients, as frames of estimates.

`_curves/models/measures.py` defines and computes them.
"""

from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import query_times
from netsurv_sk._columns.rows import Rows, as_frame
from netsurv_sk._columns.types import Column, FrameLike, Times
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._curves.models.measures import (
    MEASURES,
    MeasureName,
    MeasureQuery,
    mean_measure,
    measure_by_patient,
)
from netsurv_sk._curves.uncertainty.intervals import limits_on
from netsurv_sk._fitters.fitted import FittedStateMixin
from netsurv_sk._fitters.frames import summary_frame
from netsurv_sk._intake.times import check_given, one_time
from netsurv_sk._methods.method import case_mix
from netsurv_sk._methods.regression import rows_to_average
from netsurv_sk._population.people import Population

ContrastName: TypeAlias = Literal["difference", "ratio"]


class MeasuresMixin(FittedStateMixin):
    """`predict_summary` and `standardized`, for a fitter whose curve is a `ModelCurve`."""

    def predict_summary(
        self,
        X: FrameLike,
        times: Times | None = None,
        *,
        measure: MeasureName = "net_survival",
        given: float | None = None,
    ) -> pd.DataFrame:
        """A measure for each patient, with its interval.

        Parameters
        ----------
        X : DataFrame
            The patients. Measures that involve other causes of death need their age, their date of
            diagnosis and the rate table's strata.
        times : array-like, optional
            Times from diagnosis. The default is infinity for "life_expectancy", "life_years_lost"
            and "cure_fraction", and the timeline for the other measures.
        measure : str, default "net_survival"
            Or "all_cause_survival", "excess_hazard" (per time unit), "crude_disease" and
            "crude_other" (probabilities of death), "restricted_mean" (of net survival),
            "life_expectancy" and "life_years_lost" (in the time unit, up to `times`),
            "cure_fraction" or "uncured_survival".
        given : float, optional
            For patients who reach this time. Expectations are then of the remaining time.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by row of `X` and time.
        """
        query, frame = self._query(measure, times, given), as_frame(X)
        design, population = self._design_and_population(frame, query)
        values, variances = measure_by_patient(self._curve, design, population, query)
        all_times = np.tile(query.times, len(frame))
        scale = MEASURES[measure].scale
        estimates = self._estimates_frame(all_times, values.ravel(), variances.ravel(), scale)
        labels = frame.index.repeat(len(query.times))
        levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
        return estimates.set_axis(pd.MultiIndex.from_arrays([*levels, estimates.index]))

    @np.errstate(all="ignore")
    def standardized(
        self,
        times: Times | None = None,
        X: FrameLike | None = None,
        *,
        measure: MeasureName = "net_survival",
        versus: FrameLike | None = None,
        contrast: ContrastName = "difference",
        given: float | None = None,
        weights: Column | None = None,
    ) -> pd.DataFrame:
        """The mean of `predict_summary` over patients, whose covariates count as fixed.

        Parameters
        ----------
        times, measure, given
            As in `predict_summary`.
        X : DataFrame, optional
            The patients to average over; by default, those fitted.
        versus : DataFrame, optional
            Patients to compare with, such as the same ones with another stage. Without `X`, a frame
            that has the fitted frame's index is taken to hold the fitted patients. Those who were
            left out of the fitted mean, as by a `period`, are then left out of this one too.
        contrast : {"difference", "ratio"}, default "difference"
            The mean over `X` less, or over, the mean over `versus`.
        weights : column name or array-like, optional
            Each row's weight in the mean, in `X` and in `versus`; the fitted patients keep their
            own. By default, the fitted `weights` and `sampling_weights`, where the frame has their
            columns.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by time.
        """
        check_choice(contrast, "contrast", get_args(ContrastName))
        query = self._query(measure, times, given)
        if versus is None:
            if contrast == "ratio":
                raise InputError("A ratio needs the rows to compare with: give `versus`.")
            value, gradient = self._mean_and_gradient(query, X, weights)
            scale = MEASURES[measure].scale
        else:
            # If the first mean is the fitted patients', `weights` is for `versus` alone.
            of_fitted = X is None
            first, first_gradient = self._mean_and_gradient(
                query, X, None if of_fitted else weights
            )
            second, second_gradient = self._mean_and_gradient(query, versus, weights, of_fitted)
            if contrast == "difference":
                value = first - second
                gradient = first_gradient - second_gradient
                scale = "plain"
            else:
                value = first / second
                gradient = (first_gradient - value[:, None] * second_gradient) / second[:, None]
                scale = "log"
        return self._estimates_frame(query.times, value, self._curve.variance(gradient), scale)

    def _query(self, measure: str, times: Times | None, given: float | None) -> MeasureQuery:
        """Check the arguments. The default times are infinity or the timeline, by the measure."""
        check_choice(measure, "measure", MEASURES)
        timeline = self._fitted.timeline
        start = 0.0 if given is None else one_time(given, "given")
        if times is None:
            times = np.inf if MEASURES[measure].lifelong else timeline[timeline >= start]
        at = query_times(times)
        return MeasureQuery(measure, at, check_given(start, at))

    def _mean_and_gradient(
        self,
        query: MeasureQuery,
        X: FrameLike | None,
        weights: Column | None,
        compared_with_fitted: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return the measure's mean over the rows of `X`, or the fitted ones, and its gradient."""
        curve, cohort = self._curve, self._curve.cohort
        if X is not None:
            rows = Rows(X)
            weight = self._study.rules.weights_in_mean(rows, weights)
            if compared_with_fitted and rows.frame.index.equals(self._fitted.index):
                # These are the fitted patients with some values changed, so leave out the same
                # ones as the fit did, by its `period`, `max_age` or `max_time`.
                averaged, _ = rows_to_average(cohort)
                weight *= np.isin(np.arange(len(weight)), cohort.rows[averaged])
            design, population = self._design_and_population(rows.frame, query)
            return mean_measure(curve, design, population, weight, query)

        if weights is not None:
            raise InputError("`weights` belongs to the rows of `X`: give those too.")
        self._fitted.warn_until(np.inf)  # any warning that is pending concerns this mean too
        if not MEASURES[query.measure].needs_population:
            return mean_measure(curve, curve.design, None, curve.weight, query)
        # The curve's own design may be one row that stands for all. But each patient has their own
        # population survival, so take every row, with a weight for those diagnosed in any period.
        weight = case_mix(cohort)
        if not weight.any():
            raise InputError("Nobody was diagnosed in the period: give the patients as `X`.")
        return mean_measure(curve, curve.fit.spec.design, cohort.population, weight, query)

    def _design_and_population(
        self, frame: pd.DataFrame, query: MeasureQuery
    ) -> tuple[Floats, Population | None]:
        """Encode other patients, and place them in the rate table if the measure needs that."""
        design = self._fitted.design(frame)
        if MEASURES[query.measure].needs_population:
            return design, self._study.place(frame)
        return design, None

    def _estimates_frame(
        self, times: Floats, value: Floats, variance: Floats, scale: str
    ) -> pd.DataFrame:
        limits = limits_on(value, variance, scale, self._study.interval)
        return summary_frame(times, value, np.sqrt(variance), limits)

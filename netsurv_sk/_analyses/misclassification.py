"""The test of whether the reported causes of death agree with the rate table.

Z(t) is the cumulative hazard of the deaths that are reported from other causes, less the one that
the rate table expects. If the causes are right, Z(t)² / Var Z(t) is χ² on one degree of freedom.
`netsurv_sk._methods.misclassification` computes Z and its variance.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from lifelines.statistics import StatisticalResult
from scipy.special import chdtrc

from netsurv_sk._analyses.arguments import PatientArguments, TestVariance
from netsurv_sk._analyses.horizons import early_end, pooled_doubt, warn_of_horizon
from netsurv_sk._analyses.results import chi_squared_result
from netsurv_sk._columns.types import Column, FrameLike, Period, Times
from netsurv_sk._copulas.base import Copula, check_copula, is_independent
from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.errors import EstimateWarning, InputError, warn
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._intake.patients import Patients
from netsurv_sk._intake.times import read_horizons
from netsurv_sk._methods.misclassification import Discrepancy, discrepancy
from netsurv_sk._methods.robust import needs_influence
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.curves import plot_misclassification
from netsurv_sk._rates.transformer import RateTableLike

# The result's `direction` for a positive and for a negative Z.
TOO_MANY = "more deaths reported from other causes than expected"
TOO_FEW = "fewer deaths reported from other causes than expected"


class MisclassificationResult(StatisticalResult):
    """What `misclassification_test` returns: lifelines' result, with the whole process.

    Attributes
    ----------
    z : float or ndarray
        The reported less the expected cumulative hazard of other causes, at each horizon. It is
        positive if deaths from the disease are put down to other causes.
    direction : str or ndarray
        The sign of `z`, in words.
    process : DataFrame
        ``z``, ``std_error``, ``test_statistic`` and ``p`` at every time up to the last horizon.

    Examples
    --------
    >>> from netsurv_sk.datasets import make_cohort
    >>> df = make_cohort(500, random_state=0)
    >>> result = misclassification_test("time", "status", df, "cause", rate_table="slopop")
    >>> result.process.columns.tolist()
    ['z', 'std_error', 'test_statistic', 'p']
    """

    _discrepancy: Discrepancy

    @cached_property
    def process(self) -> pd.DataFrame:
        """The test at every time up to the last horizon."""
        z = self._discrepancy.z
        variance = self._discrepancy.variances()
        statistic = safe_divide(z**2, variance, empty=np.nan)
        columns = {
            "z": z,
            "std_error": np.sqrt(variance),
            "test_statistic": statistic,
            "p": chdtrc(1, statistic),
        }
        return pd.DataFrame(columns, pd.Index(self._discrepancy.times, name="time"))

    def plot(self, *, alpha: float = 0.05, ax: Iterable[Axes] | None = None) -> tuple[Axes, Axes]:
        """Draw Z(t) in its pointwise band under correct reporting, and p(t) below it.

        `ax` is a pair of axes; by default, those of a new figure. They are returned.
        """
        time_unit = self._discrepancy.curve.cohort.population.time_unit
        return plot_misclassification(self.process, alpha, time_unit, ax)


@progress_bar("Testing")
def misclassification_test(
    durations: Column,
    event_observed: Column,
    covariates: FrameLike,
    cause: Column,
    *,
    rate_table: RateTableLike = None,
    copula: Copula | None = None,
    horizon: Times | None = None,
    entry: Column | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cluster: Column | None = None,
    id: Column | None = None,
    period: Period | None = None,
    variance: TestVariance = "plug-in",
    max_age: float | None = None,
    max_time: float | None = None,
) -> MisclassificationResult:
    """Test whether deaths reported from other causes match what the rate table expects.

    A discrepancy means wrong causes of death, an unsuitable table, or a wrong copula; the test
    cannot tell which.

    Parameters
    ----------
    durations, event_observed, covariates, entry, weights, sampling_weights, cluster, id, period
        As in a fitter's `fit`.
    cause : column name or array-like
        True where a death is reported as due to the disease. It may be missing for survivors.
    rate_table : RateTableTransformer, RateTable or str, optional
        Leave it out if the covariates come already transformed.
    copula : Copula, optional
        The assumed dependence. The weights are those of `CopulaPoharPerme`.
    horizon : float or list of float, optional
        Follow-up counts up to and including this time; by default, all of it.
    variance : {"plug-in", "influence"}, default "plug-in"
        As in `PoharPermeFitter`. Under a copula, only the influence keeps the test's level.
    max_age, max_time : float, optional
        As in `PoharPermeFitter`.

    Returns
    -------
    MisclassificationResult

    References
    ----------
    Laverny (2025). Relative survival analysis and dependency assumptions. IME, Tartu.

    Examples
    --------
    >>> from netsurv_sk.datasets import make_cohort
    >>> df = make_cohort(5000, misreported_disease=0.2, random_state=0)
    >>> result = misclassification_test("time", "status", df, "reported_cause", rate_table="slopop")
    >>> result.p_value < 0.001, result.direction
    (True, 'more deaths reported from other causes than expected')
    """
    arguments = PatientArguments(
        durations=durations,
        event_observed=event_observed,
        covariates=covariates,
        entry=entry,
        weights=weights,
        cause=cause,
        sampling_weights=sampling_weights,
        cluster=cluster,
        id=id,
        period=period,
        rate_table=rate_table,
        max_age=max_age,
        max_time=max_time,
    )
    patients = Patients.of(arguments)
    check_copula(copula)
    if cause is None:
        raise InputError("Give `cause`: true where a death is reported as due to the disease.")
    cohort = patients.cohort
    robust = needs_influence(variance, cohort)
    horizons = read_horizons(horizon, cohort.observed())

    process = discrepancy(cohort, horizons, copula, robust)
    # `steps` holds each horizon's position on the process's grid of times.
    z = process.z[process.steps]
    z_variance = process.variance(process.steps)
    if (z_variance == 0).any():
        first_death = process.times[(process.plug_in > 0).argmax()]
        warn(
            f"The test is undefined, and NaN, before time {first_death:g}, when the first death "
            "from other causes is reported.",
            EstimateWarning,
        )
    _warn_if_unreliable(process.curve, horizons, copula)

    result = chi_squared_result(
        MisclassificationResult,
        "misclassification_test",
        safe_divide(z**2, z_variance, empty=np.nan),
        degrees_of_freedom=1,
        horizon=horizon,
        horizons=horizons,
        copula=copula,
        extra={"z": z, "direction": np.select([z > 0, z < 0], [TOO_MANY, TOO_FEW], "undefined")},
    )
    result._discrepancy = process
    return result


def _warn_if_unreliable(curve: HazardCurve, horizons: Floats, copula: Copula | None) -> None:
    """Warn if the net survival `curve` ends early, or is unreliable at one of the `horizons`."""
    # Only under a copula do the test's weights depend on the curve, and so end with it.
    end = None if is_independent(copula) else early_end(curve)
    if end is not None:
        warn(f"The test is NaN from time {end.time:g}, because {end.reason}.", EstimateWarning)
        return
    doubt = pooled_doubt([curve], horizons)
    if doubt is not None:
        warn_of_horizon(doubt, horizons)

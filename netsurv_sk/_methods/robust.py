"""Any non-parametric method, with robust variances.

They are the infinitesimal jackknife's: sums of squares, over patients or clusters, of the
influence, which is the estimate's derivative in each row's weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import check_choice
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.method import Method


@dataclass(frozen=True)
class Robust(Method):
    """The `inner` method, with each of its curves wrapped in a `RobustCurve`."""

    inner: Method

    @property
    def copula(self) -> Copula | None:
        return self.inner.copula

    @property
    def robust(self) -> bool:
        return True

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        return RobustCurve(self.inner.curve(cohort, times))

    def curves_for_groups(
        self, cohorts: Sequence[Cohort], times: Floats
    ) -> list[Curve | ValueError]:
        curves = self.inner.curves_for_groups(cohorts, times)
        return [each if isinstance(each, ValueError) else RobustCurve(each) for each in curves]

    def curves_for_cases(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        unwrapped = [each.curve for each in early]
        curves = self.inner.curves_for_cases(cohort, times, cases, unwrapped)
        return [RobustCurve(each) for each in curves]

    def curves_from_test(self, tested: Sequence[HazardCurve]) -> list[Curve] | None:
        curves = self.inner.curves_from_test(tested)
        return None if curves is None else [RobustCurve(each) for each in curves]

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return self.inner.up_to(cohort, horizon)

    def strata(self, cohort: Cohort) -> Ints | None:
        return self.inner.strata(cohort)


def needs_influence(variance: str, cohort: Cohort, *others: str) -> bool:
    """Return whether the option `variance`, or the cohort's design, calls for the influence.

    The option must be "plug-in", "influence" or one of the `others`.
    """
    check_choice(variance, "variance", ("plug-in", "influence", *others))
    return variance == "influence" or cohort.is_sample


def plug_in_method(method: Method) -> Any:
    """Return the method that a `Robust` wraps, and any other `method` as it is."""
    return method.inner if isinstance(method, Robust) else method


def wrap_inside_robust(method: Method, wrap: Callable[[Method], Method]) -> Method:
    """Return ``wrap(method)``, with any `Robust` kept outermost to take the whole's influence."""
    return Robust(wrap(method.inner)) if isinstance(method, Robust) else wrap(method)

"""Any non-parametric method, with the variances that its influence gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import choose
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.hazard import HazardCurve
from netsurv_sk._curves.uncertainty.robust import RobustCurve
from netsurv_sk._kernels.copula.cases import Case
from netsurv_sk._methods.method import Method


@dataclass(frozen=True)
class Robust(Method):
    inner: Method

    @property
    def copula(self) -> Copula | None:
        return self.inner.copula

    @property
    def robust(self) -> bool:
        return True

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        return RobustCurve(self.inner.curve(cohort, times))

    def tabulated(self, cohorts: Sequence[Cohort], times: Floats) -> list[Curve | ValueError]:
        curves = self.inner.tabulated(cohorts, times)
        return [each if isinstance(each, ValueError) else RobustCurve(each) for each in curves]

    def under(
        self, cohort: Cohort, times: Floats, cases: Sequence[Case], early: Sequence[Any] = ()
    ) -> list[Curve]:
        curves = self.inner.under(cohort, times, cases, [each.curve for each in early])
        return list(map(RobustCurve, curves))

    def reusing(self, tested: Sequence[HazardCurve]) -> list[Curve] | None:
        curves = self.inner.reusing(tested)
        return curves and list(map(RobustCurve, curves))

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return self.inner.up_to(cohort, horizon)

    def strata(self, cohort: Cohort) -> Ints | None:
        return self.inner.strata(cohort)


def needs_influence(variance: str, cohort: Cohort, *others: str) -> bool:
    """Whether the option, which may also be one of `others`, or the cohort calls for it."""
    choose(variance, "variance", ("plug-in", "influence", *others))
    return variance == "influence" or cohort.is_sample


def plug_in_method(method: Method) -> Any:
    """`method`, without any influence around it."""
    return method.inner if isinstance(method, Robust) else method


def beneath(method: Method, build: Callable[[Method], Method]) -> Method:
    """What `build` makes of `method`. The influence is taken last, of the whole result."""
    return Robust(build(method.inner)) if isinstance(method, Robust) else build(method)

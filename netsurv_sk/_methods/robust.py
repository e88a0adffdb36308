"""Any non-parametric method, with the variances that its influence gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.robust import RobustCurve
from netsurv_sk._methods.method import Method


@dataclass(frozen=True)
class Robust(Method):
    inner: Method

    @property
    def copula(self) -> Copula | None:
        return self.inner.copula

    def curve(self, cohort: Cohort, times: Floats) -> Curve:
        return RobustCurve(self.inner.curve(cohort, times))

    def sweep(self, cohort: Cohort, times: Floats, copulas: Sequence[Copula]) -> list[Curve]:
        return [RobustCurve(curve) for curve in self.inner.sweep(cohort, times, copulas)]

    def up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        return self.inner.up_to(cohort, horizon)

    def strata(self, cohort: Cohort) -> Ints | None:
        return self.inner.strata(cohort)


def beneath(method: Method, build: Callable[[Method], Method]) -> Method:
    """What `build` makes of `method`. The influence is taken last, of the whole result."""
    return Robust(build(method.inner)) if isinstance(method, Robust) else build(method)

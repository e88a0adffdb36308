"""What the likelihood needs from a model of the excess hazard. All times are in years."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats


class Terms(NamedTuple):
    """Each patient's cumulative hazard H and log hazard g, with their parameter gradients."""

    cumulative: Floats
    log_hazard: Floats
    cumulative_gradient: Floats
    log_hazard_gradient: Floats
    curvature: Callable[[Floats, Floats], Floats]  # (c, d) to Σ c_i ∇²H_i + d_i ∇²g_i


class Model(ABC):
    """A family of excess hazards. `design` has a row for each patient, and may have no columns."""

    names: list[str]
    end: float = np.inf  # the last time that it speaks for

    @abstractmethod
    def at(self, design: Floats, years: Floats) -> Callable[[Floats], Terms]:
        """A function from the parameters to the terms at each patient's own time."""

    @abstractmethod
    def start(self, years: Floats, cumulative: Floats) -> Floats:
        """Parameters under which the cumulative hazard is roughly the given, rising one."""

    def cumulative(self, params: Floats, design: Floats, years: Floats) -> Floats:
        """H of every patient (rows) at every one of `years` (columns)."""
        columns = [self.at(design, np.full(len(design), t))(params).cumulative for t in years]
        return np.reshape(columns, (len(years), len(design))).T

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Σ weight_i S_i at each of `years`, and its gradient."""
        totals, gradients = np.empty(len(years)), np.empty((len(years), len(params)))
        for k, time in enumerate(years):
            terms = self.at(design, np.full(len(design), time))(params)
            survival = weight * np.exp(-terms.cumulative)
            totals[k], gradients[k] = survival.sum(), -survival @ terms.cumulative_gradient
        return totals, gradients


def cross(left: Floats, weight: Floats, right: Floats) -> Floats:
    """Σ weight_i left_i right_i'."""
    return left.T @ (weight[:, None] * right)


def line_through(x: Floats, y: Floats) -> tuple[float, float]:
    """The intercept and slope of a least-squares line, its slope kept in a plausible range."""
    slope = float(np.clip(np.polyfit(x, y, 1)[0], 0.2, 10)) if np.ptp(x) > 1e-6 else 1.0
    return float(y.mean() - slope * x.mean()), slope

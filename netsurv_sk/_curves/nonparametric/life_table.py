"""The curve of an actuarial life table: exact at its breaks, and linear between them.

In an interval, patient i has the death indicator d_i, the share s_i of it that follows their entry,
and the part e_i in the effective number at risk. Their weight 1 / v_i, the inverse of population
survival, is w_i at its start and w'_i at its end (see `_kernels.life_table`). The interval then has

    observed survival    p  = Σ (e_i - d_i) / Σ e_i
    expected survival    p* = Σ s_i (w_i / w'_i) / Σ s_i
    net survival         r  = p / p*                             (Ederer II)
                         r  = Σ (e_i - d_i) w'_i / Σ e_i w_i     (Pohar Perme)

The curve is the product of the r. Their logarithms have independent errors, with Greenwood's
variances. Every result is a function of the r, so its variance follows by the delta method.
A name like `in_log_net` holds derivatives with respect to what it names, here log r.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.units import DAYS_PER_YEAR, ROUNDING
from netsurv_sk._curves.curve import (
    SURVIVAL,
    Curve,
    Estimand,
    Estimate,
    Note,
    RatioEstimate,
    Support,
    YearlyRise,
)
from netsurv_sk._curves.display import LifeTableDisplay
from netsurv_sk._curves.reliability.divergence import (
    Divergence,
    divergence_note,
    find_divergence,
    log_survival_path,
    yearly_rise,
)
from netsurv_sk._kernels.grid import subdivide
from netsurv_sk._kernels.independent.weighted import Hazard, effective_size
from netsurv_sk._kernels.life_table import N_ESTIMATING_SUMS, IntervalSums, LifeTableIntervals
from netsurv_sk._kernels.search import snap

# Each of p, p* and r is the product of the first six `IntervalSums`, raised to these powers.
OBSERVED_POWERS = (-1, 1, 0, 0, 0, 0)
EXPECTED_POWERS = (0, 0, -1, 1, 0, 0)
EDERER_POWERS = (-1, 1, 1, -1, 0, 0)
POHAR_PERME_POWERS = (0, 0, 0, 0, -1, 1)


class _CrudeProbabilities(NamedTuple):
    """The probabilities of death from the disease and from other causes, along the first axis."""

    values: Floats  # (2, n_times)
    in_log_observed: Floats  # (2, n_times, n_intervals): their derivatives in each log p
    in_log_expected: Floats  # and in each log p*


class LifeTableCurve(Curve):
    """The curve from the `sums` of the first few `intervals`; Pohar Perme's if `weighted`.

    Attributes
    ----------
    interval_observed, interval_expected, interval_net : arrays of shape (n_intervals,)
        Each interval's p, p* and r.
    """

    def __init__(self, intervals: LifeTableIntervals, sums: IntervalSums, weighted: bool) -> None:
        self._intervals = intervals
        self.sums = sums
        self.weighted = weighted
        self.cohort = intervals.cohort
        self.breaks = intervals.breaks[: len(sums.deaths) + 1]
        self.end = float(self.breaks[-1])
        self.display = LifeTableDisplay(breaks=intervals.breaks)

        self.interval_observed = _proportion(sums.surviving, sums.effective)
        self.interval_expected = _proportion(sums.expected, sums.present)
        if weighted:
            net = _proportion(sums.net_surviving, sums.net_effective)
            self.interval_net = net * (self.interval_observed > 0)
            greenwood = safe_divide(
                sums.net_deaths_squared, sums.net_effective * sums.net_surviving
            )
        else:
            self.interval_net = self.interval_observed / self.interval_expected
            greenwood = self._observed_greenwood()
        self._log_variances = greenwood * (self.interval_net > 0)

    def _observed_greenwood(self) -> Floats:
        """Return Greenwood's variance of each log p."""
        return safe_divide(self.sums.deaths_squared, self.sums.effective * self.sums.surviving)

    @cached_property
    def times(self) -> Floats:  # type: ignore[override]
        """Daily times, among which to find when the curve reaches a level."""
        return subdivide(self.breaks, self.cohort.population.per_year / DAYS_PER_YEAR)

    def values(self, times: Floats) -> Floats:
        return self._product(self.interval_net, times, None)

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        return self._product(self.interval_observed, times, given)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        return self._product(self.interval_expected, times, given)

    def _product(self, factors: Floats, times: Floats, given: float | None) -> Floats:
        """Return the product of the intervals' `factors`, from `given` to each of `times`.

        Earlier intervals are left out rather than divided out, since one of them may be 0.
        """
        start = snap(np.array([given or 0.0]), self.breaks)
        later: Floats = np.where(self.breaks[1:] > start, factors, 1.0)
        at_breaks = np.append(1.0, later.cumprod())
        wanted = snap(np.append(times, start), self.breaks)
        values = np.interp(wanted, self.breaks, at_breaks, right=np.nan)
        return safe_divide(values[:-1], values[-1], np.nan)

    def at(self, times: Floats) -> Estimate:
        return self.conditional(times, 0.0)

    def conditional(self, times: Floats, given: float) -> Estimate:
        survival, derivatives = self._with_derivatives(times, Estimand(given))
        with np.errstate(divide="ignore"):
            log_variance = safe_divide(derivatives**2 @ self._log_variances, survival**2)
            estimate = RatioEstimate(survival, log_variance, -np.log(survival))
        return estimate.with_probability(self.observed(times, given))

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        area, derivatives = self._with_derivatives(times, Estimand(area=True))
        return area, derivatives**2 @ self._log_variances

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        sums = np.transpose(self.sums[:N_ESTIMATING_SUMS])
        powers = POHAR_PERME_POWERS if self.weighted else EDERER_POWERS
        log_net_in_sums = safe_divide(np.broadcast_to(powers, sums.shape), sums)
        for in_log_net in self._with_derivatives(times, estimand)[1]:
            n_used = np.flatnonzero(in_log_net).max(initial=-1) + 1
            yield self._intervals.adjoint((in_log_net[:, None] * log_net_in_sums)[:n_used])

    def _with_derivatives(self, times: Floats, estimand: Estimand) -> tuple[Floats, Floats]:
        """Return the `estimand` at `times`, and its derivatives in each interval's log r.

        The derivatives have shape (n_times, n_intervals).
        """
        net = self.interval_net
        widths = np.diff(self.breaks)
        ends = snap(np.append(times, estimand.given or 0), self.breaks)
        # The share f of each interval that has passed. The interval's factor is 1 - f (1 - r).
        passed = np.clip((ends[:, None] - self.breaks[:-1]) / widths, 0, 1)
        survival = self._product(net, times, estimand.given)
        if not estimand.area:
            log_derivatives = safe_divide(passed * net, 1 - passed * (1 - net))
            return survival, survival[:, None] * (log_derivatives[:-1] - log_derivatives[-1])

        # An interval's area is linear in its own r, and proportional to every earlier one.
        passed = np.where(np.isnan(survival)[:, None], np.nan, passed[:-1])
        rectangles = self.values(self.breaks[:-1]) * widths
        areas = rectangles * (passed - passed**2 / 2 * (1 - net))
        total = areas.sum(axis=1)
        through_own = rectangles * passed**2 / 2 * net
        return total, through_own + total[:, None] - areas.cumsum(axis=1)

    # Crude probabilities of death. Each result has a row for the disease and one for other causes.

    def crude(self, times: Floats) -> Floats:
        """Return Cronin and Feuer's crude probabilities at `times`."""
        return self._crude(times).values

    def crude_variance(self, times: Floats) -> Floats:
        """Return their variances from Greenwood's, which takes the expected survival as known."""
        log_variances = self._observed_greenwood() * (self.interval_observed > 0)
        return self._crude(times).in_log_observed ** 2 @ log_variances

    def crude_influence(self, times: Floats) -> Iterator[Floats]:
        """Yield, for each of `times`, their derivatives in each row's weight."""
        sums = np.transpose(self.sums[:N_ESTIMATING_SUMS])
        crude = self._crude(times)
        in_logs = np.array([crude.in_log_observed, crude.in_log_expected])
        # The derivatives in the logarithm of each sum. The subscripts are s for p or p*, t for the
        # time, c for the cause, j for the interval and k for the sum.
        in_log_sums = np.einsum("sctj,sk->tcjk", in_logs, (OBSERVED_POWERS, EXPECTED_POWERS))
        for by_cause in in_log_sums:
            yield np.array([self._intervals.adjoint(safe_divide(each, sums)) for each in by_cause])

    def _crude(self, times: Floats) -> _CrudeProbabilities:
        """Return the crude probabilities and their derivatives.

        Of those alive at an interval's start, (1 - p / p*) (1 + p*) / 2 die of the disease in it,
        and the rest of 1 - p of other causes.
        """
        observed, expected = self.interval_observed, self.interval_expected
        relative = observed / expected
        mean_expected = (1 + expected) / 2
        passed = (snap(times, self.breaks)[:, None] - self.breaks[:-1]) / np.diff(self.breaks)
        passed = np.where(passed[:, -1:] > 1, np.nan, passed.clip(0, 1))
        # (n_times, n_intervals): the share of each interval passed, times survival to its start
        counted = passed * self.observed(self.breaks[:-1])

        def by_cause(disease: Floats, all_causes: Floats | float) -> Floats:
            return counted * np.array([disease, all_causes - disease])[:, None]

        deaths = by_cause((1 - relative) * mean_expected, 1 - observed)
        total = deaths.sum(axis=2)
        in_later_intervals = total[..., None] - deaths.cumsum(axis=2)  # proportional to each p
        disease_in_expected = relative * mean_expected + (1 - relative) * expected / 2
        return _CrudeProbabilities(
            values=total,
            in_log_observed=by_cause(-relative * mean_expected, -observed) + in_later_intervals,
            in_log_expected=by_cause(disease_in_expected, 0.0),
        )

    # Reliability

    def support(self, times: Floats) -> Support:
        sums = self.sums
        ends = self.breaks[1:]
        times = snap(times, ends)
        if not np.isin(times, ends).all():
            return super().support(times)
        if self.weighted:
            size = safe_divide(sums.net_total**2, sums.net_squares)
        else:
            size = safe_divide(sums.total**2, sums.squares)
        intervals = np.searchsorted(ends, times)
        return Support(sums.completing[intervals], size[intervals])

    def effective_size(self, times: Floats) -> Floats:
        grid, times = self._grid_through(times)
        known = times <= grid.times[-1]
        steps = np.searchsorted(grid.times, times[known])
        sizes = np.full(len(times), np.nan)
        sizes[known] = effective_size(grid, steps, power=1 if self.weighted else 0)
        return sizes

    def first_deaths(self, after: float) -> dict[str, float]:
        """Return a time just after the start of the first interval with a death.

        The curve is linear within an interval, so a death moves it from the interval's start.
        """
        has_deaths = (self.sums.deaths > 0) & (self.breaks[1:] > after)
        return {"": self.breaks[:-1][has_deaths].min(initial=np.inf) * (1 + 3 * ROUNDING)}

    def yearly_rises(self) -> list[YearlyRise]:
        path = log_survival_path(self._as_hazard())
        return [yearly_rise(self.breaks, self.cohort.population.per_year, path)]

    def _as_hazard(self) -> Hazard:
        """Return the curve as a `Hazard` on the grid of its breaks, for the rules on divergence.

        All of log r goes into the population term, which is the part that acts continuously.
        """
        log_net = np.log(np.maximum(np.append(1, self.interval_net), 1e-300))
        return Hazard(jump=0 * log_net, population_term=log_net, variance=0 * log_net)

    def cut_at_divergence(self) -> "LifeTableCurve":
        """Return this curve, but only up to the last break before it diverges, if it does."""
        per_year = self.cohort.population.per_year
        divergence = find_divergence(self.breaks, per_year, self._as_hazard())
        if divergence is None:
            return self
        n_kept = max(int(np.searchsorted(self.breaks, divergence.start, side="right")) - 1, 1)
        sums = IntervalSums(*(each[:n_kept] for each in self.sums))
        curve = LifeTableCurve(self._intervals, sums, self.weighted)

        # The note looks at the risk set where the ceiling is passed, on a grid of event times.
        passed_at = np.minimum(self.breaks[[divergence.step]], self.cohort.time.max())
        grid, passed_at = self._grid_through(passed_at)
        on_grid = Divergence(curve.end, int(np.searchsorted(grid.times, passed_at[0])))
        power = -1.0 if self.weighted else 0.0
        curve.remarks = [divergence_note(on_grid, grid, np.ones(len(grid)), lambda _, v: v**power)]
        return curve

    def notes(self) -> list[Note]:
        starts, ends = self.breaks[:-1], self.breaks[1:]
        anyone_at_risk = self.sums.effective > 0
        notes = []
        for j in np.flatnonzero(~anyone_at_risk & (np.cumsum(anyone_at_risk) > 0)):
            text = (
                f"Nobody is at risk between times {starts[j]:g} and {ends[j]:g}, so the curve is "
                "flat there."
            )
            notes.append(Note(ends[j], text, until=ends[j]))
        early_zeros = ends[:-1][self.interval_net[:-1] == 0]
        if len(early_zeros):
            end = early_zeros[0]
            text = (
                f"The deaths in the interval up to time {end:g} use up all who are at risk, so "
                "the curve is 0 from there. Use wider intervals, or condition on a later time."
            )
            notes.append(Note(end, text, until=end))
        return notes


def _proportion(surviving: Floats, at_risk: Floats) -> Floats:
    """Return their ratio, or 1 if nobody is at risk.

    It is kept from going below 0, since late entrants count less at risk than their deaths do.
    """
    return np.maximum(safe_divide(surviving, at_risk, empty=1.0), 0)

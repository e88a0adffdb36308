"""Standardised curves, over the age bands of a standard population.

Traditional standardisation is S = Σ w_g S_g, over bands g with shares w_g. The bands are
independent, so Var S = Σ w_g² Var S_g. Individual standardisation (Brenner's) is one fit, in which
each patient is weighted by their band's share of the standard over its share of the cohort.

A "band" here may also be an age band within one level of other columns, such as sex.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.threads import thread_map
from netsurv_sk._curves.curve import (
    SURVIVAL,
    Curve,
    CurveWrapper,
    Estimand,
    Estimate,
    Note,
    RatioEstimate,
    Support,
    YearlyRise,
)


class MixtureCurve(Curve):
    """The traditionally standardised curve, which is known as long as every band's is.

    `bands` holds each band's curve by its name, in the order of the `shares`. If `small_sample`,
    the limits use Student's t.
    """

    def __init__(
        self, cohort: Cohort, shares: Floats, bands: dict[str, Curve], small_sample: bool
    ) -> None:
        self.cohort = cohort
        self.shares = shares
        self.bands = bands
        self.small_sample = small_sample
        self.curves = list(bands.values())
        self.end = min(curve.end for curve in self.curves)
        self.display = self.curves[0].display

    @cached_property
    def times(self) -> Floats:  # type: ignore[override]
        return np.unique(np.concatenate([curve.times for curve in self.curves]))

    def at(self, times: Floats) -> Estimate:
        return self._combine([curve.at(times) for curve in self.curves], times)

    def values(self, times: Floats) -> Floats:
        return self._mean(curve.values(times) for curve in self.curves)

    def conditional(self, times: Floats, given: float) -> Estimate:
        return self._combine([curve.conditional(times, given) for curve in self.curves], times)

    def each(self, design: Floats, times: Floats) -> Floats:
        return self._mean(curve.each(design, times) for curve in self.curves)

    def own(self, design: Floats, time: Floats) -> Floats:
        return self._mean(curve.own(design, time) for curve in self.curves)

    def restricted_mean(self, times: Floats) -> tuple[Floats, Floats]:
        areas, variances = zip(*(c.restricted_mean(times) for c in self.curves), strict=True)
        return self._mean(areas), self._variance_of_mean(variances)

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        return self.combine_influences([curve.influence(times, estimand) for curve in self.curves])

    def combine_influences(self, by_band: Sequence[Iterator[Floats]]) -> Iterator[Floats]:
        """Yield the influence on a mean over the bands, (..., n_rows), from each band's own."""
        band_rows = [self.cohort.positions_of(curve.cohort) for curve in self.curves]
        for parts in zip(*by_band, strict=True):
            total = np.zeros((*parts[0].shape[:-1], len(self.cohort)))
            for rows, share, part in zip(band_rows, self.shares, parts, strict=True):
                total[..., rows] = share * part
            yield total if np.isfinite(total).all() else total * np.nan

    def observed(self, times: Floats, given: float | None = None) -> Floats:
        return self._mean(curve.observed(times, given) for curve in self.curves)

    def expected(self, times: Floats, given: float | None = None) -> Floats:
        return self._mean(thread_map(lambda curve: curve.expected(times, given), self.curves))

    def effective_size(self, times: Floats) -> Floats:
        return self.support(times).effective_size

    def support(self, times: Floats) -> Support:
        """Return the total at risk, and the effective size 1 / Σ (w_g² / n_g) of sizes n_g."""
        parts = thread_map(lambda curve: curve.support(times), self.curves)
        inverses = [safe_divide(np.ones(len(times)), part.effective_size, np.inf) for part in parts]
        return Support(
            at_risk=np.sum([part.at_risk for part in parts], axis=0),
            effective_size=1 / self._variance_of_mean(inverses),
            parts=tuple(zip(self.bands, parts, strict=True)),
        )

    def first_deaths(self, after: float) -> dict[str, float]:
        return {name: curve.first_deaths(after)[""] for name, curve in self.bands.items()}

    def yearly_rises(self) -> list[YearlyRise]:
        return [each for curve in self.curves for each in curve.yearly_rises()]

    def notes(self) -> list[Note]:
        return [
            note._replace(text=f"Age band {name}: {note.text}", at_fit=False)
            for name, curve in self.bands.items()
            for note in curve.all_notes()
        ]

    def _mean(self, values: Iterable[Floats]) -> Floats:
        return self.shares @ np.array(list(values))

    def _variance_of_mean(self, variances: Iterable[Floats]) -> Floats:
        return self.shares**2 @ np.array(list(variances))

    def _combine(self, estimates: list[Estimate], times: Floats) -> Estimate:
        """Return the standardised estimate, from the bands' `estimates` at `times`."""
        survival = self._mean(estimate.survival for estimate in estimates)
        variance = self._variance_of_mean(estimate.std_error**2 for estimate in estimates)
        with np.errstate(divide="ignore"):
            combined = RatioEstimate(
                survival, safe_divide(variance, survival**2), -np.log(survival)
            )
        return combined.with_probability(
            self._mean(estimate.probability for estimate in estimates),
            self._degrees_of_freedom(estimates, times) if self.small_sample else None,
        )

    def _degrees_of_freedom(self, estimates: list[Estimate], times: Floats) -> Floats:
        """Return Welch and Satterthwaite's, where a band has one less than its effective size."""
        terms = (self.shares[:, None] * [estimate.std_error for estimate in estimates]) ** 2
        by_band = np.fmax(np.array([curve.effective_size(times) for curve in self.curves]) - 1, 1)
        return safe_divide(terms.sum(axis=0) ** 2, (terms**2 / by_band).sum(axis=0), np.inf)


class ReweightedCurve(CurveWrapper):
    """The individually standardised `curve`, which was fitted to `cohort` with other weights.

    Each weight was multiplied by its band's factor: the standard's share over the cohort's. `band`
    is each row's position among the `names`. `mix` is each row's weight in the case mix at
    diagnosis, from which the cohort's shares are counted; it is 0 for a row that does not count.
    """

    def __init__(
        self, curve: Curve, cohort: Cohort, band: Ints, mix: Floats, names: list[str]
    ) -> None:
        super().__init__(curve)
        self.cohort = cohort
        self._band = band
        self._mix = mix
        self._names = names

    def first_deaths(self, after: float) -> dict[str, float]:
        cohort = self.cohort
        death_time = np.where(cohort.event & (cohort.time > after), cohort.time, np.inf)
        by_band = {name: death_time[self._band == k].min() for k, name in enumerate(self._names)}
        return super().first_deaths(after) | by_band

    def notes(self) -> list[Note]:
        return [note._replace(at_fit=False) for note in super().notes()]

    def influence(self, times: Floats, estimand: Estimand = SURVIVAL) -> Iterator[Floats]:
        return self.allow_for_weights(self.curve.influence(times, estimand))

    def allow_for_weights(self, influences: Iterator[Floats]) -> Iterator[Floats]:
        """Yield the whole influence, from `influences` that take the bands' factors as fixed.

        A patient who counts in the mix also lowers the factor of everyone in their band. They raise
        all factors alike too, which changes no estimate. Each array has shape (..., n_rows).
        """
        band, weight = self._band, self.cohort.weight
        factor = self.curve.cohort.weight / weight
        counts_in_mix = self._mix / weight
        band_sizes = np.bincount(band, self._mix)
        for at_fixed_factors in influences:
            direct = factor * at_fixed_factors
            totals = np.apply_along_axis(lambda row: np.bincount(band, row), -1, weight * direct)
            yield direct - counts_in_mix * (totals / band_sizes)[..., band]

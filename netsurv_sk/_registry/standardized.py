"""Net survival at a standard age distribution."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, choose
from netsurv_sk._core.threads import thread_map
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._estimators.curve import Curve, Note
from netsurv_sk._estimators.nonparametric import NonParametricFitter, RiskSetFitter
from netsurv_sk._estimators.wrapper import WrapperMixin
from netsurv_sk._registry.mixture import MixtureCurve
from netsurv_sk._registry.standards import Standard, read_standard


class AgeStandardized(WrapperMixin, RiskSetFitter):
    """Age-standardised net survival, from any non-parametric fitter.

    An empty age band is an error. A band whose follow-up ends early gets a warning, and so do
    patients younger than the first band, who are counted in it.

    Parameters
    ----------
    estimator : non-parametric fitter
        It brings the rate table, the level and scale of the intervals, and any copula.
    standard : {"icss1", "icss2", "icss3"} or mapping, default "icss1"
        An International Cancer Survival Standard, or each band's first age with its weight, as
        in ``{15: 0.2, 55: 0.3, 70: 0.5}``.
    method : {"traditional", "individual"}, default "traditional"
        "traditional" takes the weighted mean of the bands' curves, and ends with the first of
        them. "individual" (Brenner's) makes one fit, weighting each patient by their band's
        share of the standard over its share of the cohort.

    Examples
    --------
    >>> from netsurv_sk import PoharPermeFitter
    >>> from netsurv_sk.datasets import load_colrec
    >>> adults = load_colrec().query("age >= 15")
    >>> fitter = AgeStandardized(PoharPermeFitter("slopop"))
    >>> round(fitter.fit("time", "status", adults, timeline=[1, 5]).predict(5), 2)
    0.44
    """

    def __init__(
        self, estimator: NonParametricFitter, standard: Any = "icss1", method: str = "traditional"
    ) -> None:
        self.estimator = estimator
        self.standard = standard
        self.method = method

    @property
    def alpha(self) -> float:
        """The estimator's: intervals have the level ``1 - alpha``."""
        return self.estimator.alpha

    def _scale(self) -> str:
        return self._inner()._scale()

    def _name(self) -> str:
        inner = self._inner()
        return f"standardized_{inner._name()}" if inner.label is None else inner.label

    def _check(self, cohort: Cohort) -> None:
        choose(self.method, "method", ("traditional", "individual"))
        read_standard(self.standard)
        super()._check(cohort)

    def _with_copula(self, copula: Copula | None) -> Self:
        return copy.copy(self).set_params(estimator=self._inner()._with_copula(copula))

    def _up_to(self, cohort: Cohort, horizon: float) -> Cohort:
        # Late entrants past the horizon still count in the individual method's age mix.
        if self.method == "individual" and cohort.entry is not None and cohort.incident is None:
            return cohort
        return self._inner()._up_to(cohort, horizon)

    def _test_strata(self, cohort: Cohort) -> Ints:
        return read_standard(self.standard).band(cohort.population.age)

    def _estimate(self, cohort: Cohort, times: Floats) -> Curve:
        return self._standardize(cohort, lambda part: [self._inner()._estimate(part, times)])[0]

    def _sweep(self, cohort: Cohort, times: Floats, copulas: Sequence[Any]) -> list[Curve]:
        return self._standardize(cohort, lambda part: self._inner()._sweep(part, times, copulas))

    def _standardize(self, cohort: Cohort, fit: Any) -> list[Curve]:
        """Standardise each of the curves that `fit` makes of a cohort."""
        standard = read_standard(self.standard)
        band = standard.band(cohort.population.age)
        members = [np.flatnonzero(band == b) for b in range(len(standard.starts))]
        counted = cohort.count
        if self.method == "individual" and cohort.incident is not None:
            counted = counted * cohort.incident
        sizes = np.bincount(band, counted, len(members))
        if empty := [name for name, n in zip(standard.names, sizes, strict=True) if n == 0]:
            raise InputError(
                f"No patients in the age band{'s' * (len(empty) > 1)} {', '.join(empty)}, so the "
                "estimate cannot be standardised. Use a standard with wider bands."
            )
        if self.method == "individual":
            curves = fit(cohort.but(scale=(standard.shares * sizes.sum() / sizes)[band]))
        else:
            by_band = zip(*thread_map(lambda rows: fit(cohort.take(rows)), members), strict=True)
            curves = [
                MixtureCurve(cohort, standard.shares, dict(zip(standard.names, bands, strict=True)))
                for bands in by_band
            ]
        remarks = self._remarks(cohort, standard, members)
        for curve in curves:
            curve.remarks = remarks
        return curves

    def _remarks_on_entry(
        self, cohort: Cohort, entry: Floats, standard: Standard, members: Sequence[Ints]
    ) -> list[Note]:
        notes, opens, month = [], entry.min(), cohort.population.per_year / 12
        for name, first in zip(
            standard.names, (entry[rows].min() for rows in members), strict=True
        ):
            if first > opens + month:
                text = f"Nobody in the age band {name} is at risk before time {first:g}, so its"
                notes.append(Note(opens, f"{text} deaths until then are left out.", until=first))
        if self.method == "individual" and cohort.incident is None:
            text = (
                "With late entry, individual weights rest on the ages of those who lived to enter, "
                "which can bias the curve. Use the traditional method, or a `period`."
            )
            notes.append(Note(0.0, text))
        return notes

    def _remarks(self, cohort: Cohort, standard: Standard, members: Sequence[Ints]) -> list[Note]:
        notes = []
        young = cohort.population.age * (1 + ROUNDING) < standard.starts[0]
        if young.any():
            text = (
                f"Patients younger than {standard.starts[0]:g} ({cohort.count[young].sum():g}) are "
                f"counted in the age band {standard.names[0]}."
            )
            notes.append(Note(0.0, text, casts_doubt=False))
        if cohort.entry is not None:
            notes += self._remarks_on_entry(cohort, cohort.entry, standard, members)
        effect = "is NaN" if self.method == "traditional" else "no longer stands for that band"
        ends = [cohort.time[rows].max() for rows in members]
        early = sorted(zip(ends, standard.names, strict=True))
        for end, name in early:
            if end * (1 + ROUNDING) < max(ends):
                text = f"Follow-up in the age band {name} ends at time {end:g}, so after that"
                notes.append(Note(end * (1 + ROUNDING), f"{text} the standardised curve {effect}."))
        return notes

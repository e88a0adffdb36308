"""Gradient-boosted trees on the excess hazard likelihood: h(t | x) = h₀(t) exp(f(x)).

f is a ridge regression's predictor plus LightGBM's trees, and h₀ the regression's spline.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Bools, Floats
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.progress import tick
from netsurv_sk._core.threads import thread_count, thread_map
from netsurv_sk._curves.models.boosted import BoostedCurve, LinearStart, Predictor
from netsurv_sk._likelihood.fit import Fit, fit_model
from netsurv_sk._likelihood.linear import Layout, Linear
from netsurv_sk._likelihood.slopes import Part, parts_of, slopes_of
from netsurv_sk._methods.method import Method
from netsurv_sk._methods.regression import DesignCohort, Regression, averaged_over

RIDGE = 10.0  # patients' worth: enough to settle collinear columns and levels with no deaths
ENOUGH = 100_000  # patients, for the baseline while the trees grow
NO_GAIN = 2e-4  # in the mean held-out log-likelihood
BY_CHANCE = 3.0  # in their sum; trees that gain less are the best of many noisy tries
THREADED_FROM = 50_000
FIXED = {"objective": "none", "metric": "none", "verbosity": -1, "deterministic": True}
FIXED |= {"force_col_wise": True, "feature_pre_filter": False}


@dataclass(frozen=True)
class Boosting(Method):
    rounds: int
    patience: int
    held_out: float
    seed: int
    settings: dict[str, Any]  # LightGBM's
    copula: Copula | None = None
    categorical: Sequence[int] = ()
    problems: Sequence[str] = ()

    @one_blas_thread()
    def curve(self, cohort: Cohort, times: Floats) -> BoostedCurve:
        assert isinstance(cohort, DesignCohort)
        held = self._held(cohort)
        train, test = cohort.take(~held), cohort.take(held)
        start = self._linear_start(train)
        try:
            trees, scores = self._grow(train, test, start)
        except load_lightgbm().basic.LightGBMError as error:
            reason = str(error).partition(" at /")[0].strip()  # without the line of its source
            raise InputError(
                f"LightGBM cannot grow trees with these settings ({reason}).",
                "Check {lightgbm_params}.",
                "lightgbm_params",
            ) from error
        predictor = Predictor(start, trees)
        fit = self._baseline(cohort, predictor(cohort.design))
        fit.problems[:0] = self.problems
        if held.any() and np.argmax(scores) == self.rounds > 0:
            fit.cautions.append(
                f"The held-out likelihood was still rising after {self.rounds:,} trees. Raise "
                "n_estimators or learning_rate."
            )
        mix, remarks = averaged_over(cohort)
        curve = BoostedCurve(fit, mix, predictor, np.array(scores))
        curve.remarks = remarks
        return curve

    def _held(self, cohort: Cohort) -> Bools:
        """A cluster or a patient is held out whole, lest its rows predict one another."""
        units = (
            np.arange(len(cohort))
            if cohort.units is None
            else np.unique(cohort.units, return_inverse=True)[1]
        )
        order = np.random.default_rng(self.seed).permutation(units.max() + 1)
        held = order[units] < self.held_out * len(order)
        if self.held_out and cohort.event.any() and len(np.unique(held[cohort.event])) < 2:
            raise InputError(
                "There are too few deaths to hold some out for early stopping. Use "
                "ExcessHazardRegression, or validation_fraction=0 with a small n_estimators."
            )
        return held

    def _linear_start(self, cohort: DesignCohort) -> LinearStart:
        start = LinearStart.of(cohort.design, cohort.frequency_weight, self.categorical)
        design = start.columns(cohort.design)
        layout = Layout([str(k) for k in range(design.shape[1] - 1)])
        method = Regression(ridge=RIDGE / cohort.size, copula=self.copula, layout=layout)
        fit = fit_model(method.task(cohort.but(design=design, cluster=None)))
        model, slopes = fit.task.model, np.zeros(design.shape[1])
        assert isinstance(model, Linear)
        if fit.converged:
            slopes[model.scaling.kept] = fit.params[1 : model.fixed] / model.scaling.spread
        return start._replace(
            slopes=slopes, level=-float(slopes @ np.average(design, 0, cohort.frequency_weight))
        )

    def _baseline(self, cohort: Cohort, score: Floats) -> Fit:
        alone = cohort.but(design=score[:, None], cluster=None)
        return fit_model(Regression(copula=self.copula).task(alone))

    def _grow(
        self, train: DesignCohort, test: DesignCohort, start: LinearStart
    ) -> tuple[Any, list[float]]:
        """The trees up to the best held-out likelihood, if any; and that after each round."""
        lightgbm, first, held = load_lightgbm(), start(train.design), start(test.design)
        threads = thread_count() if len(train) > THREADED_FROM else 1
        settings = {"num_threads": threads, "seed": self.seed} | self.settings | FIXED
        options = {"params": settings, "categorical_feature": list(self.categorical)}
        data = lightgbm.Dataset(train.design, init_score=first, **options)
        booster = lightgbm.Booster(settings, data)
        if len(test):
            booster.add_valid(
                lightgbm.Dataset(test.design, None, data, init_score=held, **options), ""
            )
        fitting, judging = Objective(train, self.copula), Objective(test, self.copula)
        few = np.arange(0, len(train), 1 + len(train) // ENOUGH)
        few = few if train.event[few].any() else np.arange(len(train))

        def rebase(score: Floats) -> None:
            fit = self._baseline(train.take(few), score[few])
            fitting.rebase(fit)
            judging.rebase(fit)

        def derivatives(score: Floats, _: Any) -> tuple[Floats, Floats]:
            # The more of the risk that the trees explain, the less of it shows as a falling h₀.
            if (done := len(scores) - 1) >= 16 and done.bit_count() == 1:
                rebase(score)
            return fitting.derivatives(score)

        rebase(first)
        scores = [judging.mean(held)]
        # Each round of DART rescales the earlier trees, so the first trees of a later model are
        # not the model that was validated. That one is copied when it is the best so far.
        rescales, best_model = settings.get("boosting") == "dart", ""
        if rescales:
            # Whether DART draws a random number before its first tree hangs on a flag that
            # LightGBM leaves uninitialised. Reading the scores sets it, and a reset reseeds.
            booster.eval_train(lambda *_: ("", 0.0, True))
            booster.reset_parameter({"learning_rate": settings["learning_rate"]})
        for count in range(self.rounds):
            tick()
            booster.update(fobj=derivatives)
            if booster.current_iteration() <= count:  # no split was left to make
                break
            found = booster.eval_valid(lambda score, _: ("", judging.mean(score), True))
            scores.append(found[0][2] if found else np.nan)
            if rescales and (not found or np.argmax(scores) == count + 1):
                best_model = booster.model_to_string()
            if max(scores) - max(scores[: -self.patience], default=-np.inf) < NO_GAIN:
                break
        best = int(np.argmax(scores)) if len(test) else len(scores) - 1
        if (scores[best] - scores[0]) * test.size < BY_CHANCE:
            best = 0
        text = best_model or booster.model_to_string(num_iteration=best)
        return lightgbm.Booster(model_str=text) if best else None, scores


class Objective:
    """The likelihood as a function of each patient's f, with the baseline held still."""

    def __init__(self, cohort: Cohort, copula: Copula | None) -> None:
        self.parts, self.copula = parts_of(cohort, 16_384), copula
        self.weight = cohort.weight * (cohort.frequency_weight.sum() / (cohort.weight.sum() or 1))

    def rebase(self, fit: Fit) -> None:
        def baseline(part: Part) -> tuple[Part, Floats, Floats]:
            terms = fit.task.model.at(np.zeros((len(part.rows), 1)), part.years)(fit.params)
            return part, terms.cumulative, terms.hazard

        self.baselines = thread_map(baseline, self.parts)

    def derivatives(self, score: Floats) -> tuple[Floats, Floats]:
        """Minus the slope, and the expected deaths from the disease, which bound the curvature."""
        _, slope, expected = self._sums(score)
        return -self.weight * np.nan_to_num(slope, posinf=0, neginf=0), self.weight * expected

    def mean(self, score: Floats) -> float:
        """A patient whom a copula rules out counts as very unlikely, so that rounds compare."""
        values = np.nan_to_num(self._sums(score)[0], nan=-50, posinf=-50, neginf=-50)
        return float(np.average(values, weights=self.weight)) if len(score) else np.nan

    def _sums(self, score: Floats) -> Floats:
        @np.errstate(all="ignore")
        def terms(baseline: tuple[Part, Floats, Floats]) -> tuple[Floats, Floats, Floats]:
            part, cumulative, hazard = baseline
            level = np.exp(score[part.rows])
            cumulative = level * cumulative
            slopes = slopes_of(part, cumulative, level * hazard, self.copula, curved=False)
            return slopes.value, slopes.h * cumulative + slopes.g, cumulative

        sums = np.zeros((3, len(score)))
        spread = thread_map if len(score) > THREADED_FROM else map
        with np.errstate(invalid="ignore"):
            for part, values in zip(self.parts, spread(terms, self.baselines), strict=True):
                for total, each in zip(sums, values, strict=True):
                    if part.sign > 0:
                        total[part.rows] = each
                    else:
                        total[part.rows] -= each
        return sums


def load_lightgbm() -> Any:
    try:
        import lightgbm
    except ImportError:
        raise ImportError(
            "ExcessHazardBoosting needs LightGBM. Install it with `pip install lightgbm`, or "
            "install netsurv_sk with its extra `boosting`."
        ) from None
    return lightgbm

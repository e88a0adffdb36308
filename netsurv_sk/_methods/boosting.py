"""Gradient-boosted trees on the excess hazard likelihood, for the model

    h(t | x) = h₀(t) exp(f(x)),    f = a linear predictor + a sum of trees.

1. Some patients are held out, to decide when to stop.
2. A ridge regression on the others gives the linear predictor.
3. LightGBM adds trees. It is given each patient's derivative of the log-likelihood in f, and
   their cumulative excess hazard in place of the second derivative. h₀ is held meanwhile, and is
   refitted after 16, 32, 64, ... trees.
4. h₀, a regression's spline, is fitted to all patients, with f as an offset.

Features are numbers, codes of levels, or NaN where they are missing: (patients, features).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Bools, Floats, Ints, weighted_quantiles
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.progress import report_progress
from netsurv_sk._core.threads import chunks, thread_count, thread_map
from netsurv_sk._curves.display import SmoothDisplay
from netsurv_sk._likelihood.fit import ModelFit, fit_model
from netsurv_sk._likelihood.likelihood import RowBlock, contributions, row_blocks
from netsurv_sk._likelihood.linear import DesignLayout, LinearPredictorModel
from netsurv_sk._methods.method import Method
from netsurv_sk._methods.regression import CohortMeanCurve, DesignCohort, Regression

if TYPE_CHECKING:
    from lightgbm import Booster

# The linear predictor's total ridge penalty. It is slight, but enough to identify collinear
# columns and levels with no deaths.
RIDGE = 10.0
# For the linear predictor, each numeric feature is winsorised by this share at either end.
CLIPPED_SHARE = 0.001
# So many of a factor's commonest levels get an indicator. Rarer ones are left to the trees.
MAX_INDICATORS = 10
# While the trees grow, h₀ is fitted to about so many rows at most.
BASELINE_ROWS = 100_000
# Growing stops when `patience` trees raise the mean held-out log-likelihood by less than this.
MIN_GAIN = 2e-4
# No tree is kept unless the total held-out log-likelihood gains this much, which is more than
# the best of many rounds gains by chance.
MIN_TOTAL_GAIN = 3.0
# Threads are used for more rows than this.
THREADED_ROWS = 50_000
# The settings of LightGBM that a user cannot change.
FIXED_SETTINGS = {
    "objective": "none",
    "metric": "none",
    "verbosity": -1,
    "deterministic": True,
    "force_col_wise": True,
    "feature_pre_filter": False,
}


def load_lightgbm() -> Any:
    """Return the module `lightgbm`, which is an optional dependency."""
    try:
        import lightgbm
    except ImportError:
        raise ImportError(
            "ExcessHazardBoosting needs LightGBM. Install it with `pip install lightgbm`, or "
            "install netsurv_sk with its extra `boosting`."
        ) from None
    return lightgbm


class LinearPart(NamedTuple):
    """The linear part of f. Its columns are the clipped numeric features, then indicators."""

    # For each numeric feature: its lower bound, its median (for missing values), its upper bound.
    numbers: dict[int, tuple[float, float, float]]
    # A feature, and the value that is indicated: a level's code, or NaN for "missing".
    indicators: list[tuple[int, float]]
    coefficients: Floats = np.empty(0)
    intercept: float = 0.0

    @classmethod
    def unfitted(cls, features: Floats, weight: Floats, categorical: Sequence[int]) -> Self:
        """Choose the columns, from a sample of the rows."""
        sample = slice(None, None, 1 + len(features) // 100_000)
        numbers, indicators = {}, []
        for k, column in enumerate(features[sample].T):
            is_known = ~np.isnan(column)
            values, weights = column[is_known], weight[sample][is_known]
            if not is_known.all():
                indicators.append((k, np.nan))
            if k in categorical:  # the commonest level is the reference
                codes = np.argsort(-np.bincount(values.astype(np.intp), weights), kind="stable")
                indicators += [(k, code) for code in codes[1 : 1 + MAX_INDICATORS]]
            elif len(values):
                shares = [CLIPPED_SHARE, 0.5, 1 - CLIPPED_SHARE]
                numbers[k] = tuple(weighted_quantiles(values, shares, weights))
        return cls(numbers, indicators)

    def design(self, features: Floats) -> Floats:
        """Return a regression's design, whose offset is 0."""
        columns = [
            np.nan_to_num(features[:, k], nan=median).clip(low, high)
            for k, (low, median, high) in self.numbers.items()
        ]
        for k, value in self.indicators:
            columns.append(np.isnan(features[:, k]) if np.isnan(value) else features[:, k] == value)
        return np.array([*columns, np.zeros(len(features))]).T

    def __call__(self, features: Floats) -> Floats:
        values = np.full(len(features), self.intercept)
        for rows in chunks(len(features), 8192):
            values[rows] += self.design(features[rows]) @ self.coefficients
        return values


class BoostedPredictor(NamedTuple):
    """f, the log excess hazard ratio."""

    linear: LinearPart
    trees: Booster | None

    def __call__(self, features: Floats) -> Floats:
        if self.trees is None or not len(features):
            return self.linear(features)
        threads = thread_count() if len(features) > THREADED_ROWS else 1
        return self.linear(features) + np.asarray(self.trees.predict(features, num_threads=threads))


class BoostedCurve(CohortMeanCurve):
    """The mean curve of a boosted model. `fit` is that of h₀, whose design is the offset f."""

    display = SmoothDisplay(power=1)

    def __init__(self, fit: ModelFit, predictor: BoostedPredictor, held_out_scores: Floats) -> None:
        super().__init__(fit)
        self.predictor = predictor
        self.held_out_scores = held_out_scores  # the mean log-likelihood after 0, 1, ... trees

    def design_for(self, covariates: Floats) -> Floats:
        return self.predictor(covariates)[:, None]

    def variance(self, gradients: Floats, places: Ints | None = None) -> Floats:
        """Return NaN. The variance from h₀ alone would be mistaken for the whole model's."""
        return np.full(gradients.shape[:-1], np.nan)

    def importances(self, features: Floats) -> Floats:
        """Return each feature's mean absolute centred contribution to f, on a sample of rows.

        `features` are the fitted rows'. The trees' contributions are their Shapley values.
        """
        linear, trees = self.predictor
        sample = slice(None, None, 1 + len(features) // 2000)
        features, weight = features[sample], self.cohort.weight[sample]
        share = weight / weight.sum()
        feature_of_column = [*linear.numbers, *(k for k, _ in linear.indicators)]
        by_column = (linear.design(features) * linear.coefficients)[:, :-1]
        by_feature = by_column @ np.eye(features.shape[1])[feature_of_column]
        if trees is not None:
            shapley = np.asarray(trees.predict(features, pred_contrib=True, num_threads=1))
            by_feature += shapley[:, :-1]  # the last column is the trees' mean prediction
        return share @ np.abs(by_feature - share @ by_feature)


class BaselineOnBlock(NamedTuple):
    """H₀ and h₀ at the own times of a block of rows."""

    block: RowBlock
    cumulative: Floats
    hazard: Floats


class BoostingObjective:
    """A cohort's log-likelihood as a function of each row's f, once `set_baseline` gives h₀."""

    def __init__(self, cohort: Cohort, copula: Copula | None) -> None:
        self.blocks = row_blocks(cohort, 16_384)
        self.copula = copula
        # LightGBM's penalties are in numbers of deaths, so sampling weights are scaled to mean 1.
        self.weight = cohort.weight * (cohort.frequency_weight.sum() / (cohort.weight.sum() or 1))

    def set_baseline(self, fit: ModelFit) -> None:
        def evaluate(block: RowBlock) -> BaselineOnBlock:
            no_offset = np.zeros((len(block.rows), 1))
            terms = fit.spec.model.terms_at(no_offset, block.years)(fit.params)
            return BaselineOnBlock(block, terms.cumulative, terms.hazard)

        self.baselines = thread_map(evaluate, self.blocks)

    def derivatives(self, f: Floats) -> tuple[Floats, Floats]:
        """Return LightGBM's gradient and Hessian of the loss, which is minus the log-likelihood.

        The true second derivative can be negative. The cumulative excess hazard is positive, and
        bounds it under independence.
        """
        _, derivative, cumulative = self._by_row(f)
        derivative = np.nan_to_num(derivative, posinf=0, neginf=0)
        return -self.weight * derivative, self.weight * cumulative

    def mean_log_likelihood(self, f: Floats) -> float:
        """A row that the copula makes impossible counts as -50, so that rounds can be compared."""
        values = np.nan_to_num(self._by_row(f)[0], nan=-50, posinf=-50, neginf=-50)
        return float(np.average(values, weights=self.weight)) if len(f) else np.nan

    def _by_row(self, f: Floats) -> Floats:
        """Return each row's log-likelihood, its derivative in f, and its H at risk: (3, rows).

        H at risk is the cumulative excess hazard from the row's entry to its exit.
        """

        @np.errstate(all="ignore")
        def evaluate(baseline: BaselineOnBlock) -> tuple[Floats, Floats, Floats]:
            hazard_ratio = np.exp(f[baseline.block.rows])
            cumulative, hazard = hazard_ratio * baseline.cumulative, hazard_ratio * baseline.hazard
            rows = contributions(baseline.block, cumulative, hazard, self.copula, needs_d_HH=False)
            return rows.value, rows.d_H * cumulative + rows.d_g, cumulative

        totals = np.zeros((3, len(f)))
        map_blocks = thread_map if len(f) > THREADED_ROWS else map
        with np.errstate(invalid="ignore"):
            for block, parts in zip(self.blocks, map_blocks(evaluate, self.baselines), strict=True):
                for total, part in zip(totals, parts, strict=True):
                    if block.sign > 0:  # each row has one exit, and entries come after all exits
                        total[block.rows] = part
                    else:
                        total[block.rows] -= part
        return totals


@dataclass(frozen=True)
class Boosting(Method):
    """The options of `ExcessHazardBoosting`, once checked."""

    max_trees: int
    patience: int
    held_out_share: float
    seed: int
    settings: dict[str, Any]  # LightGBM's
    copula: Copula | None = None
    categorical: Sequence[int] = ()  # the features that are codes of levels
    problems: Sequence[str] = ()  # warnings about the features

    @one_blas_thread()
    def curve(self, cohort: Cohort, times: Floats) -> BoostedCurve:
        """Take the module's four steps, and return the patients' mean curve."""
        assert isinstance(cohort, DesignCohort)
        held_out = self._choose_held_out(cohort)
        train, test = cohort.take(~held_out), cohort.take(held_out)
        linear = self._fit_linear_part(train)
        try:
            trees, scores = self._grow_trees(train, test, linear)
        except load_lightgbm().basic.LightGBMError as error:
            reason = str(error).partition(" at /")[0].strip()  # without the line of its source
            raise InputError(
                f"LightGBM cannot grow trees with these settings ({reason}).",
                "Check {lightgbm_params}.",
                "lightgbm_params",
            ) from error
        predictor = BoostedPredictor(linear, trees)
        fit = self._fit_baseline(cohort, predictor(cohort.design))
        fit.problems[:0] = self.problems
        if held_out.any() and self.max_trees > 0 and np.argmax(scores) == self.max_trees:
            fit.cautions.append(
                f"The held-out likelihood was still rising after {self.max_trees:,} trees. Raise "
                "n_estimators or learning_rate."
            )
        return BoostedCurve(fit, predictor, np.array(scores))

    def _choose_held_out(self, cohort: Cohort) -> Bools:
        """Hold out whole clusters or patients, whose rows would otherwise predict one another."""
        if cohort.units is None:
            units = np.arange(len(cohort))
        else:
            units = np.unique(cohort.units, return_inverse=True)[1]
        order = np.random.default_rng(self.seed).permutation(units.max() + 1)
        held_out = order[units] < self.held_out_share * len(order)
        deaths_on_both_sides = len(np.unique(held_out[cohort.event])) == 2
        if self.held_out_share and cohort.event.any() and not deaths_on_both_sides:
            raise InputError(
                "There are too few deaths to hold some out for early stopping. Use "
                "ExcessHazardRegression, or validation_fraction=0 with a small n_estimators."
            )
        return held_out

    def _fit_linear_part(self, cohort: DesignCohort) -> LinearPart:
        """Fit the ridge regression, and centre it. If it does not converge, it is left at 0."""
        linear = LinearPart.unfitted(cohort.design, cohort.frequency_weight, self.categorical)
        design = linear.design(cohort.design)
        layout = DesignLayout([str(k) for k in range(design.shape[1] - 1)])
        method = Regression(ridge=RIDGE / cohort.size, copula=self.copula, layout=layout)
        fit = fit_model(method.spec(cohort.copy_with(design=design, cluster=None)))
        model = fit.spec.model
        assert isinstance(model, LinearPredictorModel)
        coefficients = np.zeros(design.shape[1])
        if fit.converged:
            coefficients[model.scaler.kept] = fit.params[1 : model.n_constant] / model.scaler.sd
        mean_row = np.average(design, axis=0, weights=cohort.frequency_weight)
        return linear._replace(coefficients=coefficients, intercept=-float(coefficients @ mean_row))

    def _fit_baseline(self, cohort: Cohort, f: Floats) -> ModelFit:
        with_offset = cohort.copy_with(design=f[:, None], cluster=None)
        return fit_model(Regression(copula=self.copula).spec(with_offset))

    def _make_booster(
        self, train: DesignCohort, test: DesignCohort, train_f: Floats, test_f: Floats
    ) -> Any:
        """Return LightGBM's booster with no trees yet, starting from these values of f."""
        lightgbm = load_lightgbm()
        threads = thread_count() if len(train) > THREADED_ROWS else 1
        settings = {"num_threads": threads, "seed": self.seed} | self.settings | FIXED_SETTINGS
        shared = {"params": settings, "categorical_feature": list(self.categorical)}
        data = lightgbm.Dataset(train.design, init_score=train_f, **shared)
        booster = lightgbm.Booster(settings, data)
        if len(test):
            held_out = lightgbm.Dataset(test.design, reference=data, init_score=test_f, **shared)
            booster.add_valid(held_out, "")
        return booster

    def _grow_trees(
        self, train: DesignCohort, test: DesignCohort, linear: LinearPart
    ) -> tuple[Booster | None, list[float]]:
        """Return the trees up to the best held-out score, and that score after 0, 1, ... trees."""
        train_f, test_f = linear(train.design), linear(test.design)
        booster = self._make_booster(train, test, train_f, test_f)
        training = BoostingObjective(train, self.copula)
        validation = BoostingObjective(test, self.copula)
        sample = np.arange(0, len(train), 1 + len(train) // BASELINE_ROWS)
        if not train.event[sample].any():
            sample = np.arange(len(train))

        def refit_baseline(f: Floats) -> None:
            fit = self._fit_baseline(train.take(sample), f[sample])
            training.set_baseline(fit)
            validation.set_baseline(fit)

        def derivatives(f: Floats, _: object) -> tuple[Floats, Floats]:
            # Risk that f does not explain shows as a falling h₀, so h₀ changes as f improves.
            n_trees = len(scores) - 1
            if n_trees >= 16 and n_trees.bit_count() == 1:  # a power of 2
                refit_baseline(f)
            return training.derivatives(f)

        def held_out_score(f: Floats, _: object) -> tuple[str, float, bool]:
            return "", validation.mean_log_likelihood(f), True  # a name, and "higher is better"

        refit_baseline(train_f)
        scores = [validation.mean_log_likelihood(test_f)]
        # Each round of DART (boosting with dropout) rescales the earlier trees, so the first trees
        # of a later model are not the model that was validated. That one is copied when it is the
        # best so far.
        is_dart = self.settings.get("boosting") == "dart"
        best_dart_model = ""
        if is_dart:
            # Whether DART draws a random number before its first tree hangs on a flag that
            # LightGBM leaves uninitialised. Reading the scores sets it, and a reset reseeds.
            booster.eval_train(lambda *_: ("", 0.0, True))
            booster.reset_parameter({"learning_rate": self.settings["learning_rate"]})
        for n_trees in range(1, self.max_trees + 1):
            report_progress()
            booster.update(fobj=derivatives)
            if booster.current_iteration() < n_trees:  # no split was left to make
                break
            results = booster.eval_valid(held_out_score)  # empty if nobody is held out
            scores.append(results[0][2] if results else np.nan)
            if is_dart and (not results or np.argmax(scores) == n_trees):
                best_dart_model = booster.model_to_string()
            if max(scores) - max(scores[: -self.patience], default=-np.inf) < MIN_GAIN:
                break

        n_kept = int(np.argmax(scores)) if len(test) else len(scores) - 1
        if n_kept == 0 or (scores[n_kept] - scores[0]) * test.size < MIN_TOTAL_GAIN:
            return None, scores
        # A booster that is read from text holds no training data.
        text = best_dart_model or booster.model_to_string(num_iteration=n_kept)
        return load_lightgbm().Booster(model_str=text), scores

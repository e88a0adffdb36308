"""`ExcessHazardBoosting`: its options and its results. `_methods/boosting.py` fits it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real
from typing import Any, cast

import numpy as np
import pandas as pd

from netsurv_sk._columns.rows import as_list
from netsurv_sk._columns.types import RandomState
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._fitters.base import Fitter
from netsurv_sk._fitters.mixins.measures import MeasuresMixin
from netsurv_sk._fitters.mixins.predictions import PredictionsMixin
from netsurv_sk._fitters.mixins.scores import LikelihoodScoreMixin
from netsurv_sk._fitters.models.lightgbm_settings import check_against_features, lightgbm_settings
from netsurv_sk._fitters.study import Study, frozen_copula
from netsurv_sk._intake.features import FeatureEncoder
from netsurv_sk._intake.patients import Patients
from netsurv_sk._methods.boosting import Boosting, load_lightgbm
from netsurv_sk._methods.regression import DesignCohort
from netsurv_sk._rates.at_exit import RatesAtExit
from netsurv_sk._rates.transformer import RateTableLike

# The options that are whole numbers, with their least values.
MINIMUM_COUNTS = {"n_estimators": 0, "num_leaves": 2, "min_child_samples": 1, "n_iter_no_change": 1}
# Random thresholds and shrunk leaves suit a smooth, noisy target. lambda_l2 is on the scale of a
# leaf's expected deaths from the disease.
DEFAULT_SETTINGS = {"extra_trees": True, "lambda_l2": 30.0, "max_delta_step": 2.0}


@dataclass(repr=False, eq=False)
class ExcessHazardBoosting(Fitter, PredictionsMixin, MeasuresMixin, LikelihoodScoreMixin):
    """Gradient-boosted trees on the excess hazard likelihood, under an assumed copula.

    The excess hazard is ``baseline(t) * exp(f(x))``, where f is a linear regression's predictor
    plus LightGBM's trees, which learn the curves and interactions. It is fitted, predicts and
    scores as `ExcessHazardRegression` does, but has no intervals: those columns are NaN.
    It needs LightGBM.

    Parameters
    ----------
    rate_table, max_age, max_time
        As in `PoharPermeFitter`; `rate_table` may also be a `RatesAtExit`.
    copula : Copula, optional
        Joins net survival and population survival. By default, independence.
    features : list of str, optional
        The covariates, which may be categorical and have missing values. By default, every column
        of numbers, categories or text but those that hold the outcome, entry or weights.
    n_estimators : int, default 2000
        The most trees.
    learning_rate : float, optional
        By default 0.1, rising to 0.3 for a million patients.
    num_leaves, min_child_samples : int, default 6 and 50
        The most leaves in a tree, and the fewest rows in a leaf.
    validation_fraction : float, default 0.15
        The share of patients held out to stop early; with 0, all the trees are grown.
    n_iter_no_change : int, default 50
        Stop when so many trees have raised the mean held-out log-likelihood by under 0.0002.
    lightgbm_params : dict, optional
        Further settings of the trees, such as ``feature_fraction``, by any of LightGBM's names.
        They override the options above. Constraints among them do not bind the linear part.
        ``boosting="rf"`` is refused, and with ``linear_tree`` there are no importances.
    random_state : int, default 0
        The seed.
    progress : bool, default True
        Show a progress bar if growing takes over two seconds.

    Attributes
    ----------
    n_estimators_ : int
        How many trees were kept.
    validation_score_ : ndarray
        The mean held-out log-likelihood with no trees, and after each one that was grown.
    importances_ : Series
        Each feature's mean absolute contribution to the log excess hazard ratio.
    feature_importances_ : ndarray
        The same as shares, for each column of `X`.

    References
    ----------
    The likelihood is that of `ExcessHazardRegression`. The trees' settings are described in
    LightGBM's own documentation, under "Parameters".

    Examples
    --------
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec()
    >>> model = ExcessHazardBoosting("slopop").fit("time", "status", df)
    >>> model.importances_.idxmax()
    'stage'
    >>> model.predict_net_survival(df.head(2), [1, 5]).shape
    (2, 2)
    """

    _default_label = "boosted_estimate"
    _takes_cause = True
    _takes_unknown_cause = True
    _takes_rates_at_exit = True
    # Every fitter has these two. Here they are no options, since there are no intervals.
    alpha = 0.05
    ci_method = "log-log"

    rate_table: RateTableLike | RatesAtExit = None
    _: KW_ONLY
    copula: Copula | None = None
    features: Hashable | Iterable[Hashable] | None = None
    n_estimators: int = 2000
    learning_rate: float | None = None
    num_leaves: int = 6
    min_child_samples: int = 50
    validation_fraction: float = 0.15
    n_iter_no_change: int = 50
    lightgbm_params: Mapping[str, Any] | None = None
    random_state: RandomState = 0
    progress: bool = True
    max_age: float | None = None
    max_time: float | None = None

    def _method(self, patients: Patients) -> Boosting:
        """Check the options, and turn those of the trees into LightGBM's settings."""
        load_lightgbm()  # so that its absence is the first error
        for name, least in MINIMUM_COUNTS.items():
            value = getattr(self, name)
            if not (isinstance(value, Integral) and int(value) >= least):
                raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
        share = self.validation_fraction
        if not (isinstance(share, Real) and 0 <= float(share) < 1):
            raise InputError(f"validation_fraction must be from 0 and below 1, not {share!r}.")
        rate = self.learning_rate
        if rate is None:  # a large cohort can take longer steps, and each tree costs it more
            rate = float(np.clip(0.3 * np.sqrt(patients.cohort.size / 1e6), 0.1, 0.3))
        if not (isinstance(rate, Real) and 0 < float(rate) <= 1):
            raise InputError(f"learning_rate must be above 0 and at most 1, not {rate!r}.")
        settings = {
            **DEFAULT_SETTINGS,
            "num_leaves": self.num_leaves,
            "min_data_in_leaf": self.min_child_samples,
            "learning_rate": rate,
            **lightgbm_settings(self.lightgbm_params or {}),
        }
        generator = np.random.default_rng(cast(Any, self.random_state))
        return Boosting(
            max_trees=self.n_estimators,
            patience=self.n_iter_no_change,
            held_out_share=share,
            seed=int(generator.integers(2**31)),
            settings=settings,
            copula=frozen_copula(self.copula),
        )

    def _make_study(self, patients: Patients) -> Study:
        """Add the features to the cohort."""
        study = super()._make_study(patients)
        method = cast(Boosting, study.method)
        encoder = FeatureEncoder(
            patients, None if self.features is None else as_list(self.features)
        )
        check_against_features(method.settings, encoder.names, encoder.categorical)
        features = encoder(patients.rows.frame)
        cohort = DesignCohort.of(study.cohort.differing_in(*features.T), features)
        problems = encoder.problems(cohort.design, cohort.event)
        method = replace(method, categorical=encoder.categorical, problems=problems)
        return replace(study, method=method, cohort=cohort, encode=encoder)

    @property
    def n_estimators_(self) -> int:
        """How many trees were kept."""
        trees = self._curve.predictor.trees
        return 0 if trees is None else trees.num_trees()

    @property
    def validation_score_(self) -> Floats:
        """The mean held-out log-likelihood with no trees, and after each one that was grown."""
        return self._curve.held_out_scores

    @property
    def importances_(self) -> pd.Series:
        """Each feature's mean absolute contribution to the log excess hazard ratio."""
        curve, study = self._curve, self._study
        trees = curve.predictor.trees
        if trees is not None and "is_linear=1" in trees.model_to_string(num_iteration=1):
            raise InputError(
                "LightGBM cannot share a prediction among the features under linear_tree, so "
                "there are no importances. Fit without it, or use scikit-learn's "
                "permutation_importance."
            )
        features = cast(DesignCohort, study.cohort).design
        values = self._cached("importances", lambda: curve.importances(features[curve.cohort.rows]))
        names = cast(FeatureEncoder, study.encode).names
        return pd.Series(values, names, name="importance", copy=True)

    @property
    def feature_importances_(self) -> Floats:
        """`importances_` as shares, for each column of `X` as in scikit-learn; 0 if unused."""
        shares = self.importances_ / (self.importances_.sum() or 1)
        # The columns of an array are fitted as x0, x1 and so on.
        names = [name if name in shares else f"x{name}" for name in self._fitted.columns]
        return shares.reindex(names, fill_value=0.0).to_numpy()

"""How the public functions use an estimator's private steps.

An estimator may also sit inside a pipeline or a search, or behind `ExcessHazardFitter`. No other
module outside `_fitters` touches an estimator's underscore names.
"""

from collections.abc import Callable, Mapping
from typing import Any

from sklearn.pipeline import Pipeline

from netsurv_sk._fitters.base import Fitter
from netsurv_sk._fitters.fitted import Fitted
from netsurv_sk._fitters.models.base import ModelFitter
from netsurv_sk._fitters.models.lifelines_regression import ExcessHazardFitter
from netsurv_sk._fitters.study import Study
from netsurv_sk._fitters.survival import SurvivalFitter
from netsurv_sk._intake.patients import OUTCOME, Patients


def read_for(estimator: Any, call: Mapping[str, Any]) -> Patients:
    """Return the patients of a public function's `call`, under the `estimator`'s rules."""
    if not isinstance(estimator, SurvivalFitter):
        hint = " Pass its last step, with the covariates transformed by the others."
        raise TypeError(
            "The estimator must be a net survival fitter, such as PoharPermeFitter(...), not "
            f"{type(estimator).__name__}.{hint if isinstance(estimator, Pipeline) else ''}"
        )
    return estimator._with_own_rules(Patients.of(call))


def study_of(estimator: Fitter, patients: Patients) -> Study:
    """Return what `estimator` would do with patients who are read already. It is not changed."""
    return estimator._make_study(patients)


def fit_to(estimator: Any, patients: Patients, timeline: Any = None) -> Any:
    """Fit the `estimator` to patients who are read already, and return it."""
    return estimator._store_fit(
        Fitted(estimator._make_study(patients), patients.rows.frame, timeline)
    )


def fitted_of(fitter: Any) -> Fitted:
    """Return the fit of a fitter of one survival curve."""
    fitter = getattr(fitter, "model_", fitter)  # `ExcessHazardFitter` holds a regression
    if not isinstance(fitter, SurvivalFitter):
        raise TypeError(f"Give a fitted net survival fitter, not {type(fitter).__name__}.")
    return fitter._fitted


def innermost(model: Any, X: Any) -> tuple[Fitted, Any]:
    """Return the fit inside any pipelines and searches, and `X` as their steps transform it."""
    if isinstance(model, Fitter):
        return model._fitted, X
    if isinstance(model, Pipeline):
        return innermost(model[-1], model[:-1].transform(X) if len(model) > 1 else X)
    for name in "best_estimator_", "estimator_", "model_":
        if hasattr(model, name):
            return innermost(getattr(model, name), X)
    raise TypeError(
        "The model must be a fitted net survival estimator, or a fitted pipeline or search that "
        f"ends in one, not {type(model).__name__}."
    )


def model_within(model: Any) -> tuple[ModelFitter, Callable[[Any, Patients], Any]]:
    """Return the estimator that does `model`'s fitting, and a function that converts back.

    That function takes a fitted estimator and its patients, and gives an object of `model`'s class.
    """
    if isinstance(model, ModelFitter):
        return model, lambda fitted, patients: fitted
    if not isinstance(model, ExcessHazardFitter):
        raise TypeError(
            "The model must be an ExcessHazardRegression, an ExcessHazardFitter or a "
            f"ParametricNetSurvival, not {type(model).__name__}."
        )

    def as_lifelines_fitter(fitted: Any, patients: Patients) -> ExcessHazardFitter:
        names = (patients.rows.name_of(patients.given.get(name)) for name in OUTCOME)
        return ExcessHazardFitter(**fitted.get_params(deep=False))._hold_model(fitted, *names)

    return model._regression(), as_lifelines_fitter

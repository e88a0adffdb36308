"""Finding our fitter inside scikit-learn's wrappers."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from netsurv_sk._fitters.base import Fitter
from netsurv_sk._fitters.study import Study


def innermost(model: Any, X: Any) -> tuple[Fitter, Study, Any]:
    """The fitted net survival model, what it was fitted to, and `X` as it takes it."""
    if isinstance(model, Fitter):
        check_is_fitted(model)
        return model, model._study, X
    if isinstance(model, Pipeline):
        return innermost(model[-1], model[:-1].transform(X) if len(model) > 1 else X)
    for name in "best_estimator_", "estimator_", "model_":
        if hasattr(model, name):
            return innermost(getattr(model, name), X)
    raise TypeError(
        "The model must be a fitted net survival estimator, or a fitted pipeline or search that "
        f"ends in one, not {type(model).__name__}."
    )

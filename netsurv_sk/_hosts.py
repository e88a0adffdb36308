"""The base classes that our estimators take from scikit-learn and lifelines.

Neither library ships types. mypy would therefore allow any attribute on a subclass of theirs, and
so miss a misspelt one. For mypy alone, each is declared here with the members that we inherit.
Other type checkers read the libraries' source, and see the real classes.
"""

from typing import Any, Self

__all__ = ["BaseEstimator", "NonParametricUnivariateFitter", "RegressionFitter", "TransformerMixin"]

MYPY = False  # mypy takes this name to be true

if MYPY:

    class BaseEstimator:
        def get_params(self, deep: bool = True) -> dict[str, Any]: ...
        def set_params(self, **params: Any) -> Self: ...
        def get_metadata_routing(self) -> Any: ...
        def set_fit_request(self, **requests: bool | str | None) -> Self: ...
        def set_score_request(self, **requests: bool | str | None) -> Self: ...
        def __sklearn_tags__(self) -> Any: ...

    class TransformerMixin:
        def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any: ...

    class NonParametricUnivariateFitter: ...

    class RegressionFitter:
        def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Self: ...
        def plot_covariate_groups(self, *args: Any, **kwargs: Any) -> Any: ...

else:
    from lifelines.fitters import NonParametricUnivariateFitter, RegressionFitter
    from sklearn.base import BaseEstimator, TransformerMixin

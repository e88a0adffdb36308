"""Putting the calls of lifelines and of scikit-learn into the one form that `Patients.of` reads.

That form is a dict of ``covariates``, ``durations``, ``event_observed`` and any other arguments
that describe the patients.
"""

from typing import Any

import numpy as np

from netsurv_sk._core.errors import InputError

OPTIONAL_FIELDS = ("cause", "entry", "id")  # of a structured `y`, beside the event and the time


def fit_call(X: Any, y: Any, sample_weight: Any, **named: Any) -> dict[str, Any]:
    """Read ``fit(T, E, covariates)`` or ``fit(X, y)``. `named` holds the other arguments."""
    call = dict(named)
    for name, value, synonym in (
        ("X", X, "durations"),
        ("y", y, "event_observed"),
        ("sample_weight", sample_weight, "weights"),
    ):
        if value is not None:
            if call[synonym] is not None:
                raise InputError(f"`{name}` and `{synonym}` are the same argument: give only one.")
            call[synonym] = value
    if call["covariates"] is None and (_field_names(y) or np.ndim(X) == 2):
        return _with_structured_outcome(call, X, y)
    return call


def score_call(X: Any, y: Any, sample_weight: Any, **named: Any) -> dict[str, Any]:
    """Read ``score(X, y, sample_weight)``. `named` holds any other arguments about the patients."""
    return _with_structured_outcome({**named, "weights": sample_weight}, X, y)


def _with_structured_outcome(call: dict[str, Any], X: Any, y: Any) -> dict[str, Any]:
    """Add the covariates `X`, and the fields of scikit-survival's structured array `y`."""
    optional = [name for name in _field_names(y) if name in OPTIONAL_FIELDS]
    outcome = [name for name in _field_names(y) if name not in optional]
    if len(outcome) != 2 or y.dtype[outcome[0]].kind != "b":
        raise InputError(
            "With a 2-D X, y must be a structured array of (event, time), the event first and "
            "boolean, as from `sksurv.util.Surv.from_arrays(event, time)`; it may also have the "
            "fields 'cause', 'entry' and 'id'. Or call `fit(durations, event_observed, "
            "covariates)`.",
            argument="y",
        )
    for name in optional:
        if call.get(name) is not None:
            raise InputError(
                f"`{name}` is both an argument and a field of y: give only one.", argument=name
            )
    event, time = outcome
    required = {"covariates": X, "durations": y[time], "event_observed": y[event]}
    return call | required | {name: y[name] for name in optional}


def _field_names(y: Any) -> tuple[str, ...]:
    return getattr(getattr(y, "dtype", None), "names", None) or ()

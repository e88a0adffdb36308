"""Checking a user's settings for LightGBM.

LightGBM passes over a setting that it cannot use, and some wrong values make it abort the whole
Python process. So the settings are checked before it sees them.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._methods.boosting import FIXED_SETTINGS, load_lightgbm

# The settings of LightGBM's own objectives, metrics, training loop, files and predictions.
UNUSED = re.compile(
    "num_iterations|early_stopping.*|first_metric_only|objective_seed|num_class|is_unbalance|"
    "scale_pos_weight|sigmoid|boost_from_average|reg_sqrt|alpha|fair_c|poisson.*|tweedie.*|"
    "lambdarank.*|label_gain|.*metric.*|eval_at|multi_error.*|auc_mu.*|(pos|neg)_bagging.*|"
    "pred.*|.*_predict|convert_model.*|.*_model|output_result|snapshot_freq|.*_column|header|"
    "task|config|data|valid|two_round|save_binary|categorical_feature|refit.*|force_row_wise"
)
# Settings that act only beside another: its name, and the value it needs if not any will do.
PREREQUISITES = {
    "bagging_fraction": ("bagging_freq", None),
    "bagging_freq": ("bagging_fraction", None),
    "linear_lambda": ("linear_tree", None),
    **dict.fromkeys(["drop_rate", "max_drop", "skip_drop", "uniform_drop"], ("boosting", "dart")),
}
# Settings that hold one number for each feature.
PER_FEATURE = (
    "monotone_constraints",
    "feature_contri",
    "max_bin_by_feature",
    "cegb_penalty_feature_lazy",
    "cegb_penalty_feature_coupled",
)


def lightgbm_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that have an effect, and warn of the others.

    They come back under LightGBM's main names, since our defaults under those names would
    otherwise win over the user's aliases.
    """
    # LightGBM publishes its aliases to its own Python package alone.
    aliases = load_lightgbm().basic._ConfigAliases._get_all_param_aliases()
    main_names = {alias: name for name, names in aliases.items() for alias in names}
    settings: dict[str, Any] = {}
    users_names: dict[str, str] = {}
    for key, value in given.items():
        name = main_names.get(key)
        if name is None:
            _warn_of_no_effect(key, "LightGBM has no such setting")
        elif name in users_names:
            raise InputError(
                f"In lightgbm_params, {users_names[name]!r} and {key!r} are one setting: give one."
            )
        elif UNUSED.fullmatch(name) or (name in FIXED_SETTINGS and value != FIXED_SETTINGS[name]):
            _warn_of_no_effect(
                key, "the likelihood, n_estimators and the early stopping take its place"
            )
        else:
            settings[name] = value
            users_names[name] = key
    if settings.get("boosting") is not None:
        settings["boosting"] = str(settings["boosting"]).strip().lower()
    _refuse_random_forest(settings)
    _warn_of_missing_prerequisites(settings, users_names)
    return settings


def check_against_features(
    settings: Mapping[str, Any], features: Sequence[Any], categorical: Sequence[int]
) -> None:
    """Refuse settings that do not fit the `features`, of which some positions are `categorical`."""
    for name in PER_FEATURE:
        values = _numbers_in(settings, name)
        if values and len(values) != len(features):
            raise InputError(
                f"In lightgbm_params, {name} has {len(values)} values, but it needs one for each "
                f"of the {len(features)} features, in this order: {listing(features, 30)}.",
                argument="lightgbm_params",
            )
    directions = _numbers_in(settings, "monotone_constraints")
    constrained = [features[k] for k in categorical if directions and directions[k] != 0]
    if constrained:
        raise InputError(
            f"In lightgbm_params, monotone_constraints constrains {listing(constrained)}, but the "
            "levels of a categorical feature have no order. Give 0 for it, or code it as numbers.",
            argument="lightgbm_params",
        )
    _numbers_in(settings, "interaction_constraints")  # LightGBM would read any name as position 0


def _numbers_in(settings: Mapping[str, Any], name: str) -> list[float]:
    """Return the numbers in a setting, which may be one number, nested lists, or their text."""

    def parts(value: Any) -> list[Any]:
        if isinstance(value, str):
            return re.findall(r"[^\s,\[\]]+", value)
        if isinstance(value, list | tuple | set | np.ndarray):
            return [part for item in value for part in parts(item)]
        return [] if value is None else [value]

    try:
        return [float(part) for part in parts(settings.get(name))]
    except (TypeError, ValueError):
        raise InputError(
            f"In lightgbm_params, {name} must be a list of numbers, not {settings[name]!r}. "
            "LightGBM knows the features by their positions, not by their names.",
            argument="lightgbm_params",
        ) from None


def _refuse_random_forest(settings: Mapping[str, Any]) -> None:
    if settings.get("boosting") in ("rf", "random_forest"):
        raise InputError(
            "In lightgbm_params, boosting cannot be a random forest, since LightGBM's forests can "
            "neither start from the linear regression nor use its likelihood. Use 'gbdt' or "
            "'dart', with bagging_fraction and bagging_freq for random subsamples.",
            argument="lightgbm_params",
        )


def _warn_of_missing_prerequisites(settings: Mapping[str, Any], names: Mapping[str, str]) -> None:
    for name, (other, needed) in PREREQUISITES.items():
        if name not in settings:
            continue
        if needed is None and not settings.get(other):
            _warn_of_no_effect(names[name], f"it needs {other}")
        elif needed is not None and settings.get(other) != needed:
            _warn_of_no_effect(names[name], f"it needs {other}={needed!r}")


def _warn_of_no_effect(key: str, why: str) -> None:
    warn(f"In lightgbm_params, {key!r} has no effect: {why}.")

"""Laws that bind every answer of every public estimator and function."""

import inspect
import re
from dataclasses import replace
from functools import cache, wraps

import numpy as np
import pandas as pd
import pytest
from helpers import YEAR
from subjects import BANDS, ESTIMATORS, FITTED, FUNCTIONS, HELD_OUT, NEW, Form, answers, fit

import netsurv_sk as ns
from netsurv_sk._core.errors import InputError
from netsurv_sk._curves.models.measures import MEASURES

pytestmark = pytest.mark.filterwarnings("ignore::netsurv_sk.NetSurvivalWarning")

SUBJECTS = [*ESTIMATORS, *FUNCTIONS]
BASE = Form(FITTED, HELD_OUT, {"weights": "w"})
DAY = np.timedelta64(1, "D")
WINDOW = "1996-01-01", "2004-12-31"


def repeated(df):
    return df.iloc[np.repeat(np.arange(len(df)), df["w"])]


def split(df):
    """Into as many as three rows, at times that differ between patients."""
    cuts = np.sort(np.random.default_rng(0).uniform(0, 4, (len(df), 2))).T
    rows = [
        censored(df, stop).assign(entry=start)[start < df["time"]]
        for start, stop in zip([0, *cuts], [*cuts, np.inf], strict=True)
    ]
    return pd.concat(rows)


def censored(df, end):
    within = df["time"] <= end
    cut = df.assign(time=np.minimum(df["time"], end), status=df["status"] * within)
    return cut.assign(cause=df["cause"] & within)


def in_window(df):
    first, last = pd.to_datetime(WINDOW)
    opens, closes = ((day - df["date"]) / DAY / YEAR for day in (first - DAY, last))
    return censored(df, closes).assign(entry=opens.clip(0))[(df["time"] > opens) & (closes > 0)]


# Each law is two forms that must give the same answers.
LAWS = {
    "weights": (BASE, BASE.changed(repeated, weights=None)),
    "days": (BASE, replace(BASE.changed(lambda df: df.assign(time=df["time"] * YEAR)), unit=YEAR)),
    "order": (BASE, BASE.changed(lambda df: df.sample(frac=1, random_state=0))),
    "split": (BASE, BASE.changed(split, entry="entry", id="who")),
    "period": (BASE.changed(pd.DataFrame, period=WINDOW), BASE.changed(in_window, entry="entry")),
    "max_age": (
        BASE.changed(pd.DataFrame, max_age=82),
        BASE.changed(lambda df: censored(df, 82 - df["age"])[df["age"] < 82]),
    ),
    "max_time": (BASE.changed(pd.DataFrame, max_time=4), BASE.changed(lambda df: censored(df, 4))),
}
MEAN = (
    "(plot_)?((survival|cumulative|standardized).*|hazard(_|_at_times)?|loglogs|with_expected|fit)|"
    "confidence_(band|interval_.*)|"
    "conditional_.*|summary_at_times|restricted_mean|percentile|median_(confidence_interval|survival_time)_|"
    "influence_at_times|"
    "reliable_until_|subtract|divide"
)
# (laws, subjects, answers) as patterns, with the reason why those laws do not bind them.
EXEMPT = {
    "they take no follow-up": [
        ("split|period|max_.*", "expected_sample_size|life_expectancy", ".*")
    ],
    "late entry would bias them, so it is not offered": [
        ("split|period", "pseudo_observations", ".*"),
        ("period", "net_concordance|net_brier_score", ".*"),  # which warn of it
    ],
    "max_age censors their expected cohort too": [
        ("max_age", "EdererIFitter|HakulinenFitter", ".*")
    ],
    "it knows when a period closes, but takes other withdrawals as midway": [
        ("period", "LifeTableFitter", ".*")
    ],
    "a period's mean is over those diagnosed in it, whom late entry alone does not tell": [
        ("period", r"AgeStandardized\[individual]", ".*"),
        ("period", r"ExcessHazard.*|Parametric.*\[covariates]", MEAN),
        ("period", r"Parametric.*\[covariates]", "plot"),
    ],
    "it is the mean over all the rows that it is given": [
        ("period|max_age", "Parametric.*|ExcessHazard.*", "crude_mortality|standardized_survival"),
    ],
    "the scale parameter is in the time unit": [
        (
            "days",
            "ParametricNetSurvival.*",
            "params_|standard_errors_|variance_matrix_|(print_)?summary",
        ),
    ],
    "it has a number for each column, entry included": [
        ("split|period", ".*", "feature_importances_")
    ],
    "a trend sets its own period": [("period", "plot_survival_table", ".*")],
    "it has no intervals": [("options", "ExcessHazardBoosting", "alpha")],
    "censoring the held-out by age would bias them": [("max_age", "net_(con|bri|cal).*", ".*")],
}


def exempt(law, name, answer):
    return any(
        all(map(re.fullmatch, patterns, (law, name, answer)))
        for each in EXEMPT.values()
        for patterns in each
    )


@cache
def first_answers(law, name):
    if law != "weights" and LAWS[law][0] is BASE:
        return first_answers("weights", name)
    return dict(answers(name, LAWS[law][0]))


# The power of the time unit in each answer, or in one column of it, as "answer[column]".
# Every other number is a probability, a ratio or a count, and must not depend on the unit.
DIMENSIONS = {
    "timeline|unique_times_|horizon|reliable_until_": 1,
    "percentile|median_survival_time_|median_confidence_interval_|conditional_time_to_event_": 1,
    "predict_(median|percentile|expectation)": 1,
    "restricted_mean|mean_survival_time_|life_expectancy|(life_)?years_lost": 1,
    "excess_hazard": -1,
    r".*\[(time|horizon)]|life_table_\[start]": 1,
    "(baseline_|smoothed_|confidence_interval_)?hazard_|hazard_at_times|(plot|predict)_hazard": -1,
}


def dimension(answer, column):
    for pattern, power in DIMENSIONS.items():
        if re.fullmatch(pattern, answer) or re.fullmatch(pattern, f"{answer}[{column}]"):
            return power
    return 0


def close(expected, found, factor=1.0):
    """Whether `found` is `expected` times the `factor`."""
    return expected.shape == found.shape and np.allclose(
        expected * factor, found, rtol=2e-5, atol=1e-7 * factor, equal_nan=True
    )


def alike(answer, expected, found, unit=1.0):
    """Whether an answer `found` with `unit` to the year is the one `expected` in years."""
    return len(expected) == len(found) and all(
        close(a.values, b.values, unit ** dimension(answer, a.column))
        for a, b in zip(expected, found, strict=True)
    )


def broken_answers(name, law):
    """The names of the subject's answers that differ between the law's two forms."""
    form = LAWS[law][1]
    expected, found = first_answers(law, name), dict(answers(name, form))
    assert any(np.isfinite(array.values).any() for each in found.values() for array in each)
    broken = [n for n in expected if not alike(n, expected[n], found[n], form.unit)]
    return [answer for answer in broken if not exempt(law, name, answer)]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("name", SUBJECTS)
def test_both_forms_give_the_same_answers(name, law):
    """Each answer equals that of the same patients, handed over in the law's other form."""
    if exempt(law, name, "*"):
        pytest.skip("exempt, for the reason in EXEMPT")
    if law == "period" and name in ("EdererIFitter", "HakulinenFitter"):
        with pytest.raises(ValueError, match="cannot take late entry or a period"):
            first_answers(law, name)
        return
    assert broken_answers(name, law) == []


def test_the_law_of_days_catches_a_restricted_mean_in_years(monkeypatch):
    """A fault planted on purpose: the mean comes back in years, whatever the unit."""
    first_answers("days", "PoharPermeFitter")  # which is kept, and so must be made without it
    right = ns.PoharPermeFitter.restricted_mean

    def in_years(self, time):
        return right(self, time) / YEAR

    monkeypatch.setattr(ns.PoharPermeFitter, "restricted_mean", in_years)
    assert broken_answers("PoharPermeFitter", "days") == ["restricted_mean"]


@pytest.mark.parametrize("measure", MEASURES)
def test_each_measure_of_a_model_has_its_dimension(measure):
    """In days, a measure is that in years times the unit to its power in DIMENSIONS."""
    in_years, in_days = (
        fit("ParametricNetSurvival", form, formula="age")
        .standardized([3 * form.unit], measure=measure)
        .to_numpy()
        for form in LAWS["days"]
    )
    assert np.isfinite(in_years).all() and close(in_years, in_days, YEAR ** dimension(measure, ""))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_prediction_is_the_same_alone_and_in_company(name):
    """Predicting for four patients at once equals predicting for each of them alone."""

    def predicts(estimator, member):
        return member.startswith("predict")

    company = dict(answers(name, BASE, predicts))
    alone = [dict(answers(name, replace(BASE, new=NEW.iloc[[k]]), predicts)) for k in range(4)]
    for answer, arrays in company.items():
        joined = np.concatenate([array.values.ravel() for each in alone for array in each[answer]])
        together = np.concatenate([array.values.ravel() for array in arrays])
        assert close(np.sort(together), np.sort(joined)), answer


LATE = FITTED["time"].to_numpy() * (FITTED["who"].to_numpy() % 3 == 0) / 2
TWICE = FITTED["who"].to_numpy() // 2
ROYSTON_PARMAR = {"baseline": "royston-parmar", "df": 3}
# Another value for each option, and any other options without which it has nothing to act on.
OPTIONS = {
    "entry": LATE,
    "weights": "who",
    "sample_weight": HELD_OUT["who"].to_numpy(),
    "sampling_weights": "age",
    "cluster": TWICE,
    "id": TWICE,
    "cause": FITTED["cause"].to_numpy() & (TWICE % 2 == 0),
    "period": WINDOW,
    "max_age": 82,
    "rate_factors": [1.5],
    "max_time": 2.5,
    "rate_table": "survexp_us",
    "reference": "slopop",
    "copula": ns.Clayton(0.4),
    "alpha": 0.3,
    "ci_method": "plain",
    "form": "exponential",
    "variance": "influence",
    "n_bootstrap": (3, {"variance": "bootstrap", "n_bootstrap": 2, "random_state": 0}),
    "random_state": (1, {"variance": "bootstrap", "n_bootstrap": 2, "random_state": 0}),
    "timeline": [0, 2],
    "closing_date": "2005-01-01",
    "breaks": 0.5,
    "method": "ederer2",
    "standard": BANDS | {50: 0.1, 68: 0.9},
    "estimator": ns.PoharPermeFitter("slopop"),
    "distribution": "lognormal",
    "cure": None,
    "robust": True,
    "formula": "age + group",
    "baseline": "royston-parmar",
    "breakpoints": ([1, 2], {"df": None}),
    "df": 3,
    "time_varying": None,
    "time_varying_df": (1, ROYSTON_PARMAR),
    "strata": "sex",
    "penalizer": 0.1,
    "l1_ratio": (1, {"penalizer": 0.1}),
    "features": ["age", "sex"],
    "groups": "sex",
    "by": "sex",
    "horizon": 2,
    "given": 0.5,
    "crude": False,
    "min_size": 1000,
    "logrank": "sex",
    "merge_below": 1000,
    "small_sample": False,
    "suppress": 1000,
    "trend": 12,
    "funnel": None,
    "over": "group",
    "target": 0.5,
    "measure": "ratio",
    "negate": True,
    "rate_factor": 1.5,
    "cure_formula": "age",
}
TREES = {"n_estimators": 3, "min_child_samples": 5, "random_state": 0}
OWN_OPTIONS = {
    "ExcessHazardBoosting": {
        "n_estimators": 3,
        "learning_rate": (0.5, TREES),
        "num_leaves": (2, TREES),
        "min_child_samples": (100, TREES),
        "random_state": (1, TREES),
        "lightgbm_params": ({"reg_lambda": 0}, TREES),
        "validation_fraction": 0.3,
        "n_iter_no_change": (1, TREES | {"n_estimators": 60, "validation_fraction": 0.3}),
        "cluster": (TWICE, TREES | {"validation_fraction": 0.3}),
    },
    "ExcessHazardRegression": {"robust": False, "cure": (True, ROYSTON_PARMAR)},
    "ExcessHazardFitter": {"cure": (True, ROYSTON_PARMAR)},
    "AgeStandardized": {"method": ("individual", {"small_sample": False})},
    "survival_table": {"given": (0.5, {"crude": False})},
    "net_calibration": {"groups": 3},
    "sensitivity_analysis": {"groups": "group"},
    "survival_report": {"formula": "age"},
}
IDLE = {
    "it names or draws the result": "label|ci_labels|title|ax|ci_show",
    "it only steers the work": "n_jobs|progress|show_progress|initial_point|batch_mode|fit_options",
    "it is a synonym": "X|y|covariates|durations|event_observed|(event|duration)_col",
}


def options_of(name):
    kind = getattr(ns, name)
    calls = [kind, kind.fit] if name in ESTIMATORS else [kind]
    found = {n: p for call in calls for n, p in inspect.signature(call).parameters.items()}
    names = [n for n, p in found.items() if p.default is not p.empty]
    names = [n for n in names if not re.fullmatch("|".join(IDLE.values()), n)]
    synonyms = ["sample_weight"] if name in ESTIMATORS else []
    return [n.removesuffix("_col") for n in names if n not in synonyms]


def is_about(error, option):
    """Whether the `error` is our own refusal of this `option`, and not of something else."""
    if not isinstance(error, InputError):
        return False
    # Many options are common words, so a mention counts only if it is written as an option.
    named = re.search(rf"`{option}`|\b{option}=", str(error))
    if option == "period":  # which is late entry, and is refused with it
        named = re.search("late entry or a period", str(error))
    return error.argument == option or named is not None


def changes_or_is_refused(name, option):
    value = (OPTIONS | OWN_OPTIONS.get(name, {}))[option]
    value, setting = value if isinstance(value, tuple) and option != "period" else (value, {})
    before = dict(answers(name, BASE, **setting)) if setting else first_answers("weights", name)
    try:
        after = answers(name, BASE, **setting | {option: value})
        return any(not alike(answer, before.get(answer, []), arrays) for answer, arrays in after)
    except ValueError as error:
        return is_about(error, option)


@pytest.mark.parametrize("name", [name for name in SUBJECTS if "[" not in name])
def test_every_option_changes_an_answer_or_is_refused(name):
    """Another value of each option changes some answer, or gets an error about that option."""
    idle = [option for option in options_of(name) if not changes_or_is_refused(name, option)]
    assert [option for option in idle if not exempt("options", name, option)] == []


@pytest.mark.parametrize("fault", ["ignored", "refused for another reason"])
def test_the_law_of_options_catches_a_planted_fault(monkeypatch, fault):
    """Faults planted on purpose: `max_age` has no effect, or ends in an error about the weights."""
    assert changes_or_is_refused("PoharPermeFitter", "max_age")
    right = ns.PoharPermeFitter.fit

    @wraps(right)
    def faulty(self, *arguments, **options):
        if self.max_age is not None and fault != "ignored":
            raise InputError("The weights are negative.", argument="weights")
        return right(self.set_params(max_age=None), *arguments, **options)

    monkeypatch.setattr(ns.PoharPermeFitter, "fit", faulty)
    assert not changes_or_is_refused("PoharPermeFitter", "max_age")

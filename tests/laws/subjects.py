"""Every public estimator and function, and a way to put any question to each.

Arguments are filled in by their names. A new name, or a new public thing, fails the laws until it
has a value here or a reason to be exempt.
"""

import contextlib
import inspect
import io
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from helpers import YEAR

import netsurv_sk as ns


def _cohort(size, seed):
    rng = np.random.default_rng(seed)
    df = ns.datasets.make_cohort(
        size, age=(50, 84), excess=5, max_time=5, copula=ns.Frank(0.2), random_state=rng
    )
    return pd.DataFrame(
        {
            "time": df["time"],
            "status": df["status"],
            "cause": df["cause"],
            "age": df["age"],
            "date": df["date"],
            "sex": df["sex"].astype(str),
            "group": rng.choice(list("abc"), size),
            "w": np.where(df["age"] > 70, 3, rng.integers(0, 3, size)),
            "who": np.arange(size),
            "hospital": np.where(df["time"] < 1, 0, np.arange(size) % 2) + np.arange(size) % 5,
        }
    ).rename_axis("patient")


FITTED, HELD_OUT = _cohort(500, 1), _cohort(300, 2)
NEW = HELD_OUT.query("w > 0").head(4).rename_axis("new")


@dataclass(frozen=True)
class Form:
    """One way to hand over the patients: the rows, other rows to score on, and the options."""

    rows: pd.DataFrame
    held_out: pd.DataFrame
    options: dict = field(default_factory=dict)
    unit: float = 1.0  # how many make a year
    new: pd.DataFrame = field(default_factory=lambda: NEW)

    @property
    def rates(self):
        return ns.RateTableTransformer("slopop", time_unit={1: "years", YEAR: "days"}[self.unit])

    def changed(self, change, **options):
        """With the same `change` made to both sets of rows."""
        kept = {k: v for k, v in (self.options | options).items() if v is not None}
        return replace(self, rows=change(self.rows), held_out=change(self.held_out), options=kept)


BANDS = {50: 0.4, 68: 0.6}
CELLS = pd.Series(
    range(1, 7), pd.MultiIndex.from_product([[50, 55, 68], ["M", "F"]], names=["age", "sex"])
)
FRANK = {"copula": ns.Frank(0.3)}
REGRESSION = {"formula": "bs(age, df=3) + group + sex", "time_varying": "group", "df": 2}
LEARNT = FRANK | {"rate_factor": "estimate"}
SMOOTH = {"formula": "te(_t, age, k=(4, 3)) + group + re(hospital)"}
# Each estimator's own options. A name in brackets tries other options of the same class.
ESTIMATORS = {
    "PoharPermeFitter": {},
    "PoharPermeFitter[influence]": {"variance": "influence"},
    "EdererIFitter": {},
    "EdererIIFitter": {},
    "HakulinenFitter": {"closing_date": "2020-01-01"},
    "LifeTableFitter": {},
    "ReferenceAdjustedFitter": {"reference": "survexp_us"},
    "CrudeMortalityFitter": {},
    "CopulaPoharPerme": FRANK,
    "WeightedKaplanMeierFitter": {"copula": ns.Clayton(0.2)},
    "AgeStandardized": {"standard": BANDS, "small_sample": True},
    "AgeStandardized[individual]": {"standard": CELLS, "method": "individual", "merge_below": 70},
    "ParametricNetSurvival": {"cure": "mixture"} | FRANK,
    "ParametricNetSurvival[covariates]": {"distribution": "gompertz", "formula": "age + group"},
    "ExcessHazardRegression": REGRESSION | FRANK | {"robust": True},
    "ExcessHazardRegression[smooth]": SMOOTH | LEARNT,
    "ExcessHazardFitter": REGRESSION,
    # Trees split on rows, and patients are held out at random: the laws bind all but those.
    "ExcessHazardBoosting": {"n_estimators": 0, "validation_fraction": 0, "features": ["age"]},
}
NO_SUBJECT = {
    "they describe no patients, or are tested with the copulas, the tables and the files": [
        *("Copula", "Clayton", "Frank", "Gaussian", "Gumbel", "Independence", "Rotated"),
        *("RateTable", "RateTableTransformer", "read_cohort", "read_rate_table", "datasets"),
        *("NetSurvivalWarning", "EstimateWarning", "RateTableWarning", "follow_up_from_dates"),
        "RatesAtExit",
    ],
}
FUNCTIONS = [
    name
    for name in ns.__all__
    if name not in ESTIMATORS and not any(name in names for names in NO_SUBJECT.values())
]
NO_ANSWER = {
    "it is a way to fit or to configure": "fit.*|[gs]et_(params|metadata_routing|.*_request)",
    "it echoes the rows as they were given": (
        "durations|event_observed|weights|.*_col|(n_features|feature_names)_in_|model_"
    ),
    "it only explains why there is none": "plot_density",
    "it is lifelines' deprecated name for another": "plot_covariate_groups",
    "it writes the tables, which are an answer": "save",
    "lifelines lays out the other answers": "to_(ascii|html|latex)|print_specific_style",
}


# What only another subject of the same class has the terms to answer.
ELSEWHERE = {
    "ExcessHazardRegression": "plot_random_effects",
    "ExcessHazardFitter": "plot_random_effects",
    "ParametricNetSurvival[covariates]": "cure_fraction_",
}


def make(name, form, /, **options):
    """An estimator, with those of the options that belong to its constructor."""
    kind = getattr(ns, name.partition("[")[0])
    given = {"rate_table": form.rates} | ESTIMATORS[name] | form.options | options
    if kind is ns.AgeStandardized:
        given.setdefault("estimator", ns.CopulaPoharPerme(form.rates, **FRANK))
    return kind(**{k: v for k, v in given.items() if k in inspect.signature(kind).parameters})


def fit(name, form, /, **options):
    estimator = make(name, form, **options)
    given = {"cause": "cause"} if re.search("Kaplan|Regression", name) else {}
    given |= {"timeline": np.array([0, 1, 2, 3]) * form.unit} | form.options | options
    given = {
        k: v for k, v in given.items() if k not in inspect.signature(type(estimator)).parameters
    }
    if isinstance(estimator, ns.ExcessHazardFitter):
        known = inspect.signature(estimator.fit).parameters
        given = {k if k in known else f"{k}_col": v for k, v in given.items()}
        return estimator.fit(form.rows, "time", "status", **given)
    return estimator.fit("time", "status", form.rows, **given)


def arguments(form, subject=None):
    """A way to make each argument that some call requires."""
    unit, out = form.unit, form.held_out
    return {
        **dict.fromkeys(["times", "horizon"], lambda: np.array([1, 3]) * unit),
        **dict.fromkeys(["covariates", "training_dataframe", "training_df"], lambda: form.rows),
        **dict.fromkeys(["time", "stop"], lambda: 3 * unit),
        **dict.fromkeys(["given", "start"], lambda: unit),
        "durations": lambda: "time",
        "event_observed": lambda: "status",
        "cause": lambda: "cause",
        "groups": lambda: "group",
        "X": lambda: form.new,
        "df": lambda: out,
        "y": lambda: np.rec.fromarrays([out["status"] == 1, out["time"]]),
        "p": lambda: 0.8,
        "taus": lambda: [-0.2, 0.3],
        "other": lambda: subject,
        "kind": lambda: "martingale",
        "column": lambda: "group[T.b]",
        "covariate": lambda: "age",
        "values": lambda: [60, 75],
    }


def special(name, form):
    """The arguments that one call needs beyond, or in place of, those."""
    by_group = {"by": "group", "crude": True, "suppress": 90}
    smaller = lambda: fit("ParametricNetSurvival", form, distribution="exponential")  # noqa: E731
    return {
        "score": lambda: {"X": form.held_out},
        "predict": lambda: {"X": form.new},
        "predict_survival_function": lambda: {"times": [form.unit], "return_array": True},
        "predict_cumulative_hazard_function": lambda: {"times": [form.unit], "return_array": True},
        "confidence_band": lambda: {"random_state": 0},
        "standardized": lambda: {"times": [form.unit], "versus": form.rows.assign(age=60.0)},
        "standardized_survival": lambda: {"X": form.rows},
        "crude_mortality": lambda: {"X": form.rows},
        "plot_partial_effects_on_outcome": lambda: {"covariates": "age"},
        "ParametricNetSurvival.log_likelihood_ratio_test": lambda: {"other": smaller()},
        "ParametricNetSurvival[covariates].log_likelihood_ratio_test": lambda: {
            "other": fit("ParametricNetSurvival[covariates]", form, formula="age")
        },
        "ExcessHazardRegression[smooth].hazard_ratio_at_values": lambda: {"time": form.unit},
        "survival_table": lambda: {"estimator": make("AgeStandardized", form)} | by_group,
        "survival_report": lambda: {
            "estimator": make("WeightedKaplanMeierFitter", form),
            "cause": "cause",
            "logrank": True,
            "funnel": "group",
            "formula": "bs(age, df=3)",
            **by_group,
        },
        "sensitivity_analysis": lambda: {
            "estimator": make("CopulaPoharPerme", form),
            "groups": "sex",
        },
        "pseudo_observations": lambda: {"estimator": make("CopulaPoharPerme", form)},
        "estimate_tau": lambda: {"model": make("ExcessHazardFitter", form, **LEARNT)},
        "compare_survival": lambda: {
            "a": fit("CopulaPoharPerme", form),
            "b": fit("PoharPermeFitter", replace(form, rows=form.held_out)),
        },
        "plot_survival_table": lambda: {
            "table": call("survival_table", form, trend=12, crude=False, suppress=None),
            "over": "period",
        },
        "plot_funnel": lambda: {"table": call("survival_table", form, crude=False)},
        **dict.fromkeys(
            ["net_logrank_test", "pairwise_net_logrank_test", "misclassification_test"],
            lambda: {"horizon": 3 * form.unit},
        ),
        **dict.fromkeys(
            ["net_concordance", "net_brier_score", "net_calibration"],
            lambda: {"model": fit("ExcessHazardFitter", form), "X": form.held_out},
        ),
    }.get(name, dict)()


def ask(function, given, form, subject=None):
    """Call it with what it takes of `given`, and values for whatever else it requires."""
    parameters, known = inspect.signature(function).parameters, arguments(form, subject)
    required = [n for n, p in parameters.items() if p.default is p.empty and "*" not in str(p)]
    anything = function is ns.survival_report
    taken = {k: v for k, v in given.items() if k in parameters or anything}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        result = function(**{n: known[n]() for n in required if n not in taken} | taken)
    return printed.getvalue() or result


def call(name, form, /, **options):
    given = special(name, form) | form.options | options
    if name == "survival_report":  # whose limits are its estimator's
        given = {k: v for k, v in given.items() if not k.startswith("max_")}
    else:
        given = {"rate_table": form.rates} | given
    return ask(getattr(ns, name), given, form)


def members(thing):
    own = inspect.signature(type(thing)).parameters if hasattr(thing, "fit") else ()
    exempt = "|".join(NO_ANSWER.values())
    return [n for n in dir(thing) if n[0] != "_" and n not in own and not re.fullmatch(exempt, n)]


def answers(name, form, only=None, /, **options):
    """Each of the subject's answers in turn, by name, as arrays of numbers."""
    thing = fit(name, form, **options) if name in ESTIMATORS else call(name, form, **options)
    if not type(thing).__module__.startswith(("netsurv_sk", "lifelines")):
        yield name, numbers(thing)
        return
    for member in sorted(members(thing), key=lambda n: n.startswith(("plot", "check"))):
        if member != ELSEWHERE.get(name) and (only is None or only(thing, member)):
            value = getattr(thing, member)
            if callable(value):
                given = special(member, form) | special(f"{name}.{member}", form)
                value = ask(value, given, form, thing)
            yield member, numbers(value)


class Numbers(NamedTuple):
    """One array of an answer, with the name of its column if it came from a frame."""

    values: np.ndarray
    column: str = ""


def numbers(value):
    """An answer as a flat list of `Numbers`. Fitted patients' rows are put in order, once each."""
    if hasattr(value, "lines"):
        drawn = [Numbers(np.asarray(line.get_ydata(), dtype=float)) for line in value.lines]
        plt.close("all")
        return drawn
    if hasattr(value, "p_value"):
        return numbers([value.test_statistic, value.p_value])
    if isinstance(value, str):  # but not the names of columns, nor of knots, which have a unit
        text = re.sub(r"t=\S+|.*( col|model|Rows read|variance|horizon) =.*", "", value)
        return [Numbers(np.array(re.findall(r"-?\d+\.?\d*", text), dtype=float))]
    if isinstance(value, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(value).select_dtypes(["number", "bool"]).astype(float)
        if frame.index.name == "patient":
            frame = frame.groupby("patient").first().loc[lambda f: f.fillna(0).any(axis=1)]
        return [Numbers(column.to_numpy(), str(name)) for name, column in frame.items()]
    if isinstance(value, dict):
        return numbers(list(value.values()))
    if isinstance(value, list | tuple):
        return [array for each in value for array in numbers(each)]
    if value is None or isinstance(value, ns.Copula):
        return []
    return [Numbers(np.atleast_1d(np.asarray(value, dtype=float)))]

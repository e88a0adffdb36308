"""The text of a report: what its measure means, its counts, its methods and its captions."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from netsurv_sk._analyses.suppression import Suppression
from netsurv_sk._copulas.base import is_independent
from netsurv_sk._core.units import to_datetime
from netsurv_sk._core.version import VERSION
from netsurv_sk._curves.reliability.rules import LARGEST_ERROR
from netsurv_sk._fitters.models.base import estimates_rate_factor
from netsurv_sk._fitters.nonparametric.standardized import AgeStandardized
from netsurv_sk._intake.coarse import dies_in_middles
from netsurv_sk._intake.rules import read_weights
from netsurv_sk._methods.robust import plug_in_method
from netsurv_sk._population.rates import Rates
from netsurv_sk._rates.table import RateTable
from netsurv_sk._rates.transformer import as_table, as_transformer
from netsurv_sk._reports.analysis import Analysis
from netsurv_sk._reports.regression import covariates_of, drawn_levels, reference_levels

NET = "Net survival"
RELATIVE = "Relative survival"
ADJUSTED = "Reference-adjusted survival"
MEANINGS = {
    NET: "the survival that patients would have if the disease were their only cause of death",
    RELATIVE: "the patients' survival over that of people like them in the general population",
    ADJUSTED: (
        "all-cause survival if the patients' other causes of death followed the reference table"
    ),
}
# What is estimated and how, by the estimator's class or by a life table's `method`.
ESTIMATORS = {
    "PoharPermeFitter": (NET, "Pohar Perme's estimator, in continuous time"),
    "CopulaPoharPerme": (NET, "the generalised Pohar Perme estimator, in continuous time"),
    "WeightedKaplanMeierFitter": (NET, "weighted Kaplan-Meier, from the reported cause of death"),
    "EdererIFitter": (RELATIVE, "the Ederer I method, in continuous time"),
    "EdererIIFitter": (RELATIVE, "the Ederer II method, in continuous time"),
    "HakulinenFitter": (RELATIVE, "Hakulinen's method, in continuous time"),
    "pohar-perme": (NET, "the life-table (actuarial) method with Pohar Perme's weights"),
    "ederer2": (RELATIVE, "the life-table (actuarial) method with Ederer II expected survival"),
    "ReferenceAdjustedFitter": (ADJUSTED, "weighting to a reference table"),
}
# What the methods say of each optional argument, if it was given.
ARGUMENT_SENTENCES = {
    "entry": "Patients count only from their late entry.",
    "weights": "Each row stands for as many patients as its weight.",
    "sampling_weights": "Patients have sampling weights.",
    "cause": "The causes of death are taken as reported.",
    "id": "Rows with one identifier are one patient.",
    "cluster": "Standard errors allow for clusters.",
}
MOST_LISTED_INTERVALS = 12  # of a life table; of more, only the first three and the last are named


# The measure


class EstimatorWords(NamedTuple):
    """What is estimated, and words that complete "It was estimated by"."""

    measure: str
    method: str


def measure_and_method(analysis: Analysis) -> EstimatorWords:
    """Describe the estimator. Any that `ESTIMATORS` lacks is a model of net survival."""
    fitter = analysis.unstandardized
    name = getattr(fitter, "method", type(fitter).__name__)
    return EstimatorWords(*ESTIMATORS.get(name, (NET, f"the model {fitter!r}")))


def meaning(analysis: Analysis) -> str:
    """Explain the measure to a reader who is no statistician."""
    measure = measure_and_method(analysis).measure
    text = f"{measure} is {MEANINGS[measure]}."
    if analysis.is_standardized:
        standard = plug_in_method(analysis.study.method).standard
        columns = list(standard.columns)
        if len(standard.starts) > 1 or not columns:
            columns.insert(0, "age")
        text += (
            f" It is standardised by {_join(columns, ' and ')}, so that groups with another mix "
            "can be compared."
        )
    given = analysis.request.given
    if given:
        unit = analysis.study.cohort.population.time_unit
        text += f" It is conditional on being alive at time {given:g}, in {unit} from diagnosis."
    return text


# The counts


def counts(analysis: Analysis, first: Mapping[str, float | str]) -> dict[str, float | str]:
    """Return the `first` counts, followed by what was read and what became of it."""
    patients = analysis.patients
    recorded = patients.recorded  # all the follow-up in the rows
    followed = analysis.study.cohort.by_patient().observed()  # that within the period and limits
    population = recorded.population

    patient_of_row = np.arange(len(recorded)) if recorded.patient is None else recorded.patient
    _, first_rows = np.unique(patient_of_row, return_index=True)
    n_patients = read_weights(patients.rows, patients.given.get("weights"))[first_rows].sum()
    deaths = float(followed.frequency_weight @ followed.event)
    is_followed = np.isin(patient_of_row, patient_of_row[followed.rows])
    # Deaths of followed patients that fall after the period or a limit, and so were censored.
    later_deaths = float((recorded.frequency_weight * recorded.event) @ is_followed) - deaths
    time_at_risk = followed.time if followed.entry is None else followed.time - followed.entry
    person_time = float(followed.frequency_weight @ time_at_risk)
    first_day, last_day = _iso_date(population.day.min()), _iso_date(population.day.max())
    youngest, oldest = population.age.min() // 1, population.age.max() // 1

    lines: dict[str, float | str] = {
        **first,
        "Rows read": len(recorded),
        "Patients": n_patients,
        "Diagnosed": f"{first_day} to {last_day}",
        "Age at diagnosis": f"{youngest:g} to {oldest:g} years",
        "Left out: never at risk within the period and limits": n_patients - followed.size,
        "Deaths counted": deaths,
        "Censored: alive at the last contact or at a limit": followed.size - deaths - later_deaths,
        "Censored: died only after the period or a limit": later_deaths,
        "Person-years": round(person_time / population.per_year),
    }
    for what, value in lines.items():
        if not isinstance(value, str) and value % 1 == 0:
            lines[what] = int(value)

    suppress = analysis.request.suppress
    if not suppress.least:
        return lines
    # The first and the last date, and the lowest and the highest age, are each one patient's.
    lines["Diagnosed"] = f"{first_day[:4]} to {last_day[:4]}"
    del lines["Age at diagnosis"]
    return _without_small_counts(lines, followed.size, deaths, suppress)


def _without_small_counts(
    lines: dict[str, float | str], n_followed: float, deaths: float, suppress: Suppression
) -> dict[str, float | str]:
    """Return the `lines` as they are if no count is small, and else with two totals alone.

    The counts add up, so the others would reveal one that was hidden.
    """
    if not any(suppress.hides(value) for value in lines.values() if not isinstance(value, str)):
        return lines
    few = f"fewer than {suppress.least}"
    if suppress.hides(n_followed):
        return {"Patients followed": few}
    return {
        **{what: value for what, value in lines.items() if isinstance(value, str)},
        "Patients followed": n_followed,
        "Deaths counted": few if suppress.hides(deaths) else deaths,
        "Other counts": "suppressed",
    }


# The methods. Each private function returns its sentences, which may be none.


def methods(analysis: Analysis, table_name: str | None, reference_name: str | None) -> str:
    """Return paragraphs, one on each line, from which the analysis can be repeated.

    The names are those of the rate table and the reference table, if they were read from files.
    """
    measure, method = measure_and_method(analysis)
    estimation = [
        f"{measure} was estimated by {method}.",
        *_life_table_intervals(analysis),
        *_rate_tables(analysis, table_name, reference_name),
        _dependence(analysis),
        *_standardization(analysis),
        *_follow_up(analysis),
    ]
    paragraphs = [
        estimation,
        _uncertainty_and_suppression(analysis),
        list(captions(analysis).values()),
        [f"Computed with netsurv_sk {VERSION}."],
    ]
    return "\n".join(" ".join(sentences) for sentences in paragraphs if sentences)


def _life_table_intervals(analysis: Analysis) -> list[str]:
    """Say where a life table's intervals end, up to the last time."""
    if analysis.life_table_study is None:
        return []
    breaks = plug_in_method(analysis.life_table_study.method).breaks
    ends = breaks[1 : np.searchsorted(breaks, analysis.request.times[-1]) + 1]
    listed = _join(ends)
    if len(ends) > MOST_LISTED_INTERVALS:
        listed = f"{_join(ends[:3])}, …, {ends[-1]:g}"
    return [f"The intervals end at {listed} {analysis.study.cohort.population.time_unit}."]


def _rate_tables(
    analysis: Analysis, table_name: str | None, reference_name: str | None
) -> list[str]:
    """Describe the rate table, any factors on its rates, and any reference table."""
    study = analysis.study
    if table_name is None and study.rules.rate_table is not None:
        table_name = _bundled_name(as_transformer(study.rules.rate_table).table)
    table = _table_words(table_name, study.cohort.population.rates)
    sentences = [f"Expected mortality comes from {table}.", *_rate_factors(analysis)]
    reference = getattr(analysis.unstandardized, "reference", None)
    if reference is not None:
        reference = as_transformer(reference).table
        name = reference_name or _bundled_name(reference)
        sentences.append(f"The reference is {_table_words(name, as_table(reference))}.")
    return sentences


def _rate_factors(analysis: Analysis) -> list[str]:
    """Say by what the table's rates are multiplied: a model's own factor, and the report's."""
    if estimates_rate_factor(analysis.estimator):
        sentences = ["Its rates are multiplied by a factor that the model estimates in each group."]
        if analysis.logrank is not None or analysis.formula is not None:
            sentences.append("Any test or regression takes them as they are.")
        return sentences
    factors = []
    if analysis.patients.rules.rate_factor != 1:
        factors.append(f"the model's rate factor of {analysis.patients.rules.rate_factor:g}")
    if analysis.rate_factors is not None:
        factors.append(f"a rate factor of {_join(analysis.patients_by_factor, ' or ')}")
    return [f"Its rates are multiplied by {_join(factors, ', and by ')}."] if factors else []


def _dependence(analysis: Analysis) -> str:
    """Say what dependence is assumed between the disease and other causes."""
    studies = list(analysis.studies.values())[: len(analysis.estimators)]  # at the first factor
    copulas = [study.method.copula for study in studies]
    if all(copula is None or is_independent(copula) for copula in copulas):
        return "The disease and other causes of death are taken as independent."
    return f"The disease and other causes are joined by the copula {_join(copulas, ' or ')}."


def _standardization(analysis: Analysis) -> list[str]:
    """Give the standard's weights, and the options of the standardisation."""
    fitter = analysis.estimator
    if not isinstance(fitter, AgeStandardized):
        return []
    standard = plug_in_method(analysis.study.method).standard
    to_name = f" to {fitter.standard.upper()}" if isinstance(fitter.standard, str) else ""
    cells = np.argwhere(standard.shares)
    shares = _join(f"{standard.name(*cell)}: {standard.shares[*cell]:.3g}" for cell in cells)
    sentences = [f"Estimates are standardised{to_name} by the {fitter.method} method ({shares})."]
    lowest_age = standard.starts[0]
    if lowest_age > 0:
        sentences.append(f"Anyone younger than {lowest_age:g} counts in the first age band.")
    if fitter.merge_below:
        sentences.append(
            f"An age band of fewer than {fitter.merge_below:g} patients joins its smaller "
            "neighbour, and their weights are added."
        )
    if fitter.small_sample:
        sentences.append(
            "Their limits use Student's t, with Welch and Satterthwaite's degrees of freedom."
        )
    return sentences


def _follow_up(analysis: Analysis) -> list[str]:
    """Say which follow-up counts, and how the rows are weighted and linked."""
    cohort, rules = analysis.study.cohort, analysis.study.rules
    sentences = []
    if cohort.opens is not None and cohort.closes is not None:
        window = f"{_iso_date(cohort.opens)} through {_iso_date(cohort.closes)}"
        sentences.append(f"It is a period analysis: only follow-up from {window} counts.")
    sentences += [text for name, text in ARGUMENT_SENTENCES.items() if name in rules.names]
    closing_date = getattr(analysis.unstandardized, "closing_date", None)
    if closing_date is not None:
        sentences.append(f"Potential follow-up closes on {closing_date}.")
    max_age, max_time = rules.limits
    if max_age < np.inf:
        unit: str = cohort.population.age_unit
        sentences.append(f"Follow-up is censored at an age of {max_age:g} {unit}.")
    if max_time < np.inf:
        unit = cohort.population.time_unit
        sentences.append(f"Follow-up is censored at a time of {max_time:g} {unit}.")
    return sentences


def _uncertainty_and_suppression(analysis: Analysis) -> list[str]:
    """Say how the intervals are made, when an estimate is flagged, and what is hidden."""
    interval, request = analysis.study.interval, analysis.request
    variance = getattr(analysis.unstandardized, "variance", "model's")
    if analysis.study.method.robust:
        variance = "influence"
    sentences = [
        f"Intervals have the level {100 * (1 - interval.alpha):g}%, on the {interval.scale} "
        f"scale, from the {variance} variance.",
        f"An estimate is flagged if fewer than {request.min_size:g} patients are at risk, in "
        f"number or in effect, if its standard error is above {LARGEST_ERROR:g}, or for the "
        "reason given.",
    ]
    least = request.suppress.least
    if least:
        sentences.append(
            f"Counts from 1 to {least - 1} are suppressed, and so is all about a group of fewer "
            f"than {least} patients."
        )
    return sentences


# The captions


def captions(analysis: Analysis) -> dict[str, str]:
    """Return the captions of the tables that need one, by the tables' names."""
    texts = {}
    if analysis.has_trend:
        texts["survival"] = "Each period holds the patients diagnosed in its years."
    if analysis.trend_has_period_analysis:
        texts["survival"] += (
            " The latest, whose patients have not all been followed for long, is a period "
            "analysis instead: it rests on the follow-up lived in its years, and so also counts "
            "patients who were diagnosed earlier."
        )
    if analysis.request.crude:
        texts["crude"] = (
            "The shares who died of the disease and of other causes are estimated from the "
            "excess and the expected mortality."
        )
    if analysis.funnel is not None:
        texts["funnel"] = (
            f"A funnel plot sets each {analysis.funnel} against the whole, which is the mean of "
            "those shown, weighted by their patients. By chance alone, one in 20 falls outside "
            "the 95% limits and one in 500 outside the 99.8% limits."
        )
    if analysis.logrank is not None:
        texts["logrank"] = _logrank_caption(analysis)
    if "tipping_points" in analysis.tables:
        texts["tipping_points"] = (
            f"A tipping point is where the test's p crosses {analysis.study.alpha:g} as one "
            "assumption is varied. It is interpolated between the values tried."
        )
    if analysis.formula is not None:
        texts["regression"] = _regression_caption(analysis)
    if "effects" in analysis.tables:
        texts["effects"] = _effects_caption(analysis)
    if "penalised" in analysis.tables:
        texts["penalised"] = (
            "The data choose how far each penalised term is shrunk: the fewer its effective "
            "degrees of freedom, the straighter a smooth, or the more alike the groups."
        )
    if "random_effects" in analysis.tables:
        texts["penalised"] += " A standard deviation is that of the groups' log excess hazards."
        texts["random_effects"] = (
            "A group's ratio is against a typical group, and shrunk towards 1."
        )
    return texts


def _logrank_caption(analysis: Analysis) -> str:
    """Say which groups the test compares, and within which strata."""
    groups = [str(column.name) for column in analysis.logrank_columns.groups]
    strata = [str(column.name) for column in analysis.logrank_columns.strata]
    if analysis.is_standardized:
        strata.append("the standard's bands")
    within = f", within {_join(strata, ' and ')}" if strata else ""
    text = (
        f"Grafféo's log-rank-type test compares net survival by {_join(groups, ' and ')}{within}, "
        "from diagnosis to each time."
    )
    if analysis.has_trend:
        text += " It takes all periods together."
    return text


def _regression_caption(analysis: Analysis) -> str:
    """Give the regression's formula and baseline, and say what its ratios compare."""
    model = analysis.models[0]
    smooths = covariates_of(model).encoder.smooths
    if any(term.time_knots for term in smooths):
        baseline = "its smooth of time, _t, is the baseline"
    else:
        baseline = _join(f"{name}: {value}" for name, value in analysis.regression_options.items())
    levels = _join(reference_levels(model), "; ")
    in_brackets = f" ({levels})" if levels else ""
    text = (
        f"The regression on the excess hazard is “{analysis.formula}” ({baseline}). A ratio is "
        f"per unit of a number, or against a factor's reference level{in_brackets}."
    )
    if any(term.by is not None for term in smooths):
        text += " A factor in a smooth has its ratio at the numbers' medians."
    # Follow-up is in whole years, and each death has been put in the middle of its year.
    if dies_in_middles(analysis.study.cohort):
        text += " Each death is taken at its year's middle, so ratios are rough."
    return text


def _effects_caption(analysis: Analysis) -> str:
    """Say at which values, levels and times the curved effects are drawn."""
    text = (
        "An effect that is curved has no one ratio. It is drawn against the median value, "
        "with anything that it interacts with at its median or commonest level."
    )
    levels = _join(drawn_levels(analysis.models[0]), "; ")
    if levels:
        text += f" So a smooth that differs by level is drawn only for {levels}."
    if "time" in analysis.tables["effects"]:
        text += (
            " If it changes with time, a number's is drawn at each of the report's times, and "
            "a level's over time, against the reference level."
        )
    return text


# Phrases


def _table_words(name: str | None, rates: Rates | RateTable) -> str:
    """Return words like "the table slopop by age, calendar year, sex (ages 0 to 103, …)"."""
    table = f"the table {name}" if name else "a table"
    axes = _join(["age", "calendar year", *rates.strata])
    ages, years = rates.ages, rates.years
    return f"{table} by {axes} (ages {ages[0]:g} to {ages[-1]:g}, {years[0]:g} to {years[-1]:g})"


def _bundled_name(table: object) -> str | None:
    """Return the name by which the user gave a rate table, or None if they gave the table."""
    return table if isinstance(table, str) else None


def _join(items: Iterable[object], separator: str = ", ") -> str:
    """Join the `items` as text, with floats in their short form."""
    return separator.join(f"{item:g}" if isinstance(item, float) else str(item) for item in items)


def _iso_date(day: float) -> str:
    """Return the date of a day number, such as "1994-01-31"."""
    return str(to_datetime(day).astype("M8[D]"))

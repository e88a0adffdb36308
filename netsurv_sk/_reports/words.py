"""What a report says of its data and its methods."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from netsurv_sk._copulas.base import is_independent
from netsurv_sk._core.units import to_datetime
from netsurv_sk._core.version import VERSION
from netsurv_sk._curves.reliability.rules import LARGEST_ERROR
from netsurv_sk._fitters.models.base import estimates_rate_factor
from netsurv_sk._intake.coarse import dies_in_middles
from netsurv_sk._intake.rules import read_weights
from netsurv_sk._methods.robust import plug_in_method
from netsurv_sk._population.rates import Rates
from netsurv_sk._rates.transformer import as_table, as_transformer
from netsurv_sk._reports.analysis import Analysis
from netsurv_sk._reports.regression import covariates_of, drawn_levels, reference_levels

NET, RELATIVE = "Net survival", "Relative survival"
# By the estimator's class, or a life table's method: what is estimated, and how.
ESTIMATORS = {
    "PoharPermeFitter": (NET, "Pohar Perme's estimator, in continuous time"),
    "CopulaPoharPerme": (NET, "the generalised Pohar Perme estimator, in continuous time"),
    "WeightedKaplanMeierFitter": (NET, "weighted Kaplan-Meier, from the reported cause of death"),
    "EdererIFitter": (RELATIVE, "the Ederer I method, in continuous time"),
    "EdererIIFitter": (RELATIVE, "the Ederer II method, in continuous time"),
    "HakulinenFitter": (RELATIVE, "Hakulinen's method, in continuous time"),
    "pohar-perme": (NET, "the life-table (actuarial) method with Pohar Perme's weights"),
    "ederer2": (RELATIVE, "the life-table (actuarial) method with Ederer II expected survival"),
    "ReferenceAdjustedFitter": ("Reference-adjusted survival", "weighting to a reference table"),
}
MEANINGS = {
    NET: "the survival that patients would have if the disease were their only cause of death",
    RELATIVE: "the patients' survival over that of people like them in the general population",
}
ADJUSTED = "all-cause survival if the patients' other causes of death followed the reference table"
DESIGN = {
    "entry": "Patients count only from their late entry.",
    "weights": "Each row stands for as many patients as its weight.",
    "sampling_weights": "Patients have sampling weights.",
    "cause": "The causes of death are taken as reported.",
    "id": "Rows with one identifier are one patient.",
    "cluster": "Standard errors allow for clusters.",
}


def measure_and_method(analysis: Analysis) -> tuple[str, str]:
    fitter = analysis.unstandardized
    name = getattr(fitter, "method", type(fitter).__name__)
    return ESTIMATORS.get(name, (NET, f"the model {fitter!r}"))


def meaning(analysis: Analysis) -> str:
    """The measure, for a reader who is no statistician."""
    measure, given = measure_and_method(analysis)[0], analysis.request.given
    text = f"{measure} is {MEANINGS.get(measure, ADJUSTED)}."
    if analysis.unstandardized is not analysis.estimator:
        standard = plug_in_method(analysis.study.method).standard
        by_age = len(standard.starts) > 1 or not standard.columns
        columns = _list(["age"] * by_age + list(standard.columns), " and ")
        text += (
            f" It is standardised by {columns}, so that groups with another mix can be compared."
        )
    if given:
        unit = analysis.study.cohort.population.time_unit
        text += f" It is conditional on being alive at time {given:g}, in {unit} from diagnosis."
    return text


def counts(analysis: Analysis, first: dict[str, Any]) -> dict[str, Any]:
    """After the `first` counts: what was read, and what became of it."""
    recorded, cohort = analysis.patients.recorded, analysis.study.cohort.by_patient().observed()
    people, deaths = recorded.population, cohort.frequency_weight @ cohort.event
    codes = np.arange(len(recorded)) if recorded.patient is None else recorded.patient
    later = (recorded.frequency_weight * recorded.event) @ np.isin(
        codes, codes[cohort.rows]
    ) - deaths
    lived = cohort.time - (0 if cohort.entry is None else cohort.entry)
    size = read_weights(analysis.patients.rows, analysis.patients.given.get("weights"))[
        np.unique(codes, return_index=True)[1]
    ].sum()
    found: dict[str, Any] = first | {
        "Rows read": len(recorded),
        "Patients": size,
        "Diagnosed": f"{_day(people.day.min())} to {_day(people.day.max())}",
        "Age at diagnosis": f"{people.age.min() // 1:g} to {people.age.max() // 1:g} years",
        "Left out: never at risk within the period and limits": size - cohort.size,
        "Deaths counted": deaths,
        "Censored: alive at the last contact or at a limit": cohort.size - deaths - later,
        "Censored: died only after the period or a limit": later,
        "Person-years": np.round(cohort.frequency_weight @ lived / people.per_year),
    }
    found = {name: v if isinstance(v, str) or v % 1 else int(v) for name, v in found.items()}
    if not (suppress := analysis.request.suppress).least:
        return found
    # The first and last of the dates and ages are each one patient's.
    found["Diagnosed"] = f"{_day(people.day.min())[:4]} to {_day(people.day.max())[:4]}"
    del found["Age at diagnosis"]
    if not any(suppress.hides(v) for v in found.values() if not isinstance(v, str)):
        return found
    # The other counts add up to totals, and so would tell a hidden one.
    few = f"fewer than {suppress.least}"
    if suppress.hides(cohort.size):
        return {"Patients followed": few}
    kept = {name: v for name, v in found.items() if isinstance(v, str)}
    totals = {"Patients followed": cohort.size, "Deaths counted": deaths}
    return (
        kept
        | {name: few if suppress.hides(v) else v for name, v in totals.items()}
        | {"Other counts": "suppressed"}
    )


def methods(analysis: Analysis, table_name: str | None, reference_name: str | None) -> str:
    """Paragraphs from which the analysis can be repeated."""
    study, request, fitter = analysis.study, analysis.request, analysis.unstandardized
    cohort, people = study.cohort, study.cohort.population
    if table_name is None and study.rules.rate_table is not None:
        table_name = _name(as_transformer(study.rules.rate_table).table)
    said = ["{} was estimated by {}.".format(*measure_and_method(analysis))]
    if analysis.life_table is not None:
        breaks = plug_in_method(analysis.life_table.method).breaks
        ends = breaks[1 : np.searchsorted(breaks, request.times[-1]) + 1]
        shown = _list(ends) if len(ends) < 13 else f"{_list(ends[:3])}, …, {ends[-1]:g}"
        said.append(f"The intervals end at {shown} {people.time_unit}.")
    said.append(f"Expected mortality comes from {_table(table_name, people.rates)}.")
    said += _factors(analysis)
    if (reference := getattr(fitter, "reference", None)) is not None:
        table = as_transformer(reference).table
        said.append(f"The reference is {_table(reference_name or _name(table), as_table(table))}.")
    said += _dependence(analysis) + _standardization(analysis)
    if cohort.opens is not None:
        window = f"{_day(cohort.opens)} through {_day(cohort.closes)}"
        said.append(f"It is a period analysis: only follow-up from {window} counts.")
    said += [text for name, text in DESIGN.items() if name in study.rules.names]
    if getattr(fitter, "closing_date", None) is not None:
        said.append(f"Potential follow-up closes on {fitter.closing_date}.")
    for what, limit, unit in zip(
        ("an age", "a time"), study.rules.limits, (people.age_unit, people.time_unit), strict=True
    ):
        said += [f"Follow-up is censored at {what} of {limit:g} {unit}."] * bool(limit < np.inf)
    variance = "influence" if study.method.robust else getattr(fitter, "variance", "model's")
    estimates, said = " ".join(said), []
    said.append(
        f"Intervals have the level {100 * (1 - study.interval.alpha):g}%, on the "
        f"{study.interval.scale} scale, from the {variance} variance. An estimate is flagged if "
        f"fewer than {request.min_size:g} patients are at risk, in number or in "
        f"effect, if its standard error is above {LARGEST_ERROR:g}, or for the reason given."
    )
    if least := request.suppress.least:
        said.append(
            f"Counts from 1 to {least - 1} are suppressed, and so is all about a group of fewer "
            f"than {least} patients."
        )
    beyond, version = " ".join(captions(analysis).values()), f"Computed with netsurv_sk {VERSION}."
    return "\n".join(filter(None, [estimates, " ".join(said), beyond, version]))


def _factors(analysis: Analysis) -> list[str]:
    if estimates_rate_factor(analysis.estimator):
        learnt = "Its rates are multiplied by a factor that the model estimates in each group."
        others = analysis.logrank is not None or analysis.formula is not None
        return [learnt] + ["Any test or regression takes them as they are."] * others
    own, given = analysis.patients.rules.rate_factor, [k for k in analysis.scaled if k is not None]
    factors = [f"the model's rate factor of {own:g}"] * (own != 1)
    factors += [f"a rate factor of {_list(given, ' or ')}"] * bool(given)
    return [f"Its rates are multiplied by {_list(factors, ', and by ')}."] * bool(factors)


def _dependence(analysis: Analysis) -> list[str]:
    copulas = [study.method.copula for study in analysis.studies.values()]
    copulas = copulas[: len(analysis.estimators)]  # each rate factor repeats them
    if all(copula is None or is_independent(copula) for copula in copulas):
        return ["The disease and other causes of death are taken as independent."]
    return [f"The disease and other causes are joined by the copula {_list(copulas, ' or ')}."]


def _standardization(analysis: Analysis) -> list[str]:
    if (fitter := analysis.estimator) is analysis.unstandardized:
        return []
    standard = plug_in_method(analysis.study.method).standard
    name = f" to {fitter.standard.upper()}" if isinstance(fitter.standard, str) else ""
    cells = np.argwhere(standard.shares)
    shares = _list(f"{standard.name(*cell)}: {standard.shares[*cell]:.3g}" for cell in cells)
    said = [f"Estimates are standardised{name} by the {fitter.method} method ({shares})."]
    if (first := standard.starts[0]) > 0:
        said.append(f"Anyone younger than {first:g} counts in the first age band.")
    if fitter.merge_below:
        said.append(
            f"An age band of fewer than {fitter.merge_below:g} patients joins its smaller "
            "neighbour, and their weights are added."
        )
    small = "Their limits use Student's t, with Welch and Satterthwaite's degrees of freedom."
    return said + [small] * bool(fitter.small_sample)


def captions(analysis: Analysis) -> dict[str, str]:
    """What the tables hold beyond survival, by their names."""
    said = {}
    if analysis.request.trend is not None:
        said["survival"] = "Each period holds the patients diagnosed in its years."
    if analysis.by_period_analysis:
        said["survival"] += (
            " The latest, whose patients have not all been followed for long, is a period "
            "analysis instead: it rests on the follow-up lived in its years, and so also counts "
            "patients who were diagnosed earlier."
        )
    if analysis.request.crude:
        said["crude"] = (
            "The shares who died of the disease and of other causes are estimated from the "
            "excess and the expected mortality."
        )
    if analysis.funnel is not None:
        said["funnel"] = (
            f"A funnel plot sets each {analysis.funnel} against the whole, which is the mean of "
            "those shown, weighted by their patients. By chance alone, one in 20 falls outside "
            "the 95% limits and one in 500 outside the 99.8% limits."
        )
    if analysis.logrank is not None:
        groups, strata = ([str(column.name) for column in each] for each in analysis.compared)
        strata += [] if analysis.unstandardized is analysis.estimator else ["the standard's bands"]
        within = f", within {_list(strata, ' and ')}" * bool(strata)
        said["logrank"] = (
            f"Grafféo's log-rank-type test compares net survival by {_list(groups, ' and ')}"
            f"{within}, from diagnosis to each time."
        ) + " It takes all periods together." * (analysis.request.trend is not None)
    if "tipping_points" in analysis.tables:
        said["tipping_points"] = (
            f"A tipping point is where the test's p crosses {analysis.study.alpha:g} as one "
            "assumption is varied. It is interpolated between the values tried."
        )
    if analysis.formula is not None:
        shown = _list(f"{name}: {value}" for name, value in analysis.model.items())
        smooths = covariates_of(analysis.models[0]).encoder.smooths
        if any(term.time_knots for term in smooths):
            shown = "its smooth of time, _t, is the baseline"
        levels = _list(reference_levels(analysis.models[0]), "; ")
        levels = levels and f" ({levels})"
        said["regression"] = (
            f"The regression on the excess hazard is “{analysis.formula}” ({shown}). A ratio is "
            f"per unit of a number, or against a factor's reference level{levels}."
        )
        if any(term.by is not None for term in smooths):
            said["regression"] += " A factor in a smooth has its ratio at the numbers' medians."
        if dies_in_middles(analysis.study.cohort):
            said["regression"] += " Each death is taken at its year's middle, so ratios are rough."
    if "effects" in analysis.tables:
        said["effects"] = (
            "An effect that is curved has no one ratio. It is drawn against the median value, "
            "with anything that it interacts with at its median or commonest level."
        )
        if levels := _list(drawn_levels(analysis.models[0]), "; "):
            said["effects"] += f" So a smooth that differs by level is drawn only for {levels}."
        if "time" in analysis.tables["effects"]:
            said["effects"] += (
                " If it changes with time, a number's is drawn at each of the report's times, and "
                "a level's over time, against the reference level."
            )
    if "penalised" in analysis.tables:
        said["penalised"] = (
            "The data choose how far each penalised term is shrunk: the fewer its effective "
            "degrees of freedom, the straighter a smooth, or the more alike the groups."
        )
    if "random_effects" in analysis.tables:
        said["penalised"] += " A standard deviation is that of the groups' log excess hazards."
        said["random_effects"] = "A group's ratio is against a typical group, and shrunk towards 1."
    return said


def _table(name: str | None, rates: Rates | Any) -> str:
    axes = _list(["age", "calendar year", *rates.strata])
    spans = (
        f"ages {rates.ages[0]:g} to {rates.ages[-1]:g}, {rates.years[0]:g} to {rates.years[-1]:g}"
    )
    return f"{f'the table {name}' if name else 'a table'} by {axes} ({spans})"


def _name(table: Any) -> str | None:
    return table if isinstance(table, str) else None


def _list(items: Iterable[Any], joint: str = ", ") -> str:
    return joint.join(f"{item:g}" if isinstance(item, float) else str(item) for item in items)


def _day(day: Any) -> str:
    return str(to_datetime(day).astype("M8[D]"))

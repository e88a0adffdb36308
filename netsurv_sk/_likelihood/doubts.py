"""What must be said of a search that failed, or of the maximum that it found."""

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, is_independent
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import listing
from netsurv_sk._likelihood.model import Model

UNDETERMINED = 20.0  # a standard error that says nothing of a logarithm
LOOSE_FACTOR = 0.177  # likewise, if its 95% limits are over twofold apart
SEVERAL_PEAKS = (
    "The likelihood has several peaks of similar height. This is the highest that was found, but "
    "there may be a higher, and the intervals are too narrow. Use a simpler model or weaker "
    "dependence."
)
UNSETTLED = (
    "The search for the smoothness did not settle: the excess hazard is near zero for some "
    "patients or times, where the data cannot choose it. Give the smooths fewer knots, as k=4, use "
    "fewer terms, or end follow-up sooner with max_time."
)


def why_impossible(cohort: Cohort, copula: Copula | None) -> str:
    if cohort.cause is not None:
        barred = cohort.event & (cohort.cause == 0) & (cohort.population.hazard(cohort.time) == 0)
        if barred.any():
            return (
                f"{barred.sum():,} deaths are put down to other causes where the rate table's "
                "hazard is 0. Check `cause`, or smooth the table."
            )
    if is_independent(copula):
        return "The model gives some deaths no chance. Check the offset, or use another baseline."
    return f"The data are impossible under {copula}. Assume weaker dependence."


def doubts(
    model: Model, cohort: Cohort, converged: bool, errors: Floats, factor: float
) -> list[str]:
    """`errors` are the parameters', and then that of the log of a `factor` that was learnt."""
    problems, count = [], len(model.names)
    deaths = cohort.frequency_weight @ cohort.event
    expected = cohort.frequency_weight @ (
        cohort.cumulative_hazard_at_exit - cohort.cumulative_hazard_at_entry
    )
    if cohort.cause is None and deaths - expected < 2 * np.sqrt(expected):
        problems.append(
            f"The excess hazard is near zero: {deaths:,.0f} deaths against {expected:,.1f} "
            "expected in the population. The parameters and their intervals are unreliable; "
            "prefer a non-parametric fitter."
        )
    if not converged:
        return [
            *problems,
            "The fit did not converge, so the estimates are no maximum of the likelihood and "
            "have no standard errors or AIC. Use a simpler model, a penalty, or weaker dependence.",
        ]
    if len(loose := np.flatnonzero(~(errors[:count] / model.inflation < UNDETERMINED))):
        problems.append(
            f"The data do not determine {listing(model.names[k] for k in loose)}: the excess "
            "hazard is near zero for some patients or times, or the model has more parts than they "
            "can show. Merge levels or intervals, use fewer knots, or add a penalty."
        )
    if len(errors) > count and not errors[-1] < LOOSE_FACTOR:
        why = (
            "Without causes of death it rests on the model's form, and trades against the effect "
            "of age. Give `cause`, or"
            if cohort.cause is None
            else "Few deaths are put down to other causes. Fix it, or"
        )
        problems.append(
            f"The data barely determine the rate factor: it is {factor:.2g}, with limits over "
            f"twofold apart. {why} try several with sensitivity_analysis(rate_factors=...)."
        )
    return problems

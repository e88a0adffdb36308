"""`Patients`: everything that one call says about its rows, as a single value.

A *call* here is a dict of a public function's arguments by their names. Passing `Patients` on whole
means that no step can forget one of them, such as the weights or the period.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.rows import Rows
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import warn
from netsurv_sk._intake.cohort import build_cohort
from netsurv_sk._intake.limits import within_period
from netsurv_sk._intake.rules import WEIGHTS, Rules
from netsurv_sk._rates.at_exit import rate_columns

OUTCOME = ("durations", "event_observed")
# A new argument with a value for each row is named here, and read in `build_cohort`.
OPTIONAL = ("entry", "cause", "weights", "sampling_weights", "cluster", "id")


@dataclass(frozen=True, eq=False)
class Patients:
    """The covariates, the other arguments with a value for each row, and the rules to read them by.

    They are checked and read when first asked for, and only once. Follow-up is cut in three steps:
    `recorded`, `in_period` and `cohort`.
    """

    rows: Rows
    given: Mapping[str, Any]  # those of `OUTCOME` and `OPTIONAL` that the call gave
    rules: Rules

    @classmethod
    def of(cls, call: Mapping[str, Any]) -> Self:
        """Return the patients of a `call`, under any rate table, period and limits that it has."""
        rules = Rules(call.get("rate_table"), call.get("period"))
        patients = cls(Rows(call["covariates"]), _given(call), rules)
        return patients.limited(call.get("max_age"), call.get("max_time"))

    @classmethod
    def like(cls, fitted: Rules, call: Mapping[str, Any]) -> Self:
        """Return held-out patients under the `fitted` rules.

        Where the `call` lacks an argument that the fit took from a column, that column is used.
        """
        rows = Rows(call["covariates"])
        given = _given(call)
        # A score has no variance, and weights that are given replace both kinds of fitted ones.
        unused = {"cluster", *(WEIGHTS if "weights" in given else ())}
        found = {k: rows.frame[n] for k, n in fitted.found_in(rows).items() if k not in unused}
        period = fitted.period if call.get("period") is None else call["period"]
        return cls(rows, found | given, replace(fitted, period=period, unknown_causes=True))

    def under(self, **changes: Any) -> Self:
        """Return the same arguments under other rules."""
        return type(self)(self.rows, self.given, replace(self.rules, **changes))

    def limited(self, max_age: Any, max_time: Any) -> Self:
        """Return the same arguments, under these limits too."""
        if max_age is None and max_time is None:
            return self
        return self.under(limits=self.rules.limits.within(max_age, max_time))

    @cached_property
    def columns(self) -> dict[str, pd.Series]:
        """The arguments that were given, by their names."""
        return {name: self.rows.column(value, name) for name, value in self.given.items()}

    @cached_property
    def follow_up(self) -> dict[str, pd.Series]:
        """The `columns`, and any that a `RatesAtExit` names. None of these may be a covariate."""
        return {**self.columns, **rate_columns(self.rows.frame, self.rules.rate_table)}

    @cached_property
    def recorded(self) -> Cohort:
        """All the follow-up in the rows."""
        return build_cohort(self.rows, self.columns, self.rules)

    @cached_property
    def in_period(self) -> Cohort:
        """The follow-up within the period, if there is one."""
        period = self.rules.period
        return self.recorded if period is None else within_period(self.recorded, period)

    @cached_property
    def cohort(self) -> Cohort:
        """The follow-up that an estimate rests on: within the period and the limits."""
        cohort = self.rules.limits.apply(self.in_period)
        # With sampling weights or clusters (`is_sample`), the variance is the robust one already.
        if "weights" in self.given and not cohort.is_sample and cohort.has_fractions:
            warn(
                "The weights are not whole numbers, but count as numbers of patients, so standard "
                "errors and tests are wrong if they come from sampling or a propensity score.",
                advice="Give those as {sampling_weights}.",
            )
        self.rules.timing.check(cohort)
        return cohort

    def lasting_rules(self) -> Rules:
        """Return the rules for a fit to keep: with the columns' names, and safe from changes."""
        names = {k: self.rows.name_of(self.given[k]) for k in OPTIONAL if k in self.given}
        table, period = map(copy.deepcopy, (self.rules.rate_table, self.rules.period))
        return replace(self.rules, rate_table=table, period=period, names=names)


def _given(call: Mapping[str, Any]) -> dict[str, Any]:
    """Return the per-row arguments that are not None. Missing durations fail later, by name."""
    given = {name: call.get(name) for name in (*OUTCOME, *OPTIONAL)}
    return {k: value for k, value in given.items() if value is not None or k == "durations"}

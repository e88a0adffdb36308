"""A `Study`: all that a fitter hands on once it has read its options and the patients."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._copulas.base import Copula, check_copula, is_independent
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._curves.uncertainty.intervals import Interval
from netsurv_sk._intake.cohort import in_table
from netsurv_sk._intake.rules import Rules
from netsurv_sk._methods.method import Method
from netsurv_sk._plots.axes import time_label
from netsurv_sk._population.people import Population

# How a legend shows the words of a default label such as "copula_PP_estimate".
SPELT_OUT = {"PP": "Pohar Perme", "KM": "Kaplan-Meier", "copula": "", "estimate": ""}


def no_covariates(frame: pd.DataFrame) -> Floats:
    """Return the empty design matrix of an estimator that takes no covariates."""
    return np.empty((len(frame), 0))


@dataclass(frozen=True)
class Study:
    """A cohort and the method for it. Later changes to the fitter cannot reach either."""

    method: Method
    cohort: Cohort
    rules: Rules  # by which the cohort was read, and by which other patients will be
    interval: Interval  # the level and the scale of the confidence limits
    label: str  # the name of the estimate in frames
    legend: Any  # the user's label, or else the method in words
    # Turns a frame of covariates into the rows of the design matrix.
    encode: Callable[[pd.DataFrame], Floats] = no_covariates

    def __post_init__(self) -> None:
        normal_quantile(self.alpha)  # which checks it

    @property
    def alpha(self) -> float:
        return self.interval.alpha

    @property
    def level(self) -> str:
        """The confidence level in words, such as "95%"."""
        return f"{100 * (1 - self.alpha):g}%"

    @property
    def time_label(self) -> str:
        """The label of a plot's time axis."""
        return time_label(self.cohort.population.time_unit)

    def place(self, frame: pd.DataFrame) -> Population:
        """Place other patients in the study's rate table, at the study's rate factor."""
        population = in_table(frame, self.rules.rate_table)
        self.check_unit(population)
        return population.scaled(self.rules.rate_factor)

    def scaled(self, factor: float) -> "Study":
        """Return the same study, with the population's rates multiplied."""
        rules = replace(self.rules, rate_factor=self.rules.rate_factor * factor)
        return replace(self, cohort=self.cohort.scaled(factor), rules=rules)

    def check_unit(self, population: Population) -> None:
        """Refuse other patients whose unit of time is not the study's."""
        fitted = self.cohort.population
        if population.time_unit != fitted.time_unit:
            raise InputError(
                f"The model was fitted in {fitted.time_unit}, but these covariates were "
                f"transformed with time_unit={population.time_unit!r}. Use the same transformer."
            )


def frozen_copula(copula: Copula | None) -> Copula:
    """Return a checked copy of the `copula`, which a later `set_params` cannot change."""
    check_copula(copula)
    return Independence() if copula is None else copy.deepcopy(copula)


def in_words(label: str, copula: Copula | None) -> str:
    """Return a default `label` as a legend shows it, followed by any dependence."""
    title = " ".join(filter(None, (SPELT_OUT.get(word, word) for word in label.split("_"))))
    if copula is not None and not is_independent(copula):
        title += ", " + repr(copula).replace("tau=", "τ = ")
    return title[:1].upper() + title[1:]

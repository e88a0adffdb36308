"""Random effects: a group's excess hazard is a regression's times exp(b), with b ~ N(0, σ²).

Each group's b is a parameter with the penalty λ b² / 2, where λ = 1 / σ² is chosen as a smoothing
parameter is (`smoothing.py`). With several random terms, a patient's effects add.

A patient in no fitted group has the mean survival over b. With H₀ and h₀ the hazards at b = 0,

    S = E exp(-e^b H₀),    h = h₀ E[e^b exp(-e^b H₀)] / S,

and the expectations are taken by Gauss-Hermite quadrature.
"""

import copy
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array

from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._likelihood.linear import LinearPredictorModel, RandomEffectColumn
from netsurv_sk._likelihood.model import ChainRule, HazardTerms, Model, Penalty

# The quadrature rule for a standard normal variable.
NORMAL_NODES, NORMAL_WEIGHTS = hermegauss(24)
NORMAL_WEIGHTS = NORMAL_WEIGHTS / NORMAL_WEIGHTS.sum()


class RandomEffectsModel(Model):
    """The parameters are the `regression`'s, followed by the effects of each term's groups.

    Its `HazardTerms` have derivatives in the regression's parameters only. `Likelihood` derives
    those in the effects from them, as sparse sums.
    """

    def __init__(
        self, regression: LinearPredictorModel, terms: Sequence[RandomEffectColumn]
    ) -> None:
        self.regression = regression
        self.terms = terms
        self.n_fixed = len(regression.names)
        self.end = regression.end
        self.breaks = regression.breaks
        self.has_cure = regression.has_cure
        self.allows_death_at_zero = regression.allows_death_at_zero
        self.penalized = regression.penalized

        effect_names = [f"{term.name}[{level}]" for term in terms for level in term.levels]
        self.names = regression.names + effect_names
        self.se_inflation = np.append(regression.se_inflation, np.ones(len(effect_names)))
        bounds = self.n_fixed + np.cumsum([0, *(len(term.levels) for term in terms)])
        self.spans = [slice(start, stop) for start, stop in pairwise(bounds)]  # of each term
        # Two terms' effects have cross derivatives, so only one term can be the diagonal block.
        self.diagonal_block = max(self.spans, key=lambda span: span.stop - span.start)
        self.penalties = list(regression.penalties)
        for term, span in zip(terms, self.spans, strict=True):
            places = np.arange(span.start, span.stop)
            self.penalties.append(Penalty(term.name, places, np.ones(len(places))))
        self.variances = np.zeros(len(terms))  # σ², once it is known

    @property
    def fixed_part(self) -> Model:
        return self.regression

    def with_smoothing(self, smoothing: Floats) -> Self:
        model = copy.copy(self)
        model.variances = 1 / smoothing[-len(self.terms) :]  # the smooths' λ come first
        return model

    def group_indicators(self, design: Floats) -> csr_array:
        places, in_group = self._group_params(design)
        rows, columns = np.nonzero(in_group)[0], places[in_group] - self.n_fixed
        shape = len(design), len(self.names) - self.n_fixed
        return csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def chain_rule(self, design: Floats) -> ChainRule:
        """A patient's own group's effect acts as the intercept does."""
        fixed = self.regression.chain_rule(design)
        places, in_group = self._group_params(design)
        return ChainRule(
            references=np.append(fixed.references, [0] * len(self.terms)),
            places=np.hstack([np.broadcast_to(fixed.places, fixed.factors.shape), places]),
            factors=np.hstack([fixed.factors, in_group]),
        )

    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Multiply the regression's terms by each patient's hazard ratio for their groups."""
        regression_terms = self.regression.terms_at(design, years)

        def terms(params: Floats) -> HazardTerms:
            fixed = regression_terms(params[: self.n_fixed])
            cumulative, ratio = self._apply_effects(params, design, fixed.cumulative[:, None])
            ratio = ratio[:, 0]
            return HazardTerms(
                cumulative[:, 0],
                ratio * fixed.hazard,
                ratio[:, None] * fixed.cumulative_gradient,
                fixed.log_hazard_gradient,
                lambda c, d: fixed.weighted_hessian(c * ratio, d),
            )

        return terms

    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        fixed = self.regression.cumulative_hazard(params[: self.n_fixed], design, years)
        return self._apply_effects(params, design, fixed)[0]

    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        fixed_params = params[: self.n_fixed]
        fixed = self.regression.cumulative_hazard(fixed_params, design, years)
        _, ratio = self._apply_effects(params, design, fixed)
        return ratio * self.regression.hazard(fixed_params, design, years)

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Use the regression's sum, and add the derivatives in the groups' effects."""
        # Put the effects into the offset. A patient whose effect is unknown becomes one row for
        # each quadrature node.
        effect, sd = self.patient_effects(params, design)
        rows = np.repeat(np.arange(len(design)), np.where(sd > 0, len(NORMAL_NODES), 1))
        node = np.arange(len(rows)) - np.searchsorted(rows, rows)  # 0, 1, ... in each patient
        design = design[rows]
        design[:, -1] += effect[rows] + sd[rows] * NORMAL_NODES[node]
        weight = weight[rows] * np.where(sd[rows] > 0, NORMAL_WEIGHTS[node], 1)

        fixed_params = params[: self.n_fixed]
        total, in_fixed = self.regression.total_survival(fixed_params, design, weight, years)
        cumulative = self.regression.cumulative_hazard(fixed_params, design, years)
        decline = np.nan_to_num(weight[:, None] * np.exp(-cumulative) * cumulative)  # -∂S/∂b
        return total, np.hstack([in_fixed, -(self.group_indicators(design).T @ decline).T])

    def patient_effects(self, params: Floats, design: Floats) -> tuple[Floats, Floats]:
        """Return each patient's sum of fitted effects, and the SD of their sum of unknown ones."""
        places, in_group = self._group_params(design)
        return (params[places] * in_group).sum(axis=1), np.sqrt(~in_group @ self.variances)

    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        fixed = self.regression.initial_params(years, cumulative)
        return np.append(fixed, np.zeros(len(self.names) - self.n_fixed))

    def refined(self, params: Floats, design: Floats, years: Floats) -> Model | None:
        finer = self.regression.refined(params[: self.n_fixed], design, years)
        if finer is self.regression:
            return self
        if isinstance(finer, LinearPredictorModel):
            return RandomEffectsModel(finer, self.terms)
        return None

    def penalized_columns(self, design: Floats) -> Floats:
        return self.regression.penalized_columns(design)

    def _group_params(self, design: Floats) -> tuple[Ints, Bools]:
        """Return the position of each patient's effect, and whether they have one: (n, terms)."""
        codes = design[:, [term.column for term in self.terms]].astype(np.intp)
        return np.maximum(codes - 1, 0) + [span.start for span in self.spans], codes > 0

    @np.errstate(all="ignore")
    def _apply_effects(
        self, params: Floats, design: Floats, fixed: Floats
    ) -> tuple[Floats, Floats]:
        """From H₀, which is `fixed`, return H and the hazard ratio h / h₀. All are (n, m)."""
        effect, sd = self.patient_effects(params, design)
        ratio = np.exp(effect)[:, None] * np.ones(fixed.shape[1])
        cumulative = ratio * fixed
        unknown = sd > 0
        if unknown.any():
            cumulative[unknown], mean_frailty = _integrate_out(cumulative[unknown], sd[unknown])
            ratio[unknown] *= mean_frailty
        return cumulative, ratio


def _integrate_out(cumulative: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Return -log E exp(-e^b H), and the mean of e^b among survivors, for b ~ N(0, sd²).

    `cumulative` is H, (n, m), and `sd` is (n,).
    """
    frailties = np.exp(np.outer(NORMAL_NODES, sd))[:, :, None]
    cumulative = np.minimum(cumulative, 1e100)
    # Survival is summed relative to that at the lowest node, so that it cannot underflow.
    lowest = cumulative * frailties[0]
    survival = np.zeros(cumulative.shape)
    frailty_sum = np.zeros(cumulative.shape)
    for weight, frailty in zip(NORMAL_WEIGHTS, frailties, strict=True):
        at_node = weight * np.exp(lowest - cumulative * frailty)
        survival += at_node
        frailty_sum += at_node * frailty
    return np.where(cumulative == 0, 0, lowest - np.log(survival)), frailty_sum / survival

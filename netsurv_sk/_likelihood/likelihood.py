"""The log-likelihood of a model of the excess hazard, with its gradient and Hessian.

For one patient at their own time, let

    u = exp(-H)     be net survival, with the excess hazard h and g = log h,
    v = exp(-Λ_P)   be population survival, with the population hazard λ_P,
    C(u, v)         be all-cause survival, for a copula C with partial derivatives C₁ and C₂.

The patient's contribution ℓ to the log-likelihood is

    log C                        if censored,
    log C₁ u h                   for a death from the disease,
    log C₂ v λ_P                 for a death from another cause,
    log (C₁ u h + C₂ v λ_P)      for a death of unknown cause,

less log C at the time of a late entry. Densities are per year. Under independence C = u v, and a
death of unknown cause gives the usual log(h + λ_P) - H - Λ_P. The likelihood under a copula is
that of Adatorwovor, Latouche and Fine (2020).

ℓ depends on the parameters only through H and g. With subscripts for its partial derivatives,

    ∇ℓ  = ℓ_H ∇H + ℓ_g ∇g,
    ∇²ℓ = ℓ_H ∇²H + ℓ_g ∇²g + ℓ_HH ∇H ∇H' + ℓ_Hg (∇H ∇g' + ∇g ∇H') + ℓ_gg ∇g ∇g'.

The first half of this module gives ℓ and its partial derivatives. `Likelihood` sums them with the
model's ∇H and ∇g. A vector with one more parameter than the model has ends with k, the logarithm
of a rate factor that multiplies λ_P and Λ_P.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from netsurv_sk._cohort import DISEASE, Cohort
from netsurv_sk._copulas.base import Copula, inner_formulas, is_independent
from netsurv_sk._core.arrays import Bools, Floats, Ints
from netsurv_sk._core.progress import report_progress
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._likelihood.model import HazardTerms, Model, crossprod
from netsurv_sk._likelihood.newton import Evaluation

# So many rows are summed at a time, so that their matrices stay in the processor's cache.
BLOCK_ROWS = 8192
# With more rows, the model's matrices are made anew in each pass, to save memory.
MAX_STORED_ROWS = 50_000
# u and v are clipped to this range, since copulas have no second derivatives at 0 and 1.
OPEN_UNIT_RANGE = 1e-100, 1 - 2.0**-53
# The step of the central differences in k.
LOG_FACTOR_STEP = 1e-4


class RowBlock(NamedTuple):
    """Rows whose contributions have one form: deaths, censored exits, or late entries."""

    rows: Ints
    years: Floats  # the time of exit, or of entry
    sign: int  # -1 for entries, and otherwise 1
    population_cumulative: Floats  # Λ_P
    # For deaths only: λ_P, but 0 where the death is known to be from the disease.
    population_hazard: Floats | None = None
    other_cause: Bools | None = None  # the deaths known to be from another cause, whose h is 0

    @property
    def is_deaths(self) -> bool:
        return self.population_hazard is not None

    def scaled(self, rate_factor: float) -> "RowBlock":
        """Return the block with the population's rates multiplied."""
        hazard = self.population_hazard
        return self._replace(
            population_cumulative=rate_factor * self.population_cumulative,
            population_hazard=None if hazard is None else rate_factor * hazard,
        )


class Contributions(NamedTuple):
    """Each row's ℓ, and its partial derivatives in H and g. All have shape (n,)."""

    value: Floats
    d_H: Floats
    d_g: Floats  # for a death, this is the probability that it is from the disease
    d_HH: Floats
    d_Hg: Floats
    d_gg: Floats


class FactorDerivatives(NamedTuple):
    """The partial derivatives of each row's ℓ that involve k, the log rate factor."""

    d_k: Floats
    d_kk: Floats
    d_kH: Floats
    d_kg: Floats


def row_blocks(cohort: Cohort, size: int, by_time: bool = False) -> list[RowBlock]:
    """Split the cohort into blocks of deaths, censored exits and entries, of `size` rows at most.

    With `by_time`, early exits share a block, whose hazard is then integrated on fewer nodes.
    """

    def split(chosen: Bools) -> list[Ints]:
        rows = np.flatnonzero(chosen)
        if 0 < len(rows) <= size:
            return [rows]
        if by_time:
            rows = rows[np.argsort(cohort.time[rows], kind="stable")]
        return [rows[chunk] for chunk in chunks(len(rows), size)]

    per_year = cohort.population.per_year
    hazard = cohort.population.hazard(cohort.time) * per_year
    cumulative = cohort.cumulative_hazard_at_exit
    if cohort.cause is not None:
        hazard[cohort.cause == DISEASE] = 0

    blocks = []
    for rows in split(cohort.event):
        other_cause = None if cohort.cause is None else cohort.cause[rows] == 0
        years = cohort.time[rows] / per_year
        blocks.append(RowBlock(rows, years, 1, cumulative[rows], hazard[rows], other_cause))
    for rows in split(~cohort.event & (cohort.time > 0)):
        blocks.append(RowBlock(rows, cohort.time[rows] / per_year, 1, cumulative[rows]))
    if cohort.entry is not None:
        for rows in split(cohort.entry > 0):
            years = cohort.entry[rows] / per_year
            blocks.append(RowBlock(rows, years, -1, cohort.cumulative_hazard_at_entry[rows]))
    return blocks


def contributions(
    block: RowBlock,
    cumulative: Floats,
    hazard: Floats,
    copula: Copula | None,
    needs_d_HH: bool = True,
) -> Contributions:
    """Return the block's contributions where H is `cumulative` and h is `hazard`.

    The block's sign is not applied. Without `needs_d_HH`, that costly derivative may be left 0.
    """
    if block.other_cause is not None:
        hazard = np.where(block.other_cause, 0, hazard)
    if copula is None or is_independent(copula):
        return _under_independence(block, cumulative, hazard)
    if block.is_deaths:
        return _deaths_under_copula(block, cumulative, hazard, copula, needs_d_HH)
    return _survivors_under_copula(block, cumulative, copula, needs_d_HH)


def _under_independence(block: RowBlock, cumulative: Floats, hazard: Floats) -> Contributions:
    """ℓ = -H - Λ_P, plus log(h + λ_P) for a death."""
    log_survival = -cumulative - block.population_cumulative
    zero = np.zeros(len(cumulative))
    if block.population_hazard is None:
        return Contributions(log_survival, zero - 1, zero, zero, zero, zero)
    total = hazard + block.population_hazard
    share = hazard / total
    value = log_survival + np.log(total)
    return Contributions(value, zero - 1, share, zero, zero, share * (1 - share))


def _survivors_under_copula(
    block: RowBlock, cumulative: Floats, copula: Copula, needs_d_HH: bool
) -> Contributions:
    """ℓ = log C(u, v). Its derivatives follow from du/dH = -u."""
    cdf, partial_u, _, second_partials = inner_formulas(copula)
    u = np.clip(np.exp(-cumulative), *OPEN_UNIT_RANGE)
    v = np.clip(np.exp(-block.population_cumulative), *OPEN_UNIT_RANGE)
    zero = np.zeros(len(cumulative))
    survival = cdf(u, v)
    d_H = -u * partial_u(u, v) / survival
    d_HH = u**2 * second_partials(u, v)[0] / survival - d_H - d_H**2 if needs_d_HH else zero
    return Contributions(_log_unless_clipped(survival, cumulative), d_H, zero, d_HH, zero, zero)


def _deaths_under_copula(
    block: RowBlock, cumulative: Floats, hazard: Floats, copula: Copula, needs_d_HH: bool
) -> Contributions:
    """ℓ = log f, for the all-cause density f = C₁ u h + C₂ v λ_P.

    ℓ_HH needs C's third derivatives, so it is a central difference. The others are exact.
    `c_11` and `c_12` are ∂²C/∂u² and ∂²C/∂u∂v.
    """
    assert block.population_hazard is not None
    _, partial_u, partial_v, second_partials = inner_formulas(copula)
    v = np.clip(np.exp(-block.population_cumulative), *OPEN_UNIT_RANGE)
    population_density = v * block.population_hazard

    def densities(u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the disease's part C₁ u h, its derivative in H, and that of all of f."""
        u = np.clip(u, *OPEN_UNIT_RANGE)
        c_1 = partial_u(u, v)
        c_11, c_12 = second_partials(u, v)
        net_density = u * hazard
        disease_d_H = -(u * c_11 + c_1) * net_density
        return c_1 * net_density, disease_d_H, disease_d_H - u * c_12 * population_density

    u = np.exp(-cumulative)
    disease, disease_d_H, total_d_H = densities(u)
    total = disease + partial_v(np.clip(u, *OPEN_UNIT_RANGE), v) * population_density
    d_H = total_d_H / total
    d_g = disease / total
    d_Hg = disease_d_H / total - d_H * d_g
    d_HH = np.zeros(len(cumulative))
    if needs_d_HH:
        step = np.maximum(1e-4 * np.minimum(cumulative, 0.1), 1e-13)
        *_, above = densities(np.exp(-cumulative - step))
        *_, below = densities(np.exp(step - cumulative))
        d_HH = (above - below) / (2 * step * total) - d_H**2
    value = _log_unless_clipped(total, cumulative)
    return Contributions(value, d_H, d_g, d_HH, d_Hg, d_g * (1 - d_g))


def _log_unless_clipped(probability: Floats, cumulative: Floats) -> Floats:
    """Return the logarithm, but -∞ where H is so large that u was clipped.

    ℓ would be flat in H there, and would hide how unlikely such parameters are.
    """
    return np.where(cumulative < -np.log(OPEN_UNIT_RANGE[0]), np.log(probability), -np.inf)


def _factor_derivatives(
    block: RowBlock, terms: HazardTerms, copula: Copula | None, centre: Contributions
) -> FactorDerivatives:
    """Take central differences in k around `centre`, so that a copula needs no more formulas."""
    step = LOG_FACTOR_STEP
    above, below = (
        contributions(block.scaled(np.exp(k)), terms.cumulative, terms.hazard, copula, False)
        for k in (step, -step)
    )
    return FactorDerivatives(
        d_k=(above.value - below.value) / (2 * step),
        d_kk=(above.value - 2 * centre.value + below.value) / step**2,
        d_kH=(above.d_H - below.d_H) / (2 * step),
        d_kg=(above.d_g - below.d_g) / (2 * step),
    )


class BlockSums(NamedTuple):
    """Weighted sums over rows. `gradient` and `hessian` leave out any random effects."""

    value: float
    gradient: Floats
    hessian: Floats
    # For each group, the derivative in its effect, and then that effect's cross derivatives with
    # the other parameters: (groups, 1 + len(gradient)).
    group_derivatives: Floats | None = None
    group_hessian: csr_array | None = None  # (groups, groups); diagonal with one random term

    def plus(self, other: "BlockSums") -> "BlockSums":
        pairs: Iterator[tuple] = zip(self, other, strict=True)
        return BlockSums._make(None if ours is None else ours + theirs for ours, theirs in pairs)


class Likelihood:
    """A cohort's weighted log-likelihood, as a function of a model's parameters."""

    def __init__(self, model: Model, cohort: Cohort, design: Floats, copula: Copula | None) -> None:
        if not is_independent(copula):
            cohort.population.require_cumulative("A copula")
        self.model = model
        self.design = design
        self.copula = copula
        self.n_params = len(model.names)  # without the rate factor
        self.has_random_effects = model.fixed_part is not model
        self.blocks = row_blocks(cohort, BLOCK_ROWS, by_time=bool(model.fixed_part.penalties))
        weight = cohort.weight
        self.signed_weights = [block.sign * weight[block.rows] for block in self.blocks]
        self.stored_terms = []
        if len(cohort) <= MAX_STORED_ROWS:
            self.stored_terms = [self._terms_function(block) for block in self.blocks]

    @np.errstate(invalid="ignore")
    def __call__(self, params: Floats) -> Evaluation:
        """Return the value, gradient and Hessian. The value is -∞ for impossible parameters."""
        report_progress()
        map_blocks = map if self.stored_terms else thread_map  # only a large cohort needs threads
        sums, *others = map_blocks(lambda i: self._block_sums(i, params), range(len(self.blocks)))
        for other in others:
            sums = sums.plus(other)
        value, gradient, hessian = sums.value, sums.gradient, sums.hessian
        if not (np.isfinite(value) and np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            value = -np.inf
        if self.has_random_effects:
            gradient, hessian = self._insert_random_effects(sums)
        return Evaluation(value, gradient, hessian)

    def by_block(self, params: Floats) -> Iterator[tuple[RowBlock, HazardTerms, Contributions]]:
        """Yield each block, with the model's terms and the rows' contributions."""
        return (self._evaluate_block(i, params) for i in range(len(self.blocks)))

    @np.errstate(all="ignore")
    def row_values(self, params: Floats) -> Floats:
        """Return each row's log-likelihood, per unit of weight.

        For a row that is followed past the model's end, the last hazard goes on.
        """
        values = np.zeros(len(self.design))
        for block in self.blocks:
            terms = self._terms_function(block)(params)
            years_past_end = np.maximum(block.years - self.model.end, 0)
            cumulative = terms.cumulative + terms.hazard * years_past_end
            rows = contributions(block, cumulative, terms.hazard, self.copula, needs_d_HH=False)
            values[block.rows] += block.sign * rows.value
        return np.where(np.isfinite(values), values, -np.inf)

    @np.errstate(all="ignore")
    def scores(self, params: Floats) -> Floats | csr_array:
        """Return the gradient of each of `row_values`, (n, p). With random effects it is sparse."""
        n_fixed = len(self.model.fixed_part.names)
        has_factor = len(params) > self.n_params
        scores = np.zeros((len(self.design), n_fixed + int(has_factor)))
        for block, terms, rows in self.by_block(params):
            scores[block.rows, :n_fixed] += block.sign * (
                rows.d_H[:, None] * terms.cumulative_gradient
                + rows.d_g[:, None] * terms.log_hazard_gradient
            )
            if has_factor:
                factor = _factor_derivatives(block, terms, self.copula, rows)
                scores[block.rows, -1] += block.sign * factor.d_k
        if not self.has_random_effects:
            return scores
        # A patient's score for their group's effect equals that for the intercept.
        groups = self.model.group_indicators(self.design) * scores[:, :1]
        parts = [csr_array(scores[:, :n_fixed]), groups, csr_array(scores[:, n_fixed:])]
        return hstack(parts, "csr")

    def _terms_function(self, block: RowBlock) -> Callable[[Floats], HazardTerms]:
        design = self.design.T.take(block.rows, axis=1).T  # this keeps it in column order
        return self.model.terms_at(design, block.years)

    @np.errstate(all="ignore")
    def _evaluate_block(
        self, i: int, params: Floats
    ) -> tuple[RowBlock, HazardTerms, Contributions]:
        """Return block `i`, scaled by any rate factor, with its terms and contributions."""
        block = self.blocks[i]
        terms_function = self.stored_terms[i] if self.stored_terms else self._terms_function(block)
        terms = terms_function(params[: self.n_params])
        if len(params) > self.n_params:
            block = block.scaled(np.exp(params[-1]))
        return block, terms, contributions(block, terms.cumulative, terms.hazard, self.copula)

    @np.errstate(all="ignore")
    def _block_sums(self, i: int, params: Floats) -> BlockSums:
        """Sum ℓ, ∇ℓ and ∇²ℓ over block `i`."""
        block, terms, rows = self._evaluate_block(i, params)
        weight = self.signed_weights[i]
        grad_H, grad_g = terms.cumulative_gradient, terms.log_hazard_gradient
        weighted_d_H, weighted_d_g = weight * rows.d_H, weight * rows.d_g

        value = (weight * rows.value).sum()
        gradient = weighted_d_H @ grad_H
        if block.is_deaths:
            gradient = gradient + weighted_d_g @ grad_g

        # Terms that are 0 are skipped: ℓ is linear in H under independence, and only a death's ℓ
        # depends on g.
        hessian = terms.weighted_hessian(weighted_d_H, weighted_d_g)
        dependent = not is_independent(self.copula)
        if block.is_deaths and dependent:
            HH, Hg, gg = ((weight * d)[:, None] for d in (rows.d_HH, rows.d_Hg, rows.d_gg))
            hessian += grad_H.T @ (HH * grad_H + Hg * grad_g) + grad_g.T @ (
                Hg * grad_H + gg * grad_g
            )
        elif block.is_deaths:
            hessian += crossprod(grad_g, weight * rows.d_gg, grad_g)
        elif dependent:
            hessian += crossprod(grad_H, weight * rows.d_HH, grad_H)

        factor = None
        if len(params) > self.n_params:
            factor = _factor_derivatives(block, terms, self.copula, rows)
            cross_terms = (weight * factor.d_kH) @ grad_H + (weight * factor.d_kg) @ grad_g
            last_row = [cross_terms, weight @ factor.d_kk]
            hessian = np.block([[hessian, cross_terms[:, None]], last_row])
            gradient = np.append(gradient, weight @ factor.d_k)
        if not self.has_random_effects:
            return BlockSums(value, gradient, hessian)

        derivatives = weight[:, None] * _random_effect_derivatives(terms, rows, factor)
        groups = self.model.group_indicators(self.design[block.rows])
        # An effect's second derivative equals its cross derivative with the intercept.
        group_hessian = groups.T @ (groups * derivatives[:, 1:2])
        return BlockSums(value, gradient, hessian, groups.T @ derivatives, group_hessian)

    def _insert_random_effects(self, sums: BlockSums) -> tuple[Floats, Floats]:
        """Return the gradient and Hessian of all parameters: fixed, random, then rate factor."""
        assert sums.group_derivatives is not None and sums.group_hessian is not None
        group_gradient, cross_terms = sums.group_derivatives[:, 0], sums.group_derivatives[:, 1:]
        n_fixed = len(self.model.fixed_part.names)
        size = len(sums.gradient) + len(group_gradient)
        groups = slice(n_fixed, self.n_params)
        others = np.delete(np.arange(size), groups)
        hessian = np.zeros((size, size))
        hessian[np.ix_(others, others)] = sums.hessian
        hessian[groups, groups] = sums.group_hessian.toarray()
        hessian[groups, others] = cross_terms
        hessian[others, groups] = cross_terms.T
        return np.insert(sums.gradient, n_fixed, group_gradient), hessian


def _random_effect_derivatives(
    terms: HazardTerms, rows: Contributions, factor: FactorDerivatives | None
) -> Floats:
    """Return each row's ∂ℓ/∂b, followed by ∂²ℓ/∂b∂θ for each of the other parameters θ.

    The effect b of the row's group multiplies H by exp(b) and adds b to g, so ∂ℓ/∂b = ℓ_H H + ℓ_g.
    """
    H = terms.cumulative
    cross_terms = (rows.d_H + rows.d_HH * H + rows.d_Hg)[:, None] * terms.cumulative_gradient
    cross_terms += (rows.d_Hg * H + rows.d_gg)[:, None] * terms.log_hazard_gradient
    columns = [rows.d_H * H + rows.d_g, cross_terms]
    if factor is not None:
        columns.append(factor.d_kH * H + factor.d_kg)
    return np.column_stack(columns)

"""Net survival as a named distribution, with or without a cure fraction.

`DistributionModel` is an accelerated failure time model. With ψ from `families.py`,

    H(t) = ψ(z),    h(t) = ψ'(z) ρ / t,    z = ρ (log t - x·β - offset).

`CureModel` adds a cured share π, with logit π = x·α + offset for other covariates x. With S_u the
distribution's survival, net survival is

    π + (1 - π) S_u     in a mixture model,
    π^(1 - S_u)         in a non-mixture model.

As in `HazardTerms`, g is log h, and c and d are the weights of ∇²H and ∇²g.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, log_expit, logit

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.families import LifetimeFamily, StandardHazard
from netsurv_sk._likelihood.linear import DesignScaler
from netsurv_sk._likelihood.model import (
    ChainRule,
    HazardTerms,
    Model,
    crossprod,
    initial_line,
    log_time,
)

# The step of central differences in ψ's extra parameter, whose derivatives have no closed form.
EXTRA_STEP = 1e-4
CURE_PARAMETER = "cured_fraction_"


class ParameterCovariates(NamedTuple):
    """The covariates of the scale, or of the cure fraction. By default there are none."""

    span: slice = slice(0)  # their columns in the design, of which the last is their offset
    all_names: Sequence[str] = ()
    scaler: DesignScaler | None = None

    @property
    def names(self) -> list[str]:
        """The names of the columns that are fitted."""
        return [] if self.scaler is None else [self.all_names[k] for k in self.scaler.kept]

    @property
    def mean_offset(self) -> float:
        return 0.0 if self.scaler is None else self.scaler.mean_offset

    @property
    def se_inflation(self) -> Floats:
        return np.empty(0) if self.scaler is None else self.scaler.se_inflation

    def scaled(self, design: Floats, weight: Floats) -> "ParameterCovariates":
        """Return a copy whose scaler is fitted to this design."""
        if not self.span.stop:
            return self
        return self._replace(scaler=DesignScaler(design[:, self.span], weight))

    def columns(self, design: Floats) -> tuple[Floats, Floats]:
        """Return x, which starts with 1, and the offset. Without covariates they have one row."""
        if self.scaler is None:
            return np.ones((1, 1)), np.zeros(1)
        own = design[:, self.span]
        return self.scaler(own), own[:, -1]

    def unscaling(self) -> Floats:
        """Return the matrix from the fitted coefficients to those of the columns as given."""
        if self.scaler is None:
            return np.eye(1)
        matrix = np.diag(1 / np.append(1, self.scaler.sd))
        matrix[0, 1:] = -self.scaler.mean / self.scaler.sd
        return matrix

    def problems(self) -> list[str]:
        """Return a warning for each column that is left out."""
        return [] if self.scaler is None else self.scaler.problems(self.all_names)


class DistributionModel(Model):
    """The parameters are β, then log ρ if the family has a shape, then any extra one of ψ."""

    def __init__(self, family: LifetimeFamily, covariates: ParameterCovariates) -> None:
        self.family = family
        self.covariates = covariates
        self.allows_death_at_zero = family.allows_death_at_zero
        scale, *others = (parameter.name for parameter in family.parameters)
        self.names = [scale, *(f"{scale}:{name}" for name in covariates.names), *others]
        self.n_beta = 1 + len(covariates.names)
        self.se_inflation = np.concatenate([[1], covariates.se_inflation, np.ones(len(others))])

    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Differentiate H = ψ(z) and g = log ψ'(z) + log ρ - log t."""
        family, n_beta = self.family, self.n_beta
        x, offset = self.covariates.columns(design)
        x = np.broadcast_to(x, (len(years), n_beta))
        log_years = log_time(years)
        after_zero = years > 0  # H(0) is exactly 0

        def terms(params: Floats) -> HazardTerms:
            log_rho, extra = self._shape_and_extra(params)
            rho = np.exp(log_rho)
            z = rho * (log_years - x @ params[:n_beta] - offset)
            psi = family.standard_hazard(z, *extra)
            psi_prime = np.exp(psi.log_hazard) * after_zero

            # Apply the chain rule through z, whose derivative in log ρ is z itself.
            grad_z = np.column_stack([-rho * x, z] if family.has_shape else [-rho * x])
            grad_H = psi_prime[:, None] * grad_z
            grad_g = psi.d_log_hazard[:, None] * grad_z
            grad_g[:, n_beta:] += 1  # from the factor ρ in h
            if extra:
                d_extra, d2_extra = _derivatives_in_extra(family, z, extra[0], psi)
                grad_H = np.column_stack([grad_H, d_extra.cumulative * after_zero])
                grad_g = np.column_stack([grad_g, d_extra.log_hazard])

            def weighted_hessian(c: Floats, d: Floats) -> Floats:
                d_zz = c * psi_prime * psi.d_log_hazard + d * psi.d2_log_hazard
                hessian = crossprod(grad_z, d_zz, grad_z)
                if family.has_shape:  # ∇²z is 0, but for ∇z in the row and column of log ρ
                    shape_row = (c * psi_prime + d * psi.d_log_hazard) @ grad_z
                    hessian[-1] += shape_row
                    hessian[:-1, -1] += shape_row[:-1]
                if not extra:
                    return hessian
                # Border the matrix with the row and column of the extra parameter.
                row = (c * psi_prime * d_extra.log_hazard + d * d_extra.d_log_hazard) @ grad_z
                corner = c @ (d2_extra.cumulative * after_zero) + d @ d2_extra.log_hazard
                return np.block([[hessian, row[:, None]], [row, corner]])

            hazard = np.exp(psi.log_hazard - log_years + log_rho)
            cumulative = psi.cumulative * after_zero
            return HazardTerms(cumulative, hazard, grad_H, grad_g, weighted_hessian)

        return terms

    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        cumulative = self._standard_hazard(params, design, years).cumulative
        return np.where(np.isnan(cumulative), np.inf, cumulative) * (years > 0)  # NaN is overflow

    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        log_rho, _ = self._shape_and_extra(params)
        psi = self._standard_hazard(params, design, years)
        return np.exp(psi.log_hazard - log_time(years) + log_rho)

    def chain_rule(self, design: Floats) -> ChainRule:
        """Each β has the intercept as its reference, and the other parameters are their own."""
        places = np.arange(len(self.names))
        factors = np.ones((len(design), len(self.names)))
        factors[:, : self.n_beta] = self.covariates.columns(design)[0]
        return ChainRule(np.where(places < self.n_beta, 0, places), places, factors)

    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        """Fit a line to z = ψ⁻¹(H) against log t."""
        log_years, z = np.log(years), self.family.inverse(cumulative)
        if self.family.has_shape:
            intercept, rho = initial_line(log_years, z)
            others = [np.log(rho), *self.family.initial_extra]
        else:
            intercept, rho = float(np.mean(z - log_years)), 1.0
            others = list(self.family.initial_extra)
        log_scale = -intercept / rho - self.covariates.mean_offset
        return np.array([log_scale, *np.zeros(self.n_beta - 1), *others])

    def _shape_and_extra(self, params: Floats) -> tuple[float, list[float]]:
        """Return log ρ, and ψ's extra parameter in a list that is empty if it has none."""
        others = params[self.n_beta :].tolist()
        return (others[0], others[1:]) if self.family.has_shape else (0.0, others)

    @np.errstate(all="ignore")
    def _standard_hazard(self, params: Floats, design: Floats, years: Floats) -> StandardHazard:
        """Evaluate ψ for every patient at every time."""
        x, offset = self.covariates.columns(design)
        log_rho, extra = self._shape_and_extra(params)
        log_scale = x @ params[: self.n_beta] + offset
        z = np.exp(log_rho) * (log_time(years) - log_scale[:, None])
        return self.family.standard_hazard(z, *extra)


def _derivatives_in_extra(
    family: LifetimeFamily, z: Floats, extra: float, centre: StandardHazard
) -> tuple[StandardHazard, StandardHazard]:
    """Return the first and second derivatives of each field of `centre` in the extra parameter."""
    above = np.array(family.standard_hazard(z, extra + EXTRA_STEP))
    below = np.array(family.standard_hazard(z, extra - EXTRA_STEP))
    first = (above - below) / (2 * EXTRA_STEP)
    second = (above - 2 * np.array(centre) + below) / EXTRA_STEP**2
    return StandardHazard(*first), StandardHazard(*second)


class CurePartials(NamedTuple):
    """A function of y = -log S_u and a = logit π, with its partial derivatives."""

    value: Floats
    d_y: Floats
    d_a: Floats
    d_yy: Floats
    d_ya: Floats
    d_aa: Floats


def _mixture(y: Floats, a: Floats) -> tuple[CurePartials, CurePartials]:
    """Return H, and the log of h over the distribution's hazard, for S = π + (1 - π) S_u."""
    cured = expit(a)
    uncured = expit(-y - a)  # the share of the survivors who are not cured
    d_uncured = -uncured * (1 - uncured)  # in y, and in a
    cumulative = CurePartials(
        value=-np.log1p((1 - cured) * np.expm1(-y)),
        d_y=uncured,
        d_a=cured - 1 + uncured,
        d_yy=d_uncured,
        d_ya=d_uncured,
        d_aa=cured * (1 - cured) + d_uncured,
    )
    log_ratio = CurePartials(
        log_expit(-y - a), uncured - 1, uncured - 1, d_uncured, d_uncured, d_uncured
    )
    return cumulative, log_ratio


def _non_mixture(y: Floats, a: Floats) -> tuple[CurePartials, CurePartials]:
    """Return the same as `_mixture`, for S = π^(1 - S_u)."""
    limit = -log_expit(a)  # -log π, to which H rises
    d_limit = -expit(-a)
    d2_limit = expit(a) * expit(-a)
    survival, cdf = np.exp(-y), -np.expm1(-y)
    cumulative = CurePartials(
        value=limit * cdf,
        d_y=limit * survival,
        d_a=d_limit * cdf,
        d_yy=-limit * survival,
        d_ya=d_limit * survival,
        d_aa=d2_limit * cdf,
    )
    zero = np.zeros(y.shape)
    log_ratio = CurePartials(
        value=np.log(limit) - y,
        d_y=zero - 1,
        d_a=zero + d_limit / limit,
        d_yy=zero,
        d_ya=zero,
        d_aa=zero + d2_limit / limit - (d_limit / limit) ** 2,
    )
    return cumulative, log_ratio


CureForm: TypeAlias = Literal["mixture", "non-mixture"]
CURE_FORMS = {"mixture": _mixture, "non-mixture": _non_mixture}


class CureModel(Model):
    """The parameters are the `distribution`'s, and then α, the coefficients of logit π."""

    has_cure = True

    def __init__(
        self, distribution: DistributionModel, form: CureForm, covariates: ParameterCovariates
    ) -> None:
        self.distribution = distribution
        self.form = form
        self.covariates = covariates
        self.allows_death_at_zero = distribution.allows_death_at_zero
        self.first_alpha = len(distribution.names)
        effects = [f"{CURE_PARAMETER}:{name}" for name in covariates.names]
        self.names = [*distribution.names, CURE_PARAMETER, *effects]
        self.se_inflation = np.hstack([distribution.se_inflation, 1, covariates.se_inflation])

    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Apply the chain rule through y = -log S_u and a = logit π."""
        distribution_terms = self.distribution.terms_at(design, years)
        x, offset = self.covariates.columns(design)
        grad_a = np.broadcast_to(x, (len(years), x.shape[1]))

        def terms(params: Floats) -> HazardTerms:
            uncured = distribution_terms(params[: self.first_alpha])
            grad_y = uncured.cumulative_gradient
            a = x @ params[self.first_alpha :] + offset
            H, log_ratio = CURE_FORMS[self.form](uncured.cumulative, a)

            def weighted_hessian(c: Floats, d: Floats) -> Floats:
                # f = c H + d log_ratio. The blocks are the distribution's parameters, then α.
                f = CurePartials(*(c * p + d * q for p, q in zip(H, log_ratio, strict=True)))
                top = uncured.weighted_hessian(f.d_y, d) + crossprod(grad_y, f.d_yy, grad_y)
                side = crossprod(grad_y, f.d_ya, grad_a)
                return np.block([[top, side], [side.T, crossprod(grad_a, f.d_aa, grad_a)]])

            grad_H = [H.d_y[:, None] * grad_y, H.d_a[:, None] * x]
            grad_g = [
                uncured.log_hazard_gradient + log_ratio.d_y[:, None] * grad_y,
                log_ratio.d_a[:, None] * x,
            ]
            hazard = _cure_hazard(uncured.cumulative, uncured.hazard, log_ratio.value)
            return HazardTerms(
                H.value, hazard, np.hstack(grad_H), np.hstack(grad_g), weighted_hessian
            )

        return terms

    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        y = self.distribution.cumulative_hazard(params[: self.first_alpha], design, years)
        cumulative, _ = self._apply_cure(params, design, y)
        return cumulative.value

    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        own = params[: self.first_alpha]
        y = self.distribution.cumulative_hazard(own, design, years)
        _, log_ratio = self._apply_cure(params, design, y)
        return _cure_hazard(y, self.distribution.hazard(own, design, years), log_ratio.value)

    def chain_rule(self, design: Floats) -> ChainRule:
        rule = self.distribution.chain_rule(design)
        x, _ = self.covariates.columns(design)
        factors = np.hstack([rule.factors, np.broadcast_to(x, (len(design), x.shape[1]))])
        references = np.append(rule.references, [self.first_alpha] * x.shape[1])
        return ChainRule(references, np.arange(len(references)), factors)

    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        """Take the uncured share as a little more than has died by the last time."""
        dead = -np.expm1(-cumulative)
        uncured = min(1.15 * dead[-1], (1 + dead[-1]) / 2)
        own = self.distribution.initial_params(years, -np.log1p(-dead / uncured))
        intercept = -logit(uncured) - self.covariates.mean_offset
        return np.array([*own, intercept, *np.zeros(len(self.covariates.names))])

    def _apply_cure(
        self, params: Floats, design: Floats, y: Floats
    ) -> tuple[CurePartials, CurePartials]:
        """Evaluate the cure form where the distribution's cumulative hazard is `y`, (n, m)."""
        x, offset = self.covariates.columns(design)
        return CURE_FORMS[self.form](y, (x @ params[self.first_alpha :] + offset)[:, None])


def _cure_hazard(y: Floats, distribution_hazard: Floats, log_ratio: Floats) -> Floats:
    """Return h. It is 0 once S_u underflows, where the distribution's hazard may be infinite."""
    return np.where(y > 700, 0, distribution_hazard * np.exp(log_ratio))

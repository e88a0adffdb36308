"""What the likelihood needs from a model of the excess hazard.

A model maps p parameters and a patient's row of the design matrix to the excess hazard h(t) and
the cumulative excess hazard H(t). Net survival is exp(-H). The likelihood depends on the
parameters only through H and g = log |h| at each patient's own time, so a model supplies those
with their derivatives, and `likelihood.py` applies the chain rule.

All times in this package are in years. In shapes, n counts patients and m counts times. `places`
are positions in the vector of parameters. h can be negative only in a Royston-Parmar model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from netsurv_sk._core.arrays import Floats, Ints

# It stands for time 0 under a logarithm.
TINY_TIME = 1e-30


class HazardTerms(NamedTuple):
    """H and h at each patient's own time, with their derivatives in the parameters."""

    cumulative: Floats  # H, (n,)
    hazard: Floats  # h, (n,)
    cumulative_gradient: Floats  # ∇H, (n, p)
    log_hazard_gradient: Floats  # ∇g, (n, p)
    # From weights c and d, each (n,), to Σ c_i ∇²H_i + d_i ∇²g_i, (p, p). Each patient's own
    # Hessians would take n p² numbers.
    weighted_hessian: Callable[[Floats, Floats], Floats]


class Penalty(NamedTuple):
    """The penalty λ Σ roughness · params[places]² / 2, where the data choose λ.

    A tensor product smooth has one for each of its margins, all with the same `term`.
    """

    term: str
    places: Ints
    roughness: Floats  # the diagonal of the penalty matrix at those places


class ChainRule(NamedTuple):
    """How a patient's derivatives in all parameters follow from those in a few.

    For any function f_i of patient i's hazard, and each column j,

        ∂f_i / ∂params[places[j]] = factors[i, j] · ∂f_i / ∂params[references[j]].

    For example, the derivative in a covariate's coefficient is the covariate times that in the
    intercept. So a finite difference in each distinct reference gives the whole gradient.
    """

    references: Ints  # (k,)
    places: Ints  # (k,), or (n, k) if they depend on the patient's group
    factors: Floats  # (n, k)

    def with_parameter(self, place: int) -> "ChainRule":
        """Add the parameter at `place`, as its own reference."""
        places = np.insert(self.places, self.places.shape[-1], place, axis=-1)
        factors = np.column_stack([self.factors, np.ones(len(self.factors))])
        return ChainRule(np.append(self.references, place), places, factors)


class Model(ABC):
    """A family of excess hazards. `design` has a row for each patient, and may have no columns."""

    names: list[str]  # of the parameters
    end: float = np.inf  # the last time at which the hazard is defined
    breaks: Floats = np.empty(0)  # the times at which the hazard jumps
    has_cure = False  # whether H has a finite limit
    allows_death_at_zero = False  # whether h(0) is finite and positive
    penalized: Ints = np.empty(0, dtype=np.intp)  # the parameters that a user's penalty shrinks
    penalties: Sequence[Penalty] = ()  # those of smooths and random effects
    # The factor by which correlations among the covariates raise each standard error.
    se_inflation: Floats | float = 1.0
    # Parameters of which no patient has two, so that their block of the Hessian is diagonal.
    diagonal_block = slice(0, 0)

    @property
    def fixed_part(self) -> "Model":
        """The model without its random effects. Its parameters come first."""
        return self

    @abstractmethod
    def terms_at(self, design: Floats, years: Floats) -> Callable[[Floats], HazardTerms]:
        """Return a function from the parameters to the terms at each patient's own time.

        `years` has shape (n,). What does not depend on the parameters is computed here, once.
        """

    @abstractmethod
    def initial_params(self, years: Floats, cumulative: Floats) -> Floats:
        """Return parameters under which H(years) is roughly the rising values `cumulative`."""

    @abstractmethod
    def cumulative_hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        """Return H, (n, m). Where all patients are alike, one row may stand for them."""

    @abstractmethod
    def hazard(self, params: Floats, design: Floats, years: Floats) -> Floats:
        """Return h, in the shape of `cumulative_hazard`."""

    @abstractmethod
    def chain_rule(self, design: Floats) -> ChainRule:
        """Return the `ChainRule` of these patients."""

    def total_survival(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Return Σ weight_i exp(-H_i), (m,), and its gradient, (m, p).

        This default evaluates every pair of a distinct row and a time. Regressions do better.
        """
        distinct, row_codes = np.unique(design, axis=0, return_inverse=True)
        pairs = self.terms_at(distinct.repeat(len(years), axis=0), np.tile(years, len(distinct)))
        terms = pairs(params)
        survival = np.exp(-terms.cumulative).reshape(len(distinct), -1)
        survival *= np.bincount(row_codes.ravel(), weight)[:, None]
        gradient = terms.cumulative_gradient.reshape(*survival.shape, len(params))
        return survival.sum(axis=0), -np.nansum(survival[:, :, None] * gradient, axis=0)

    def group_indicators(self, design: Floats) -> csr_array:
        """Return (n, groups), with 1 where a patient is in a group that has a random effect."""
        raise NotImplementedError

    def with_smoothing(self, smoothing: Floats) -> Self:
        """Return the model as it predicts once the λ of each of its `penalties` is known."""
        return self

    def refined(self, params: Floats, design: Floats, years: Floats) -> "Model | None":
        """Check the numerical integration of the hazard at these parameters.

        Return this model if it is accurate, one with more nodes if not, and None if there is no
        finer one to try.
        """
        return self

    def penalized_columns(self, design: Floats) -> Floats:
        """Return the standardised covariate that each of the `penalized` parameters multiplies."""
        return np.empty((len(design), 0))


def log_time(years: Floats) -> Floats:
    """Return log t, kept finite at 0."""
    return np.log(np.maximum(years, TINY_TIME))


def crossprod(left: Floats, weight: Floats, right: Floats) -> Floats:
    """Return left' diag(weight) right."""
    return left.T @ (weight[:, None] * right)


def row_kron(left: Floats, right: Floats) -> Floats:
    """Return the row-wise Kronecker product of (n, a) and (n, b), as (n, a b) in column order."""
    return (left.T[:, None] * right.T).reshape(left.shape[1] * right.shape[1], len(left)).T


def join_columns(*blocks: Floats) -> Floats:
    """Return `np.hstack(blocks)` in column order, in which sums over patients are faster."""
    columns = np.empty((sum(block.shape[1] for block in blocks), len(blocks[0])))
    return np.concatenate([block.T for block in blocks], out=columns).T


def initial_line(x: Floats, y: Floats) -> tuple[float, float]:
    """Return a least-squares intercept and slope, with the slope plausible as a Weibull shape."""
    slope = float(np.clip(np.polyfit(x, y, 1)[0], 0.2, 10)) if np.ptp(x) > 1e-6 else 1.0
    return float(y.mean() - slope * x.mean()), slope

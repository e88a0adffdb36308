"""Newton's method for a penalised function that need not be concave.

The solver maximises the objective

    F(θ) = f(θ) - Σ_j ridge_j θ_j² / 2 - Σ_j lasso_j |θ_j|,

where f is usually a log-likelihood. Without the lasso, the gradient of F and minus its Hessian
(the penalised information) are

    g = ∇f - ridge ∘ θ,        A = diag(ridge) - ∇²f,

and Newton's step is A⁻¹ g. An excess hazard's likelihood is not concave everywhere, so the step
has three safeguards. With V' A V = diag(d), and v_k the columns of V, the step is

    Σ_k v_k (v_k·g) / d̃_k,        d̃_k = max(|d_k|, |v_k·g| ‖v_k‖ / trust radius).

1. Taking |d_k| makes the step go uphill where A is not positive definite.
2. The second term of d̃_k keeps the move along each v_k within the trust radius.
3. A line search halves the step until F rises by enough (Armijo's condition).

With the lasso, the step goes to the maximum of the same quadratic less the lasso's penalty.

scipy's trust-region methods are not used because they cannot step back from parameters at which
f is -∞. Those occur under a copula that is 0 on a region.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from netsurv_sk._core.arrays import Bools, Floats

MAX_STEPS = 200
MAX_HALVINGS = 30
# Parameters are logarithms, on standardised covariates, so 1 is a large but plausible move.
INITIAL_TRUST_RADIUS = 1.0
# The solver has converged once the Newton decrement is below this.
DECREMENT_TOLERANCE = 1e-10
# A step must gain this share of what the gradient predicts.
ARMIJO_SHARE = 1e-4
# Larger ridge penalties are scaled down to this before the eigendecomposition. Otherwise their
# rounding errors would exceed the small eigenvalues.
LARGEST_UNSCALED_RIDGE = 1e4
NO_BLOCK = slice(0, 0)


class Evaluation(NamedTuple):
    """A function's value at one point, with its gradient (p,) and Hessian (p, p)."""

    value: float
    gradient: Floats
    hessian: Floats


class Maximum(NamedTuple):
    """Where the solver stopped. It is a local maximum only if `converged`."""

    params: Floats
    evaluation: Evaluation  # of f, without the penalty
    penalty: float
    converged: bool

    @property
    def objective(self) -> float:
        return self.evaluation.value - self.penalty


class Information:
    """The penalised information A = diag(ridge) - hessian, diagonalised as V' A V = diag(d).

    The parameters in `diagonal_block` have no cross terms with one another, as is true of the
    levels of a random effect. They are eliminated first, and only the Schur complement of their
    block is decomposed, so thousands of them cost little. V is then `directions` followed by the
    unit vectors of the block. Its columns are orthonormal only if there is no such block and no
    large ridge.

    Attributes
    ----------
    directions : (p, p - size of the block)
        The columns of V that come from the eigendecomposition.
    curvatures : (p,)
        d. Some are negative where the objective is not concave.
    norms : (p,)
        The length of each column of V, without what the block adds to it.
    floor : float
        The smallest curvature that can be told from rounding error.
    scale : (p - size of the block,)
        The factors on the Schur complement's rows and columns; 1 but under a large ridge.
    """

    def __init__(self, hessian: Floats, ridge: Floats, diagonal_block: slice = NO_BLOCK) -> None:
        self.block = block = diagonal_block
        rest = np.delete(np.arange(len(ridge)), block)
        block_curvatures = ridge[block] - hessian.diagonal()[block]
        cross_terms = hessian[block][:, rest]
        # How the block's best values change with each of the other parameters.
        block_response = cross_terms / block_curvatures[:, None]
        schur = np.diag(ridge[rest]) - hessian[rest][:, rest] - cross_terms.T @ block_response

        self.scale = np.maximum(ridge[rest] / LARGEST_UNSCALED_RIDGE, 1) ** -0.5
        eigenvalues, eigenvectors = np.linalg.eigh(schur * self.scale * self.scale[:, None])
        unscaled = self.scale[:, None] * eigenvectors

        self.directions = np.empty((len(ridge), len(rest)))
        self.directions[rest] = unscaled
        self.directions[block] = block_response @ unscaled
        self.curvatures = np.append(eigenvalues, block_curvatures)
        self.norms = np.append(np.linalg.norm(unscaled, axis=0), np.ones(len(block_curvatures)))
        self.floor = 1e-14 * max(np.abs(eigenvalues).max(), 1)

    def project(self, vector: Floats) -> Floats:
        """Return V' vector. For a gradient, that is the derivative along each column of V."""
        return np.append(vector @ self.directions, vector[self.block])

    def combine(self, coordinates: Floats) -> Floats:
        """Return V coordinates: the change in the parameters from moves along V's columns."""
        count = self.directions.shape[1]
        step = self.directions @ coordinates[:count]
        step[self.block] += coordinates[count:]
        return step

    def inverse(self) -> Floats:
        """Return A⁻¹ = V diag(1 / d) V', with each d raised to `floor` at least."""
        curvatures = np.maximum(self.curvatures, self.floor)
        count = self.directions.shape[1]
        inverse = (self.directions / curvatures[:count]) @ self.directions.T
        diagonal = np.einsum("ii->i", inverse)  # a view that can be written to
        diagonal[self.block] += 1 / curvatures[count:]
        return inverse

    def log_determinant(self) -> float:
        """Return log |A|, for a positive definite A."""
        return float(np.log(self.curvatures).sum() - 2 * np.log(self.scale).sum())


class NewtonStep(NamedTuple):
    """A proposed step, and what it was computed from."""

    step: Floats
    decrement: float  # step' A step: the step's squared length, in standard errors
    gradient: Floats  # g
    information: Information
    damped: bool  # whether the trust radius shortened it


class LineSearch(NamedTuple):
    """The outcome of a line search. If it failed, `evaluation` is None."""

    step: Floats
    evaluation: Evaluation | None
    as_predicted: bool  # the full step was taken, and gained much of what the gradient predicted
    infeasible_trials: int  # at which f was -∞


class NewtonSolver(NamedTuple):
    """Maximises `function` less the ridge and lasso penalties, as the module describes."""

    function: Callable[[Floats], Evaluation]
    ridge: Floats  # (p,)
    lasso: Floats  # (p,)
    # A step that is smaller than this, in every parameter and in its decrement, is the last. The
    # function is not evaluated after it, which saves one pass over the data.
    step_tolerance: float = 0.0
    diagonal_block: slice = NO_BLOCK  # see `Information`
    max_steps: int = MAX_STEPS
    # After more trials than this at which f is -∞, the maximum is taken to lie on a boundary.
    max_infeasible_trials: int = 100

    def maximise(self, params: Floats, evaluation: Evaluation) -> Maximum:
        """Iterate from `params`, where the caller has found the function's `evaluation`."""
        trust_radius = INITIAL_TRUST_RADIUS
        infeasible_trials = 0
        for _ in range(self.max_steps):
            newton = self._newton_step(params, evaluation, trust_radius)

            if max(np.abs(newton.step).max(), newton.decrement) < self.step_tolerance:
                evaluation = _extrapolate(evaluation, newton.step)
                return self._finish(params + newton.step, evaluation, newton)
            if newton.decrement < DECREMENT_TOLERANCE:
                # The step is negligible. Take only those parts by which the lasso reaches 0.
                params = np.where(params + newton.step == 0, 0.0, params)
                return self._finish(params, evaluation, newton)

            search = self._line_search(params, evaluation, newton)
            if search.evaluation is None:
                break
            params, evaluation = params + search.step, search.evaluation
            trust_radius = _next_trust_radius(trust_radius, newton, search)

            infeasible_trials += search.infeasible_trials
            if infeasible_trials > self.max_infeasible_trials:
                break
        return Maximum(params, evaluation, self.penalty(params), converged=False)

    def penalty(self, params: Floats) -> float:
        return float(self.ridge @ params**2 / 2 + self.lasso @ np.abs(params))

    def free(self, params: Floats) -> Bools:
        """Return which parameters the lasso does not hold at 0."""
        return (params != 0) | (self.lasso == 0)

    def information(self, params: Floats, evaluation: Evaluation) -> Information:
        """Return the penalised information of the `free` parameters."""
        free = self.free(params)
        if free.all():
            return Information(evaluation.hessian, self.ridge, self.diagonal_block)
        return Information(evaluation.hessian[np.ix_(free, free)], self.ridge[free])

    def _newton_step(
        self, params: Floats, evaluation: Evaluation, trust_radius: float
    ) -> NewtonStep:
        """Compute the step with the first two safeguards."""
        gradient = evaluation.gradient - self.ridge * params
        has_lasso = self.lasso.any()
        if has_lasso:
            # The lasso's step needs an orthonormal V, so the ridge goes into the Hessian.
            no_ridge = np.zeros(len(params))
            information = Information(evaluation.hessian - np.diag(self.ridge), no_ridge)
        else:
            information = Information(evaluation.hessian, self.ridge, self.diagonal_block)

        projected = information.project(gradient)
        positive = np.maximum(np.abs(information.curvatures), information.floor)
        curvatures = np.maximum(positive, np.abs(projected) * information.norms / trust_radius)
        if has_lasso:
            step = _lasso_step(params, projected, information.directions, curvatures, self.lasso)
            coordinates = information.project(step)
        else:
            coordinates = projected / curvatures
            step = information.combine(coordinates)
        decrement = curvatures @ coordinates**2
        return NewtonStep(step, decrement, gradient, information, (curvatures > positive).any())

    def _line_search(
        self, params: Floats, evaluation: Evaluation, newton: NewtonStep
    ) -> LineSearch:
        """Halve the step until the objective rises by enough."""
        # Near the maximum, the gain is smaller than the rounding error of a sum over patients.
        rounding_error = 1e-13 * abs(evaluation.value)
        step = newton.step
        infeasible_trials = 0
        for halvings in range(MAX_HALVINGS):
            trial = self.function(params + step)
            if trial.value == -np.inf:
                infeasible_trials += 1
            lasso_cost = self.lasso @ (np.abs(params + step) - np.abs(params))
            ridge_cost = self.ridge @ (step * (params + step / 2))
            gain = trial.value - evaluation.value - lasso_cost - ridge_cost
            predicted_gain = newton.gradient @ step - lasso_cost
            if gain >= ARMIJO_SHARE * predicted_gain - rounding_error:
                # On an exact quadratic, Newton's step gains half of this linear prediction.
                as_predicted = halvings == 0 and gain > 0.4 * predicted_gain
                return LineSearch(step, trial, as_predicted, infeasible_trials)
            step = step / 2
        return LineSearch(step, None, False, infeasible_trials)

    def _finish(self, params: Floats, evaluation: Evaluation, newton: NewtonStep) -> Maximum:
        """Report a stationary point, which counts as converged unless it is a saddle."""
        information = newton.information
        if self.lasso.any():  # the curvature in a parameter that is held at 0 does not matter
            information = self.information(params, evaluation)
        is_concave = bool(information.curvatures.min() > -1e-6)
        return Maximum(params, evaluation, self.penalty(params), converged=is_concave)


def _next_trust_radius(trust_radius: float, newton: NewtonStep, search: LineSearch) -> float:
    """Double the radius while it alone holds back good steps, and otherwise reset it.

    Nearly collinear columns need long steps, along which the objective is nearly linear.
    """
    if newton.damped and search.as_predicted and newton.information.curvatures.min() > 0:
        return 2 * trust_radius
    return INITIAL_TRUST_RADIUS


def _extrapolate(evaluation: Evaluation, step: Floats) -> Evaluation:
    """Return the function after a small `step`, by its second-order Taylor expansion."""
    gradient_change = evaluation.hessian @ step
    gain = float((evaluation.gradient + gradient_change / 2) @ step)
    return Evaluation(
        evaluation.value + gain, evaluation.gradient + gradient_change, evaluation.hessian
    )


def _lasso_step(
    params: Floats, projected: Floats, directions: Floats, curvatures: Floats, lasso: Floats
) -> Floats:
    """Return the step to the maximum of the quadratic less the lasso's penalty.

    With V the orthonormal `directions`, D = diag(curvatures) and `projected` = V'g, the new
    parameters β minimise ‖D^½ V'β - y‖² / 2 + Σ lasso_j |β_j|, where y = D^½ V'θ + D^-½ V'g.
    The dual of that is least squares within bounds, which scipy solves exactly:

        minimise ‖D^-½ V'u - y‖² over |u_j| ≤ lasso_j;  then β = V D^-½ (y - D^-½ V'u).

    β_j is 0 wherever u_j is strictly inside its bounds.
    """
    penalised = np.flatnonzero(lasso)
    root = np.sqrt(curvatures)
    target = root * (directions.T @ params) + projected / root
    matrix = directions[penalised].T / root[:, None]
    dual = lsq_linear(matrix, target, (-lasso[penalised], lasso[penalised]), "bvls", tol=1e-14)
    new_params = directions @ ((target - matrix @ dual.x) / root)
    new_params[penalised[dual.active_mask == 0]] = 0
    return new_params - params

"""Choosing the smoothing parameters, by the Laplace-approximate marginal likelihood (LAML).

A model with smooths or random effects maximises l(β) - β'Sβ / 2, where l is the log-likelihood
and S = Σ_j λ_j S_j. The log smoothing parameters ρ = log λ maximise

    V(ρ) = l(β̂) - β̂'Sβ̂ / 2 + log |S|₊ / 2 - log |H + S| / 2,

where β̂ is the penalised estimate under ρ, H is the observed information, and |S|₊ is the product
of the positive eigenvalues (Wood, Pya and Säfken, 2016; Fauvernier and others, 2019). H and ρ
are Wood's symbols here, not the cumulative hazard and the shape. S⁻ is the pseudo-inverse of S.

Evaluating l takes a pass over the data, so two steps alternate:

1. Replace l by its quadratic expansion around the current β̂, and maximise V for that.
2. Move ρ towards that maximum, and find the new β̂ with the true l.

Step 1 leaves out how H changes with ρ, which would need third derivatives. Wood and Fasiolo's
Fellner-Schall update does the same, and the two converge to the same point.

Every S_j is diagonal (see `PenalisedSpline`). The array `roughness`, of shape (penalties,
parameters), holds their diagonals, so this module need not know what is being smoothed.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._likelihood.newton import Evaluation, Information, Maximum, NewtonSolver

# At λ = 10, a group's effect or a spline's smoothest curved part has a prior SD of 0.3.
INITIAL_LOG_SMOOTHING = np.log(10.0)
# A slight ridge on ρ. Without it, ρ would rise for ever once a smooth has become a line.
LOG_SMOOTHING_RIDGE = 1e-4
# The alternation has converged when step 1 promises a smaller gain in V.
GAIN_TOLERANCE = 1e-4
MAX_ROUNDS = 60
# The limits of step 1, in Newton steps and in each ρ. Further away the expansion is not trusted.
STEPS_PER_ROUND = 3
MAX_MOVE = 3.0
# Step 2 gives up after so many trials at impossible parameters.
MAX_INFEASIBLE_TRIALS = 5
# In a large cohort, a penalty with this ρ matters only where data are sparse, and keeps the
# hazard from oscillating there.
WEAK_LOG_SMOOTHING = -2.0
# In a large cohort, step 2 has this loose `step_tolerance` until ρ is chosen.
LOOSE_STEP_TOLERANCE = 0.3


class MarginalLikelihood:
    """V(ρ) up to a constant, with l replaced by its quadratic expansion around `maximum`."""

    def __init__(self, solver: NewtonSolver, roughness: Floats, maximum: Maximum) -> None:
        self.ridge = solver.ridge  # the user's penalty, which has no smoothing parameter
        self.diagonal_block = solver.diagonal_block
        self.roughness = roughness
        self.params = maximum.params
        self.gradient = maximum.evaluation.gradient
        self.hessian = _made_concave(maximum.evaluation.hessian, solver.diagonal_block)

    @np.errstate(all="ignore")
    def __call__(self, log_smoothing: Floats) -> Evaluation:
        """Return V with its gradient and Hessian in ρ. With A = H + S, they are

        ∂V/∂ρ_j = λ_j (tr S⁻S_j - β̂'S_jβ̂ - tr A⁻¹S_j) / 2,
        ∂²V/∂ρ_j∂ρ_k = δ_jk ∂V/∂ρ_j
            + λ_j λ_k (β̂'S_jA⁻¹S_kβ̂ + (tr A⁻¹S_jA⁻¹S_k - tr S⁻S_jS⁻S_k) / 2).
        """
        penalties = np.exp(log_smoothing)[:, None] * self.roughness  # the diagonals of λ_j S_j
        total = penalties.sum(axis=0) + self.ridge  # the diagonal of S
        information = Information(self.hessian, total, self.diagonal_block)
        if not information.curvatures.min() > 0:
            size = len(log_smoothing)
            return Evaluation(-np.inf, np.zeros(size), -np.eye(size))

        # On a quadratic, one Newton step reaches β̂.
        inverse = information.inverse()
        step = inverse @ (self.gradient - total * self.params)
        params = self.params + step
        penalised = (self.gradient + self.hessian @ step / 2) @ step - total @ params**2 / 2
        value = penalised + (np.log(total[total > 0]).sum() - information.log_determinant()) / 2

        shares = safe_divide(penalties, total)  # the diagonals of λ_j S⁻S_j
        penalty_gradients = penalties * params  # λ_j S_j β̂
        gradient = (shares.sum(axis=1) - penalties @ (params**2 + inverse.diagonal())) / 2
        traces = penalties @ inverse**2 @ penalties.T - shares @ shares.T
        hessian = penalty_gradients @ inverse @ penalty_gradients.T + traces / 2
        return Evaluation(value, gradient, hessian + np.diag(gradient))

    def uncertainty(self, log_smoothing: Floats, k: int, drop: float) -> tuple[float, float, float]:
        """Return the standard error of ρ_k, and its lower and upper limits.

        The limits are where V has fallen by `drop` with the other ρ held, or else infinite.
        """
        at_maximum = self(log_smoothing)
        unit_vector = np.arange(len(log_smoothing)) == k

        def above_threshold(shift: float) -> float:
            value = self(log_smoothing + shift * unit_vector).value
            return max(value - at_maximum.value + drop, -1e6)  # brentq needs finite values

        def limit(furthest_shift: float) -> float:
            if above_threshold(furthest_shift) > 0:
                return np.copysign(np.inf, furthest_shift)
            return log_smoothing[k] + brentq(above_threshold, 0, furthest_shift, xtol=1e-3)

        information = LOG_SMOOTHING_RIDGE * np.eye(len(log_smoothing)) - at_maximum.hessian
        variance = np.linalg.inv(information)[k, k]
        return np.sqrt(max(variance, 0)), limit(-30), limit(15)


class SmoothingChoice(NamedTuple):
    """The chosen ρ, with the maximum of the penalised likelihood under it."""

    maximum: Maximum
    log_smoothing: Floats
    marginal_likelihood: MarginalLikelihood
    converged: bool


def with_smoothing_penalty(
    solver: NewtonSolver, roughness: Floats, log_smoothing: Floats
) -> NewtonSolver:
    """Return the solver with S added to its ridge."""
    return solver._replace(ridge=solver.ridge + np.exp(log_smoothing) @ roughness)


def choose_smoothing(
    solver: NewtonSolver,
    roughness: Floats,
    log_smoothing: Floats,
    maximum: Maximum,
    negligible_gain: float,
) -> SmoothingChoice:
    """Alternate the two steps, from `log_smoothing` and the `maximum` under it.

    `solver` maximises the likelihood without S. If step 2 fails, as when the hazard oscillates
    too fast to integrate, the last ρ that worked is kept. A penalty that is already weak is not
    weakened further for less than `negligible_gain`.
    """
    step_tolerance = LOOSE_STEP_TOLERANCE if solver.step_tolerance else 0.0
    inner_solver = solver._replace(
        step_tolerance=step_tolerance, max_infeasible_trials=MAX_INFEASIBLE_TRIALS
    )
    step_size = 1.0
    last_move = np.zeros(len(log_smoothing))
    converged = False
    for _ in range(MAX_ROUNDS):
        criterion = MarginalLikelihood(solver, roughness, maximum)
        current = criterion(log_smoothing)
        target, gain = _maximise_criterion(criterion, log_smoothing, current, negligible_gain)
        # A loosely found β̂ makes V less exact too.
        converged = gain < GAIN_TOLERANCE + step_tolerance / 30
        if converged:
            break

        move = np.clip(target - log_smoothing, -MAX_MOVE, MAX_MOVE)
        # V's Hessian is negative definite, so a positive product means that this move goes back
        # along the last one: ρ is oscillating.
        reverses = move @ current.hessian @ last_move > 0
        step_size = step_size / 2 if reverses else min(1.5 * step_size, 1)
        proposed = log_smoothing + step_size * move
        refitted = with_smoothing_penalty(inner_solver, roughness, proposed).maximise(
            maximum.params, maximum.evaluation
        )
        if maximum.converged and not refitted.converged:
            break
        log_smoothing, maximum, last_move = proposed, refitted, move

    if step_tolerance and last_move.any():  # β̂ is known only to the loose tolerance
        final_solver = with_smoothing_penalty(solver, roughness, log_smoothing)
        maximum = final_solver.maximise(maximum.params, solver.function(maximum.params))
    return SmoothingChoice(maximum, log_smoothing, criterion, converged)


def _maximise_criterion(
    criterion: MarginalLikelihood,
    log_smoothing: Floats,
    current: Evaluation,
    negligible_gain: float,
) -> tuple[Floats, float]:
    """Do step 1 from `log_smoothing`, where V is `current`. Return the new ρ and its gain."""
    size = len(log_smoothing)
    solver = NewtonSolver(
        criterion, np.full(size, LOG_SMOOTHING_RIDGE), np.zeros(size), max_steps=STEPS_PER_ROUND
    )
    best = solver.maximise(log_smoothing, current)
    initial_objective = current.value - solver.penalty(log_smoothing)
    target, gain = best.params, best.objective - initial_objective
    lowest = np.minimum(log_smoothing, WEAK_LOG_SMOOTHING)
    if gain < negligible_gain and (target < lowest).any():
        target = np.maximum(target, lowest)
        gain = criterion(target).value - solver.penalty(target) - initial_objective
    return target, gain


def _made_concave(hessian: Floats, diagonal_block: slice) -> Floats:
    """Return the Hessian with the positive eigenvalues outside `diagonal_block` set to 0.

    An excess hazard's likelihood can be convex in some direction. H + S would then be singular
    at some ρ, near which V has no upper bound.
    """
    others = np.delete(np.arange(len(hessian)), diagonal_block)
    cells = np.ix_(others, others)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(hessian[cells]))
    if eigenvalues[-1] <= 0:
        return hessian
    hessian = hessian.copy()
    hessian[cells] -= (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
    return hessian

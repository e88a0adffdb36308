"""The generalised equation's derivatives with respect to the patients' weights.

A patient's weight changes each sum directly. It also changes y = Λ_E, on which all later weights
a, b and c depend. So the derivative of a sum S in a step is

    dS = (∂S at a fixed y) + (∂S / ∂y) dy,

where dy follows a linear recurrence: at a step's end it is a multiple of dy at the step's start,
plus a combination of that step's direct changes. The solver supplies each ∂S / ∂y, from the
derivatives of the surface's polynomials.

Here y at each step's start is treated as one more variable, beside the sums at a fixed y. The
adjoint then runs the recurrence backwards, and takes what results to the patients through the
adjoints in `binning`.

D is the weighted number at risk and G the integral behind the population term, as in `solver`. A
name like `in_y` holds derivatives with respect to y.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints, safe_divide
from netsurv_sk._core.compile import kernel
from netsurv_sk._kernels.adjoint import AdjointBlock, AdjointPass
from netsurv_sk._kernels.autodiff import Differentiable, as_variables, value_of
from netsurv_sk._kernels.copula.binning import (
    N_POWERS,
    adjoint_of_pieces,
    adjoint_of_points,
    running_monomials,
)
from netsurv_sk._kernels.copula.cases import scaled_grids
from netsurv_sk._kernels.copula.equation import (
    AT_RISK,
    DEATH,
    POPULATION,
    EquationSolution,
    StepSum,
    solve,
)
from netsurv_sk._kernels.copula.moments import WeightedSet, block_starts, rows_by_block
from netsurv_sk._kernels.copula.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.copula.surface import bins_covering
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import logarithmic_mean

# The positions of D after the jump and of Σ dN / a among the sums of `solve_differentiable`.
D_AFTER, DEATHS = 2, 3


def solve_differentiable(
    grid: Grid,
    copulas: Sequence[Copula],
    wanted: Sequence[StepSum],
    with_population_term: bool,
    factors: Sequence[float] = (1.0,),
) -> list[EquationSolution]:
    """Do as `solve`, but return the sums and the population term as `Differentiable` values."""
    weight = grid.cohort.weight
    start, end = WeightedSet("start", weight), WeightedSet("end", weight)
    reported = [
        StepSum(start, AT_RISK, STEP_START),
        StepSum(end, AT_RISK, BEFORE_JUMP),
        StepSum(end, AT_RISK, AFTER_JUMP),
        StepSum(WeightedSet("exits", weight * grid.cohort.event), DEATH, AFTER_JUMP),
        *wanted,
    ]
    # D and G at both ends of the step give the population term's rate, at each of two values of y.
    for_rates = [
        StepSum(rows, integrand, stage)
        for stage in ((STEP_START, BEFORE_JUMP) if with_population_term else ())
        for integrand in (AT_RISK, POPULATION)
        for rows in (start, end)
    ]
    in_y = [s._replace(integrand=s.integrand._replace(differentiated=True)) for s in reported]
    solutions = solve(grid, copulas, [*reported, *for_rates, *in_y], with_population_term, factors)
    return [
        _with_derivatives(_SumsAndEstimate(scaled, [*reported, *for_rates], each), len(reported))
        for scaled, each in zip(scaled_grids(grid, factors), solutions, strict=True)
    ]


def _with_derivatives(variables: "_SumsAndEstimate", n_reported: int) -> EquationSolution:
    """Linearise one step of the equation in the `variables`, for all steps at once.

    Only the derivatives of what is computed here matter. The values remain the solver's.
    """
    solution = variables.solution
    n_direct = len(variables.sums)
    *direct, y_start = as_variables(variables, *solution.sums[:n_direct], variables.y[STEP_START])
    in_y = solution.sums[n_direct:]

    # From here on, each y stands for its change dy.
    y_before = y_start
    for_rates = direct[n_reported:]
    if for_rates:
        first_rate, last_rate = _population_rate(*for_rates[:4]), _population_rate(*for_rates[4:])
        # Within a step, dy / dt = -rate(y) does not involve t. A small change in y at its start is
        # therefore multiplied by rate(y at the end) / rate(y at the start). The direct change in
        # the rate is integrated by the trapezoidal rule.
        growth = safe_divide(value_of(last_rate), value_of(first_rate), empty=1.0)
        y_before = growth * y_start - (growth * first_rate + last_rate) / 2

    # y_after = y_before + jump(y_after) is differentiated implicitly.
    jump = safe_divide(direct[DEATHS], direct[D_AFTER])
    jump_in_y = safe_divide(
        in_y[DEATHS] - value_of(jump) * in_y[D_AFTER], value_of(direct[D_AFTER])
    )
    y_after = (y_before + jump) / (1 - jump_in_y)
    variables.set_recurrence(y_after)

    y_at_stage = y_start, y_before, y_after
    d_start, d_before, d_after, _, *wanted = (
        replace(at_fixed_y + derivative * y_at_stage[each.stage], value=at_fixed_y.value)
        for at_fixed_y, derivative, each in zip(direct, in_y, variables.sums, strict=False)
    )
    return solution._replace(
        at_risk=d_after,
        at_risk_range=(d_start, d_before),
        population_term=replace(y_start - y_before, value=solution.population_term),
        sums=wanted,
    )


def _population_rate(d_start: Floats, d_end: Floats, g_start: Floats, g_end: Floats) -> Floats:
    """Return a step's population term at a fixed y, from D and G as the solver defines them."""
    return safe_divide(g_end - g_start, logarithmic_mean(d_start, d_end))


class _SumsAndEstimate:
    """`LinearSums` whose variables are the `sums` at a fixed y, and last y at each step's start."""

    def __init__(self, grid: Grid, sums: list[StepSum], solution: EquationSolution) -> None:
        self.grid = grid
        self.cohort = grid.cohort
        self.sums = sums
        self.solution = solution
        self.n_sums = len(sums) + 1
        y_start = np.append(0, solution.y[:-1])
        # (stage, n_steps)
        self.y = np.nan_to_num([y_start, y_start - solution.population_term, solution.y])

    def set_recurrence(self, y_after: Differentiable) -> None:
        """Record how y at each step's end depends on that step's variables."""
        self._y_derivatives = y_after.derivatives_in(self)

    def adjoint(self, derivatives: Floats, stops: Ints) -> Iterator[Floats]:
        grid = self.grid
        # Stops past a failure of the equation all repeat the result of the last solved step.
        n_solved = np.isfinite(self.solution.y).sum()
        last_solved = [max(n_solved - 1, 0)] if stops[-1] >= n_solved else []
        solved_stops = np.union1d(stops[stops < n_solved], last_solved).astype(np.intp)
        adjoint_pass = AdjointPass(grid, np.array(block_starts(grid)), solved_stops)

        # y at the end of a segment is added as a last output, since it carries a patient's
        # influence on into the next segment.
        from_step_end, from_segment_start = _propagate(
            self._y_derivatives[-1],
            np.ascontiguousarray(derivatives[:, -1]),
            adjoint_pass.segment_starts,
        )
        # (n_outputs + 1, len(self.sums), n_steps): each sum's effect, directly and through y
        effects = np.concatenate([derivatives[:, :-1], np.zeros((1, len(self.sums), len(grid)))])
        effects += from_step_end[:, None] * self._y_derivatives[:-1]

        starts = [*adjoint_pass.block_starts, len(grid) + 1]
        entering = rows_by_block(grid.first_step, starts)
        leaving = rows_by_block(grid.last_step, starts)
        total = np.zeros((len(effects), len(self.cohort)))
        n_yielded = 0
        for b, block in enumerate(adjoint_pass.blocks()):
            by_segment = self._block_adjoint(adjoint_pass, block, effects, entering[b], leaving[b])
            for segment, part in zip(block.segments, by_segment, strict=True):
                part += from_segment_start[:, segment, None] * total[-1]
                total[-1] = 0  # the influence on y is now all in `part`
                total += part
                if adjoint_pass.ends_at_stop[segment]:
                    n_yielded += 1
                    yield total[:-1]
        yield from [total[:-1]] * (len(stops) - n_yielded)

    def _block_adjoint(
        self,
        adjoint_pass: AdjointPass,
        block: AdjointBlock,
        effects: Floats,
        entering: Ints,
        leaving: Ints,
    ) -> Floats:
        """Return what each row adds within one `block`: (n_segments, len(effects), n_rows)."""
        grid, cohort = self.grid, self.cohort
        out = np.zeros((len(block.segments), len(effects), len(cohort)))
        segment = block.points.segment[block.start_point]
        x_bins = self._x_bins(block.steps)
        edges = self.solution.x_edges[x_bins.start : x_bins.stop + 1]

        by_set = {}
        for (over, weight), g in self._polynomials(effects[..., block.steps], block.steps, x_bins):
            if over == "start":
                rows, step, x = entering, grid.first_step, cohort.cumulative_hazard_at_entry
            else:
                rows, step, x = leaving, grid.last_step, cohort.cumulative_hazard_at_exit
            factor = weight[rows] / cohort.weight[rows]
            own_step = step[rows] - block.steps.start
            adjoint_of_points(rows, own_step, x[rows], factor, segment, edges, g, out)
            by_set[over] = g

        g = block.on_points(by_set["start"], by_set["end"])
        running_sums = running_monomials(g, block.points.years)
        adjoint_pass.for_pieces(block, adjoint_of_pieces, edges, g, running_sums, out)
        return out

    def _x_bins(self, steps: slice) -> slice:
        """Return the bins of x that the solver used in these `steps`."""
        ranges = [
            (each.lowest, each.highest)
            for each in self.solution.block_ranges
            if each.steps.start < steps.stop and each.steps.stop > steps.start
        ]
        extremes = np.array(ranges or [(0, 0)])
        return bins_covering(self.solution.x_edges, extremes.min(), extremes.max())

    def _polynomials(
        self, effects: Floats, steps: slice, x_bins: slice
    ) -> list[tuple[WeightedSet, Floats]]:
        """Return each set of rows with Σ effect · integrand over its sums, as polynomials in x.

        Their shape is (n_steps, len(effects), n_bins, N_POWERS).
        """
        surface = self.solution.surface
        at_stage = [surface.at(y[steps], self.solution.x_edges, x_bins) for y in self.y]
        totals: dict[str | int, tuple[WeightedSet, Floats]] = {}
        for effect, (rows, integrand, stage) in zip(effects.swapaxes(0, 1), self.sums, strict=True):
            # Sets of exits differ in their weights. The two risk sets are always needed.
            key = id(rows) if rows.over == "exits" else rows.over
            if effect.any() or rows.over != "exits":
                polynomials = at_stage[stage][surface.integrands.index(integrand)]
                part = effect.T[:, :, None] * polynomials[:, None]
                totals[key] = rows, (totals[key][1] + part if key in totals else part)
        return [(rows, g.reshape(*g.shape[:2], -1, N_POWERS)) for rows, g in totals.values()]


@kernel
def _propagate(growth: Floats, derivatives: Floats, segment_starts: Ints) -> tuple[Floats, Floats]:
    """Return the effect of a change in y on each output by the end of the same segment.

    `growth` is the derivative of y at each step's end in y at its start. `derivatives`, of shape
    (n_outputs, n_steps), are those of the outputs' increments in y at the step's start. The results
    have a last row for y itself. The first is for a change at each step's end, and the second for
    a change at each segment's start.
    """
    n_outputs = len(derivatives)
    from_step_end = np.zeros((n_outputs + 1, len(growth)))
    from_segment_start = np.zeros((n_outputs + 1, len(segment_starts)))
    for output in range(n_outputs + 1):
        for segment in range(len(segment_starts) - 1):
            effect = 0.0 if output < n_outputs else 1.0
            for k in range(segment_starts[segment + 1] - 1, segment_starts[segment] - 1, -1):
                from_step_end[output, k] = effect
                own = derivatives[output, k] if output < n_outputs else 0.0
                effect = effect * growth[k] + own
            from_segment_start[output, segment] = effect
    return from_step_end, from_segment_start

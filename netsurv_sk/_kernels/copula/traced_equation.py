"""The generalised equation, traced.

A patient moves each sum directly, and also through y = Λ_E, on which all later weights depend.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats, Ints, ratio
from netsurv_sk._core.compile import kernel
from netsurv_sk._kernels.copula.binning import ORDER
from netsurv_sk._kernels.copula.cases import scaled_grids
from netsurv_sk._kernels.copula.equation import AT_RISK, DEATH, POPULATION, Solution, Tally, solve
from netsurv_sk._kernels.copula.moments import Channel, block_starts, by_block
from netsurv_sk._kernels.copula.solver import AFTER_JUMP, BEFORE_JUMP, STEP_START
from netsurv_sk._kernels.copula.surface import bins_over
from netsurv_sk._kernels.copula.transpose import read_bins, read_points, running_products
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.independent.weighted import log_mean
from netsurv_sk._kernels.traced import Traced, plain, trace
from netsurv_sk._kernels.transpose import Walk, on_rows


def solve_traced(
    grid: Grid,
    copulas: Sequence[Copula],
    tallies: Sequence[Tally],
    drifts: bool,
    factors: Sequence[float] = (1.0,),
) -> list[Solution]:
    """As `solve`, with `Traced` sums."""
    weight = grid.cohort.weight
    start, end = Channel("start", weight), Channel("end", weight)
    moving = [
        Tally(start, AT_RISK, STEP_START),
        Tally(end, AT_RISK, BEFORE_JUMP),
        Tally(end, AT_RISK, AFTER_JUMP),
        Tally(Channel("exits", weight * grid.cohort.event), DEATH, AFTER_JUMP),
        *tallies,
    ]
    falling = [
        Tally(channel, integrand, moment)
        for moment in ((STEP_START, BEFORE_JUMP) if drifts else ())
        for integrand in (AT_RISK, POPULATION)
        for channel in (start, end)
    ]
    slopes = [each._replace(integrand=each.integrand._replace(slope=True)) for each in moving]
    solutions = solve(grid, copulas, [*moving, *falling, *slopes], drifts, factors)
    return [
        _traced(_Feedback(own, [*moving, *falling], each), len(moving))
        for own, each in zip(scaled_grids(grid, factors), solutions, strict=True)
    ]


def _traced(source: "_Feedback", count: int) -> Solution:
    """Only the slopes of what is worked out here matter: the values are the solver's."""
    solution, known = source.solution, len(source.tallies)
    *sums, y_start = trace(source, *solution.tallies[:known], source.y[STEP_START])
    y_before = y_start
    if falling := sums[count:]:
        first, last = (ratio(d - c, log_mean(a, b)) for a, b, c, d in (falling[:4], falling[4:]))
        # In an equation that is free of time, a change grows as the speed does.
        growth = ratio(plain(last), plain(first), empty=1.0)
        y_before = growth * y_start - (growth * first + last) / 2
    along_y, jump = solution.tallies[known:], ratio(sums[3], sums[2])
    y_after = (y_before + jump) / (1 - ratio(along_y[3] - plain(jump) * along_y[2], plain(sums[2])))
    source.link(y_after)
    y = y_start, y_before, y_after
    start, before, after, _, *tallies = (
        replace(direct + slope * y[tally.moment], value=direct.value)
        for direct, slope, tally in zip(sums, along_y, source.tallies, strict=False)
    )
    drift = replace(y_start - y_before, value=solution.drift)
    return solution._replace(at_risk=after, span=(start, before), drift=drift, tallies=tallies)


class _Feedback:
    """The `tallies` at a fixed y, and then y itself as each step starts."""

    def __init__(self, grid: Grid, tallies: list[Tally], solution: Solution) -> None:
        self.grid, self.cohort, self.tallies, self.solution = grid, grid.cohort, tallies, solution
        start = np.append(0, solution.y[:-1])
        self.size, self.y = (
            len(tallies) + 1,
            np.nan_to_num([start, start - solution.drift, solution.y]),
        )

    def link(self, y_after: Traced) -> None:
        """Say how y at each step's end depends on that step's sums."""
        self._onwards = y_after.slopes_in(self)

    def follow(self, slopes: Floats, stops: Ints) -> Iterator[Floats]:
        grid, cohort, edges = self.grid, self.cohort, self.solution.x_edges
        # A curve that has ended is followed no further.
        known = np.isfinite(self.solution.y).sum()
        within = np.union1d(
            stops[stops < known], [max(known - 1, 0)] if stops[-1] >= known else []
        ).astype(np.intp)
        walk = Walk(grid, np.array(block_starts(grid)), within)
        carried, passed = _carry(self._onwards[-1], np.ascontiguousarray(slopes[:, -1]), walk.cuts)
        # The last target is y.
        direct = np.concatenate([slopes[:, :-1], np.zeros((1, self.size - 1, len(grid)))])
        direct += carried[:, None] * self._onwards[:-1]
        starts = [*walk.starts, len(grid) + 1]
        entering, leaving = by_block(grid.first, starts), by_block(grid.last, starts)
        total, given = np.zeros((len(direct), len(cohort))), 0
        for block, (steps, segments, span, rows) in enumerate(walk.blocks()):
            out, owner = np.zeros((len(segments), *total.shape)), span.segment[rows]
            bins = self._bins(steps)
            window, staying = edges[bins.start : bins.stop + 1], {}
            for (over, weight), laid in self._polynomials(direct[..., steps], steps, bins):
                who, step, x = leaving[block], grid.last, cohort.cumulative_hazard_at_exit
                if over == "start":
                    who, step, x = entering[block], grid.first, cohort.cumulative_hazard_at_entry
                factor = weight[who] / cohort.weight[who]
                read_points(who, step[who] - steps.start, x[who], factor, owner, window, laid, out)
                staying[over] = laid
            laid = on_rows(rows, staying["start"], staying["end"])
            walk.read_pieces(
                read_bins, steps, span, window, laid, running_products(laid, span.years), out
            )
            for segment, part in zip(segments, out, strict=True):
                part += passed[:, segment, None] * total[-1]
                total[-1] = 0
                total += part
                if walk.wanted[segment]:
                    given += 1
                    yield total[:-1]
        yield from [total[:-1]] * (len(stops) - given)

    def _bins(self, steps: slice) -> slice:
        """The bins of x that the solver had for these steps."""
        spans = np.array(
            [
                span
                for first, stop, *span in self.solution.spans
                if first < steps.stop and stop > steps.start
            ]
            or [[0, 0]]
        )
        return bins_over(self.solution.x_edges, spans.min(), spans.max())

    def _polynomials(
        self, direct: Floats, steps: slice, bins: slice
    ) -> list[tuple[Channel, Floats]]:
        """For each channel, Σ slope · integrand as polynomials in x: (step, target, bin, power)."""
        surface = self.solution.surface
        found: dict[Any, tuple[Channel, Floats]] = {}
        values = [surface.at(y[steps], self.solution.x_edges, bins) for y in self.y]
        for slope, (channel, integrand, moment) in zip(
            direct.swapaxes(0, 1), self.tallies, strict=True
        ):
            key = channel.over if channel.over != "exits" else id(channel)
            if slope.any() or key in ("start", "end"):
                part = (
                    slope.T[:, :, None]
                    * values[moment][surface.integrands.index(integrand)][:, None]
                )
                found[key] = channel, (found[key][1] + part if key in found else part)
        return [
            (channel, laid.reshape(*laid.shape[:2], -1, ORDER)) for channel, laid in found.values()
        ]


@kernel
def _carry(growth: Floats, slopes: Floats, cuts: Ints) -> tuple[Floats, Floats]:
    """What a change in y does to each target, and then to y, by the end of its segment.

    The first array is for a change as each step ends, and the second as each segment starts.
    """
    carried, passed = (
        np.zeros((len(slopes) + 1, len(growth))),
        np.zeros((len(slopes) + 1, len(cuts))),
    )
    for c in range(len(carried)):
        for segment in range(len(cuts) - 1):
            effect = 0.0 if c < len(slopes) else 1.0
            for k in range(cuts[segment + 1] - 1, cuts[segment] - 1, -1):
                carried[c, k] = effect
                effect = effect * growth[k] + (slopes[c, k] if c < len(slopes) else 0.0)
            passed[c, segment] = effect
    return carried, passed

"""Σ_i weight_i exp(power · Λ_Pi(t)) over those who stay at risk at each time, and its adjoint.

To stay at a time is to be at risk both up to it and just after it.
Summed directly, this would cost patients × times. Here it costs person-years plus times.

On a piece of follow-up (see `pieces`), Λ_Pi(t) = intercept + rate · t. Take a block of times
t = centre + radius · τ, with τ from -1 to 1, and a reference rate ρ. Then

    exp(power · Λ_Pi(t)) = exp(power · Λ_Pi(centre)) · exp(power · ρ · (t - centre)) · exp(r τ),

with r = power · (rate - ρ) · radius. The first factor belongs to the piece and the second to the
time. The block is short enough that the third is a Taylor series of 13 terms, so the sum over
patients needs only the sums of each term's coefficient. A piece adds its coefficients to an array
of differences where it ends and subtracts them where it starts, and one running sum over that
array gives the coefficients at every time.

The running sum goes backwards in time. Without late entry, patients then only join it, so a huge
weight is never subtracted from small ones.

Patients are summed in separate classes, for two reasons. Those who meet high rates need short
blocks, which would slow the others. And late entrants do leave the running sum, so they are kept
with those of a similar weight.
"""

from collections.abc import Iterator
from functools import reduce
from operator import iadd

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.compile import ZERO, kernel, leaf
from netsurv_sk._core.progress import report_progress
from netsurv_sk._core.threads import CHUNK, thread_map
from netsurv_sk._kernels.adjoint import (
    AdjointPass,
    TimePoints,
    add_series_by_segment,
    centre_and_radius,
)
from netsurv_sk._kernels.grid import Grid
from netsurv_sk._kernels.pieces import (
    CURSOR,
    PIECE,
    keep_unfinished,
    max_pieces_per_patient,
    split_follow_up,
    start_cursors,
)
from netsurv_sk._kernels.search import TimeIndex, count_before
from netsurv_sk._kernels.simd import (
    WIDTH,
    ZEROS,
    aligned,
    element,
    exp,
    load,
    move,
    powers,
    store,
    vector,
    vector_sum,
)
from netsurv_sk._population.lexis import Lexis, LifeLines, integrate

N_TERMS = 13
MAX_ARGUMENT = 0.65  # of |r|, at which the series errs by 1e-12

# A row of differences is two SIMD vectors. The first holds terms 0 to 7 of the series. The second
# holds terms 8 to 12 and then, at these indices, the number of pieces and the intercept and the
# slope of Σ weight · Λ_Pi.
ROW = 2 * WIDTH
COUNT, INTERCEPT, SLOPE = 5, 6, 7
IS_HIGH_TERM = tuple(float(q < N_TERMS) for q in range(WIDTH, ROW))
INVERSE_FACTORIALS = 1 / np.cumprod([1.0, *range(1, ROW)]) * (np.arange(ROW) < N_TERMS)

# A patient's class is RATE_CLASSES × (their class of weight at entry) + (their class of rate).
RATE_CLASSES = 8
USUAL_RATE = 0.25  # per year: the top of the lowest class of rate; each next top is 4 times as high
LOG_WEIGHT_RANGE = 4.0  # how far the log weights at entry can differ within one class
NO_CLASS = 2**15  # above every class

PIECES_AT_ONCE = 512
PAUSE_AFTER = 2**23  # the work in one call of the kernel: patients plus times, summed over blocks
ADJOINT_TERMS = 2 * WIDTH  # of the adjoint's series, which errs by 1e-13 for arguments up to 1


def sum_staying(grid: Grid, weight: Floats, power: int) -> Floats:
    """Return two sums at each time k, over the rows at risk in both steps k and k + 1.

    They are Σ weight · exp(power · Λ_Pi) and Σ weight · Λ_Pi, in an array of shape
    (2, *grid.times.shape). On the way it finds the cohort's Λ_Pi at exit, if that is not known.
    """
    cohort = grid.cohort
    years = grid.years
    lexis, lines = cohort.population.rates.lexis, cohort.population.life_lines
    classes = _classes_at_entry(cohort, weight, power)
    # The reference rate ρ is half of a class's highest rate, which keeps |rate - ρ| least. It is 0
    # if the rates can be negative, as in a difference of two tables.
    reference_share = 0.0 if cohort.population.rates.lowest < 0 else 0.5
    longest_block = min(len(grid), max(2**14, len(grid) // 16))  # for the cache, and for memory
    piece_room = PIECES_AT_ONCE + max_pieces_per_patient(lexis)
    # On a small cohort, threads gain only if each makes one long call. So if Λ_Pi at exit is not
    # known yet, the kernel finds it, in place of a call of its own.
    exit_known = cohort.knows_cumulative_hazard
    if exit_known:
        at_exit, highest_rate = cohort.cumulative_hazard_and_highest_rate
    else:
        at_exit, highest_rate = np.empty((2, len(cohort)))

    def sum_chunk(rows: slice) -> Floats:
        n_rows = len(classes[rows])
        out = np.zeros((2, grid.times.size))
        arguments = (
            lexis,
            years,
            lines.take(rows),
            grid.batch_index[rows],
            grid.first_step[rows],
            grid.last_step[rows],
            weight[rows],
            classes[rows],
            exit_known,
            at_exit[rows].reshape(-1, 1),
            highest_rate[rows],
            float(power),
            reference_share,
            aligned(n_rows, dtype=np.intp),
            aligned(n_rows, dtype=CURSOR),
            aligned(piece_room, dtype=PIECE),
            aligned(max(piece_room, longest_block)),
            aligned(longest_block + 1, ROW),
            out,
        )
        # Python can neither interrupt a kernel nor show its progress, so a long one pauses.
        state = _sum_series(*arguments, PAUSE_AFTER, 0, -1, 0, 0)
        while state[0] < n_rows:
            report_progress()
            state = _sum_series(*arguments, PAUSE_AFTER, *state)
        return out

    # Each chunk passes over the whole grid, so a long grid gets few chunks.
    row_chunks = grid.row_chunks(max(CHUNK, len(grid) // 2 + 1), smallest=2000)
    sums = reduce(iadd, thread_map(sum_chunk, row_chunks))
    cohort.keep_cumulative_hazard(at_exit, highest_rate)
    return sums.reshape(2, *grid.times.shape)


def _classes_at_entry(cohort: Cohort, weight: Floats, power: int) -> Ints:
    """Return each row's class by the size of its term at entry, before its rate is counted."""
    if cohort.entry is None or not power:
        return np.zeros(len(cohort), dtype=np.int16)
    log_term = np.log(np.maximum(weight, 1e-300)) + power * cohort.cumulative_hazard_at_entry
    return RATE_CLASSES * ((log_term - log_term.min()) / LOG_WEIGHT_RANGE).astype(np.int16)


@kernel
def _sum_series(
    lexis: Lexis,
    years: TimeIndex,
    lines: LifeLines,
    batch_index: Ints,
    first_step: Ints,
    last_step: Ints,
    weight: Floats,
    classes: Ints,
    exit_known: bool,
    at_exit: Floats,
    highest_rate: Floats,
    power: float,
    reference_share: float,
    members: Ints,
    cursors: np.ndarray,
    pieces: np.ndarray,
    factors: Floats,
    differences: Floats,
    out: Floats,
    budget: int,
    first_row: int,
    current_class: int,
    block_start: int,
    n_cursors: int,
) -> tuple[int, int, int, int]:
    """Add these rows' terms to `out`: cohort by cohort, class by class, and block by block.

    `members`, `cursors`, `pieces`, `factors` and `differences` are working memory. The last must
    be zero, and is left so. The reference rate is `reference_share` of the class's highest rate.
    `at_exit`, of shape (n_rows, 1), and `highest_rate` are filled here unless `exit_known`. `out`
    holds the two sums of `sum_staying`, on the flattened grid.

    The last four arguments say where to go on from, and are (0, -1, 0, 0) at the start. They are
    returned once the `budget` of work is spent. When all is done, `first_row` is the number of
    rows.
    """
    if current_class < 0:
        if not exit_known:
            for i in range(len(last_step)):
                at_exit[i, 0] = years.times[batch_index[i], last_step[i]]
            integrate(lexis, lines, at_exit, at_exit, highest_rate)  # times become Λ_Pi in place
        # Add the class of rate to each row's class.
        for i in range(len(classes)):
            rate = highest_rate[i] * abs(power)
            while rate > USUAL_RATE and classes[i] % RATE_CLASSES < RATE_CLASSES - 1:
                rate /= 4
                classes[i] += 1
        current_class = 0

    while first_row < len(classes):
        # List the members of this class in this cohort, and find the next class that it has.
        cohort = np.int64(batch_index[first_row])
        n_members = 0
        next_class = NO_CLASS
        i = first_row
        while i < len(classes) and batch_index[np.uint64(i)] == cohort:
            own = classes[np.uint64(i)]
            members[np.uint64(n_members)] = i  # always written, which avoids a branch
            n_members += own == current_class
            later = own if own > current_class else next_class
            next_class = later if later < next_class else next_class
            i += 1

        peak = 0.0
        stop = 0
        for j in range(n_members):
            peak = highest_rate[members[j]] if highest_rate[members[j]] > peak else peak
            stop = last_step[members[j]] if last_step[members[j]] > stop else stop
        if not block_start:
            n_cursors = n_members
            start_cursors(
                lexis,
                lines,
                batch_index,
                first_step,
                last_step,
                weight,
                members[:n_cursors],
                cursors,
            )

        reference_rate = peak * reference_share
        grid = years.times[cohort]
        offset = cohort * years.times.shape[1]
        while block_start < stop:
            if budget <= 0:
                return first_row, current_class, block_start, n_cursors
            # The block is as long as the series and the memory allow, with at least one time.
            until = grid[block_start] + 2 * MAX_ARGUMENT / abs(power * (peak - reference_rate))
            block_stop = count_before(years, cohort, until) if until < grid[stop - 1] else stop
            longest_stop = block_start + len(differences) - 1
            block_stop = block_stop if block_stop <= longest_stop else longest_stop
            block_stop = block_stop if block_stop > block_start else block_start + 1

            times = grid[block_start:block_stop]
            origin = offset + block_start
            done = 0
            while done < n_cursors:
                n_advanced, n_pieces = split_follow_up(
                    lexis, years, block_start, block_stop, cursors[done:n_cursors], pieces
                )
                _add_pieces(
                    pieces[:n_pieces], factors, origin, times, power, reference_rate, differences
                )
                done += n_advanced
            _evaluate_block(differences, factors, origin, times, power, reference_rate, out)
            budget -= n_cursors + len(times)
            n_cursors = keep_unfinished(cursors[:n_cursors], block_stop)
            block_start = block_stop

        block_start = ZERO
        current_class = next_class
        if current_class == NO_CLASS:  # go on to the next cohort of the batch
            first_row = i
            current_class = ZERO
    return first_row, current_class, block_start, n_cursors


@leaf
def _add_pieces(
    pieces: np.ndarray,
    factors: Floats,
    origin: int,
    times: Floats,
    power: float,
    reference_rate: float,
    differences: Floats,
) -> None:
    """Add each piece's row to `differences` where the piece stops, and subtract it at its start.

    The row holds weight · exp(power · Λ_Pi(centre)) · r^q for each q; `_evaluate_block` divides by
    q!. The block's `times` begin at the position `origin` of the flattened grid.
    """
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    for p in range(len(pieces)):
        factors[p] = pieces[p].intercept + pieces[p].rate * centre
    for p in range(len(pieces)):  # on its own, this loop is vectorised
        factors[p] = exp(power * factors[p])
    for p in range(len(pieces)):
        piece = pieces[p]
        weight, intercept, rate = piece.weight, piece.intercept, piece.rate
        start, stop = (piece.start - origin) * ROW, (piece.stop - origin) * ROW
        r = (rate - reference_rate) * (power * radius)
        r4 = (r * r) * (r * r)
        low_terms = weight * factors[p] * powers(r)
        linear_part = vector((0.0, 0.0, 0.0, 0.0, 0.0, 1.0, weight * intercept, weight * rate))
        high_terms = r4 * r4 * vector(IS_HIGH_TERM) * low_terms + linear_part
        move(differences, start, stop, low_terms)
        move(differences, start + WIDTH, stop + WIDTH, high_terms)


@leaf
def _evaluate_block(
    differences: Floats,
    factors: Floats,
    origin: int,
    times: Floats,
    power: float,
    reference_rate: float,
    out: Floats,
) -> None:
    """Sum `differences` backwards, clearing them, and add the series at each time to `out`."""
    centre, radius = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
    scale = 1 / radius if radius > 0 else 0.0
    for k in range(len(times)):
        factors[k] = exp(power * reference_rate * (times[k] - centre))
    low_terms = high_terms = zeros = vector(ZEROS)
    store(differences, 0, zeros)
    store(differences, WIDTH, zeros)
    for k in range(len(times) - 1, -1, -1):
        low_terms = low_terms + load(differences, (k + 1) * ROW)
        high_terms = high_terms + load(differences, (k + 1) * ROW + WIDTH)
        store(differences, (k + 1) * ROW, zeros)
        store(differences, (k + 1) * ROW + WIDTH, zeros)
        if element(high_terms, COUNT) == 0:  # drop the rounding errors of those who have left
            low_terms = high_terms = zeros
        tau = (times[k] - centre) * scale
        tau4 = (tau * tau) * (tau * tau)
        low_part = low_terms * load(INVERSE_FACTORIALS, 0)
        high_part = tau4 * tau4 * high_terms * load(INVERSE_FACTORIALS, WIDTH)
        out[0, origin + k] += factors[k] * vector_sum((low_part + high_part) * powers(tau))
        out[1, origin + k] += element(high_terms, INTERCEPT) + element(high_terms, SLOPE) * times[k]


def adjoint_of_staying(
    grid: Grid, power: int, at_start: Floats, at_end: Floats, stops: Ints
) -> Iterator[Floats]:
    """Yield each row's Σ g · exp(power · Λ_Pi), over the times at which it stays at risk.

    g is the derivative of each output with respect to the sum at a time. `at_start` and `at_end`
    give it at each step's start and end, with shape (n_steps, n_outputs). Power 0 stands for Λ_Pi
    itself. There is one result of shape (n_outputs, n_rows) for each of the steps `stops`, over
    all steps through it, and the next result overwrites it.
    """
    years = grid.years.times[0]
    rate = max(grid.cohort.highest_rate.max() * abs(power), 0.1)
    # In a block of 2 / rate years the series' argument stays within 1. Memory bounds it too.
    block_of_step = np.floor(years * (rate / 2)) + np.arange(len(years)) // 2**15
    adjoint_pass = AdjointPass(grid, np.flatnonzero(np.diff(block_of_step, prepend=-1)), stops)
    total = np.zeros((at_start.shape[1], len(grid.cohort)))
    for block in adjoint_pass.blocks():
        g = block.on_points(at_start[block.steps], at_end[block.steps])
        running_sums = _running_series(g, block.points.years)
        by_segment = np.zeros((len(block.segments), *total.shape))
        adjoint_pass.for_pieces(block, _add_adjoint, float(power), g, running_sums, by_segment)
        for segment, part in zip(block.segments, by_segment, strict=True):
            total += part
            if adjoint_pass.ends_at_stop[segment]:
                yield total


@kernel
def _running_series(g: Floats, years: Floats) -> Floats:
    """Return the sums of g τ^q / q! before each point: (n_points + 1, n_outputs, n_terms)."""
    centre, radius = centre_and_radius(years)
    running_sums = np.zeros((len(g) + 1, g.shape[1], ADJOINT_TERMS))
    for k in range(len(g)):
        for output in range(g.shape[1]):
            term = g[k, output]
            for q in range(ADJOINT_TERMS):
                running_sums[k + 1, output, q] = running_sums[k, output, q] + term
                term *= (years[k] - centre) / radius / (q + 1)
    return running_sums


@kernel
def _add_adjoint(
    pieces: np.ndarray,
    points: TimePoints,
    power: float,
    g: Floats,
    running_sums: Floats,
    out: Floats,
) -> None:
    """Add each piece's sum over its points to `out`, of shape (n_segments, n_outputs, n_rows)."""
    centre, radius = centre_and_radius(points.years)
    series = np.zeros(ADJOINT_TERMS)
    for p in range(len(pieces)):
        piece = pieces[p]
        row = int(piece.weight)  # these pieces carry row numbers in place of weights
        start = points.point_of_time[piece.start - points.first_time]
        stop = points.point_of_time[piece.stop - points.first_time]
        # Λ_Pi = at_centre + slope · τ
        at_centre, slope = piece.intercept + piece.rate * centre, piece.rate * radius
        if abs(power * slope) > 1.01:  # too steep for the series, so take each point in turn
            for k in range(start, stop):
                term = np.exp(power * (piece.intercept + piece.rate * points.years[k]))
                for output in range(out.shape[1]):
                    out[points.segment[k], output, row] += g[k, output] * term
            continue
        if power == 0:
            series[0], series[1] = at_centre, slope
        else:
            low_terms = exp(power * at_centre) * powers(power * slope)
            store(series, 0, low_terms)
            store(series, WIDTH, (power * slope) ** WIDTH * low_terms)
        add_series_by_segment(points, start, stop, series, ADJOINT_TERMS, running_sums, 0, row, out)

"""Who carries a curve that runs away, and the age at which to censor them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.units import PER_YEAR, ROUNDING
from netsurv_sk._curves.curve import Note
from netsurv_sk._curves.reliability.runaway import Runaway
from netsurv_sk._kernels.grid import Grid

MOST_NAMED = 5
AGE_STEP, YOUNGEST_LIMIT = 5, 60  # years
FEWEST = 10  # a smaller risk set counts as this many: no age mends the very end of follow-up


def runaway_note(
    runaway: Runaway, grid: Grid, survival: Floats, weigh: Callable[[Floats, Floats], Floats]
) -> Note:
    """`weigh` gives the weight of a death, from net and population survival."""
    cohort, people, (start, step) = grid.cohort, grid.cohort.population, runaway
    known = np.isfinite(survival).sum()
    net = np.minimum(np.pad(survival[:known], (0, len(grid) - known), "edge"), 0.999)
    at_risk = grid.present()

    def weights(steps: Any, hazard: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return weigh(np.broadcast_to(net[steps], len(hazard)), np.exp(-hazard))

    time, text = start * (1 + 2 * ROUNDING), f"The curve runs away after time {start:g}"
    text += " and is NaN from there."
    rows, hazard = _most_exposed(grid, step)
    weight = weights(step, hazard)
    heavy = weight >= max(weight.max(initial=0) / 2, 2)
    rows = rows[heavy]
    if not weight[heavy] @ cohort.weight[rows] > at_risk[step] / 4:
        advice = "Far fewer die than the rate table expects: check that it suits these patients."
        return Note(time, text, advice=advice)
    ages = people.age[rows] + start / people.per_year
    note = Note(
        time, text, heavy_rows=tuple(zip(cohort.rows[rows].tolist(), ages.tolist(), strict=True))
    )

    # The highest round age at which no death would outweigh all who are at risk with it.
    fewest = FEWEST * cohort.weight.sum() / cohort.frequency_weight.sum()
    for years in range(int(ages.min() - 2) // AGE_STEP * AGE_STEP, YOUNGEST_LIMIT - 1, -AGE_STEP):
        unit, steps, hazard = _at_age(grid, years)
        if (unit * weights(steps, hazard) < np.maximum(at_risk[steps], fewest)).all():
            age = years * PER_YEAR[people.age_unit]
            return note._replace(advice=f"To mend it, censor with {{max_age:max_age}}={age:g}.")
    return note._replace(advice="No {max_age} mends it: use the earlier part alone.")


def _most_exposed(grid: Grid, step: int) -> tuple[Ints, Floats]:
    """The rows at risk in `step` with the highest Λ_Pi, who weigh most under any copula, and it."""
    people, rows = grid.cohort.population, grid.rows_in(step)
    time, at_exit = grid.times[step : step + 1], grid.cohort.cumulative_hazard_at_exit[rows]
    if len(rows) > MOST_NAMED:  # Λ_Pi only grows, so few can rival those who end with the most
        most = rows[at_exit.argpartition(-MOST_NAMED)[-MOST_NAMED:]]
        rows = rows[at_exit >= people.take(most).hazards_at(time).min() * (1 - ROUNDING)]
    hazard = people.take(rows).hazards_at(time)[:, 0]
    highest = np.argsort(-hazard, kind="stable")[:MOST_NAMED]
    return rows[highest], hazard[highest]


def _at_age(grid: Grid, years: int) -> tuple[Floats, Ints, Floats]:
    """For rows that could be heavy, if censored at that age: a patient's weight, step and Λ_Pi."""
    if (key := ("age", years)) not in grid.known:  # a sweep's curves share a grid
        cohort, rows = grid.cohort, np.flatnonzero(grid.cohort.cumulative_hazard_at_exit > 0.3)
        people = cohort.population.take(rows)
        ends = np.clip((years - people.age) * people.per_year, 0, cohort.time[rows])
        unit = cohort.weight[rows] / cohort.frequency_weight[rows]
        grid.known[key] = unit, grid.place(ends), people.cumulative_hazard(ends)
    return grid.known[key]

"""The definitions, computed slowly and directly. Nothing here uses the package."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import brentq

YEAR = 365.241


class People:
    """Each patient's population hazard, as a step function of time since diagnosis."""

    def __init__(self, table, cohort, until=200.0):
        strata = [c for c in table.columns if c not in ("age", "year", "rate")]
        ages, years = np.unique(table["age"]), np.unique(table["year"])
        new_years = pd.to_datetime([f"{year}-01-01" for year in years])
        rates = table.set_index([*strata, "age", "year"])["rate"].to_dict()
        self.paths = []
        for row in cohort.to_dict("records"):
            birthdays = ages - row["age"]
            new_year_times = ((new_years - row["date"]) / np.timedelta64(1, "D")).to_numpy() / YEAR
            cuts = np.unique(np.concatenate([[0, until], birthdays, new_year_times]).clip(0, until))
            hazard = [
                rates[
                    *(row[name] for name in strata),
                    ages[max((birthdays <= t).sum() - 1, 0)],
                    years[max((new_year_times <= t).sum() - 1, 0)],
                ]
                for t in (cuts[:-1] + cuts[1:]) / 2
            ]
            self.paths.append((cuts, np.append(0, np.cumsum(hazard * np.diff(cuts))), hazard))

    def cumulative(self, t):
        """Λ_P of everyone at `t`; for an array, patients by times."""
        return np.array([np.interp(t, cuts, total) for cuts, total, _ in self.paths])

    def own(self, times):
        """Each patient's Λ_P and λ_P at their own time."""
        pairs = list(zip(times, self.paths, strict=True))
        return (
            np.array([np.interp(t, cuts, total) for t, (cuts, total, _) in pairs]),
            np.array([rate[np.searchsorted(cuts, t, "right") - 1] for t, (cuts, _, rate) in pairs]),
        )

    def crossings(self):
        """Every time at which some patient enters another cell of the rate table."""
        return np.unique(np.concatenate([cuts for cuts, _, _ in self.paths]))


def columns(cohort):
    """Each row's time, whether it dies, its entry and its weight."""
    n = len(cohort)
    entry, weight = cohort.get("entry", np.zeros(n)), cohort.get("weight", np.ones(n))
    return map(np.asarray, (cohort["time"], cohort["status"] == 1, entry, weight))


def steps(cohort, times):
    """Each (start, end, at risk, dying), with time 0 as a step of its own."""
    time, died, entry, weight = columns(cohort)
    grid = np.unique(np.concatenate([[0], time, entry, times]))
    for start, end in pairwise(np.append(0, grid[grid <= max(times)])):
        at_risk = ((entry < end) | (entry == 0)) & (time >= end)
        yield start, end, weight * at_risk, weight * (at_risk & died & (time == end))


def estimate(table, cohort, times, method="pohar-perme", scale=1.0):
    """Survival, the variance of its logarithm, the cumulative hazard and Kish's size."""
    people, (time, died, _, weight) = People(table, cohort), columns(cohort)
    potential = np.full(len(cohort), np.inf)
    if method == "hakulinen":
        day = ((cohort["date"] - cohort["date"].min()) / np.timedelta64(1, "D")).to_numpy() / YEAR
        potential = np.where(died, np.maximum((day + time).max() - day, time), time)
    survival, variance, hazard, rows = 1.0, 0.0, 0.0, {}
    grid = np.append(times, potential[potential < max(times)])
    for start, end, at_risk, dying in steps(cohort, grid):
        x0, x1 = people.cumulative(start), people.cumulative(end)
        x0, x1 = (np.minimum(x, 700) for x in (x0, x1))
        w = scale * (np.exp(np.minimum(x1, 340)) if method in ("pohar-perme", "cause") else 1.0)
        w = w * np.ones(len(cohort))
        size = 0.0
        if at_risk.any():
            total = at_risk @ w
            if method == "cause":
                dying, population_term = dying * cohort["cause"].to_numpy(), 0.0
            elif method == "pohar-perme":
                population_term = np.log(total / (at_risk @ (scale * np.exp(x0))))
            elif method == "ederer2":
                population_term = at_risk @ (w * (x1 - x0)) / total
            else:
                followed = weight * w * (potential >= end)
                population_term = np.log(followed @ np.exp(-x0) / (followed @ np.exp(-x1)))
            jump = dying @ w / total
            survival *= (at_risk - dying) @ w / total * np.exp(population_term)
            variance += dying @ w**2 / total**2
            hazard += jump - population_term
            size = total**2 / (at_risk @ w**2)
        rows[end] = survival, variance, hazard, size
    return pd.DataFrame(
        [rows[t] for t in times], columns=["survival", "variance", "hazard", "size"]
    )


def generalised(table, cohort, times, copula, *, cause=False, longest=0.02):
    """The generalised equation by Runge-Kutta between all crossings, patient by patient.

    Gives a row for each step. Where a_i = 0 at u = 1, the weights at or above 1 are independence's.
    """
    people = People(table, cohort)
    cuts = np.concatenate([people.crossings(), np.arange(0, max(times), longest), times])
    plan = list(steps(cohort, cuts[cuts <= max(times)]))
    x = people.cumulative([end for _, end, _, _ in plan])
    singular = copula.partial_u(1.0, 0.5) == 0

    def weights(y, x):
        """a, b and c, where Λ_E is `y` and Λ_P is `x`."""
        u, v = np.exp(-max(y, 1e-12)), np.exp(-x)
        if y <= 0 and singular:
            return v, v, v
        return copula.partial_u(u, v), copula.partial_v(u, v) * v / u, copula.cdf(u, v) / u

    def population_rate(s, y, at_risk, x0, gain):
        """How fast Λ_E falls at the share `s` of a step, over which Λ_P adds `gain` to `x0`."""
        a, b, c = weights(y, x0 + s * gain)
        return at_risk @ (b * gain / (a * c)) / (at_risk @ (1 / c))

    def jump_at(y, at_risk, dying, x):
        """Σ (dN / a) / D, with the weights at Λ_E = `y`."""
        a, _, c = weights(y, x)
        return dying[dying > 0] @ (1 / a[dying > 0]) / (at_risk @ (1 / c))

    y, survival, variance, rows = 0.0, 1.0, 0.0, []
    for k, (_, end, at_risk, dying) in enumerate(plan):
        here = at_risk > 0
        other = dying[here] * ~cohort["cause"].to_numpy()[here] if "cause" in cohort else 0.0
        at_risk, dying = at_risk[here], dying[here] - (other if cause else 0)
        x0, x1, start, s = x[here, max(k - 1, 0)], x[here, k], y, 0.0
        args = at_risk, x0, x1 - x0
        while s < 1 and here.any() and not cause:
            k1 = population_rate(s, y, *args)
            h = min(1 - s, 0.02 * y / k1) if y > 0 and k1 > 0 else 1 - s
            k2 = population_rate(s + h / 2, y - h * k1 / 2, *args)
            k3 = population_rate(s + h / 2, y - h * k2 / 2, *args)
            y -= h * (k1 + 2 * k2 + 2 * k3 + population_rate(s + h, y - h * k3, *args)) / 6
            y, s = (0.0 if 0 < y < 1e-6 else y), s + h
        population_term, jump = start - y, 0.0
        a0, _, c0 = weights(start, x0)
        a1, _, c1 = weights(y, x1)
        if dying.any():

            def gap(size, y=y, args=(at_risk, dying, x1)):
                return jump_at(y + size, *args) - size

            trials = np.append(0, np.geomspace(1e-5, 1, 60))
            top = next(j for j, size in enumerate(trials) if gap(size) < 0)
            jump = brentq(gap, trials[top - 1], trials[top], xtol=1e-14)
        y += jump
        a, _, c = weights(y, x1)
        total, count = (at_risk @ (1 / c), at_risk.sum()) if here.any() else (np.inf, np.inf)
        survival *= (1 - jump) * np.exp(population_term)
        variance += np.sum(dying / a**2) / total**2
        rows.append(
            {
                "time": end,
                "survival": survival,
                "variance": variance,
                "population_term": population_term,
                "jump": jump,
                "D": total if here.any() else 0.0,
                "mean_D": at_risk @ (1 / c0 + 1 / c1) / 2,
                "size": (at_risk @ (1 / c1)) ** 2 / (at_risk @ c1**-2.0) if here.any() else 0.0,
                "deaths": np.sum(dying / a),
                "squares": np.sum(dying / a**2),
                "other": np.sum(other / a) / total,
                "other_variance": np.sum(other / a**2) / total**2,
                "all_cause": dying.sum() / count,
                "share": at_risk @ (a / c) / count,
                "mean_share": at_risk @ (a0 / c0 + a1 / c1) / 2 / count,
            }
        )
    return pd.DataFrame(rows).set_index("time")


def logrank(table, cohort, horizon, copula):
    """Z and its covariance for the column `group`, each group solved on the same steps."""
    times = np.concatenate([cohort["time"], cohort.get("entry", [0]), [horizon]])
    times = np.append(times, People(table, cohort).crossings())
    times = np.unique(times[times <= horizon])
    fits = [generalised(table, part, times, copula) for _, part in cohort.groupby("group")]
    total, mean, deaths, squares, population_term = (
        np.array([fit[name] for fit in fits])
        for name in ("D", "mean_D", "deaths", "squares", "population_term")
    )
    z, covariance, eye = 0.0, 0.0, np.eye(len(fits))
    for k in np.flatnonzero(total.sum(axis=0) > 0):
        share, expected = total[:, k] / total[:, k].sum(), population_term[:, k] * mean[:, k]
        z += deaths[:, k] - share * deaths[:, k].sum()
        z -= expected - mean[:, k] / mean[:, k].sum() * expected.sum()
        for g in range(len(fits)):
            covariance += np.outer(eye[g] - share, eye[g] - share) * squares[g, k]
    return z, covariance

"""A registry's methods: python benchmarks/registry.py [timing coverage small_sample funnel].

Times are the processor's, summed over threads, and the least of five calls from the raw data frame.
"""

import time
import timeit

import numpy as np
import pandas as pd
from common import replicate, run, show
from influence import DENSE_TIMES, RUNS, STANDARD, TIMES, cohort, limits
from simulations import covers, percent
from speed import MILLION, large

import netsurv_sk as ns
from netsurv_sk._analyses.funnel import against_whole
from netsurv_sk.datasets import make_cohort


def timing():
    df, rows = large(MILLION), []
    fitters = {
        "`PoharPermeFitter`": ns.PoharPermeFitter("slopop"),
        "`LifeTableFitter`": ns.LifeTableFitter("slopop"),
        "The same, Ederer II": ns.LifeTableFitter("slopop", method="ederer2"),
        "The same, monthly": ns.LifeTableFitter("slopop", breaks=1 / 12),
    }
    for name, fitter in fitters.items():
        result = "life_table_" if isinstance(fitter, ns.LifeTableFitter) else "confidence_interval_"
        call = f"fitter.fit('time', 'status', df).{result}"
        names = {"fitter": fitter, "df": df}
        seconds = min(timeit.repeat(call, timer=time.process_time, number=1, globals=names))
        rows.append({"Estimator": name, "Result": f"`{result}`", "Seconds": f"{seconds:.2f}"})
    show("A million patients", rows)


def covered(seed, period):
    df = make_cohort(2000, age=(45, 75), excess=10, censoring=20, random_state=seed)
    times = df["time"] if period else df["time"] // 1
    table = ns.LifeTableFitter("slopop").fit(times, "status", df, period=period).life_table_
    return covers(table.loc[[5, 10]], np.exp([-0.5, -1]))


def coverage():
    designs = {"Completed years": None, "Period 2004-2008": ("2004-01-01", "2008-12-31")}
    rows = []
    for name, period in designs.items():
        five, ten = 100 * np.mean(replicate(covered, 2000, period), axis=0)
        rows.append({"Follow-up": name, "5 years": f"{five:.1f}", "10 years": f"{ten:.1f}"})
    show("Coverage of the life table's 95% interval (%)", rows)


ICSS_MEANS = np.array([40, 30, 20, 10, 5])


def young_cohort(seed):
    """The cohort of `influence.standard_trial`, with the same draws."""
    rng, edges = np.random.default_rng([seed, 1]), [15, 45, 55, 65, 75, 85]
    sizes = rng.multinomial(2000, [0.15, 0.2, 0.25, 0.25, 0.15])
    return pd.concat(
        make_cohort(n, age=edges[k : k + 2], excess=float(ICSS_MEANS[k]), random_state=rng)
        for k, n in enumerate(sizes)
    )


def corrected(seed, draw, inners, standard, truth):
    df = draw(seed)
    fitters = (
        ns.AgeStandardized(inner, standard, small_sample=small)
        for inner in inners
        for small in (False, True)
    )
    fits = (fitter.fit("time", "status", df, timeline=TIMES) for fitter in fitters)
    found = (fit.confidence_interval_at_times(TIMES) for fit in fits)
    return [covers(each.set_axis(["lower", "upper"], axis=1), truth) for each in found]


def small_sample():
    """On the two designs of influence.py in which the plain limits fall short, with its seeds."""
    copula, rows = ns.Frank(-0.6), []
    frank = ns.CopulaPoharPerme("slopop", copula=copula, variance="influence")
    both = {
        v: ns.PoharPermeFitter("slopop", variance=v, max_time=10) for v in ("influence", "plug-in")
    }
    designs = {
        f"Three bands, `{copula}`": (
            lambda seed: cohort(1000, copula, True, seed),
            {"influence": frank},
            STANDARD,
            np.interp(TIMES, DENSE_TIMES, limits(copula, True, ["Traditional"])["Traditional"]),
        ),
        "ICSS 1, 2,000 patients": (
            young_cohort,
            both,
            "icss1",
            [0.07, 0.12, 0.23, 0.29, 0.29] @ np.exp(-TIMES / ICSS_MEANS[:, None]),
        ),
    }
    for name, (draw, inners, standard, truth) in designs.items():
        found = np.mean(replicate(corrected, RUNS, draw, inners.values(), standard, truth), axis=0)
        for variance, (plain, small) in zip(inners, found.reshape(-1, 2, 2), strict=True):
            cells = {"Without": percent(plain), "With `small_sample`": percent(small)}
            rows.append({"Design": name, "Variance": variance} | cells)
    show("Coverage of traditional standardisation at 5, 10 years (%)", rows)


UNITS = np.arange(20).repeat(np.geomspace(100, 5000, 20).round().astype(int))


def outside(seed, estimator, design):
    df = make_cohort(len(UNITS), max_time=5, random_state=seed, **design).assign(unit=UNITS)
    table = ns.survival_table(
        estimator, "time", "status", df, times=[1, 5], by="unit", progress=False
    )
    units = pd.concat(against_whole(rows) for _, rows in table.groupby("time"))
    where = units["outside"].to_numpy(str).reshape(2, -1)
    return (
        where != "",
        np.char.endswith(where, "99.8%"),
        units["precision"].isna().to_numpy().reshape(2, -1),
    )


def funnel():
    net, copula, rows = ns.PoharPermeFitter("slopop"), ns.Frank(0.3), []
    designs = {
        "Usual": (net, {}),
        "Mean excess lifetime 100 years": (net, {"excess": 100.0}),
        "Mean excess lifetime 2 years": (net, {"excess": 2.0}),
        "Aged 50 to 90": (net, {"age": (50, 90)}),
        "Aged 35 to 85, ICSS 1": (ns.AgeStandardized(net, merge_below=3), {"age": (35, 85)}),
        "Life table": (ns.LifeTableFitter("slopop"), {}),
        f"`{copula}`, influence": (
            ns.CopulaPoharPerme("slopop", copula=copula, variance="influence"),
            {"copula": copula},
        ),
    }
    for name, (estimator, design) in designs.items():
        wide, wider, lost = np.mean(replicate(outside, 400, estimator, design), axis=0)
        cells = {
            "Outside 95%": percent(wide.mean(axis=1)),
            "Under 250 patients": percent(wide[:, :5].mean(axis=1)),
            "Outside 99.8%": ", ".join(f"{100 * share:.2f}" for share in wider.mean(axis=1)),
            "No estimate": round(400 * lost.sum()),
        }
        rows.append({"Design": name} | cells)
    show("Units outside a funnel's limits at 1, 5 years (%)", rows)


if __name__ == "__main__":
    run([timing, coverage, small_sample, funnel])

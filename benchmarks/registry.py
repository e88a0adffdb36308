"""The life table beside Pohar Perme: python benchmarks/registry.py [timing] [coverage].

Times are the processor's, summed over threads, and the least of five calls from the raw data frame.
"""

import time
import timeit

import numpy as np
from common import replicate, run, show
from speed import MILLION, large

import netsurv_sk as ns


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
    df = ns.datasets.make_cohort(2000, age=(45, 75), excess=10, censoring=20, random_state=seed)
    times = df["time"] if period else df["time"] // 1
    limits = ns.LifeTableFitter("slopop").fit(times, "status", df, period=period).life_table_
    limits, truth = limits.loc[[5, 10]], np.exp([-0.5, -1])
    return ((limits["lower"] < truth) & (truth < limits["upper"])).to_numpy()


def coverage():
    designs = {"Completed years": None, "Period 2004-2008": ("2004-01-01", "2008-12-31")}
    rows = []
    for name, period in designs.items():
        five, ten = 100 * np.mean(replicate(covered, 2000, period), axis=0)
        rows.append({"Follow-up": name, "5 years": f"{five:.1f}", "10 years": f"{ten:.1f}"})
    show("Coverage of the life table's 95% interval (%)", rows)


if __name__ == "__main__":
    run([timing, coverage])

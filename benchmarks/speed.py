"""Timings beside R's, in one run: python benchmarks/speed.py [SECTION ...].

Needs Debian's r-cran-relsurv and r-cran-popepi, and an otherwise idle machine. Each time is a
median, from the raw data frame through to the results that are named.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import run, show
from sklearn.base import clone

import netsurv_sk as ns
from netsurv_sk.datasets import load_colrec, load_rate_table, make_cohort

MILLION = 10**6


def seconds_of(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def medians(*calls, rounds=3):
    """The calls take turns, so that the machine's drift touches them alike; one round warms up."""
    return np.median([list(map(seconds_of, calls)) for _ in range(rounds + 1)][1:], axis=0)


def median(call, rounds=3):
    return medians(call, rounds=rounds)[0]


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@contextmanager
def peer(*arguments):
    """A function that runs R's call once, and returns R's own timing of it."""
    command = ["Rscript", Path(__file__).with_name("peers.R"), *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, **pipes) as r:

        def once():
            print(file=r.stdin, flush=True)
            return float(r.stdout.readline())

        yield once


def limits(fitter, df):
    return lambda: fitter.fit(df["time"], df["status"], df).confidence_interval_


def large(n, **options):
    return make_cohort(n, **{"age": (40, 90), "whole_days": True, "random_state": 0} | options)


def sizes(df):
    options = {"rate_table": "slopop", "groups": "sex"}
    return lambda: (
        ns.expected_sample_size(df, range(23), **options),
        ns.life_expectancy(df, **options),
    )


def colrec():
    df = load_colrec()
    five = df.assign(status=df["status"] * (df["time"] <= 5), time=df["time"].clip(upper=5))
    model = ns.ExcessHazardRegression(
        "sex + age + stage", "piecewise", [1, 2, 3, 4], rate_table="slopop"
    )
    copulas = [ns.Frank(tau) for tau in (0.3, -0.3, 0.9)]
    copulas += [ns.Clayton(0.3), ns.Clayton(-0.2), ns.Gumbel(0.3)]
    calls = [
        ("Pohar Perme", "pohar-perme", limits(ns.PoharPermeFitter("slopop"), df)),
        *(
            (f"`{c}`", "pohar-perme", limits(ns.CopulaPoharPerme("slopop", copula=c), df))
            for c in copulas
        ),
        (
            "Log-rank test",
            "rs.diff",
            lambda: ns.net_logrank_test("time", "status", df, "sex", rate_table="slopop"),
        ),
        ("Ederer I", "ederer1", limits(ns.EdererIFitter("slopop"), df)),
        ("Ederer II", "ederer2", limits(ns.EdererIIFitter("slopop"), df)),
        ("Hakulinen", "hakulinen", limits(ns.HakulinenFitter("slopop"), df)),
        ("Crude mortality", "cmp.rel", limits(ns.CrudeMortalityFitter("slopop"), df)),
        ("Net sample size and life expectancy", "nessie", sizes(df)),
        ("Regression", "rsadd", lambda: model.fit("time", "status", five).summary),
    ]
    found, rows = {}, []
    for name in dict.fromkeys(name for _, name, _ in calls):
        with peer(name) as once:
            for _ in range(11):
                found.setdefault(name, []).append(once())
                for label, call in ((label, call) for label, of, call in calls if of == name):
                    found.setdefault(label, []).append(median(call, 9))
    for label, name, _ in calls:
        ours, theirs = np.median(found[label]), np.median(found[name])
        rows.append(
            {
                "On colrec": label,
                "netsurv_sk": f"{1000 * ours:.1f} ms",
                "relsurv": f"{1000 * theirs:,.0f} ms ({name})",
                "Ratio": f"{theirs / ours:.0f}×",
            }
        )
    show("Beside relsurv", rows)


def reuse():
    """What more costs than a fit: a value off the timeline, the influence, and a sweep."""
    rows, rng = [], np.random.default_rng(0)
    for size, df in ("colrec", load_colrec()), ("a million", large(MILLION)):
        for fitter in (
            ns.PoharPermeFitter("slopop"),
            ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3)),
        ):
            times, robust = np.arange(1.0, 11), clone(fitter).set_params(variance="influence")

            def errors(robust=robust, df=df, times=times):
                return robust.fit("time", "status", df, timeline=times).summary_at_times(times)

            fit, off, influence = medians(
                limits(fitter, df),
                lambda fitter=fitter: fitter.predict(rng.uniform(4.9, 5.1)),
                errors,
                rounds=21 if size == "colrec" else 3,
            )
            rows.append(
                {
                    "Fit": f"`{type(fitter).__name__}`, {size}",
                    "A value off the timeline": f"{off / fit:.2f}",
                    "A fit with the influence at ten times": f"{influence / fit:.1f}",
                    "Its peak bytes a patient": round(peak_bytes(errors) / len(df)),
                }
            )
    show("In plain fits", rows)
    df, fitter = load_colrec(), ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3))
    options = {"taus": np.linspace(-0.6, 0.6, 13), "times": [3, 5, 8, 10], "groups": "sex"}
    one, sweep = medians(
        limits(fitter, df),
        lambda: ns.sensitivity_analysis(fitter, "time", "status", df, **options),
        rounds=11,
    )
    show(
        "13 values of τ, by sex, with the tests",
        [{"Time": f"{sweep:.2f} s", "Fits": f"{sweep / one:.1f}"}],
    )


def growth(label, make_call, small, big, **options):
    seconds = []
    for n in (small, big):
        call = make_call(large(n, **options))
        seconds.append(median(call, 2 if n > MILLION else 4))
    return {
        "Call": label,
        f"{small:,} patients": f"{seconds[0]:.2f} s",
        f"{big:,} patients": f"{seconds[1]:.2f} s",
        "Ratio": f"{seconds[1] / seconds[0]:.1f}×",
        "Peak bytes a patient": round(peak_bytes(call) / big),
    }


def scale():
    def call(df):
        return limits(ns.PoharPermeFitter("slopop"), df)

    kinds = {"Pohar Perme, whole days": True, "Pohar Perme, all times distinct": False}
    show("Scale", [growth(k, call, MILLION, 10 * MILLION, whole_days=v) for k, v in kinds.items()])


def others():
    fitters = ns.EdererIFitter, ns.EdererIIFitter, ns.HakulinenFitter, ns.CrudeMortalityFitter
    calls = {f"`{f.__name__}`": lambda df, f=f: limits(f("slopop"), df) for f in fitters}
    calls["Net sample size and life expectancy"] = sizes
    calls["`WeightedKaplanMeierFitter`"] = lambda df: (
        lambda: (
            ns.WeightedKaplanMeierFitter("slopop")
            .fit("time", "status", df, cause="cause")
            .confidence_interval_
        )
    )
    calls["`misclassification_test`"] = lambda df: (
        lambda: ns.misclassification_test("time", "status", df, "cause", rate_table="slopop")
    )
    show("The other methods", [growth(k, v, MILLION // 10, MILLION) for k, v in calls.items()])


def regression():
    def make(baseline, copula=None):
        def call(df):
            columns = np.random.default_rng(0).normal(size=(len(df), 9))
            df = df[["time", "status", "age", "date", "sex"]].join(
                pd.DataFrame(columns).add_prefix("x")
            )
            model = ns.ExcessHazardRegression(None, baseline, copula=copula, rate_table="slopop")
            return lambda: model.fit("time", "status", df).summary

        return call

    calls = {f"{name} baseline": make(name) for name in ("spline", "piecewise", "weibull")}
    calls["spline baseline, `Frank(tau=0.3)`"] = make("spline", ns.Frank(0.3))
    rows = [growth(k, v, MILLION // 10, MILLION, whole_days=False) for k, v in calls.items()]
    show("Regression on ten covariates", rows)


def copulas():
    df = large(MILLION, copula=ns.Frank(0.3))
    plain, rows = median(limits(ns.PoharPermeFitter("slopop"), df)), []
    for family, lowest in (ns.Frank, -0.6), (ns.Clayton, 0), (ns.Gumbel, 0):
        fitter, taus = (
            ns.CopulaPoharPerme("slopop", copula=family(0.3)),
            np.linspace(lowest, 0.6, 13),
        )
        one = median(limits(fitter, df))
        sweep = median(
            lambda f=fitter, t=taus: ns.sensitivity_analysis(
                f, "time", "status", df, taus=t, times=[1, 5, 15]
            )
        )
        rows.append(
            {
                "Family": family.__name__,
                "One fit": f"{one:.2f} s",
                "Over Pohar Perme": f"{one / plain:.1f}×",
                "13 values of τ": f"{sweep:.2f} s",
                "Over one fit": f"{sweep / one:.2f}×",
            }
        )
    show("Copulas on a million patients", rows)


def registry():
    fitter = ns.AgeStandardized(ns.PoharPermeFitter("slopop"))

    def table(df, by, **options):
        return lambda: ns.survival_table(
            fitter, "time", "status", df, times=[1, 5, 10], by=by, progress=False, **options
        )

    df = large(10 * MILLION).assign(group=np.random.default_rng(0).integers(200, size=10 * MILLION))
    rows, tables = [], {jobs: table(df, "group", n_jobs=jobs) for jobs in (None, 2)}
    one, *grouped = medians(limits(ns.PoharPermeFitter("slopop"), df), *tables.values())
    for jobs, seconds in zip(tables, grouped, strict=True):
        rows.append(
            {
                "Table": f"Ten million in 200 groups, `n_jobs={jobs}`",
                "Time": f"{seconds:.1f} s",
                "Against": f"one ungrouped fit, {one:.1f} s",
                "Ratio": f"{seconds / one:.1f}× as long",
            }
        )
    df = large(100_000)
    days = df[["age", "time"]].mul(365.241).round().apply(pd.to_timedelta, unit="D")
    rates = load_rate_table("slopop").to_frame().query("year >= 1989")
    with tempfile.TemporaryDirectory() as folder:
        dated = df.assign(birth=df["date"] - days["age"], exit=df["date"] + days["time"])
        dated.drop(columns="time").to_csv(f"{folder}/cohort.csv", index=False)
        rates.rename(columns={"age": "agegroup", "rate": "haz"}).to_csv(
            f"{folder}/rates.csv", index=False
        )
        with peer("popepi", f"{folder}/cohort.csv", f"{folder}/rates.csv") as once:
            theirs = np.median([once() for _ in range(3)])
    ours = median(table(df, "sex"), 10)
    rows.append(
        {
            "Table": "100,000 by sex",
            "Time": f"{ours:.2f} s",
            "Against": f"popEpi on monthly intervals, {theirs:.1f} s",
            "Ratio": f"{theirs / ours:.0f}× as fast",
        }
    )
    show("Age-standardised tables", rows)


def resampled(n):
    """colrec, with ages and dates moved by up to half a year, in 200 groups."""
    rng = np.random.default_rng(0)
    df = load_colrec().sample(n, replace=True, random_state=0, ignore_index=True)
    return df.assign(
        age=df["age"] + rng.uniform(-0.5, 0.5, n),
        date=df["date"] + pd.to_timedelta(rng.integers(-182, 183, n), unit="D"),
        group=rng.integers(200, size=n),
    )


def by_group(fitter, df):
    options = {"times": [1, 5, 10], "by": "group", "progress": False}
    return lambda: ns.survival_table(ns.AgeStandardized(fitter), "time", "status", df, **options)


def against(name, unit, calls, rounds=9):
    """A row for each of the `calls`, which take turns with the `unit` that they are counted in."""
    one, *found = medians(unit, *calls.values(), rounds=rounds)
    return [
        {
            "Call": label,
            "Time": f"{seconds:.2f} s",
            "Against": f"{name}, {one:.2f} s",
            "Ratio": f"{seconds / one:.1f}× as long",
        }
        for label, seconds in zip(calls, found, strict=True)
    ]


def model_waits(df):
    for copula in None, ns.Frank(0.3):
        model = ns.ExcessHazardRegression(
            "sex + age + stage", "royston-parmar", copula=copula, rate_table="slopop"
        )
        under = f", `{copula}`" if copula else ""
        means = {
            f"`standardized`, `{measure}`, {len(df):,} patients{under}": partial(
                model.standardized, times, measure=measure
            )
            for measure, times in (("crude_disease", [1, 5, 10]), ("life_years_lost", None))
        }
        yield from against("the model's fit", partial(model.fit, "time", "status", df), means)


def table_waits(df):
    plain, frank = (
        ns.PoharPermeFitter("slopop"),
        ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3)),
    )
    table, monthly = f"{len(df):,} in 200 groups", ns.LifeTableFitter("slopop", breaks=1 / 12)
    calls = {
        f"Age-standardised table, {table}": by_group(plain, df),
        f"The same, `{frank.copula}`": by_group(frank, df),
        f"Monthly life table, {len(df):,}": lambda: monthly.fit("time", "status", df).life_table_,
    }
    return against("Pohar Perme", limits(plain, df), calls)


def sweep_waits(df):
    options = {"taus": np.linspace(0, 0.6, 13), "times": [1, 5, 15]}
    for family in ns.Clayton, ns.Gumbel:
        fitter = ns.CopulaPoharPerme("slopop", copula=family(0.3))
        sweep = partial(ns.sensitivity_analysis, fitter, "time", "status", df, **options)
        label = f"13 values of τ, {len(df):,}, {family.__name__}"
        yield from against("one fit", limits(fitter, df), {label: sweep})


def relsurv_waits(rounds):
    df = load_colrec()
    test = partial(ns.net_logrank_test, "time", "status", df, "sex", rate_table="slopop")
    plain = limits(ns.PoharPermeFitter("slopop"), df)
    for label, name, call in (
        ("Log-rank test", "rs.diff", test),
        ("Pohar Perme", "pohar-perme", plain),
    ):
        with peer(name) as once:
            theirs, ours = np.median([(once(), median(call, 19)) for _ in range(rounds)], axis=0)
        yield {
            "Call": f"{label} on colrec",
            "Time": f"{1000 * ours:.1f} ms",
            "Against": f"relsurv, {1000 * theirs:,.0f} ms",
            "Ratio": f"{theirs / ours:.0f}× as fast",
        }


def waits(n=MILLION, modelled=60_000, rounds=7):
    df = resampled(n)
    rows = [*model_waits(df[:modelled]), *table_waits(df), *sweep_waits(df), *relsurv_waits(rounds)]
    show("The long waits", rows)


def longest_wait(n=10 * MILLION):
    df, plain = resampled(n), ns.PoharPermeFitter("slopop")
    calls = {f"Age-standardised table, {n:,} in 200 groups": by_group(plain, df)}
    show("The longest wait", against("Pohar Perme", limits(plain, df), calls))


def fresh(code, **environment):
    """The seconds that `code` prints, in a new interpreter."""
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            f"from time import perf_counter as now; {code}; print(now() - start)",
        ],
        env=os.environ | environment,
        capture_output=True,
        check=True,
    )
    return list(map(float, done.stdout.split()))


def first_fits():
    """From an empty cache: Pohar Perme and a copula in one process, then the first in another."""
    ready = "import netsurv_sk as ns; df = ns.datasets.load_colrec(); start = now()"
    plain, copula = (
        f"ns.{fitter}.fit('time', 'status', df).confidence_interval_"
        for fitter in (
            "PoharPermeFitter('slopop')",
            "CopulaPoharPerme('slopop', copula=ns.Frank(0.3))",
        )
    )
    with tempfile.TemporaryDirectory() as folder:
        both = fresh(f"{ready}; {plain}; print(now() - start); {copula}", NUMBA_CACHE_DIR=folder)
        return both + fresh(f"{ready}; {plain}", NUMBA_CACHE_DIR=folder)


def overheads():
    hosts = "import lifelines, sklearn.base; start = now(); import netsurv_sk"
    steps = [
        "Import, after lifelines and scikit-learn",
        "First Pohar Perme fit after installing",
        "That and the first copula fit",
        "First Pohar Perme fit of a later process",
        "relsurv's fit, between those runs",
    ]
    with peer("pohar-perme") as once:
        found = np.median([[*fresh(hosts), *first_fits(), once()] for _ in range(5)], axis=0)
    rows = {step: f"{seconds:.1f} s" for step, seconds in zip(steps, found, strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/cohort.csv"
        large(MILLION).iloc[:, :5].to_csv(path, index=False)
        ours, plain = medians(
            lambda: ns.read_cohort(path), lambda: pd.read_csv(path, parse_dates=["date"]), rounds=5
        )
    rows["`read_cohort`, a million rows"] = f"{ours:.2f} s, {ours / plain:.2f}× `pandas.read_csv`"
    show("Overheads", [{"Step": step, "Time": seconds} for step, seconds in rows.items()])


if __name__ == "__main__":
    run(
        [
            colrec,
            reuse,
            scale,
            others,
            copulas,
            regression,
            registry,
            waits,
            longest_wait,
            overheads,
        ]
    )

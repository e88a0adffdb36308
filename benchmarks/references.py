"""Each reference figure beside ours: python benchmarks/references.py.

It needs the data files of other projects: see CONTRIBUTING.md.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from common import run, show

import netsurv_sk as ns
from netsurv_sk.datasets import fetch_ccolon, fetch_rate_table, load_colrec

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("NETSURV_SK_TEST_DATA") or ROOT.parent / "shared" / "data")
YEAR = 365.241
DAYS, YEARS = np.array([365, 1826, 3652]) / YEAR, [1, 5, 10]


def stored(name):
    return pd.read_csv(ROOT / "tests" / "reference" / name)


def row(what, source, theirs, ours, digits=5):
    texts = [", ".join(f"{x:.{digits}f}" for x in np.ravel(values)) for values in (theirs, ours)]
    return {"Figure": what, "Source": source, "Reference": texts[0], "Ours": texts[1]}


def colrec():
    df, rows = load_colrec(), []

    def fit(fitter):
        return fitter.fit("time", "status", df)

    fitters = ns.PoharPermeFitter, ns.EdererIFitter, ns.EdererIIFitter, ns.HakulinenFitter
    for fitter, (_, r) in zip(
        fitters, stored("curves.csv").groupby("method", sort=False), strict=True
    ):
        rows.append(
            row(f"`{fitter.__name__}`", "R", r["survival"], fit(fitter("slopop")).predict(DAYS))
        )
    plain = fit(ns.PoharPermeFitter("slopop")).summary_at_times(YEARS)
    rows.append(row("Pohar Perme", "direct", [0.68183, 0.44131, 0.42125], plain["estimate"]))
    errors = plain["std_error"] / plain["estimate"]
    rows.append(
        row("Standard error of its log", "direct", [0.009405, 0.017916, 0.029059], errors, 6)
    )
    for copula, direct in [
        (ns.Frank(0.3), [0.6691, 0.3906, 0.3257]),
        (ns.Frank(-0.3), [0.6911, 0.5032, 0.5471]),
        (ns.Clayton(0.3), [0.6739, 0.3950, 0.3114]),
    ]:
        ours = fit(ns.CopulaPoharPerme("slopop", copula=copula)).predict(YEARS)
        rows.append(row(f"`{copula}`", "direct", direct, ours, 4))

    crude, r = fit(ns.CrudeMortalityFitter("slopop")), stored("crude.csv")
    ours = crude.summary_at_times(DAYS)
    rows.append(row("Crude mortality, disease", "R", r["probability"][:3], ours["estimate"][:3]))
    rows.append(row("Its standard error", "R", r["std_error"][:3], ours["std_error"][:3]))
    rows.append(row("Crude mortality, other", "R", r["probability"][3:], ours["estimate"][3:]))
    lost = r["years_lost_by_3652"].unique(), crude.years_lost(DAYS[2])
    rows.append(row("Years lost by day 3652: disease, other", "R", *lost, 4))

    r, options = stored("nessie.csv")[::-1], {"rate_table": "slopop", "groups": "sex"}
    rows.append(
        row(
            "Net sample size at 10 years: women, men",
            "R",
            r["10"],
            ns.expected_sample_size(df, 10, **options),
            2,
        )
    )
    rows.append(
        row(
            "Life expectancy: women, men",
            "R",
            r["life_expectancy"],
            ns.life_expectancy(df, **options),
            4,
        )
    )
    tests = [
        ns.net_logrank_test(
            "time", "status", df, by, strata=within, rate_table="slopop", horizon=4000 / YEAR
        ).test_statistic
        for by, within in [("sex", None), ("site", None), ("stage", None), ("stage", "sex")]
    ]
    rows.append(
        row(
            "Log-rank χ² to day 4000: sex, site, stage, stage within sex",
            "R",
            stored("logrank.csv")["statistic"],
            tests,
            3,
        )
    )

    five = df.assign(status=df["status"] * (df["time"] <= 5), time=df["time"].clip(upper=5))
    model = ns.ExcessHazardRegression(
        "sex + age + stage", "piecewise", [1, 2, 3, 4], rate_table="slopop"
    )
    ours, r = model.fit("time", "status", five).summary[2:5], stored("rsadd.csv")[2:5]
    rows.append(row("`rsadd` coefficients of stage 2, 3, 99", "R", r["coef"], ours["coef"]))
    rows.append(row("Their standard errors", "R", r["se"], ours["se(coef)"]))
    show("colrec", rows)


def registries():
    def net(fitter, df, times=YEARS, **options):
        return ns.survival_table(fitter, "time", "status", df, times=times, **options)[
            "net_survival"
        ]

    df = ns.read_cohort(SHARED / "stata" / "colon.dta")
    df = df.assign(
        time=df["surv_mm"] / 12, status=df["status"].str.startswith("Dead"), date=df["dx"]
    )
    fitter = ns.PoharPermeFitter(ns.read_rate_table(SHARED / "stata" / "popmort.dta"))
    rows = [row("colon", "stpp", [0.6769, 0.4749, 0.4365], net(fitter, df), 4)]
    rows.append(row("colon", "direct", [0.6770, 0.4745, 0.4360], net(fitter, df), 4))
    for method, sex, source, theirs in [
        ("individual", "Male", "stpp", [0.6915, 0.4843, 0.4247]),
        ("individual", "Female", "stpp", [0.6962, 0.4853, 0.4520]),
        ("traditional", "Male", "direct", [0.6917, 0.4843, 0.4230]),
        ("traditional", "Female", "direct", [0.6963, 0.4853, 0.4536]),
    ]:
        ours = net(ns.AgeStandardized(fitter, method=method), df[df["sex"] == sex])
        rows.append(row(f"colon, ICSS 1 {method}, {sex.lower()}", source, theirs, ours, 4))

    columns = {"birth": "bi_date", "diagnosis": "dg_date", "exit": "ex_date", "status": "status"}
    df, r = (
        ns.follow_up_from_dates(stored("sire.csv.gz"), death_codes=[1, 2], **columns),
        stored("popepi.csv"),
    )
    rates = stored("popmort.csv.gz").rename(columns={"agegroup": "age", "haz": "rate"})
    fitter = ns.PoharPermeFitter(ns.RateTable.from_frame(rates))
    ours = net(ns.AgeStandardized(fitter), df, [1, 3, 5])
    rows.append(row("sire, ICSS 1 traditional", "popEpi", r["survival"][:3], ours, 4))
    ours = net(fitter, df, [1, 3, 5], period=("2008-01-02", "2012-12-31"))
    rows.append(row("sire, period 2008-2012", "popEpi", r["survival"][3:], ours, 4))
    show("Registries", rows)


def ccolon():
    cache = {"data_home": SHARED / "juliasurv", "download": False}
    estimator = ns.CopulaPoharPerme(fetch_rate_table("survexp_fr", **cache), copula=ns.Frank())
    theirs = stored("laverny_table_1.csv").set_index("tau")
    options = {"taus": theirs.index, "times": [3, 5, 8, 10], "groups": "side"}
    ours = ns.sensitivity_analysis(
        estimator, "time", "status", fetch_ccolon(**cache), **options
    ).p_values
    rows = [
        {"τ": tau}
        | {f"{t} years": f"{theirs[t][tau]:.5f} / {ours[float(t)][tau]:.5f}" for t in theirs}
        for tau in theirs.index
    ]
    show(f"ccolon: at most {np.abs(ours.to_numpy() / theirs.to_numpy() - 1).max():.1%} apart", rows)


if __name__ == "__main__":
    run([colrec, registries, ccolon])

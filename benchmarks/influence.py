"""Coverage and size with variance="influence": python benchmarks/influence.py [SECTION ...].

Every run counts: an interval that is NaN does not cover.
"""

import re
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import replicate, run, show
from scipy import stats
from simulations import covers, percent

import netsurv_sk as ns
from netsurv_sk import Clayton, Frank, Gaussian, Gumbel
from netsurv_sk.datasets import load_colrec, make_cohort

RUNS, PATIENTS, LARGE = 2000, 1000, 2_000_000
TIMES, DENSE_TIMES = np.array([5.0, 10.0]), np.linspace(0.5, 10, 96)
COPULAS = [Frank(0.0), Frank(-0.6), Frank(0.6), Clayton(0.3), Gumbel(0.3)]
STANDARD = {45: 0.2, 55: 0.3, 65: 0.5}


def cohort(n, copula, by_age, seed):
    """Ages 45-75. `by_age`, the excess hazard rises 3% a year from 0.1 at 60."""
    rng = np.random.default_rng(seed)
    # make_cohort takes its seed's first draws for the patients, so two calls give the same ones.
    first = int(rng.integers(2**62))
    age = make_cohort(n, random_state=first)["age"].to_numpy()
    excess = stats.expon(scale=10 * np.exp(-0.03 * by_age * (age - 60)))
    df = make_cohort(n, excess=excess, copula=copula, max_time=10, random_state=first)
    assert (df["age"] == age).all()
    return df.assign(arm=rng.integers(2, size=n))


def fitters(copula, variance="influence"):
    net = ns.CopulaPoharPerme("slopop", copula=copula, variance=variance)
    return {
        "Net survival": net,
        "Traditional": ns.AgeStandardized(net, STANDARD),
        "Individual": ns.AgeStandardized(net, STANDARD, "individual"),
        "Crude": ns.CrudeMortalityFitter(estimator=net),
    }


def limits(copula, by_age, names):
    """Each estimator's large-sample limit, from two million patients if it has no closed form."""
    if not by_age:
        return dict.fromkeys(names, np.exp(-DENSE_TIMES / 10))
    df, found = cohort(LARGE, copula, by_age, 10**6), {}
    df["time"] = np.ceil(df["time"] * 3650) / 3650
    for name in names:
        fitter = fitters(copula, "plug-in")[name].fit("time", "status", df, timeline=DENSE_TIMES)
        found[name] = fitter.predict(DENSE_TIMES).to_numpy().reshape(len(DENSE_TIMES), -1)[:, 0]
    return found


def curve_trial(seed, copula, by_age, truth):
    df, truth = cohort(PATIENTS, copula, by_age, seed), truth["Net survival"]
    net = fitters(copula)["Net survival"].fit("time", "status", df, timeline=DENSE_TIMES)
    options = {"rate_table": "slopop", "copula": copula, "horizon": TIMES, "variance": "influence"}
    # Where ages differ, the sexes' limits differ too, so the groups are drawn by lot.
    test = ns.net_logrank_test("time", "status", df, "arm" if by_age else "sex", **options)
    found = {
        "Interval": covers(net.summary_at_times(TIMES), np.interp(TIMES, DENSE_TIMES, truth)),
        "Band": covers(net.confidence_band(0.5, 10, random_state=seed), truth).all(),
        "Log-rank": test.p_value < 0.05,
    }
    if not by_age:  # it assumes one net survival
        test = ns.misclassification_test("time", "status", df, "cause", **options)
        found["Misclassification"] = test.p_value < 0.05
    return found


def derived_trial(seed, copula, by_age, truth):
    df, found = cohort(PATIENTS, copula, by_age, seed), {}
    for name, fitter in list(fitters(copula).items())[1:]:
        summary = fitter.fit("time", "status", df, timeline=TIMES).summary_at_times(TIMES)
        summary = summary.loc["disease"] if name == "Crude" else summary
        found[name] = covers(summary, np.interp(TIMES, DENSE_TIMES, truth[name]))
    return found


def table(title, trial, copulas, by_age, names):
    rows = []
    for copula in copulas:
        runs = replicate(trial, RUNS, copula, by_age, limits(copula, by_age, names))
        shares = {name: percent(np.mean([r[name] for r in runs], axis=0)) for name in runs[0]}
        rows.append({"Copula": f"`{copula}`"} | shares)
    show(title, rows)


def common():
    table("One net survival for all ages", curve_trial, COPULAS, False, ["Net survival"])


def by_age():
    table("Net survival that falls with age", curve_trial, COPULAS, True, ["Net survival"])


def derived():
    names = ["Traditional", "Individual", "Crude"]
    table("Standardised and crude, falling with age", derived_trial, COPULAS[:2], True, names)


def band_trial(seed, n):
    fitter, df = fitters(Frank(-0.6))["Traditional"], cohort(n, Frank(-0.6), True, seed)
    return fitter.fit("time", "status", df, timeline=[10]).summary_at_times([10])


def small_bands():
    truth, rows = limits(Frank(-0.6), True, ["Traditional"])["Traditional"][-1], []
    for n, runs in (1000, RUNS), (4000, RUNS // 2):
        found = pd.concat(replicate(band_trial, runs, n))
        ratio = np.sqrt((found["std_error"] ** 2).mean()) / found["estimate"].std(ddof=0)
        coverage = percent(covers(found, truth).mean())
        rows.append({"Patients": n, "Coverage": coverage, "Error over spread": f"{ratio:.2f}"})
    show("Traditional standardisation under Frank τ = -0.6", rows)


def standard_trial(seed, n):
    """A cohort aged 15 to 85 that is younger than ICSS 1, with an excess that rises with age."""
    rng, means = np.random.default_rng([seed, 1]), np.array([40, 30, 20, 10, 5])
    edges, sizes = [15, 45, 55, 65, 75, 85], rng.multinomial(n, [0.15, 0.2, 0.25, 0.25, 0.15])
    df = pd.concat(
        make_cohort(n, age=edges[k : k + 2], excess=float(means[k]), random_state=rng)
        for k, n in enumerate(sizes)
    )
    truth, found = [0.07, 0.12, 0.23, 0.29, 0.29] @ np.exp(-TIMES / means[:, None]), {}
    for method, variance in product(("traditional", "individual"), ("plug-in", "influence")):
        inner = ns.PoharPermeFitter("slopop", variance=variance, max_time=10)
        fitter = ns.AgeStandardized(inner, method=method).fit("time", "status", df, timeline=TIMES)
        found[f"{method}, {variance}"] = covers(fitter.summary_at_times(TIMES), truth)
    return found


def icss():
    for n in 2000, 8000:
        shares(f"ICSS 1, {n:,} patients", standard_trial, n)


def sample_trial(seed):
    """Treatment that goes to the young and does nothing, and families that share a hazard."""
    df, rng = cohort(PATIENTS, None, True, seed), np.random.default_rng([seed, 1])
    chance = 1 / (1 + np.exp((df["age"] - 60) / 8))
    treated = rng.random(PATIENTS) < chance
    weight = np.where(treated, 1 / chance, 1 / (1 - chance))
    frailty = rng.gamma(2, 1 / 2, PATIENTS // 5).repeat(5)
    kin = make_cohort(PATIENTS, excess=stats.expon(scale=10 / frailty), random_state=rng)
    options, found = {"rate_table": "slopop", "horizon": 10}, {}
    for name in "weights", "sampling_weights":
        test = ns.net_logrank_test("time", "status", df, treated, **options, **{name: weight})
        found[f"Log-rank size, propensity scores as `{name}`"] = test.p_value < 0.05
    for name, cluster in ("without", None), ("with", kin.index // 5):
        fitter = ns.PoharPermeFitter("slopop").fit("time", "status", kin, cluster=cluster)
        summary = fitter.summary_at_times(TIMES)
        found[f"Coverage in families of five, {name} `cluster`"] = covers(
            summary, (1 + TIMES / 20) ** -2
        )
    return found


def shares(title, trial, *arguments):
    runs = replicate(trial, RUNS, *arguments)
    rows = [{"Design": k, "%": percent(np.mean([r[k] for r in runs], axis=0))} for k in runs[0]]
    show(title, rows)


def samples():
    shares("Sampling weights and clusters", sample_trial)


def advice():
    """Does the `max_age` in the warning keep a curve from diverging?"""
    colrec, tried, mended = load_colrec(), 0, 0
    for seed, copula in product(range(30), [*COPULAS, Clayton(0.6), Gaussian(0.5)]):
        n = (300, 1000, 3000)[seed % 3]
        old = make_cohort(n, age=(55, 92), copula=copula, random_state=1000 + seed)
        for df in old, colrec.sample(n, random_state=seed):
            if age := re.search(r"max_age=(\d+)", said(df, copula, None)):
                tried, mended = (
                    tried + 1,
                    mended + ("diverges" not in said(df, copula, int(age[1]))),
                )
    show("Advice on max_age", [{"Given": tried, "Mended": mended}])


def said(df, copula, max_age):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ns.CopulaPoharPerme("slopop", copula=copula, max_age=max_age).fit("time", "status", df)
    return " ".join(str(each.message) for each in caught)


if __name__ == "__main__":
    run([advice, icss, samples, common, by_age, derived, small_bands])

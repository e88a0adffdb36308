"""Coverage and size with variance="influence": python benchmarks/influence.py [SECTION ...].

Every run counts: an interval that is NaN does not cover.
"""

import numpy as np
from common import replicate, run, show
from scipy import stats
from simulations import covers, percent

import netsurv_sk as ns
from netsurv_sk import Clayton, Frank, Gumbel
from netsurv_sk.datasets import make_cohort

RUNS, PATIENTS, LARGE = 2000, 1000, 2_000_000
TIMES, STRETCH = np.array([5.0, 10.0]), np.linspace(0.5, 10, 96)
COPULAS = [*(Frank(tau) for tau in (-0.6, -0.3, 0.0, 0.3, 0.6)), Clayton(0.3), Gumbel(0.3)]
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


def limits(copula, by_age):
    """Each estimator's large-sample limit, from two million patients if it has no closed form."""
    df = cohort(LARGE, copula, by_age, 10**6).assign(
        time=lambda d: np.ceil(d["time"] * 3650) / 3650
    )
    found = {
        name: fitter.fit("time", "status", df, timeline=STRETCH).predict(STRETCH)
        for name, fitter in fitters(copula, "plug-in").items()
        if by_age or name == "Crude"
    }
    found["Crude"] = found["Crude"]["disease"]
    return {name: np.asarray(found.get(name, np.exp(-STRETCH / 10))) for name in fitters(copula)}


def trial(seed, copula, by_age, truth):
    df, found = cohort(PATIENTS, copula, by_age, seed), {}
    for name, fitter in fitters(copula).items():
        summary = fitter.fit("time", "status", df, timeline=TIMES).summary_at_times(TIMES)
        summary = summary.loc["disease"] if name == "Crude" else summary
        found[name] = covers(summary, np.interp(TIMES, STRETCH, truth[name]))
    net = fitters(copula)["Net survival"].fit("time", "status", df, timeline=STRETCH)
    band = net.confidence_band(0.5, 10, random_state=seed)
    found["Band"] = covers(band, truth["Net survival"]).all()
    options = {"rate_table": "slopop", "copula": copula, "horizon": TIMES, "variance": "influence"}
    # Where ages differ, the sexes' limits differ too, so the groups are drawn by lot.
    groups = "arm" if by_age else "sex"
    found["Log-rank"] = ns.net_logrank_test("time", "status", df, groups, **options).p_value < 0.05
    if not by_age:
        test = ns.misclassification_test("time", "status", df, "cause", **options)
        found["Misclassification"] = test.p_value < 0.05
    return found


def table(title, by_age):
    rows = []
    for copula in COPULAS:
        runs = replicate(trial, RUNS, copula, by_age, limits(copula, by_age))
        shares = {name: percent(np.mean([r[name] for r in runs], axis=0)) for name in runs[0]}
        rows.append({"Copula": f"`{copula}`"} | shares)
    show(title, rows)


def common():
    table("One net survival for all ages", False)


def by_age():
    table("Net survival that falls with age", True)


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


def samples():
    runs = replicate(sample_trial, RUNS)
    rows = [{"Design": k, "%": percent(np.mean([r[k] for r in runs], axis=0))} for k in runs[0]]
    show("Sampling weights and clusters", rows)


if __name__ == "__main__":
    run([common, by_age, samples])

"""Bias, coverage, size and power: python benchmarks/simulations.py [SECTION ...].

Every run counts. An interval that is NaN does not cover, and the tables say how many were.
"""

import numpy as np
import pandas as pd
from common import replicate, run, show
from scipy import optimize, stats

import netsurv_sk as ns
from netsurv_sk import Clayton, Frank, Gaussian, Gumbel, Rotated
from netsurv_sk.datasets import make_cohort

RUNS = 1000
TIMES = np.array([5.0, 10.0])
COPULAS = [
    *(Frank(tau) for tau in (-0.6, -0.2, 0.2, 0.6)),
    *(Clayton(tau) for tau in (-0.6, -0.2, 0.2, 0.6)),
    *(Gumbel(tau) for tau in (0.2, 0.6)),
    *(Gaussian(tau) for tau in (-0.6, -0.2, 0.2, 0.6)),
    *(Rotated(family(tau)) for family in (Gumbel, Clayton) for tau in (0.2, 0.6)),
]


def covers(summary, truth):
    return ((summary["lower"] <= truth) & (truth <= summary["upper"])).to_numpy()


def percent(values):
    return ", ".join(f"{100 * value:.1f}" for value in np.atleast_1d(values))


def signed(values):
    return ", ".join(f"{value:+.4f}" for value in values)


def independent_trial(seed):
    df, truth = make_cohort(1000, random_state=seed), np.exp(-TIMES / 10)
    found = {}
    for method in ("plain", "log-log", "log"):
        fitter = ns.PoharPermeFitter("slopop", ci_method=method).fit("time", "status", df)
        found[f"Net survival, {method} interval"] = covers(fitter.summary_at_times(TIMES), truth)
    found["Conditional on one year"] = covers(
        fitter.conditional_survival(TIMES, 1), truth / np.exp(-0.1)
    )
    found["Restricted mean"] = covers(fitter.restricted_mean(TIMES), 10 * (1 - truth))
    fitter = ns.WeightedKaplanMeierFitter("slopop").fit("time", "status", df, cause="cause")
    found["Weighted Kaplan-Meier"] = covers(fitter.summary_at_times(TIMES), truth)
    life = ns.datasets.load_rate_table("slopop").life(df["age"], df["date"], sex=df["sex"])
    grid = np.arange(0.05, 10, 0.1)
    disease = np.cumsum(life.sf(grid[:, None]).mean(axis=1) * np.exp(-grid / 10) / 100)[[49, 99]]
    crude = ns.CrudeMortalityFitter("slopop").fit("time", "status", df).summary_at_times(TIMES)
    found["Crude probability of death from the disease"] = covers(crude.loc["disease"], disease)
    return found


def independence():
    runs = replicate(independent_trial, 2 * RUNS)
    rows = [
        {
            "Estimate": name,
            "Coverage at 5, 10 years (%)": percent(np.mean([r[name] for r in runs], axis=0)),
        }
        for name in runs[0]
    ]
    show("Coverage under independence", rows)


def copula_trial(seed, copula, mean):
    df = make_cohort(1000, excess=mean, copula=copula, max_time=10, random_state=seed)
    truth = np.exp(-TIMES / mean)
    summary = (
        ns.CopulaPoharPerme("slopop", copula=copula)
        .fit("time", "status", df)
        .summary_at_times(TIMES)
    )
    naive = ns.PoharPermeFitter("slopop").fit("time", "status", df).predict(TIMES)
    # The groups differ in population mortality, and not in net survival.
    test = ns.net_logrank_test(
        "time", "status", df, "sex", rate_table="slopop", copula=copula, horizon=TIMES
    )
    return summary["estimate"] - truth, covers(summary, truth), naive - truth, test.p_value < 0.05


def copula_row(copula, mean):
    error, covered, naive, rejected = np.swapaxes(replicate(copula_trial, RUNS, copula, mean), 0, 1)
    return {
        "Copula": f"`{copula}`",
        "Bias": signed(np.nanmean(error, axis=0)),
        "Coverage (%)": percent(covered.mean(axis=0)),
        "Ended early": np.isnan(error[:, -1]).sum(),
        "Bias assuming independence": signed(naive.mean(axis=0)),
        "Test's size (%)": percent(rejected.mean(axis=0)),
    }


def dependence():
    show(
        "Under the true copula, at 5 and 10 years", [copula_row(copula, 10.0) for copula in COPULAS]
    )
    few = [ns.Independence(), Frank(-0.3), Frank(0.3), Clayton(0.3), Gumbel(0.3), Gaussian(0.3)]
    show("With almost no excess deaths", [copula_row(copula, 1000.0) for copula in few])


def reporting_trial(seed, true, assumed, disease, other):
    wrong = {"misreported_disease": disease, "misreported_other": other}
    df = make_cohort(2000, date=(1990, 2010), copula=true, random_state=seed, **wrong)
    options = {"rate_table": "slopop", "copula": assumed, "horizon": 15}
    return ns.misclassification_test("time", "status", df, "reported_cause", **options).p_value


def misclassification():
    def row(*arguments):
        p = np.array(replicate(reporting_trial, RUNS, *arguments))
        return {"Rejected (%)": percent((p < 0.05).mean()), "Undefined": np.isnan(p).sum()}

    designs = {
        "None": (0, 0),
        "5% of disease deaths": (0.05, 0),
        "10% of disease deaths": (0.1, 0),
        "10% of other deaths": (0, 0.1),
        "30% of other deaths": (0, 0.3),
    }
    show(
        "Misclassification test",
        [{"Wrongly reported": k} | row(None, None, *v) for k, v in designs.items()],
    )
    pairs = [(c, c) for c in (Frank(-0.3), Frank(0.3), Frank(0.6), Clayton(0.3), Gumbel(0.3))]
    pairs += [
        (Frank(0.1), None),
        (Frank(0.3), None),
        (None, Frank(0.3)),
        (Clayton(0.3), Frank(0.3)),
    ]
    names = [[f"`{copula}`" if copula else "independence" for copula in pair] for pair in pairs]
    rows = [
        {"True": a, "Assumed": b} | row(*pair, 0, 0)
        for (a, b), pair in zip(names, pairs, strict=True)
    ]
    show("Misclassification test under a copula, with every cause right", rows)


def competing_weibull():
    """The paper's known competing risk, as a rate table for people aged 0."""
    ages = np.arange(0, 6, 0.002)
    rates = ((ages + 0.002) ** 2 - ages**2) / 2.1**2 / 0.002
    return ns.RateTable.from_frame(pd.DataFrame({"age": ages, "year": 2000, "rate": rates}))


def parametric_trial(seed, table, copula, longest):
    design = {"excess": stats.weibull_min(5, scale=1.2), "censoring": stats.uniform(0, longest)}
    df = make_cohort(1000, rate_table=table, age=(0, 0), copula=copula, random_state=seed, **design)
    model = ns.ParametricNetSurvival("weibull", copula, table).fit("time", "status", df)
    variances = (model.standard_errors_ / model.params_) ** 2
    return (
        np.log(model.params_),
        variances,
        covers(model.summary.iloc[:, 2:4].set_axis(["lower", "upper"], axis=1), [1.2, 5]),
    )


def parametric():
    table, rows, grid = competing_weibull(), [], np.linspace(0, 3, 3001)
    copulas = [
        ns.Independence(),
        *(Rotated(f(tau)) for f in (Gumbel, Clayton) for tau in (0.5, 0.75)),
    ]
    for censored in (0.1, 0.5):
        for copula in copulas:
            alive = copula.cdf(np.exp(-((grid / 1.2) ** 5)), np.exp(-((grid / 2.1) ** 2)))
            longest = optimize.brentq(
                lambda c, s=alive, p=censored: s[grid < c].sum() * 0.001 / c - p, 0.5, 50
            )
            logs, variances, covered = np.swapaxes(
                replicate(parametric_trial, RUNS, table, copula, longest), 0, 1
            )
            rows.append(
                {
                    "Censored": f"{censored:.0%}",
                    "Copula": f"`{copula}`",
                    "Model variance × 10³": "{:.3f}, {:.2f}".format(
                        *1000 * np.nanmean(variances, axis=0)
                    ),
                    "Empirical × 10³": "{:.3f}, {:.2f}".format(*1000 * logs.var(axis=0)),
                    "Coverage (%)": percent(covered.mean(axis=0)),
                    "Not converged": np.isnan(variances[:, 0]).sum(),
                }
            )
    show("Parametric model: log scale, log shape", rows)


if __name__ == "__main__":
    run([independence, dependence, misclassification, parametric])

"""Boosting, pseudo-observations and the net metrics: python benchmarks/learning.py [SECTION ...].

`million` is a timing, and needs an otherwise idle machine.
"""

import time

import numpy as np
import pandas as pd
from common import replicate, run, show
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor
from sksurv.metrics import concordance_index_censored

import netsurv_sk as ns
from netsurv_sk.datasets import load_rate_table, make_cohort

SHAPE, RATE, HORIZON = 0.8, 0.1, 5


def curved(X):
    shape = np.sin(3 * X["a"]) + 1.5 * X["b"] * X["c"] + 0.8 * (X["d"] > 0.3)
    return shape + 0.02 * (X["age"] - 65)


def straight(X):
    return 0.8 * X["a"] - 0.5 * X["b"] + 0.3 * X["c"] + 0.02 * (X["age"] - 65)


def trial_cohort(n, seed, risk, columns="abcdef", copula=None):
    """Covariates, outcomes, the true net survival at the horizon, and the times to the disease."""
    rng = np.random.default_rng(seed)
    X = make_cohort(n, age=(45, 85), random_state=rng)[["age", "date", "sex"]]
    X[list(columns)] = rng.uniform(-1, 1, (n, len(columns)))
    law = stats.weibull_min(SHAPE, scale=np.exp(-risk(X).to_numpy() / SHAPE) / RATE)
    u, v = (copula or ns.Independence()).sample(n, rng).T
    life = load_rate_table("slopop").life(X["age"], X["date"], sex=X["sex"])
    death = np.minimum(law.isf(u), life.ppf(1 - v))
    exit_ = np.minimum(rng.exponential(20, n), 15)
    y = np.rec.fromarrays([death <= exit_, np.minimum(death, exit_)], names="died,time")
    return X, y, law.sf(HORIZON), law.isf(u)


def accuracy():
    def trial(seed, risk, copula):
        X, y, _, _ = trial_cohort(20_000, seed, risk, copula=copula)
        new, _, truth, _ = trial_cohort(20_000, [seed, 1], risk)
        predictions = [
            kind(rate_table="slopop", copula=copula).fit(X, y).predict_net_survival(new, HORIZON)
            for kind in (ns.ExcessHazardRegression, ns.ExcessHazardBoosting)
        ]
        if copula is None:
            fitter, numbers = ns.PoharPermeFitter("slopop"), ["age", *"abcdef"]
            target = ns.pseudo_observations(fitter, y["time"], y["died"], X, times=HORIZON)
            trees = HistGradientBoostingRegressor(random_state=0).fit(X[numbers], target.iloc[:, 0])
            predictions.append(trees.predict(new[numbers]))
        return [np.sqrt(np.mean((np.ravel(each) - truth) ** 2)) for each in predictions]

    rows = []
    for risk, copula in (curved, None), (straight, None), (curved, ns.Frank(0.3)):
        errors = np.array(replicate(trial, 10, risk, copula))
        cells = [f"{each.mean():.4f} ({each.max():.4f})" for each in errors.T]
        names = "Regression", "Boosting", "Pseudo-observations"
        row = {"Truth": risk.__name__ + (f", `{copula}`" if copula else "")}
        ratio = {"Boosting over regression, worst": f"{(errors[:, 1] / errors[:, 0]).max():.2f}"}
        rows.append(row | dict(zip(names, [*cells, ""], strict=False)) | ratio)
    show("Error of five-year net survival: mean (worst) of 10 runs", rows)


def metrics():
    def trial(seed):
        X, y, _, _ = trial_cohort(5000, [seed, 1], curved)
        model = ns.ExcessHazardRegression(rate_table="slopop").fit(X, y)
        X, y, _, disease = trial_cohort(50_000, seed, curved)
        survival, spared = np.ravel(model.predict_net_survival(X, HORIZON)), disease > HORIZON
        ranked = concordance_index_censored(~spared, np.minimum(disease, HORIZON), -survival)[0]
        shares = pd.Series(spared).groupby(pd.qcut(survival, 10, labels=False)).mean()
        true_error = np.abs(
            shares.to_numpy() - np.sort(survival).reshape(10, -1).mean(axis=1)
        ).mean()
        calibration = ns.net_calibration(model, X, y, time=HORIZON)
        return [
            (ns.net_concordance(model, X, y, time=HORIZON), ranked),
            (ns.net_brier_score(model, X, y, time=HORIZON), np.mean((spared - survival) ** 2)),
            (calibration.error, true_error),
            (np.abs(calibration.summary["estimate"] - shares.to_numpy()).mean(), 0),
        ]

    names = "Concordance", "Brier score", "Calibration error", "Groups' mean absolute difference"
    rows = [
        {
            "Metric": name,
            "From follow-up": f"{ours.mean():.4f}",
            "From the true times": f"{true.mean():.4f}",
            "Largest gap": f"{np.abs(ours - true).max():.4f}",
        }
        for name, (ours, true) in zip(
            names, np.transpose(replicate(trial, 10), (1, 2, 0)), strict=True
        )
    ]
    show("50,000 patients, at five years, 10 runs", rows)


def million():
    """Twenty covariates: age, sex and eighteen numbers."""
    columns, rows = "abcdefghijklmnopqr", []
    X, y, _, _ = trial_cohort(10**6, 0, curved, columns)
    new, _, truth, _ = trial_cohort(20_000, 1, curved, columns)
    model = ns.ExcessHazardBoosting("slopop").fit(X[:3000], y[:3000])  # compiles
    start = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - start
    error = np.sqrt(np.mean((np.ravel(model.predict_net_survival(new, HORIZON)) - truth) ** 2))
    rows.append(
        {"Seconds": f"{seconds:.0f}", "Trees": model.n_estimators_, "Error": f"{error:.3f}"}
    )
    show("A million patients with 20 covariates", rows)


if __name__ == "__main__":
    run([accuracy, metrics, million])

"""The generalised Pohar Perme estimator, under a copula."""

import numpy as np
import pytest
import slow
from helpers import FGM, SLOPOP, awkward_cohort, flat_table, outcome, patients, quiet
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import netsurv_sk as ns
from netsurv_sk import Clayton, CopulaPoharPerme, EstimateWarning, Frank, Gaussian, Gumbel, Rotated
from netsurv_sk.datasets import make_cohort


def fit(df, copula, table="slopop", timeline=None, **options):
    columns = {"entry": df.get("entry"), "weights": df.get("weight"), "timeline": timeline}
    return CopulaPoharPerme(table, copula=copula, **options).fit("time", "status", df, **columns)


@pytest.mark.parametrize(
    ("copula", "direct"),
    [
        (Frank(0.3), [0.6691, 0.3906, 0.3257]),
        (Frank(-0.3), [0.6911, 0.5032, 0.5471]),
        (Clayton(0.3), [0.6739, 0.3950, 0.3114]),
    ],
)
def test_colrec_matches_the_direct_figures(colrec, copula, direct):
    """Survival on colrec under three copulas equals figures from a direct computation."""
    assert_allclose(
        fit(colrec, copula, timeline=[1, 5, 10]).survival_function_.squeeze(), direct, atol=5e-5
    )


@pytest.mark.parametrize(
    "copula",
    [
        *(Frank(-0.8), Frank(0.3), Frank(0.85), Clayton(-0.5), Clayton(0.3), Clayton(0.8)),
        *(Gumbel(0.05), Gumbel(0.4), Gumbel(0.75), Gaussian(-0.6), Gaussian(0.5)),
        *(Rotated(Gumbel(0.5)), Rotated(Clayton(0.5)), Rotated(Clayton(-0.4)), FGM(theta=0.9)),
    ],
    ids=repr,
)
def test_matches_the_slow_solver(copula):
    """Survival, its error and the effective size equal the slow implementation's."""
    df, times = awkward_cohort(70, 5, copula=copula, max_time=3.5), [0.1, 1.0, 2.0, 3.0]
    truth = slow.generalised(SLOPOP, df, times, copula).loc[times]
    fitter = fit(df, copula, timeline=times)
    ours = fitter.summary_at_times(times)
    assert_allclose(ours["estimate"], truth["survival"], atol=1e-4)
    assert_allclose(ours["std_error"], truth["survival"] * truth["variance"] ** 0.5, atol=1e-4)
    assert_allclose(fitter.effective_sample_size_at_times(times), truth["size"], rtol=1e-3)


@pytest.mark.parametrize("family", [Frank, Clayton, Gumbel, Gaussian, lambda t: Rotated(Gumbel(t))])
@pytest.mark.parametrize("excess", [5, None])
def test_equals_pohar_perme_at_zero_and_is_continuous_there(family, excess):
    """At τ = 0 and τ = 1e-8, every family agrees with our Pohar Perme fit."""
    df, times = awkward_cohort(500, 1, excess=excess), np.linspace(0, 6, 13)
    plain = ns.PoharPermeFitter("slopop").fit("time", "status", df, entry="entry", weights="weight")
    assert_allclose(
        fit(df, family(0.0)).summary_at_times(times), plain.summary_at_times(times), rtol=1e-11
    )
    assert_allclose(
        fit(df, family(1e-8)).summary_at_times(times), plain.summary_at_times(times), atol=1e-6
    )


def test_above_one_the_copula_gets_one():
    """Above 1 the weights are those at u = 1, which give a closed form under Clayton."""
    # With u = 1, Clayton has a = v^(1 + θ) and b = c = v, so the population term is ∫ exp(θx) dx.
    fitter = fit(patients([2.0], [0]), Clayton(theta=1.5), flat_table(0.1))
    assert np.log(fitter.predict(2)) == pytest.approx(np.expm1(1.5 * 0.2) / 1.5, rel=1e-5)


@pytest.mark.parametrize("copula", [Gumbel(0.5), Gaussian(0.5), Rotated(Clayton(0.5))], ids=repr)
def test_where_the_equation_is_singular_at_one_the_weights_there_are_independences(copula):
    """One survivor's curve is exp(rate × time), as under independence."""
    assert fit(patients([2.0], [0]), copula, flat_table(0.1)).predict(2) == pytest.approx(
        np.exp(0.2)
    )


def test_a_patient_in_claytons_zero_region_ends_the_curve():
    """The curve ends, with a warning, at the input's entry of an impossible patient."""
    df = patients([0.1] * 8 + [0.2, 9.0, 9.0], [1] * 8 + [0] * 3, entry=[0] * 10 + [7.0])
    df = df.assign(age=[20.0] * 10 + [95.0])
    with pytest.warns(EstimateWarning, match=r"ends at time 7\.0.*no chance"):
        fitter = fit(df, Clayton(-0.6))
    assert 0.2 < fitter.predict(7) < 0.35
    assert np.isnan(fitter.summary_at_times(8)).all(axis=None)


@pytest.mark.usefixtures("uncut")
def test_a_jump_without_a_root_ends_the_curve_and_the_earlier_part_stands(colrec):
    """The curve ends with a warning, and before that equals our fit censored at 12 years."""
    df = colrec[colrec["stage"] == 1]
    with pytest.warns(EstimateWarning, match=r"ends at time 15\.\d+ .*too few are at risk"):
        fitter = fit(df, Clayton(theta=0.3))
    early = df.assign(status=df["status"] * (df["time"] <= 12), time=df["time"].clip(upper=12))
    assert fitter.predict(12) == pytest.approx(fit(early, Clayton(theta=0.3)).predict(12), rel=1e-6)
    assert (fitter.survival_function_.dropna() > 0).all(axis=None)
    assert fitter.score(df, outcome(df)) == fitter.score(
        df, outcome(df), times=np.linspace(df["time"].quantile(0.1, "lower"), 10, 100)
    )
    with pytest.warns(EstimateWarning, match="scored at its last value"):
        assert -0.3 < fitter.score(df, outcome(df), times=[1, 18]) < 0


def test_a_grid_search_on_colrec_scores_every_tau(colrec):
    """Every τ gets a finite score, and a τ without a family is refused."""
    steps = [
        ("rates", ns.RateTableTransformer("slopop")),
        ("net", CopulaPoharPerme(copula=Frank(0.3))),
    ]
    with quiet():
        search = GridSearchCV(Pipeline(steps), {"net__copula__tau": [-0.3, 0.0, 0.3]}).fit(
            colrec, outcome(colrec)
        )
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    with pytest.raises(ValueError, match="give the estimator a family"):
        CopulaPoharPerme().set_params(copula__tau=0.3)


@pytest.mark.parametrize(
    "family", [Frank, Clayton, Gumbel, Gaussian, lambda t: Rotated(Clayton(t))]
)
@pytest.mark.parametrize("tau", [-0.95, -0.3, 0.5, 0.95])
def test_no_case_raises_or_gives_a_silent_nan(family, tau, recwarn):
    """For tiny cohorts and extreme τ, the curve has NaN exactly when there is one warning."""
    for seed, n in enumerate([1, 2, 5, 30, 30, 200]):
        recwarn.clear()
        df = make_cohort(
            n, age=(60, 95), excess=[2, None][seed % 2], censoring=None, random_state=seed
        )
        fitter = fit(df, family(abs(tau) if family is Gumbel else tau))
        curve = fitter.survival_function_.iloc[:, 0]
        assert (curve.dropna() >= 0).all()
        assert np.isfinite(curve.dropna()).all()
        assert [w.category for w in recwarn] == [EstimateWarning] * int(curve.hasnans)


def test_the_bootstrap_is_seeded_and_agrees_with_the_plug_in():
    """The bootstrap is the same on one worker and two, and near our plug-in errors."""
    df = make_cohort(800, copula=Frank(0.3), max_time=5, random_state=0)
    options = {"variance": "bootstrap", "n_bootstrap": 150, "random_state": 1}
    one, two = (fit(df, Frank(0.3), n_jobs=jobs, **options) for jobs in (1, 2))
    assert one.confidence_interval_.equals(two.confidence_interval_)
    plug_in = fit(df, Frank(0.3))
    for result in (
        lambda f: f.summary_at_times([2, 5]),
        lambda f: f.conditional_survival(5, given=2),
        lambda f: f.restricted_mean(5),
    ):
        assert result(one)["estimate"].equals(result(plug_in)["estimate"])
        # A standard deviation from 150 draws is good to 6%.
        assert_allclose(result(one)["std_error"], result(plug_in)["std_error"], rtol=0.18)


def test_a_family_with_a_wrong_derivative_is_refused(colrec):
    """A family whose derivative is not its cdf's is refused, as is a class for a copula."""

    class Wrong(FGM):
        def _partial_u(self, u, v, theta):
            return v

    with pytest.raises(ValueError, match="not the derivative"):
        fit(colrec, Wrong(0.2))
    with pytest.raises(TypeError, match="must be a copula"):
        fit(colrec, Frank)


@pytest.mark.parametrize("piped", [False, True])
def test_grid_search_over_tau_and_families(piped):
    """A grid search's score equals that of our fit to the same split."""
    df = make_cohort(400, max_time=5, random_state=0)
    model, prefix = CopulaPoharPerme("slopop", copula=Frank()), ""
    if piped:
        steps = [("rates", ns.RateTableTransformer("slopop")), ("net", CopulaPoharPerme())]
        model, prefix = Pipeline(steps), "net__"
    grid = {f"{prefix}copula": [Frank(), Rotated(Gumbel())], f"{prefix}copula__tau": [0.0, 0.5]}
    with quiet():
        search = GridSearchCV(model, grid, cv=2, n_jobs=2, error_score="raise").fit(df, outcome(df))
    scores = search.cv_results_["split0_test_score"]
    by_hand = fit(df[200:], Rotated(Gumbel(0.5))).score(df[:200], outcome(df[:200]))
    assert scores[3] == pytest.approx(by_hand)
    assert scores[0] == scores[2] != scores[1]

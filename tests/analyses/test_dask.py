"""Tables and searches on worker processes, on loopback."""

import pickle

import joblib
import pytest
from distributed import Client
from helpers import outcome, quiet
from sklearn.model_selection import GridSearchCV

import netsurv_sk as ns
from netsurv_sk._analyses import groups


@pytest.fixture(scope="module")
def client():
    cluster = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with quiet(Warning), Client(**cluster, host="127.0.0.1", dashboard_address=None) as client:
        yield client


def test_a_table_is_identical_and_workers_get_only_their_groups(client, colrec):
    """A table on dask equals our local one, and each task holds the input's rows of a group."""

    def watch(dask_worker):
        work, dask_worker.seen = groups._estimate_groups, []

        def watched(method, cohorts, **options):
            rest = len(pickle.dumps((method, options)))
            dask_worker.seen += [(c.rows.tolist(), len(c.population), rest) for c in cohorts]
            return work(method, cohorts, **options)

        groups._estimate_groups = watched

    def table(**options):
        fitter, by = ns.CopulaPoharPerme("slopop", copula=ns.Frank(0.3)), ["stage", "sex"]
        return ns.survival_table(fitter, "time", "status", colrec, times=[1, 5], by=by, **options)

    alone = table()
    client.run(watch)
    with quiet(Warning), joblib.parallel_config(backend="dask"):
        assert table(n_jobs=-1).equals(alone)
    seen = [
        task for each in client.run(lambda dask_worker: dask_worker.seen).values() for task in each
    ]
    members = colrec.groupby(["stage", "sex"], observed=True).indices.values()
    assert sorted(rows for rows, *_ in seen) == sorted(rows.tolist() for rows in members)
    assert all(placed == len(rows) and rest < 2000 for rows, placed, rest in seen)


def test_a_grid_search_is_identical(client, colrec):
    """A grid search on dask's workers gives the scores of our local one."""

    def scores(n_jobs):
        fitter = ns.CopulaPoharPerme("slopop", copula=ns.Frank(), max_time=10)
        search = GridSearchCV(fitter, {"copula__tau": [-0.2, 0.2]}, cv=2, n_jobs=n_jobs)
        return search.fit(colrec, outcome(colrec)).cv_results_["mean_test_score"].tolist()

    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    with quiet(Warning):
        alone, before = scores(1), executed()
        with joblib.parallel_config(backend="dask"):
            assert scores(-1) == alone
    assert executed() > before

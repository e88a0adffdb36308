"""Long calls show a bar and stop when interrupted. Here every call counts as long."""

import _thread
import signal
import threading
import time

import pytest
from helpers import quiet

import netsurv_sk as ns
from netsurv_sk._core import progress
from netsurv_sk._core.threads import allow_other_threads, one_thread_at_a_time, thread_map
from netsurv_sk._kernels.independent import series


def titles(capsys):
    lines = capsys.readouterr().err.replace("\r", "\n").splitlines()
    return {line.split(":")[0] for line in lines if " steps" in line}


def test_a_short_call_is_silent(capsys):
    """With the usual delay, a quick map prints nothing."""
    thread_map(abs, range(100))
    assert not titles(capsys)


def test_one_bar_for_each_call_unless_it_is_refused(colrec, capsys, monkeypatch):
    """Each call shows its own title alone, and none with ``progress=False``."""
    monkeypatch.setattr(progress, "DELAY", 0)
    fitter, data = ns.PoharPermeFitter("slopop", max_time=2), ("time", "status", colrec[:500])
    fitter.fit(*data)
    assert titles(capsys) == {"Fitting"}
    for shown in True, False:
        ns.survival_table(fitter, *data, times=1, by="sex", progress=shown)
        assert titles(capsys) == ({"Survival table"} if shown else set())
    ns.CopulaPoharPerme("slopop", progress=False, max_time=2).fit(*data)
    assert not titles(capsys)


def test_a_map_counts_all_of_its_tasks_but_not_in_a_worker(capsys, monkeypatch):
    """Seven tasks end at 7/7, and another thread shows no bar."""
    monkeypatch.setattr(progress, "DELAY", 0)
    assert thread_map(abs, range(-7, 0)) == [7, 6, 5, 4, 3, 2, 1]
    assert "7/7" in capsys.readouterr().err
    (worker := threading.Thread(target=thread_map, args=(abs, range(7)))).start()
    worker.join()
    assert not titles(capsys)


def test_threads_in_turns_overlap_only_aside():
    """Never more than one task is in the locked part, and an error releases the lock."""
    within, most = [], []

    def task(k):
        within.append(k)
        time.sleep(0.001)
        most.append(len(within))
        within.remove(k)
        with allow_other_threads():
            time.sleep(0.001)
            return 1 / k

    turns = one_thread_at_a_time(task)
    assert thread_map(turns, range(1, 21)) == [1 / k for k in range(1, 21)]
    assert set(most) == {1}
    with pytest.raises(ZeroDivisionError):
        thread_map(turns, range(-5, 5))
    assert thread_map(turns, [1, 2, 4]) == [1, 0.5, 0.25]


def test_a_table_of_many_groups_counts_its_batches(colrec, capsys, monkeypatch):
    """Forty groups make 14 batches, which the bar counts only if it is asked for."""
    monkeypatch.setattr(progress, "DELAY", 0)
    call = {"estimator": ns.PoharPermeFitter("slopop"), "times": 1, "by": colrec.index % 40}
    data = {"durations": "time", "event_observed": "status", "covariates": colrec}
    for shown in True, False:
        ns.survival_table(**call, **data, progress=shown)
        assert ("14/14" in capsys.readouterr().err) is shown


@pytest.mark.parametrize("taking", [lambda task: task, one_thread_at_a_time])
def test_an_interrupt_stops_a_map_and_leaves_no_wait_behind(capsys, monkeypatch, request, taking):
    """After an interrupt, the remaining tasks do not start and no bar stays open."""
    # A run in the background inherits a handler that ignores interrupts.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    begun = []

    def task(k):
        begun.append(k)
        if k == 3:
            _thread.interrupt_main()
        time.sleep(0.002)

    with pytest.raises(KeyboardInterrupt), progress.progress_bar(None):
        thread_map(taking(task), range(5000))
    assert len(begun) < 2500
    monkeypatch.setattr(progress, "DELAY", 0)
    thread_map(abs, range(2))
    assert titles(capsys) == {"Working"}


def test_a_sweep_that_pauses_gives_the_same_sums(colrec, monkeypatch):
    """Pausing the kernel at every chance gives the limits of an unbroken run."""

    def curve():
        entry = colrec["time"] * (colrec.index % 3) / 4
        with quiet(ns.NetSurvivalWarning):
            fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec, entry=entry)
            return fitter.confidence_interval_

    at_once, pauses = curve(), []
    monkeypatch.setattr(series, "PAUSE_AFTER", 1)
    monkeypatch.setattr(series, "report_progress", lambda: pauses.append(1))
    assert curve().equals(at_once) and len(pauses) > 10

"""Whatever can take long is a batch: it is planned, shown, stopped and resumed, in bounded memory."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import ghdask
from ghdask.engine import pool, threads
from ghdask.fitting.calibration import calibrate
from ghdask.risk import draws
from ghdask.workflows.runner import prepare
from tests.evaluating import refit_figures
from tests.support import COMMAND, ROOT, THREE_CELLS, command, run_job

LOSSES = np.random.default_rng(2).lognormal(size=30_000)


def test_the_tests_of_fit_are_a_batch_that_resumes_and_gives_the_fits_own_p_values(tmp_path):
    data = {"file": pd.DataFrame({"x": LOSSES}), "amount": "x", "years": 1000}
    job = {"data": data, "method": "fft", "seed": 4, "fit": {"severity": "lognormal", "tests": 9}}
    first = run_job(tmp_path, **job)
    expected = ghdask.fit(LOSSES, "lognormal").goodness(9, seed=4)
    assert first.table("goodness")[list(expected)].iloc[0].to_dict() == expected
    (tmp_path / "fit_tests.zarr" / "value" / "c" / "0" / "1").unlink()
    tally = run_job(tmp_path, **job).manifest["timings"]["fit_tests"]
    assert (tally["blocks_kept"], tally["blocks_done"]) == (2, 1)
    for tests in (4, 0):
        fewer = run_job(tmp_path, **job | {"fit": {"severity": "lognormal", "tests": tests}})
        np.testing.assert_equal(
            fewer.table("goodness").ks_p[0], ghdask.fit(LOSSES, "lognormal").goodness(tests, seed=4)["ks_p"]
        )


def test_draws_that_are_too_many_to_hold_give_the_same_figures(monkeypatch):
    dependence = {name: {"family": "gaussian", "correlation": rho} for name, rho in (("a", 0.2), ("b", 0.7))}
    model = calibrate(ghdask.Job(cells=THREE_CELLS, dependence=dependence)).model
    held = {name: refit_figures(model, [0.5, 0.99], 30_001, name) for name in dependence}
    monkeypatch.setattr(draws, "MOST_VALUES_HELD", 1)
    for name in dependence:
        again = refit_figures(model, [0.5, 0.99], 30_001, name)
        np.testing.assert_equal(again, held[name])


def test_check_tries_only_a_miniature_of_a_huge_study():
    study = {"kind": "tail-index", "g": [1], "h": [0.2], "size": 10**7, "replications": 10}
    (trial,) = prepare(ghdask.Job(study=study)).trials()
    assert (trial.time_scale, trial.memory_scale) == (5000, 500)


def test_check_counts_the_tests_of_fit_and_the_memory():
    result = command("check", ROOT / "jobs" / "bank.toml", "--set", "fit.tests=999")
    assert "999 replications" in result.stdout and "fit_tests.zarr" in result.stdout and "Memory:" in result.stdout


def test_an_interrupt_abandons_a_task_that_will_not_end(monkeypatch, request):
    # A shell starts a background job with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    monkeypatch.setattr(threads, "_GRACE_SECONDS", 0.01)
    release, ended, seen = threading.Event(), threading.Event(), []

    def endless(_item):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(60)
        seen.append(threads.is_abandoned())
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        pool.ThreadPool(1).map(endless, [1])
    assert not seen
    release.set()
    assert ended.wait(60) and seen == [True]


@pytest.mark.long
def test_one_endless_block_shows_progress_and_heeds_sigterm(tmp_path):
    (tmp_path / "job.toml").write_text(
        'draws = 500_000\nchunk = 500_000\n[cells.a]\nfrequency = { family = "poisson", mean = 5e6 }\n'
        'severity = { family = "exponential", scale = 1 }\n'
    )
    arguments = [*COMMAND, "run", tmp_path / "job.toml", "--out", tmp_path / "out"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as run:
        try:
            assert any("0 of 500,000 draws" in line for line in run.stderr)
            run.send_signal(signal.SIGTERM)
            # The block itself would take most of an hour.
            assert run.wait(120) == 130
        finally:
            run.kill()


def test_an_interrupt_inside_a_garbage_collector_callback_is_not_lost():
    code = """
import gc, signal, time
from ghdask.cli import heed_interrupts
heed_interrupts()
def once(phase, info):
    gc.callbacks.clear()
    signal.raise_signal(signal.SIGTERM)
try:
    gc.callbacks.append(once)
    gc.collect()
    time.sleep(30)
except KeyboardInterrupt:
    print("stopped")
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=True)
    assert (result.stdout, result.stderr) == ("stopped\n", "")

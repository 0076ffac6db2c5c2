import json
import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import Client

import ghdask
from tests import kills
from tests.processes import BLOCKS, alive, bits, receipts, running, scheduler, wait_until, worker
from tests.support import COMMAND, ROOT, command


@pytest.mark.long
def test_seeded_faults_end_in_the_same_bits():
    result = subprocess.run([sys.executable, "-m", "tests.faults", "0", "20"], capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0 and "20 faults ended" in result.stdout, result.stderr


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_a_kill_and_a_resume_give_the_same_bits(clean, tmp_path, seed):
    victim, status = kills.trial(seed, *clean, tmp_path / "out")
    assert status == {"worker": 0, "driver": -9, "scheduler": 1}[victim]


@pytest.mark.parametrize(
    "stop, options", [(signal.SIGINT, ["--workers", 2]), (signal.SIGTERM, ["--workers", 2]), (signal.SIGTERM, [])]
)
@pytest.mark.long
def test_a_running_job_shows_progress_refuses_a_rival_and_stops_cleanly(clean, tmp_path, stop, options):
    out, long = tmp_path / "out", ["--set", "draws=1e8"]
    with running(clean[0], out, *options, *long) as driver:
        wait_until(lambda: receipts(out) > 2)
        family = driver.children(recursive=True)
        listeners = [
            c.laddr.ip for p in [driver, *family] for c in p.net_connections() if c.status == psutil.CONN_LISTEN
        ]
        assert set(listeners) == ({"127.0.0.1"} if options else set())
        seen = json.loads(command("status", out, "--json").stdout)
        assert seen["state"] == "running" and 0 < seen["batches"][0]["done"] < 1e8
        rival = command("run", clean[0], "--out", out, *long)
        assert rival.returncode == 2 and "another run" in rival.stderr
        # A terminal sends Ctrl-C to the whole group; a batch system sends SIGTERM to one process.
        os.killpg(driver.pid, stop) if stop == signal.SIGINT else driver.send_signal(stop)
        assert driver.wait(60) == 130
        wait_until(lambda: not alive(family), 30)
    assert "Traceback" not in (tmp_path / "out.log").read_text()
    assert command("status", out).stdout.startswith("stopped") and not (out / "risk.csv").exists()


@pytest.mark.long
def test_no_workers_is_an_error_and_late_ones_join_and_leave(clean, tmp_path):
    out = tmp_path / "out"
    with scheduler() as (_, address):
        result = command("run", clean[0], "--out", out, "--scheduler", address, "--wait", 2)
        assert result.returncode == 1 and "no workers for 2 s" in result.stderr
        with running(clean[0], out, "--scheduler", address) as driver:
            with worker(address):
                wait_until(lambda: receipts(out) > 5)
            assert receipts(out) < BLOCKS
            with worker(address):
                assert driver.wait(120) == 0
    assert bits(out) == clean[1]


def test_a_worker_with_other_code_is_named_before_the_work(clean, tmp_path):
    shutil.copytree(ROOT / "ghdask", tmp_path / "ghdask", ignore=shutil.ignore_patterns("__pycache__"))
    changes = {"model/simulator.py": "has other code under the version number", "version.py": "has ghdask 0.0.1"}
    with scheduler() as (_, address):
        for file, words in changes.items():
            with (tmp_path / "ghdask" / file).open("a") as source:
                source.write('__version__ = "0.0.1"\n')
            with worker(address, cwd=tmp_path):
                result = command("run", clean[0], "--out", tmp_path / "out", "--scheduler", address)
            assert result.returncode == 1 and "worker tcp://127.0.0.1:" in result.stderr and words in result.stderr
    assert receipts(tmp_path / "out") == 0


@pytest.mark.long
def test_a_shared_scheduler_needs_no_ghdask_and_keeps_nothing_of_a_killed_driver(clean, tmp_path):
    (tmp_path / "ghdask.py").write_text("raise ImportError('not installed here')")
    out = tmp_path / "out"
    with scheduler(cwd=tmp_path) as (_, address), Client(address) as stranger:
        with worker(address), running(clean[0], out, "--scheduler", address, "--set", "draws=1e8") as driver:
            wait_until(lambda: receipts(out) or driver.poll() is not None)
            assert receipts(out), (tmp_path / "out.log").read_text()
        with worker(address, cwd=tmp_path):
            assert stranger.submit(abs, -1).result(timeout=30) == 1
            result = command("run", clean[0], "--out", tmp_path / "other", "--scheduler", address)
    assert result.returncode == 1 and "does not have ghdask" in result.stderr and "Traceback" not in result.stderr


def test_the_nightly_script_runs_and_verifies(clean, tmp_path):
    wrapper = tmp_path / "ghdask"
    wrapper.write_text(
        f'#!/bin/sh\n[ -e {tmp_path}/tried ] || {{ touch {tmp_path}/tried; exit 1; }}\nexec {" ".join(COMMAND)} "$@"\n'
    )
    wrapper.chmod(0o755)
    env = os.environ | {"GHDASK": str(wrapper), "GHDASK_RETRY_SECONDS": "0"}
    result = subprocess.run(
        [ROOT / "cluster" / "nightly.sh", clean[0], tmp_path / "runs"], env=env, capture_output=True, text=True
    )
    assert result.returncode == 0 and "attempt 1 failed" in result.stderr and "bit for bit" in result.stdout


@pytest.mark.long
def test_scale_covers_the_bootstrap_splits_the_time_and_plots_it(tmp_path):
    smaller = ["--set", "draws=1e5", "--set", "bootstrap.replications=3", "--set", "bootstrap.draws=1000"]
    job = ROOT / "tests" / "release" / "jobs" / "fitted.toml"
    result = command("scale", job, "--workers", "1,2", "--out", tmp_path / "out", *smaller)
    assert result.returncode == 0, result.stderr
    table = ghdask.open_run(tmp_path / "out").table("scaling")
    assert table.draws.tolist() == [100_000, 100_000, 100_000, 200_000] and table.replications.tolist() == [3, 3, 3, 6]
    parts = table[["sampling", "writing", "reducing", "scheduling"]]
    assert (parts > 0).all().all() and parts.sum(axis=1).tolist() == pytest.approx(table.seconds.tolist())
    assert (table.seconds + table.rest).tolist() == pytest.approx(table.whole.tolist()) and (table.rest > 0).all()
    assert table.predicted[1] < table.predicted[0] and table.predicted[1] < table.predicted[3]
    assert (tmp_path / "out" / "scaling.png").read_bytes().startswith(b"\x89PNG")

"""A run verifies and extends where NumPy rounds differently, and under another Python if one is named."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__

import ghdask
from ghdask.analyses.bootstrap.refits import refit
from ghdask.engine.folders import open_folder
from ghdask.engine.pool import InlinePool
from ghdask.engine.store import origin
from ghdask.workflows.verify import LossFiles, verify
from tests.support import ROOT, THREE_CELLS, command, run_job
from tests.synthetic import data_table, monthly_losses

JOB = """
draws = 65_536
chunk = 16_384
precision = 0.02
levels = [0.99]
data = { file = "losses.csv", amount = "loss", date = "date", cell = "cell", threshold = 1 }
fit = { severity = "auto", tests = 0 }
dependence.t.family = "t"
bootstrap = { replications = 20, draws = 4096 }
"""
PLAIN_NUMPY = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}


def elsewhere(*arguments):
    python = os.environ.get("GHDASK_OTHER_PYTHON", sys.executable)
    words = [python, "-m", "ghdask", *map(str, arguments)]
    return subprocess.run(words, env=PLAIN_NUMPY, cwd=ROOT, capture_output=True, text=True)


def chunks(out):
    return {file.relative_to(out): file.read_bytes() for file in out.glob("results.zarr/*/c/**/*") if file.is_file()}


@pytest.mark.long
def test_a_fitted_run_verifies_and_extends_elsewhere(tmp_path):
    random = np.random.default_rng(3)
    dates = np.datetime64("2015-01-01") + random.integers(3652, size=600)
    losses = {"loss": 1 + random.lognormal(0, 1.5, 600), "date": dates, "cell": random.choice(["a", "b"], 600)}
    pd.DataFrame(losses).to_csv(tmp_path / "losses.csv", index=False)
    job, out, longer = tmp_path / "job.toml", tmp_path / "out", ["--set", "draws=131072"]
    job.write_text(JOB)
    assert command("run", job, "--out", out).returncode == 0
    shutil.copytree(out, tmp_path / "here")
    moved = shutil.copy(tmp_path / "losses.csv", tmp_path / "moved.csv")

    assert "give the loss file with --losses" in command("verify", out).stdout
    assert "bootstrap.zarr: 2 blocks recompute bit for bit" in command("verify", out, "--losses", moved).stdout
    checked = elsewhere("verify", out, "--losses", moved)
    print(checked.stdout)
    assert checked.returncode == 0 and "not checked" not in checked.stdout, checked.stdout + checked.stderr
    assert "results.zarr: 4 blocks recompute bit for bit" in checked.stdout

    extended = elsewhere("run", job, "--out", out, *longer)
    assert "results.zarr: kept 4 blocks and did 4" in extended.stderr, extended.stderr
    assert ghdask.open_run(out).manifest["timings"]["bootstrap"]["blocks_done"] == 0
    assert command("run", job, "--out", tmp_path / "here", *longer).returncode == 0
    assert chunks(out) == chunks(tmp_path / "here")

    moved.write_text(moved.read_text() + "5,2020-01-01,a\n")
    other = command("verify", out, "--losses", moved)
    assert other.returncode == 2 and "not the losses" in other.stderr


def test_a_small_change_to_the_job_is_not_taken_for_another_machines_rounding(tmp_path):
    run_job(tmp_path, cells=THREE_CELLS, draws=8192)
    changed = THREE_CELLS | {"rare": THREE_CELLS["rare"] | {"weight": 0.5 + 1e-9}}
    for _ in ("with its tables", "without"):
        with pytest.raises(ghdask.InputError, match="holds a different run"):
            run_job(tmp_path, cells=changed, draws=8192)
        (tmp_path / "receipts" / "results.tables.npz").unlink(missing_ok=True)


def test_the_same_processor_with_another_blas_kernel_is_another_machine(monkeypatch):
    def origin_with(*libraries):
        monkeypatch.setattr("threadpoolctl.threadpool_info", lambda: list(libraries))
        return origin.__wrapped__()

    haswell = {"user_api": "blas", "internal_api": "openblas", "architecture": "Haswell", "num_threads": 1}
    assert origin_with(haswell) != origin_with(haswell | {"architecture": "SkylakeX"})
    # Neither threads nor what else a process has loaded make it another machine.
    openmp = {"user_api": "openmp", "internal_api": "openmp"}
    assert origin_with(haswell) == origin_with(haswell | {"num_threads": 8}, haswell, openmp)


def test_draws_of_other_code_are_neither_verified_nor_extended(tmp_path, monkeypatch):
    from ghdask.risk.sample import Simulation

    honest = Simulation.__call__
    with monkeypatch.context() as patch:
        patch.setattr("ghdask.engine.store.origin", lambda: "other code")
        patch.setattr(Simulation, "__call__", lambda *span: ({k: 1.005 * v for k, v in honest(*span)[0].items()}, []))
        run = run_job(tmp_path, cells=THREE_CELLS, draws=8192)
    assert len(json.loads((tmp_path / "manifest.json").read_text())["versions"]["code"]) == 16
    assert "off by up to 5.0e-03" in command("verify", run.path).stderr
    with pytest.raises(ghdask.InputError, match="not those that this code makes"):
        run_job(tmp_path, cells=THREE_CELLS, draws=16384)


def test_a_replication_that_failed_under_other_code_does_not_fail_verification(tmp_path, monkeypatch):
    def failing(original, kind, seed, number, quickly):
        if number == 1:
            raise ghdask.InputError("too thin")
        return refit(original, kind, seed, number, quickly)

    monthly_losses().to_csv(tmp_path / "l.csv", index=False)
    data = data_table(monthly_losses()) | {"file": tmp_path / "l.csv"}
    job = {"fit": {"severity": "lognormal", "tests": 0}, "bootstrap": {"replications": 4, "max_failures": 0.5}}
    with monkeypatch.context() as earlier:
        earlier.setattr("ghdask.analyses.bootstrap.bootstrap.refit", failing)
        run_job(tmp_path / "out", data=data, method="fft", **job)
    monkeypatch.setattr("ghdask.engine.portability.origin", lambda: "later code")
    found = verify(open_folder(tmp_path / "out"), 1, InlinePool(), LossFiles([str(tmp_path / "l.csv")], ()))
    assert not found.problems and any("bootstrap.zarr: 1 blocks recompute" in line for line in found.passed)

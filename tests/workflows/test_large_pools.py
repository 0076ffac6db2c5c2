"""Whole runs on pools of many threads: the same figures, from other blocks."""

import re
import threading
import urllib.request
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import ghdask
from ghdask.engine.clusters.dashboard import Dashboard
from ghdask.engine.clusters.supply import local_cluster
from ghdask.engine.folders import open_folder
from ghdask.engine.pool import Spell, ThreadPool
from ghdask.engine.store import Store
from ghdask.workflows import workflow
from ghdask.workflows.rehearsal import Rehearsal
from ghdask.workflows.runner import prepare
from ghdask.workflows.verify import verify
from tests.processes import wait_until
from tests.support import ROOT, THREE_CELLS, command, run_job

RANDOM = np.random.default_rng(5)
# Ten cells, so that the fit has several groups of them. One is thin, and the amounts are lumpy.
LOSSES = pd.DataFrame(
    {
        "loss": np.ceil(RANDOM.lognormal(3, 1.5, 1203)),
        "cell": [*RANDOM.choice(list("abcdefghi"), 1200), *"jjj"],
        "date": np.datetime64("2015-01-01") + RANDOM.integers(0, 2190, 1203),
    }
)
COVER = {"cells": ["retail"], "deductible": 1e5, "limit": 1e6}
JOBS = {
    "fitted": {
        "data": {"file": LOSSES, "amount": "loss", "cell": "cell", "date": "date"},
        "fit": {"severity": "auto", "tests": 9},
        "dependence": {"g": {"family": "gaussian"}},
        "precision": 0.05,
        "draws": 150_000,
        "levels": [0.99],
        "bootstrap": {"replications": 6},
    },
    "covered": {"cells": THREE_CELLS, "draws": 100_000, "covers": {"policy": COVER}},
    "sweep": {"cells": THREE_CELLS, "draws": 50_000, "sweep": {"seed": [1, 2, 3]}},
}


@pytest.fixture(scope="module")
def client():
    options = {"processes": False, "protocol": "tcp://", "threads_per_worker": 12, "memory_limit": 0}
    with local_cluster(2, **options) as cluster, Client(cluster) as client:
        yield client


def tables(out):
    return {str(file.relative_to(out)): file.read_bytes() for file in out.rglob("*.csv")}


def blocks(out):
    return Counter(receipt.parent.name for receipt in out.rglob("receipts/*/*.json"))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        pytest.param("fitted", {"results": 37, "bootstrap": 6, "fit_tests": 9, "tilted_0": 32}, marks=pytest.mark.long),
        ("covered", {"results": 25}),
        ("sweep", {"results": 3 * 7}),
    ],
)
def test_a_large_pool_gives_the_same_tables_from_shorter_blocks(client, tmp_path, name, expected):
    small, large = tmp_path / "small", tmp_path / "large"
    with local_cluster(1, processes=False, protocol="tcp://") as cluster, Client(cluster) as one:
        ghdask.run(JOBS[name], small, one)
    ghdask.run(JOBS[name], large, client)
    assert tables(large) == tables(small) and blocks(large) == expected and blocks(small).total() < 20
    assert verify(open_folder(large), 2, ThreadPool()).problems == []


def test_a_store_keeps_its_blocks_on_another_pool(client, tmp_path):
    job = {"cells": THREE_CELLS, "draws": 24 * 4096}
    ghdask.run(job, tmp_path / "out", client)
    longer = run_job(tmp_path / "out", **job | {"draws": 26 * 4096}, chunk=4096)
    assert longer.manifest["timings"]["results"]["blocks_kept"] == 24
    assert longer.dataset.total.equals(run_job(tmp_path / "fresh", **job | {"draws": 26 * 4096}).dataset.total)
    assert ghdask.run(job | {"draws": 26 * 4096}, tmp_path / "fresh", client).risk.equals(longer.risk)


def test_a_fresh_run_reduces_from_one_reading_of_each_chunk(tmp_path, monkeypatch):
    read, reads = Store._read, Counter()

    def counted(store, task, receipt, array, index):
        reads[array, index, task] += 1
        return read(store, task, receipt, array, index)

    monkeypatch.setattr(Store, "_read", counted)
    monkeypatch.setattr(Store, "head", lambda *_: np.arange(9.0))  # The page plots a few draws.
    scenario = {"flood": {"frequency": 0.5, "amounts": {"10": 1e6, "100": 1e7}}}
    run_job(tmp_path, **JOBS["covered"], chunk=8192, scenarios=scenario)
    assert set(reads.values()) == {1} and {"loss", "net_loss", "recovery"} <= {array for array, _, _ in reads}


@pytest.mark.parametrize("name", ["sweep", "two batches"])
def test_batches_and_points_are_under_way_at_once(client, tmp_path, monkeypatch, name):
    data = {"file": LOSSES, "amount": "loss", "years": 6}
    job = JOBS.get(name) or {"data": data, "fit": {"severity": "lognormal", "tests": 5}, "draws": 5000}
    all_have_begun, complete = threading.Barrier(3 if name == "sweep" else 2), workflow.complete

    def together(*arguments):
        all_have_begun.wait(60)
        return complete(*arguments)

    monkeypatch.setattr(workflow, "complete", together)
    assert ghdask.run(job, tmp_path, client).tables and not all_have_begun.broken


def test_a_repeated_point_is_run_once_and_keeps_its_rows(tmp_path, monkeypatch):
    complete, stores = workflow.complete, []

    def noted(store, *others):
        stores.append(store)
        return complete(store, *others)

    monkeypatch.setattr(workflow, "complete", noted)
    table = run_job(tmp_path, cells=THREE_CELLS, draws=5000, levels=[0.9], sweep={"seed": [2, 2, 3]}).table("sweep")
    assert table.seed[table.cell == "total"].tolist() == [2, 2, 3] and len(stores) == 2


def test_a_sweep_is_predicted_from_its_largest_point():
    sweep = prepare(ghdask.Job(cells=THREE_CELLS, sweep={"draws": [1000, 10**8], "method": ["fft", "simulation"]}))
    job, (layout,) = sweep.largest_point()
    assert (job.method, job.draws, layout.size) == ("simulation", 10**8, 10**8)


def test_a_batch_and_its_reduction_are_scaled_to_the_job_and_other_steps_are_not():
    job = prepare(ghdask.Job(cells=THREE_CELLS, draws=4096 * 1000, chunk=4096))
    names = ["cells_tabulated", "results", "results_merged", "results_summed"]
    spells = [Spell(name, 0, 0, items=10, worked=10.0, first=1.0, parcel_bytes=0) for name in names]
    rehearsal = Rehearsal(
        0, serial=3.0, task_seconds=0, bandwidth=np.inf, spells=spells, sizes={"results": 40_960}, further_sizes={}
    )
    prediction = rehearsal.predicted(job, workers=100, start_up=2)
    assert [step.seconds for step in prediction.steps] == pytest.approx([5, 1, 10, 1, 10])
    assert prediction.seconds == pytest.approx(27) and prediction.limit == "workers"


def test_the_dashboard_is_served_on_loopback_at_the_address_that_is_told(client):
    told = []
    Dashboard(client, told.append).open()
    wait_until(lambda: told, 60)
    with urllib.request.urlopen(told[0]) as page:
        assert told[0].startswith("http://127.0.0.1:") and b"bokeh" in page.read()


@pytest.mark.long
@pytest.mark.parametrize("job", ["bank", "sweep_tail", "study_tail_index"])
def test_check_predicts_each_step_and_names_the_limit(job):
    result = command("check", ROOT / "jobs" / f"{job}.toml", "--workers", 500, "--bandwidth", 0.001)
    assert result.returncode == 0, result.stderr
    assert re.search(r"on the driver +[\d.]+ +serial work", result.stdout)
    assert re.search(r"Time: about [\d,.]+ s.* The limit is the store's bandwidth", result.stdout)

"""Tasks on workers inside this process, which fail, pause and are sent large work."""

import os
import resource
import threading
import time

import cloudpickle
import numpy as np
import pytest
from distributed import Client, get_worker
from distributed.core import Status

import ghdask
from ghdask.engine.clusters import client_pool, dispatch, tasks
from ghdask.engine.clusters.client_pool import ClientPool
from ghdask.engine.clusters.on_workers import fitness_check
from ghdask.engine.clusters.parcels import Depot
from ghdask.engine.clusters.resources import allow_open_files
from ghdask.engine.clusters.supply import local_cluster
from ghdask.engine.folders import PROBE, open_folder
from ghdask.engine.pool import FAN_IN, ThreadPool, at_once
from tests.processes import wait_until


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(3, processes=False, protocol="tcp://", memory_limit=0) as cluster, Client(cluster) as client:
        yield cluster, client


@pytest.fixture
def pool(cluster, monkeypatch):
    monkeypatch.setattr(dispatch, "RETRY_SECONDS", (0, 0, 0))
    return ClientPool(cluster[1], 30)


def mark(folder, name):
    """True only the first time."""
    try:
        (folder / str(name)).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def set_status(cluster, workers, status):
    async def change():
        for worker in workers:
            worker.status = status

    cluster.sync(change)
    wait_until(lambda: all(cluster.scheduler.workers[worker.address].status == status for worker in workers))


def test_large_work_is_written_once_and_never_passes_the_scheduler(pool, tmp_path):
    table = np.arange(1e6)
    pool.attach(open_folder(tmp_path))

    def seen(item):
        (parcel,) = tmp_path.glob("receipts/.parcels-*/*")
        spec = get_worker().state.tasks[get_worker().get_current_task()].run_spec
        return table[item], parcel.stat().st_size, len(cloudpickle.dumps(spec))

    values, written, sent = np.transpose(pool.map(seen, range(9)))
    assert values.tolist() == list(range(9)) and all(written > 8e6) and all(sent < 1e4)
    assert not list(tmp_path.glob("receipts/.parcels-*"))


def test_an_altered_parcel_is_not_unpickled(tmp_path):
    parcel = Depot(open_folder(tmp_path), "x").pack(bytes(10**5))
    (file,) = tmp_path.glob("receipts/*/*")
    file.write_bytes(cloudpickle.dumps("other"))
    with pytest.raises(ghdask.RunError, match="missing or altered"):
        parcel.open()


def test_a_killed_runs_parcels_are_cleared(pool, tmp_path):
    Depot(open_folder(tmp_path), "x").pack(bytes(10**5))
    pool.attach(open_folder(tmp_path))
    assert [path.name for path in (tmp_path / "receipts").iterdir()] == ["probe.json"]


def test_summaries_merge_on_the_workers_and_the_driver_opens_few(pool, tmp_path, monkeypatch):
    pool.attach(open_folder(tmp_path))
    monkeypatch.setattr(dispatch.Groups, "is_measured", False)  # Each task then has one item.

    def merge(summaries):
        if threading.current_thread() is threading.main_thread():
            (tmp_path / "by the driver").write_text(str(len(summaries)))
        return sum(summaries)

    total = pool.fold(lambda item: (None, np.full(5000, item)), range(300), lambda *_: None, merge, "x")
    assert set(total) == {sum(range(300))} and int((tmp_path / "by the driver").read_text()) <= FAN_IN


def test_tasks_carry_their_batchs_name(pool):
    from dask.utils import key_split

    assert pool.map(lambda _: key_split(get_worker().get_current_task()), [0], "tilted_0") == ["tilted_0"]


def test_a_passing_error_is_ridden_out_and_told(pool, tmp_path, caplog):
    def flaky(item):
        if item == 7 and mark(tmp_path, item):
            raise OSError(116, "Stale file handle")
        return None, item

    assert pool.fold(flaky, range(200), lambda *_: None, sum, "x") == sum(range(200))
    assert "Stale file handle" in caplog.text


def test_a_worker_that_fails_everything_does_not_fail_the_run(pool, cluster):
    broken = cluster[0].workers[0].address

    def work(item):
        if get_worker().address == broken:
            raise ghdask.RunError("cannot write")
        time.sleep(0.15)  # Long enough for Dask to think stealing worth while.
        return item

    assert pool.map(work, range(24)) == list(range(24))


def test_a_folder_that_shows_late_is_waited_for(tmp_path):
    folder = open_folder(tmp_path)
    threading.Timer(0.2, folder.write_json, (PROBE, "token")).start()
    assert fitness_check(folder.location, "token")() == ""


@pytest.mark.parametrize(
    ("error", "tries"), [(PermissionError(13, "Denied", "/secret"), 4), (ghdask.InputError("/secret"), 1)]
)
def test_an_error_that_lasts_is_the_tasks_own(pool, tmp_path, error, tries):
    def refuse(item):
        (tmp_path / os.urandom(8).hex()).touch()
        raise error

    with pytest.raises(type(error), match="/secret"):
        pool.map(refuse, [1])
    assert len(list(tmp_path.iterdir())) == tries


def test_paused_workers_count_as_absent(cluster):
    workers = list(cluster[0].workers.values())
    set_status(cluster[0], workers, Status.paused)
    try:
        with pytest.raises(ghdask.RunError, match=r"all 3 workers have been paused .* short of memory"):
            ClientPool(cluster[1], 0.3).map(abs, [1])
    finally:
        set_status(cluster[0], workers, Status.running)


def test_a_paused_workers_tasks_go_to_the_others(pool, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "PAUSED_SECONDS", 0.1)
    victim = cluster[0].workers[0]
    address = victim.address

    def work(item):
        worker = get_worker()
        if worker.address == address and mark(tmp_path, "paused"):
            worker.loop.add_callback(setattr, worker, "status", Status.paused)
            # As a worker that is swapping: it holds this task, which Dask would never take from it.
            wait_until(lambda: (tmp_path / "done").exists(), 60)
        time.sleep(0.01)
        return worker.address

    try:
        assert address not in pool.map(work, range(30)) and (tmp_path / "paused").exists()
    finally:
        (tmp_path / "done").touch()
        set_status(cluster[0], [victim], Status.running)


@pytest.mark.parametrize("in_threads", [False, True])
def test_one_batchs_failure_stops_the_batch_beside_it(pool, tmp_path, in_threads):
    pool = ThreadPool(2) if in_threads else pool

    def slow(item):
        mark(tmp_path, item)
        time.sleep(0.02)

    def batch(fails):
        if not fails:
            return pool.map(slow, range(10_000))
        wait_until(lambda: len(list(tmp_path.iterdir())) > 5)
        raise ghdask.RunError("the other batch")

    with pytest.raises(ghdask.RunError, match="the other batch"):
        at_once(batch, [False, True], 2)
    assert len(list(tmp_path.iterdir())) < 5000


def test_spread_work_is_done_by_the_workers_only_if_they_round_as_the_driver(pool, monkeypatch):
    def where(item):
        try:
            return item, bool(get_worker())
        except ValueError:
            return item, False

    assert pool.spread("x", where, range(4)) == [(item, True) for item in range(4)]
    monkeypatch.setattr(client_pool, "origin", lambda: "another processor")
    assert pool.spread("x", where, range(4)) == [(item, False) for item in range(4)]


def test_spread_work_that_cannot_travel_or_that_fails_is_the_drivers(pool):
    lock = threading.Lock()
    assert pool.spread("x", lambda item: lock.locked(), range(2)) == [False, False]

    def refuse(item):
        raise ghdask.InputError(f"item {item}")

    with pytest.raises(ghdask.InputError, match=r"^item 0$"):
        pool.spread("x", refuse, range(5))


def test_a_worker_drops_the_work_that_it_no_longer_needs(monkeypatch):
    monkeypatch.setattr(tasks, "_IDLE_SECONDS", 0.5)
    held = tasks._HeldWork()
    assert [held.of(Depot(None, "").pack(number)) for number in range(20)] == list(range(20))
    assert len(held.works) <= 8
    wait_until(lambda: not held.works, 30)


def test_the_limit_on_open_files_is_raised_or_told(caplog):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (700, hard))
    try:
        allow_open_files(100)
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= 856 and not caplog.text
        allow_open_files(hard)
        assert "ulimit -Hn" in caplog.text
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))

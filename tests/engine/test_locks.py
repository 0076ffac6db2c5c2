"""Locks on a disk, with flock and on a mount that refuses it."""

import errno
import fcntl
import json
import os
import pickle
import stat
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest

import ghdask
from ghdask.engine.folders import disk_lock, lease, open_folder, subfolder
from tests.processes import started, wait_until
from tests.support import THREE_CELLS, run_job

HOLD_WITHOUT_FLOCK = """
import errno, fcntl, signal, sys
from ghdask.engine.folders import open_folder

def refuse(*arguments):
    raise OSError(errno.ENOSYS, "no flock")

fcntl.flock = refuse
folder = open_folder(sys.argv[1])
with folder.locked():
    folder.write("ready", b"")
    signal.pause()
"""


def refuse_flock(monkeypatch, number=errno.ENOSYS):
    def flock(descriptor, operation):
        # As on Lustre, a directory can still be locked.
        if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture
def no_flock(monkeypatch):
    refuse_flock(monkeypatch)


@pytest.fixture(params=["flock", "no flock"])
def any_mount(request, monkeypatch):
    if request.param == "no flock":
        refuse_flock(monkeypatch)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Waits take no time. What a test sets as `meanwhile` happens during each."""

    def sleep(seconds):
        clock.waited += seconds
        clock.meanwhile()

    clock = SimpleNamespace(waited=0, meanwhile=lambda: None, sleep=sleep, time=time.time)
    clock.monotonic = lambda: clock.waited
    for module in (disk_lock, lease):
        monkeypatch.setattr(module, "time", clock)
    return clock


def lease_elsewhere(path, age=0):
    (path / ".lock").write_text(json.dumps({"host": "elsewhere", "pid": 1, "renewed": time.monotonic_ns()}))
    os.utime(path / ".lock", (time.time() - age,) * 2)


def assert_refused(folder):
    with pytest.raises(ghdask.InputError, match="another run is using"), folder.locked():
        pass


def traces(path):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in path.iterdir()}


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOLCK])
def test_a_job_runs_without_flock_and_leaves_no_lease(tmp_path, monkeypatch, number):
    refuse_flock(monkeypatch, number)
    run_job(tmp_path, cells=THREE_CELLS, draws=4096)
    assert (tmp_path / "risk.csv").exists() and not list(tmp_path.glob(".*"))


def test_a_live_lease_is_honoured_and_a_killed_one_is_taken_at_once(tmp_path, any_mount, clock):
    folder = open_folder(tmp_path)
    with started(sys.executable, "-c", HOLD_WITHOUT_FLOCK, tmp_path) as holder:
        wait_until((tmp_path / "ready").exists)
        assert folder.in_use()
        assert_refused(folder)
        holder.kill()
        wait_until(lambda: holder.status() == psutil.STATUS_ZOMBIE)
        assert not folder.in_use()
    with folder.locked():
        assert open_folder(tmp_path).in_use()
    assert clock.waited < lease.RENEW_SECONDS and not folder.in_use()


@pytest.mark.parametrize("age", [3600, -3600])
def test_a_lease_with_a_far_date_is_watched_once_and_then_taken(tmp_path, any_mount, clock, age):
    lease_elsewhere(tmp_path, age)
    folder = open_folder(tmp_path)
    assert not folder.in_use()
    with folder.locked():
        assert b"elsewhere" not in (tmp_path / ".lock").read_bytes()
    assert 2 * lease.RENEW_SECONDS <= clock.waited < 3 * lease.RENEW_SECONDS


def test_a_holder_with_a_slow_clock_keeps_its_lease_by_renewing(tmp_path, any_mount, clock):
    lease_elsewhere(tmp_path, 3600)
    clock.meanwhile = lambda: clock.waited > lease.RENEW_SECONDS and lease_elsewhere(tmp_path, 3600)
    assert open_folder(tmp_path).in_use()
    assert_refused(open_folder(tmp_path))


@pytest.mark.parametrize("age", [None, 0, 3600])
def test_asking_leaves_no_trace(tmp_path, any_mount, age):
    if age is not None:
        lease_elsewhere(tmp_path, age)
    before = traces(tmp_path)
    assert open_folder(tmp_path).in_use() == (age == 0)
    assert traces(tmp_path) == before


@pytest.mark.parametrize("content", [b"", b"damaged" * 100])
def test_a_file_that_names_no_holder_is_free(tmp_path, any_mount, content):
    (tmp_path / ".lock").write_bytes(content)
    folder = open_folder(tmp_path)
    assert not folder.in_use()
    with folder.locked():
        assert folder.in_use()


def test_a_rival_that_has_only_just_created_the_file_keeps_it(tmp_path, no_flock, clock):
    (tmp_path / ".lock").touch()
    clock.meanwhile = lambda: lease_elsewhere(tmp_path)
    assert_refused(open_folder(tmp_path))


def test_of_two_takeovers_the_later_write_wins(tmp_path, no_flock, clock):
    def overwrite_ours():
        if b"token" in (tmp_path / ".lock").read_bytes():
            lease_elsewhere(tmp_path)

    lease_elsewhere(tmp_path, 3600)
    clock.meanwhile = overwrite_ours
    assert_refused(open_folder(tmp_path))


@pytest.mark.parametrize(
    "step",
    [lambda folder: folder.require_hold(surely=True), lambda folder: folder.write("risk.csv", b"stale", durable=True)],
)
def test_a_displaced_holder_stops_and_leaves_the_new_lease(tmp_path, no_flock, step):
    folder = open_folder(tmp_path)
    with folder.locked():
        folder.write("kept", b"")
        lease_elsewhere(tmp_path)
        before = traces(tmp_path)
        for action in (step, lambda folder: folder.remove("kept"), lambda folder: folder.move("kept", "moved")):
            with pytest.raises(ghdask.RunError, match="another run took over"):
                action(folder)
    assert traces(tmp_path) == before


def test_a_lease_is_renewed_while_the_run_is_silent(tmp_path, no_flock, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.01)
    with open_folder(tmp_path).locked():
        first = (tmp_path / ".lock").read_bytes()
        wait_until(lambda: (tmp_path / ".lock").read_bytes() != first)


def test_a_held_folder_goes_to_a_worker_without_its_lock(tmp_path, any_mount):
    folder = open_folder(tmp_path)
    with folder.locked():
        copy = pickle.loads(pickle.dumps(folder))
    lease_elsewhere(tmp_path)
    copy.write("block", b"draws", durable=True)
    assert (tmp_path / "block").read_bytes() == b"draws"


def test_threads_share_a_folder_and_lock_their_own_subfolders(tmp_path, any_mount):
    folder = open_folder(tmp_path)
    all_hold = threading.Barrier(4, timeout=60)

    def work(number):
        inner = subfolder(folder, f"points/{number}")
        with inner.locked():
            all_hold.wait()
            assert_refused(folder)
            for _ in range(20):
                folder.write(f"from-{number}", b"", durable=True)
                inner.require_hold()
            assert folder.in_use() and inner.in_use()
        return inner.in_use()

    with ThreadPoolExecutor(4) as threads:
        with folder.locked():
            assert not any(list(threads.map(work, range(4))))
        # Those who only ask do not take each other for a run.
        assert not any(threads.map(lambda _: folder.in_use(), range(200)))

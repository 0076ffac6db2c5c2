"""S3 against a mock on loopback. Every test has dummy keys, or is refused before it connects."""

import http.client
import json
import os
import pickle
import socket
import sys
import threading
import time
from email.utils import formatdate, parsedate_to_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from types import SimpleNamespace

import psutil
import pytest

import ghdask
from ghdask.engine.folders import open_folder, throttling
from tests.processes import bits, free_port, listening, started, wait_until
from tests.support import COMMAND, THREE_CELLS, command, run_job

s3 = pytest.importorskip("ghdask.engine.folders.s3", exc_type=ImportError)
pytestmark = pytest.mark.services
SMALL = {"cells": THREE_CELLS, "draws": 8192}
ELSEWHERE = json.dumps({"host": "elsewhere", "pid": 1}).encode()
SLOW_DOWN = (503, "SlowDown")


@pytest.fixture(scope="module")
def endpoint():
    port = free_port()
    with started(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port):
        wait_until(lambda: listening(port))
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(autouse=True)
def bucket(endpoint, tmp_path, monkeypatch):
    import boto3

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    variables = {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_CONFIG_FILE": str(tmp_path / "config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "credentials"),
        "AWS_EC2_METADATA_DISABLED": "true",
        # Should a fault of ours lose the keys, obstore would ask the mock, and no real service.
        "AWS_METADATA_ENDPOINT": endpoint,
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    made = boto3.Session().resource("s3").create_bucket(Bucket="runs")
    yield made
    made.objects.delete()


class Relay(BaseHTTPRequestHandler):
    """Passes requests on to the mock, with the faults that a test has set on the server."""

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if refusal := self.server.refuse(self):
            return self.fail(*refusal)
        mock = http.client.HTTPConnection(self.server.mock)
        mock.request(self.command, self.path, body, dict(self.headers))
        reply = mock.getresponse()
        headers = {name.title(): value for name, value in reply.getheaders()}
        content = reply.read()
        mock.close()
        if self.server.lose_reply(self):
            return self.fail(500, "InternalError")
        if "Last-Modified" in headers:
            modified = parsedate_to_datetime(headers["Last-Modified"]).timestamp()
            headers["Last-Modified"] = formatdate(modified + self.server.shift(self), usegmt=True)
        self.answer(reply.status, headers, content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def fail(self, status, code):
        content = f"<Error><Code>{code}</Code></Error>".encode()
        self.answer(status, {"Content-Length": len(content)}, content)

    def answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)


@pytest.fixture
def proxy(bucket, endpoint, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.mock = endpoint.removeprefix("http://")
        server.refuse = lambda request: None
        server.lose_reply = lambda request: False
        server.shift = lambda request: 0
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def waits(monkeypatch):
    """The folder's waits, which take no time. obstore's own retries are off."""
    waits = []
    clock = SimpleNamespace(sleep=waits.append, monotonic=lambda: sum(waits), time=time.time)
    for module in (s3, throttling):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(s3, "_RETRIES", {"max_retries": 0})
    return waits


def at_first(fault):
    """The fault meets the first request of each method and path."""
    seen = set()

    def meet(request):
        is_new = (request.command, request.path) not in seen
        seen.add((request.command, request.path))
        return is_new and fault

    return meet


def keys_in(bucket):
    return {item.key for item in bucket.objects.all()}


def test_s3_gives_the_same_bits_after_a_kill(clean, bucket, tmp_path):
    out = "s3://runs/night"
    with started(*COMMAND, "run", clean[0], "--out", out):
        wait_until(lambda: len(list(bucket.objects.filter(Prefix="night/receipts/"))) > 3)
        assert open_folder(out).in_use()
    result = command("run", clean[0], "--out", out, "--workers", 2)
    assert result.returncode == 0 and "kept" in result.stderr, result.stderr
    assert {key: bucket.Object(f"night/{key}").get()["Body"].read() for key in clean[1]} == clean[1]
    assert command("verify", out).returncode == 0 and command("status", out).stdout.startswith("finished")
    assert ghdask.open_run(out).dataset.equals(ghdask.open_run(clean[0].parent / "clean").dataset)
    first = ghdask.open_run(out).risk
    with started(*COMMAND, "run", clean[0], "--out", out, "--set", "seed=2", "--replace"):
        wait_until(lambda: len(list(bucket.objects.filter(Prefix="night/.stage/receipts/"))) > 3)
    assert ghdask.open_run(out).risk.equals(first) and command("verify", out).returncode == 0
    other = ["--set", "seed=2", "--set", "draws=30000", "--replace"]
    longer = ["--set", "seed=2", "--set", "draws=50000"]
    for place, options in ((out, other), (out, longer), (tmp_path / "local", longer)):
        result = command("run", clean[0], "--out", place, *options)
        assert result.returncode == 0, result.stderr
    stored = {item.key.removeprefix("night/") for item in bucket.objects.all()}
    expected = bits(tmp_path / "local")
    assert {key: bucket.Object(f"night/{key}").get()["Body"].read() for key in expected} == expected
    assert {key for key in stored if "/c/" in key or key.startswith(".")} <= set(expected)
    assert command("verify", out).returncode == 0
    missing = command("run", clean[0], "--out", "s3://nowhere/night")
    assert missing.returncode == 1 and "cannot use s3://nowhere/night: NoSuchBucket" in missing.stderr


def test_a_displaced_run_stops_and_leaves_the_new_lease(bucket):
    folder = open_folder("s3://runs/night")
    with folder.locked():
        bucket.put_object(Key="night/.lock", Body=ELSEWHERE)
        for durable in (True, False):
            with pytest.raises(ghdask.RunError, match="another run took over"):
                folder.write("risk.csv", b"stale", durable=durable)
    assert keys_in(bucket) == {"night/.lock"} and bucket.Object("night/.lock").get()["Body"].read() == ELSEWHERE


@pytest.mark.parametrize("more", [{"since_boot": -5.0}, {"started": 1.0}, {}])
def test_the_lease_of_a_restarted_container_is_dead(bucket, more):
    bucket.put_object(Key="night/.lock", Body=json.dumps({"host": socket.gethostname(), "pid": os.getpid(), **more}))
    folder = open_folder("s3://runs/night")
    assert not folder.in_use()
    with folder.locked():
        assert open_folder("s3://runs/night").in_use()
    assert not keys_in(bucket)


def test_a_live_lease_is_honoured_though_our_clock_is_ahead_of_the_store(bucket, proxy):
    bucket.put_object(Key="night/.lock", Body=ELSEWHERE)
    proxy.shift = lambda request: -3600
    folder = open_folder("s3://runs/night")
    assert folder.in_use()
    with pytest.raises(ghdask.InputError, match="another run is using"), folder.locked():
        pass
    assert keys_in(bucket) == {"night/.lock"}


def test_an_old_lease_is_taken_though_our_clock_is_behind_the_store(bucket, proxy):
    bucket.put_object(Key="night/.lock", Body=ELSEWHERE)
    proxy.shift = lambda request: 3600 if request.path.endswith("/.lock") else 3700
    with open_folder("s3://runs/night").locked():
        pass
    assert not keys_in(bucket)


@pytest.mark.parametrize("age", [0, 3600])
def test_a_reader_judges_a_lease_by_its_own_clock(bucket, proxy, age):
    bucket.put_object(Key="night/.lock", Body=ELSEWHERE)
    proxy.refuse = lambda request: request.command == "PUT" and (403, "AccessDenied")
    proxy.shift = lambda request: -age
    assert open_folder("s3://runs/night").in_use() == (age == 0)


def test_a_leftover_clock_probe_is_not_listed(bucket, proxy):
    bucket.put_object(Key="night/.lock", Body=ELSEWHERE)
    proxy.refuse = lambda request: request.command in ("DELETE", "POST") and (403, "AccessDenied")
    folder = open_folder("s3://runs/night")
    assert folder.in_use()
    assert len(keys_in(bucket)) == 2 and folder.names() == [".lock"]


def test_a_step_of_the_wall_clock_does_not_end_a_lease(monkeypatch):
    with open_folder("s3://runs/night").locked():
        # After a step, the kernel gives another time for the boot.
        booted = psutil.boot_time() + 3600
        monkeypatch.setattr(psutil._psplatform, "boot_time", lambda: booted)
        assert open_folder("s3://runs/night").in_use()


@pytest.mark.parametrize("step", [0, 3600])
def test_the_lease_of_an_earlier_version_lasts_as_long_as_its_process(bucket, step):
    folder = open_folder("s3://runs/night")
    with started(sys.executable, "-c", "import signal; signal.pause()") as process:
        holder = {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time() + step}
        bucket.put_object(Key="night/.lock", Body=json.dumps(holder))
        assert folder.in_use()
    assert not folder.in_use()


@pytest.mark.parametrize("prefix", ["night", "run #1?v=2", "a/50% é"])
def test_any_prefix_is_kept_whole_and_may_have_a_folder_marker(bucket, prefix):
    bucket.put_object(Key=f"{prefix}/", Body=b"")
    run = run_job(f"s3://runs/{prefix}", **SMALL)
    assert all(key.startswith(f"{prefix}/") for key in keys_in(bucket)) and f"{prefix}/risk.csv" in keys_in(bucket)
    assert ghdask.open_run(run.path).dataset.total.notnull().all()


def test_part_of_an_object_is_read_as_far_as_it_goes():
    folder = open_folder("s3://runs/night")
    folder.write("file", b"0123456789")
    folder.write("empty", b"")
    parts = [folder.read("file", (2, 5)), folder.read("file", (8, 20)), folder.read("file", (10, 20))]
    assert [part.tobytes() for part in [*parts, folder.read("empty", (0, 4))]] == [b"234", b"89", b"", b""]
    assert folder.read("missing", (0, 4)) is None


def test_a_profile_gives_its_keys_and_its_endpoint(bucket, endpoint, tmp_path, monkeypatch):
    (tmp_path / "credentials").write_text("[risk]\naws_access_key_id = test\naws_secret_access_key = test%\n")
    (tmp_path / "config").write_text(
        f"[profile risk]\nregion = us-east-1\nendpoint_url = {endpoint}\n[profile sso]\nsso_session = work\n"
    )
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for profile, words in (("sso", "export-credentials"), ("other", "do not have"), ("", "no AWS keys")):
        monkeypatch.setenv("AWS_PROFILE", profile)
        with pytest.raises(ghdask.InputError, match=words):
            open_folder("s3://runs/night").names()
    monkeypatch.setenv("AWS_PROFILE", "risk")
    open_folder("s3://runs/night").write("file", b"x")
    assert keys_in(bucket) == {"night/file"}
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert s3.store_settings()["endpoint"] == endpoint


@pytest.mark.parametrize("refusal", [SLOW_DOWN, (502, "BadGateway"), (429, "TooManyRequests")])
def test_every_operation_rides_out_throttling(bucket, proxy, waits, refusal):
    def throttled(operation, *arguments):
        requests = count()
        proxy.refuse = lambda request: next(requests) < 3 and refusal
        waits.clear()
        result = operation(*arguments)
        assert len(waits) == 3
        return result

    folder = open_folder("s3://runs/night")
    assert not throttled(folder.in_use)
    lock = folder.locked()
    throttled(lock.__enter__)
    throttled(lambda: folder.write("a/file", b"draws", durable=True))
    throttled(folder.move, "a/file", "b/file")
    assert throttled(folder.read, "b/file").tobytes() == b"draws"
    assert throttled(folder.names) == [".lock", "b"] and throttled(folder.files, "b") == ["b/file"]
    throttled(folder.remove, "b")
    throttled(lock.__exit__, None, None, None)
    assert not keys_in(bucket)


def test_a_throttled_run_finishes_and_its_draws_can_be_read(proxy, waits, monkeypatch):
    monkeypatch.setattr(throttling, "_FIRST_WAIT_SECONDS", 0.001)
    proxy.refuse = at_first(SLOW_DOWN)
    run = run_job("s3://runs/night", **SMALL)
    proxy.refuse = at_first(SLOW_DOWN)
    dataset = pickle.loads(pickle.dumps(ghdask.open_run(run.path).dataset))
    assert dataset.total.notnull().all()


def test_throttling_is_reported_after_ten_minutes(proxy, waits):
    proxy.refuse = lambda request: SLOW_DOWN
    with pytest.raises(ghdask.RunError, match=r"throttling.*10 minutes \(SlowDown\).*fewer workers"):
        open_folder("s3://runs/night").read("file")
    assert sum(waits) == pytest.approx(600)
    assert waits[:5] == sorted(waits[:5]) and max(waits) <= 20 and len(set(waits)) == len(waits)


def test_other_failures_are_not_waited_for(proxy, waits, monkeypatch):
    def fails(location, words):
        with pytest.raises(ghdask.RunError, match=f"{words}.*check the bucket"):
            open_folder(location).names()

    fails("s3://nowhere/night", "NoSuchBucket")
    proxy.refuse = lambda request: (403, "InvalidAccessKeyId")
    fails("s3://runs/night", "InvalidAccessKeyId")
    proxy.refuse = lambda request: (501, "NotImplemented")
    fails("s3://runs/night", "NotImplemented")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        fails("s3://runs/night", "cannot use")
    assert not waits


def test_a_request_whose_reply_was_lost_is_safe_to_repeat(bucket, proxy, waits):
    folder = open_folder("s3://runs/night")
    proxy.lose_reply = at_first(True)
    with folder.locked():
        for step in (lambda: folder.write("file", b"draws", durable=True), lambda: folder.move("file", "moved")):
            proxy.lose_reply = at_first(True)
            step()
        proxy.lose_reply = at_first(True)
    assert keys_in(bucket) == {"night/moved"} and folder.read("moved").tobytes() == b"draws"


@pytest.mark.parametrize("step", ["write", "release"])
def test_a_run_that_was_displaced_while_it_waited_changes_nothing(bucket, proxy, waits, step):
    def displace(request):
        if request.command in ("DELETE", "POST") or request.path.endswith("risk.csv"):
            bucket.put_object(Key="night/.lock", Body=ELSEWHERE)
            proxy.refuse = lambda request: None
            return SLOW_DOWN

    folder = open_folder("s3://runs/night")
    with folder.locked():
        proxy.refuse = displace
        if step == "write":
            with pytest.raises(ghdask.RunError, match="another run took over"):
                folder.write("risk.csv", b"stale", durable=True)
    assert keys_in(bucket) == {"night/.lock"}


def test_ctrl_c_does_not_wait_for_a_throttled_release(proxy, waits):
    with pytest.raises(KeyboardInterrupt), open_folder("s3://runs/night").locked():
        proxy.refuse = lambda request: SLOW_DOWN
        raise KeyboardInterrupt
    assert not waits

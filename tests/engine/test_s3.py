"""S3 against a mock on loopback. Every test has dummy keys, or is refused before it connects."""

import http.client
import json
import os
import socket
import sys
import threading
from email.utils import formatdate, parsedate_to_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

import ghdask
from ghdask.engine.folders import open_folder
from tests.processes import bits, free_port, listening, started, wait_until
from tests.support import COMMAND, THREE_CELLS, command, run_job

pytestmark = pytest.mark.services
SMALL = {"cells": THREE_CELLS, "draws": 8192}
ELSEWHERE = json.dumps({"host": "elsewhere", "pid": 1}).encode()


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
        server.shift = lambda request: 0
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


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
    from ghdask.engine.folders.s3 import store_settings

    monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert store_settings()["endpoint"] == endpoint

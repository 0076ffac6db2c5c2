"""A lock for places that have none of their own. Its holder renews it, so one that has aged belongs to a dead run."""

import json
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

LEASE_SECONDS = 60
RENEW_SECONDS = 10


@dataclass(frozen=True)
class StoredLease:
    body: bytes
    # It changes with every write.
    version: str
    # In seconds since 1970, by a clock that need not agree with ours.
    modified: float

    @property
    def holder(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.body))
        except (ValueError, TypeError):
            return {}


class LeaseStore(Protocol):
    """Where one lease is kept."""

    # Where two takeovers can both write, each waits this long and then sees whose write has lasted.
    settle_seconds: float

    def read(self) -> StoredLease | None: ...

    def write(self, body: bytes, version: str | None) -> str | None:
        """Replace the lease at that version, or create it if that is None. The new version, or None if refused."""

    def delete(self) -> None: ...

    def has_expired(self, stored: StoredLease) -> bool:
        """Whether its holder has stopped renewing it. Two machines' clocks must not be trusted to agree."""


def _start_since_boot(pid: int) -> float:
    """psutil dates both the boot and the start by the wall clock, so a step of that clock cancels out."""
    import psutil

    # First, because an older psutil dates a process from the boot time that it last read.
    booted = psutil.boot_time()
    return psutil.Process(pid).create_time() - booted


def _has_died_here(holder: dict[str, Any]) -> bool:
    import psutil

    if holder.get("host") != socket.gethostname():
        return False
    try:
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return True
        # A restarted container has its old name and process numbers, so the start time tells processes apart.
        if "since_boot" in holder:
            return abs(_start_since_boot(process.pid) - holder["since_boot"]) > 1
        # Earlier versions gave the start by the wall clock, which may have been stepped since.
        # So a mismatch counts only against our own number, which no other live process has.
        return process.pid == os.getpid() and abs(process.create_time() - holder.get("started", 0)) > 1
    except (psutil.NoSuchProcess, KeyError):
        return True
    except psutil.AccessDenied:
        return False


class Lease:
    """One run's claim. Any of its threads may ask whether it is still held."""

    def __init__(self, store: LeaseStore) -> None:
        self._store = store
        self._holder = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "since_boot": _start_since_boot(os.getpid()),
            "token": secrets.token_hex(8),
        }
        self._version: str | None = None
        # By the wall clock, which goes on while a machine is suspended.
        self._renewed = 0.0
        self._is_lost = False
        self._renewing = threading.RLock()
        self._ended = threading.Event()

    def _is_ours(self, stored: StoredLease) -> bool:
        return stored.holder.get("token") == self._holder["token"]

    def _is_rival(self, stored: StoredLease | None) -> bool:
        if stored is None or self._is_ours(stored) or _has_died_here(stored.holder):
            return False
        return not self._store.has_expired(stored)

    def is_taken(self) -> bool:
        return self._is_rival(self._store.read())

    def _replace(self, version: str | None) -> bool:
        """Write the lease only if it is still at that version, or is ours."""
        now = time.time()
        # A new body each time, as a version may be a digest of it.
        body = json.dumps(self._holder | {"renewed": now}).encode()
        written = self._store.write(body, version)
        if written is None:
            # This write or an earlier one may have succeeded, with only its reply lost.
            stored = self._store.read()
            if stored is None or not self._is_ours(stored):
                return False
            if stored.body != body:
                return self._replace(stored.version)
            written = stored.version
        self._version = written
        self._renewed = now
        return True

    def take(self) -> bool:
        stored = self._store.read()
        if self._is_rival(stored) or not self._replace(stored.version if stored else None):
            return False
        if stored is not None and self._store.settle_seconds:
            time.sleep(self._store.settle_seconds)
            if not self.is_held(surely=True):
                return False
        threading.Thread(target=self._keep_renewing, daemon=True).start()
        return True

    def is_held(self, surely: bool = False) -> bool:
        """The store is asked only if `surely`, or if the renewal is overdue, as after a pause."""
        with self._renewing:
            is_overdue = abs(time.time() - self._renewed) > 2 * RENEW_SECONDS
            if not self._is_lost and (surely or is_overdue):
                self._is_lost = not self._replace(self._version)
            return not self._is_lost

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEW_SECONDS):
            with suppress(Exception):  # If the store stays away, the run's own writes report it.
                self.is_held(surely=True)

    def release(self) -> None:
        """A delete cannot be conditional, so renew first: nobody takes a lease that was just renewed."""
        self._ended.set()
        with self._renewing:
            if self.is_held(surely=True):
                self._store.delete()
                self._is_lost = True

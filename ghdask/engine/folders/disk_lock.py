"""The lock of a folder on a disk: flock where the mount has it, and otherwise a lease in the same file."""

import errno
import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ghdask.engine.folders.lease import LEASE_SECONDS, RENEW_SECONDS, Lease, StoredLease

_NO_FLOCK = (errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOLCK)
# Ample time for a rival that has just read the file to write it.
_SETTLE_SECONDS = 1.0
# Every body is padded to one length, so that of two written at once the later covers the earlier.
_BODY_BYTES = 512


def _flock_shared(file: IO[bytes]) -> None:
    """It lasts until the file is closed."""
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "Windows has no flock")
    import fcntl

    fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)


def _has_flock(folder: Path) -> bool:
    """Tried on a file of our own, since a mount may lock directories and yet no files."""
    with tempfile.TemporaryFile(dir=folder, prefix=".", suffix=".partial") as file:
        try:
            _flock_shared(file)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            return False
    return True


def _is_flocked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            try:
                _flock_shared(file)
            except (BlockingIOError, PermissionError):  # Some mounts give the latter for a lock that is held.
                return True
    except OSError:  # There is no such file, or no flock.
        pass
    return False


class _LeaseFile:
    """A lease on a disk. Its body serves as its version."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.settle_seconds = _SETTLE_SECONDS
        # A run asks once before it plans and again as it locks, and should not watch the same lease twice.
        self._abandoned: str | None = None

    def read(self) -> StoredLease | None:
        try:
            with self._path.open("rb") as file:
                body = file.read().rstrip()
                return StoredLease(body, body.hex(), os.fstat(file.fileno()).st_mtime)
        except FileNotFoundError:
            return None

    def write(self, body: bytes, version: str | None) -> str | None:
        # In place, since a rename would take the file from under another node's flock.
        try:
            with self._path.open("xb" if version is None else "r+b") as file:
                if version is not None and file.read().rstrip().hex() != version:
                    return None
                file.seek(0)
                file.write(body.ljust(_BODY_BYTES))
                file.truncate()
        except (FileExistsError, FileNotFoundError):
            return None
        return body.hex()

    def delete(self) -> None:
        self._path.unlink(missing_ok=True)

    def has_expired(self, stored: StoredLease) -> bool:
        if not stored.holder:
            # A run with flock left the file, unless a rival has just created it and is about to write.
            return self._stays_unchanged(stored, self.settle_seconds)
        if stored.version == self._abandoned:
            return True
        # Lustre dates a file by its writer's clock, so a date far from ours, either way, is only grounds to watch.
        if abs(time.time() - stored.modified) < LEASE_SECONDS:
            return False
        if not self._stays_unchanged(stored, 2 * RENEW_SECONDS):
            return False
        self._abandoned = stored.version
        return True

    def _stays_unchanged(self, stored: StoredLease, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(seconds / 20)
            latest = self.read()
            if latest is None or latest.version != stored.version:
                return False
        return True


class DiskLock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = _LeaseFile(path)
        # While the lock is held, one of these two is set.
        self._lease: Lease | None = None
        self._flock: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker's copy holds nothing.
        return DiskLock, (self._path,)

    def acquire(self) -> bool:
        return self._take_flock() if _has_flock(self._path.parent) else self._take_lease()

    def _take_lease(self) -> bool:
        lease = Lease(self._file)
        if not lease.take():
            return False
        self._lease = lease
        return True

    def _take_flock(self) -> bool:
        from filelock import FileLock, Timeout

        # A node without flock may hold a lease. Look first, since filelock 3 empties the file as it opens it.
        if self._is_leased():
            return False
        flock = FileLock(self._path, thread_local=False)
        try:
            flock.acquire(timeout=0.5)  # `status` holds the lock for an instant, to see if it is free.
        except Timeout:
            return False
        # Should the holder of an old lease wake up, it must find the lease gone.
        if self._path.stat().st_size:
            os.truncate(self._path, 0)
        self._flock = flock
        return True

    def release(self) -> None:
        # Forgotten first, since another thread may acquire the lock as soon as it is free.
        lease, self._lease = self._lease, None
        flock, self._flock = self._flock, None
        if flock is not None:
            flock.release()
        if lease is not None:
            with suppress(OSError):  # A lease that stays behind expires.
                lease.release()

    def _is_leased(self) -> bool:
        stored = self._file.read()
        return stored is not None and bool(stored.holder) and Lease(self._file).is_taken()

    def is_taken(self) -> bool:
        try:
            return _is_flocked(self._path) or self._is_leased()
        except OSError:  # We may not read the file.
            return False

    def is_lost(self, surely: bool) -> bool:
        """Only a lease can be taken from a live holder."""
        lease = self._lease
        return lease is not None and not lease.is_held(surely)

"""A cache of compiled kernels that nodes with different processors can share. It differs from Numba's in three ways.

Numba numbers its files from an index that it does not lock, so two processes that compile at once can take the same
file and later load each other's code. Here a file is named by what it holds, and there is no index.

Numba keeps a kernel until its own file changes, so one that inlines another file's helper would outlive an upgrade.
Here it is kept until any compiled file changes.

Numba imports its whole compiler before it loads a cached kernel, which takes longer than a small job.
Here that waits until something must be compiled.
"""

import hashlib
import pickle
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ghdask.source import kernels_digest

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _log(event: str, path: Path) -> None:
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {event} {str(path)!r}")


class _CacheFiles:
    """One function's files. Numba's key holds the signature, the processor's name and features, and the code."""

    def __init__(self, folder: str, stem: str) -> None:
        self._folder = Path(folder)
        # Numba's stem is "module.function-line.python", and an edit may move the function to another line.
        self._function = stem.rpartition("-")[0]
        self._stem = stem
        self._kernels = kernels_digest()

    def _path(self, key: Any) -> Path:
        # Equal keys print alike in every process, but need not pickle alike.
        identity = repr((key, numba.__version__, self._kernels))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:32]
        return self._folder / f"{self._stem}.{self._kernels}.{digest}.nbc"

    def load(self, key: Any) -> Any:
        """None if the file is missing, damaged or for another key."""
        path = self._path(key)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(content).digest():
            return None
        try:
            stored_key, compiled = pickle.loads(content)
        except (AttributeError, ImportError):  # A class in the signature has moved.
            return None
        if stored_key != key:
            return None
        _log("loaded from", path)
        return compiled

    def save(self, key: Any, compiled: Any) -> None:
        path = self._path(key)
        content = dumps((key, compiled))
        partial = path.with_suffix(f".{secrets.token_hex(6)}.partial")
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        except OSError:  # On a full disk the kernel still runs, and is compiled again next time.
            _remove([partial])
            return
        _log("saved to", path)
        _remove([old for old in self._files() if self._kernels not in old.name])

    def flush(self) -> None:
        _remove(self._files())

    def _files(self) -> list[Path]:
        return list(self._folder.glob(f"{self._function}-*"))


def _remove(paths: list[Path]) -> None:
    for path in paths:
        # Another process may have been first, or the file may be another user's.
        with suppress(OSError):
            path.unlink()


class KernelCache(FunctionCache):  # type: ignore[misc]
    # Whether this process has had to compile any kernel.
    has_missed = False

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self._cache_path, self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        compiled = self._load_overload(signature, context)
        if compiled is None:
            KernelCache.has_missed = True
        return compiled

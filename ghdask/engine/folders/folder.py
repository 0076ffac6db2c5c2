"""What an output folder can do, and one on a disk. Every file appears whole or not at all."""

import errno
import json
import os
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghdask.engine.folders.disk_lock import DiskLock
from ghdask.errors import InputError, RunError

Bytes = NDArray[np.uint8]
Location = str | os.PathLike[str]
LOCK = ".lock"
# Workers read it to show that they see the folder.
PROBE = "receipts/probe.json"


class Folder(ABC):
    location: str

    def __str__(self) -> str:
        return self.location

    @abstractmethod
    def read(self, key: str, span: tuple[int, int] | None = None) -> Bytes | None:
        """A file's bytes, or the slice `span` of them. None if it is missing."""

    @abstractmethod
    def write(self, key: str, *parts: bytes | Bytes, durable: bool = False) -> None:
        """A `durable` file outlasts a power cut. That is slow, and so only for what cannot be redone."""

    @abstractmethod
    def move(self, key: str, target: str) -> None: ...
    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file, or everything under a prefix."""

    @abstractmethod
    def names(self, prefix: str = "") -> list[str]:
        """The files and folders directly under a prefix."""

    @abstractmethod
    def files(self, prefix: str) -> list[str]:
        """The key of every file under a prefix, at any depth."""

    @abstractmethod
    def locked(self) -> AbstractContextManager[None]:
        """Lock the folder for one run. A lock that a dead run left is taken over."""

    @abstractmethod
    def in_use(self) -> bool: ...
    @abstractmethod
    def zarr_store(self, name: str) -> Any: ...

    def require_hold(self) -> None:  # noqa: B027
        """Raise if another run has taken the folder from this one."""

    def free_bytes(self) -> float:
        return float("inf")

    def busy(self) -> InputError:
        return InputError(f"another run is using {self}; wait for it, stop it, or choose another --out")

    def displaced(self) -> RunError:
        return RunError(f"another run took over {self} while this one was silent; this one stops, and that one goes on")

    def read_json(self, key: str) -> Any:
        """The file's value, or None where it is missing or is not JSON."""
        content = self.read(key)
        try:
            return None if content is None else json.loads(content.tobytes())
        except ValueError:
            return None

    def write_json(self, key: str, value: Any) -> None:
        self.write(key, json.dumps(value, allow_nan=False).encode())


def _is_partial(name: str) -> bool:
    return name.startswith(".") and name.endswith(".partial")


def _failure(action: str, target: Path, error: OSError) -> RunError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = "the disk is full; make room" if full else f"{error.strerror or error}; mend that"
    return RunError(f"cannot {action} {target}: {cause} and run the same command to resume")


def _sync_directory(path: Path) -> None:
    # Windows and some network disks cannot open or sync a directory.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self.location = str(self.path)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{path} is a file; name a folder")
        self._lock = DiskLock(self.path / LOCK)

    def read(self, key: str, span: tuple[int, int] | None = None) -> Bytes | None:
        try:
            with (self.path / key).open("rb", buffering=0) as file:
                start, stop = span or (0, os.fstat(file.fileno()).st_size)
                file.seek(start)
                content = np.empty(stop - start, np.uint8)
                filled = 0
                while filled < content.size and (count := file.readinto(content[filled:].data)):
                    filled += count
                return content[:filled]
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise _failure("read", self.path / key, error) from None

    def _inside(self, key: str) -> Path:
        """Some keys are read from run.json, and a damaged one must not reach other files."""
        path = Path(key)
        if path.anchor or ".." in path.parts or not path.parts:
            raise InputError(f"{self} names {key!r} as its own file, which it cannot be; choose another --out")
        return self.path / path

    def write(self, key: str, *parts: bytes | Bytes, durable: bool = False) -> None:
        self.require_hold(surely=durable)
        target = self._inside(key)
        partial = target.with_name(f".{target.name}.{secrets.token_hex(6)}.partial")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.writelines(part if isinstance(part, bytes) else part.data for part in parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(target)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            raise _failure("write", target, error) from None
        if durable:
            for parent in Path(key).parents:
                _sync_directory(self.path / parent)

    def move(self, key: str, target: str) -> None:
        self.require_hold()
        path = self._inside(target)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._inside(key).replace(path)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise _failure("write", path, error) from None
            # The store is a link to another disk.
            self.write(target, self._inside(key).read_bytes())
            self.remove(key)

    def remove(self, key: str) -> None:
        self.require_hold()
        target = self._inside(key)
        try:
            if target.is_dir():
                shutil.rmtree(target)
            else:
                target.unlink(missing_ok=True)
        except OSError as error:
            raise _failure("remove", target, error) from None
        # As in object storage, a folder goes with its last file.
        for parent in Path(key).parents[:-1]:
            with suppress(OSError):
                (self.path / parent).rmdir()

    def names(self, prefix: str = "") -> list[str]:
        try:
            return sorted(entry.name for entry in (self.path / prefix).iterdir() if not _is_partial(entry.name))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self, prefix: str) -> list[str]:
        found = [path for path in (self.path / prefix).rglob("*") if path.is_file() and not _is_partial(path.name)]
        return sorted(path.relative_to(self.path).as_posix() for path in found)

    @contextmanager
    def locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            is_acquired = self._lock.acquire()
        except OSError as error:
            raise InputError(f"cannot write to {self}: {error.strerror}; choose another --out") from None
        if not is_acquired:
            raise self.busy()
        try:
            self._remove_partial_files()
            yield
        finally:
            self._lock.release()

    def require_hold(self, surely: bool = False) -> None:
        try:
            is_displaced = self._lock.is_lost(surely)
        except OSError as error:
            raise _failure("write", self.path / LOCK, error) from None
        if is_displaced:
            raise self.displaced()

    def _remove_partial_files(self) -> None:
        """What a killed run left half written. A folder that holds no run is not ours to tidy."""
        if (self.path / "run.json").exists():
            for leftover in self.path.rglob(".*.partial"):
                leftover.unlink(missing_ok=True)

    def in_use(self) -> bool:
        return self._lock.is_taken()

    def zarr_store(self, name: str) -> Any:
        return str(self.path / name)

    def free_bytes(self) -> float:
        existing = next(path for path in (self.path, *self.path.parents) if path.exists())
        return shutil.disk_usage(existing).free

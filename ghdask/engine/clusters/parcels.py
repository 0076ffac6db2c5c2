"""Values that travel between the driver and the workers: a small one in a message, and a large one in the run's folder.

A large value is written once, whatever the number of workers, and never passes through the scheduler.
"""

import hashlib
import pickle
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle

from ghdask.engine.folders import Folder
from ghdask.engine.store import RECEIPTS
from ghdask.errors import RunError

_LARGEST_MESSAGE = 2**14
_PREFIX = ".parcels-"


@dataclass(frozen=True)
class Parcel:
    size: int
    digest: str
    # The pickle itself, or the folder and key that hold it.
    content: bytes | tuple[Folder, str]

    def open(self) -> Any:
        if isinstance(self.content, bytes):
            return pickle.loads(self.content)
        folder, key = self.content
        found = folder.read(key)
        # The digest came over the cluster's own connection, so whoever can write to the folder still cannot run code.
        if found is None or _digest(found.data) != self.digest:
            raise RunError(f"{folder}/{key} is missing or altered; run the same command again to resume")
        return pickle.loads(found.data)


@dataclass(frozen=True)
class Depot:
    """Where the parcels of one batch of tasks are left. Without a folder, every parcel is a message."""

    folder: Folder | None
    token: str

    def pack(self, value: Any) -> Parcel:
        content = cloudpickle.dumps(value)
        if self.folder is None or len(content) <= _LARGEST_MESSAGE:
            return Parcel(len(content), _digest(content), content)
        key = f"{RECEIPTS}/{_PREFIX}{self.token}/{secrets.token_hex(8)}"
        self.folder.write(key, content)
        return Parcel(len(content), _digest(content), (self.folder, key))

    def clear(self) -> None:
        if self.folder:
            self.folder.remove(f"{RECEIPTS}/{_PREFIX}{self.token}")


def _digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


def merged(merge: Callable[[list[Any]], Any], parcels: Sequence[Parcel]) -> Any:
    return merge([parcel.open() for parcel in parcels])


def clear_leftovers(folder: Folder) -> None:
    """Of a run that was killed. The caller holds the folder's lock."""
    for name in folder.names(RECEIPTS):
        if name.startswith(_PREFIX):
            folder.remove(f"{RECEIPTS}/{name}")

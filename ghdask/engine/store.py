"""A batch's Zarr store: each task writes its own chunks, then a receipt with their digests.

The chunks are plain little-endian floats with a CRC32C. They are written and read here, without Zarr's codecs, so that
the digest covers the very bytes that are reduced. The metadata is written here too, because importing Zarr would take
a fifth of a small job's time.
"""

import hashlib
import json
import math
import platform
import re
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

import google_crc32c
import numba
import numpy as np
import scipy
import threadpoolctl
import xxhash

from ghdask.engine.folders import Bytes, Folder
from ghdask.engine.threads import on_threads
from ghdask.errors import RunError
from ghdask.numerics import Floats
from ghdask.source import code_digest

# The newest store format. A store that uses none of the newer keys is written in format 1.
FORMAT_VERSION = 2
_NEWER_KEYS = ("open_ended", "sharded")
RECEIPTS = "receipts"
_RECEIPT_NAME = re.compile(r"(\d+)-(\d+)\.json")
_FLOAT_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_CHECKSUM_BYTES = 4
# Small files are read by this many threads, since a remote store's time is mostly waiting.
_READERS = 16

# An array's name, and an index into its other dimensions.
Series = tuple[str, tuple[int, ...]]
# Gives one block's items of a series.
Read = Callable[[str, tuple[int, ...]], Floats]


@dataclass(frozen=True)
class Layout:
    """Float arrays whose last axis numbers the items (draws, replications). A task does one block of `chunk` items."""

    name: str
    axis: str
    size: int
    chunk: int
    # Each array's other dimensions, and each dimension's labels.
    arrays: dict[str, list[str]]
    labels: dict[str, list[str]]
    # Whether each series along the last axis has chunks of its own.
    split: bool
    # A digest of everything that the items' values depend on.
    fingerprint: str
    # Choices that a resume may not change, beyond the run's own identity.
    settings: dict[str, Any] = field(default_factory=dict)
    # Whether `size` is only a minimum. Such a store keeps any further items that it has.
    open_ended: bool = False
    # Whether a task's chunks of one array share a file, a Zarr shard.
    sharded: bool = False

    def entries(self) -> dict[str, Any]:
        """For run.json. The newer keys are left out unless set, so that the first release can read it."""
        return {key: value for key, value in asdict(self).items() if value or key not in _NEWER_KEYS}

    @property
    def format_version(self) -> int:
        return 2 if any(getattr(self, key) for key in _NEWER_KEYS) else 1

    @property
    def series(self) -> int:
        return sum(math.prod(self.shape(array)) for array in self.arrays)

    @property
    def asked(self) -> tuple[str, str, int | None]:
        """The part of the layout that the job decides. The rest is only how the items are stored."""
        return self.name, self.fingerprint, None if self.open_ended else self.size

    @property
    def tasks(self) -> int:
        return self.tasks_for(self.size)

    def tasks_for(self, items: int) -> int:
        return (items + self.chunk - 1) // self.chunk

    def span(self, task: int) -> tuple[int, int]:
        """A task's first item, and the one after its last."""
        return task * self.chunk, min((task + 1) * self.chunk, self.size)

    def shape(self, array: str) -> tuple[int, ...]:
        return tuple(len(self.labels[dimension]) for dimension in self.arrays[array])

    @property
    def block_bytes(self) -> int:
        return 8 * self.chunk * self.series

    @property
    def stored_bytes(self) -> int:
        return self.tasks * self.block_bytes


def _vector_instructions() -> list[str]:
    with suppress(ImportError):  # NumPy has no public way to ask.
        from numpy._core._multiarray_umath import __cpu_features__

        return sorted(name for name, is_used in __cpu_features__.items() if is_used)
    return []


def _blas_kernels() -> list[str]:
    """A site can set another kernel than the processor's own, and each kernel rounds in its own way."""
    loaded = [library for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]
    return sorted({f"{library['internal_api']} {library.get('architecture')}" for library in loaded})


@cache
def origin() -> str:
    """A digest of all that a block's last bits depend on beside its job: the code, the libraries and the processor."""
    libraries = [platform.python_version(), np.__version__, scipy.__version__, numba.__version__, platform.libc_ver()]
    parts = [code_digest(), libraries, platform.machine(), _vector_instructions(), _blas_kernels()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _array_node(shape: Sequence[int], chunks: Sequence[int], dimensions: Sequence[str], **keys: Any) -> dict[str, Any]:
    """An array's zarr.json. It holds floats, unless `keys` say otherwise."""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": "float64",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN",
        "codecs": _FLOAT_CODECS,
        "attributes": {},
        "dimension_names": list(dimensions),
    } | keys


def _shard_codecs(chunks: Sequence[int]) -> list[dict[str, Any]]:
    settings = {
        "chunk_shape": chunks,
        "codecs": _FLOAT_CODECS,
        "index_codecs": _FLOAT_CODECS,
        "index_location": "start",
    }
    return [{"name": "sharding_indexed", "configuration": settings}]


@lru_cache(maxsize=64)
def _index_of_shard(chunks: int, size: int) -> bytes:
    """The start and length of each chunk, for chunks of one size that follow the index in order."""
    first = 16 * chunks + 4
    entries = b"".join(struct.pack("<QQ", first + i * size, size) for i in range(chunks))
    return entries + struct.pack("<I", google_crc32c.value(entries))


def _text_chunk(labels: Sequence[str]) -> bytes:
    """The vlen-utf8 codec: a count, and then each text after its length."""
    encoded = [label.encode() for label in labels]
    return struct.pack("<I", len(encoded)) + b"".join(struct.pack("<I", len(text)) + text for text in encoded)


def _group_files(
    arrays: Mapping[str, dict[str, Any]], labels: Mapping[str, Sequence[str]], attributes: Mapping[str, Any]
) -> dict[str, bytes]:
    """Each metadata file by its key. For xarray, a dimension's labels are an array, and the group lists all arrays."""
    files = {}
    nodes = dict(arrays)
    as_text = {"data_type": "string", "fill_value": "", "codecs": [{"name": "vlen-utf8", "configuration": {}}]}
    for name, own in labels.items():
        nodes[name] = _array_node([len(own)], [max(len(own), 1)], [name], **as_text)
        files[f"{name}/c/0"] = _text_chunk(own)
    files |= {f"{name}/zarr.json": json.dumps(node).encode() for name, node in nodes.items()}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes, "consolidated_metadata": consolidated}
    return files | {"zarr.json": json.dumps(group).encode()}


class DamagedChunk(RunError):
    pass


def _digest(*parts: bytes | Bytes) -> str:
    digest = xxhash.xxh3_128()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.data)
    return digest.hexdigest()


@dataclass(frozen=True)
class Store:
    folder: Folder
    layout: Layout

    @property
    def root(self) -> str:
        return f"{self.layout.name}.zarr"

    @property
    def _receipts(self) -> str:
        return f"{RECEIPTS}/{self.layout.name}"

    @property
    def tables_key(self) -> str:
        return f"{self._receipts}.tables.npz"

    def receipt_key(self, start: int, stop: int) -> str:
        return f"{self._receipts}/{start}-{stop}.json"

    @property
    def _chunk_bytes(self) -> int:
        """Of one series' chunk, with its checksum."""
        return 8 * self.layout.chunk + _CHECKSUM_BYTES

    def write_metadata(self, attributes: Mapping[str, Any]) -> None:
        """Describe the arrays. Chunks already there are left alone, so this also extends a store."""
        layout = self.layout
        arrays = {}
        for name, dimensions in layout.arrays.items():
            shape = layout.shape(name)
            chunk_shape = (1,) * len(shape) if layout.split else shape
            chunks = (*chunk_shape, layout.chunk)
            whole, names = (*shape, layout.size), [*dimensions, layout.axis]
            if layout.sharded:
                arrays[name] = _array_node(whole, (*shape, layout.chunk), names, codecs=_shard_codecs(chunks))
            else:
                arrays[name] = _array_node(whole, chunks, names)
        attributes = {"format_version": layout.format_version, **attributes}
        for key, content in _group_files(arrays, layout.labels, attributes).items():
            self.folder.write(f"{self.root}/{key}", content)

    def paths(self) -> list[str]:
        """All that the store writes, the receipts first. What a user adds beside its arrays is not among them."""
        parts = [*self.layout.arrays, *self.layout.labels, "zarr.json"]
        return [self._receipts, self.tables_key, *(f"{self.root}/{part}" for part in parts)]

    def _indices(self, array: str) -> Iterator[tuple[int, ...]]:
        """The series that have chunks of their own. An array that is not split has the one index ()."""
        return np.ndindex(self.layout.shape(array) if self.layout.split else ())

    def _key(self, array: str, index: tuple[int, ...], task: int) -> str:
        """Zarr's name for a chunk."""
        position = index if self.layout.split else (0,) * len(self.layout.arrays[array])
        return "/".join([array, "c", *map(str, position), str(task)])

    def _shard_key(self, array: str, task: int) -> str:
        return f"{self.root}/{self._key(array, (0,) * len(self.layout.arrays[array]), task)}"

    def _shard_index(self, array: str) -> bytes:
        return _index_of_shard(math.prod(self.layout.shape(array)), self._chunk_bytes)

    def _encoded(self, task: int, array: str, values: Floats) -> Iterator[tuple[str, Bytes, bytes]]:
        """Each chunk's key, bytes and checksum. Zarr wants whole chunks, so the last is filled with NaN."""
        for index in self._indices(array):
            chunk = values[index]
            if chunk.shape[-1] < self.layout.chunk:
                padding = [(0, 0)] * (chunk.ndim - 1) + [(0, self.layout.chunk - chunk.shape[-1])]
                chunk = np.pad(chunk, padding, constant_values=np.nan)
            body = np.ascontiguousarray(chunk, dtype="<f8").reshape(-1).view(np.uint8)
            checksum = google_crc32c.value(body).to_bytes(_CHECKSUM_BYTES, "little")
            yield self._key(array, index, task), body, checksum

    def write(self, task: int, values: Mapping[str, Floats], notes: list[str]) -> None:
        layout = self.layout
        digests = {}
        for array in layout.arrays:
            shard: list[bytes | Bytes] = []
            for key, body, checksum in self._encoded(task, array, values[array]):
                digests[key] = _digest(body, checksum)
                if layout.sharded:
                    shard += [body, checksum]
                else:
                    self.folder.write(f"{self.root}/{key}", body, checksum)
            if shard:
                self.folder.write(self._shard_key(array, task), self._shard_index(array), *shard)
        receipt = {
            "fingerprint": layout.fingerprint,
            "span": layout.span(task),
            "chunks": digests,
            "notes": notes,
            "origin": origin(),
            # These two let a lost run.json be recovered.
            "chunk": layout.chunk,
            "sharded": layout.sharded,
        }
        self.folder.write_json(self.receipt_key(*self.layout.span(task)), receipt)

    def matches(self, task: int, values: Mapping[str, Floats]) -> bool:
        """Whether these values are, bit for bit, what the task stored."""
        chunks = (chunk for array in self.layout.arrays for chunk in self._encoded(task, array, values[array]))
        return bool({key: _digest(body, checksum) for key, body, checksum in chunks} == self.receipt(task)["chunks"])

    def series(self) -> Iterator[Series]:
        """The array and index of each of a task's chunks."""
        return ((array, index) for array in self.layout.arrays for index in self._indices(array))

    def _content(self, array: str, index: tuple[int, ...], task: int) -> Bytes | None:
        if not self.layout.sharded:
            return self.folder.read(f"{self.root}/{self._key(array, index, task)}")
        position = int(np.ravel_multi_index(index, self.layout.shape(array)))
        start = len(self._shard_index(array)) + position * self._chunk_bytes
        return self.folder.read(self._shard_key(array, task), (start, start + self._chunk_bytes))

    def _check_shard(self, array: str, task: int) -> None:
        """ghdask computes where a chunk lies in its shard, but other programs trust the index."""
        key, expected = self._shard_key(array, task), self._shard_index(array)
        found = self.folder.read(key, (0, len(expected)))
        if found is None or found.tobytes() != expected:
            raise self._damaged(f"the index of shard {key} is altered")

    def _damaged(self, what: str) -> DamagedChunk:
        return DamagedChunk(f"{self.folder}: {what}; run the job again on this folder to redo that block")

    def receipt(self, task: int) -> dict[str, Any]:
        receipt = self.folder.read_json(self.receipt_key(*self.layout.span(task)))
        expected = {"fingerprint": self.layout.fingerprint, "span": list(self.layout.span(task))}
        if not isinstance(receipt, dict) or any(receipt.get(key) != expected[key] for key in expected):
            raise self._damaged(f"block {task} of {self.root} has no valid receipt")
        if not isinstance(receipt.get("chunks"), dict) or not isinstance(receipt.get("notes"), list):
            raise self._damaged(f"the receipt of block {task} of {self.root} is damaged")
        return receipt

    def _read(self, task: int, receipt: Mapping[str, Any], array: str, index: tuple[int, ...]) -> Floats:
        """One chunk's items, only if its bytes are those that the task recorded for that place."""
        key = self._key(array, index, task)
        content = self._content(array, index, task)
        if content is None:
            raise self._damaged(f"chunk {self.root}/{key} is missing")
        if _digest(content) != receipt["chunks"].get(key):
            raise self._damaged(f"chunk {self.root}/{key} is cut short, altered or misplaced")
        start, stop = self.layout.span(task)
        shape = () if self.layout.split else self.layout.shape(array)
        padded = content[:-_CHECKSUM_BYTES].view("<f8").reshape(*shape, self.layout.chunk)
        return padded[..., : stop - start]

    def reader(self, task: int) -> Read:
        return partial(self._read, task, self.receipt(task))

    def whole_block(self, task: int) -> Read:
        """A task's chunks, held in memory. It raises DamagedChunk unless all of them are whole."""
        read = cache(self.reader(task))
        for array, index in self.series():
            read(array, index)
        for array in self.layout.arrays if self.layout.sharded else ():
            self._check_shard(array, task)
        return read

    def damage(self, task: int) -> str | None:
        """What is wrong with a task's chunks, or None if they are whole."""
        try:
            self.whole_block(task)
        except DamagedChunk as error:
            return str(error)
        return None

    def spans(self) -> list[tuple[int, int]]:
        """The start and stop of each block that has a receipt."""
        matches = map(_RECEIPT_NAME.fullmatch, self.folder.names(self._receipts))
        return sorted((int(match[1]), int(match[2])) for match in matches if match)

    def extent(self) -> int:
        """The number of items up to the end of the last block that has a receipt; 0 if none has."""
        return max((stop for _, stop in self.spans()), default=0)

    def receipted(self) -> set[int]:
        """The tasks that have a receipt. Their chunks are not checked."""
        layout = self.layout
        tasks = set()
        for start, stop in self.spans():
            task = start // layout.chunk
            if task < layout.tasks and layout.span(task) == (start, stop):
                tasks.add(task)
        return tasks

    def metadata_damage(self) -> str | None:
        """What is wrong with the metadata, if anything. ghdask does not use it, but other programs would misread."""
        import zarr

        layout = self.layout
        try:
            group: Any = zarr.open_group(self.folder.zarr_store(self.root), mode="r")
            labels = {name: group[name][:].tolist() for name in layout.labels}
            right_shapes = all(group[name].shape == (*layout.shape(name), layout.size) for name in layout.arrays)
            intact = right_shapes and labels == layout.labels
        except RunError as error:
            return str(error)
        except (OSError, ValueError, KeyError, TypeError, RuntimeError):
            intact = False
        return None if intact else f"the metadata of {self.root} is damaged; run the job again"

    def missing_chunks(self) -> int:
        """How many chunk files are missing. This lists each series' folder, and reads no chunk."""
        wanted = {str(task) for task in range(self.layout.tasks)}
        if self.layout.sharded:
            keys = [self._shard_key(array, 0) for array in self.layout.arrays]
        else:
            keys = [f"{self.root}/{self._key(array, index, 0)}" for array, index in self.series()]
        return sum(len(wanted - set(self.folder.names(key.removesuffix("/0")))) for key in keys)

    def head(self, array: str, index: tuple[int, ...], count: int) -> Floats:
        """The first `count` items of a series, or of a whole array that is not split."""
        tasks = range(min(self.layout.tasks_for(count), self.layout.tasks))
        chunks = on_threads(_READERS, lambda task: self.reader(task)(array, index), tasks)
        return np.concatenate(chunks, axis=-1)[..., :count]

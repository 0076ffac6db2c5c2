"""What a workflow hands over to be published, and the manifest that describes it."""

import json
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Any, TypeVar

from ghdask.engine.contents import MANIFEST
from ghdask.engine.run_state import file_digest
from ghdask.job.job_file import plain
from ghdask.notes import Note, gravest_first
from ghdask.results.csv_files import header_of, to_csv, typed_rows
from ghdask.results.manifest import Manifest
from ghdask.results.rows import TableRow
from ghdask.sampling import SAMPLER_VERSION
from ghdask.source import code_digest
from ghdask.version import __version__

R = TypeVar("R", bound=TableRow)
NOTES = "notes.csv"
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray", "pyvinecopulib")


@dataclass
class Outputs:
    files: dict[str, bytes] = field(default_factory=dict)
    manifest: Manifest = field(default_factory=Manifest)
    notes: list[Note] = field(default_factory=list)
    timings: dict[str, Any] = field(default_factory=dict)

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[step] = self.timings.get(step, 0.0) + time.perf_counter() - began

    def add(self, rows: Sequence[TableRow], always: type[TableRow] | None = None) -> None:
        """One of the tables in rows.py. Without rows it is written only if `always` names its kind."""
        if rows:
            self.add_as(rows[0].table, rows)
        elif always:
            self.files[f"{always.table}.csv"] = to_csv([], header_of(always))

    def rows(self, kind: type[R]) -> list[R]:
        """A table that was added, as it will be read."""
        content = self.files.get(f"{kind.table}.csv")
        return typed_rows(kind, content) if content else []

    def add_as(self, table: str, rows: Sequence[Any]) -> None:
        """A table whose name and columns belong to a study or a sweep."""
        if rows:
            self.files[f"{table}.csv"] = to_csv(rows)

    def with_manifest(self) -> dict[str, bytes]:
        """Every file, with notes.csv and the manifest."""
        notes = gravest_first(self.notes)
        # A note's effect is too rough to publish. The order of the rows keeps what it says.
        columns = [name for name in header_of(Note) if name != "effect"]
        files = self.files | {NOTES: to_csv([{name: getattr(one, name) for name in columns} for one in notes], columns)}
        versions = {"ghdask": __version__, "sampler": SAMPLER_VERSION, "python": platform.python_version()}
        versions["code"] = code_digest()
        for name in _LIBRARIES:
            with suppress(PackageNotFoundError):  # pyvinecopulib has no wheel for some machines.
                versions[name] = version(name)
        entries = self.manifest.entries() | {
            # A later report keeps the versions that made the draws.
            "versions": self.manifest.versions or versions,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "notes": list(dict.fromkeys(map(str, notes))),
            "timings": plain(self.timings),
            "tables": {name: file_digest(content) for name, content in files.items() if name.endswith(".csv")},
        }
        return files | {MANIFEST: json.dumps(entries, indent=1, ensure_ascii=False).encode()}

"""What a workflow hands over to be published, and the manifest that describes it."""

import hashlib
import json
import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from ghdask.engine.ledger import MANIFEST
from ghdask.engine.store import FORMAT_VERSION
from ghdask.job.job_file import plain
from ghdask.sampling import SAMPLER_VERSION
from ghdask.version import __version__
from ghdask.workflows.tables import Row, to_csv

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray", "pyvinecopulib")


@dataclass
class Outputs:
    files: dict[str, bytes] = field(default_factory=dict)
    manifest: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    timings: dict[str, Any] = field(default_factory=dict)

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[step] = self.timings.get(step, 0.0) + time.perf_counter() - began

    def add_table(self, name: str, rows: Sequence[Row], columns: Sequence[str] = ()) -> None:
        if rows or columns:
            self.files[f"{name}.csv"] = to_csv(rows, columns)

    def with_manifest(self) -> dict[str, bytes]:
        versions = {"ghdask": __version__, "sampler": SAMPLER_VERSION, "python": platform.python_version()}
        manifest = {"versions": versions | {name: version(name) for name in _LIBRARIES}} | self.manifest
        manifest |= {
            "format_version": FORMAT_VERSION,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "notes": list(dict.fromkeys(self.notes)),
            "timings": self.timings,
            "tables": {n: hashlib.sha256(c).hexdigest() for n, c in self.files.items() if n.endswith(".csv")},
        }
        return self.files | {MANIFEST: json.dumps(plain(manifest), indent=1, ensure_ascii=False).encode()}

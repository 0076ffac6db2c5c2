"""A finished run, as Python sees it."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ghdask.engine.folder import Folder
from ghdask.engine.ledger import MANIFEST, Ledger
from ghdask.errors import InputError, RunError, unknown
from ghdask.workflows.tables import Row, from_csv, to_frame

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Run:
    """The tables, notes and stored draws of a run. Get one from `ghdask.run` or `ghdask.open_run`."""

    def __init__(self, folder: Folder, files: Mapping[str, bytes]) -> None:
        self._folder, self._files = folder, dict(files)

    @property
    def path(self) -> str:
        return self._folder.location

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return json.loads(self._files[MANIFEST])

    @property
    def notes(self) -> list[str]:
        return self.manifest["notes"]

    @property
    def tables(self) -> list[str]:
        return [name.removesuffix(".csv") for name in self._files if name.endswith(".csv")]

    def table(self, name: str) -> "pd.DataFrame":
        if name not in self.tables:
            raise unknown("table", name, self.tables)
        return to_frame(self._files[f"{name}.csv"])

    @property
    def risk(self) -> "pd.DataFrame":
        return self.table("risk")

    @cached_property
    def dataset(self) -> "xr.Dataset":
        """The stored draws, lazily. Refused if a chunk is missing, as xarray would skip its NaNs."""
        import xarray as xr

        store = Ledger.open(self._folder).active()["results"]
        if missing := store.missing_chunks():
            raise RunError(f"{self.path} lacks {missing} of its chunks; run the job again to redo them")
        return xr.open_zarr(self._folder.zarr_store(store.root))

    def __repr__(self) -> str:
        return f"<Run at {self.path}: {', '.join(self.tables)}>"


def rows_of(run: Run, table: str) -> list[Row]:
    """A table without pandas, which the command need not import; empty if the run has none."""
    content = run._files.get(f"{table}.csv")
    return from_csv(content) if content else []


def published_files(folder: Folder) -> dict[str, bytes]:
    ledger = Ledger.open(folder)
    files = {}
    for name in [MANIFEST, *ledger.entries.get("published", [])]:
        content = folder.read(name)
        if content is None and name == MANIFEST:
            raise RunError(f"the run in {folder} is not finished; run the same command again to resume it")
        if content is not None:
            files[name] = content.tobytes()
    if not isinstance(folder.read_json(MANIFEST), dict):
        raise InputError(f"{folder}/{MANIFEST} is damaged; run the job again to rewrite it")
    return files

"""Resuming and verifying a store on another machine, whose arithmetic may differ in the last bits.

The compiled tables are kept beside the store, so that any machine makes the same draws from them. A block that is made
again must equal the stored one: exactly if the same code and kind of machine made both, and else within a tolerance.
"""

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xxhash

from ghdask.engine.batch import Work
from ghdask.engine.replications import FAILED
from ghdask.engine.store import Store, origin
from ghdask.numerics import Compiled, Floats, tables_of

# How far another processor or library may move a value, relatively.
# Replications involve optimisers and sorts, which magnify a difference in the last bits.
TOLERANCES = {"draw": 1e-5, "sample": 1e-3, "replication": 1e-3}
# Smaller values are compared as if they were this large: near zero, any change would be relatively huge.
_NOISE = 1e-3


def digest_of(tables: Sequence[Floats]) -> str:
    digest = xxhash.xxh3_128()
    for table in tables:
        digest.update(table.tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class KeptTables:
    """The tables that a store's draws were made with."""

    # A fingerprint of what they were compiled from, the same on every machine.
    source: str
    # Empty where they were too large to be worth keeping.
    tables: list[Floats]

    def write(self, store: Store) -> None:
        names = [digest_of([table]) for table in self.tables]
        header = {"fingerprint": store.layout.fingerprint, "source": self.source, "tables": names}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            # A ZipInfo has a fixed date, so the same tables give the same file.
            archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
            for name, table in dict(zip(names, self.tables, strict=True)).items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.save(member, table.ravel())
        store.folder.write(store.tables_key, content.getvalue())

    @classmethod
    def read(cls, store: Store) -> "KeptTables | None":
        """None if they are missing, damaged, or another store's."""
        content = store.folder.read(store.tables_key)
        if content is None:
            return None
        try:
            with zipfile.ZipFile(io.BytesIO(content.data)) as archive:
                header = json.loads(archive.read("header.json"))
                distinct = {name: np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in set(header["tables"])}
            is_whole = all(digest_of([table]) == name for name, table in distinct.items())
            if is_whole and header["fingerprint"] == store.layout.fingerprint:
                return cls(header["source"], [distinct[name] for name in header["tables"]])
        except (zipfile.BadZipFile, OSError, EOFError, KeyError, TypeError, ValueError, RuntimeError):
            pass
        return None

    def put_into(self, compiled: Compiled) -> bool:
        """Replace its tables with these. Returns False, and changes nothing, if they differ in number or shape."""
        own = tables_of(compiled)
        if len(own) != len(self.tables):
            return False
        # A flat table may differ in length, as one machine may split a piece of a quantile table that another does not.
        if any(mine.ndim > 1 and mine.size != kept.size for mine, kept in zip(own, self.tables, strict=True)):
            return False
        remaining = iter(self.tables)
        compiled.exchange_tables(lambda mine: next(remaining).reshape(mine.shape) if mine.ndim > 1 else next(remaining))
        return True


def _sizes(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _gap(stored: Floats, fresh: Floats, floor: Floats | float) -> float:
    """The largest difference, relative to the value itself, or to `floor` where that is larger."""
    differs = (stored != fresh) & ~(np.isnan(stored) & np.isnan(fresh))
    if not (np.isfinite(stored[differs]).all() and np.isfinite(fresh[differs]).all()):
        return math.inf
    scale = np.maximum(np.maximum(_sizes(stored), _sizes(fresh)), floor)
    return float(np.max(np.abs(stored[differs] - fresh[differs]) / scale[differs], initial=0.0))


def _typical_draw(values: Mapping[str, Floats]) -> float:
    """The median total, which is the floor for comparing draws: a net draw may have cancelled to rounding noise."""
    sizes = _sizes(values["total"])
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def gap_to(store: Store, task: int, values: Mapping[str, Floats]) -> float:
    """The largest relative difference between a task's first items and these."""
    read = store.reader(task)
    typical = _typical_draw(values) if store.layout.axis == "draw" else None
    gaps = []
    # A replication that failed then, and that this code can make, is no disagreement.
    has_failures = store.layout.labels.get("quantity", [""])[0] == FAILED
    items = read("value", ())[0, : values["value"].shape[-1]] == 0 if has_failures else slice(None)
    for array, index in store.series():
        fresh = values[array][index]
        floor = np.maximum(_sizes(fresh).max(axis=-1, keepdims=True), _NOISE) if typical is None else typical
        gaps.append(_gap(read(array, index)[..., : fresh.shape[-1]][..., items], fresh[..., items], floor))
    return max(gaps)


def is_from_here(store: Store, task: int) -> bool:
    """Whether the same code, libraries and kind of processor made the block."""
    return bool(store.receipt(task).get("origin") == origin())


@dataclass(frozen=True)
class Agreement:
    """How a stored block compares with the same block made again."""

    is_exact: bool
    is_from_here: bool
    gap: float

    def holds(self, axis: str) -> bool:
        return self.is_exact or (not self.is_from_here and self.gap <= TOLERANCES[axis])


def recompute(store: Store, work: Work, task: int) -> Agreement:
    values, _notes = work(*store.layout.span(task))
    is_exact = store.matches(task, values)
    return Agreement(is_exact, is_from_here(store, task), 0.0 if is_exact else gap_to(store, task, values))

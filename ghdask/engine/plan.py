"""What a run will keep, drop and add in its folder, and where it will work. Planning writes nothing."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ghdask.engine.contents import (
    MANIFEST,
    POINTS,
    RUN_JSON,
    Contents,
    has_damaged_run_json,
    read_contents,
    recovered,
    stores_with_receipts,
)
from ghdask.engine.folders import LOCK, PROBE, Folder, subfolder
from ghdask.engine.journal import JOURNAL, SIDE_STAGE, STAGE, published_view, read_journal
from ghdask.engine.store import RECEIPTS, Layout, Store
from ghdask.errors import InputError

_REMEDY = "choose another --out, or add --replace"
# Up to this many tasks, their overhead does not matter however short they are.
_FEW_TASKS = 16
_CHANGES_SHOWN = 8


@dataclass(frozen=True)
class Request:
    """What a job asks of a folder."""

    identity: dict[str, Any]
    layouts: list[Layout]
    # A sweep's inner runs, as in run.json.
    points: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Holding:
    """The work in a folder or in its stage."""

    folder: Folder
    contents: Contents

    @cached_property
    def extents(self) -> dict[str, int]:
        """Of the stores that have blocks. A long store is slow to list, so each is listed once."""
        layouts = self.contents.stores
        return {name: extent for name, layout in layouts.items() if (extent := Store(self.folder, layout).extent())}

    @property
    def layouts(self) -> dict[str, Layout]:
        """Of the stores that have blocks."""
        return {name: self.contents.stores[name] for name in self.extents}

    def store(self, name: str) -> Store | None:
        """None unless it has blocks."""
        return Store(self.folder, self.layouts[name]) if name in self.extents else None

    def reusable(self, new: Layout) -> int:
        """The extent of its store of this name, if that has the same fingerprint; otherwise 0."""
        old = self.layouts.get(new.name)
        return self.extents[new.name] if old and old.fingerprint == new.fingerprint else 0

    def serves(self, new: Layout | None) -> bool:
        """Whether it has blocks that fit in a store with this layout."""
        if new is None or not 0 < self.reusable(new) <= new.size:
            return False
        old = self.layouts[new.name]
        return (old.chunk, old.sharded) == (new.chunk, new.sharded)

    def is_published(self) -> bool:
        return self.contents.published is not None or MANIFEST in self.folder.names()

    def superseded(self, new: Contents) -> list[str]:
        """The paths of whatever the new run cannot use."""
        paths = []
        for name, layout in self.contents.stores.items():
            if not self.serves(new.stores.get(name)):
                paths += Store(self.folder, layout).paths()
        is_other_job = self.contents.identity != new.identity
        for name in stores_with_receipts(self.folder):
            # Only a damaged run.json leaves a store out.
            if name not in self.contents.stores and (is_other_job or name in new.stores):
                paths += [f"{RECEIPTS}/{name}", f"{RECEIPTS}/{name}.tables.npz", f"{name}.zarr"]
        if is_other_job and not new.points:
            for point in self.folder.names(POINTS):
                paths += _paths_of_point(self.folder, f"{POINTS}/{point}")
        return paths


def _paths_of_point(folder: Folder, point: str) -> list[str]:
    """All that ghdask wrote there, and nothing that a user added."""
    if RUN_JSON not in folder.names(point):
        return []
    inner = subfolder(folder, point)
    contents = read_contents(inner)
    if contents is None:
        return []
    paths = [MANIFEST, *(name for name in contents.published or [] if name in inner.names())]
    for layout in contents.stores.values():
        paths += Store(inner, layout).paths()
    paths += [JOURNAL, STAGE, SIDE_STAGE, PROBE, LOCK, RUN_JSON]
    return [f"{point}/{path}" for path in paths]


@dataclass(frozen=True)
class Plan:
    contents: Contents
    # None to work in place, as nothing is published yet.
    stage: str | None = None
    # Paths from the root: `discarded` are removed before the work, and `dropped` when it is published.
    discarded: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    old_files: list[str] = field(default_factory=list)
    # A stopped rerun's work, which this run leaves in its stage.
    set_aside: Contents | None = None
    needed_bytes: int = 0


def _holding(folder: Folder, request: Request) -> Holding | None:
    contents = read_contents(folder)
    if contents is None and has_damaged_run_json(folder):
        contents = recovered(folder, request.identity, request.layouts)
    return Holding(folder, contents) if contents else None


def _shown(value: Any) -> str:
    return "not set" if value is None else json.dumps(value)[:70]


def _differences(old: Any, new: Any, path: str = "") -> list[str]:
    """Each change between two JSON values, in words. The order of a table's keys counts."""
    key_name = path.rstrip(".")
    if isinstance(old, dict) and isinstance(new, dict):
        changes = []
        for key in old | new:
            changes += _differences(old.get(key), new.get(key), f"{path}{key}.")
        if not changes and list(old) != list(new):
            return [f"the order of {key_name} differs"]
        return changes
    if old == new:
        return []
    return [f"{key_name} was {_shown(old)} and is now {_shown(new)}"]


def _obstacle(held: Holding, request: Request, place: str) -> str | None:
    """The refusal to give, if running this job would lose the work that is held."""
    if not held.contents.identity:
        return f"{place} has a damaged {RUN_JSON}, and its work is not this job's; run its own job, {_REMEDY}"
    changes = _differences(held.contents.identity, request.identity)
    for layout in request.layouts:
        if changes or layout.name not in held.layouts:
            continue
        if held.reusable(layout) > layout.size and not layout.open_ended:
            return (
                f"{place} already holds {held.reusable(layout):,} {layout.axis}s and the job asks for "
                f"{layout.size:,}; ask for at least as many, {_REMEDY}"
            )
        changes += _differences(held.layouts[layout.name].settings, layout.settings, f"{layout.name}.")
    if len(changes) > _CHANGES_SHOWN:
        changes[_CHANGES_SHOWN:] = [f"and {len(changes) - _CHANGES_SHOWN} more"]
    return "\n  ".join([f"{place} holds a different run; {_REMEDY}. What differs:", *changes]) if changes else None


def _is_worth_redoing(old: Layout, extent: int, new: Layout) -> bool:
    """Whether the old block length would give an extended run of draws many tiny tasks, and few are stored."""
    is_extended = new.size > old.size
    has_tiny_tasks = new.chunk >= 2 * old.chunk and new.size > _FEW_TASKS * old.chunk
    is_cheap = extent <= max(4 * new.chunk, new.size // 10)
    return new.split and is_extended and has_tiny_tasks and is_cheap


def _continued(layout: Layout, holdings: list[Holding]) -> Layout:
    """The layout that keeps the stored blocks: their length and, if the store is open-ended, their number."""
    if layout.open_ended:
        layout = replace(layout, size=max([layout.size, *(held.reusable(layout) for held in holdings)]))
    for held in holdings:
        old = held.layouts.get(layout.name)
        if old is None or _is_worth_redoing(old, held.extents[layout.name], layout):
            continue
        continued = replace(layout, chunk=old.chunk, sharded=old.sharded)
        if held.serves(continued):
            return continued
    return layout


def _new_contents(request: Request, holdings: list[Holding]) -> Contents:
    """`holdings` has the stage, if any, before the root."""
    stores: dict[str, Layout] = {}
    # Stores that the job no longer asks for stay. A staged one replaces the root's only if it keeps the root's blocks.
    for held in reversed(holdings):
        if held.contents.identity == request.identity:
            for name, layout in held.layouts.items():
                if name not in stores or holdings[-1].serves(layout):
                    stores[name] = layout
    for layout in request.layouts:
        stores[layout.name] = _continued(layout, holdings)
    active = [layout.name for layout in request.layouts]
    return Contents(request.identity, stores, active, points=request.points)


def _needed_bytes(new: Contents, holdings: list[Holding], working: Holding | None) -> int:
    """The size of the blocks still to do, less that of the blocks that are first discarded from `working`."""
    needed = 0
    for name in new.active:
        layout = new.stores[name]
        kept: set[int] = set()
        for held in holdings:
            if held.serves(layout):
                kept |= Store(held.folder, layout).receipted()
        needed += (layout.tasks - len(kept)) * layout.block_bytes
    if working:
        for name, old in working.layouts.items():
            if not working.serves(new.stores.get(name)):
                needed -= len(Store(working.folder, old).receipted()) * old.block_bytes
    return needed


def _in_place(request: Request, held: Holding | None) -> Plan:
    holdings = [held] if held else []
    contents = _new_contents(request, holdings)
    discarded = held.superseded(contents) if held else []
    return Plan(contents, discarded=discarded, needed_bytes=_needed_bytes(contents, holdings, held))


def _in_stage(request: Request, published: Holding, stage: str, staged: Holding | None) -> Plan:
    holdings = [staged, published] if staged else [published]
    contents = _new_contents(request, holdings)
    discarded = [SIDE_STAGE]
    if staged:
        discarded += [f"{stage}/{path}" for path in staged.superseded(contents)]
    elif stage == STAGE:
        discarded.append(STAGE)
    return Plan(
        contents,
        stage,
        discarded,
        dropped=published.superseded(contents),
        old_files=published.contents.published or [],
        needed_bytes=_needed_bytes(contents, holdings, staged),
    )


def _asks_for_no_new_blocks(request: Request, published: Contents) -> bool:
    stored = {layout.asked for layout in published.stores.values()}
    return request.identity == published.identity and all(new.asked in stored for new in request.layouts if new.size)


def stage_of(root: Folder) -> Folder | None:
    """The stage of a rerun that has not been published."""
    journal = read_journal(root)
    if (journal and journal.stage == STAGE) or RUN_JSON not in root.names(STAGE):
        return None
    return subfolder(root, STAGE)


def holdings_of(root: Folder) -> list[Holding]:
    """A stopped rerun's work, if any, and then the folder's own."""
    folders = [folder for folder in (stage_of(root), published_view(root)) if folder]
    return [Holding(folder, contents) for folder in folders if (contents := read_contents(folder))]


def _rerun(root: Folder, request: Request, published: Holding, may_replace: bool) -> Plan:
    stage = stage_of(root)
    staged = _holding(stage, request) if stage else None
    if staged is None or not stores_with_receipts(staged.folder):
        return _in_stage(request, published, STAGE, None)
    obstacle = _obstacle(staged, request, f"the stopped rerun in {root}")
    if obstacle is None or may_replace:
        return _in_stage(request, published, STAGE, staged)
    if not _asks_for_no_new_blocks(request, published.contents):
        raise InputError(obstacle)
    plan = _in_stage(request, published, SIDE_STAGE, None)
    # A stage whose own run.json is damaged is left as it is, for its job to recover.
    return replace(plan, set_aside=read_contents(staged.folder))


def plan_run(root: Folder, request: Request, may_replace: bool) -> Plan:
    """Refuses a folder that is not ghdask's and, unless `may_replace`, any loss of work."""
    folder = published_view(root)
    held = _holding(folder, request)
    if held is None:
        if names := [name for name in folder.names() if name != LOCK]:
            raise InputError(
                f"{folder} holds something other than a ghdask run ({', '.join(names[:3])}); it was left "
                "alone. Choose a new or empty folder for --out"
            )
        return _in_place(request, None)
    obstacle = _obstacle(held, request, str(folder))
    if obstacle and not may_replace:
        raise InputError(obstacle)
    if held.is_published():
        return _rerun(root, request, held, may_replace)
    return _in_place(request, held)

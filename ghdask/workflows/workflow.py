"""What every kind of job provides, so that all of them run, resume and verify alike."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ghdask.analyses.consistency import check_tables
from ghdask.engine.batch import Batch, Trial, complete
from ghdask.engine.contents import MANIFEST
from ghdask.engine.folders import Folder
from ghdask.engine.plan import holdings_of
from ghdask.engine.pool import Pool, Spell, at_once
from ghdask.engine.portability import KeptTables
from ghdask.engine.run_state import InnerRuns, RunState
from ghdask.engine.store import Layout, Store
from ghdask.job.job_file import plain
from ghdask.kernel_cache import KernelCache
from ghdask.mapping import step
from ghdask.notes import Note, warning
from ghdask.numerics import tables_of
from ghdask.results import Run
from ghdask.results.outputs import Outputs
from ghdask.risk.draws import compile_reductions
from ghdask.workflows.estimate import core_seconds

# Shown a run before it is published; gives back any pages and plots to publish with it.
Present = Callable[[Run], dict[str, bytes]]
# Replications are mostly Python, so beyond this many seconds they repay the start of worker processes.
_WORTH_PROCESSES = 8


class Workflow(ABC):
    """Making one checks the whole job, and writes nothing."""

    def __init__(self) -> None:
        self.outputs = Outputs()
        # What a resume must find unchanged, and what the stores say of themselves.
        self.identity: dict[str, Any] = {}
        self.attributes: dict[str, Any] = {}
        self.batches: list[Batch] = []
        # By store, for a batch that has a reduction: that, and its summary of the blocks.
        self.summaries: dict[str, Any] = {}
        # What a cluster did for it, once it has run.
        self.spells: Sequence[Spell] = ()

    @abstractmethod
    def conclude(self, state: RunState, pool: Pool) -> None:
        """Reduce the finished stores to `outputs`."""

    def adopt(self, root: Folder) -> None:
        """Take over this job's work in a folder, whatever machine or release made it."""
        for held in reversed(holdings_of(root)):
            if held.contents.identity == plain(self.identity):
                self.batches = [_continuing(batch, held.store(batch.layout.name)) for batch in self.batches]

    def from_threshold(self) -> "Workflow | None":
        """The same work with tail_start = "threshold". None if `auto` has no part in it, or a start is given."""
        return None

    def _stores_kept(self, root: Folder) -> tuple[int, int]:
        """How many of a folder's stores hold this work, and how many it has. Its identity counts as one more."""
        marks = {layout.name: layout.fingerprint for layout in self.layouts()}
        kept = held_in_all = 0
        for held in holdings_of(root):
            matches = [
                layout.fingerprint == marks[name] for name, layout in held.contents.stores.items() if name in marks
            ]
            held_in_all += 1 + len(matches)
            if held.contents.identity == plain(self.identity):
                kept += 1 + sum(matches)
        return kept, held_in_all

    def continuing(self, root: Folder, may_replace: bool = False) -> "Workflow":
        """The workflow to run in a folder. Work from before `auto` chose its tail start goes on as it was made."""
        self.adopt(root)
        kept, held = self._stores_kept(root)
        if may_replace or kept == held or _gave_a_tail_start(root):
            return self
        earlier = self.from_threshold()
        if earlier is None:
            return self
        earlier.adopt(root)
        if earlier._stores_kept(root)[0] <= kept:
            return self
        earlier.outputs.manifest.job_as_given = self.outputs.manifest.job_as_given
        earlier.outputs.timings = self.outputs.timings
        text = (
            'this folder was begun when "auto" fitted one law from the threshold up, and it goes on that way. Small '
            "losses can then set the tail; run with --replace or another --out, or keep it with "
            'fit.tail_start = "threshold"'
        )
        earlier.outputs.notes.append(warning("earlier-tail-start", text))
        return earlier

    def follow(self, threads: int) -> None:
        """Cut the batches into blocks that keep so many threads busy. A store that has blocks keeps their length."""
        self.batches = [batch.for_pool(threads) for batch in self.batches]

    def further_sizes(self, stores: Mapping[str, Store]) -> dict[str, int]:
        """Of the open-ended stores whose items show that more are needed."""
        return {}

    def layouts(self) -> list[Layout]:
        return [batch.layout for batch in self.batches]

    def planned(self) -> list[Layout]:
        """Every store that the run will fill, those of the runs inside it too."""
        return self.layouts()

    def inner_runs(self) -> InnerRuns:
        return {}

    def early_notes(self) -> list[Note]:
        """The notes that are known before any work."""
        return self.outputs.notes

    def trials(self, axis: str | None = None) -> list[Trial]:
        """Of the batches whose items are `axis`, or of all."""
        return [trial for batch in self.batches if axis in (None, batch.layout.axis) for trial in batch.trials]

    def needs_processes(self) -> bool:
        return core_seconds(self.trials("replication")) > _WORTH_PROCESSES

    def compile(self) -> None:
        """Compile the kernels here, so that the workers find them in the cache."""
        with step("kernels compiled"):
            compile_reductions()
            for trial in self.trials("draw"):
                trial.run()
            # The other trials take a second or so, which only a cache that lacks something repays.
            for trial in self.trials() if KernelCache.has_missed else ():
                trial.run()


def _gave_a_tail_start(root: Folder) -> bool:
    """Whether the job of a folder's finished run did. Taking the key out is then a change of the job."""
    content = root.read(MANIFEST)
    if content is None:
        return False
    try:
        manifest = json.loads(content.tobytes())
    except ValueError:  # A damaged manifest is written again.
        return False
    return '"tail_start"' in json.dumps(manifest.get("job_as_given"))


def _kept_for(batch: Batch, store: Store | None) -> KeptTables | None:
    kept = KeptTables.read(store) if store and batch.compiled else None
    return kept if kept and kept.source == batch.source else None


def _continuing(batch: Batch, store: Store | None) -> Batch:
    """With the store's own fingerprint and tables, if it holds the same work."""
    if store is None:
        return batch
    kept = _kept_for(batch, store)
    takes_its_tables = batch.compiled and kept and kept.put_into(batch.compiled)
    layout = replace(batch.layout, fingerprint=store.layout.fingerprint)
    if store.layout.fingerprint == batch.earlier_mark:
        return replace(batch, layout=layout, work=batch.earlier_work or batch.work)
    return replace(batch, layout=layout) if takes_its_tables else batch


def _keep_tables(batch: Batch, store: Store, is_one_of_many: bool) -> None:
    if batch.compiled is None or _kept_for(batch, store):
        return
    tables = tables_of(batch.compiled)
    # A sweep's thousands of small points would be mostly tables.
    if is_one_of_many and sum(table.nbytes for table in tables) > store.layout.stored_bytes / 4:
        tables = []
    KeptTables(batch.source, tables).write(store)


def _fill(workflow: Workflow, stores: Mapping[str, Store], pool: Pool, batch: Batch) -> None:
    """A store that grows is filled several times, and its later rounds keep the blocks that the first one did."""
    name, timings = batch.layout.name, workflow.outputs.timings
    store = stores[name]
    reduction = batch.reduction(store.layout) if batch.reduction else None
    began = time.perf_counter()
    tally, summary = complete(store, batch.work, pool, reduction)
    tally["seconds"] = time.perf_counter() - began
    if earlier := timings[name]:
        tally["blocks_kept"] -= earlier["blocks_kept"] + earlier["blocks_done"]
        tally = {key: value + earlier[key] for key, value in tally.items()}
    timings[name] = tally
    if reduction:
        workflow.summaries[name] = (reduction, summary)


def _fill_all(workflow: Workflow, stores: Mapping[str, Store], pool: Pool, batches: list[Batch]) -> None:
    """No batch depends on another, so they share the pool."""
    for batch in batches:
        workflow.outputs.timings.setdefault(batch.layout.name, {})  # In the batches' order, whichever ends first.
    at_once(partial(_fill, workflow, stores, pool), batches, len(batches))


def work_through(workflow: Workflow, state: RunState, pool: Pool, is_one_of_many: bool = False) -> None:
    """One of many lies inside a folder that the pool is already attached to."""
    stores = state.begin(workflow.layouts(), workflow.attributes)
    for batch in workflow.batches:
        _keep_tables(batch, stores[batch.layout.name], is_one_of_many)
    if not is_one_of_many:
        pool.attach(state.root)
    _fill_all(workflow, stores, pool, workflow.batches)
    while sizes := workflow.further_sizes(stores):
        layouts = [replace(store.layout, size=sizes.get(name, store.layout.size)) for name, store in stores.items()]
        stores = state.begin(layouts, workflow.attributes)
        _fill_all(workflow, stores, pool, [batch for batch in workflow.batches if batch.layout.name in sizes])
    workflow.conclude(state, pool)
    workflow.outputs.manifest.pool = pool.describe()
    workflow.spells = pool.spells


def publish(outputs: Outputs, state: RunState, present: Present) -> Run:
    check_tables(outputs)
    outputs.manifest.format_version = state.contents.format_version
    files = outputs.with_manifest()
    files |= present(Run(state.folder, files))
    state.publish(files)
    return Run(state.folder, files)

"""`ghdask verify`: check a folder's chunks and files, and recompute some of its blocks."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ghdask.engine.batch import Work, damaged
from ghdask.engine.contents import MANIFEST, RUN_JSON, manifest_conflicts
from ghdask.engine.folders import Folder, subfolder
from ghdask.engine.pool import Pool
from ghdask.engine.portability import KeptTables, recompute
from ghdask.engine.run_state import RunState, file_digest
from ghdask.engine.store import Store
from ghdask.errors import InputError, RunError
from ghdask.job.schema import Job
from ghdask.results.run import Run, files_of, manifest_problem, untyped_rows_of
from ghdask.workflows.adoption import stored_evaluation
from ghdask.workflows.runner import prepare
from ghdask.workflows.workflow import Workflow

# Replications are slow.
_OTHER_BLOCKS = 2


@dataclass(frozen=True)
class LossFiles:
    """Where they are now. A folder keeps only their digests."""

    internal: Sequence[str] = ()
    external: Sequence[str] = ()


NO_FILES = LossFiles()


class NotRebuilt(Exception):
    """The message says why."""


def _with_files(data: dict[str, Any], files: Sequence[str], option: str) -> dict[str, Any]:
    if not files:
        raise NotRebuilt(f"give the loss file with {option}")
    return data | {"file": files[0] if len(files) == 1 else list(files)}


def stored_workflow(state: RunState, files: LossFiles) -> Workflow:
    """A finished run's, rebuilt from its manifest and the loss files that it was fitted to."""
    identity = state.contents.identity
    if identity.get("kind") not in ("capital", "study"):
        raise NotRebuilt("the folder holds no job")
    manifest = state.folder.read_json(MANIFEST)
    keys = manifest.get("job_as_given", manifest["job"])
    if data := keys.get("data"):
        data = _with_files(data, files.internal, "--losses")
        if "external" in data:
            data["external"] = _with_files(data["external"], files.external, "--external")
        keys = keys | {"data": data}
    try:
        workflow = prepare(Job(**keys))
    except InputError as error:
        if data:
            raise InputError(f"the run's job cannot be fitted to these losses: {error}") from None
        raise NotRebuilt(f"its job cannot be made from the manifest ({error})") from None
    if workflow.identity.get("input files") != identity.get("input files"):
        raise InputError(
            f"these are not the losses that {state.root} was fitted to; its manifest has their names and SHA-256"
        )
    return workflow.continuing(state.root)


@dataclass
class Verification:
    passed: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    def record(self, problems: Sequence[str], otherwise: str) -> None:
        if problems:
            self.problems += problems
        else:
            self.passed.append(otherwise)


def _digests(state: RunState, files: dict[str, bytes]) -> dict[str, str]:
    """An older folder has them only for its tables, in its manifest."""
    return state.contents.digests or json.loads(files[MANIFEST])["tables"]


def altered_files(state: RunState, files: dict[str, bytes]) -> dict[str, str]:
    """What is wrong with each published file that is not as the run wrote it."""
    digests = _digests(state, files)
    problems = {}
    for name in dict.fromkeys([*files, *digests]):
        content = files.get(name)
        if not content or (name in digests and file_digest(content) != digests[name]):
            problems[name] = f"{name} is missing or is not what the run wrote; run the job again"
    if conflicts := manifest_conflicts(json.loads(files[MANIFEST]), state.contents.identity):
        problems[MANIFEST] = f"{MANIFEST} and {RUN_JSON} differ in the {' and the '.join(conflicts)}; run the job again"
    return problems


def _check_files(found: Verification, state: RunState) -> list[str]:
    """Returns the points that the run published, as far as they can be told."""
    if problem := manifest_problem(state):
        found.problems.append(problem)
        return [point for point in state.points() if RUN_JSON in state.root.names(point)]
    files = files_of(state)
    digests = _digests(state, files)
    altered = altered_files(state, files)
    found.record(list(altered.values()), f"{len(digests)} published files match their digests")
    if without_digest := [name for name in files if name not in digests]:
        found.unchecked.append(
            f"the content of {', '.join(without_digest)}, beyond the manifest's seed and model: "
            "the run recorded no digests of them; run the job again to add those"
        )
    if state.contents.points is None and "sweep.csv" not in altered:
        rows = untyped_rows_of(Run(state.root, files), "sweep")
        return list(dict.fromkeys(row["point"] for row in rows))
    return state.points()


def _check_point(found: Verification, state: RunState, point: str, sample: int, pool: Pool, files: LossFiles) -> None:
    folder = subfolder(state.root, point)
    try:
        inner = verify(folder, min(sample, 1), pool, files)
    except (InputError, RunError) as error:
        found.problems.append(f"{point}: {error}")
        return
    found.record([f"{point}: {problem}" for problem in inner.problems], f"{folder}: verified")
    found.unchecked += [f"{point}: {line}" for line in inner.unchecked]


def _recompute(found: Verification, store: Store, work: Work, sample: int, pool: Pool) -> None:
    layout = store.layout
    spaced = np.linspace(0, layout.tasks - 1, min(sample, layout.tasks))
    tasks = np.unique(spaced.round()).astype(int).tolist()
    agreements = pool.map(partial(recompute, store, work), tasks, f"{layout.name}_recomputed")
    problems = [
        f"block {task} of {store.root} does not recompute bit for bit, and is off by up to {one.gap:.1e}"
        + ("" if one.is_from_here else "; other code or another machine made it")
        for task, one in zip(tasks, agreements, strict=True)
        if not one.holds(layout.axis)
    ]
    how = "bit for bit from the stored model" if layout.name == "results" else "bit for bit"
    if not all(one.is_exact for one in agreements):
        how = f"to {max(one.gap for one in agreements):.1e}; other code or another machine made them"
    found.record(problems, f"{store.root}: {len(tasks)} blocks recompute {how}")


def _recompute_draws(found: Verification, state: RunState, draws: Store, sample: int, pool: Pool) -> None:
    try:
        simulation = stored_evaluation(state.contents.identity, draws, Job()).simulation
    except InputError as error:
        found.unchecked.append(f"that {draws.root} recomputes: {error}")
        return
    _recompute(found, draws, simulation, sample, pool)


def _recompute_others(found: Verification, state: RunState, sample: int, files: LossFiles, pool: Pool) -> None:
    """Replications and samples come from the job itself."""
    stores = [store for name, store in state.active().items() if name != "results" and store.layout.size]
    if not stores:
        return
    try:
        batches = {batch.layout.name: batch for batch in stored_workflow(state, files).batches}
    except NotRebuilt as cause:
        found.unchecked.append(f"that {', '.join(store.root for store in stores)} recompute: {cause}")
        return
    for store in stores:
        batch = batches.get(store.layout.name)
        if batch and batch.layout.fingerprint == store.layout.fingerprint:
            _recompute(found, store, batch.work, min(sample, _OTHER_BLOCKS), pool)
        else:
            found.unchecked.append(f"that {store.root} recomputes: this version or machine plans other work for it")


def verify(folder: Folder, sample: int, pool: Pool, files: LossFiles = NO_FILES) -> Verification:
    state = RunState.open(folder)
    # A rerun works in its stage, so the published results can be checked meanwhile.
    if folder.in_use() and not state.is_finished():
        raise folder.busy()
    pool.attach(folder, writable=False)
    found = Verification()
    for store in state.active().values():
        problems = damaged(store, pool)
        if metadata_problem := store.metadata_damage():
            problems.insert(0, metadata_problem)
        if store.folder.read(store.tables_key, (0, 1)) is not None and KeptTables.read(store) is None:
            problems.append(f"{store.tables_key} is damaged; run the job again")
        found.record(problems, f"{store.root}: all {store.layout.tasks:,} blocks match their digests")
    for point in _check_files(found, state):
        _check_point(found, state, point, sample, pool, files)
    for point in state.points_run_since():
        found.unchecked.append(f"that {point} gave its rows of sweep.csv: an unfinished rerun has since changed it")
    draws = state.active().get("results")
    if draws and draws.layout.size and sample and not found.problems:
        _recompute_draws(found, state, draws, sample, pool)
    if sample and not found.problems:
        _recompute_others(found, state, sample, files, pool)
    if found.problems and not state.is_current():
        raise folder.busy()
    return found

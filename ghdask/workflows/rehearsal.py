"""What a job will take on a cluster, from a small copy of it that is really run on one local worker."""

import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ghdask.engine.clusters.client_pool import ClientPool
from ghdask.engine.clusters.resources import Resources, open_pool
from ghdask.engine.folders import open_folder
from ghdask.engine.forecast import Forecast, Limit, Step, forecast
from ghdask.engine.pool import Spell
from ghdask.engine.run_state import RunState
from ghdask.engine.store import Layout
from ghdask.job.schema import Job
from ghdask.mapping import step
from ghdask.results import Run
from ghdask.risk.precision import FEWEST_SAMPLES
from ghdask.simulation.importance import LARGEST_PIECE
from ghdask.workflows.runner import execute, prepare
from ghdask.workflows.sweep import Sweep
from ghdask.workflows.workflow import Present, Workflow

_REPLICATIONS = 6
_BLOCKS, _MOST_BLOCKS = 8, 64
# With so many draws, importance samples have their full size, and validation simulates all the years that it would.
_DRAWS = FEWEST_SAMPLES * LARGEST_PIECE
_EMPTY_TASKS = 200


def _small_copy(job: Job, chunk: int) -> Job:
    if job.precision:  # More draws would allow further rounds of samples.
        draws, chunk = _DRAWS, min(chunk, _DRAWS // _BLOCKS)
    else:
        draws = max(_BLOCKS * chunk, min(_DRAWS, _MOST_BLOCKS * chunk))
    changes: dict[str, Any] = {}
    if job.study:
        changes["study"] = job.study | {"replications": min(job.study.get("replications", math.inf), _REPLICATIONS)}
    elif chunk:
        changes |= {"draws": min(job.draws, draws), "chunk": chunk}
    if job.bootstrap:
        # So few replications say nothing of how many will fail.
        fewer = {"replications": min(job.bootstrap.replications, _REPLICATIONS), "max_failures": 0.99}
        changes["bootstrap"] = job.bootstrap.model_copy(update=fewer)
    if job.fit:
        fewer = {key: min(getattr(job.fit, key), _REPLICATIONS) for key in ("tests", "copula_tests")}
        changes["fit"] = job.fit.model_copy(update=fewer)
    return job.model_copy(update=changes)


@dataclass(frozen=True)
class Prediction:
    steps: list[Forecast]
    # Less than the steps' sum, since the batches share the pool.
    seconds: float
    limit: Limit


def _by_name(forecasts: list[Forecast]) -> list[Forecast]:
    """A step that is taken several times stands once, with the limit of its first time."""
    named: dict[str, Forecast] = {}
    for one in forecasts:
        first = named.setdefault(one.name, replace(one, tasks=0, seconds=0.0))
        named[one.name] = replace(first, tasks=first.tasks + one.tasks, seconds=first.seconds + one.seconds)
    return list(named.values())


@dataclass(frozen=True)
class Rehearsal:
    """Of a job, or of a sweep's largest point."""

    # Of starting and stopping a local cluster, and of all else that the worker did not do.
    starting: float
    serial: float
    task_seconds: float
    # Of one writer on this machine's temporary disk, in bytes a second. Infinite if too little was written to tell.
    bandwidth: float
    spells: Sequence[Spell]
    # The items that were made, by store; and those that the first importance samples call for.
    sizes: dict[str, int]
    further_sizes: dict[str, int]

    def _step(self, spell: Spell, layouts: list[Layout], runs: int) -> Step:
        """A batch and its reduction grow with the store. Any other step is the same in each run."""
        name = spell.name.removesuffix("_summed").removesuffix("_ranked")
        own = [layout for layout in layouts if layout.name == name and layout.size]
        if not own:
            return Step.like(spell, runs * spell.items, runs)
        own = [replace(layout, size=max(layout.size, self.further_sizes.get(name, 0))) for layout in own]
        scale = sum(layout.size for layout in own) / self.sizes[name]
        return Step.like(spell, sum(layout.tasks for layout in own), scale, sum(layout.stored_bytes for layout in own))

    def predicted(
        self, workflow: Workflow, workers: int, bandwidth: float | None = None, start_up: float = 0.0
    ) -> Prediction:
        """`workflow` has followed a pool of so many workers. `start_up` is added to the serial work."""
        runs = max(len(workflow.inner_runs()), 1)
        serial = start_up + runs * self.serial + (workflow.outputs.timings["preparing"] if runs > 1 else 0.0)
        steps = [self._step(spell, workflow.planned(), runs) for spell in self.spells]

        def of(together: list[Step]) -> Forecast:
            return forecast(together, workers, self.task_seconds, bandwidth or self.bandwidth)

        batches = [one for one in steps if one.name in self.sizes]
        driver = Forecast("on the driver", 0, serial, Limit.SERIAL)
        in_turn = [driver, *(of([one]) for one in steps if one not in batches), *([of(batches)] if batches else [])]
        limit = max(Limit, key=lambda limit: sum(one.seconds for one in in_turn if one.limit == limit))
        return Prediction(_by_name([driver, *(of([one]) for one in steps)]), sum(one.seconds for one in in_turn), limit)


def _no_page(point: Run) -> dict[str, bytes]:
    return {}


def _bandwidth(copy: Workflow) -> float:
    draws = [layout for layout in copy.layouts() if layout.split]
    seconds = sum(copy.outputs.timings[layout.name]["writing"] for layout in draws)
    written = sum(layout.stored_bytes for layout in draws)
    return written / seconds if written > 1e7 else math.inf


def rehearse(job: Job, workflow: Workflow, present: Present, is_warm: bool = False) -> Rehearsal:
    """`workflow` is the job's. If `is_warm`, the worker has run the copy before, and so has loaded all it needs."""
    layouts = workflow.planned()
    if isinstance(workflow, Sweep):
        job, layouts = workflow.largest_point()
        present = _no_page
    chunk = next((layout.chunk for layout in layouts if layout.name == "results" and layout.size), 0)

    def plan() -> Workflow:
        copies.append(prepare(_small_copy(job, chunk)))
        # As in a huge pool, each replication is a block of its own, so that each is timed.
        copies[-1].follow(10**6)
        return copies[-1]

    copies: list[Workflow] = []
    opened = time.perf_counter()
    with step("jobs rehearsed"), tempfile.TemporaryDirectory() as scratch:
        with open_pool(Resources(workers=1)) as pool:
            assert isinstance(pool, ClientPool)
            started = time.perf_counter()
            for number in range(1 + is_warm):
                began = time.perf_counter()
                execute(plan, f"{scratch}/{number}", Resources(client=pool.client), present)
                seconds = time.perf_counter() - began
            task_seconds = pool.task_seconds(_EMPTY_TASKS)
            closing = time.perf_counter()
        starting = started - opened + time.perf_counter() - closing
        stores = RunState.open(open_folder(f"{scratch}/{number}")).active()
        further_sizes = workflow.further_sizes(stores)
    copy = copies[-1]
    serial = max(seconds - sum(spell.worked for spell in copy.spells), 0.0)
    sizes = {name: store.layout.size for name, store in stores.items()}
    return Rehearsal(starting, serial, task_seconds, _bandwidth(copy), copy.spells, sizes, further_sizes)

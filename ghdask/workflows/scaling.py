"""Strong and weak scaling of a whole job, beside its prediction. No time includes start-up or compilation."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ghdask.engine.clusters.client_pool import ClientPool
from ghdask.engine.clusters.resources import Resources, open_pool
from ghdask.engine.folders import Folder, Location, open_folder
from ghdask.engine.pool import ThreadPool, seconds_covered
from ghdask.engine.run_state import claim
from ghdask.errors import InputError, RunError
from ghdask.job.schema import Job
from ghdask.mapping import Progress
from ghdask.notes import warning
from ghdask.results import Run
from ghdask.results.manifest import Manifest
from ghdask.results.outputs import Outputs
from ghdask.results.rows import ScalingRow
from ghdask.sampling.streams import BLOCK
from ghdask.specs import whole
from ghdask.workflows.rehearsal import Rehearsal, rehearse
from ghdask.workflows.runner import execute, prepare
from ghdask.workflows.workflow import Present, Workflow, publish

_TRIAL = "trial"
_EMPTY_TASKS = 1000


def _with_sizes(job: Job, draws: int, replications: int, **changes: Any) -> Job:
    bootstrap = job.bootstrap and job.bootstrap.model_copy(update={"replications": replications})
    return job.model_copy(update={"draws": draws, "bootstrap": bootstrap, **changes})


def _replications(job: Job) -> int:
    return job.bootstrap.replications if job.bootstrap else 0


def _sized(resources: Resources, workers: int) -> Resources:
    if resources.cluster:
        return replace(resources, cluster=replace(resources.cluster, workers=workers, adapt=None))
    return replace(resources, workers=workers)


@dataclass(frozen=True)
class _Bench:
    """Whole runs on one pool, each in a scratch folder, which is removed before and after so that no block is kept."""

    pool: ClientPool
    workers: int
    folder: Folder
    report: Present
    rehearsal: Rehearsal

    def run(self, job: Job) -> tuple[Workflow, float]:
        made = []

        def plan() -> Workflow:
            made.append(prepare(job))
            return made[0]

        self.folder.remove(_TRIAL)
        try:
            began = time.perf_counter()
            resources = Resources(client=self.pool.client)
            execute(plan, f"{self.folder}/{_TRIAL}", resources, self.report, self.pool.progress)
            return made[0], time.perf_counter() - began
        finally:
            self.folder.remove(_TRIAL)

    def measured(self, mode: str, job: Job) -> tuple[ScalingRow, dict[str, bytes]]:
        """Wall seconds by activity, and the run's tables. Scheduling is what the workers' clocks leave unexplained."""
        workflow, whole_seconds = self.run(job)
        threads = self.pool.capacity()
        timings, names = workflow.outputs.timings, [layout.name for layout in workflow.layouts()]
        in_batches = seconds_covered([spell for spell in workflow.spells if spell.name in names])
        sampling = sum(timings[name]["computing"] for name in names) / threads
        writing = sum(timings[name]["writing"] for name in names) / threads
        prediction = self.rehearsal.predicted(workflow, threads)
        row = ScalingRow(
            mode=mode,
            workers=self.workers,
            draws=job.draws,
            tasks=sum(timings[name]["blocks_done"] for name in names),
            seconds=in_batches + timings["reducing"],
            sampling=sampling,
            writing=writing,
            reducing=timings["reducing"],
            scheduling=in_batches - sampling - writing,
            task_cost=self.pool.task_seconds(_EMPTY_TASKS),
            speedup=math.nan,
            efficiency=math.nan,
            replications=_replications(job),
            rest=whole_seconds - in_batches - timings["reducing"],
            whole=whole_seconds,
            predicted=prediction.seconds,
            limit=prediction.limit,
        )
        return row, {name: content for name, content in workflow.outputs.files.items() if name.endswith(".csv")}


def _against_the_first(rows: Sequence[ScalingRow]) -> list[ScalingRow]:
    first = rows[0]
    compared = []
    for row in rows:
        speedup = (row.draws / row.seconds) / (first.draws / first.seconds)
        compared.append(replace(row, speedup=speedup, efficiency=speedup * first.workers / row.workers))
    return compared


def measure_scaling(
    job: Job,
    counts: Sequence[float],
    out: Location,
    resources: Resources,
    progress: Progress,
    present: Present,
    report: Present,
    may_replace: bool = False,
) -> Run:
    """`present` draws the result, and `report` the page of each run that is timed."""
    workers = sorted({whole("--workers", count, least=1) for count in counts})
    is_simulation = job.method == "simulation" and not job.study and not job.sweep
    can_be_sized = resources.cluster is None or resources.cluster.kind not in ("scheduler", "ssh")
    if not (workers and is_simulation and can_be_sized):
        raise InputError(
            "scale needs a list of worker counts, a simulation job, and a local or queue cluster that it can size"
        )
    workflow = prepare(job)
    outputs = Outputs()
    cores = ThreadPool().threads
    if not resources.cluster and workers[-1] > cores:
        text = f"this machine has {cores} cores, so more workers than that must share them"
        outputs.notes.append(warning("more-workers-than-cores", text))
    strong, weak = [], []
    tables = []
    with claim(open_folder(out), {"kind": "scaling"}, [], may_replace) as state:
        state.begin([], {})
        rehearsal = rehearse(job, workflow, report, is_warm=True)
        for count in workers:
            with open_pool(_sized(resources, count), progress) as pool:
                assert isinstance(pool, ClientPool)
                pool.roster.wait_for(count)
                bench = _Bench(pool, count, state.root, report, rehearsal)
                bench.run(_with_sizes(job, 8 * BLOCK * count, 4 * count, chunk=BLOCK))  # Warms each worker up.
                row, own_tables = bench.measured("strong", job)
                strong.append(row)
                tables.append(own_tables)
                grown = [size * count // workers[0] for size in (job.draws, _replications(job))]
                weak.append(bench.measured("weak", _with_sizes(job, *grown))[0])
        if any(own != tables[0] for own in tables):
            raise RunError("the same job gave different tables on different numbers of workers")
        outputs.add(_against_the_first(strong) + _against_the_first(weak))
        outputs.manifest = Manifest(job=job, headline="scaling")
        return publish(outputs, state, present)

"""Strong and weak scaling of a job's simulation. Start-up and compilation are left out of every time."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ghdask.engine.clusters.client_pool import ClientPool
from ghdask.engine.clusters.resources import Resources, open_pool
from ghdask.engine.folders import Folder, Location, open_folder
from ghdask.engine.pool import Pool, ThreadPool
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
from ghdask.workflows.capital import Capital
from ghdask.workflows.workflow import Present, publish, work_through

_TRIAL = "trial"
_EMPTY_TASKS = 1000


def _simulation_alone(job: Job) -> Job:
    fit = job.fit.model_copy(update={"tests": 0, "copula_tests": 0}) if job.fit else None
    return job.model_copy(
        update={"bootstrap": None, "fit": fit, "backtest": False, "sensitivity": False, "precision": None}
    )


def _sized(resources: Resources, workers: int) -> Resources:
    if resources.cluster:
        return replace(resources, cluster=replace(resources.cluster, workers=workers, adapt=None))
    return replace(resources, workers=workers)


def _trial(job: Job, folder: Folder, pool: Pool, **changes: int) -> Outputs:
    """A whole run in a scratch folder, which is removed before and after so that no block is kept."""
    workflow = Capital(job.model_copy(update=changes))
    folder.remove(_TRIAL)
    try:
        with claim(open_folder(f"{folder}/{_TRIAL}"), workflow.identity, workflow.layouts()) as state:
            work_through(workflow, state, pool)
    finally:
        folder.remove(_TRIAL)
    return workflow.outputs


def _row(mode: str, workers: int, draws: int, trial: Outputs, threads: int, task_cost: float) -> ScalingRow:
    """Wall seconds by activity. Scheduling is what the workers' own clocks leave unexplained."""
    batch = trial.timings["results"]
    sampling = batch["computing"] / threads
    writing = batch["writing"] / threads
    return ScalingRow(
        mode=mode,
        workers=workers,
        draws=draws,
        tasks=batch["blocks_done"],
        seconds=batch["seconds"] + trial.timings["reducing"],
        sampling=sampling,
        writing=writing,
        reducing=trial.timings["reducing"],
        scheduling=batch["seconds"] - sampling - writing,
        task_cost=task_cost,
        speedup=math.nan,
        efficiency=math.nan,
    )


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
    may_replace: bool = False,
) -> Run:
    workers = sorted({whole("--workers", count, least=1) for count in counts})
    is_simulation = job.method == "simulation" and not job.study and not job.sweep
    can_be_sized = resources.cluster is None or resources.cluster.kind not in ("scheduler", "ssh")
    if not (workers and is_simulation and can_be_sized):
        raise InputError(
            "scale needs a list of worker counts, a simulation job, and a local or queue cluster that it can size"
        )
    job = _simulation_alone(job)
    outputs = Outputs()
    cores = ThreadPool().threads
    if not resources.cluster and workers[-1] > cores:
        text = f"this machine has {cores} cores, so more workers than that must share them"
        outputs.notes.append(warning("more-workers-than-cores", text))
    strong, weak = [], []
    risk_tables = set()
    with claim(open_folder(out), {"kind": "scaling"}, [], may_replace) as state:
        state.begin([], {})
        for count in workers:
            with open_pool(_sized(resources, count), progress) as pool:
                assert isinstance(pool, ClientPool)
                pool.roster.wait_for(count)
                _trial(job, state.root, pool, draws=8 * BLOCK * count, chunk=BLOCK)  # Warms each worker up.
                pool.attach(state.root)
                cost = pool.task_seconds(_EMPTY_TASKS)
                threads = pool.describe()["threads"]
                trial = _trial(job, state.root, pool)
                risk_tables.add(trial.files["risk.csv"])
                strong.append(_row("strong", count, job.draws, trial, threads, cost))
                draws = job.draws * count // workers[0]
                weak.append(_row("weak", count, draws, _trial(job, state.root, pool, draws=draws), threads, cost))
        if len(risk_tables) > 1:
            raise RunError("the same job gave different tables on different numbers of workers")
        outputs.add(_against_the_first(strong) + _against_the_first(weak))
        outputs.manifest = Manifest(job=job, headline="scaling")
        return publish(outputs, state, present)

"""Run a job, and open a finished run."""

import logging
import os
import time
from collections.abc import Callable
from typing import Any

from ghdask.engine.batch import complete
from ghdask.engine.clusters import Resources, open_pool
from ghdask.engine.folder import open_folder
from ghdask.engine.ledger import claim
from ghdask.engine.pool import Progress, no_progress
from ghdask.job.job_file import load_job
from ghdask.job.schema import Job
from ghdask.workflows.capital import Capital
from ghdask.workflows.results import Run, published_files
from ghdask.workflows.workflow import Workflow

Location = str | os.PathLike[str]


def _log_notes(run: Run) -> None:
    for note in run.notes:
        logging.getLogger("ghdask").warning(note)


def prepare(job: Job) -> Workflow:
    began = time.perf_counter()
    workflow = Capital(job)
    workflow.outputs.timings["preparing"] = time.perf_counter() - began
    return workflow


def execute(
    workflow: Workflow,
    out: Location,
    resources: Resources,
    progress: Progress = no_progress,
    show: Callable[[Run], None] = _log_notes,
) -> Run:
    """Complete a workflow's batches in a folder, `show` the result, and publish its files."""
    folder, outputs = open_folder(out), workflow.outputs
    layouts = [layout for layout, _ in workflow.batches]
    with claim(folder, workflow.identity, layouts) as ledger:
        if resources.chosen:
            workflow.warm_up()
        with open_pool(resources, progress) as pool:
            stores = ledger.begin(layouts, workflow.attributes)
            pool.attach(folder)
            for layout, work in workflow.batches:
                began = time.perf_counter()
                tally = complete(stores[layout.name], work, pool)
                outputs.timings[layout.name] = tally | {"seconds": time.perf_counter() - began}
            workflow.conclude(stores, pool)
            outputs.manifest["pool"] = pool.describe()
        files = outputs.with_manifest()
        show(Run(folder, files))
        ledger.publish(files)
    return Run(folder, files)


def run(job: Job | Location, out: Location = "out", client: Any = None) -> Run:
    """Run a job file or a Job into the folder `out`, resuming whatever is there.

    Without a `distributed.Client`, the run uses threads on every core of this machine.
    """
    return execute(prepare(job if isinstance(job, Job) else load_job(job)), out, Resources(client=client))


def open_run(out: Location) -> Run:
    """Open a finished run. An unfinished one is refused."""
    folder = open_folder(out)
    return Run(folder, published_files(folder))

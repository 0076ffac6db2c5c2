"""Run a job, and open a finished run."""

import logging
import os
from typing import Any

from ghdask.engine.clusters import Resources, open_pool
from ghdask.engine.folder import open_folder
from ghdask.engine.ledger import claim
from ghdask.engine.pool import Progress, no_progress
from ghdask.job.job_file import load_job
from ghdask.job.schema import Job
from ghdask.workflows.capital import Capital
from ghdask.workflows.results import Run, published_files

Location = str | os.PathLike[str]


def execute(job: Job, out: Location, resources: Resources, progress: Progress = no_progress) -> Run:
    folder = open_folder(out)
    workflow = Capital(job)
    with claim(folder, workflow.identity, workflow.layouts) as ledger, open_pool(resources, progress) as pool:
        stores = ledger.begin(workflow.layouts, workflow.attributes)
        pool.attach(folder)
        outputs = workflow.execute(stores, pool)
        outputs.manifest["pool"] = pool.describe()
        files = outputs.with_manifest()
        ledger.publish(files)
    return Run(folder, files)


def run(job: Job | Location, out: Location = "out", client: Any = None) -> Run:
    """Run a job file or a Job into the folder `out`, resuming whatever is there.

    Without a `distributed.Client`, the run uses threads on every core of this machine.
    """
    finished = execute(job if isinstance(job, Job) else load_job(job), out, Resources(client=client))
    for note in finished.notes:
        logging.getLogger("ghdask").warning(note)
    return finished


def open_run(out: Location) -> Run:
    """Open a finished run. An unfinished one is refused."""
    folder = open_folder(out)
    return Run(folder, published_files(folder))

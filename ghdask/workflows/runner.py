"""Take a workflow through a folder: claim it, complete the batches, conclude, publish."""

import time
from collections.abc import Callable

from ghdask.engine.batch import complete
from ghdask.engine.clusters import Resources, open_pool
from ghdask.engine.folder import Location, open_folder
from ghdask.engine.ledger import Ledger, claim
from ghdask.engine.pool import Pool, Progress, no_progress
from ghdask.job.schema import Job
from ghdask.workflows.capital import Capital
from ghdask.workflows.outputs import Outputs
from ghdask.workflows.results import Run
from ghdask.workflows.workflow import Workflow

# Shown a run before it is published; gives back any pages and plots to publish with it.
Present = Callable[[Run], dict[str, bytes]]


def prepare(job: Job) -> Workflow:
    began = time.perf_counter()
    workflow = Capital(job)
    workflow.outputs.timings["preparing"] = time.perf_counter() - began
    return workflow


def work_through(workflow: Workflow, ledger: Ledger, pool: Pool) -> None:
    stores = ledger.begin([layout for layout, _ in workflow.batches], workflow.attributes)
    pool.attach(ledger.folder)
    for layout, work in workflow.batches:
        began = time.perf_counter()
        tally = complete(stores[layout.name], work, pool)
        workflow.outputs.timings[layout.name] = tally | {"seconds": time.perf_counter() - began}
    workflow.conclude(stores, pool)
    workflow.outputs.manifest["pool"] = pool.describe()


def publish(outputs: Outputs, ledger: Ledger, present: Present) -> Run:
    files = outputs.with_manifest()
    files |= present(Run(ledger.folder, files))
    ledger.publish(files)
    return Run(ledger.folder, files)


def execute(
    workflow: Workflow, out: Location, resources: Resources, present: Present, progress: Progress = no_progress,
    processes: bool = False,
) -> Run:  # fmt: skip
    """`processes` lets the default be worker processes, which a script without a main guard cannot start."""
    with claim(open_folder(out), workflow.identity, [layout for layout, _ in workflow.batches]) as ledger:
        if processes and not resources.chosen and workflow.needs_processes():
            resources = resources.in_processes()
        if resources.chosen:
            workflow.warm_up()
        with open_pool(resources, progress) as pool:
            work_through(workflow, ledger, pool)
        return publish(workflow.outputs, ledger, present)

"""Choose a job's workflow, and run it in a folder on the chosen workers."""

import time
from collections.abc import Callable
from contextlib import ExitStack

from ghdask.engine.clusters.resources import Resources, open_pool
from ghdask.engine.folders import Location, open_folder
from ghdask.engine.run_state import claim
from ghdask.job.job_file import as_given
from ghdask.job.schema import Job
from ghdask.mapping import Progress, no_progress
from ghdask.results import Run
from ghdask.workflows.capital import Capital
from ghdask.workflows.sweep import Sweep
from ghdask.workflows.workflow import Present, Workflow, publish, work_through


def _workflow_of(job: Job) -> Workflow:
    if job.sweep is not None:
        return Sweep(job, prepare)
    if job.study is not None:
        # Loading the studies would slow the start of every capital run.
        from ghdask.workflows.study_run import StudyRun

        return StudyRun(job)
    return Capital(job)


def prepare(job: Job) -> Workflow:
    began = time.perf_counter()
    workflow = _workflow_of(job)
    workflow.outputs.timings["preparing"] = time.perf_counter() - began
    workflow.outputs.manifest.job_as_given = as_given(job)
    return workflow


def execute(
    plan: Callable[[], Workflow], out: Location, resources: Resources, present: Present,
    progress: Progress = no_progress, processes: bool = False, replace: bool = False,
) -> Run:  # fmt: skip
    """The workers are there before `plan` is called, so that they can share in the fit.

    `processes` lets the default be worker processes, which a script without a main guard cannot start.
    """
    folder = open_folder(out)
    if folder.in_use():  # Before any job goes to a queue.
        raise folder.busy()
    with ExitStack() as workers:
        pool = workers.enter_context(open_pool(resources, progress))
        pool.warm_up(__name__)
        workflow = plan().continuing(folder, replace)
        workflow.follow(pool.capacity())
        # However the run ends, the workers that it started stop before the folder is let go.
        with claim(folder, workflow.identity, workflow.layouts(), replace, workflow.inner_runs()) as state:
            with workers:
                if processes and not resources.chosen and workflow.needs_processes():
                    resources = resources.in_processes()
                    pool = workers.enter_context(open_pool(resources, progress))
                if resources.chosen:
                    workflow.compile()
                work_through(workflow, state, pool)
            return publish(workflow.outputs, state, present)

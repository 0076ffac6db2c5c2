"""The commands that take a job file."""

from ghdask.cli.shared import Cluster, JobFile, Out, Scheduler, Settings, Wait, Workers, carry_out, tell
from ghdask.report.text import figure

# Writing, reading back and checking a stored byte, on a local disk.
_SECONDS_A_BYTE = 1.5e-9


def run(
    job: JobFile, out: Out, workers: Workers = None, scheduler: Scheduler = None, cluster: Cluster = None,
    settings: Settings = None, wait: Wait = 600,
) -> None:  # fmt: skip
    """Run a job to its tables. The same command resumes or extends it."""
    from ghdask.api import prepare
    from ghdask.engine.clusters import Resources
    from ghdask.job.job_file import load_job

    resources = Resources(workers=workers, scheduler=scheduler, cluster=cluster, wait=wait)
    finished = carry_out(prepare(load_job(job, settings or ())), out, resources)
    tell(f"wrote {finished.path}")


def check(job: JobFile, settings: Settings = None) -> None:
    """Validate a job, and estimate its time and disk, without running it."""
    from ghdask.api import prepare
    from ghdask.engine.pool import ThreadPool
    from ghdask.job.job_file import load_job

    workflow = prepare(load_job(job, settings or ()))
    layouts = [layout for layout, _ in workflow.batches if layout.size]
    size, cores = sum(layout.stored_bytes for layout in layouts), ThreadPool().threads
    seconds = workflow.core_seconds() + size * _SECONDS_A_BYTE
    print("The job is valid.")
    for layout in layouts:
        print(f"Work: {layout.size:,} {layout.axis}s in {layout.tasks:,} tasks ({layout.name}.zarr)")
    print(f"Time: about {figure(seconds / cores, 2)} s on the {cores} cores here, plus a few seconds to start")
    print(f"Disk: {figure(size / 1e6, 2)} MB")
    for note in workflow.early_notes():
        tell(f"warning: {note}")

"""The `ghdask` command. Heavy imports wait inside each command, so that --help is instant."""

import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from ghdask.errors import InputError, RunError
from ghdask.report.text import harmless
from ghdask.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A job file (TOML).")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The output folder, or s3://BUCKET/PREFIX.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a job key.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start N worker processes on this machine.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")]
Wait = Annotated[float, typer.Option(metavar="SECONDS", help="Fail after this long without a worker.")]


def _tell(text: object) -> None:
    print(harmless(text), file=sys.stderr, flush=True)


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Fit heavy-tailed laws to losses, simulate them on Dask, and reduce the draws to VaR and ES."""
    if version:
        print(f"ghdask {__version__}")


@app.command()
def run(
    job: JobFile, out: Out, workers: Workers = None, scheduler: Scheduler = None, settings: Settings = None,
    wait: Wait = 600,
) -> None:  # fmt: skip
    """Run a job to its tables. The same command resumes or extends it."""
    from ghdask.api import execute
    from ghdask.engine.clusters import Resources
    from ghdask.job.job_file import load_job
    from ghdask.report.progress import show_progress
    from ghdask.report.terminal import summary

    resources = Resources(workers=workers, scheduler=scheduler, wait=wait)
    finished = execute(load_job(job, settings or ()), out, resources, show_progress)
    print(summary(finished), flush=True)
    for note in finished.notes:
        _tell(f"warning: {note}")


@app.command()
def check(job: JobFile, settings: Settings = None) -> None:
    """Validate a job, and estimate its time and disk, without running it."""
    from ghdask.job.job_file import load_job
    from ghdask.workflows.capital import Capital

    workflow = Capital(load_job(job, settings or ()))
    print(f"The job is valid.\nTime: about {workflow.core_seconds():.2g} core-seconds")
    print(f"Disk: {sum(layout.stored_bytes for layout in workflow.layouts) / 1e6:,.0f} MB")


def main() -> None:
    # Dask owns the cores. This must be set before NumPy loads, here and in the workers.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app()
    except (InputError, RunError, OSError, MemoryError) as error:
        _tell(f"error: {error or 'out of memory; lower `chunk`'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code == 130:
            _tell("interrupted; finished blocks are kept, and the same command resumes the run")
        raise

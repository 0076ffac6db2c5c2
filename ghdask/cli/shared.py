"""Options and output that several commands share."""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ghdask.errors import InputError, about
from ghdask.mapping import step
from ghdask.notes import Note, Severity, merged
from ghdask.report import report_of
from ghdask.report.progress import show_progress
from ghdask.report.text import counted, harmless

if TYPE_CHECKING:
    from ghdask.engine.clusters.resources import Resources
    from ghdask.results import Run
    from ghdask.workflows.workflow import Workflow

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A job file (TOML).")]
Out = Annotated[str, typer.Option(metavar="DIR", help="The output folder, or s3://BUCKET/PREFIX.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a job key.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Start N worker processes on this machine.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")]
Cluster = Annotated[Path | None, typer.Option(metavar="FILE", help="Start or reach the cluster that FILE describes.")]
Replace = Annotated[
    bool, typer.Option("--replace", help="Take over another job's folder. Its results stay until the new are whole.")
]
Wait = Annotated[float, typer.Option(metavar="SECONDS", help="Fail after this long without a worker.")]
Details = Annotated[bool, typer.Option("--details", help="Print the page's tables and every note before the answer.")]
_TOLD_NOTES = 4


def tell(text: object) -> None:
    print(harmless(text), file=sys.stderr, flush=True)


def tell_notes(notes: Iterable[Note]) -> None:
    for note in merged(notes):
        tell(f"{note.severity}: {note}")


def numbers(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{option} {text}: give numbers with commas between them") from None


def levels_of(text: str) -> list[float]:
    from ghdask.job.schema import checked_levels

    levels = numbers("--levels", text)
    with about("--levels"):
        return checked_levels(levels)


def _tell_dashboard(address: str) -> None:
    tell(f"dashboard: {address}")


def resources_of(workers: int | None, scheduler: str | None, cluster: Path | None, wait: float = 600) -> "Resources":
    from ghdask.engine.clusters.resources import ClusterFile, Resources
    from ghdask.job.toml import read_toml

    cluster_file = ClusterFile.of(read_toml(cluster), cluster) if cluster else None
    return Resources(workers=workers, scheduler=scheduler, cluster=cluster_file, wait=wait, announce=_tell_dashboard)


def _tell_gravest(notes: Iterable[Note]) -> None:
    """Every alarm, and as many warnings as leave the answer on the screen."""
    notes = merged(notes)
    alarms = sum(note.severity == Severity.ALARM for note in notes)
    grave = [note for note in notes if note.severity != Severity.INFO][: max(alarms, _TOLD_NOTES)]
    tell_notes(grave)
    if untold := len(notes) - len(grave):
        tell(f"{counted(untold, 'more note')}: see notes.csv or report.html, or add --details")


def show(run: "Run", details: bool = False) -> dict[str, bytes]:
    """Print a run's answer, so that it need not wait for the page, and then draw that."""
    from ghdask.report.page import pages
    from ghdask.report.terminal import blocks_text, opening_text
    from ghdask.results import notes_of

    report = report_of(run)
    if tables := report.tables() if details else report.brief():
        print(blocks_text(tables), end="\n\n", flush=True)
        tell_notes(notes_of(run))
    else:
        _tell_gravest(notes_of(run))
    if answer := opening_text(report.opening()):
        print(answer, flush=True)
    with step("reports drawn"):
        return pages(report)


def carry_out(
    plan: Callable[[], "Workflow"], out: str, resources: "Resources", replace: bool, details: bool = False
) -> "Run":
    from ghdask.workflows.runner import execute

    present = partial(show, details=details)
    return execute(plan, out, resources, present, show_progress, processes=True, replace=replace)

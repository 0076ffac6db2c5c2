"""The commands that write or take a job file."""

import re
import shlex
import tomllib
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ghdask.cli.shared import (
    Cluster,
    Details,
    JobFile,
    Out,
    Replace,
    Scheduler,
    Settings,
    Wait,
    Workers,
    carry_out,
    numbers,
    resources_of,
    tell,
    tell_notes,
)
from ghdask.errors import InputError, RunError, unknown
from ghdask.notes import Severity
from ghdask.report import report_of
from ghdask.report.progress import show_progress
from ghdask.report.text import figure, harmless

Strict = Annotated[bool, typer.Option("--strict", help="Write everything, then exit with 1 if there is an alarm.")]


def run(
    job: JobFile, out: Out, workers: Workers = None, scheduler: Scheduler = None, cluster: Cluster = None,
    settings: Settings = None, wait: Wait = 600, replace: Replace = False, strict: Strict = False,
    details: Details = False,
) -> None:  # fmt: skip
    """Run a job to its answer, tables and report. The same command resumes or extends it."""
    from ghdask.job.job_file import load_job
    from ghdask.results import manifest_of, notes_of
    from ghdask.workflows.runner import prepare

    resources = resources_of(workers, scheduler, cluster, wait)
    finished = carry_out(partial(prepare, load_job(job, settings or ())), out, resources, replace, details)
    for name, tally in manifest_of(finished).timings.items():
        if isinstance(tally, dict) and tally["blocks_kept"]:
            tell(f"resumed {name}.zarr: kept {tally['blocks_kept']:,} blocks and did {tally['blocks_done']:,}")
    tell(f"wrote {finished.path}/report.html, and the tables beside it")
    alarms = [note for note in notes_of(finished) if note.severity == Severity.ALARM]
    if strict and alarms:
        codes = ", ".join(dict.fromkeys(note.code for note in alarms))
        raise RunError(f"--strict: the run has alarms ({codes}), so its figures are not to be used; see notes.csv")


def check(job: JobFile, settings: Settings = None) -> None:
    """Validate a job, and estimate its time, memory and disk, without running it."""
    import psutil

    from ghdask.engine.pool import ThreadPool
    from ghdask.job.job_file import load_job
    from ghdask.workflows.estimate import estimate
    from ghdask.workflows.runner import prepare

    workflow = prepare(load_job(job, settings or ()))
    needs = estimate(workflow.planned(), workflow.trials())
    cores = ThreadPool().threads
    seconds = workflow.outputs.timings["preparing"] + needs.core_seconds / cores
    resident = psutil.Process().memory_info().rss
    print("The job is valid.")
    for layout in needs.layouts:
        print(f"Work: {layout.size:,} {layout.axis}s in {layout.tasks:,} tasks ({layout.name}.zarr)")
    print(f"Time: about {figure(seconds, 2)} s on the {cores} cores here, plus a few seconds to start")
    print(f"Memory: about {figure((resident + needs.task_bytes) / 1e6, 2)} MB for each process")
    print(f"Disk: {figure(needs.disk_bytes / 1e6, 2)} MB")
    tell_notes(workflow.early_notes())


def scale(
    job: JobFile,
    workers: Annotated[str, typer.Option(metavar="LIST", help="The worker counts to try, such as 1,2,4.")],
    out: Out,
    cluster: Cluster = None,
    settings: Settings = None,
    wait: Wait = 600,
    replace: Replace = False,
) -> None:
    """Measure strong and weak scaling of a job's simulation, and where the time goes."""
    from ghdask.job.job_file import load_job
    from ghdask.report.drawing import figure_of, png
    from ghdask.report.experiments import scaling_charts
    from ghdask.report.terminal import blocks_text
    from ghdask.results import Run, notes_of
    from ghdask.workflows.scaling import measure_scaling

    def plot(measured: Run) -> dict[str, bytes]:
        return {"scaling.png": png(figure_of(scaling_charts(measured)))}

    resources = resources_of(None, None, cluster, wait)
    counts = numbers("--workers", workers)
    finished = measure_scaling(load_job(job, settings or ()), counts, out, resources, show_progress, plot, replace)
    print(blocks_text(report_of(finished).tables()))
    tell_notes(notes_of(finished))


def _bundled() -> Path:
    """A wheel carries the examples inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parent / "jobs"


def list_of_examples() -> str:
    """Each with the start of its first comment. The backspace keeps the help from rewrapping the lines."""
    lines = ["\b", "Examples:"]
    for path in sorted(_bundled().glob("*.toml")):
        comment = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        lines.append(f"  {path.stem:<21} {re.split(r'[.:] |[.:]$|(?<=[?]) ', comment)[0]}")
    return "\n".join(lines)


def _example(name: str) -> dict[str, bytes]:
    examples = {path.stem: path for path in sorted(_bundled().glob("*.toml"))}
    if name not in examples:
        raise unknown("example", name, examples)
    job = tomllib.loads(examples[name].read_text(encoding="utf-8"))
    names = [examples[name].name]
    names += [job[table]["file"] for table in ("data", "study") if "file" in job.get(table, {})]
    if name == "bank":
        names.append("synthetic_losses.csv")  # The same losses as a clean list, which the walkthrough uses.
    return {name: (_bundled() / name).read_bytes() for name in names}


def init(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The example (default: bank), or the draft's name.")
    ] = None,
    source: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="Draft a job from this loss file.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
) -> None:
    """Write a bundled example job here, or draft one from a loss file."""
    stem = name and name.removesuffix(".toml")
    if source:
        from ghdask.records.draft import draft_job

        files = {f"{Path(stem or source.stem).name}.toml": draft_job(source, sheet).encode()}
    else:
        files = _example(stem or "bank")
    for file, content in files.items():
        if Path(file).exists() and Path(file).read_bytes() != content:
            raise InputError(f"{file} is already here and was left alone; move it, or use another folder")
    for file, content in files.items():
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).write_bytes(content)
    job = shlex.quote(next(iter(files)))
    steps = f"Check its guesses, and then:\n  ghdask check {job}" if source else "Next:"
    print(harmless(f"Wrote {' and '.join(files)}. {steps}\n  ghdask run {job} --out out"))

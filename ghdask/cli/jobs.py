"""The commands that write or take a job file."""

import math
import re
import shlex
import time
import tomllib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from ghdask.report.text import Number, counted, figure, harmless

if TYPE_CHECKING:
    from ghdask.job.schema import Job
    from ghdask.report.blocks import Row
    from ghdask.results import Run
    from ghdask.workflows.workflow import Workflow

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


def _pages(run: "Run") -> dict[str, bytes]:
    """For runs that are only timed."""
    from ghdask.report.page import pages

    return pages(report_of(run))


def _tell_prediction(
    job: "Job", workflow: "Workflow", workers: int, megabytes_a_second: float | None, start_up: float
) -> None:
    from ghdask.report.blocks import Block
    from ghdask.report.terminal import blocks_text
    from ghdask.workflows.rehearsal import rehearse

    rehearsal = rehearse(job, workflow, _pages)
    bandwidth = megabytes_a_second and 1e6 * megabytes_a_second
    prediction = rehearsal.predicted(workflow, workers, bandwidth, start_up + rehearsal.starting)
    rows: list[Row] = [
        {"step": one.name, "tasks": one.tasks or "", "seconds": Number(one.seconds, 1, "decimals"), "limit": one.limit}
        for one in prediction.steps
    ]
    title = f"Predicted for {counted(workers, 'worker')}, from a small copy of the job that was run here"
    print("", blocks_text([Block(title, rows=rows)]), "", sep="\n")
    if not bandwidth and math.isfinite(rehearsal.bandwidth):
        rate = figure(rehearsal.bandwidth / 1e6, 2)
        print(f"Store: taken to move {rate} MB a second, as one writer does here; give yours with --bandwidth")
    print(
        f"Time: about {prediction.seconds:,.1f} s, with the batches sharing the pool. The limit is {prediction.limit}"
    )


def check(
    job: JobFile,
    settings: Settings = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Predict each step's time on N workers, by running a small copy.")
    ] = None,
    bandwidth: Annotated[
        float | None, typer.Option(metavar="MB", help="With --workers: what your store can move in a second.")
    ] = None,
) -> None:
    """Validate a job, and estimate its time, memory and disk, without running it."""
    import psutil

    from ghdask.engine.clusters.resources import Resources, open_pool
    from ghdask.job.job_file import load_job
    from ghdask.specs import number, whole
    from ghdask.workflows.estimate import estimate
    from ghdask.workflows.runner import prepare

    start_up = time.time() - psutil.Process().create_time()
    if workers is not None:
        whole("--workers", workers, least=1, most=100_000)
    if bandwidth is not None:
        number("--bandwidth", bandwidth, above=0)
        if workers is None:
            raise InputError("--bandwidth serves the prediction for a cluster; give --workers too")
    loaded = load_job(job, settings or ())
    with open_pool(Resources()) as pool:
        cores = pool.capacity()
        workflow = prepare(loaded)
    workflow.follow(workers or cores)
    needs = estimate(workflow.planned(), workflow.trials())
    resident = psutil.Process().memory_info().rss
    print("The job is valid.")
    for layout in needs.layouts:
        print(f"Work: {layout.size:,} {layout.axis}s in {layout.tasks:,} tasks ({layout.name}.zarr)")
    if workers:
        _tell_prediction(loaded, workflow, workers, bandwidth, start_up)
    else:
        seconds = workflow.outputs.timings["preparing"] + needs.core_seconds / cores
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
    """Measure strong and weak scaling of a whole job and where the time goes, beside the prediction."""
    from ghdask.job.job_file import load_job
    from ghdask.report.drawing import figure_of, png
    from ghdask.report.experiments import scaling_charts
    from ghdask.report.terminal import blocks_text
    from ghdask.results import notes_of
    from ghdask.workflows.scaling import measure_scaling

    def plot(measured: "Run") -> dict[str, bytes]:
        return {"scaling.png": png(figure_of(scaling_charts(measured)))}

    resources = resources_of(None, None, cluster, wait)
    counts = numbers("--workers", workers)
    loaded = load_job(job, settings or ())
    finished = measure_scaling(loaded, counts, out, resources, show_progress, plot, _pages, replace)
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

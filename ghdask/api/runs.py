"""Run a job, open a finished run, and compare two."""

import html
import logging
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ghdask.engine.clusters.resources import Resources
from ghdask.engine.folders import Location, open_folder
from ghdask.errors import InputError
from ghdask.job.schema import Job
from ghdask.mapping import DISPLAY, no_progress
from ghdask.notes import Severity, merged
from ghdask.report import report_of
from ghdask.report.drawing import figure_of
from ghdask.report.page import opening_html, pages
from ghdask.report.progress import show_progress
from ghdask.report.terminal import opening_text
from ghdask.report.text import figure
from ghdask.results import Run as StoredRun
from ghdask.results import manifest_of
from ghdask.results.run import notes_of, published_files
from ghdask.workflows.compare import Compare
from ghdask.workflows.runner import execute, prepare
from ghdask.workflows.workflow import Workflow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOG_LEVELS = {Severity.INFO: logging.INFO, Severity.WARNING: logging.WARNING, Severity.ALARM: logging.ERROR}


class Run(StoredRun):
    """A finished run, from `ghdask.run`, `ghdask.compare` or `ghdask.open_run`. A notebook shows its answer.

    Attributes
    ----------
    answer : str
        What the terminal prints.
    risk : DataFrame
        VaR and ES of each cell and the total. `table(name)` gives any of `tables`.
    notes : list of str
    dataset : xarray.Dataset
        The stored draws, read lazily.
    manifest : dict

    Examples
    --------
    >>> run = ghdask.run({"cells": {"a": {"loss": stats.expon()}}, "method": "fft", "unit": "EUR"}, "one")
    >>> print(run.answer.splitlines()[3])
    Capital at 99.9% is EUR 6.91.
    >>> run.plot().savefig("capital.png")
    """

    @property
    def answer(self) -> str:
        return opening_text(report_of(self).opening())

    def plot(self) -> "Figure":
        """The run's main charts, as a Matplotlib figure."""
        if charts := report_of(self).main_charts():
            return figure_of(charts)
        raise InputError(f"{self.path} has no charts; see its `tables`")

    def _repr_html_(self) -> str:
        frame = self.table(manifest_of(self).headline).drop(columns="note", errors="ignore")
        table = frame.to_html(index=False, max_rows=60, na_rep="", float_format=figure)
        notes = "".join(f"<li>{note.severity}: {html.escape(str(note))}</li>" for note in merged(notes_of(self)))
        return f"{opening_html(report_of(self).opening())}<ul>{notes}</ul>{table}<p>{html.escape(repr(self)[1:-1])}</p>"


def _present(run: StoredRun) -> dict[str, bytes]:
    for note in merged(notes_of(run)):
        logging.getLogger("ghdask").log(_LOG_LEVELS[note.severity], "%s", note)
    return pages(report_of(run))


def _carry_out(plan: Callable[[], Workflow], out: Location, client: Any, replace: bool, progress: bool | None) -> Run:
    is_shown = "ipykernel" in sys.modules if progress is None else progress
    display = show_progress if is_shown else no_progress
    before = DISPLAY.set(display)
    try:
        return Run.of(execute(plan, out, Resources(client=client), _present, display, replace=replace))
    finally:
        DISPLAY.reset(before)


def run(
    job: Job | Mapping[str, Any] | Location, out: Location = "out", client: Any = None, replace: bool = False,
    progress: bool | None = None,
) -> Run:  # fmt: skip
    """Run a job into a folder, resuming whatever is there.

    Parameters
    ----------
    job : Job, dict or path
        A job, its keys, or its file.
    out : path
        A folder, or s3://BUCKET/PREFIX.
    client : distributed.Client, optional
        Without one, the run uses threads on every core of this machine.
    replace : bool
        Let a different job take the folder over. Its last results stay until the new ones are whole.
    progress : bool, optional
        Show progress on standard error. By default only a notebook does.

    Returns
    -------
    Run

    Examples
    --------
    >>> cell = {"frequency": stats.poisson(10), "severity": stats.lognorm(2)}
    >>> run = ghdask.run({"cells": {"retail": cell}, "draws": 50_000}, "out")
    >>> run.dataset.total.shape
    (1, 50000)
    """
    if not isinstance(job, Job):
        job = Job(**job) if isinstance(job, Mapping) else Job.from_toml(job)
    return _carry_out(partial(prepare, job), out, client, replace, progress)


def compare(
    old: Run | Location, new: Run | Location, out: Location, client: Any = None, replace: bool = False,
    progress: bool | None = None,
) -> Run:  # fmt: skip
    """Split the change in each total's VaR and ES between two finished runs among its drivers.

    Parameters
    ----------
    old, new : Run or path
    out : path
        The folder for the comparison.
    client, replace, progress
        As for `run`.

    Returns
    -------
    Run
        Its table "changes" has the effects.

    Examples
    --------
    >>> def run_with(mean, out):
    ...     cell = {"frequency": stats.poisson(mean), "severity": {"family": "lognormal", "mu": 0, "sigma": 1}}
    ...     return ghdask.run({"cells": {"retail": cell}, "method": "fft"}, out)
    >>> changes = ghdask.compare(run_with(10, "old"), run_with(12, "new"), "why").table("changes")
    >>> "frequency" in changes.driver[changes.effect.idxmax()]
    True
    """
    old_folder = old.path if isinstance(old, StoredRun) else old
    new_folder = new.path if isinstance(new, StoredRun) else new
    return _carry_out(partial(Compare, old_folder, new_folder, out), out, client, replace, progress)


def open_run(out: Location) -> Run:
    """Open a finished run. An unfinished one is refused.

    Parameters
    ----------
    out : path
        Its folder, or s3://BUCKET/PREFIX.

    Returns
    -------
    Run

    Examples
    --------
    >>> _ = ghdask.run({"cells": {"a": {"loss": stats.expon()}}, "method": "fft"}, "kept")
    >>> ghdask.open_run("kept").risk.cell.unique().tolist()
    ['a', 'total']
    """
    folder = open_folder(out)
    return Run(folder, published_files(folder))

"""The commands that take output folders."""

import json
from functools import partial
from typing import Annotated

import typer

from ghdask.cli.shared import (
    Cluster,
    Details,
    Out,
    Replace,
    Scheduler,
    Wait,
    Workers,
    carry_out,
    levels_of,
    resources_of,
    show,
    tell,
)
from ghdask.errors import RunError
from ghdask.report.progress import show_progress

Stored = Annotated[str, typer.Argument(metavar="DIR", help="The output folder of a run.")]
Losses = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE", help="The run's loss file, to recompute replications too. Repeatable."),
]
External = Annotated[list[str] | None, typer.Option(metavar="FILE", help="Its file of external losses, if it had one.")]
_SHOWN_PROBLEMS = 20
_BATCH = "{store}: {done:,} of {total:,} {unit}s ({blocks_done:,} of {blocks:,} blocks)"


def status(folder: Stored, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """Show how far a run is: running, stopped or finished."""
    from ghdask.engine.folders import open_folder
    from ghdask.engine.run_state import status

    found = status(open_folder(folder))
    if as_json:
        print(json.dumps(found))
        return
    print(found["state"])
    for batch in found["batches"]:
        print(_BATCH.format(**batch))
    if found["published"] and found["state"] != "finished":
        print("the last published results stay in the folder until this work is whole")
    for batch in found["set_aside"]:
        print("set aside from a stopped rerun:", _BATCH.format(**batch))


def verify(
    folder: Stored,
    sample: Annotated[int, typer.Option(min=0, metavar="N", help="Blocks of draws to recompute.")] = 4,
    losses: Losses = None, external: External = None,
    workers: Workers = None, scheduler: Scheduler = None, cluster: Cluster = None, wait: Wait = 600,
) -> None:  # fmt: skip
    """Check every chunk and published file, and recompute some blocks bit for bit."""
    from ghdask.engine.clusters.resources import open_pool
    from ghdask.engine.folders import open_folder
    from ghdask.workflows.verify import LossFiles, verify

    with open_pool(resources_of(workers, scheduler, cluster, wait), show_progress) as pool:
        found = verify(open_folder(folder), sample, pool, LossFiles(losses or (), external or ()))
    for line in found.passed:
        print(f"ok: {line}")
    for line in found.unchecked:
        print(f"not checked: {line}")
    if found.problems:
        raise RunError(
            "\n  ".join([f"verification found {len(found.problems)} problems:", *found.problems[:_SHOWN_PROBLEMS]])
        )


def report(
    folder: Stored,
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="LEVEL")] = None,
    levels: Annotated[list[str] | None, typer.Option(metavar="LIST", help="Other levels, such as 0.99,0.9997.")] = None,
    workers: Workers = None, scheduler: Scheduler = None, cluster: Cluster = None, wait: Wait = 600,
    details: Details = False,
) -> None:  # fmt: skip
    """Reduce a stored run again, perhaps at other levels, and rewrite its tables and page."""
    from ghdask.engine.clusters.resources import open_pool
    from ghdask.engine.folders import open_folder
    from ghdask.workflows.report_again import report_again

    # Levels with spaces between them arrive as further arguments.
    words = [*(levels or ()), *(more or ())]
    wanted = levels_of(" ".join(words)) if words else None
    with open_pool(resources_of(workers, scheduler, cluster, wait), show_progress) as pool:
        report_again(open_folder(folder), wanted, pool, partial(show, details=details))


def compare(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The output folder of the earlier run.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The output folder of the later run.")],
    out: Out, workers: Workers = None, scheduler: Scheduler = None, cluster: Cluster = None, wait: Wait = 600,
    replace: Replace = False,
) -> None:  # fmt: skip
    """Show what differs between two runs, and split the change in VaR and ES among its drivers."""
    from ghdask.workflows.compare import Compare

    resources = resources_of(workers, scheduler, cluster, wait)
    finished = carry_out(partial(Compare, old, new, out), out, resources, replace)
    tell(f"wrote {finished.path}")

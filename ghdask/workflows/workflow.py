"""What every kind of job provides, so that all of them run, resume and verify alike."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ghdask.engine.batch import Work, complete
from ghdask.engine.ledger import Ledger
from ghdask.engine.pool import Pool
from ghdask.engine.store import Layout
from ghdask.sampling.streams import BLOCK
from ghdask.workflows.outputs import Outputs
from ghdask.workflows.results import Run

# Shown a run before it is published; gives back any pages and plots to publish with it.
Present = Callable[[Run], dict[str, bytes]]


class Workflow(ABC):
    """Making one checks the whole job, and writes nothing."""

    def __init__(self) -> None:
        self.outputs = Outputs()
        # What a resume must find unchanged, and what the stores say of themselves.
        self.identity: dict[str, Any] = {}
        self.attributes: dict[str, Any] = {}
        self.warm = False
        self.batches: list[tuple[Layout, Work]] = []

    @abstractmethod
    def conclude(self, ledger: Ledger, pool: Pool) -> None:
        """Reduce the finished stores to `outputs`."""

    def layouts(self) -> list[Layout]:
        return [layout for layout, _ in self.batches]

    def planned(self) -> list[Layout]:
        """Every store that the run will fill, those of the runs inside it too."""
        return self.layouts()

    def check_folder(self, ledger: Ledger) -> None:  # noqa: B027
        """Refuse, before anything is changed, a folder whose inner runs differ."""

    def early_notes(self) -> list[str]:
        """The warnings that are known before any work."""
        return self.outputs.notes

    def needs_processes(self) -> bool:
        """Replications are mostly Python, so long ones repay the start of worker processes."""
        return any(layout.axis == "replication" for layout in self.planned()) and self.core_seconds("replication") > 8

    def warm_up(self) -> None:
        """Compile the kernels here, so that the workers find them in the cache."""
        for layout, work in () if self.warm else self.batches:
            work(0, min(layout.size, 1))
        self.warm = True

    def core_seconds(self, axis: str | None = None) -> float:
        """An estimate, from a trial of each batch."""
        self.warm_up()
        total = 0.0
        for layout, work in (batch for batch in self.batches if axis in (None, batch[0].axis)):
            trial, began = min(layout.size, BLOCK if layout.axis == "draw" else 1), time.perf_counter()
            work(0, trial)
            total += (time.perf_counter() - began) * layout.size / max(trial, 1)
        return total


def work_through(workflow: Workflow, ledger: Ledger, pool: Pool) -> None:
    stores = ledger.begin(workflow.layouts(), workflow.attributes)
    pool.attach(ledger.folder)
    for layout, work in workflow.batches:
        began = time.perf_counter()
        tally = complete(stores[layout.name], work, pool)
        workflow.outputs.timings[layout.name] = tally | {"seconds": time.perf_counter() - began}
    workflow.conclude(ledger, pool)
    workflow.outputs.manifest["pool"] = pool.describe()


def publish(outputs: Outputs, ledger: Ledger, present: Present) -> Run:
    files = outputs.with_manifest()
    files |= present(Run(ledger.folder, files))
    ledger.publish(files)
    return Run(ledger.folder, files)

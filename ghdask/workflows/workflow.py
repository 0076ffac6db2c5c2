"""What every kind of job provides, so that all of them run, resume and verify alike."""

import time
from abc import ABC, abstractmethod
from typing import Any

from ghdask.engine.batch import Work
from ghdask.engine.pool import Pool
from ghdask.engine.store import Layout, Store
from ghdask.sampling.streams import BLOCK
from ghdask.workflows.outputs import Outputs


class Workflow(ABC):
    """Making one checks the whole job, and writes nothing."""

    def __init__(self) -> None:
        self.outputs = Outputs()
        # What a resume must find unchanged, and what the stores say of themselves.
        self.identity: dict[str, Any] = {}
        self.attributes: dict[str, Any] = {}
        self.batches: list[tuple[Layout, Work]] = []

    @abstractmethod
    def conclude(self, stores: dict[str, Store], pool: Pool) -> None:
        """Reduce the finished stores to `outputs`."""

    def early_notes(self) -> list[str]:
        """The warnings that are known before any work."""
        return self.outputs.notes

    def needs_processes(self) -> bool:
        """Replications are mostly Python, so long ones repay the start of worker processes."""
        return any(layout.axis == "replication" for layout, _ in self.batches) and self.core_seconds("replication") > 8

    def warm_up(self) -> None:
        """Compile the kernels here, so that the workers find them in the cache."""
        for layout, work in self.batches:
            work(0, min(layout.size, 1))

    def core_seconds(self, axis: str | None = None) -> float:
        """An estimate, from a trial of each batch."""
        total = 0.0
        for layout, work in (batch for batch in self.batches if axis in (None, batch[0].axis)):
            work(0, min(layout.size, 1))
            trial, began = min(layout.size, BLOCK if layout.axis == "draw" else 1), time.perf_counter()
            work(0, trial)
            total += (time.perf_counter() - began) * layout.size / max(trial, 1)
        return total

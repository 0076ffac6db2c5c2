"""Numbered replications as a batch: each gives named numbers, or fails and says why."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ghdask.engine.batch import Batch, Trial
from ghdask.engine.store import Layout, Store
from ghdask.errors import InputError, RunError
from ghdask.notes import Note, warning
from ghdask.numerics import Floats

FAILED = "failed"


@lru_cache(maxsize=2**14, typed=True)
def label(*parts: object) -> str:
    """A quantity's name in the store. Escaping keeps it unique whatever the cells are called."""
    return "|".join([str(part).replace("\\", "\\\\").replace("|", "\\|") for part in parts])


@dataclass(frozen=True)
class Replications:
    """`replicate(number)` gives some of `quantities`; the rest are stored as NaN."""

    quantities: list[str]
    replicate: Callable[[int], Mapping[str, float]]

    def layout(
        self, name: str, size: int, chunk: int, fingerprint: str, settings: dict[str, Any] | None = None
    ) -> Layout:
        return Layout(
            name=name,
            axis="replication",
            size=size,
            chunk=chunk,
            arrays={"value": ["quantity"]},
            labels={"quantity": [FAILED, *self.quantities]},
            split=False,
            fingerprint=fingerprint,
            settings=settings or {},
        )

    def batch(self, layout: Layout, trials: list[Trial] | None = None) -> Batch:
        """Unless there are lighter trials, the first replication is the trial."""
        return Batch(layout, self, trials or [Trial(partial(self, 0, 1), layout.size)], grain=1)

    def __call__(self, start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
        values = np.full((1 + len(self.quantities), stop - start), np.nan)
        failures = []
        for column, number in zip(values.T, range(start, stop), strict=True):
            try:
                found = self.replicate(number)
            except (InputError, RunError) as error:
                column[0] = 1.0
                failures.append(str(error))
            else:
                column[0] = 0.0
                column[1:] = [found.get(quantity, math.nan) for quantity in self.quantities]
        return {"value": values}, failures


@dataclass(frozen=True)
class Replicated:
    """The replications that succeeded, and an account of those that did not."""

    values: dict[str, Floats]
    succeeded: int
    failed: int
    reasons: dict[str, int]
    notes: list[Note]

    @classmethod
    def read(cls, store: Store, max_failures: float) -> "Replicated":
        layout = store.layout
        has_failed, *rows = store.head("value", (), layout.size)
        quantities = layout.labels["quantity"][1:]
        values = {name: row[has_failed == 0] for name, row in zip(quantities, rows, strict=True)}
        failed = int(has_failed.sum())
        if not failed:
            return cls(values, layout.size, 0, {}, [])
        reasons = Counter(reason for task in range(layout.tasks) for reason in store.receipt(task)["notes"])
        share = f"{failed} of {layout.size} {layout.name} replications failed"
        usual = f"most often: {reasons.most_common(1)[0][0]}"
        if failed > max_failures * layout.size:
            raise RunError(f"{share}, more than the {max_failures:.0%} that max_failures allows; {usual}")
        note = warning("replications-failed", f"{share} and are not in its figures; {usual}")
        return cls(values, layout.size - failed, failed, dict(reasons.most_common(20)), [note])

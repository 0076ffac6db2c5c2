"""Numbered replications as a batch: each gives named numbers, or fails and says why."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghdask.engine.store import Layout, Store
from ghdask.errors import InputError, RunError
from ghdask.numerics import Floats

FAILED = "failed"


@dataclass(frozen=True)
class Replications:
    """`one(number)` gives some of `quantities`; the rest are stored as NaN."""

    quantities: list[str]
    one: Callable[[int], Mapping[str, float]]

    def layout(
        self, name: str, size: int, chunk: int, fingerprint: str, settings: dict[str, Any] | None = None
    ) -> Layout:
        labels = {"quantity": [FAILED, *self.quantities]}
        return Layout(
            name, "replication", size, chunk, {"value": ["quantity"]}, labels, False, fingerprint, settings or {}
        )

    def __call__(self, start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
        values, failures = np.full((1 + len(self.quantities), stop - start), np.nan), []
        for column, number in zip(values.T, range(start, stop), strict=True):
            try:
                found = self.one(number)
                column[:] = [0.0, *(found.get(quantity, math.nan) for quantity in self.quantities)]
            except (InputError, RunError) as error:
                column[0] = 1.0
                failures.append(str(error))
        return {"value": values}, failures


@dataclass(frozen=True)
class Replicated:
    """The replications that succeeded, and an account of those that did not."""

    values: dict[str, Floats]
    failed: int
    reasons: dict[str, int]
    notes: list[str]

    @classmethod
    def read(cls, store: Store, max_failures: float) -> "Replicated":
        layout = store.layout
        failed, *rows = store.head("value", (), layout.size)
        count, notes = int(failed.sum()), []
        reasons = Counter(note for task in range(layout.tasks if count else 0) for note in store.receipt(task)["notes"])
        if count:
            share = f"{count} of {layout.size} {layout.name} replications failed"
            usual = f"most often: {reasons.most_common(1)[0][0]}"
            if count > max_failures * layout.size:
                raise RunError(f"{share}, more than the {max_failures:.0%} that max_failures allows; {usual}")
            notes.append(f"{share} and are not in its figures; {usual}")
        values = {name: row[failed == 0] for name, row in zip(layout.labels["quantity"][1:], rows, strict=True)}
        return cls(values, count, dict(reasons.most_common(20)), notes)


def spread(values: Floats) -> dict[str, float]:
    """Mean, standard error and the 95% percentile interval, over the replications that have a value."""
    x = values[~np.isnan(values)]
    if x.size < 2:
        return dict.fromkeys(("mean", "se", "low", "high"), math.nan)
    low, high = np.quantile(x, [0.025, 0.975], method="inverted_cdf").tolist()
    with np.errstate(invalid="ignore", over="ignore"):
        return {
            "mean": float(x.mean()),
            "se": float(x.std(ddof=1)) if np.isfinite(x).all() else math.inf,
            "low": low,
            "high": high,
        }


def label(*parts: object) -> str:
    """A quantity's name in the store. Escaping keeps it unique whatever the cells are called."""
    return "|".join(str(part).replace("\\", "\\\\").replace("|", "\\|") for part in parts)


def few_replications_note(name: str, values: Sequence[float] | Floats) -> list[str]:
    note = f"with {len(values)} {name} replications the ends of a 95% interval are only the extremes; use 200 or more"
    return [note] * (len(values) < 40)

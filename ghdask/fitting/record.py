"""A loss record as arrays: each cell's amounts, and the periods they fell in."""

from dataclasses import dataclass, field

import numpy as np

from ghdask.numerics import Floats, Ints


@dataclass(frozen=True)
class Record:
    amounts: dict[str, Floats]
    # The period of each loss, numbered from 0; None for an undated record.
    periods: dict[str, Ints] | None
    # The share of each period that the record covers: less than 1 only at its ends.
    exposure: Floats
    threshold: float | None
    period: str = "month"
    labels: list[str] = field(default_factory=list)

    @property
    def length(self) -> float:
        return float(self.exposure.sum())

    def _by_period(self, cell: str, weights: Floats | None) -> Floats:
        assert self.periods is not None
        return np.bincount(self.periods[cell], weights, self.exposure.size)[self.exposure == 1].astype(float)

    def counts(self, cell: str) -> Floats:
        """For each whole period; one without a loss counts as zero."""
        return self._by_period(cell, None)

    def totals(self, cell: str) -> Floats:
        return self._by_period(cell, self.amounts[cell])

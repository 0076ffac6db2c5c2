"""The span of a record, cut into periods."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr

from ghdask.errors import InputError
from ghdask.job.dates import Dates
from ghdask.job.schema import Data
from ghdask.numerics import Floats, Ints

PERIODS_A_YEAR = {"month": 12, "quarter": 4, "year": 1}
_PLAINLY = 1e-3


@dataclass(frozen=True)
class Span:
    period: str
    # The first day of each period, and the day after the last; then the record's own first day and day after.
    edges: np.ndarray
    start: np.datetime64
    stop: np.datetime64

    @classmethod
    def of(cls, data: Data, dates: Dates, usable: np.ndarray) -> "Span":
        period = data.period or ("year" if dates.format == "year" else "month")
        if dates.format == "year" and period != "year":
            raise InputError(f'the dates are bare years, which cannot be put in {period}s; set period = "year"')
        months, days = 12 // PERIODS_A_YEAR[period], dates.days[usable]
        first, last = np.datetime64(data.start or days.min()), np.datetime64(data.end or days.max())
        if last < first:
            raise InputError(f"the span ends on {last}, before it starts on {first}; check start and end")
        low, high = (day.astype("datetime64[M]").astype(int) // months for day in (first, last))
        edges = (np.arange(low, high + 2) * months).astype("datetime64[M]").astype("datetime64[D]")
        span = cls(
            period, edges, first if data.start else edges[0], last + np.timedelta64(1, "D") if data.end else edges[-1]
        )
        years = span.exposure.sum() / PERIODS_A_YEAR[period]
        if data.years and abs(years - data.years) > 0.01:
            raise InputError(
                f"years is {data.years:g} and the dates span {years:.3g}; remove years, and give start and end"
            )
        return span

    @property
    def exposure(self) -> Floats:
        return np.diff(np.clip(self.edges, self.start, self.stop)) / np.diff(self.edges)

    def holds(self, days: np.ndarray) -> np.ndarray:
        return (days >= self.start) & (days < self.stop)

    def index(self, days: np.ndarray) -> Ints:
        return np.searchsorted(self.edges, days, side="right") - 1

    def notes(self, days: np.ndarray) -> list[str]:
        """`days` are those of every row inside the span."""
        exposure, notes = self.exposure, []
        if exposure.min() < 1:
            notes.append(
                f"a part-{self.period} at an end of the span counts in the frequency, but not in period totals"
            )
        counts = np.bincount(self.index(days), minlength=exposure.size)
        if counts.size < 3 or not days.size:
            return notes
        rate = float(np.mean(counts[-13:-1]))
        quiet = float((self.stop - days.max() - 1) / (self.edges[-1] - self.edges[-2]))
        # Rows that are all dated on the same few days of a period say nothing about where it ends.
        dated = np.unique(days - self.edges[self.index(days)]).size > 15
        few = counts[-1] < rate * exposure[-1] / 2 and pdtr(counts[-1], rate * exposure[-1]) < _PLAINLY
        if few or (dated and quiet > 0.25 and math.exp(-rate * quiet) < _PLAINLY):
            notes.append(
                f"the last {self.period} looks incomplete: {counts[-1]} rows against a usual {rate:.3g}, and the "
                f"last is dated {days.max()}. That lowers the frequency; set `end`"
            )
        gaps = np.diff(np.flatnonzero(np.concatenate([[1], counts, [1]]))) - 1
        if gaps.max() >= 12 and np.median(counts[counts > 0]) >= 3:
            notes.append(
                f"{gaps.max()} {self.period}s in a row have no loss; check for a mistyped date, or set start and end"
            )
        return notes

"""The span of a record, cut into periods, and each period's prices and exposure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc, pdtr

from ghdask.errors import InputError, Problem, Problems
from ghdask.job.schema import Data
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.dates import Dates
from ghdask.records.record import PERIODS_A_YEAR, Conditions

# A pattern that is less likely than this is not put down to chance.
_IMPLAUSIBLE = 1e-3
_FEWEST_SKIPPED = 5
_DAY = np.timedelta64(1, "D")


def _finest_period(days: np.ndarray) -> str:
    """Losses that are all booked on one day of the year, or of the quarter, have no month."""
    months = np.unique(days.astype("datetime64[M]")).astype(int)
    days_of_month = np.unique(days - days.astype("datetime64[M]")).size
    if months.size >= 2 and days_of_month == 1 and np.unique(months % 12).size == 1:
        return "year"
    if months.size >= 4 and days_of_month <= 2 and np.unique(months % 3).size == 1:
        return "quarter"
    return "month"


def _period(data: Data, date_format: str, days: np.ndarray) -> str:
    finest = "year" if date_format == "year" else _finest_period(days)
    period = data.period or finest
    if PERIODS_A_YEAR[period] > PERIODS_A_YEAR[finest]:
        raise InputError(f'the dates give only the {finest}, and cannot be put in {period}s; set period = "{finest}"')
    return period


def _edges(period: str, first: np.datetime64, last: np.datetime64) -> np.ndarray:
    """Of the calendar periods that cover these days."""
    months_a_period = 12 // PERIODS_A_YEAR[period]
    first_period = first.astype("datetime64[M]").astype(int) // months_a_period
    last_period = last.astype("datetime64[M]").astype(int) // months_a_period
    months = np.arange(first_period, last_period + 2) * months_a_period
    return months.astype("datetime64[M]").astype("datetime64[D]")


def years_of(days: np.ndarray) -> Ints:
    return days.astype("datetime64[Y]").astype(np.int64) + 1970


def missing_years(data: Data) -> list[int]:
    return [int(year) for year, exposure in (data.exposure or {}).items() if exposure == 0]


@dataclass(frozen=True)
class _Gap:
    """A run of periods without a loss."""

    length: int
    # Its first day, and the day after its last.
    start: np.datetime64
    stop: np.datetime64


@dataclass(frozen=True)
class Span:
    period: str
    # The first day of each period, and the day after the last.
    edges: np.ndarray
    # The record's own first day, and the day after its last.
    start: np.datetime64
    stop: np.datetime64
    # Years with an exposure of 0, which are no part of the record.
    missing_years: Sequence[int]

    @classmethod
    def _around(cls, days: np.ndarray, period: str, data: Data) -> "Span":
        first = np.datetime64(data.start or days.min())
        last = np.datetime64(data.end or days.max())
        if last < first:
            raise InputError(f"the span ends on {last}, before it starts on {first}; check start and end")
        edges = _edges(period, first, last)
        start = first if data.start else edges[0]
        stop = last + _DAY if data.end else edges[-1]
        return cls(period, edges, start, stop, missing_years(data))

    @classmethod
    def of(cls, data: Data, dates: Dates, usable: np.ndarray, problems: Problems) -> "Span":
        """From the job's start to its end. Where it gives none, whole periods around the usable rows' dates."""
        days = dates.days[usable]
        span = cls._around(days, _period(data, dates.format, days), data)
        days = days[span.holds(days)]
        if not days.size:
            keys = "start, end and exposure" if span.missing_years else "start and end"
            raise InputError(f"no row lies between {span.start} and {span.stop - _DAY}; check {keys}")
        while strays := span._strays(days, data):
            problem, days = strays
            problems.append(problem)
            span = cls._around(days, span.period, data)
        years = span.coverage.sum() / PERIODS_A_YEAR[span.period]
        if data.years and abs(years - data.years) > 0.01:
            text = f"years is {data.years:g} and the dates span {years:.3g}; remove years, and give start and end"
            problems.append(Problem(text))
        return span

    def __str__(self) -> str:
        return f"{self.start} to {self.stop - _DAY}"

    @property
    def elapsed(self) -> Floats:
        """The share of each period that lies in the span."""
        return np.diff(np.clip(self.edges, self.start, self.stop)) / np.diff(self.edges)

    @property
    def coverage(self) -> Floats:
        """The share of each period that was recorded."""
        return np.where(np.isin(years_of(self.edges[:-1]), self.missing_years), 0.0, self.elapsed)

    def holds(self, days: np.ndarray) -> np.ndarray:
        return (days >= self.start) & (days < self.stop) & ~np.isin(years_of(days), self.missing_years)

    def index(self, days: np.ndarray) -> Ints:
        return np.searchsorted(self.edges, days, side="right") - 1

    def _counts(self, days: np.ndarray) -> Ints:
        """In each period that was recorded."""
        return np.bincount(self.index(days), minlength=self.coverage.size)[self.coverage > 0]

    def _implausible_gap(self, counts: Ints) -> _Gap | None:
        """The longest run of empty periods, if it is a year or more and not chance."""
        # A filled period is added at each end, so that a run may begin or end the span.
        filled = np.flatnonzero(np.concatenate([[1], counts, [1]]))
        lengths = np.diff(filled) - 1
        longest = int(np.argmax(lengths))
        first, length = int(filled[longest]), int(lengths[longest])
        # n losses that fall evenly on m periods all miss a given run with chance (1 - length / m)^n,
        # and there are at most m such runs.
        chance = counts.size * (1 - length / counts.size) ** counts.sum()
        if length >= PERIODS_A_YEAR[self.period] and chance < _IMPLAUSIBLE:
            periods = np.flatnonzero(self.coverage)[first : first + length]
            return _Gap(length, self.edges[periods[0]], self.edges[periods[-1] + 1])
        return None

    def _strays(self, days: np.ndarray, data: Data) -> tuple[Problem, np.ndarray] | None:
        """A few dates beyond a long gap are likely typos, unless the job itself sets that end of the span.

        It gives that problem, and the other days.
        """
        gap = self._implausible_gap(self._counts(days))
        if gap is None:
            return None
        is_before = days < gap.start
        few = max(2, days.size / 50)
        if not data.start and is_before.sum() <= few:
            stray, key, value, others = days.min(), "start", gap.stop, days[~is_before]
        elif not data.end and np.sum(~is_before) <= few:
            stray, key, value, others = days.max(), "end", gap.start - _DAY, days[is_before]
        else:
            return None
        text = (
            f"the date {stray} lies {gap.length} empty {self.period}s from the rest, and would stretch the span and "
            f"lower the frequency; correct it, or set `{key}` to {value}"
        )
        return Problem(text, {key: value.item()}), others

    def notes(self, days: np.ndarray) -> list[Note]:
        """`days` are those of every row inside the span."""
        notes = []
        if left_out := np.intersect1d(years_of(self.edges[:-1]), self.missing_years).tolist():
            text = f"the exposure of {', '.join(map(str, left_out))} is 0, so that time is no part of the record"
            notes.append(info("years-left-out", text))
        if self.elapsed.min() < 1:
            text = f"a part-{self.period} at an end of the span counts in the frequency, but not in period totals"
            notes.append(info("part-period", text))
        counts = self._counts(days)
        if gap := self._implausible_gap(counts):
            text = (
                f"{gap.length} {self.period}s in a row, from {gap.start}, have no loss, which lowers the "
                f"frequency; check the span, {self}"
            )
            notes.append(warning("gap-in-record", text))
        return notes + self._incomplete_period_notes(days, counts)

    def skipped_notes(self, days: np.ndarray, is_skipped: np.ndarray) -> list[Note]:
        """Years, or else periods, whose rows were mostly skipped as bad or zero, and far more than the others'."""
        for unit in ("Y", "M") if is_skipped.any() else ():
            times, time_of_row = np.unique(days.astype(f"datetime64[{unit}]"), return_inverse=True)
            rows, skipped = np.bincount(time_of_row), np.bincount(time_of_row, is_skipped).astype(np.int64)
            elsewhere = (skipped.sum() - skipped + 0.5) / (rows.sum() - rows + 1)
            is_mostly_skipped = skipped >= np.maximum(rows / 2, _FEWEST_SKIPPED)
            is_gutted = is_mostly_skipped & (times.size * bdtrc(skipped - 1, rows, elsewhere) < _IMPLAUSIBLE)
            if is_gutted.any():
                text = (
                    f"{skipped[is_gutted].sum():,} of the {rows[is_gutted].sum():,} rows of "
                    f"{', '.join(map(str, times[is_gutted][:6]))} were skipped or zero, and that time counts as free "
                    'of those losses, which lowers the frequency; set unknown_amounts = "count", or leave it out with '
                    "`start`, `end` or an exposure of 0"
                )
                return [warning("skipped-period", text, effect=skipped[is_gutted].sum() / rows.sum())]
        return []

    def _incomplete_period_notes(self, days: np.ndarray, counts: Ints) -> list[Note]:
        """The first and the last period, each against a Poisson count at the rate of its neighbours."""
        if counts.size < 3 or not (self.coverage[0] and self.coverage[-1]):
            return []
        # Rows that are all dated on the same few days of a period say nothing about where it ends.
        dated_to_the_day = np.unique(days - self.edges[self.index(days)]).size > 15

        def check(which: str, key: str, period: int, neighbours: Ints, silent_days: np.timedelta64) -> list[Note]:
            rate = _rate_beside(neighbours, max(PERIODS_A_YEAR[self.period], 3))
            expected = rate * self.coverage[period]
            too_few = counts[period] < expected / 2 and pdtr(counts[period], expected) < _IMPLAUSIBLE
            silent_share = float(silent_days / np.diff(self.edges)[period])
            too_silent = dated_to_the_day and silent_share > 0.25 and math.exp(-rate * silent_share) < _IMPLAUSIBLE
            if not (too_few or too_silent):
                return []
            text = (
                f"the {which} {self.period} looks incomplete: {counts[period]} rows against a usual {rate:.3g}, in a "
                f"record dated {days.min()} to {days.max()}. That lowers the frequency; set `{key}` to leave it out"
            )
            return [warning("incomplete-period", text)]

        first = check("first", "start", period=0, neighbours=counts[1:13], silent_days=days.min() - self.start)
        last = check(
            "last", "end", period=-1, neighbours=counts[-13:-1][::-1], silent_days=self.stop - days.max() - _DAY
        )
        return first + last


def _rate_beside(neighbours: Ints, nearest: int) -> float:
    """From the counts next to a period, nearest first: their mean, or less where the nearest fall away towards it."""
    counts = neighbours[:nearest]
    if counts.size < 3:
        return float(neighbours.mean())
    growth, _ = np.polyfit(np.arange(counts.size), np.log(counts + 0.5), 1)
    distance = (counts.size + 1) / 2
    return float(min(neighbours.mean(), counts.mean() * math.exp(-growth * distance)))


def _looked_up(key: str, table: Mapping[str, float], years: Ints, span: Span, problems: Problems) -> Floats:
    if missing := [str(year) for year in np.unique(years) if str(year) not in table]:
        text = (
            f"{key} has no value for {', '.join(missing)}; the record runs from {span}, so add "
            "each of its years, or shorten it with start and end"
        )
        problems.append(Problem(text))
    return np.array([table.get(str(year), 1.0) for year in years])


def conditions_of(data: Data, span: Span | None, problems: Problems) -> Conditions | None:
    if span is None:
        for key in ("inflation", "exposure"):
            if getattr(data, key) is not None:
                problems.append(Problem(f"{key} needs date, the column of dates"))
        return None
    years = years_of(span.edges[:-1])
    conditions = replace(Conditions.over(span.elapsed, PERIODS_A_YEAR[span.period]), years=years)
    if isinstance(data.inflation, dict):
        index = _looked_up("inflation", data.inflation, years, span, problems)
        conditions = replace(conditions, prices=index[-1] / index)
    elif data.inflation:
        conditions = replace(conditions, prices=(1 + data.inflation) ** -conditions.times)
    if data.exposure is not None:
        exposure = _looked_up("exposure", data.exposure, years, span, problems)
        if "next" not in data.exposure:
            text = f"exposure needs `next`, the value for the year ahead; {years[-1]} has {exposure[-1]:g}"
            problems.append(Problem(text))
        # A missing year has no coverage, so any exposure serves that can be divided by.
        relative = np.where(exposure > 0, exposure / data.exposure.get("next", 1.0), 1.0)
        conditions = replace(conditions, exposure=relative)
    return conditions

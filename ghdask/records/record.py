"""The Record: each cell's losses, and how they were observed: span, thresholds, limits, exposure and prices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ghdask.distributions import Law
from ghdask.numerics import Floats, Ints


@dataclass(frozen=True)
class Conditions:
    """Arrays by period. A resample carries them along with the periods that it draws."""

    # The middle of the period, in years from the record's end, and so negative.
    times: Floats
    # Periods of one year have the same number.
    years: Ints
    # The size of the business, over next year's.
    exposure: Floats
    # The factor that took its amounts to the prices at the record's end.
    prices: Floats

    @classmethod
    def over(cls, coverage: Floats, periods_a_year: int) -> "Conditions":
        """Of periods that differ in nothing but their time."""
        middles = np.cumsum(coverage) - coverage / 2
        times = (middles - coverage.sum()) / periods_a_year
        ones = np.ones(coverage.size)
        return cls(times, np.arange(coverage.size) // periods_a_year, ones, ones)

    def at(self, periods: Ints | slice) -> "Conditions":
        return Conditions(self.times[periods], self.years[periods], self.exposure[periods], self.prices[periods])

    def level(self, trend: float) -> Floats:
        """The rate of all losses over next year's, whose average of exp(trend x time) is (e^trend - 1) / trend."""
        if not trend:
            return self.exposure
        return self.exposure * np.exp(trend * self.times) * trend / np.expm1(trend)


_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class TruncationAndCensoring:
    """A loss was recorded because it reached its threshold. One that reached its limit is censored there."""

    # Where the cell's modelled losses start. No threshold is lower; -inf stands for none.
    floor: float
    thresholds: Floats
    limits: Floats

    def at(self, places: Ints | np.ndarray | slice) -> "TruncationAndCensoring":
        return TruncationAndCensoring(self.floor, self.thresholds[places], self.limits[places])

    def matter_for(self, x: Floats) -> bool:
        """Whether the likelihood differs from that of plain losses above the floor."""
        return bool(np.any(self.thresholds != self.floor) or np.any(x >= self.limits))

    @cached_property
    def _distinct_thresholds(self) -> tuple[Floats, Ints]:
        return np.unique(self.thresholds, return_inverse=True)

    def recorded_shares(self, law: Law) -> Floats:
        """S(u), by loss."""
        distinct, place = self._distinct_thresholds
        return law.sf(distinct)[place]

    def log_likelihoods(self, law: Law, x: Floats) -> Floats:
        """By loss: ln f(x), or ln S(limit) if it is censored; less ln S(threshold)."""
        censored = x >= self.limits
        logs = np.empty(x.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs[~censored] = law.logpdf(x[~censored])
            if censored.any():
                logs[censored] = np.log(law.sf(x[censored]))
            logs -= np.log(self.recorded_shares(law))
        return np.where(np.isfinite(logs), logs, -np.inf)

    def log_likelihood(self, law: Law, x: Floats) -> float:
        return float(self.log_likelihoods(law, x).sum())

    def transformed(self, law: Law, x: Floats) -> Floats:
        """The losses as they would be with the floor for every threshold, and no limits, if the law is true.

        Each keeps its chance S(x) / S(u) of being exceeded. A censored loss has one evenly spread below that.
        """
        chances = law.sf(x) / np.maximum(self.recorded_shares(law), 1e-300)
        censored = x >= self.limits
        chances[censored] *= (0.5 + _GOLDEN_SECTION * np.arange(censored.sum())) % 1
        moved = law.isf(np.clip(chances * law.sf(self.floor), 1e-250, 1))
        moved = np.where(x == self.thresholds, self.floor, np.maximum(moved, self.floor))
        return np.where(censored | (self.thresholds != self.floor), moved, x)

    def simulate(self, law: Law, random: np.random.Generator) -> Floats:
        """A loss under each of these thresholds and limits."""
        chances = (1 - random.random(self.thresholds.size)) * self.recorded_shares(law)
        return np.clip(law.isf(chances), self.thresholds, self.limits)


def uncensored(losses: Floats, scheme: TruncationAndCensoring | None) -> Floats:
    """The losses that lie below their limits, and so are known in full."""
    return losses[losses < scheme.limits] if scheme else losses


Threshold = float | Literal["unknown"] | None


PERIODS_A_YEAR = {"month": 12, "quarter": 4, "year": 1}


@dataclass(frozen=True)
class Record:
    amounts: dict[str, Floats]
    # The period of each loss, numbered from 0; None for an undated record.
    periods: dict[str, Ints] | None
    # The share of each period that the record covers: less than 1 at its ends, and 0 in a missing year.
    coverage: Floats
    threshold: Threshold
    period: str = "month"
    # A resample draws this many periods in a row, where something is fitted to whole years.
    resampled_together: int = 1
    # The month in which period 0 starts, as "2015-01"; None where the periods have no place in the calendar.
    first_month: str | None = None
    # By cell, where losses have their own thresholds or limits.
    schemes: dict[str, TruncationAndCensoring] = field(default_factory=dict)
    # By cell, the period of each event whose amount is not known.
    unknown: dict[str, Ints] = field(default_factory=dict)
    stated_conditions: Conditions | None = None

    @property
    def conditions(self) -> Conditions:
        return self.stated_conditions or Conditions.over(self.coverage, self.periods_a_year)

    def periods_of(self, cell: str) -> Ints:
        """An undated record has all its losses in period 0."""
        return self.periods[cell] if self.periods else np.zeros(self.amounts[cell].size, np.int64)

    def threshold_and_scheme(self, cell: str) -> tuple[Threshold, TruncationAndCensoring | None]:
        """What a fit must honour. Terms that change no likelihood are left out."""
        scheme = self.schemes.get(cell)
        if scheme is None:
            return self.threshold, None
        floor = scheme.floor if scheme.floor > -np.inf else None
        return floor, scheme if scheme.matter_for(self.amounts[cell]) else None

    @property
    def length(self) -> float:
        return float(self.coverage.sum())

    @property
    def periods_a_year(self) -> int:
        return PERIODS_A_YEAR[self.period]

    @property
    def years(self) -> float:
        return self.length / self.periods_a_year

    def start_of(self, period: int) -> str:
        """The month in which a period starts."""
        if self.first_month is None:
            return f"{self.period} {period + 1}"
        months = np.timedelta64(period * 12 // self.periods_a_year, "M")
        return str(np.datetime64(self.first_month, "M") + months)

    def kept(self, masks: Mapping[str, NDArray[np.bool_]]) -> "Record":
        """Only the losses under each cell's mask, over the same span."""
        amounts = {cell: x[masks[cell]] for cell, x in self.amounts.items()}
        schemes = {cell: own.at(masks[cell]) for cell, own in self.schemes.items()}
        if self.periods is None:
            return replace(self, amounts=amounts, schemes=schemes)
        periods = {cell: numbers[masks[cell]] for cell, numbers in self.periods.items()}
        return replace(self, amounts=amounts, periods=periods, schemes=schemes)

    def first(self, periods: int) -> "Record":
        """A dated record as it stood after so many periods."""
        assert self.periods is not None
        earlier = self.kept({cell: numbers < periods for cell, numbers in self.periods.items()})
        unknown = {cell: numbers[numbers < periods] for cell, numbers in self.unknown.items()}
        conditions = self.conditions.at(slice(periods))
        return replace(earlier, coverage=self.coverage[:periods], unknown=unknown, stated_conditions=conditions)

    def from_threshold(self, threshold: float) -> "Record":
        """The losses that reach a higher threshold. An unknown one stays so, as a cell's own may be higher still."""
        larger = self.kept({cell: x >= threshold for cell, x in self.amounts.items()})
        schemes = {
            cell: TruncationAndCensoring(max(own.floor, threshold), np.maximum(own.thresholds, threshold), own.limits)
            for cell, own in larger.schemes.items()
        }
        # Events without an amount are taken to fall away in the same proportion as the others.
        unknown = {}
        for cell, numbers in self.unknown.items():
            count = round(numbers.size * larger.amounts[cell].size / max(self.amounts[cell].size, 1))
            unknown[cell] = numbers[((np.arange(count) + 0.5) * numbers.size / max(count, 1)).astype(int)]
        larger = replace(larger, schemes=schemes, unknown=unknown)
        if self.threshold == "unknown":
            return larger
        return replace(larger, threshold=threshold)

    def with_amount(self, cell: str, place: int, amount: float) -> "Record":
        """The same losses, with one amount changed."""
        changed = self.amounts[cell].copy()
        changed[place] = amount
        schemes = dict(self.schemes)
        if cell in schemes:
            # Its limit moves with it, so that it stays censored or exact.
            limits = schemes[cell].limits.copy()
            limits[place] = amount * (limits[place] / self.amounts[cell][place])
            schemes[cell] = replace(schemes[cell], limits=limits)
        return replace(self, amounts=self.amounts | {cell: changed}, schemes=schemes)

    def events(self, cell: str) -> Floats:
        """The count in every period, with the events whose amounts are not known."""
        periods = np.concatenate([self.periods_of(cell), self.unknown.get(cell, np.empty(0, np.int64))])
        return np.bincount(periods, minlength=self.coverage.size).astype(float)

    def in_whole_periods(self, values: Floats) -> Floats:
        """Of values by period. An undated record has none."""
        return np.empty(0) if self.periods is None else values[self.coverage == 1]

    def counts(self, cell: str) -> Floats:
        """For each whole period; one without a loss counts as zero."""
        return self.in_whole_periods(self.events(cell))

    def totals(self, cell: str) -> Floats:
        sums = np.bincount(self.periods_of(cell), self.amounts[cell], self.coverage.size)
        return self.in_whole_periods(sums.astype(float))

    def runs(self, length: int) -> Ints:
        """periods[run, place]: the whole periods in runs of this length, from the first. Any left over are in none."""
        whole = np.flatnonzero(self.coverage == 1)
        return whole[: whole.size - whole.size % length].reshape(-1, length)

    def _drawn_periods(self, random: np.random.Generator) -> Ints:
        """For each period of a resample, the period that it copies."""
        drawn = np.arange(self.coverage.size)
        if self.resampled_together == 1:
            recorded = np.flatnonzero(self.coverage)
            drawn[recorded] = recorded[random.integers(recorded.size, size=recorded.size)]
            return drawn
        # Part-periods stay, so that the runs keep their places. Whole periods outside a run are drawn singly.
        whole = np.flatnonzero(self.coverage == 1)
        drawn[whole] = random.choice(whole, whole.size)
        runs = self.runs(self.resampled_together)
        drawn[runs] = runs[random.integers(len(runs), size=len(runs))]
        return drawn

    def resampled(self, random: np.random.Generator) -> "Record":
        """Periods are drawn whole, which keeps dependence and clustering. Undated losses are drawn singly."""
        if self.periods is None:
            places = {cell: random.choice(x.size, random.poisson(x.size)) for cell, x in self.amounts.items()}
            unknown = {cell: np.zeros(random.poisson(own.size), np.int64) for cell, own in self.unknown.items()}
            return replace(self._with_losses_at(places), unknown=unknown)
        drawn = self._drawn_periods(random)
        places, periods = {}, {}
        for cell, numbers in self.periods.items():
            places[cell], periods[cell] = _copied(numbers, drawn)
        return replace(
            self._with_losses_at(places),
            periods=periods,
            coverage=self.coverage[drawn],
            unknown={cell: _copied(numbers, drawn)[1] for cell, numbers in self.unknown.items()},
            stated_conditions=self.conditions.at(drawn),
        )

    def _with_losses_at(self, places: Mapping[str, Ints]) -> "Record":
        amounts = {cell: x[places[cell]] for cell, x in self.amounts.items()}
        return replace(
            self, amounts=amounts, schemes={cell: own.at(places[cell]) for cell, own in self.schemes.items()}
        )


def _copied(periods: Ints, drawn: Ints) -> tuple[Ints, Ints]:
    """The places of the losses in the drawn periods, and their new periods."""
    counts = np.bincount(periods, minlength=drawn.size)
    by_period = np.argsort(periods, kind="stable")
    # Each drawn period is a run of `by_period`, copied from its old start to its new one.
    sizes = counts[drawn]
    old_starts = (np.cumsum(counts) - counts)[drawn]
    new_starts = np.cumsum(sizes) - sizes
    positions = np.repeat(old_starts - new_starts, sizes) + np.arange(sizes.sum())
    return by_period[positions], np.repeat(np.arange(drawn.size), sizes)

"""What a model would have left in a record with given thresholds, limits, exposure and prices.

A model describes one period of next year. Period t of the record expects c_t x e_t x exp(trend x time_t) x S(u_t)
times its count, where c is the share of the period that is covered, e its exposure, and u its threshold. A recorded
loss is left-truncated at its threshold and right-censored at its limit, both in the prices of the record's end.

`observe` gives this in two forms: a simulated Record, and the Model of any of the record's periods.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghdask.distributions import Frequency, Law
from ghdask.distributions.empirical import Empirical
from ghdask.distributions.frequency import NegativeBinomial, Poisson, grossed_up
from ghdask.distributions.recorded import TruncatedAndCensored
from ghdask.distributions.truncated import Truncated
from ghdask.model import Cell, Model
from ghdask.numerics import Floats, Ints
from ghdask.records.record import Record, TruncationAndCensoring

WHOLE_RECORD = slice(None)
# A smaller share of a law's losses shows in no record.
_NEGLIGIBLE = 1e-9
# A cell that the record cannot show keeps its place, which copulas and shocks count on.
_UNSEEN = Cell(loss=Empirical([0.0]), weight=0.0)


class _YearlySchemes:
    """A year has the thresholds and limits of its recorded losses; a year without any has the nearest year's."""

    def __init__(self, record: Record, cell: str) -> None:
        self._record = record
        self._conditions = record.conditions
        self._scheme = record.schemes[cell]
        periods = record.periods_of(cell)
        self._prices = self._conditions.prices[periods]
        # Single precision hides what restating and dividing back did to equal amounts.
        self._nominal_thresholds = (self._scheme.thresholds / self._prices).astype(np.float32)
        self._nominal_limits = (self._scheme.limits / self._prices).astype(np.float32)
        # Each year's periods, and the places of the losses whose scheme it has.
        self._years: list[tuple[Ints, Ints]] = []
        years = self._conditions.years
        of_losses = years[periods]
        with_losses = np.unique(of_losses)
        for year in np.unique(years):
            nearest = with_losses[np.abs(with_losses - year).argmin()]
            self._years.append((np.flatnonzero(years == year), np.flatnonzero(of_losses == nearest)))

    def _restated(self, places: Ints, prices: Floats | float) -> TruncationAndCensoring:
        """The scheme of these losses, had they fallen in periods with other prices."""
        own = self._scheme.at(places)
        factor = prices / self._prices[places]
        return TruncationAndCensoring(own.floor, np.maximum(own.thresholds * factor, own.floor), own.limits * factor)

    def shares(self, law: Law, slope: float) -> Floats:
        """By period, the share of the law's losses that is recorded: S(u) where the period has one threshold.

        Where a year's thresholds differ, each loss stands for 1 / S(u) losses, so the share is their harmonic mean.
        """
        shares = np.ones(self._record.coverage.size)
        is_mixed = False
        for periods, places in self._years:
            _, first, counts = np.unique(self._nominal_thresholds[places], return_index=True, return_counts=True)
            is_mixed |= counts.size > 1
            prices = self._conditions.prices[periods]
            for price in np.unique(prices):
                by_threshold = np.maximum(law.sf(self._restated(places[first], price).thresholds), 1e-300)
                shares[periods[prices == price]] = 1 / np.average(1 / by_threshold, weights=counts)
        if not is_mixed:
            return shares
        # A harmonic mean of few losses is too high, whereas the sum of 1 / S(u) over the record is unbiased.
        mean_share = 1 / np.mean(1 / np.maximum(self._scheme.recorded_shares(law), 1e-300))
        return shares * mean_share / np.average(shares, weights=self._record.coverage * self._conditions.level(slope))

    def design_effects(self, law: Law) -> Floats:
        """By period, how much a count's variance about its share grows because the share is from the same losses.

        It is Kish's design effect mean(w^2) / mean(w)^2 of the year's weights w = 1 / S(u), and 1 for one threshold.
        """
        effects = np.ones(self._record.coverage.size)
        weights = 1 / np.maximum(self._scheme.recorded_shares(law), 1e-100)
        for periods, places in self._years:
            effects[periods] = np.mean(weights[places] ** 2) / np.mean(weights[places]) ** 2
        return effects

    def drawn(self, periods: Ints, random: np.random.Generator) -> TruncationAndCensoring:
        """For simulated losses in these periods, each from its year's."""
        drawn = np.zeros(periods.size, np.int64)
        for own_periods, places in self._years:
            in_year = np.isin(periods, own_periods)
            drawn[in_year] = random.choice(places, in_year.sum())
        return self._restated(drawn, self._conditions.prices[periods])

    def pairs(self, counts: Floats) -> tuple[np.ndarray, Floats]:
        """The thresholds and limits of so many losses in each period, and the weight of each pair."""
        pairs, weights = [], []
        for periods, places in self._years:
            periods = periods[counts[periods] > 0]
            if not periods.size:
                continue
            nominal = _as_pairs(self._nominal_thresholds[places], self._nominal_limits[places])
            _, first, sizes = np.unique(nominal, return_index=True, return_counts=True)
            prices = self._conditions.prices[periods]
            for price in np.unique(prices):
                scheme = self._restated(places[first], price)
                pairs.append(_as_pairs(scheme.thresholds, scheme.limits))
                weights.append(sizes / places.size * counts[periods[prices == price]].sum())
        return np.concatenate(pairs), np.concatenate(weights)


def _as_pairs(thresholds: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """As complex numbers, which sort far faster than the rows of a matrix."""
    return np.column_stack([thresholds, limits]).astype(np.float64).view(np.complex128).ravel()


def recorded_shares(record: Record, cell: str, law: Law, slope: float) -> Floats:
    """By period, the share of a cell's losses from its floor up that reach their thresholds."""
    scheme = record.schemes.get(cell)
    if scheme is None or np.all(scheme.thresholds == scheme.floor):
        return np.ones(record.coverage.size)
    return _YearlySchemes(record, cell).shares(law, slope)


def _can_be_thinned(count: Frequency) -> bool:
    return isinstance(count, Poisson | NegativeBinomial)


def _from_the_floor_up(name: str, cell: Cell, record: Record) -> Cell:
    """Without the losses that no period would have recorded, such as those of a grossed-up cell."""
    floor, _ = record.threshold_and_scheme(name)
    if floor == "unknown":
        floor = float(record.amounts[name].min(initial=np.inf))
    if floor is None or not cell.frequency or not cell.severity or not _can_be_thinned(cell.frequency):
        return cell
    just_below = float(np.nextafter(floor, -np.inf))
    share = float(cell.severity.sf(just_below))
    # A law that has nothing above the floor stays whole, for the record to refute.
    if share > 1 - _NEGLIGIBLE or share <= cell.severity.least_mass:
        return cell
    return replace(cell, frequency=grossed_up(cell.frequency, 1 / share), severity=Truncated(cell.severity, just_below))


class ObservedCell:
    """One cell's own losses, as the record would show them. For a cell of totals, a loss is a whole period's total."""

    def __init__(self, name: str, cell: Cell, record: Record, slope: float, is_truncated: bool) -> None:
        self.name = name
        self.record = record
        self.cell = _from_the_floor_up(name, cell, record) if is_truncated else cell
        ((self.count, self.severity),) = self.cell.compounds()
        self.is_compound = cell.frequency is not None
        # By period: how many of the model's periods it stands for.
        self.coverage = record.coverage if self.is_compound else (record.coverage == 1).astype(float)
        # By period: its expected count of events over the model's.
        self.factors = record.conditions.level(slope) * recorded_shares(record, name, self.severity, slope)
        # The share of events whose amounts are not known.
        self.unknown_share = record.unknown[name].size / record.events(name).sum() if name in record.unknown else 0.0
        self._has_scheme = (
            is_truncated and self.is_compound and name in record.schemes and record.amounts[name].size > 0
        )
        # Periods with the same thresholds and limits share one law, and so whatever is computed from it.
        self._severities: dict[bytes, Law] = {}

    @cached_property
    def _schemes(self) -> _YearlySchemes:
        return _YearlySchemes(self.record, self.name)

    @property
    def has_even_counts(self) -> bool:
        return not self.unknown_share and bool(np.all(self.factors == 1))

    @property
    def can_be_shown(self) -> bool:
        """A law of totals, or a count of trials, says nothing of periods that differ from its own."""
        if self.is_compound:
            return self.has_even_counts or _can_be_thinned(self.count)
        _, scheme = self.record.threshold_and_scheme(self.name)
        return self.has_even_counts and scheme is None and self.record.periods is not None

    def count_moments(self, with_overdispersion: bool = True) -> tuple[Floats, Floats]:
        """By period, the mean of its events, and their variance about that mean."""
        means = self.count.mean * self.factors
        beyond_poisson = (self.count.variance - self.count.mean) * self.factors**2 if with_overdispersion else 0.0
        design_effects = self._schemes.design_effects(self.severity) if self._has_scheme else 1.0
        return self.coverage * means, self.coverage * (means * design_effects + beyond_poisson)

    def count_in(self, periods: Ints | slice, pieces: int = 1) -> Frequency:
        """Of the known amounts in these periods together, or in one of so many equal pieces of them."""
        coverage = self.coverage[periods]
        factors = self.factors[periods] * (1 - self.unknown_share)
        length = float(coverage @ factors)
        if not length:
            return Poisson(0.0)
        if np.all(factors == 1):
            return self.count.over(length / pieces)
        # One factor over one stretch of time, with the same mean and variance as these periods together.
        factor = float(np.average(factors, weights=coverage * factors))
        return grossed_up(self.count, 1 / factor).over(length / factor / pieces)

    def severity_in(self, periods: Ints | slice) -> Law:
        """Of a known amount from these periods. The whole record has its own losses' thresholds and limits."""
        counts = np.zeros(self.coverage.size)
        counts[periods] = (self.coverage * self.factors)[periods]
        if not self._has_scheme or not counts.any():
            return self.severity
        scheme = self.record.schemes[self.name]
        if periods is WHOLE_RECORD:
            pairs, weights = _as_pairs(scheme.thresholds, scheme.limits), np.ones(scheme.limits.size)
        else:
            pairs, weights = self._schemes.pairs(counts)
        pairs, which = np.unique(pairs, return_inverse=True)
        shares = np.bincount(which, weights) / weights.sum()
        thresholds, limits = pairs.real, pairs.imag
        if np.all(thresholds == scheme.floor) and np.all(limits == np.inf):
            return self.severity
        key = pairs.tobytes() + shares.round(12).tobytes()
        if key not in self._severities:
            self._severities[key] = TruncatedAndCensored(self.severity, thresholds, limits, shares)
        return self._severities[key]

    def simulated_counts(self, random: np.random.Generator) -> Ints:
        """Of the events in each period. A negative binomial is a Poisson whose rate is gamma distributed."""
        count = self.count
        if isinstance(count, NegativeBinomial):
            return random.poisson(random.gamma(count.size * self.coverage, count.mean / count.size) * self.factors)
        if isinstance(count, Poisson):
            return random.poisson(count.mean * self.coverage * self.factors)
        return count.law().ppf(random.random(self.coverage.size)).astype(np.int64)

    def simulated_losses(
        self, periods: Ints, random: np.random.Generator
    ) -> tuple[Floats, TruncationAndCensoring | None]:
        """One in each of these periods, and their thresholds and limits if the record has any."""
        if self._has_scheme:
            drawn = self._schemes.drawn(periods, random)
            return drawn.simulate(self.severity, random), drawn
        scheme = self.record.schemes.get(self.name)
        if scheme:
            thresholds = np.full(periods.size, scheme.floor)
            scheme = TruncationAndCensoring(scheme.floor, thresholds, np.full(periods.size, np.inf))
        return self.severity.rvs(periods.size, random), scheme


@dataclass(frozen=True)
class Observation:
    model: Model
    record: Record
    # Those of the model's cells that the record can show.
    cells: Mapping[str, ObservedCell]

    def only(self, names: Collection[str]) -> "Observation":
        return replace(self, cells={name: cell for name, cell in self.cells.items() if name in names})

    def simulated(
        self,
        random: np.random.Generator,
        counts: Callable[[ObservedCell, np.random.Generator], Ints] = ObservedCell.simulated_counts,
    ) -> Record:
        """The record with new losses in the observed cells: each cell's own, without shocks or a copula."""
        record = self.record
        amounts, schemes, unknown = dict(record.amounts), dict(record.schemes), dict(record.unknown)
        periods = dict(record.periods or {})
        for name, cell in self.cells.items():
            when = np.repeat(np.arange(record.coverage.size), counts(cell, random))
            if name in unknown:
                is_unknown = random.random(when.size) < cell.unknown_share
                unknown[name] = when[is_unknown]
                when = when[~is_unknown]
            periods[name] = when
            amounts[name], scheme = cell.simulated_losses(when, random)
            if scheme:
                schemes[name] = scheme
        return replace(
            record, amounts=amounts, periods=periods if record.periods else None, schemes=schemes, unknown=unknown
        )

    def model_of(self, periods: Ints) -> Model:
        """The model whose draw is the record's gross total over these whole periods. Shocks strike as declared."""
        cells = dict.fromkeys(self.model.cells, _UNSEEN)
        for name, observed in self.cells.items():
            cells[name] = observed.cell
            if observed.is_compound:
                count = observed.count_in(periods, pieces=periods.size)
                cells[name] = replace(observed.cell, frequency=count, severity=observed.severity_in(periods))
        return replace(self.model, cells=cells, periods=periods.size, covers={}, insurance_cap=None)

    def kind_of(self, periods: Ints) -> Hashable:
        """Equal for runs of periods that have the same model."""
        return tuple((repr(cell.count_in(periods)), cell.severity_in(periods)) for cell in self.cells.values())


def observe(
    model: Model, like: Record, trends: Mapping[str, float] | None = None, untruncated: Collection[str] = ()
) -> Observation:
    """`trends` are the cells' yearly slopes of ln(count) up to next year, which a Model does not hold.

    The laws of the `untruncated` cells are taken to be those of recorded losses already, as in a naive fit.
    """
    cells = {}
    for name in like.amounts:
        if name in model.cells and model.cells[name].compounds():
            slope = (trends or {}).get(name, 0.0)
            cell = ObservedCell(name, model.cells[name], like, slope, is_truncated=name not in untruncated)
            if cell.can_be_shown:
                cells[name] = cell
    return Observation(model, like, cells)

"""The checks of validation.csv: a statistic of the record, beside its law under the observed model.

Each p-value is two-sided, twice the smaller tail. The model is taken as given, although it was fitted to this record.

    mean            P(sum of the whole record <= observed), from the compound distribution by FFT
    worst-year      P(max of the years <= x) = product of the years' cdfs at x
    largest-loss    P(max of the losses <= x) = product over the cells of G(F(x)), with G the count's pgf
    trend           the score test of a Poisson regression on time, with a quasi-likelihood variance
    amount-trend    the same test on Wilcoxon scores, the losses' ranks after the probability integral transform
    clustering      the lag-one autocorrelation of the counts' Pearson residuals
    count-variance  Fisher's index of dispersion of the yearly counts
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, gammainc, gammaincc, ndtr, pdtrc, stdtr

from ghdask.aggregation.compound import Compound, mean_of
from ghdask.aggregation.totals import rough_survival
from ghdask.fitting.frequency import log_linear_slope
from ghdask.numerics import Floats, Ints
from ghdask.records.observe import WHOLE_RECORD, Observation, ObservedCell

# With fewer losses or periods than these, a test's approximations fail in the far tail.
_FEWEST_LOSSES, _FEWEST_PERIODS, _FEWEST_YEARS = 30, 24, 3
# The scatter about a line, over the modelled variance, below which that variance is mostly the line's.
_TAKEN_FOR_SCATTER = 0.5
# So few simulated years beyond an amount are put down to chance, unless they are less likely than this.
_FEWEST_DRAWS, _BY_CHANCE = 10, 0.01
# The model's median worst year is sought among these multiples of the observed one.
_AT_THE_WORST_YEAR = 96
_ABOUT_THE_WORST_YEAR = 2.0 ** (np.arange(-_AT_THE_WORST_YEAR, 65) / 32)


def two_sided(lower: float, upper: float) -> float:
    """From the chances of a value at most, and at least, as large as the observed one."""
    return abs(min(2 * lower, 2 * upper, 1.0))


def _without_line(scores: Floats, weights: Floats) -> tuple[Floats, float, float]:
    """Regress scores[period], of variance proportional to `weights`, on time: residuals, score and information."""
    time = np.arange(scores.size) - np.average(np.arange(scores.size), weights=weights)
    centred = scores - weights * scores.sum() / weights.sum()
    score = float(np.sum(time * centred))
    information = float(np.sum(weights * time**2))
    return centred - weights * time * score / information, score, information


def trend_p(scores: Floats, variances: Floats, least_variances: Floats | None = None) -> float:
    """The score test for a drift in per-period scores of mean zero: z = sum(t x score) / sqrt(sum(t^2 x variance)).

    Where they scatter about their line more than `variances` allow, that scatter is the yardstick, so that
    overdispersion does not pass for a trend. Where they scatter far less, a fitted variance has taken the trend for
    overdispersion, and `least_variances` stand in.
    """
    used = variances > 0
    if used.sum() < 3:
        return math.nan
    residuals, score, information = _without_line(scores, variances)
    degrees = int(used.sum()) - 2
    scatter = float(np.sum(residuals**2) / variances.sum()) * used.sum() / degrees
    if least_variances is not None and scatter < _TAKEN_FOR_SCATTER and np.any(least_variances < variances):
        return trend_p(scores, least_variances)
    as_modelled = 2 * ndtr(-abs(score) / math.sqrt(information))
    as_scattered = 2 * stdtr(degrees, -abs(score) / math.sqrt(information * scatter)) if scatter else 0.0
    return float(max(as_modelled, as_scattered))


def clustering(scores: Floats, variances: Floats) -> tuple[float, float]:
    """The lag-one autocorrelation of the standardised scores once any trend is out, and its p-value."""
    residuals, _, _ = _without_line(scores, variances)
    x = residuals[variances > 0] / np.sqrt(variances[variances > 0])
    if not x.std() > 1e-9:
        return math.nan, math.nan
    x = (x - x.mean()) / x.std()
    n = x.size
    correlation = float(np.mean(x[1:] * x[:-1]))
    # Fitting a line lowers the correlation by 2 / n.
    z = (correlation + 2 / n) * math.sqrt(n)
    # Sparse counts are skewed, and so is a mean of their products. A gamma law with that skewness allows for it.
    skewness = max(float(np.mean(x**3)) ** 2 / math.sqrt(n), 1e-3)
    shape = 4 / skewness**2
    point = max(shape + z * math.sqrt(shape), 0.0)
    # The gamma law ends too early on the low side, where the normal one serves.
    lower = max(float(gammainc(shape, point)), float(ndtr(z)))
    return correlation, two_sided(lower, float(gammaincc(shape, point)))


def dispersion(scores: Floats, variances: Floats) -> tuple[float, float]:
    """Fisher's index of dispersion, sum(score^2 / variance) / (n - 1), and its chi-squared p-value."""
    centred = scores - variances * scores.sum() / variances.sum()
    degrees = scores.size - 1
    statistic = float(np.sum(centred**2 / variances))
    # Counts are whole numbers, so a little more scatter might have been rounded away.
    rounding = float(np.sum(1 / (12 * variances)))
    lower = float(chdtr(degrees, statistic + rounding))
    return statistic / degrees, two_sided(lower, float(chdtrc(degrees, statistic)))


@dataclass(frozen=True)
class Finding:
    check: str
    observed: float
    model: float
    p: float
    # Whether the record is on the high side of the model.
    is_high: bool
    dependence: str = ""


def _from_chances(check: str, observed: float, model: float, lower: float, upper: float) -> Finding:
    return Finding(check, observed, model, two_sided(lower, upper), upper < lower)


class _Losses(NamedTuple):
    amounts: Floats
    # All 0 in an undated record.
    periods: Ints


def _losses_of(cell: ObservedCell) -> _Losses:
    record = cell.record
    if cell.is_compound:
        return _Losses(record.amounts[cell.name], record.periods_of(cell.name))
    return _Losses(record.totals(cell.name), np.flatnonzero(cell.coverage))


def _is_censored(cell: ObservedCell) -> bool:
    scheme = cell.record.schemes.get(cell.name)
    return scheme is not None and bool(np.any(cell.record.amounts[cell.name] >= scheme.limits))


def _simulated_survival(draws: Floats, amounts: Floats, independent: Floats) -> Floats:
    """The chance of independent cells is exact. It is a floor, and it stands where a few stray draws agree with it."""
    beyond = draws.size - np.searchsorted(draws, amounts, side="right")
    agrees = (beyond < _FEWEST_DRAWS) & (pdtrc(beyond - 1, draws.size * independent) > _BY_CHANCE)
    return np.where(agrees, independent, np.fmax(beyond / draws.size, independent))


class LikeYears(NamedTuple):
    """Years that have the same model: the periods of one of them, and their number."""

    periods: Ints
    years: int


class Checks:
    """Of some cells' own losses: their weighted total, or one cell as it is."""

    def __init__(self, observation: Observation, is_total: bool) -> None:
        self._observation = observation
        self._record = record = observation.record
        self._cells = list(observation.cells.values())
        self._weights = [cell.cell.weight if is_total else 1.0 for cell in self._cells]
        self._compound = [cell for cell in self._cells if cell.is_compound]
        has_copula = any(copula.family != "independent" for copula in observation.model.dependence.values())
        self._counts_are_joined = has_copula and len(self._cells) > 1
        self._losses = {cell.name: _losses_of(cell) for cell in self._cells}
        self.loss_counts = {name: losses.amounts.size for name, losses in self._losses.items()}
        self.has_losses = any(losses.amounts.any() for losses in self._losses.values())
        self._totals = np.zeros(record.coverage.size)
        for losses, weight in zip(self._losses.values(), self._weights, strict=True):
            self._totals += weight * self._by_period(losses.periods, losses.amounts)
        self.mean_year = float(self._totals.sum()) / record.years
        self.years = record.runs(record.periods_a_year) if record.periods else np.empty((0, 1), np.int64)
        self.yearly_totals = self._totals[self.years].sum(axis=1)

    def _by_period(self, periods: Ints, values: Floats | None = None) -> Floats:
        """The sum of a value for each loss, or the count of the losses."""
        return np.bincount(periods, values, self._record.coverage.size).astype(float)

    def _compounds(self, periods: Ints | slice) -> list[Compound]:
        weighted = zip(self._cells, self._weights, strict=True)
        return [Compound(cell.count_in(periods), cell.severity_in(periods), weight) for cell, weight in weighted]

    def mean(self) -> Finding:
        """The mean year. Its p-value is that of the whole record's sum."""
        compounds = self._compounds(WHOLE_RECORD)
        upper = rough_survival(compounds, self._totals.sum(keepdims=True)).item()
        return _from_chances("mean", self.mean_year, mean_of(compounds) / self._record.years, 1 - upper, upper)

    @cached_property
    def like_years(self) -> list[LikeYears]:
        by_kind: dict[Hashable, list[Ints]] = {}
        for year in self.years:
            by_kind.setdefault(self._observation.kind_of(year), []).append(year)
        return [LikeYears(years[0], len(years)) for years in by_kind.values()]

    @cached_property
    def _independent_survivals(self) -> list[Floats]:
        amounts = self.yearly_totals.max() * _ABOUT_THE_WORST_YEAR
        return [rough_survival(self._compounds(like.periods), amounts) for like in self.like_years]

    def worst_year(self, simulated: Sequence[Floats] = ()) -> Finding:
        """`simulated` has sorted totals for each of `like_years`, where the cells are not independent."""
        worst = float(self.yearly_totals.max())
        amounts = worst * _ABOUT_THE_WORST_YEAR
        log_at_most = np.zeros(amounts.size)
        for number, like in enumerate(self.like_years):
            survival = self._independent_survivals[number]
            if simulated:
                survival = _simulated_survival(simulated[number], amounts, survival)
            log_at_most += like.years * np.log1p(-np.minimum(survival, 1 - 1e-16))
        median = float(np.interp(math.log(0.5), log_at_most, amounts, left=math.nan, right=math.nan))
        at_worst = log_at_most[_AT_THE_WORST_YEAR]
        return _from_chances("worst-year", worst, median, math.exp(at_worst), -math.expm1(at_worst))

    def largest_loss(self, cells: Sequence[ObservedCell]) -> Finding:
        """Unweighted."""
        largest = max(float(self._losses[cell.name].amounts.max(initial=0)) for cell in cells)
        amounts = np.append(largest * np.geomspace(1e-4, 1e4, 200), [np.nextafter(largest, 0), largest])
        with np.errstate(divide="ignore"):
            by_cell = [
                cell.count_in(WHOLE_RECORD).log_pgf(-cell.severity_in(WHOLE_RECORD).sf(amounts)) for cell in cells
            ]
        log_at_most = np.sum(by_cell, axis=0)
        median = float(np.interp(math.log(0.5), log_at_most[:-2], amounts[:-2], left=math.nan, right=math.nan))
        return _from_chances("largest-loss", largest, median, math.exp(log_at_most[-1]), -math.expm1(log_at_most[-2]))

    def _counts(self) -> tuple[Floats, Floats, Floats]:
        """By period: the observed count, and its modelled mean and variance."""
        counts, means, variances = np.zeros((3, self._record.coverage.size))
        for cell in self._compound:
            own_means, own_variances = cell.count_moments()
            counts += self._record.events(cell.name)
            means += own_means
            variances += own_variances
        return counts, means, variances

    def _poisson_variances(self) -> Floats:
        """By period, what the count's variance would be without any overdispersion."""
        return np.sum([cell.count_moments(with_overdispersion=False)[1] for cell in self._compound], axis=0)

    def count_findings(self) -> Iterator[Finding]:
        counts, means, variances = self._counts()
        recorded = self._record.coverage > 0
        if counts.sum() < _FEWEST_LOSSES or not variances[recorded].all():
            return
        growth = math.exp(log_linear_slope(counts, means, self._record.conditions.times))
        yield Finding("trend", growth, 1.0, trend_p(counts - means, variances, self._poisson_variances()), growth > 1)
        if recorded.sum() >= _FEWEST_PERIODS:
            correlation, p = clustering(counts - means, variances)
            yield Finding("clustering", correlation, 0.0, p, correlation > 0)
        if len(self.years) >= _FEWEST_YEARS:
            if self._counts_are_joined:
                # The cells' covariance is not modelled for counts, so the periods' own scatter stands for it.
                scatter = np.mean((counts - means)[recorded] ** 2 / variances[recorded])
                variances = variances * max(float(scatter), 1.0)
            yearly_variances = variances[self.years].sum(axis=1)
            ratio, p = dispersion((counts - means)[self.years].sum(axis=1), yearly_variances)
            modelled = float(yearly_variances.mean())
            yield Finding("count-variance", ratio * modelled, modelled, p, ratio > 1)

    def amount_trend(self) -> Finding:
        """Each loss scores its rank within its cell, so that no one huge loss makes a trend."""
        scores, variances = np.zeros((2, self._record.coverage.size))
        covariance = spread_of_times = 0.0
        for cell in self._cells:
            losses, periods = self._losses[cell.name]
            _, scheme = self._record.threshold_and_scheme(cell.name)
            if scheme:
                # The probability integral transform frees each loss of its own threshold and limit.
                losses = scheme.transformed(cell.severity, losses)
            positive = losses > 0
            if positive.sum() < 2:
                continue
            ordered = np.sort(losses)
            ranks = (np.searchsorted(ordered, losses) + np.searchsorted(ordered, losses, "right")) / 2
            centred = ranks / ranks.size - 0.5
            scores += self._by_period(periods, centred)
            variances += self._by_period(periods) * np.mean(centred**2)
            years = periods[positive] / self._record.periods_a_year
            covariance += float(np.sum((years - years.mean()) * np.log(losses[positive])))
            spread_of_times += float(np.sum((years - years.mean()) ** 2))
        growth = math.exp(covariance / spread_of_times) if spread_of_times else math.nan
        return Finding("amount-trend", growth, 1.0, trend_p(scores, variances), growth > 1)

    def findings(self) -> list[Finding]:
        """All that the record allows, the worst year apart."""
        found = [self.mean()]
        # The largest loss of a censored cell is not known.
        singles = [cell for cell in self._compound or self._cells if not _is_censored(cell)]
        if any(self._losses[cell.name].amounts.any() for cell in singles):
            found.append(self.largest_loss(singles))
        if self._record.periods:
            found += self.count_findings()
            if sum(self.loss_counts.values()) >= _FEWEST_LOSSES:
                found.append(self.amount_trend())
        return found

"""Next year's frequency of a cell, from periods that differ in exposure, trend and thresholds.

Period t expects rate x c_t x e_t x exp(trend x time_t) x S(u_t) losses, where c is the share of it that the record
covers and e its exposure. So the rate's estimate is the count of all events over the sum of those factors.

The trend is the slope of a Poisson regression with the other factors as its offset, and has a quasi-Poisson standard
error. The negative binomial's size is its maximum likelihood estimate at that rate. Overdispersion is tested by
Pearson's statistic, the sum of (count - expected)^2 / expected (Cameron and Trivedi, 2013, Regression Analysis of
Count Data).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, digamma, gammaln

from ghdask.distributions import Frequency, Law
from ghdask.distributions.frequency import Poisson, negative_binomial
from ghdask.distributions.search import best_on_line
from ghdask.errors import InputError
from ghdask.notes import Note, chance_text, info, warning
from ghdask.numerics import Floats
from ghdask.records.observe import recorded_shares
from ghdask.records.record import Record

FEWEST_COUNTS = 3


def dispersion_test(counts: Floats, factors: Floats | None = None) -> tuple[float, float]:
    """Variance over mean, and the chance that Poisson counts are at least that dispersed.

    `factors` are the periods' expected counts, up to a constant, where those differ.
    """
    if counts.size < FEWEST_COUNTS or not counts.any():
        return math.nan, math.nan
    if factors is None:
        factors = np.ones(counts.size)
    expected = factors * counts.sum() / factors.sum()
    # Under the Poisson, Pearson's statistic is nearly chi-squared with n - 1 degrees of freedom.
    pearson = float(np.sum((counts - expected) ** 2 / expected))
    return pearson / (counts.size - 1), float(chdtrc(counts.size - 1, pearson))


def _size_at_zero_slope(counts: Floats, means: Floats | float) -> float | None:
    """The size r at which the sum of digamma(k + r) - digamma(r) - ln(1 + m / r) + (m - k) / (r + m) is zero.

    None where that lies so far out that rounding would hide it.
    """
    from scipy.optimize import brentq

    def slope(log_size: float) -> float:
        size = math.exp(log_size)
        terms = digamma(counts + size) + (means - counts) / (size + means) - (np.log1p(means / size) + digamma(size))
        return float(terms.sum()) * size * size

    return math.exp(brentq(slope, -7, 9, xtol=1e-7)) if slope(-7) > 0 > slope(9) else None


def fit_frequency(
    family: str, mean: float, counts: Floats, factors: Floats | None = None, quickly: bool = False
) -> tuple[Frequency, list[Note]]:
    """`counts` has one entry for each whole period, zeros included; it is empty for an undated record.

    With `factors`, a period expects that many times `mean`, and a negative binomial has one size for all.
    `quickly` finds that size as a root. Its last digits then differ, which can change a count, and so the plain draws.
    """
    if family == "poisson":
        index, p = dispersion_test(counts, factors)
        if p < 0.01:
            text = f"the counts vary {index:.2f} times as much as Poisson counts ({chance_text(p)})"
            return Poisson(mean), [warning("overdispersed", f'{text}; try fit.frequency = "negbin"')]
        return Poisson(mean), []
    if counts.size < FEWEST_COUNTS:
        raise InputError("negbin needs counts for at least 3 whole periods; give the date column, or use poisson")
    scatter = counts.var() if factors is None else np.mean((counts - mean * factors) ** 2)
    if scatter <= counts.mean():
        text = (
            "the recorded counts vary no more than Poisson counts, so the negative binomial's best fit is the Poisson"
        )
        return Poisson(mean), [info("poisson-suffices", text)]

    if quickly and (size := _size_at_zero_slope(counts, mean if factors is None else mean * factors)):
        return negative_binomial(mean, size), []

    def loglik(log_size: float) -> float:
        """The mean of ln P(N = k), less its constant ln k!, for the size r and the mean m:

        ln Gamma(k + r) - ln Gamma(r) + k ln(m / (r + m)) - r ln(1 + m / r).
        """
        size = math.exp(log_size)
        if factors is not None:
            means = mean * factors
            terms = gammaln(counts + size) - gammaln(size) + counts * np.log(means / (size + means))
            return float(np.mean(terms - size * np.log1p(means / size)))
        terms = gammaln(counts + size) - gammaln(size) + counts * math.log(mean / (size + mean))
        return float(np.mean(terms)) - size * math.log1p(mean / size)

    size = math.exp(best_on_line(loglik, -7, 14)[0])
    return negative_binomial(mean, size), []


def log_linear_slope(counts: Floats, offsets: Floats, times: Floats) -> float:
    """Of a Poisson regression in which a period expects offset x exp(constant + slope x time)."""
    observed_time = np.average(times, weights=counts)
    # The likelihood is highest where the losses' expected time is the observed one, which rises with the slope.
    low, high = -5.0, 5.0
    for _ in range(60):
        slope = (low + high) / 2
        logs = slope * times
        if np.average(times, weights=offsets * np.exp(logs - logs.max())) < observed_time:
            low = slope
        else:
            high = slope
    return slope


# A cell with fewer events takes the trend of the whole record.
_FEWEST_FOR_A_TREND = 30
_FEWEST_YEARS = 2
_BY_CHANCE = 1e-3
# A trend that more than doubles, or halves, the counts each year is more likely a break in the record.
_STEEP = math.log(2)


@dataclass(frozen=True)
class Trend:
    # In ln(count) a year.
    slope: float = 0.0
    se: float = math.nan
    # Whether it is the cell's own, and the cell has had no loss in the second half of the record.
    is_of_closed_cell: bool = False


def _trend_of(counts: Floats, offsets: Floats, times: Floats) -> Trend:
    """A Poisson regression on time. Its standard error allows for overdispersion."""
    slope = log_linear_slope(counts, offsets, times)
    expected = offsets * np.exp(slope * (times - times.mean()))
    expected = np.maximum(expected * counts.sum() / expected.sum(), 1e-300)
    information = np.sum(expected * (times - np.average(times, weights=expected)) ** 2)
    dispersion = np.sum((counts - expected) ** 2 / expected) / max(np.count_nonzero(offsets) - 2, 1)
    return Trend(slope, math.sqrt(max(dispersion, 1.0) / information) if information else math.nan)


def _counts_on_one_footing(record: Record) -> Floats:
    """Of all cells. Where a cell's thresholds differ, only the losses that every one of them would let through."""
    counts = np.zeros(record.coverage.size)
    for cell, x in record.amounts.items():
        scheme = record.schemes.get(cell)
        if scheme is None or np.all(scheme.thresholds == scheme.floor):
            counts += record.events(cell)
        else:
            counts += np.bincount(record.periods_of(cell)[x >= scheme.thresholds.max()], minlength=counts.size)
    return counts


def fit_trend(record: Record, cell: str, law: Law, estimate: Trend | None) -> tuple[Trend, list[Note]]:
    """`estimate` is that of the real record, where this one is resampled or simulated."""
    if record.periods is None:
        raise InputError("trend needs the date column of [data]")
    if estimate is None and (record.years < _FEWEST_YEARS or record.coverage.size < 3):
        raise InputError(f"a trend needs three periods or more, over at least {_FEWEST_YEARS} years; remove `trend`")
    counts = record.events(cell)
    # The slope only scales the shares, which a regression does not notice.
    shares = recorded_shares(record, cell, law, slope=0.0)
    notes = []
    is_thin = counts.sum() < _FEWEST_FOR_A_TREND or np.count_nonzero(counts) < 2
    if is_thin and estimate and estimate.is_of_closed_cell:
        return estimate, []  # The others' trend would bring it back to life.
    if is_thin and (of_all := _counts_on_one_footing(record)).sum() > counts.sum():
        counts = of_all
        shares = np.ones(counts.size)
        text = (
            f"with under {_FEWEST_FOR_A_TREND} events, or all in one {record.period}, it takes the whole record's trend"
        )
        notes.append(info("shared-trend", text))
    conditions = record.conditions
    if np.unique(conditions.times[counts > 0]).size < 2:
        text = f"the record's losses lie in one {record.period} at most, so they show no trend, and none is taken"
        return estimate or Trend(), [warning("no-trend", text)]
    trend = _trend_of(counts, record.coverage * conditions.exposure * shares, conditions.times)
    if not is_thin and not counts[counts.size // 2 :].any():
        trend = replace(trend, is_of_closed_cell=True)
    if abs(trend.slope) > _STEEP:
        text = (
            f"the trend multiplies the counts by {math.exp(trend.slope):.3g} a year, and is carried forward; check "
            "that collection did not start or stop inside the span"
        )
        notes.append(warning("steep-trend", text))
    elif trend.slope < 0:
        text = (
            f"the counts fall by {-math.expm1(trend.slope):.1%} a year, and that is carried forward, which lowers "
            "capital; if recent losses are only reported late, set data.end earlier"
        )
        notes.append(warning("falling-trend", text))
    return trend, notes


def _is_long_silent(record: Record, periods: slice, events: float) -> bool:
    """Whether periods without an event last for years, and are beyond chance."""
    exposures = record.coverage * record.conditions.exposure
    is_long = record.coverage[periods].sum() >= _FEWEST_YEARS * record.periods_a_year
    return bool(is_long and (1 - exposures[periods].sum() / exposures.sum()) ** events < _BY_CHANCE)


def silence_notes(record: Record, cell: str, rate: float) -> list[Note]:
    """For a cell that seems to have closed, or opened, inside the record. `rate` is next year's, for a period."""
    events = record.events(cell)
    if not events.any() or record.periods is None:
        return []
    first, last = np.flatnonzero(events)[[0, -1]].tolist()
    taken = f"it is taken to have {rate * record.periods_a_year:.2g} losses a year"
    if _is_long_silent(record, slice(last + 1, None), events.sum()):
        text = f"it has had no loss since {record.start_of(last)}, and {taken}; if it has closed, give it a weight of 0"
        return [warning("closed-cell", text)]
    own_rate = events.sum() / record.coverage[first:].sum()
    if _is_long_silent(record, slice(first), events.sum()) and rate < own_rate:
        text = (
            f"it has had {own_rate * record.periods_a_year:.2g} losses a year since {record.start_of(first)} and none "
            f"before, yet {taken}; if it opened then, set a later data.start, or declare it"
        )
        return [warning("new-cell", text, effect=1 - rate / own_rate)]
    return []


def share_notes(record: Record, shares: Floats) -> list[Note]:
    share = float(np.average(shares, weights=record.coverage))
    if share > 1 / 3:
        return []
    text = (
        f"only {share:.2g} of the modelled losses would have reached the record's thresholds, so the frequency rests "
        "on the fitted law; raise data.threshold to model the larger losses alone"
    )
    return [warning("mostly-unrecorded", text)]

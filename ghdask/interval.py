"""A figure with its 95% interval."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple


class Interval(NamedTuple):
    """The ends are NaN where there is no error estimate, and infinite where the interval is open."""

    estimate: float
    low: float
    high: float

    @classmethod
    def around(cls, estimate: float, margin: float) -> "Interval":
        if not math.isfinite(estimate):
            return cls(estimate, estimate, estimate)
        return cls(estimate, estimate - margin, estimate + margin)

    @property
    def margin(self) -> float:
        """The distance to the farther end; zero where no error is stated."""
        gaps = (self.estimate - self.low, self.high - self.estimate)
        return max([0.0, *(gap for gap in gaps if not math.isnan(gap))])

    @property
    def width(self) -> float:
        return self.high - self.low


UNKNOWN = Interval(math.nan, math.nan, math.nan)


@dataclass(frozen=True)
class StopLoss:
    """An estimate of E[(L - VaR)+], and the half-width of its 95% interval."""

    value: float
    margin: float

    @classmethod
    def added(cls, terms: Sequence["StopLoss"]) -> "StopLoss":
        return cls(sum(term.value for term in terms), sum(term.margin for term in terms))


def sum_of_means(means: Iterable[float]) -> float:
    """An infinite upper tail makes the mean infinite whatever the lower tail does, as it does for one law."""
    terms = list(means)
    return math.inf if math.inf in terms else sum(terms)


@lru_cache(maxsize=1024)
def tail_share(level: float) -> Fraction:
    """1 - level for the decimal that was written, not for the float nearest to it."""
    return 1 - Fraction(repr(float(level)))

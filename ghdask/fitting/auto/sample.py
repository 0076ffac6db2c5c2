"""What `auto` is given of a cell, and the part of it above an amount."""

from dataclasses import dataclass

import numpy as np

from ghdask.job.schema import TailStart
from ghdask.numerics import Floats, Ints
from ghdask.records.record import Threshold, TruncationAndCensoring, uncensored


def boundaries(losses: Floats) -> tuple[Floats, Ints]:
    """Of sorted losses: the geometric middle of each two neighbouring amounts, and the number of losses above it."""
    amounts, firsts = np.unique(losses, return_index=True)
    return np.sqrt(amounts[:-1]) * np.sqrt(amounts[1:]), losses.size - firsts[1:]


@dataclass(frozen=True)
class Tail:
    """The sorted losses from a start up, with any thresholds and limits of their own."""

    start: float
    losses: Floats
    scheme: TruncationAndCensoring | None = None

    @property
    def positive_excesses(self) -> Floats:
        return self.losses[self.losses > self.start] - self.start

    @property
    def exact_losses(self) -> Floats:
        return uncensored(self.losses, self.scheme)

    def above(self, start: float) -> "Tail":
        larger = slice(np.searchsorted(self.losses, start), None)
        return Tail(start, self.losses[larger], self.scheme and self.scheme.at(larger))

    def product_limit(self) -> tuple[Floats, Floats]:
        """Each exact amount, and the cumulative hazard -ln S just after it (Kaplan and Meier, 1958, JASA 53).

        S is the product of 1 - d / r, where d losses have the amount and r were at risk of it. Where all those at
        risk have it, r is taken as d + 1, since losses with higher thresholds may go on.
        """
        amounts, counts = np.unique(self.exact_losses, return_counts=True)
        at_risk = self.losses.size - np.searchsorted(self.losses, amounts)
        if self.scheme:
            at_risk -= self.losses.size - np.searchsorted(np.sort(self.scheme.thresholds), amounts, side="right")
        return amounts, -np.cumsum(np.log1p(-counts / np.maximum(at_risk, counts + 1)))


@dataclass(frozen=True)
class Sample:
    """One cell's positive losses, with what it adds to capital: its losses a year, and its weight in the total."""

    losses: Floats
    threshold: Threshold
    rate: float
    weight: float = 1.0
    scheme: TruncationAndCensoring | None = None
    tail_start: TailStart = "auto"

    def from_the_threshold(self) -> Tail:
        order = np.argsort(self.losses)
        if self.scheme:
            order = np.lexsort((self.scheme.limits, self.scheme.thresholds, self.losses))
        everything = Tail(0.0, self.losses[order], self.scheme and self.scheme.at(order))
        if self.threshold is not None and self.threshold != "unknown":
            return everything.above(max(float(self.threshold), 0.0))
        if not order.size:
            return everything
        # Given the smallest loss, the others are a sample above it, wherever the record really starts.
        others = order[1:]
        return Tail(float(self.losses[order[0]]), self.losses[others], self.scheme and self.scheme.at(others))

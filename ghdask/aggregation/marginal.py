"""A cell's marginal distribution, and what a number of draws will and will not show of it.

Where the FFT cannot give the distribution, its far tail is still known. So far out, a total L is one large loss on top
of an ordinary rest, and E[(L - x)+] is about the sum over its compound distributions of E[N] E[(X - (x - rest))+].
That is the single-loss approximation of Böcker and Klüppelberg (2005), "Operational VaR: a closed-form approximation",
Risk 18, applied to the stop-loss.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghdask.distributions import Frequency, Law
from ghdask.interval import StopLoss
from ghdask.numerics import Floats

# The independent compound distributions that add up to a cell's total.
Compounds = Sequence[tuple[Frequency, Law]]

# The far tail starts where at most about this many draws are left.
DRAWS_BEYOND = 10


def _clipped_moments(law: Law, limit: float) -> tuple[float, float]:
    """The mean and variance of a loss that is held between -limit and limit."""
    below = float(law.cdf(-limit))
    above = float(law.sf(limit))
    mean = law.partial_moment(1, -limit, limit) + limit * (above - below)
    square = law.partial_moment(2, -limit, limit) + limit * limit * (above + below)
    return mean, max(square - mean * mean, 0.0)


def _large_loss(count: Frequency, law: Law, draws: int) -> float:
    """The size that only DRAWS_BEYOND losses pass in all the draws together."""
    tail = min(DRAWS_BEYOND / draws / count.mean, 0.25)
    return max(abs(float(law.isf(tail))), abs(float(law.ppf(0.25))))


@dataclass(frozen=True)
class FarTail:
    compounds: Compounds
    # The mean and standard deviation of the ordinary rest: the total with its extreme losses and gains clipped.
    centre: float
    spread: float
    # No total passes this without a large loss.
    start: float

    @classmethod
    def of(cls, compounds: Compounds, draws: int) -> "FarTail":
        compounds = [(count, law) for count, law in compounds if count.mean]
        large = max((_large_loss(count, law, draws) for count, law in compounds), default=0.0)
        centre = variance = 0.0
        # The same two, given the most extreme count that a run could meet.
        worst_centre = worst_variance = 0.0
        for count, law in compounds:
            loss_mean, loss_variance = _clipped_moments(law, large)
            centre += count.mean * loss_mean
            variance += count.mean * loss_variance + count.variance * loss_mean * loss_mean
            fewest = float(count.law().ppf(0.01 / draws))
            most = float(count.law().isf(0.01 / draws))
            worst_centre += max(fewest * loss_mean, most * loss_mean)
            worst_variance += most * loss_variance
        start = worst_centre + 5 * math.sqrt(worst_variance) + large
        return cls(compounds, centre, math.sqrt(variance), start)

    def _given_rest(self, x: float, rest: float) -> float:
        return sum(count.mean * law.stop_loss(x - rest) for count, law in self.compounds)

    def stop_loss(self, x: float) -> StopLoss:
        """For x from `start` up. The margin is what a rest two standard deviations higher would add."""
        value = self._given_rest(x, self.centre)
        return StopLoss(value, self._given_rest(x, self.centre + 2 * self.spread) - value)


def unseen_gains(compounds: Compounds, draws: int) -> float:
    """How much the negative losses beyond the typical lowest of all the draws take off the mean."""
    unseen = 0.0
    for count, law in compounds:
        if count.mean and law.support()[0] < 0:
            lowest = min(float(law.ppf(min(1 / draws / count.mean, 0.5))), 0.0)
            unseen += count.mean * (lowest * float(law.cdf(lowest)) - law.partial_moment(1, high=lowest))
    return unseen


@dataclass(frozen=True)
class Marginal:
    """`law` is None where it could not be computed."""

    weight: float
    mean: float
    law: Law | None
    compounds: Compounds

    @property
    def weighted_mean(self) -> float:
        return self.weight * self.mean if self.weight else 0.0


class MarginalTail:
    """What a number of draws are likely to show of a marginal distribution, and what lies beyond them."""

    def __init__(self, marginal: Marginal, draws: int) -> None:
        self.marginal = marginal
        self.weight = marginal.weight
        self._draws = max(draws, 2)

    @cached_property
    def _far_tail(self) -> FarTail:
        return FarTail.of(self.marginal.compounds, self._draws)

    @cached_property
    def far_start(self) -> float:
        """Only a few draws lie beyond this, and from here up `stop_loss` needs no law."""
        if self.marginal.law is None:
            return self._far_tail.start
        return float(self.marginal.law.isf(min(DRAWS_BEYOND / self._draws, 0.5)))

    @cached_property
    def usual(self) -> float:
        """The mean, unless rare, huge gains drag that below nearly every draw."""
        mean = self.marginal.mean
        if mean == math.inf or not self.unseen_gains:
            return mean
        if self.marginal.law is None or mean < self._far_tail.centre - self._far_tail.spread:
            return self._far_tail.centre
        return mean

    @cached_property
    def unseen_losses(self) -> float:
        """The part of the mean that lies beyond the typical largest draw."""
        law = self.marginal.law
        if law is None:
            return math.inf
        return law.stop_loss(float(law.isf(1 / self._draws)))

    @cached_property
    def unseen_gains(self) -> float:
        return unseen_gains(self.marginal.compounds, self._draws)

    @cached_property
    def least(self) -> float:
        """No weighted total is below this."""
        can_gain = any(law.support()[0] < 0 for _, law in self.marginal.compounds)
        return -math.inf if can_gain else 0.0

    @cached_property
    def ordinary_low(self) -> float:
        """A weighted total that about one draw in a hundred falls below, or fewer."""
        if not self.weight:
            return 0.0
        if self.marginal.law is None:
            return max(self.weight * (self._far_tail.centre - 3 * self._far_tail.spread), self.least)
        return self.weight * float(self.marginal.law.ppf(0.01))

    @cached_property
    def utmost(self) -> float:
        """A weighted total that only one run in twenty has a draw above."""
        if not self.weight:
            return 0.0
        if self.marginal.law is None:
            return math.inf
        return self.weight * float(self.marginal.law.isf(0.05 / self._draws))

    def stop_losses(self, retentions: Floats, factor: float) -> list[StopLoss]:
        """E[(factor * L - retention)+] at each, with its numerical error as the margin."""
        law = self.marginal.law
        amounts = (retentions / factor).tolist()
        if law is None:
            return [StopLoss(factor * far.value, factor * far.margin) for far in map(self._far_tail.stop_loss, amounts)]
        found = []
        for x, value, beyond in zip(amounts, law.stop_loss(amounts).tolist(), law.sf(amounts).tolist(), strict=True):
            error = law.relative_error(x) * (value + abs(x) * beyond)
            found.append(StopLoss(factor * value, factor * error))
        return found

    def stop_loss(self, retention: float, factor: float) -> StopLoss:
        return self.stop_losses(np.array([retention]), factor)[0]

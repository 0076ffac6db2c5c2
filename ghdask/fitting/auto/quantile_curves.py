"""A cell's law as a curve: the logarithm of the loss that is exceeded with each of some fixed probabilities.

Below a tail's start the curve is the record's own, by the product-limit estimate. Above it, it is the family's. Curves
of any start and family can be averaged (Vincent's quantile averaging), and each is a piecewise Pareto law.
"""

import math
from dataclasses import dataclass

import numpy as np

from ghdask.distributions.piecewise_pareto import PiecewisePareto
from ghdask.fitting.auto.families import Laws
from ghdask.fitting.auto.sample import Tail
from ghdask.numerics import Floats

PROBABILITIES = np.array(
    [
        *(0.99, 0.97, 0.94, 0.9, 0.85, 0.8, 0.75, 0.7, 0.65, 0.6, 0.55, 0.5, 0.45, 0.4, 0.35, 0.3, 0.25, 0.2, 0.16),
        *(0.13, 0.1, 0.08, 0.06, 0.045, 0.03, 0.02, 0.015, 0.01, 6e-3, 3e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4),
        *(3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8, 1e-9),
    ]
)
HAZARDS = -np.log(PROBABILITIES)
# The place of the one loss in 100,000.
FAR = PROBABILITIES.tolist().index(1e-5)
# A slope is the rise of ln(loss) with the cumulative hazard, which is 1 / tail index. From 1 the mean is infinite.
# The least spreads a tariff over a few parts in 10,000, so that the law has no atom.
_LEAST_SLOPE = 1e-3
_HEAVIEST_FINITE = 0.95


@dataclass(frozen=True)
class Body:
    """A cell's losses below a start."""

    # The cumulative hazard at the start.
    hazard: float
    # At those HAZARDS that lie below it.
    curve: Floats

    @classmethod
    def below(cls, start: float, whole: Tail) -> "Body":
        amounts, hazards = whole.product_limit()
        count = np.searchsorted(amounts, start)
        hazard = float(hazards[count - 1]) if count else 0.0
        # The margin settles a hazard that a step of the estimate meets exactly, whatever its last bits.
        reached = HAZARDS[hazard > HAZARDS * (1 + 1e-9)]
        return cls(hazard, np.log(amounts[np.searchsorted(hazards, reached * (1 + 1e-9))]))

    def curves_with(self, tails: Laws) -> Floats:
        """[law, hazard]."""
        with np.errstate(all="ignore"):  # A start of zero has no logarithm.
            excesses = tails.excess(np.maximum(HAZARDS[self.curve.size :] - self.hazard, 1e-9))
        upper = np.log(tails.threshold + np.clip(excesses, 1e-250, 1e250))
        return np.concatenate([np.broadcast_to(self.curve, (*upper.shape[:-1], self.curve.size)), upper], axis=-1)


def slopes_of(curves: Floats) -> Floats:
    """From each probability to the next."""
    return np.diff(curves) / np.diff(HAZARDS)


def place_of_the_largest(count: int) -> int:
    """Of the slope about the largest of so many losses, or of 1,000. Lower down, even a lognormal's can exceed 1."""
    return int(np.sum(PROBABILITIES * max(count, 1000) > 1 - 1e-9)) - 1


def with_a_finite_mean(curve: Floats) -> Floats:
    """With no slope above _HEAVIEST_FINITE beyond the one loss in 100,000."""
    rises = np.minimum(slopes_of(curve), _HEAVIEST_FINITE) * np.diff(HAZARDS)
    return np.append(curve[: FAR + 1], curve[FAR] + np.cumsum(rises[FAR:]))


def law_of(curve: Floats, least: float, last_slope: float, probabilities: Floats = PROBABILITIES) -> PiecewisePareto:
    """From the amount `least` up."""
    hazards = np.append(0.0, HAZARDS)
    logs = np.append(math.log(least), curve)
    rising = np.maximum.accumulate(logs - _LEAST_SLOPE * hazards) + _LEAST_SLOPE * hazards
    amounts = np.append(least, np.exp(rising[1:]))
    return PiecewisePareto(amounts, np.append(1.0, probabilities), alpha=1 / max(last_slope, _LEAST_SLOPE))

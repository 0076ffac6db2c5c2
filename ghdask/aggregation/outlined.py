"""Bands for the models that are one of many, such as refits: each is computed once, and not refined.

Every severity has an outline, so its lattice is quick to fill. The variance that the lattice adds then gives a band's
error beforehand. The rules are our own.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ghdask.aggregation.bands import RATIO, Band
from ghdask.aggregation.compound import REFIT, REPLICATION, ROUGH, Compound
from ghdask.aggregation.small_fft import small_fourier
from ghdask.distributions.frequency import Poisson
from ghdask.errors import InputError
from ghdask.numerics import Floats, kernel

# The bands end at this tail probability.
_FARTHEST = 1e-6
# The body counts only as what is added to a large loss, so beyond this tail probability it may be further off.
_BODY = 0.1
_MOST_POINTS = 2**15
# With fewer losses expected, rounding blurs 1 - P(no loss), which tells the bands where to stop.
_FEWEST_LOSSES = 1e-12
_ROUGH_POINTS = 2**12


class _Grids(NamedTuple):
    body_tolerance: float
    first_points: int
    # A large total has more losses than the mean. This many of the count's deviations beyond a Poisson's allow for it.
    deviations: float


# By the tolerance of the tail.
_GRIDS = {REFIT: _Grids(1e-3, 2**10, 0), REPLICATION: _Grids(1e-2, 2**9, 4)}


@kernel
def _band_points(lattice: Floats, step: float, mean: float, zero_probability: float) -> Floats:
    """A band's x, survival and stop-loss. It has two points at zero, one on each side of the atom."""
    x, survival, stop_loss = points = np.empty((3, 2 + lattice.size))
    x[0] = x[1] = 0.0
    stop_loss[0] = stop_loss[1] = mean
    survival[0], survival[1] = 1.0, 1 - zero_probability
    area = 0.0
    for k in range(lattice.size):
        # A mean-preserving lattice holds at k the average survival over (k, k + 1): its value at the middle.
        here = lattice[k]
        x[k + 2] = step * (k + 0.5)
        survival[k + 2] = min(max(here, 0.0), survival[k + 1])
        # E[(total - x)+] = E[total] - E[min(total, x)], and the latter is the area under the survival.
        stop_loss[k + 2] = max(mean - step * (area + here / 2), 0.0)
        area += here
    return points if math.isfinite(area) else points[:, :0].copy()


@kernel
def _lowest_served(
    x: Floats, survival: Floats, step: float, added_variance: float, tolerance: float, body_tolerance: float
) -> float:
    """Added variance v moves a quantile by v/2 times the curvature over the slope, and interpolation by step^2/8."""
    for k in range(x.size - 2, 2, -1):
        slope = abs(survival[k + 1] - survival[k - 1]) / (2 * step)
        curvature = abs(survival[k + 1] - 2 * survival[k] + survival[k - 1]) / step**2
        allowed = tolerance if survival[k] < _BODY else body_tolerance
        if (added_variance / 2 + step**2 / 8) * curvature > allowed * slope * x[k] and _FARTHEST < survival[k] < 0.99:
            return max(x[k], 16 * step)
    return 16 * step


class OutlinedSolver:
    """Of the sum of independent compound distributions that all have outlines."""

    def __init__(self, compounds: Sequence[Compound]) -> None:
        self._compounds = compounds
        self._outlined = [(compound, compound.outline) for compound in compounds if compound.outline]
        self._zero_probability = math.prod(compound.zero_probability for compound in compounds)
        self._expected_count = sum(compound.frequency.mean for compound in compounds)
        self._mean = sum(compound.frequency.mean * compound.weight * own.mean for compound, own in self._outlined)

    def _log_pgf(self, step: float, points: int) -> Floats:
        fourier = small_fourier(points)
        terms, merged = [], []
        for compound, outline in self._outlined:
            count, tails = compound.frequency, outline.tails(step / compound.weight, points)
            if isinstance(count, Poisson):
                merged.append(count.mean * tails)
            else:
                terms.append(fourier.log_pgf(count, tails))
        if merged:  # Poisson sums add up to one, which saves their transforms.
            terms.append(fourier.pgf_less_one(reduce(np.add, merged)))
        return reduce(np.add, terms)

    def _points(self, top: float, points: int) -> Floats:
        """x, survival and stop-loss, up to `top`."""
        step = top / points
        survival = small_fourier(points).survival(self._log_pgf(step, points))
        found = _band_points(survival, step, self._mean, self._zero_probability)
        if not found.size:
            raise InputError("fft overflowed on this total; use simulation")
        return found

    def _far_top(self) -> float:
        """One very large loss on top of a bad year's ordinary ones."""
        largest = ordinary = 0.0
        for compound, outline in self._outlined:
            count = compound.frequency
            hazard = math.log(max(count.mean * len(self._compounds) / _FARTHEST, 1e3))
            largest = max(largest, compound.weight * outline.quantile(hazard))
            mean_loss = float(np.interp(hazard, outline.hazards, outline.limited_means))
            ordinary += compound.weight * mean_loss * (count.mean + 8 * math.sqrt(count.variance))
        return 1.2 * largest + ordinary

    def _counts_and_mean_losses(self, deviations: float) -> list[tuple[float, float]]:
        found = []
        for compound, outline in self._outlined:
            count = compound.frequency
            high_count = count.mean + deviations * math.sqrt(max(count.variance - count.mean, 0.0))
            found.append((high_count, compound.weight * float(outline.limited_means[-1])))
        return found

    def bands_down_to(self, tail: float, tolerance: float) -> list[Band]:
        """Down to the quantile at this tail probability; none if the total needs refined ones.

        The next band takes over where the variance that a lattice adds becomes too much.
        """
        if self._expected_count < _FEWEST_LOSSES:
            return []
        body_tolerance, points, deviations = _GRIDS[tolerance]
        losses = self._counts_and_mean_losses(deviations)
        top = self._far_top()
        bands: list[Band] = []
        while points <= _MOST_POINTS:
            found = self._points(top, points)
            x, survival, stop_loss = found[0], found[1], found[2]
            if not bands and survival[-1] > 10 * _FARTHEST:
                top *= 2
                continue
            step = top / points
            # Sharing a loss X between two points adds about the lesser of step^2 / 6 and step * X.
            added_variance = sum(count * min(step**2 / 6, step * mean_loss) for count, mean_loss in losses)
            low = _lowest_served(x, survival, step, added_variance, tolerance, body_tolerance)
            if np.interp(low, x[1:], survival[1:]) > min(tail, 0.98 * (1 - self._zero_probability)):
                return [*bands, Band(x, survival, stop_loss, -math.inf, tolerance)]
            if low > top / 2:
                points *= 2
                continue
            bands.append(Band(x, survival, stop_loss, low, tolerance))
            top = 1.02 * low
        return []

    def _band(self, top: float, points: int) -> Band:
        x, survival, stop_loss = self._points(top, points)
        return Band(x, survival, stop_loss, -math.inf, ROUGH)

    def _limited_mean(self, x: float) -> float:
        """The mean total if no loss counted for more than x."""
        return sum(compound.frequency.mean * compound.limited_mean(x) for compound in self._compounds)

    def rough_at(self, tail: float) -> Band | None:
        """One band that is within ROUGH at this tail probability, if a small one is."""
        hazards = [math.log(compound.frequency.mean * len(self._compounds) / tail) for compound in self._compounds]
        large = max(
            compound.weight * own.quantile(h) for (compound, own), h in zip(self._outlined, hazards, strict=True)
        )
        mean = self._limited_mean(large) if large else 0.0
        top = 1.5 * (large + mean)
        for _ in range(8 if top else 0):
            band = self._band(top, _ROUGH_POINTS)
            step = top / _ROUGH_POINTS
            var = max(float(band.quantile(tail)), step / 2)
            if band.survival[-1] >= tail:
                top *= 2
            elif var < top / RATIO:
                top = 2 * var
            else:
                # The lattice adds at most step * min(X, step) to a loss's variance. VaR is taken as 3 deviations out.
                blurred = math.sqrt(9 * step * self._limited_mean(step) + (var - mean) ** 2)
                return band if blurred - abs(var - mean) < ROUGH * var else None
        return None

    def rough_up_to(self, top: float) -> Band:
        """A step of half the mean loss adds under 5% to the variance."""
        steps = 2 * top * self._expected_count / self._limited_mean(top)
        return self._band(top, 2 ** math.ceil(math.log2(np.clip(steps, _ROUGH_POINTS, 2**20))))

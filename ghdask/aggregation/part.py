"""One compound sum, and its severity spread on a lattice so that the mean is kept."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ghdask.distributions import Frequency, Law
from ghdask.numerics import Floats, inlined, kernel
from ghdask.sampling.tables import QuantileTable

# Losses so far below zero that this few are expected in a total are moved up to that point.
NEGLIGIBLE = 1e-6


@inlined
def _at(c0: float, c1: float, c2: float, c3: float, t: float) -> float:
    return ((c3 * t + c2) * t + c1) * t + c0


@kernel
def _spread(stretches: Floats, per_step: float, first: int, masses: Floats) -> None:
    """Share each stretch of the quantile function between the lattice points on either side of it."""
    last = masses.size - 1
    for row in range(len(stretches)):
        mass = stretches[row, 0]
        c0, c1 = stretches[row, 1] * per_step - first, stretches[row, 2] * per_step
        c2, c3 = stretches[row, 3] * per_step, stretches[row, 4] * per_step
        if c1 + c2 + c3 < 0:  # Turn t into 1 - t, so that the cubic rises.
            c0, c1, c2, c3 = c0 + c1 + c2 + c3, -c1 - 2 * c2 - 3 * c3, c2 + 3 * c3, -c3
        end, t, value = c0 + c1 + c2 + c3, 0.0, c0
        cell = math.floor(min(max(c0, -1.0), last))
        while t < 1:
            stop = 1.0
            if cell < last and cell + 1 < end:
                stop = t + (1 - t) * (cell + 1 - value) / (end - value)
                for _ in range(2):
                    slope = (3 * c3 * stop + 2 * c2) * stop + c1
                    if slope > 0:
                        stop = min(max(stop - (_at(c0, c1, c2, c3, stop) - cell - 1) / slope, t), 1.0)
            share, reached = mass * (stop - t), _at(c0, c1, c2, c3, stop)
            if cell < 0 or cell == last:
                masses[max(cell, 0)] += share
            else:
                # Simpson's rule is exact for a cubic.
                place = (value + 4 * _at(c0, c1, c2, c3, (t + stop) / 2) + reached) / 6 - cell
                masses[cell] += share * (1 - place)
                masses[cell + 1] += share * place
            t, value, cell = stop, reached, cell + 1


@dataclass(frozen=True)
class Part:
    """`weight` times the sum of `frequency` independent losses of law `severity`."""

    frequency: Frequency
    severity: Law
    weight: float = 1.0
    # Holds the severity's table once it is built; a part's variants share it.
    _built: list[Floats] = field(default_factory=list, repr=False, compare=False)

    # Every refinement of a grid asks for the same one.
    _excesses: dict[float, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    def weighted(self, weight: float) -> "Part":
        return replace(self, weight=weight)

    def with_count(self, frequency: Frequency) -> "Part":
        return replace(self, frequency=frequency)

    @property
    def _stretches(self) -> Floats:
        if not self._built:
            self._built.append(QuantileTable.of(self.severity).stretches())
        return self._built[0]

    def masses(self, step: float, first: int, last: int) -> Floats:
        """The weighted loss on the points first * step to last * step; the ends take all beyond them."""
        masses = np.zeros(last - first + 1)
        _spread(self._stretches, self.weight / step, first, masses)
        return masses

    def single_loss(self, expected: Floats | float, upper: bool = True) -> Floats:
        """The weighted loss that this many losses in a total are expected to pass."""
        p = np.minimum(np.divide(expected, self.frequency.mean), 0.5)
        return self.weight * (self.severity.isf(p) if upper else self.severity.ppf(p))

    def expected_beyond(self, x: Floats | float) -> Floats:
        return self.frequency.mean * self.severity.sf(np.divide(x, self.weight))

    def excess(self, x: float) -> float:
        """The expected sum of the amounts by which weighted losses pass x."""
        if x not in self._excesses:
            self._excesses[x] = self.frequency.mean * self.weight * self.severity.stop_loss(x / self.weight)
        return self._excesses[x]

    def chance_of(self, loss_chance: Floats | float) -> Floats:
        """The chance that every loss in a total does something that one does with `loss_chance`."""
        with np.errstate(divide="ignore"):
            return np.exp(self.frequency.log_pgf(np.subtract(loss_chance, 1)))

    @cached_property
    def empty(self) -> float:
        return float(self.chance_of(self.severity.cdf(0.0) - self.severity.cdf(-5e-324)))

    @cached_property
    def typical(self) -> float:
        """The size of an ordinary loss."""
        sizes = self.weight * np.abs(self.severity.isf([0.75, 0.25, 1e-2, 1e-6, 1e-12]))
        return float(sizes[:2].max() or sizes.max() or 1.0)

    @cached_property
    def lowest_loss(self) -> float:
        return min(float(self.single_loss(NEGLIGIBLE, upper=False)), 0.0)

    @cached_property
    def lowest_total(self) -> float:
        """One extreme gain, and six standard deviations of the ordinary ones at the worst count."""
        if self.lowest_loss == 0:
            return 0.0
        ordinary = self.weight * self.severity.ppf(np.minimum((np.arange(1000) + 0.5) / 1000, 0.99))
        counts = np.linspace(0, float(self.frequency.law().isf(1e-10)), 200)
        return self.lowest_loss + float(np.min(counts * ordinary.mean() - 6 * np.sqrt(counts) * ordinary.std()))

    @cached_property
    def lump(self) -> float:
        """The spacing of the total's steps where losses cluster near multiples of one size, or 0.

        A coarse lattice smooths such steps away at every grid alike, which would pass for convergence.
        """
        for size in self.weight * self.severity.ppf([0.9, 0.5]):
            if size > 0:
                inside = self.masses(size / 128, -1025, 1025)[1:-1]
                echo = float(np.abs(np.fft.rfft(inside, 8192))[56:].max())
                if echo > 0.9 and self.chance_of(min(echo * (1 + 3e-4), 1.0)) - self.empty > 1e-3 * (1 - self.empty):
                    return float(size)
        return 0.0

"""A total's distribution, stitched from its bands."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from copy import copy
from functools import cached_property, reduce

import numpy as np

from ghdask.aggregation.bands import Band, ends_at
from ghdask.aggregation.compound import NEGLIGIBLE, Compound, mean_of
from ghdask.distributions import Law
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.sampling.tables import QuantileTable
from ghdask.specs import Spec

# Eight an octave, as far as the random streams reach.
_FAR_TAILS = 2.0 ** -np.arange(1, 64.1, 1 / 8)


def _stitched(bands: Sequence[Band]) -> tuple[Floats, Floats, Floats]:
    """x, survival and stop-loss over rising bands, each of which serves up to the start of the next."""
    tops = [*(band.low for band in bands[1:]), math.inf]
    pieces = []
    for band, top in zip(bands, tops, strict=True):
        served = slice(band.x.searchsorted(band.low, "right"), band.x.searchsorted(top, "right"))
        pieces.append([band.x[served], band.survival[served], band.stop_loss[served]])
    x, survival, stop_loss = map(np.concatenate, zip(*pieces, strict=True))
    survival = np.minimum.accumulate(survival)

    # Past this tail probability the grid holds only rounding error.
    positive = survival[x.searchsorted(0.0, "right") - 1]
    least = max(survival[-1], 1e-11 * positive)
    end = max(int((-survival).searchsorted(-least)) + 1, 2)
    return x[:end], survival[:end], stop_loss[:end]


class CompoundLaw(Law):
    """The law of a sum of compound distributions. `error` estimates its quantiles' and ES's relative error.

    Beyond the grids, where the tail probability is under 1e-9, it grows as its largest single loss does.
    """

    family = "compound"
    table_tolerance = 5e-5

    def __init__(self, compounds: Sequence[Compound], bands: Sequence[Band], is_refined: bool) -> None:
        # A law is remembered while its severities live, so it holds copies of them.
        self._compounds = [
            Compound(compound.frequency, copy(compound.severity), compound.weight) for compound in compounds
        ]
        self.is_refined = is_refined
        rising = bands[::-1]
        self._lows = [band.low for band in rising]
        self._errors = [band.error for band in rising]
        self.error = max(self._errors)
        self._x, self._survival, self._stop_loss = _stitched(rising)
        self._negative = any(compound.lowest_loss < 0 for compound in compounds)
        self._atom = math.prod(compound.zero_probability for compound in compounds)
        smallest_loss = min(compound.smallest_loss for compound in compounds)
        self._smallest = 0.0 if self._negative else max(smallest_loss, 0.0)
        # That of the heaviest severity, since every count has a light tail.
        self.tail_index = float(reduce(np.minimum, [compound.severity.tail_index for compound in self._compounds]))

    @cached_property
    def _offset(self) -> Floats:
        """Beyond the grid a total is its largest loss plus this, which makes the two meet."""
        return self._x[-1] - self._largest_loss(max(self._survival[-1], 1e-30))

    def _largest_loss(self, p: Floats | float) -> Floats:
        return reduce(np.maximum, [compound.single_loss(p) for compound in self._compounds])

    def _isf(self, p: Floats) -> Floats:
        x = np.interp(-p, -self._survival, self._x)
        far = p < self._survival[-1]
        if far.any():
            x[far] = np.maximum(self._largest_loss(p[far]) + self._offset, self._x[-1])
        # The lattice smears the gap between no loss and the smallest one.
        return np.where(x > 0, np.maximum(x, self._smallest), x)

    def rough_table(self) -> QuantileTable:
        """Of a total that is never negative: straight from the grid, and from a few points an octave beyond it."""
        last = max(self._survival[-1], 1e-30)
        far = np.append(last, _FAR_TAILS[last > _FAR_TAILS])
        largest = self._largest_loss(far)
        x = np.append(self._x, self._x[-1] + (largest[1:] - largest[0]))
        return QuantileTable.through(x, np.append(self._survival, far[1:]), self._smallest)

    def _ppf(self, p: Floats) -> Floats:
        x = self._isf(1 - np.maximum(p, NEGLIGIBLE))
        if self._atom > NEGLIGIBLE and not self._negative:
            x[ends_at(1 - p, 1 - self._atom) & (p >= 0.5)] = 0.0
        far = p < NEGLIGIBLE
        if self._negative and far.any():
            # Below the grid, the total falls as its most negative single loss does.
            drops = [
                compound.single_loss(p[far], upper=False) - compound.single_loss(NEGLIGIBLE, upper=False)
                for compound in self._compounds
            ]
            x[far] += np.min(drops, axis=0)
        return x

    def _sf(self, x: Floats) -> Floats:
        survival = np.interp(x, self._x, self._survival, left=1.0)
        far = x > self._x[-1]
        if far.any():
            single = np.max([compound.expected_beyond(x[far] - self._offset) for compound in self._compounds], axis=0)
            survival[far] = np.minimum(single, self._survival[-1])
        return survival

    def _cdf(self, x: Floats) -> Floats:
        return 1 - self._sf(x)

    def _logpdf(self, x: Floats) -> Floats:
        """Of the continuous part, averaged over a step of the grid."""
        after = np.searchsorted(self._x, x, side="right").clip(1, self._x.size - 1)
        density = (self._survival[after - 1] - self._survival[after]) / (self._x[after] - self._x[after - 1])
        return np.log(np.where((x < self._x[0]) | (x > self._x[-1]), 0.0, density))

    def mean(self) -> float:
        return mean_of(self._compounds)

    def var(self) -> float:
        """The sum over the compound distributions of weight^2 (E[N] Var X + Var N E[X]^2)."""
        if not all(math.isfinite(compound.severity.var()) for compound in self._compounds):
            return math.inf
        return sum(
            compound.weight**2
            * (
                compound.frequency.mean * compound.severity.var()
                + compound.frequency.variance * compound.severity.mean() ** 2
            )
            for compound in self._compounds
        )

    def _stop_loss_at(self, retention: float) -> float:
        if retention > self._x[-1] or math.isinf(self._stop_loss[0]):
            return sum(compound.excess(retention - float(self._offset)) for compound in self._compounds)
        return float(np.interp(retention, self._x, self._stop_loss) + max(self._x[0] - retention, 0.0))

    def relative_error(self, x: float) -> float:
        if x > self._x[-1]:  # The single-loss approximation has no error estimate.
            return 1.0
        return self._errors[bisect_left(self._lows, x) - 1]

    def knots(self) -> Floats:
        """Its atoms, where the grid has two points."""
        jumps = np.unique(self._x[1:][(np.diff(self._x) == 0) & (self._x[1:] > 0)])
        return np.append(0.0, jumps) if self._atom > NEGLIGIBLE else jumps

    def spec(self) -> Spec:
        raise InputError("a computed total cannot be declared as a law; declare its frequency and severity")

    def __repr__(self) -> str:
        return f"<CompoundLaw with mean {self.mean():.6g}, relative error {self.error:.0e}>"

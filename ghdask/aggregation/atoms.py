"""The atoms of a total whose losses are partly continuous, as under a cap.

A total has an atom where every one of its losses is at an atom of its severity. With q the severity's atoms as a
defective law, their probabilities are the sum over n of P(N = n) times the n-fold convolution of q.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ghdask.aggregation.compound import Compound
from ghdask.numerics import Floats

# Sums that differ by less than this share are one amount, as are 0.1 + 0.2 and 0.3.
SAME_AMOUNT = 1e-12
_LEAST_PROBABILITY = 1e-17
# With less than this in all its atoms above zero, a total counts as continuous.
_LEAST_IN_ALL = 1e-10
# So many atoms lie too close together to matter, and are left to the lattice.
_MOST_ATOMS, _MOST_PAIRS, _MOST_LOSSES = 5000, 10**6, 5000
_STRETCH, _TILT = 3, 18.0


class Atoms(NamedTuple):
    """The values rise."""

    values: Floats
    probabilities: Floats

    def cdf(self, x: Floats) -> Floats:
        """The probability of the atoms up to each x."""
        return np.append(0.0, np.cumsum(self.probabilities))[np.searchsorted(self.values, x, side="right")]

    def integrated_cdf(self, x: Floats) -> Floats:
        """The integral of `cdf` up to each x: the sum of probability * max(x - value, 0)."""
        moments = np.append(0.0, np.cumsum(self.probabilities * self.values))
        return x * self.cdf(x) - moments[np.searchsorted(self.values, x, side="right")]


class _TooMany(Exception):
    pass


def _merged(values: Floats, probabilities: Floats) -> Atoms:
    order = np.argsort(values, kind="stable")
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > SAME_AMOUNT * values)
    sums = np.add.reduceat(probabilities[order], starts) if values.size else probabilities
    kept = sums > _LEAST_PROBABILITY
    if kept.sum() > _MOST_ATOMS:
        raise _TooMany
    return Atoms(values[starts[kept]], sums[kept])


def _convolved(first: Atoms, second: Atoms) -> Atoms:
    if first.values.size * second.values.size > _MOST_PAIRS:
        raise _TooMany
    values = np.add.outer(first.values, second.values).ravel()
    return _merged(values, np.outer(first.probabilities, second.probabilities).ravel())


def _of_one_loss(compound: Compound) -> Atoms:
    values, probabilities = compound.severity.atoms()
    return Atoms(compound.weight * values, probabilities)


def _of_compound(compound: Compound, loss: Atoms) -> Atoms:
    count = compound.frequency.law()
    power = Atoms(np.zeros(1), np.ones(1))
    values, probabilities = [], []
    for n in range(_MOST_LOSSES):
        from_n_up, beyond_n = count.sf([n - 1, n])
        values.append(power.values)
        probabilities.append((from_n_up - beyond_n) * power.probabilities)
        if beyond_n * power.probabilities.sum() < _LEAST_PROBABILITY:
            return _merged(np.concatenate(values), np.concatenate(probabilities))
        power = _convolved(power, loss)
    raise _TooMany


def atoms_of(compounds: Sequence[Compound]) -> Atoms | None:
    """Of the sum of independent compound distributions. None if none above zero matters, or they cannot be listed."""
    compounds = [compound for compound in compounds if compound.weight and compound.frequency.mean]
    losses = [_of_one_loss(compound) for compound in compounds]
    if not any(loss.values.any() for loss in losses) or any(np.any(loss.values < 0) for loss in losses):
        return None
    pairs = list(zip(compounds, losses, strict=True))
    in_all = math.prod(float(compound.pgf(min(loss.probabilities.sum(), 1.0))) for compound, loss in pairs)
    if in_all - math.prod(compound.zero_probability for compound in compounds) < _LEAST_IN_ALL:
        return None
    total = Atoms(np.zeros(1), np.ones(1))
    try:
        for compound, loss in pairs:
            total = _convolved(total, _of_compound(compound, loss))
    except _TooMany:
        return None
    return total


def smeared_cdf(compounds: Sequence[Compound], step: float, points: int) -> Floats:
    """What the lattice makes of the atoms' probability up to (k + 1/2) step, for k below `points`.

    It is the FFT of the defective laws, with the exponential tilting of engines.py.
    """
    period = fft.next_fast_len(_STRETCH * points, real=True)
    damping = np.exp(-_TILT / period * np.arange(points + 1))
    logs = np.zeros(period // 2 + 1, complex)
    for compound in compounds:
        values, probabilities = _of_one_loss(compound)
        is_inside = values < step * points
        below, beyond = np.divmod(values[is_inside] / step, 1)
        places = np.concatenate([below, below + 1]).astype(np.int64)
        shares = np.tile(probabilities[is_inside], 2) * np.concatenate([1 - beyond, beyond])
        masses = np.bincount(places, shares, points + 1)[: points + 1]
        with np.errstate(divide="ignore"):
            logs += compound.frequency.log_pgf(fft.rfft(masses * damping, period) - 1)
    return np.cumsum(fft.irfft(np.exp(logs), period)[:points] / damping[:points])


def snapped(totals: Floats, amounts: Iterable[float]) -> Floats:
    """Totals that differ from one of these amounts only by rounding become that amount."""
    for amount in amounts:
        totals = np.where(np.abs(totals - amount) <= SAME_AMOUNT * abs(amount), amount, totals)
    return totals

"""The four ways to compound on a lattice: the FFT, the fractional FFT, Panjer's recursion and repeated convolution.

A total's pgf is P(z) = the product over its compound distributions of P_N(P_X(z)). The two Fourier engines invert
(1 - P(z)) / (1 - z), the transform of the survival function and not of the masses, so that rounding error and aliasing
shrink with the tail. z lies inside the unit circle, which damps what wraps round from beyond the period. That is
exponential tilting: Grübel and Hermesmeier (1999), "Computation of compound distributions I: aliasing errors and
exponential tilting", ASTIN Bulletin. The other two engines need losses that are never negative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from ghdask.distributions import Frequency
from ghdask.distributions.frequency import Binomial, NegativeBinomial, Poisson
from ghdask.errors import InputError
from ghdask.numerics import Floats, Ints

MOST_CONVOLUTIONS = 5000
# A transform's value at each frequency.
Spectrum = NDArray[np.complex128]


@dataclass(frozen=True)
class Lattice:
    """The total is wanted on the points first..last (times the step), or only from `window` on."""

    first: int
    last: int
    window: int
    # For each compound distribution: its count, and its losses' masses on the points first..(last - first).
    compounds: list[tuple[Frequency, Floats]]


@dataclass(frozen=True)
class Solution:
    """For k from `start` to the lattice's last: P(total > k), and the sum of those before k."""

    start: int
    survival: Floats
    area: Floats

    @classmethod
    def whole(cls, first: int, survival: Floats) -> "Solution":
        return cls(first, survival, np.cumsum(survival) - survival)


@dataclass(frozen=True)
class Engine:
    """A way to compound, the relative error that it aims for, and the sizes of grid that it may use."""

    name: str
    solve: Callable[[Lattice], Solution]
    tolerance: float
    fewest_points: int
    most_points: int


def _less_one(period: int, tilt: float) -> Any:
    """z - 1 at each frequency j, where z = exp(-(tilt + 2 pi i j) / period)."""
    return special.expm1(-(tilt + 2j * np.pi * np.arange(period // 2 + 1)) / period)


_cached_less_one = lru_cache(maxsize=8)(_less_one)


class Fourier:
    """The FFT on the points first..last, in two steps, so that many totals can share what they have in common."""

    # The period is this many times the grid's length, and what wraps round it is damped by exp(-tilt).
    _STRETCH, _TILT = 2, 16.0

    def __init__(self, first: int, last: int) -> None:
        self._first = first
        self._last = last
        self._period = period = self._STRETCH * (last - first)
        # Long periods would take too much memory to cache.
        self.less_one = (_cached_less_one if period <= 2**17 else _less_one)(period, self._TILT)
        self.damping = np.exp(-self._TILT / period * np.arange(first, last - first))

    def _transform(self, sequence: Floats) -> Any:
        if not self._first:
            return fft.rfft(sequence, self._period)
        # Negative points wrap round to the end of the period.
        zero = -self._first
        return fft.rfft(np.concatenate([sequence[zero:], np.zeros(self._period - sequence.size), sequence[:zero]]))

    def log_pgf(self, count: Frequency, masses: Floats) -> Spectrum:
        """Of one compound distribution. Those of independent ones add up."""
        # P(X > k) from 0 up and -P(X <= k) below it have the transform (pgf - 1) / (z - 1). Each is summed from its
        # far end, so that small tails keep their precision.
        zero = -self._first
        tails = np.concatenate([-np.cumsum(masses[:zero]), np.cumsum(masses[:zero:-1])[::-1]])
        with np.errstate(all="ignore"):
            return np.asarray(count.log_pgf(self.less_one * self._transform(tails * self.damping)))

    def _tails_transform(self, logs: Spectrum) -> Any:
        """(P(z) - 1) / (z - 1), from ln P(z)."""
        # Most frequencies of a large total have died out, and expm1 is the slowest step.
        alive = logs.real > -40
        if alive.all():
            values = special.expm1(logs)
        else:
            values = np.full(logs.size, -1 + 0j)
            values[alive] = special.expm1(logs[alive])
        values /= self.less_one
        return values

    @cached_property
    def _undamping(self) -> Floats:
        return np.exp(self._TILT / self._period * np.arange(self._first, self._last + 1))

    def survival(self, logs: Spectrum) -> Floats:
        """P(total > k) at each point."""
        damped = fft.irfft(self._tails_transform(logs), self._period)
        survival = np.concatenate([damped[self._period + self._first :], damped[: self._last + 1]])
        survival *= self._undamping
        # Below zero the inverse transform is -P(total <= k).
        survival[: -self._first] += 1.0
        return survival

    def solution(self, logs: Spectrum, window: int) -> Solution:
        return Solution.whole(self._first, self.survival(logs))

    @classmethod
    def solve(cls, lattice: Lattice) -> Solution:
        fourier = cls(lattice.first, lattice.last)
        logs = reduce(np.add, (fourier.log_pgf(count, masses) for count, masses in lattice.compounds))
        return fourier.solution(logs, lattice.window)


class _FractionalFourier(Fourier):
    """Chirp-z transforms free the period from the grid's length, and give only the window.

    Bailey and Swarztrauber (1991), "The fractional Fourier transform and applications", SIAM Review 33.
    """

    _STRETCH, _TILT = 3, 24.0

    def _transform(self, sequence: Floats) -> Any:
        from scipy.signal import zoom_fft

        period, size = self._period, self.less_one.size
        values = zoom_fft(sequence, [0, size], size, fs=period)
        # The sequence starts at the lattice's first point, not at zero.
        return values * np.exp(-2j * np.pi * (np.arange(size) * self._first % period) / period)

    def _inverse(self, values: Spectrum, k: Ints) -> Floats:
        from scipy.signal import zoom_fft

        period = self._period
        # The sequence is real, so each frequency but the two ends stands for its mirror image too.
        values = np.conj(values) * np.where(np.arange(values.size) % (period // 2) == 0, 1, 2)
        return zoom_fft(values, [k[0], k[-1] + 1], k.size, fs=period).real / period * np.exp(self._TILT / period * k)

    def solution(self, logs: Spectrum, window: int) -> Solution:
        k = np.arange(window, self._last + 1)
        values = self._tails_transform(logs)
        # A running sum multiplies the transform by z / (1 - z).
        area = self._inverse(-values * (1 + self.less_one) / self.less_one, k) + np.minimum(k, 0) - self._first
        return Solution(window, self._inverse(values, k) + (k < 0), area)


def _convolver(masses: Floats) -> Callable[[Floats], Floats]:
    """Convolve with these masses, and cut to their length; padding keeps anything from wrapping."""
    size = fft.next_fast_len(2 * masses.size, real=True)
    transform = fft.rfft(masses, size)
    return lambda other: fft.irfft(transform * fft.rfft(other, size), size)[: masses.size]


def _certain_zero(size: int) -> Floats:
    """The masses of a total that is always zero."""
    masses = np.zeros(size)
    masses[0] = 1.0
    return masses


def _power(masses: Floats, n: int) -> Floats:
    """The n-fold convolution, by repeated squaring."""
    if n == 0:
        return _certain_zero(masses.size)
    half = _power(masses, n // 2)
    square = _convolver(half)(half)
    return _convolver(masses)(square) if n % 2 else square


def _panjer(count: Frequency, masses: Floats) -> Floats:
    """Panjer's recursion: the total's masses g from the severity's f, where P(N = n) = (a + b / n) P(N = n - 1).

    g[k] = sum over j = 1..k of (a + b j / k) f[j] g[k - j], divided by 1 - a f[0].
    Panjer (1981), "Recursive evaluation of a family of compound distributions", ASTIN Bulletin 12.
    """
    if isinstance(count, Binomial):
        # The recursion has terms of both signs here and is unstable; the n-fold convolution is exact.
        return _power(count.p * masses + (1 - count.p) * _certain_zero(masses.size), count.n)
    if not isinstance(count, Poisson | NegativeBinomial):
        raise InputError("Panjer's recursion needs a poisson, negbin, binomial or fixed count; use fft")
    a, b = 0.0, count.mean
    if isinstance(count, NegativeBinomial):
        a = count.odds / (1 + count.odds)
        b = (count.size - 1) * a
    n = masses.size
    scale = 1 / (1 - a * masses[0])
    # Reversed, so that each sum is a dot product of contiguous slices.
    a_terms = a * scale * masses[::-1]
    b_terms = b * scale * (np.arange(n) * masses)[::-1].copy()
    # P(total = 0) underflows at large means, so the recursion starts from 1 and carries a log factor.
    total = _certain_zero(n)
    log_factor = float(count.log_pgf(-masses[1:].sum()))
    for k in range(1, n):
        b_sum = total[:k] @ b_terms[n - 1 - k : n - 1] / k
        a_sum = total[:k] @ a_terms[n - 1 - k : n - 1] if a else 0.0
        total[k] = b_sum + a_sum
        if total[k] > 1e200:
            # Rescale, and drop what would become subnormal and slow.
            total[: k + 1] = np.where(total[: k + 1] > 1e-60, total[: k + 1] / 1e200, 0.0)
            log_factor += math.log(1e200)
    return total * math.exp(log_factor)


def _series(count: Frequency, masses: Floats) -> Floats:
    """The sum over n of P(N = n) times the n-fold convolution, by Horner's rule."""
    law = count.law()
    fewest, most = int(law.ppf(1e-16)), int(law.isf(1e-16))
    if most - fewest > MOST_CONVOLUTIONS:
        raise InputError(f"convolution would take {most - fewest:,} steps at this frequency; use fft")
    add_loss = _convolver(masses)
    total = np.zeros(masses.size)
    for n in range(most, fewest - 1, -1):
        total = add_loss(total)
        total[0] += law.sf(n - 1) - law.sf(n)
    return _convolver(_power(masses, fewest))(total)


def _solver(name: str, compound: Callable[[Frequency, Floats], Floats]) -> Callable[[Lattice], Solution]:
    def solve(lattice: Lattice) -> Solution:
        if lattice.first < 0:
            raise InputError(f"{name} needs losses that are never negative; use fft, or add threshold = 0")
        totals = [compound(count, masses) for count, masses in lattice.compounds]
        combined = totals[0]
        for total in totals[1:]:
            combined = _convolver(combined)(total)
        return Solution.whole(0, 1 - np.cumsum(combined))

    return solve


ENGINES = {
    engine.name: engine
    for engine in (
        Engine("fft", Fourier.solve, 5e-5, 2**13, 2**23),
        Engine("frft", _FractionalFourier.solve, 1e-4, 2**12, 2**20),
        Engine("panjer", _solver("panjer", _panjer), 1e-4, 2**12, 2**18),
        Engine("convolution", _solver("convolution", _series), 5e-4, 2**11, 2**17),
    )
}

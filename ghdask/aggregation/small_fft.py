"""The transforms of `engines.Fourier`, compiled for small grids of losses that are never negative.

A bootstrap takes hundreds of thousands of them, and a library's FFT costs several times as much to call as to run.
The FFT is Cooley and Tukey's (1965) of radix 2, with a real sequence packed into a complex one of half its length
(Press and others, Numerical Recipes, third edition, 12.3.2). A spectrum is held as [real or imaginary, frequency].
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ghdask.aggregation.engines import Fourier, Spectrum
from ghdask.distributions.frequency import Frequency, NegativeBinomial
from ghdask.numerics import Floats, Words, kernel
from ghdask.sampling.elementary import atan, exp, expm1, log1p, sin_pi
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes, where

u64 = np.uint64


@kernel
def _fft(values: Spectrum, roots: Spectrum) -> None:
    """In place, of values in bit-reversed order. `roots` go half way round the unit circle."""
    size = values.size
    half = 1
    while half < size:
        for k in range(half):
            root = roots[k * (size // half)]
            for first in range(k, size, 2 * half):
                even, odd = values[u64(first)], root * values[u64(first + half)]
                values[u64(first)], values[u64(first + half)] = even + odd, even - odd
        half *= 2


@kernel
def _forward(tails: Floats, damping: Floats, less_one: Spectrum, roots: Spectrum, order: Words) -> Floats:
    size = tails.size
    packed = np.zeros(size, np.complex128)
    for j in range(size // 2):
        packed[order[j]] = complex(tails[2 * j] * damping[2 * j], tails[2 * j + 1] * damping[2 * j + 1])
    _fft(packed, roots)
    spectrum = np.empty((2, size + 1))
    for k in range(size + 1):
        here, mirrored = packed[u64(k & (size - 1))], packed[u64(-k & (size - 1))].conjugate()
        value = 0.5 * less_one[k] * (here + mirrored - 1j * roots[k] * (here - mirrored))
        spectrum[0, k], spectrum[1, k] = value.real, value.imag
    return spectrum


@kernel
def _backward(spectrum: Floats, damping: Floats, per_less_one: Spectrum, roots: Spectrum, order: Words) -> Floats:
    size = damping.size
    packed = np.empty(size, np.complex128)
    for k in range(size):
        here = complex(spectrum[0, k], spectrum[1, k]) * per_less_one[k]
        mirrored = (complex(spectrum[0, size - k], spectrum[1, size - k]) * per_less_one[size - k]).conjugate()
        # The inverse transform is the conjugate of the conjugate's transform.
        packed[order[k]] = (here + mirrored + 1j * roots[k].conjugate() * (here - mirrored)).conjugate()
    _fft(packed, roots)
    tails = np.empty(size)
    for j in range(size // 2):
        tails[2 * j], tails[2 * j + 1] = packed[j].real, -packed[j].imag
    return tails / (2 * size * damping)


@on_arrays
def _scaled_log1p(real: Lanes, imaginary: Lanes, factor: Lanes, scale: Lanes) -> tuple[Lanes, Lanes]:
    """scale * ln(1 + factor * z), where factor * z has no negative real part."""
    a, b = factor * real, factor * imaginary
    return 0.5 * scale * log1p(a * (2 + a) + b * b), scale * atan(b / (1 + a))


@on_arrays
def _expm1(real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes]:
    """exp(a + ib) - 1 = (exp(a) - 1) - 2 exp(a) sin^2(b / 2) + 2i exp(a) sin(b / 2) cos(b / 2)."""
    turns = imaginary * (0.5 / math.pi)
    turns = turns - (turns + 0.5).floor()
    sine, cosine = sin_pi(abs(turns)), sin_pi(0.5 - abs(turns))
    twice = 2 * exp(real) * sine
    return expm1(real) - twice * sine, twice * where(turns < 0, -cosine, cosine)


class SmallFourier(NamedTuple):
    """For a number of points that is a power of two."""

    damping: Floats
    less_one: Spectrum
    per_less_one: Spectrum
    roots: Spectrum
    order: Words

    def pgf_less_one(self, tails: Floats) -> Floats:
        """P(z) - 1, from P(X > k) at each point."""
        return _forward(tails, self.damping, self.less_one, self.roots, self.order)

    def log_pgf(self, count: Frequency, tails: Floats) -> Floats:
        """Of one compound distribution."""
        spectrum = self.pgf_less_one(tails)
        parts = spectrum[0], spectrum[1]
        if isinstance(count, NegativeBinomial):  # As its own `log_pgf`, in a tenth of the time.
            _scaled_log1p(*parts, -count.odds, -count.size, out=parts)
            return spectrum
        with np.errstate(all="ignore"):
            logs = count.log_pgf(parts[0] + 1j * parts[1])
        return np.array([logs.real, logs.imag])

    def survival(self, logs: Floats) -> Floats:
        """P(total > k) at each point, from ln P(z), which is used up."""
        parts = logs[0], logs[1]
        _expm1(*parts, out=parts)
        return _backward(logs, self.damping, self.per_less_one, self.roots, self.order)


@lru_cache(maxsize=8)
def small_fourier(points: int) -> SmallFourier:
    fourier = Fourier(0, points)
    roots = np.exp(-1j * np.pi * np.arange(points + 1) / points)
    # To reverse the axes of a 2 x 2 x ... array is to reverse the bits of its index.
    order = np.arange(points, dtype=np.uint64).reshape([2] * (points.bit_length() - 1)).T.ravel()
    return SmallFourier(fourier.damping, fourier.less_one, 1 / fourier.less_one, roots, order)

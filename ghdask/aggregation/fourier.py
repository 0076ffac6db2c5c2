"""Totals by Fourier inversion.

Both engines invert the transform of the survival function, (1 - pgf) / (1 - z), not of the masses: its
rounding error and its aliasing then shrink with the tail. z lies inside the unit circle (exponential
tilting), which damps what wraps round from beyond the period.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, special

from ghdask.aggregation.lattice import Lattice, Solution
from ghdask.numerics import Floats


def _less_one(period: int, tilt: float) -> Any:
    """z - 1 at each frequency."""
    return special.expm1(-(tilt + 2j * np.pi * np.arange(period // 2 + 1)) / period)


_small_less_one = lru_cache(maxsize=8)(_less_one)


def _survival_transform(
    lattice: Lattice, period: int, tilt: float, transform: Callable[[Floats], Any]
) -> tuple[Any, Any]:
    less_one = (_small_less_one if period <= 2**17 else _less_one)(period, tilt)
    damping = np.exp(-tilt / period * np.arange(lattice.first, lattice.points))
    with np.errstate(all="ignore"):
        logs = sum(count.log_pgf(less_one * transform(lattice.tails(m) * damping)) for count, m in lattice.parts)
    # Most frequencies of a large total have died out, and expm1 is the slowest step.
    alive, values = np.real(logs) > -40, np.full(less_one.size, -1 + 0j)
    values[alive] = special.expm1(np.asarray(logs)[alive])
    return values / less_one, less_one


def by_fft(lattice: Lattice) -> Solution:
    period, tilt = 2 * lattice.points, 16.0

    def transform(sequence: Floats) -> Any:
        # Negative points wrap round to the end of the period.
        zero = -lattice.first
        return fft.rfft(np.concatenate([sequence[zero:], np.zeros(period - sequence.size), sequence[:zero]]))

    k = np.arange(lattice.first, lattice.last + 1)
    values = fft.irfft(_survival_transform(lattice, period, tilt, transform)[0], period)
    return Solution.whole(lattice, values[k] * np.exp(tilt / period * k) + (k < 0))


def by_fractional_fft(lattice: Lattice) -> Solution:
    """Chirp-z transforms free the period from the grid's length, and give only the window."""
    from scipy.signal import zoom_fft

    period, tilt = 3 * lattice.points, 24.0
    frequencies, k = np.arange(period // 2 + 1), np.arange(lattice.window, lattice.last + 1)

    def transform(sequence: Floats) -> Any:
        values = zoom_fft(sequence, [0, frequencies.size], frequencies.size, fs=period)
        return values * np.exp(-2j * np.pi * (frequencies * lattice.first % period) / period)

    def inverse(values: Any) -> Floats:
        values = np.conj(values) * np.where(frequencies % (period // 2) == 0, 1, 2)
        return zoom_fft(values, [k[0], k[-1] + 1], k.size, fs=period).real / period * np.exp(tilt / period * k)

    values, less_one = _survival_transform(lattice, period, tilt, transform)
    # A running sum multiplies the transform by z / (1 - z).
    area = inverse(-values * (1 + less_one) / less_one) + np.minimum(k, 0) - lattice.first
    return Solution(lattice.window, inverse(values) + (k < 0), area)

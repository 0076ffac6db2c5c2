"""Gauss-Legendre integration, and inversion of a monotone function."""

import math
from collections.abc import Callable

import numpy as np

from ghdask.numerics import Floats, Ints

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_OCTAVES = 64


def panel_integrals(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    half = np.diff(edges)[:, None] / 2
    with np.errstate(all="ignore"):
        return (function(edges[:-1, None] + half * (1 + _NODES)) * np.abs(half) * _WEIGHTS).sum(axis=1)


def tail_integral(function: Callable[[Floats], Floats], low: float, high: float) -> float:
    """Integrate over tail probabilities in [low, high], an octave at a time, as 0 may be singular."""
    if high <= low:
        return 0.0
    if low > 0:
        octaves = math.ceil(math.log2(high) - math.log2(low))
        return float(panel_integrals(function, np.geomspace(low, high, octaves + 2)).sum())
    total = 0.0
    while True:
        edges = high * 0.5 ** np.arange(_OCTAVES + 1)
        parts = panel_integrals(function, edges)
        if not np.isfinite(parts).all():
            return math.copysign(math.inf, parts[~np.isfinite(parts)][0])
        total += float(parts.sum())
        if abs(parts[-1]) <= 1e-18 * abs(total):
            return total
        high = edges[-1]
        if high < 1e-270:
            # Only a power tail is left this far out, and its octaves form a geometric series.
            ratio = float(parts[-1] / parts[-2])
            return total + float(parts[-1]) * (ratio / (1 - ratio) if ratio < 1 - 1e-9 else math.inf)


def to_ordinals(x: Floats) -> Ints:
    """Number the floats in order, so that neighbours differ by one."""
    bits = np.ascontiguousarray(x).view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def from_ordinals(ordinals: Ints) -> Floats:
    return np.where(ordinals < 0, np.iinfo(np.int64).min - ordinals, ordinals).view(np.float64)


def first_reaching(rising: Callable[[Floats], Floats], target: Floats, low: Floats, high: Floats) -> Floats:
    """The smallest float in [low, high] where `rising` reaches `target`; exact at atoms and gaps."""
    left, right = to_ordinals(low), to_ordinals(high)
    active = np.flatnonzero(left < right)
    while active.size:
        a, b = left[active], right[active]
        middle = (a >> 1) + (b >> 1) + (a & b & 1)
        reached = rising(from_ordinals(middle)) >= target[active]
        left[active] = np.where(reached, a, middle + 1)
        right[active] = np.where(reached, middle, b)
        active = active[left[active] < right[active]]
    return from_ordinals(right)

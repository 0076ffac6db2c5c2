"""exp and log of one number, for the likelihood's loops. They are right to about two units in the last place.

The C library's versions would keep those loops from vectorising, and their last bits differ between systems. The
formulas of sampling/elementary.py are quicker still, but a search would carry their other last bits into released fits.
Subnormal numbers count as zero.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ghdask.numerics import inlined

# ln 2 in two parts; whole multiples of the first are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, which the low bits then hold.
_ROUNDER = 1.5 * 2.0**52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _reinterpret(source: Any, target: Any) -> Callable[[Any], Any]:
    """A compiled function that reads the same 64 bits as another type."""

    def typing(_context: Any, _value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typing)


_bits_of = _reinterpret(types.float64, types.int64)
_float_of = _reinterpret(types.int64, types.float64)


@inlined
def exp(x: float) -> float:
    """With x = k ln 2 + r and |r| <= ln(2) / 2, exp(x) = 2^k (1 + rest), where the rest is exp(r) - 1."""
    bounded = -708.0 if x < -708.0 else 709.0 if x > 709.0 else x
    shifted = bounded * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = (bounded - k * _LN2_HIGH) - k * _LN2_LOW
    # Taylor's series, in groups that the processor can work on side by side.
    r2 = r * r
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    rest = r + r2 * (low + (r2 * r2) * (middle + (r2 * r2) * high))
    # 2^k is the float whose exponent field holds k + 1023.
    scale = _float_of((_bits_of(shifted) + 1023) << 52)
    # Selections, not branches: an early return would keep the caller's loop from being vectorised.
    return 0.0 if x < -708.0 else math.inf if x > 709.0 else scale * (1 + rest)


@inlined
def log(x: float) -> float:
    """With x = 2^k (1 + f) and 1 + f between sqrt(1/2) and sqrt(2), ln x = k ln 2 + ln(1 + f)."""
    bits = _bits_of(x)
    power = (bits - _ROOT_HALF) >> 52
    f = _float_of(bits - (power << 52)) - 1
    # The power as a float, without the conversion that few CPUs can vectorise.
    k = _float_of(_bits_of(_ROUNDER) + power) - _ROUNDER
    # ln(1 + f) = 2 artanh(s) = 2 s + s * series, and 2 s = f - s f.
    s = f / (2 + f)
    z = s * s
    z2 = z * z
    low = (2 / 3 + z * (2 / 5)) + z2 * (2 / 7 + z * (2 / 9))
    middle = (2 / 11 + z * (2 / 13)) + z2 * (2 / 15 + z * (2 / 17))
    series = z * (low + (z2 * z2) * (middle + (z2 * z2) * (2 / 19 + z * (2 / 21))))
    value = k * _LN2_HIGH + (f - (s * (f - series) - k * _LN2_LOW))
    special = math.inf if x == math.inf else -math.inf if x >= 0 else math.nan
    return value if (x >= 2.0**-1022) & (x < math.inf) else special

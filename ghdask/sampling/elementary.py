"""exp, log, sin and atan as formulas, right to about 1e-14.

The C library's versions cannot be vectorised, and their last bits differ between systems. These take only exactly
rounded steps, so they give the same bits everywhere. They spend nothing on special cases: exp stops at exp(709), and
the logarithms of zero and infinity are about -709 and 709. NaN stays NaN.
"""

import math
from collections.abc import Sequence

import numpy as np

from ghdask.sampling.lanes import Lanes, where

LN2 = math.log(2)
# Adding this rounds to a whole number k, and leaves k + 1023 in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The bits of 1.0 and of 2^52.
_ONE, _TWO_TO_52 = 1023 << 52, (1023 + 52) << 52

# From scripts/fit_series.py: (exp(r) - 1 - r) / r^2, and (2 artanh(s) - 2 s) / s^3 in powers of s^2.
EXP_SERIES = [
    0.5, 0.16666666666648303, 0.041666666666651364, 0.008333333353717156,
    0.0013888888905871347, 0.0001984120875699232, 2.4801536409064087e-05, 2.7625102005388108e-06,
    2.761379555451986e-07,
]  # fmt: skip
ARTANH_SERIES = [
    0.6666666666666208, 0.40000000011206505, 0.2857142413832416, 0.22222862280108716,
    0.18140193802865992, 0.16621817152858928,
]  # fmt: skip
# Taylor's, of sin(pi x) / x and of atan(x) / x, in powers of x^2.
_SINE_SERIES = [(-1) ** (n // 2) * math.prod([math.pi] * n) / math.factorial(n) for n in range(1, 21, 2)]
_ATAN_SERIES = [(-1) ** (n // 2) / n for n in range(1, 21, 2)]


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """The constant comes first. Terms are taken in groups of four, which the processor can work on side by side."""
    square = x * x
    terms = [x.filled(coefficient) for coefficient in coefficients]
    for power in (x, square):
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [pair[0] + power * pair[1] if len(pair) == 2 else pair[0] for pair in pairs]
    value = terms.pop()
    for term in reversed(terms):
        value = term + (square * square) * value
    return value


def exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """(scale, rest), where exp(x) = scale * (1 + rest) and the scale is a power of two, or 0.

    With x = k ln 2 + r and |r| <= ln(2) / 2, the scale is 2^k and the rest is exp(r) - 1.
    """
    bounded = x.at_least(-709.0).at_most(709.0)
    shifted = bounded * (1 / LN2) + _ROUNDER
    r = bounded - (shifted - _ROUNDER) * LN2
    # 2^k is the float whose exponent field holds k + 1023. At the lower bound that is the float 0.
    scale = (shifted.reinterpreted() << 52).reinterpreted()
    return scale, r + (r * r) * polynomial(r, EXP_SERIES)


def exp(x: Lanes) -> Lanes:
    scale, rest = exp_parts(x)
    return scale * (1 + rest)


def expm1(x: Lanes) -> Lanes:
    scale, rest = exp_parts(x)
    return scale * rest + (scale - 1)


def log(x: Lanes, less_one: Lanes | None = None) -> Lanes:
    """With x = 2^k (1 + f) and 1 + f between sqrt(1/2) and sqrt(2), ln x = k ln 2 + ln(1 + f).

    `less_one` is x - 1, for a caller that has it more precisely than x does.
    """
    bits = x.reinterpreted() + (_ONE - _ROOT_HALF)
    f = ((bits & ((1 << 52) - 1)) + _ROOT_HALF).reinterpreted() - 1
    # The power as a float, without the conversion that few CPUs can vectorise.
    k = ((bits >> 52) | _TWO_TO_52).reinterpreted() - (2.0**52 + 1023)
    if less_one is not None:
        f = where(k.equals(0), less_one, f)
    # ln(1 + f) = 2 artanh(s).
    s = f / (2 + f)
    value = k * LN2 + s * polynomial(s * s, [2.0, *ARTANH_SERIES])
    # ln x is below x, so this changes nothing but to hand on a NaN.
    return where(value < x, value, x)


def log1p(x: Lanes) -> Lanes:
    return log(1 + x, less_one=x)


def sin_pi(x: Lanes) -> Lanes:
    """sin(pi x), for x from 0 to 1."""
    x = x.at_most(1 - x)
    return x * polynomial(x * x, _SINE_SERIES)


def atan(x: Lanes) -> Lanes:
    """Three halvings of the angle, by tan(a / 2) = tan(a) / (1 + sec(a)), bring it within pi / 16."""
    for _ in range(3):
        x = x / (1 + (1 + x * x).sqrt())
    return 8 * x * polynomial(x * x, _ATAN_SERIES)

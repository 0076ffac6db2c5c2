"""Uniforms as x = -ln u, which keeps relative precision near both 0 and 1, and safe logarithms."""

import math

import numpy as np

from ghdask.numerics import Floats, inlined, kernel

LN2 = math.log(2)
# u stays within 2^-64 of either end, as it does in the random streams.
LEAST, MOST = 2.0**-64, 64 * LN2


@inlined
def flip(x: float) -> float:
    """-ln(1 - u), given -ln u."""
    return -math.log(-math.expm1(-x)) if x < LN2 else -math.log1p(-math.exp(-x))


@inlined
def softplus(v: float) -> float:
    return v if v > 37 else math.log1p(math.exp(v))


@inlined
def log_expm1(v: float) -> float:
    return v if v > 37 else math.log(math.expm1(v))


@inlined
def log_of_tail(tail: float) -> float:
    return -math.log1p(-tail) if tail > 0 else -math.log(-tail)


@inlined
def tail_of_log(x: float) -> float:
    return -math.expm1(-max(x, LEAST)) if x < LN2 else -math.exp(-x)


@kernel
def to_logs(tails: Floats) -> Floats:
    out = np.empty(tails.size)
    for i in range(tails.size):
        out[i] = log_of_tail(tails[i])
    return out


@kernel
def to_tails(x: Floats) -> Floats:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = tail_of_log(x[i])
    return out


@kernel
def flipped(x: Floats) -> Floats:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = flip(x[i])
    return out

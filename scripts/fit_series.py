"""Print the series of ghdask/sampling/elementary.py and normal.py. Each interpolates at Chebyshev's nodes."""

import mpmath as mp

from ghdask.sampling.elementary import ARTANH_SERIES, EXP_SERIES
from ghdask.sampling.normal import QUANTILE_GAP, SCALED_TAIL

mp.mp.dps = 50


def exp_rest(r):
    return mp.hyp1f1(1, 3, r) / 2


def artanh_rest(square):
    return mp.hyp2f1(1, 1.5, 2.5, square) * 2 / 3


def scaled_tail(s):
    z = SCALED_TAIL.b / (s - SCALED_TAIL.a) - SCALED_TAIL.c
    return mp.ncdf(-z) * mp.exp(z * z / 2)


def quantile_gap(s):
    t = QUANTILE_GAP.b / (s - QUANTILE_GAP.a) - QUANTILE_GAP.c
    return t - mp.sqrt(2) * mp.erfinv(1 - 2 * mp.exp(-t * t / 2))


for function, span, present in [
    (exp_rest, [-mp.log(2) / 2, mp.log(2) / 2], EXP_SERIES),
    (artanh_rest, [0, (3 - 2 * mp.sqrt(2)) ** 2], ARTANH_SERIES),
    (scaled_tail, [-1, 1], SCALED_TAIL.terms),
    (quantile_gap, [-1, 1], QUANTILE_GAP.terms),
]:
    terms, error = mp.chebyfit(function, span, len(present), error=True)
    print(f"{function.__name__}, within {float(error):.1e}:\n{[float(term) for term in reversed(terms)]}")

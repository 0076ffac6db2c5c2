"""Frank: (1 - h) / h = exp(theta (u - v)) expm1(-theta (1 - v)) / expm1(-theta v)."""

import numpy as np

from ghdask.dependence.logs import log_of, log_of_tail
from ghdask.dependence.pairs.family import PairFamily
from ghdask.numerics import Floats, kernel
from ghdask.sampling.elementary import exp, expm1, log1p


@kernel
def _h(x: Floats, y: Floats, theta: float) -> Floats:
    out, theta = np.empty(x.size), theta if theta else 1e-100
    for i in range(x.size):
        v = exp(-y[i])
        odds = expm1(theta * expm1(-y[i])) / expm1(-theta * v)
        out[i] = log1p(exp(theta * (exp(-x[i]) - v)) * odds)
    return out


@kernel
def _inverse(x: Floats, w: Floats, theta: float) -> Floats:
    out, theta = np.empty(x.size), theta if theta else 1e-100
    rise, fall, middle, up, down = expm1(theta), expm1(-theta), abs(expm1(theta / 2)), exp(theta), exp(-theta)
    for i in range(x.size):
        odds = expm1(w[i]) * exp(-theta * exp(-x[i]))
        # Solve for whichever of v and 1 - v is the smaller: exp(theta (1 - v)) or exp(-theta v).
        upper = abs(rise * odds / (1 + odds)) < middle
        change = (rise * odds if upper else fall) / (1 + odds)
        whole = (1 + up * odds if upper else down + odds) / (1 + odds)
        tail = abs(log_of(whole, -change) / theta)
        out[i] = log_of_tail(tail if upper else -tail)
    return out


FRANK = PairFamily("frank", {"theta": (-35, 35)}, _h, _inverse, rotates=False)

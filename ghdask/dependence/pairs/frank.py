"""Frank: (1 - h) / h = exp(theta (u - v)) expm1(-theta (1 - v)) / expm1(-theta v)."""

import math

import numpy as np

from ghdask.dependence.pairs.family import PairFamily
from ghdask.numerics import Floats, kernel


@kernel
def _h(x: Floats, y: Floats, theta: float) -> Floats:
    out, theta = np.empty(x.size), theta if theta else 1e-100
    for i in range(x.size):
        v = math.exp(-y[i])
        odds = math.expm1(theta * math.expm1(-y[i])) / math.expm1(-theta * v)
        out[i] = math.log1p(math.exp(theta * (math.exp(-x[i]) - v)) * odds)
    return out


@kernel
def _inverse(x: Floats, w: Floats, theta: float) -> Floats:
    out, theta = np.empty(x.size), theta if theta else 1e-100
    rise, fall = math.expm1(theta), math.expm1(-theta)
    for i in range(x.size):
        odds = math.expm1(w[i]) * math.exp(-theta * math.exp(-x[i]))
        # Solve for whichever of v and 1 - v is the smaller.
        upper = abs(rise * odds / (1 + odds)) < abs(math.expm1(theta / 2))
        change = rise * odds / (1 + odds) if upper else fall / (1 + odds)
        whole = (
            (1 + math.exp(theta) * odds if upper else math.exp(-theta) + odds) / (1 + odds) if change < -0.5 else 1.0
        )
        tail = abs((math.log(whole) if change < -0.5 else math.log1p(change)) / theta)
        out[i] = -math.log1p(-tail) if upper else -math.log(tail)
    return out


FRANK = PairFamily("frank", {"theta": (-35, 35)}, _h, _inverse, rotates=False)

"""Clayton, with the generator u^-theta - 1, and BB1, which raises that generator to the power delta."""

import numpy as np

from ghdask.dependence.logs import log_expm1, softplus
from ghdask.dependence.pairs.family import PairFamily
from ghdask.numerics import Floats, kernel


@kernel
def _clayton(x: Floats, y: Floats, theta: float) -> Floats:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = (1 + 1 / theta) * softplus(log_expm1(theta * y[i]) - theta * x[i])
    return out


@kernel
def _clayton_inverse(x: Floats, w: Floats, theta: float) -> Floats:
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = softplus(theta * x[i] + log_expm1(w[i] * theta / (1 + theta))) / theta
    return out


@kernel
def _bb1(x: Floats, y: Floats, theta: float, delta: float) -> Floats:
    out, theta = np.empty(x.size), max(theta, 1e-12)
    for i in range(x.size):
        given = log_expm1(theta * x[i])
        growth = softplus(delta * (log_expm1(theta * y[i]) - given))
        out[i] = (1 - 1 / delta) * growth + (1 + 1 / theta) * softplus(given - theta * x[i] + log_expm1(growth / delta))
    return out


CLAYTON = PairFamily("clayton", {"theta": (1e-10, 28)}, _clayton, _clayton_inverse)
BB1 = PairFamily("bb1", {"theta": (0, 7), "delta": (1, 7)}, _bb1)

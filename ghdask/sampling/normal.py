"""The standard normal's tail and quantile as formulas, right to about 1e-13 as far as the random streams reach.

Each is its leading term, and a smooth rest that scripts/fit_series.py has fitted:

    P(Z > z) = exp(-z^2 / 2) * SCALED_TAIL(z)
    the z with P(Z > z) = p is t - QUANTILE_GAP(t),   where t = sqrt(-2 ln p)
"""

from typing import NamedTuple

from ghdask.sampling.elementary import exp, log, polynomial
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes, where
from ghdask.sampling.streams import SMALLEST_TAIL

# That of the smallest tail.
FARTHEST_SCORE = 9.080155124873613


class _Series(NamedTuple):
    """A polynomial in a + b / (x + c), which runs from 1 to -1 over the range of x."""

    a: float
    b: float
    c: float
    terms: list[float]

    def at(self, x: Lanes) -> Lanes:
        return polynomial(self.a + self.b / (x + self.c), self.terms)


SCALED_TAIL = _Series(-2.08, 15.4, 5.0, [
    0.1458469688290848, 0.17209886328248358, 0.10493544547143696, 0.050885040208253844,
    0.019414753716428583, 0.005618931049844392, 0.0011183726790505264, 0.00010286698915895543,
    -1.5536840790215972e-05, -5.841863782943571e-06, -9.502877820501599e-08, 2.2448525126379907e-07,
    1.6719790811627386e-08, -9.315071331474172e-09, -7.609504107721845e-10, 3.7858913085622554e-10,
])  # fmt: skip
QUANTILE_GAP = _Series(-1.88, 10.59, 2.5, [
    0.6951990695735768, 0.3973518077038206, 0.05670713407425507, 0.020908628300323594,
    0.004430637394819898, 0.0020845956443221966, 0.0005048124471076399, 0.0002636574156843355,
    6.18790325788552e-05, 3.731351149019359e-05, 7.944519030725766e-06, 5.712779296474971e-06,
    1.029134362354779e-06, 8.979981690680165e-07, 8.49668703292486e-08, 1.9757778498668137e-07,
    3.329741462020198e-08, -7.900813936971938e-10, -8.656056764802975e-09, 1.6918946408124883e-08,
])  # fmt: skip


@on_arrays
def normal_tails(score: Lanes) -> Lanes:
    """The signed tails of normal scores."""
    z = abs(score).at_most(FARTHEST_SCORE)
    size = (exp(-0.5 * z * z) * SCALED_TAIL.at(z)).at_most(0.5)
    return where(score < 0, -size, size)


@on_arrays
def normal_scores(tail: Lanes) -> Lanes:
    """The inverse of `normal_tails`."""
    t = (-2 * log(abs(tail).at_least(SMALLEST_TAIL))).sqrt()
    z = t - QUANTILE_GAP.at(t)
    return where(tail < 0, -z, z)

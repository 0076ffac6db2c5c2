"""A bivariate family is its h-function, P(V <= v | U = u), and the inverse of that in v. Both map signed tails.

Each family's file calls the three `given`, `target` and `conditional`. Their logarithms are x = -ln u, y = -ln v and
w = -ln h. An Archimedean copula with the generator phi, and its inverse psi, has

    h = psi'(a + b) / psi'(a),   where a = phi(u) and b = phi(v),
    Kendall's tau = 1 + 4 * integral of phi / phi' over [0, 1].

The families and their parameters are those of Joe, Dependence Modeling with Copulas (2014).
"""

from collections.abc import Callable
from dataclasses import dataclass

from ghdask.numerics import Floats

# (given, target, *parameters) to the conditional; an inverse takes the conditional and gives the target.
HFunction = Callable[..., Floats]
# Kendall's tau, and the coefficients of lower and upper tail dependence.
Strength = tuple[float, float, float]


def unit_integral(function: Callable[[float], float]) -> float:
    from scipy.integrate import quad

    return float(quad(function, 0, 1, epsabs=1e-12, epsrel=1e-12, limit=200, full_output=True)[0])


def clayton_tail(theta: float) -> float:
    """The lower tail dependence of Clayton's copula."""
    return 2 ** (-1 / theta) if theta > 0 else 0.0


def gumbel_tail(theta: float) -> float:
    """The upper tail dependence of Gumbel's copula."""
    return 2 - 2 ** (1 / theta)


@dataclass(frozen=True)
class PairFamily:
    name: str
    # Each parameter's range. They are pyvinecopulib's, so that whatever it fits can be declared.
    bounds: dict[str, tuple[float, float]]
    # From the parameters, unrotated.
    strength: Callable[..., Strength]
    h: HFunction
    inverse: HFunction
    rotates: bool = True
    # Whether those two map normal scores, in place of signed tails.
    takes_scores: bool = False
    # The parameters of the same copula with its arguments exchanged.
    exchanged: Callable[[tuple[float, ...]], tuple[float, ...]] = tuple

"""Tawn: -ln C = (1 - psi1) x + (1 - psi2) y + ((psi1 x)^theta + (psi2 y)^theta)^(1 / theta).

Gumbel is the case psi1 = psi2 = 1.
"""

import math

from ghdask.copulas.pairs.family import PairFamily, Strength, gumbel_tail, unit_integral
from ghdask.copulas.pairs.roots import Derivatives, bracketed_root, convex_root
from ghdask.copulas.uniforms import (
    LEAST,
    MOST,
    log_expm1,
    log_of_tail,
    sides_of_log,
    sides_of_tail,
    softplus,
    tail_of_log,
)
from ghdask.sampling.elementary import exp, expm1, log, log1p
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes, where


@on_arrays
def _gumbel(given: Lanes, target: Lanes, theta: Lanes) -> Lanes:
    """With r = ln(1 + (y / x)^theta) / theta, w = x (exp(r) - 1) + (theta - 1) r."""
    x, y = log_of_tail(given), log_of_tail(target)
    r = softplus(theta * log(y / x)) / theta
    return tail_of_log(x * expm1(r) + (theta - 1) * r)


@on_arrays
def _gumbel_inverse(given: Lanes, conditional: Lanes, theta: Lanes) -> Lanes:
    x, w = log_of_tail(given), log_of_tail(conditional)

    def equation(r: Lanes) -> Derivatives:
        rise = x * expm1(r)
        return Derivatives(rise + (theta - 1) * r - w, x + rise + (theta - 1), x + rise)

    # Both lie above the root: where the tangent at zero reaches w, and where the first term alone does.
    r = convex_root(equation, (w / (x + (theta - 1))).at_most(log1p(w / x)))
    return tail_of_log(x * exp(log_expm1(theta * r) / theta))


def _tawn_terms(x: Lanes, y: Lanes, z: Lanes, psi1: Lanes, psi2: Lanes, theta: Lanes) -> Derivatives:
    """w, and its derivatives in z = theta ln(psi2 y / (psi1 x)). With r = ln(1 + exp(z)) / theta,

    w = (1 - psi2) y + psi1 x (exp(r) - 1) - ln(1 - psi1 + psi1 exp((1 - theta) r)).
    """
    per_theta = 1 / theta
    r = softplus(z) * per_theta
    below = 1 / (1 + exp(z))
    r_slope = where(z > 37, 1, exp(z) * below) * per_theta
    r_curvature = r_slope * below

    first = (1 - psi2) * y
    second = psi1 * x * expm1(r)
    decay, fall = sides_of_log(((theta - 1) * r).at_most(700))
    inside = 1 - psi1 + psi1 * decay
    third = -log(inside, less_one=-psi1 * fall)

    # The derivatives of the last two terms in r.
    share = psi1 * decay / inside
    slope = psi1 * x + second + (theta - 1) * share
    curvature = psi1 * x + second - (theta - 1) * (theta - 1) * share * (1 - share)
    return Derivatives(
        first + second + third,
        first * per_theta + slope * r_slope,
        first * per_theta * per_theta + curvature * r_slope * r_slope + slope * r_curvature,
    )


def _is_independent(psi1: Lanes, psi2: Lanes, theta: Lanes) -> Lanes:
    """The formulas have a limit there, but no value."""
    return (psi1 * psi2 < 1e-100) | theta.equals(1)


@on_arrays
def _tawn(given: Lanes, target: Lanes, psi1: Lanes, psi2: Lanes, theta: Lanes) -> Lanes:
    x, y = log_of_tail(given), log_of_tail(target)
    w = _tawn_terms(x, y, theta * log(psi2 * y / (psi1 * x)), psi1, psi2, theta).value
    return where(_is_independent(psi1, psi2, theta), target, tail_of_log(w))


def _tawn_start(x: Lanes, conditional: Lanes, psi1: Lanes, psi2: Lanes, theta: Lanes) -> Lanes:
    """The least z at which one term alone reaches w.

    The third term levels off at -ln(1 - psi1), from about z = 0. Where w is more, the others make up only the rest.
    """
    w = log_of_tail(conditional)
    _, above_h = sides_of_tail(conditional)
    rest = w + log1p(-psi1)
    is_level = rest > 0
    goal = where(is_level, rest, w)
    by_third = where(is_level, math.inf, -log1p((-above_h / psi1).at_least(-1)) / (theta - 1))
    by_first = theta * log(goal * psi2 / ((1 - psi2) * psi1 * x))
    z = by_first.at_most(log_expm1(theta * log1p(goal / (psi1 * x)).at_most(by_third)))
    return where(is_level, z.at_least(0), z)


@on_arrays
def _tawn_inverse(given: Lanes, conditional: Lanes, psi1: Lanes, psi2: Lanes, theta: Lanes) -> Lanes:
    x, w = log_of_tail(given), log_of_tail(conditional)

    def y_at(z: Lanes) -> Lanes:
        return psi1 / psi2 * x * exp(z * (1 / theta))

    def equation(z: Lanes) -> Derivatives:
        """Of ln w, which is nearer to a straight line than w is. Near the root, 2 (a - b) / (a + b) is ln(a / b).

        All three are multiplied by the same factor, which changes no step, and spares the divisions.
        """
        value, slope, curvature = _tawn_terms(x, y_at(z), z, psi1, psi2, theta)
        both = value + w
        return Derivatives(
            2 * (value - w) * value * value, slope * value * both, (curvature * value - slope * slope) * both
        )

    # These hold for any x and y that the streams reach. An empty bracket ends the search at once.
    low, high = (theta * log(psi2 / psi1 * ratio) for ratio in (LEAST / MOST, MOST / LEAST))
    high = where(_is_independent(psi1, psi2, theta), low, high)
    start = _tawn_start(x, conditional, psi1, psi2, theta).at_least(low).at_most(high)
    y = y_at(bracketed_root(equation, start, low, high))
    return where(_is_independent(psi1, psi2, theta), conditional, tail_of_log(y))


def _exchange(parameters: tuple[float, ...]) -> tuple[float, ...]:
    psi1, psi2, theta = parameters
    return psi2, psi1, theta


def _gumbel_strength(theta: float) -> Strength:
    return 1 - 1 / theta, 0.0, gumbel_tail(theta)


def _tawn_strength(psi1: float, psi2: float, theta: float) -> Strength:
    """Tau is the integral of t (1 - t) A'' / A, for the Pickands function A, after a change of variable."""
    if not psi1 or not psi2:
        return 0.0, 0.0, 0.0
    first, second = 1 / psi1 - 1, 1 / psi2 - 1
    tau = (1 - 1 / theta) * unit_integral(
        lambda p: 1 / (1 + first * p ** (1 / theta) + second * (1 - p) ** (1 / theta))
    )
    return tau, 0.0, psi1 + psi2 - (psi1**theta + psi2**theta) ** (1 / theta)


GUMBEL = PairFamily("gumbel", {"theta": (1, 50)}, _gumbel_strength, _gumbel, _gumbel_inverse)
TAWN = PairFamily(
    "tawn",
    {"psi1": (0, 1), "psi2": (0, 1), "theta": (1, 60)},
    _tawn_strength,
    _tawn,
    _tawn_inverse,
    exchanged=_exchange,
)

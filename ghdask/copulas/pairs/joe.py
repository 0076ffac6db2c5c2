"""Joe, with the generator -ln(1 - (1 - u)^theta), and the BB6, BB7 and BB8 families built on it.

Write U = (1 - u)^theta and V = (1 - v)^theta, so that Joe's generator is a = -ln(1 - U) at u and b = -ln(1 - V) at v.
Each family's h-function rests on some amount c and its *stretch* r, which determine each other:

    exp(c) - 1 = U (exp(r) - 1)

With theta at most 8, as in the BB families, U and V stay above 1e-155. Joe's own can underflow.
"""

import math

from ghdask.copulas.pairs.family import PairFamily, Strength, clayton_tail, gumbel_tail, unit_integral
from ghdask.copulas.pairs.roots import Derivatives, blend_root, convex_root
from ghdask.copulas.uniforms import (
    flip,
    log1p_scaled_expm1,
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
from ghdask.sampling.streams import SMALLEST_TAIL


def _log_of_power(tail: Lanes, theta: Lanes) -> Lanes:
    """-ln U."""
    return theta * log_of_tail(-tail)


def _tail_of_power(log_of_power: Lanes, theta: Lanes) -> Lanes:
    """The inverse of `_log_of_power`."""
    return -tail_of_log(log_of_power / theta)


def _stretch(c: Lanes, power: Lanes) -> Lanes:
    return log1p(expm1(c) / power)


@on_arrays
def _joe(given: Lanes, target: Lanes, theta: Lanes) -> Lanes:
    """h = (1 - V) (1 + V (1 / U - 1))^(1 / theta - 1). So with c = b, w = (1 - 1 / theta) r + c / theta."""
    of_u, of_v = _log_of_power(given, theta), _log_of_power(target, theta)
    return tail_of_log(flip(of_v) + (1 - 1 / theta) * log1p_scaled_expm1(-of_v, of_u))


@on_arrays
def _joe_inverse(given: Lanes, conditional: Lanes, theta: Lanes) -> Lanes:
    """V / (1 - V) = U (exp(r) - 1)."""
    of_u = _log_of_power(given, theta)
    r = blend_root(log_of_tail(conditional), 1 - 1 / theta, 1 / theta, exp(-of_u))
    return _tail_of_power(softplus(of_u - log_expm1(r)), theta)


@on_arrays
def _bb6(given: Lanes, target: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    """The generator is Joe's to the power delta. With g = ln(1 + (b / a)^delta) / delta and c = a (exp(g) - 1),

    w = (delta - 1) g + (1 - 1 / theta) r + c / theta.
    """
    of_u = _log_of_power(given, theta)
    a, b = flip(of_u), flip(_log_of_power(target, theta))
    g = softplus(delta * log(b / a)) / delta
    c = a * expm1(g)
    return tail_of_log((delta - 1) * g + (1 - 1 / theta) * _stretch(c, exp(-of_u)) + c / theta)


@on_arrays
def _bb6_inverse(given: Lanes, conditional: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    of_u, w = _log_of_power(given, theta), log_of_tail(conditional)
    power, a = exp(-of_u), flip(of_u)

    def equation(g: Lanes) -> Derivatives:
        c = a * expm1(g)
        c_slope = a + c
        r_slope = c_slope * exp(c) / (power + expm1(c))
        r_curvature = r_slope * (1 + c_slope - r_slope)
        return Derivatives(
            (delta - 1) * g + (1 - 1 / theta) * _stretch(c, power) + c / theta - w,
            (delta - 1) + (1 - 1 / theta) * r_slope + c_slope / theta,
            (1 - 1 / theta) * r_curvature + c_slope / theta,
        )

    # Both lie above the root: where the tangent at zero reaches w, and where c does, since r is at least c.
    by_tangent = w / ((delta - 1) + (1 - 1 / theta) * a / power + a / theta)
    g = convex_root(equation, by_tangent.at_most(log1p(w / a)))
    return _tail_of_power(flip(a * exp(log_expm1(delta * g) / delta)), theta)


@on_arrays
def _bb7(given: Lanes, target: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    """The generator is Clayton's, with delta, at 1 - U. With exp(delta c) - 1 = exp(-delta a) (exp(delta b) - 1),

    w = (1 - 1 / theta) r + (delta + 1 / theta) c.
    """
    of_u = _log_of_power(given, theta)
    a, b = flip(of_u), flip(_log_of_power(target, theta))
    c = log1p_scaled_expm1(-delta * a, delta * b) / delta
    return tail_of_log((1 - 1 / theta) * _stretch(c, exp(-of_u)) + (delta + 1 / theta) * c)


@on_arrays
def _bb7_inverse(given: Lanes, conditional: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    of_u = _log_of_power(given, theta)
    r = blend_root(log_of_tail(conditional), 1 - 1 / theta, delta + 1 / theta, exp(-of_u))
    c = log1p(exp(-of_u) * expm1(r))
    b = log1p_scaled_expm1(delta * flip(of_u), delta * c) / delta
    return _tail_of_power(flip(b), theta)


def _log_of_scaled_power(tail: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    """-ln U, where U = (1 - delta u)^theta."""
    u, above = sides_of_tail(tail)
    return -theta * log((1 - delta) + delta * above, less_one=-delta * u)


@on_arrays
def _bb8(given: Lanes, target: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    """The generator is Joe's at delta u, less its value at u = 1. With c that generator at v, w is as for Joe.

    Here U = (1 - delta u)^theta, V is alike, and E is their value at 1. Then exp(c) - 1 = (V - E) / (1 - V).
    """
    power = exp(-_log_of_scaled_power(given, theta, delta))
    at_v, beyond_v = sides_of_log(_log_of_scaled_power(target, theta, delta))
    _, above = sides_of_tail(target)
    # 1 - E / V, without the difference that cancels near v = 1.
    share = -expm1(-theta * log1p(delta * above / (1 - delta)))
    rise = share * at_v / beyond_v
    return tail_of_log((1 - 1 / theta) * log1p(rise / power) + log1p(rise) / theta)


@on_arrays
def _bb8_inverse(given: Lanes, conditional: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    power = exp(-_log_of_scaled_power(given, theta, delta))
    rise = power * expm1(blend_root(log_of_tail(conditional), 1 - 1 / theta, 1 / theta, power))
    at_one, beyond_one = sides_of_log(-theta * log1p(-delta))
    # 1 - V and V - E, each with its own precision.
    beyond_v = beyond_one / (1 + rise)
    gap = rise * beyond_v
    root, beyond_root = sides_of_log(-log(at_one + gap, less_one=-beyond_v) / theta)
    v = beyond_root / delta
    above = -root * expm1(-log1p(gap / at_one) / theta) / delta
    return where(above < 0.5, above.at_least(SMALLEST_TAIL), -v.at_least(SMALLEST_TAIL))


def _bb8_strength(theta: float, delta: float = 1.0) -> Strength:
    """Joe's at delta = 1."""
    at_one = math.log1p(-((1 - delta) ** theta))

    def ratio(t: float) -> float:
        s = 1 - delta * t
        power = max(s**theta, 1e-300)
        return (math.log1p(-power) - at_one) * (1 - power) * s / (theta * delta * power) if power < 1 else 0.0

    return 1 + 4 * unit_integral(ratio), 0.0, gumbel_tail(theta) if delta == 1 else 0.0


def _bb6_strength(theta: float, delta: float) -> Strength:
    return 1 - (1 - _bb8_strength(theta)[0]) / delta, 0.0, gumbel_tail(theta * delta)


def _bb7_strength(theta: float, delta: float) -> Strength:
    def ratio(s: float) -> float:
        power = max(s**theta, 1e-300)
        return (1 - power) * math.expm1(delta * math.log1p(-power)) * s / (delta * theta * power) if power < 1 else 0.0

    return 1 + 4 * unit_integral(ratio), clayton_tail(delta), gumbel_tail(theta)


JOE = PairFamily("joe", {"theta": (1, 30)}, _bb8_strength, _joe, _joe_inverse)
BB6 = PairFamily("bb6", {"theta": (1, 6), "delta": (1, 8)}, _bb6_strength, _bb6, _bb6_inverse)
BB7 = PairFamily("bb7", {"theta": (1, 6), "delta": (0.01, 25)}, _bb7_strength, _bb7, _bb7_inverse)
BB8 = PairFamily("bb8", {"theta": (1, 8), "delta": (1e-4, 1)}, _bb8_strength, _bb8, _bb8_inverse)

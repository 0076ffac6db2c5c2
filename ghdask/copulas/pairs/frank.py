"""Frank: (1 - h) / h = exp(theta (u - v)) expm1(-theta (1 - v)) / expm1(-theta v)."""

import math

import numpy as np

from ghdask.copulas.pairs.family import PairFamily, Strength
from ghdask.copulas.uniforms import sides_of_tail
from ghdask.distributions.quadrature import panel_integrals
from ghdask.sampling.elementary import exp, expm1, log
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes, where
from ghdask.sampling.streams import SMALLEST_TAIL


def _not_zero(theta: Lanes) -> Lanes:
    """The formulas have a limit at theta = 0, which is independence, but no value."""
    return where(theta.equals(0), 1e-100, theta)


@on_arrays
def _h(given: Lanes, target: Lanes, theta: Lanes) -> Lanes:
    theta = _not_zero(theta)
    u, _ = sides_of_tail(given)
    v, above_v = sides_of_tail(target)
    odds = exp(theta * (u - v)) * expm1(-theta * above_v) / expm1(-theta * v)
    size = (odds.at_most(1) / (1 + odds)).at_least(SMALLEST_TAIL)
    return where(odds < 1, size, -size)


def tail_from_blend(share: Lanes, rest: Lanes, theta: Lanes) -> Lanes:
    """The signed tail of the v with exp(-theta v) = share * exp(-theta) + rest, where rest = 1 - share.

    That is also exp(theta (1 - v)) = share + rest * exp(theta). It is solved for the smaller of v and 1 - v.
    """
    is_upper = abs(rest * expm1(theta)) < abs(expm1(theta / 2))
    # The exponential, and that less 1, each with its own precision.
    whole = where(is_upper, share + rest * exp(theta), share * exp(-theta) + rest)
    change = where(is_upper, rest * expm1(theta), share * expm1(-theta))
    size = abs(log(whole, less_one=change) * (1 / theta)).at_least(SMALLEST_TAIL)
    return where(is_upper, size, -size)


@on_arrays
def _inverse(given: Lanes, conditional: Lanes, theta: Lanes) -> Lanes:
    """With odds = exp(-theta u) (1 - h) / h, exp(-theta v) = (exp(-theta) + odds) / (1 + odds)."""
    theta = _not_zero(theta)
    u, _ = sides_of_tail(given)
    h, above_h = sides_of_tail(conditional)
    against = exp(-theta * u) * above_h
    per_whole = 1 / (h + against)
    return tail_from_blend(h * per_whole, against * per_whole, theta)


def _frank_strength(theta: float) -> Strength:
    """Tau is 1 - 4 (1 - D(theta)) / theta, with D the first Debye function. It is odd in theta."""
    if abs(theta) < 1e-4:
        return theta / 9, 0.0, 0.0
    debye = panel_integrals(lambda t: t / np.expm1(t), np.linspace(0, abs(theta), 60)).sum() / abs(theta)
    return math.copysign(1 - 4 * (1 - debye) / abs(theta), theta), 0.0, 0.0


FRANK = PairFamily("frank", {"theta": (-35, 35)}, _frank_strength, _h, _inverse, rotates=False)

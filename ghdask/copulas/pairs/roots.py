"""The inverses of h-functions that have none in closed form, by Halley's method.

A step is f f' / (f'^2 - f f'' / 2), and the error that it leaves is of the order of its cube (Press and others,
Numerical Recipes, third edition, 9.4.2). From the starts that the families give, about three steps do.
"""

from collections.abc import Callable
from typing import NamedTuple

from ghdask.sampling.elementary import expm1, log1p
from ghdask.sampling.formulas import iterated
from ghdask.sampling.lanes import Lanes, where

# After a step of this size, the root is right to about 5e-12.
_LAST_STEP = 4e-4


class Derivatives(NamedTuple):
    """Of a rising function, whose zero is wanted."""

    value: Lanes
    slope: Lanes
    curvature: Lanes

    def step(self) -> Lanes:
        # Far from the root the curvature can mislead, so a step is at most twice Newton's.
        square = self.slope * self.slope
        return self.value * self.slope / (square - 0.5 * self.value * self.curvature).at_least(0.5 * square)


Equation = Callable[[Lanes], Derivatives]


def convex_root(equation: Equation, start: Lanes) -> Lanes:
    """Of a convex function, from above. The root is positive, and keeps its relative precision near zero."""

    def step(x: Lanes) -> tuple[list[Lanes], Lanes]:
        change = equation(x).step()
        return [x - change], abs(change) > _LAST_STEP * x.at_most(1)

    return iterated(step, [start], most=100)[0]


def bracketed_root(equation: Equation, start: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """Of any function that bends little over a distance of 1. Bisection backs up a step that fails."""

    def step(x: Lanes, low: Lanes, high: Lanes, last_change: Lanes) -> tuple[list[Lanes], Lanes]:
        here = equation(x)
        low = where(here.value > 0, low, x)
        high = where(here.value > 0, x, high)
        change = here.step()
        is_last = abs(change) < _LAST_STEP
        # A step must stay in the bracket, and be shorter than the one before.
        is_trusted = (low < x - change) & (x - change < high) & (abs(change) < 0.7 * abs(last_change))
        change = where(is_last | is_trusted, change, x - 0.5 * (low + high))
        return [x - change, low, high, change], ~is_last & (high - low > 1e-12)

    return iterated(step, [start, low, high, 2 * (high - low)], most=200)[0]


def blend_root(w: Lanes, linear: Lanes, damped: Lanes, q: Lanes) -> Lanes:
    """The r with w = linear * r + damped * ln(1 + q (exp(r) - 1)), for q from 0 to 1."""

    def equation(r: Lanes) -> Derivatives:
        rise = q * expm1(r)
        share = (q + rise) / (1 + rise)
        return Derivatives(linear * r + damped * log1p(rise) - w, linear + damped * share, damped * share * (1 - share))

    # Both lie above the root: where the tangent at zero reaches w, and where the second term alone does.
    by_tangent = w / (linear + damped * q)
    by_second_term = log1p(expm1(w / damped) / q)
    return convex_root(equation, by_tangent.at_most(by_second_term))

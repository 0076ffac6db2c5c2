"""A bivariate family is its h-function, P(V <= v | U = u), with every uniform as -ln u."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghdask.dependence.logs import LEAST, MOST
from ghdask.numerics import Floats, Ints, kernel
from ghdask.sampling.elementary import exp, log

# (given, target, *parameters) to the conditional; an inverse takes the conditional and gives the target.
HFunction = Callable[..., Floats]


_LOWEST, _HIGHEST = math.log(LEAST), math.log(MOST)


@kernel
def _secant_step(state: Floats, places: Ints, count: int, values: Floats, out: Floats, attempt: int) -> int:
    """Take in h at the trial targets, and pack the unsolved problems, with their next trials, to the front.

    With s = ln(target), ln h is nearly linear in s, so secants converge in a few steps; bisection backs them up.
    """
    given, goal, trial, s = state[0], state[1], state[2], state[3]
    last, last_miss, low, high = state[4], state[5], state[6], state[7]
    for i in range(count):
        values[i] = log(values[i] / goal[i])
    left = 0
    for i in range(count):
        miss, here = values[i], s[i]
        floor, ceiling = (low[i] if miss > 0 else here), (here if miss > 0 else high[i])
        ahead = here - (miss / 1.3 if attempt == 0 else miss * (here - last[i]) / (miss - last_miss[i]))
        trusted = (floor < ahead) & (ahead < ceiling) & ((attempt < 10) | (attempt % 2 == 1))
        out[places[i]] = trial[i] if miss == miss else math.nan
        places[left], given[left], goal[left] = places[i], given[i], goal[i]
        s[left] = ahead if trusted else (floor + ceiling) / 2
        last[left], last_miss[left], low[left], high[left] = here, miss, floor, ceiling
        left += (abs(miss) > 1e-11) & (ceiling - floor > 1e-13)
    for i in range(left):
        trial[i] = exp(s[i])
    return left


@kernel
def _first_state(given: Floats, goal: Floats) -> Floats:
    state = np.empty((8, goal.size))
    for i in range(goal.size):
        state[0, i], state[1, i], state[2, i], state[6, i], state[7, i] = given[i], goal[i], goal[i], _LOWEST, _HIGHEST
    s = state[3]
    for i in range(goal.size):
        s[i] = log(goal[i])
    return state


@dataclass(frozen=True)
class PairFamily:
    name: str
    # Each parameter's range. They are pyvinecopulib's, so that whatever it fits can be declared.
    bounds: dict[str, tuple[float, float]]
    h: HFunction
    inverse: HFunction | None = None
    rotates: bool = True
    # The parameters of the same copula with its arguments exchanged.
    exchanged: Callable[[tuple[float, ...]], tuple[float, ...]] = tuple

    def conditional(self, given: Floats, target: Floats, parameters: tuple[float, ...]) -> Floats:
        return self.h(given, target, *parameters).clip(LEAST, MOST)

    def inverted(self, given: Floats, conditional: Floats, parameters: tuple[float, ...]) -> Floats:
        if self.inverse:
            return self.inverse(given, conditional, *parameters).clip(LEAST, MOST)
        state, places = _first_state(given, conditional), np.arange(given.size)
        out, count = np.empty(given.size), given.size
        # At least every second step bisects, and 49 bisections close the widest bracket.
        for attempt in range(120):
            values = self.h(state[0, :count], state[2, :count], *parameters)
            if not (count := _secant_step(state, places, count, values, out, attempt)):
                break
        return out

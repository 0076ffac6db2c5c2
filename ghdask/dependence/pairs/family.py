"""A bivariate family is its h-function, P(V <= v | U = u), with every uniform as -ln u."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ghdask.dependence.logs import LEAST, MOST
from ghdask.numerics import Floats, kernel

# (given, target, *parameters) to the conditional; an inverse takes the conditional and gives the target.
HFunction = Callable[..., Floats]


@kernel
def _secant_step(
    state: Floats, count: int, values: Floats, given: Floats, trial: Floats, out: Floats, round: int
) -> int:
    """Take in h at the trial points, and pack the unsolved problems' next trials to the front.

    A row of `state` is (place in `out`, goal, s, last s, last miss, low, high), with s = ln(target).
    ln h is nearly linear in s, so secants converge in a few steps; bisection backs them up.
    """
    left = 0
    for i in range(count):
        place, goal, s = state[i, 0], state[i, 1], state[i, 2]
        miss = math.log(values[i] / goal)
        low, high = (state[i, 5], s) if miss > 0 else (s, state[i, 6])
        if not abs(miss) > 1e-11 or high - low < 1e-13:
            out[int(place)] = trial[i] if miss == miss else math.nan
            continue
        step = miss / 1.3 if round == 0 else miss * (s - state[i, 3]) / (miss - state[i, 4])
        ahead = s - step if low < s - step < high and (round < 10 or round % 2) else (low + high) / 2
        state[left, 0], state[left, 1], state[left, 2], state[left, 3] = place, goal, ahead, s
        state[left, 4], state[left, 5], state[left, 6] = miss, low, high
        given[left], trial[left] = given[i], math.exp(ahead)
        left += 1
    return left


@kernel
def _first_state(goal: Floats) -> Floats:
    state = np.zeros((goal.size, 7))
    for i in range(goal.size):
        state[i, 0], state[i, 1], state[i, 2] = i, goal[i], math.log(goal[i])
        state[i, 5], state[i, 6] = math.log(LEAST), math.log(MOST)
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
        state, given, trial = _first_state(conditional), given.copy(), conditional.copy()
        out, count = np.full(given.size, np.nan), given.size
        for round in range(130):
            count = _secant_step(
                state, count, self.h(given[:count], trial[:count], *parameters), given, trial, out, round
            )
            if not count:
                break
        return out

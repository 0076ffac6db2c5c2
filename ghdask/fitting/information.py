"""Standard errors of a likelihood fit, from the observed information."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from ghdask.distributions import Law
from ghdask.errors import InputError
from ghdask.fitting.estimate import log_likelihood
from ghdask.numerics import Floats


def standard_errors(
    build: Callable[..., Law], params: dict[str, float], held: list[str], x: Floats, threshold: float
) -> dict[str, float]:
    names = [name for name in params if name not in held]
    errors = dict.fromkeys(params, math.nan)

    def height(move: Floats) -> float:
        moved = {name: params[name] + step for name, step in zip(names, move, strict=True)}
        try:
            return log_likelihood(build(**(params | moved)), x, threshold)
        except InputError:
            return -math.inf

    steps, peak = np.diag([1e-2 * abs(params[name]) or 1e-3 for name in names]), height(np.zeros(len(names)))
    for step in steps:
        # Size each step to lose about 1e-5: well above rounding, and well inside the support.
        for _ in range(30):
            drop = peak - (height(step) + height(-step)) / 2
            if 3e-6 < drop < 3e-5:
                break
            step *= np.clip(math.sqrt(1e-5 / drop), 0.1, 10) if drop > 0 else 10
    information = np.empty(steps.shape)
    for (i, u), (j, v) in itertools.combinations_with_replacement(enumerate(steps), 2):
        information[i, j] = information[j, i] = (height(u - v) + height(v - u) - height(u + v) - height(-u - v)) / 4
    if names and np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0:
        spread = np.sqrt(np.diag(np.linalg.inv(information))) * np.diag(steps)
        errors |= dict(zip(names, spread.tolist(), strict=True))
    return errors

"""Piecewise Pareto: a table of amounts a_j, each exceeded with probability p_j, joined by Pareto pieces.

    S(x) = p_j (a_j / x)^alpha_j  from a_j up to a_(j+1),  with  alpha_j = ln(p_j / p_(j+1)) / ln(a_(j+1) / a_j).

So ln S is linear in ln x between the amounts. Beyond the last one the tail index is `alpha`.
"""

import math
from typing import Any

import numpy as np
from scipy.special import exprel

from ghdask.distributions.law import HazardLaw
from ghdask.errors import InputError
from ghdask.numerics import Floats, Ints
from ghdask.specs import Spec, number, number_list

# A piece as steep as this is nearly an atom. Such pieces may hold this much probability in a law with mild knots.
_LUMPY_ALPHA, _MOST_IN_LUMPS = 20, 0.02


def _column(name: str, values: Any) -> Floats:
    if isinstance(values, np.ndarray):
        # A bootstrap makes thousands of these laws, and need not check each number by itself.
        if values.dtype == float and values.ndim == 1 and values.size and np.isfinite(values).all():
            return values.copy()
        values = values.tolist()
    return np.array(number_list(name, values))


class PiecewisePareto(HazardLaw):
    family = "piecewise-pareto"
    parameters = ("alpha",)
    has_only_kinks = True

    def __init__(self, amounts: Any, probabilities: Any, alpha: float) -> None:
        self.amounts = _column("amounts", amounts)
        self.probabilities = _column("probabilities", probabilities)
        self.alpha = number("alpha", alpha, above=0)
        rises = self.amounts[1:] - self.amounts[:-1]
        if self.amounts[0] <= 0 or (rises <= 0).any():
            raise InputError("amounts must be positive and rising; put them in order, each once")
        shares = self.probabilities - np.append(self.probabilities[1:], 0.0)
        if self.probabilities.size != self.amounts.size or self.probabilities[0] != 1 or not (shares > 0).all():
            raise InputError("give each amount its chance of being exceeded: 1 for the first, then falling but above 0")
        self._hazards = np.abs(np.log(self.probabilities))
        log_steps = np.log1p(rises / self.amounts[:-1])
        self._alphas = np.append((self._hazards[1:] - self._hazards[:-1]) / log_steps, self.alpha)
        self._ends = np.append(self.amounts[1:], math.inf)
        self.tail_index = self.alpha
        self.has_mild_knots = bool(shares[self._alphas > _LUMPY_ALPHA].sum() < _MOST_IN_LUMPS)

    def _piece_of(self, x: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.amounts, x, side="right") - 1, 0)

    def _hazard(self, x: Floats) -> Floats:
        piece = self._piece_of(x)
        start = self.amounts[piece]
        # ln(x / start), in a form that stays precise just above the start.
        return self._hazards[piece] + self._alphas[piece] * np.log1p(np.maximum(x - start, 0) / start)

    def _at_hazard(self, hazard: Floats) -> Floats:
        piece = np.searchsorted(self._hazards, hazard, side="right") - 1
        x = self.amounts[piece] * np.exp((hazard - self._hazards[piece]) / self._alphas[piece])
        return np.minimum(x, self._ends[piece])

    def _logpdf(self, x: Floats) -> Floats:
        return np.where(x >= self.amounts[0], np.log(self._alphas[self._piece_of(x)] / x) - self._hazard(x), -np.inf)

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        """Over a piece from l to u it is alpha S(l) l^order ((u / l)^(order - alpha) - 1) / (order - alpha)."""
        starts, ends = np.maximum(self.amounts, low), np.minimum(self._ends, high)
        used = starts < ends
        starts, ends, alphas = starts[used], ends[used], self._alphas[used]
        widths = np.log1p((ends - starts) / starts)
        with np.errstate(all="ignore"):  # The endless piece has a formula of its own.
            integrals = widths * exprel((order - alphas) * widths)
            integrals[np.isinf(ends)] = 1 / (self.alpha - order) if self.alpha > order else math.inf
            return float(np.sum(alphas * np.exp(order * np.log(starts) - self._hazard(starts)) * integrals))

    def support(self) -> tuple[float, float]:
        return float(self.amounts[0]), math.inf

    def knots(self) -> Floats:
        return self.amounts

    def spec(self) -> Spec:
        table = {"amounts": self.amounts.tolist(), "probabilities": self.probabilities.tolist()}
        return {"family": self.family, **table, "alpha": self.alpha}

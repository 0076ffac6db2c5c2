"""A law rescaled between some amounts, so that each is exceeded with a given probability (Venter's method).

Between two amounts the law keeps its own shape. So the new survival function is a broken line in the old one.
The source is de Jongh, de Wet, Raubenheimer and Venter (2015, Journal of Operational Risk 10).
"""

import itertools
import math
from typing import Any

import numpy as np

from ghdask.distributions.law import Law
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.specs import Spec, number_list


class Blended(Law):
    family = "blended"

    def __init__(self, law: Law, amounts: Any, probabilities: Any) -> None:
        self.law = law
        self.amounts = number_list("amounts", amounts)
        self.probabilities = number_list("probabilities", probabilities)
        # At each edge of the stretches, from the lowest: the old survival probability and the new.
        self._edges = np.array([-math.inf, *self.amounts, math.inf])
        self._old = law.sf(self._edges)
        self._new = np.array([1.0, *self.probabilities, 0.0])
        if self._new.size != self._old.size or np.any(np.diff(self._edges) <= 0) or np.any(np.diff(self._new) >= 0):
            raise InputError("give rising amounts, and for each a probability of being exceeded, falling within (0, 1)")
        for (low, high), mass in zip(itertools.pairwise(self._edges), -np.diff(self._old), strict=True):
            if not mass > law.least_mass:
                where = f"up to {high:g}" if low == -math.inf else f"above {low:g}"
                where += f" and up to {high:g}" if math.isfinite(high - low) else ""
                remedy = "give amounts within its range, or a law or threshold that reaches them"
                raise InputError(f"the law has no losses {where}, so no rescaling can put any there; {remedy}")
        # These are 1 where the law already had the probability that is asked for.
        self.ratios = np.diff(self._new) / np.diff(self._old)
        self.nesting = law.nesting
        self.amount_error = law.amount_error
        self.table_tolerance = law.table_tolerance
        self.least_mass = law.least_mass * max(float(self.ratios.max()), 1.0)
        self.tail_index = law.tail_index

    def _logpdf(self, x: Floats) -> Floats:
        return self.law.logpdf(x) + np.log(self.ratios[np.searchsorted(self.amounts, x)])

    def _sf(self, x: Floats) -> Floats:
        return np.interp(self.law.sf(x), self._old[::-1], self._new[::-1])

    def _cdf(self, x: Floats) -> Floats:
        return np.where(x <= self.amounts[0], self.ratios[0] * self.law.cdf(x), 1 - self._sf(x))

    def _isf(self, p: Floats) -> Floats:
        return self.law.isf(np.interp(p, self._new[::-1], self._old[::-1]))

    def _ppf(self, p: Floats) -> Floats:
        x = self._isf(1 - p)
        lowest = p <= min(1 - self.probabilities[0], 0.5)
        x[lowest] = self.law.ppf(p[lowest] / self.ratios[0])
        return x

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        moments = []
        for (start, end), ratio in zip(itertools.pairwise(self._edges.tolist()), self.ratios.tolist(), strict=True):
            if max(start, low) < min(end, high):
                moments.append(ratio * self.law.partial_moment(order, max(start, low), min(end, high)))
        return math.inf if math.inf in moments else sum(moments)

    def knots(self) -> Floats:
        return np.union1d(self.law.knots(), self.amounts)

    def atoms(self) -> tuple[Floats, Floats]:
        values, probabilities = self.law.atoms()
        return values, probabilities * self.ratios[np.searchsorted(self.amounts, values)]

    def spec(self) -> Spec:
        terms = {"amounts": self.amounts, "probabilities": self.probabilities}
        return {"family": self.family, "law": self.law.spec(), **terms}

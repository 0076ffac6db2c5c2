"""A law with a limit on each loss: min(X, cap). All the probability beyond the cap becomes an atom at it."""

import math

import numpy as np

from ghdask.distributions.law import Law
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.specs import Spec, number


class Capped(Law):
    law: Law
    cap: float

    def __init__(self, law: Law, cap: float) -> None:
        cap = number("cap", cap)
        smallest = law.support()[0]
        if cap <= smallest:
            raise InputError(
                f"cap is {cap:g}, and the law's smallest value is {smallest:g}; give a cap above that, "
                "in the units of the losses after any shift"
            )
        if isinstance(law, Capped):
            cap = min(cap, law.cap)
            law = law.law
        self.law = law
        self.cap = cap
        self.nesting = law.nesting
        self.amount_error = law.amount_error
        self.least_mass = law.least_mass
        self.table_tolerance = law.table_tolerance
        self.probability_error = law.probability_error
        self._beyond = float(law.sf(cap))
        self.tail_index = math.inf

    def _logpdf(self, x: Floats) -> Floats:
        """Of the continuous part."""
        return np.where(x <= self.cap, self.law.logpdf(x), -np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return np.where(x < self.cap, self.law.cdf(x), 1.0)

    def _sf(self, x: Floats) -> Floats:
        return np.where(x < self.cap, self.law.sf(x), 0.0)

    def _ppf(self, p: Floats) -> Floats:
        return np.minimum(self.law.ppf(p), self.cap)

    def _isf(self, p: Floats) -> Floats:
        x = np.full(p.shape, self.cap)
        under_cap = p >= self._beyond
        x[under_cap] = np.minimum(self.law.isf(p[under_cap]), self.cap)
        return x

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        if low >= min(high, self.cap):
            return 0.0
        moment = self.law.partial_moment(order, low, min(high, self.cap))
        if high >= self.cap and self._beyond:
            moment += self._beyond * float(np.power(self.cap, order))
        return moment

    def relative_error(self, x: float) -> float:
        return self.law.relative_error(min(x, self.cap))

    def knots(self) -> Floats:
        knots = self.law.knots()
        return np.append(knots[knots < self.cap], self.cap)

    def atoms(self) -> tuple[Floats, Floats]:
        values, probabilities = self.law.atoms()
        kept = values <= self.cap
        if not self._beyond:
            return values[kept], probabilities[kept]
        return np.append(values[kept], self.cap), np.append(probabilities[kept], self._beyond)

    def spec(self) -> Spec:
        spec = self.law.spec()
        return spec | {"cap": min(self.cap, spec.get("cap", math.inf))}

"""A law given that the loss lies above a threshold, and at or below a ceiling."""

import math

import numpy as np

from ghdask.distributions.law import Law
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.specs import Spec


class Truncated(Law):
    law: Law
    threshold: float
    ceiling: float

    def __init__(self, law: Law, threshold: float, ceiling: float = math.inf) -> None:
        if isinstance(law, Truncated):
            threshold = max(threshold, law.threshold)
            ceiling = min(ceiling, law.ceiling)
            law = law.law
        self.law = law
        self.threshold = float(threshold)
        self.ceiling = float(ceiling)
        self.nesting = law.nesting
        self.amount_error = law.amount_error
        self._below_threshold, self._below_ceiling = law.cdf([threshold, ceiling])
        self._above_threshold, self._above_ceiling = law.sf([threshold, ceiling])
        # Each difference is taken in whichever tail keeps its precision.
        if self._below_ceiling < 0.5:
            self.mass = float(self._below_ceiling - self._below_threshold)
        else:
            self.mass = float(self._above_threshold - self._above_ceiling)
        if not self.mass > law.least_mass:
            raise self._too_far_out()
        self.least_mass = law.least_mass / self.mass
        self.tail_index = law.tail_index if self.ceiling == math.inf else math.inf

    def _too_far_out(self) -> InputError:
        least, greatest = self.law.support()
        if self.ceiling == math.inf:
            where = f"above {self.threshold:g}"
            impossible = self.threshold >= greatest
        else:
            where = f"at or below {self.ceiling:g}"
            impossible = self.ceiling <= max(least, self.threshold)
        remedy = "check that limit and the law's units"
        if impossible:
            return InputError(f"the law has no probability {where}; {remedy}")
        return InputError(
            f"the law's probability {where} is under {self.law.least_mass:.0e}, too little to compute with; "
            f"{remedy}, or declare the tail itself, for example as a gpd"
        )

    def _logpdf(self, x: Floats) -> Floats:
        inside = (x >= self.threshold) & (x <= self.ceiling)
        return np.where(inside, self.law.logpdf(x) - math.log(self.mass), -np.inf)

    def _cdf(self, x: Floats) -> Floats:
        x = np.clip(x, self.threshold, self.ceiling)
        between = np.empty(x.shape)
        upper_half = np.full(x.shape, True)
        if self._below_threshold < 0.5:
            below = self.law.cdf(x)
            between = below - self._below_threshold
            upper_half = below >= 0.5
        between[upper_half] = self._above_threshold - self.law.sf(x[upper_half])
        return between / self.mass

    def _sf(self, x: Floats) -> Floats:
        x = np.clip(x, self.threshold, self.ceiling)
        if self._below_ceiling < 0.5:
            return (self._below_ceiling - self.law.cdf(x)) / self.mass
        return (self.law.sf(x) - self._above_ceiling) / self.mass

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        """The point with these probabilities on its two sides, from the ground-up law's nearer tail."""
        below = self._below_threshold + self.mass * below
        above = self._above_ceiling + self.mass * above
        # These margins keep rounding from reaching an atom that lies at or under the threshold.
        below = np.maximum(below, self._below_threshold * (1 + 2e-15))
        if self._below_threshold > 0:
            above = np.minimum(above, self._above_threshold * (1 - 2e-15))
        lower = below < above
        x = np.empty(below.shape)
        x[lower] = self.law.ppf(below[lower])
        x[~lower] = self.law.isf(above[~lower])
        return np.clip(x, self.threshold, self.ceiling)

    def _ppf(self, p: Floats) -> Floats:
        return self._quantile(p, 1 - p)

    def _isf(self, p: Floats) -> Floats:
        return self._quantile(1 - p, p)

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        low = max(low, self.threshold)
        high = min(high, self.ceiling)
        return self.law.partial_moment(order, low, high) / self.mass if low < high else 0.0

    def knots(self) -> Floats:
        knots = self.law.knots()
        return knots[(knots > self.threshold) & (knots <= self.ceiling)]

    def atoms(self) -> tuple[Floats, Floats]:
        values, probabilities = self.law.atoms()
        inside = (values > self.threshold) & (values <= self.ceiling)
        return values[inside], probabilities[inside] / self.mass

    def spec(self) -> Spec:
        spec = self.law.spec()
        return spec | {"threshold": max(self.threshold, spec.get("threshold", -math.inf))}

"""A mixture: F(x) = sum of weight * F_component(x). Its quantile inverts that sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ghdask.distributions.law import Law
from ghdask.distributions.quadrature import first_reaching
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.specs import Spec, number


def mixing_weights(weights: Any, count: int) -> list[float]:
    if not isinstance(weights, list | tuple | np.ndarray) or len(weights) != count or not count:
        raise InputError(f"weights must be a list with one number for each of the {count} components")
    checked = [number("a weight", weight, above=0) for weight in weights]
    if abs(sum(checked) - 1) > 1e-9:
        raise InputError(f"weights add up to {sum(checked):.10g}; make them add up to 1")
    return checked


class Mixture(Law):
    family = "mixture"

    def __init__(self, weights: Sequence[float], components: Sequence[Law]) -> None:
        self.weights = mixing_weights(weights, len(components))
        self.components = list(components)
        total = math.fsum(self.weights)
        self._parts = [(w / total, law) for w, law in zip(self.weights, components, strict=True)]

    def _logpdf(self, x: Floats) -> Floats:
        return logsumexp([math.log(w) + law.logpdf(x) for w, law in self._parts], axis=0)

    def _cdf(self, x: Floats) -> Floats:
        return np.minimum(sum(w * law.cdf(x) for w, law in self._parts), 1.0)

    def _sf(self, x: Floats) -> Floats:
        return np.minimum(sum(w * law.sf(x) for w, law in self._parts), 1.0)

    def _ppf(self, p: Floats) -> Floats:
        x, lower = np.empty(p.shape), p <= 0.5
        ends = np.array([law.ppf(p[lower]) for law in self.components])
        x[lower] = first_reaching(self._cdf, p[lower], ends.min(axis=0), ends.max(axis=0))
        if not lower.all():
            x[~lower] = self._isf(1 - p[~lower])
        return x

    def _isf(self, p: Floats) -> Floats:
        x, upper = np.empty(p.shape), p <= 0.5
        ends = np.array([law.isf(p[upper]) for law in self.components])
        low = np.where(p[upper] > 0, ends.min(axis=0), ends.max(axis=0))
        x[upper] = first_reaching(lambda v: -self._sf(v), -p[upper], low, ends.max(axis=0))
        if not upper.all():
            x[~upper] = self._ppf(1 - p[~upper])
        return x

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        moments = [w * law.partial_moment(order, low, high) for w, law in self._parts]
        return math.inf if math.inf in moments else sum(moments)

    def knots(self) -> Floats:
        knots = np.concatenate([np.append(law.knots(), law.support()) for law in self.components])
        return np.unique(knots[np.isfinite(knots)])

    def spec(self) -> Spec:
        components = [law.spec() for law in self.components]
        return {"family": self.family, "weights": self.weights, "components": components}

"""A mixture: F(x) = sum of weight * F_component(x). Its quantile inverts that sum."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ghdask.distributions.law import Law
from ghdask.distributions.quadrature import first_reaching
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.specs import Spec, number

MOST_NESTING = 16
# Up to this depth, the components' own quantiles are worth finding to narrow a search.
_SHALLOW = 4


def require_nesting(depth: int) -> None:
    if depth > MOST_NESTING:
        raise InputError(
            f"mixtures and splices are nested more than {MOST_NESTING} deep; "
            "list the components in one mixture, with their weights multiplied out"
        )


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
        self.nesting = 1 + max(law.nesting for law in components)
        require_nesting(self.nesting)
        self.amount_error = max(law.amount_error for law in components)
        total = math.fsum(self.weights)
        self._parts = [(w / total, law) for w, law in zip(self.weights, components, strict=True)]
        self.least_mass = max(Law.least_mass, *(w * law.least_mass for w, law in self._parts))
        # That of the heaviest component; unknown if any component's is.
        self.tail_index = float(np.min([law.tail_index for law in self.components]))

    def _logpdf(self, x: Floats) -> Floats:
        return logsumexp([math.log(w) + law.logpdf(x) for w, law in self._parts], axis=0)

    def _cdf(self, x: Floats) -> Floats:
        return np.minimum(sum(w * law.cdf(x) for w, law in self._parts), 1.0)

    def _sf(self, x: Floats) -> Floats:
        return np.minimum(sum(w * law.sf(x) for w, law in self._parts), 1.0)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        least, greatest = zip(*(law.support() for law in self.components), strict=True)
        return min(least), max(greatest)

    def _bracket(self, p: Floats, upper: bool) -> tuple[Floats, Floats]:
        """The answer lies among the components' own quantiles, but in a deep mixture each of those is a search too."""
        if self.nesting <= _SHALLOW:
            ends = np.array([law.isf(p) if upper else law.ppf(p) for law in self.components])
            return ends.min(axis=0), ends.max(axis=0)
        least, greatest = self._ends
        high = np.full(p.shape, greatest) if upper else np.where(p > 0, greatest, least)
        return np.full(p.shape, least), high

    def _half_quantile(self, p: Floats, upper: bool) -> Floats:
        """For tail probabilities up to 1/2."""
        if not p.size:
            return p
        low, high = self._bracket(p, upper)
        if upper:
            # At p = 0 the answer is the end of the support, not the point where S underflows.
            low = np.where(p > 0, low, high)
            return first_reaching(lambda x: -self._sf(x), -p, low, high)
        return first_reaching(self._cdf, p, low, high)

    def _quantile(self, p: Floats, upper: bool) -> Floats:
        """At tail probabilities above (`upper`) or below. Each is solved in its nearer tail."""
        x = np.empty(p.shape)
        near = p <= 0.5
        x[near] = self._half_quantile(p[near], upper)
        x[~near] = self._half_quantile(1 - p[~near], not upper)
        return x

    def _ppf(self, p: Floats) -> Floats:
        return self._quantile(p, upper=False)

    def _isf(self, p: Floats) -> Floats:
        return self._quantile(p, upper=True)

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        moments = [w * law.partial_moment(order, low, high) for w, law in self._parts]
        return math.inf if math.inf in moments else sum(moments)

    def knots(self) -> Floats:
        knots = np.concatenate([np.append(law.knots(), law.support()) for law in self.components])
        return np.unique(knots[np.isfinite(knots)])

    def atoms(self) -> tuple[Floats, Floats]:
        values, probabilities = [], []
        for weight, law in self._parts:
            own_values, own_probabilities = law.atoms()
            values.append(own_values)
            probabilities.append(weight * own_probabilities)
        return np.concatenate(values), np.concatenate(probabilities)

    def spec(self) -> Spec:
        components = [law.spec() for law in self.components]
        return {"family": self.family, "weights": self.weights, "components": components}


class WithAtom(Mixture):
    """A first component that is a single value, such as the zero of an empty period."""

    def _quantile(self, p: Floats, upper: bool) -> Floats:
        (atom_weight, atom), (law_weight, law) = self._parts
        value = atom.support()[0]
        quantile = law.isf if upper else law.ppf
        tail = law.sf if upper else law.cdf
        # Coming in from the tail, p passes some of the other law, then the atom, then the remainder.
        atom_starts = law_weight * tail(value)
        before_atom = quantile(np.minimum(p / law_weight, 1))
        after_atom = quantile(np.clip((p - atom_weight) / law_weight, 0, 1))
        from_atom_on = np.where(p > atom_starts + atom_weight, after_atom, value)
        return np.where(p < atom_starts, before_atom, from_atom_on)


def mixture(weights: Sequence[float], components: Sequence[Law]) -> Mixture:
    """A mixture, whose quantile needs no search if it is one value and one other law."""
    if len(components) == 2:
        least, greatest = components[0].support()
        # `WithAtom` asks the other law twice, which would double the work at every level of a deep mixture.
        if least == greatest and components[1].nesting < _SHALLOW:
            return WithAtom(weights, components)
    return Mixture(weights, components)

"""The Archimedean copulas of Clayton, Gumbel and Frank, in any dimension: C(u) = psi(sum of psi^-1(u_i)).

    Clayton  psi(t) = (1 + t)^(-1 / theta)
    Gumbel   psi(t) = exp(-t^(1 / theta))
    Frank    psi(t) = -ln(1 - (1 - exp(-theta)) exp(-t)) / theta

Gumbel and Frank are drawn as u_i = psi(E_i / V), from exponentials E_i and a frailty V whose Laplace transform is psi
(Marshall and Olkin, 1988, JASA 83). Clayton is drawn by conditional inversion. Any two cells have the pair copula of
the same name, and theta is fitted by inverting its Kendall's tau at the mean of the pairs' sample values.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from ghdask.copulas.copula import Copula, Forced, Link
from ghdask.copulas.pairs import PAIR_FAMILIES
from ghdask.copulas.pairs.frank import FRANK, tail_from_blend
from ghdask.copulas.uniforms import flip, log_of_tail, sides_of_log, sides_of_tail, softplus, tail_of_log
from ghdask.distributions.gamma import Gamma
from ghdask.errors import InputError
from ghdask.notes import warning
from ghdask.numerics import Exchange, Floats
from ghdask.sampling.elementary import exp, expm1, log, log1p, sin_pi
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes
from ghdask.sampling.tables import QuantileTable
from ghdask.specs import number


class Archimedean(Copula):
    keys = ("theta",)
    cost = 30
    # From independence to where floating point would give out; beyond that, use comonotone.
    bounds: ClassVar[tuple[float, float]]

    def __init__(self, names: Sequence[str], theta: float) -> None:
        super().__init__(names)
        self.theta = number("theta", theta, least=self.least(len(names)), most=self.bounds[1])

    @classmethod
    def least(cls, size: int) -> float:
        """The lowest theta for so many cells."""
        return cls.bounds[0]

    @classmethod
    def tau(cls, theta: float) -> float:
        tau, _, _ = PAIR_FAMILIES[cls.family].strength(theta)
        return tau

    @classmethod
    def fitted(cls, names: Sequence[str], u: Floats) -> Copula:
        from scipy.optimize import brentq
        from scipy.stats import kendalltau

        tau = float(np.mean([kendalltau(a, b).statistic for a, b in itertools.combinations(u.T, 2)]))
        low, high = cls.least(len(names)), cls.bounds[1]
        if cls.tau(low) < tau < cls.tau(high):
            return cls(names, brentq(lambda theta: cls.tau(theta) - tau, low, high))
        copula = cls(names, low if tau <= cls.tau(low) else high)
        text = f"{cls.family} cannot reach the mean Kendall's tau of {tau:.3f}, so theta is at its bound"
        copula.notes.append(warning("copula-at-bound", text))
        return copula

    def links(self) -> list[Link]:
        figures = PAIR_FAMILIES[self.family].strength(self.theta)
        return [
            Link(a, b, (), self.family, 0, (self.theta,), *figures) for a, b in itertools.combinations(self.names, 2)
        ]

    def parameters(self) -> dict[tuple[str, str], float]:
        return {("", "theta"): self.theta}


@on_arrays
def _clayton_first(tail: Lanes, theta: Lanes) -> tuple[Lanes, Lanes]:
    """S = 1 + the sum of the generators so far. It can overflow, so it is held as scale * exp(log_rest)."""
    log_sum = theta * log_of_tail(tail)
    log_scale = log_sum.at_most(150)
    return exp(log_scale), log_sum - log_scale


@on_arrays
def _clayton_next(tail: Lanes, scale: Lanes, log_rest: Lanes, theta: Lanes, k: Lanes) -> tuple[Lanes, Lanes]:
    """The conditional inverse, and the new scale.

    Given k cells, a fresh uniform w multiplies S by 1 + rise = w^(-1 / (1 / theta + k)). So u^-theta = 1 + S * rise.
    """
    added = scale * expm1(log_of_tail(tail) * (1 / (1 / theta + k)))
    # Where log_rest is not zero, `added` is so large that the 1 is lost beside it.
    return tail_of_log((log1p(added) + log_rest) * (1 / theta)), scale + added


class Clayton(Archimedean):
    family = "clayton"
    bounds = (1e-10, 200.0)

    def transform(self, tails: Floats) -> Floats:
        scale, log_rest = np.empty((2, tails.shape[1]))
        _clayton_first(tails[0], self.theta, out=(scale, log_rest))
        for k, row in enumerate(tails[1:], start=1):
            _clayton_next(row, scale, log_rest, self.theta, k, out=(row, scale))
        return tails


@on_arrays
def _gumbel_frailty(first: Lanes, second: Lanes, alpha: Lanes) -> Lanes:
    """ln(V^alpha), for Kanter's positive stable variable V with the index alpha = 1 / theta.

    From an angle A, uniform on (0, pi), and an exponential W,

        V^alpha = sin(alpha A)^alpha (sin((1 - alpha) A) / W)^(1 - alpha) / sin A.
    """
    angle, _ = sides_of_tail(first)
    sine = sin_pi(abs(first))
    rest = sin_pi((1 - alpha) * angle) / (sine * log_of_tail(second))
    return alpha * log(sin_pi(alpha * angle) / sine) + (1 - alpha) * log(rest)


@on_arrays
def _gumbel(tail: Lanes, frailty: Lanes, alpha: Lanes) -> Lanes:
    """u = exp(-(E / V)^alpha), for the cell's own exponential E."""
    return tail_of_log(exp(alpha * log(log_of_tail(tail)) - frailty))


@on_arrays
def _gumbel_given(
    frailty: Lanes, weight: Lanes, forced: Lanes, gamma: Lanes, tail: Lanes, alpha: Lanes
) -> tuple[Lanes, Lanes]:
    """The new frailty and weight. Given a cell's u = exp(-t^alpha), t V is t V' plus a gamma of shape 1 - alpha.

    V' has V's density times exp(-t V') / u. V itself stands in for it, with that ratio, at most 2, as a weight.
    The gamma variable is one of shape 2 - alpha, times a uniform to the power 1 / (1 - alpha).
    """
    x = log_of_tail(forced)
    log_stable = (log(x) + frailty) / alpha
    log_gamma = log(gamma) - log_of_tail(tail) / (1 - alpha)
    return alpha * (log_gamma + softplus(log_stable - log_gamma)) - log(x), weight * exp(x - exp(log_stable))


class Gumbel(Archimedean):
    family = "gumbel"
    bounds = (1.0, 200.0)
    extra_inputs = 2
    given_inputs = 2

    def transform(self, tails: Floats) -> Floats:
        if self.theta > 1:
            self._join(tails[:-2], _gumbel_frailty(tails[-2], tails[-1], 1 / self.theta))
        return tails[:-2]

    def _join(self, tails: Floats, frailty: Floats) -> None:
        for row in tails:
            _gumbel(row, frailty, 1 / self.theta, out=row)

    @cached_property
    def _gammas(self) -> QuantileTable:
        return QuantileTable.of(Gamma(2 - 1 / self.theta, 1))

    def exchange_given_tables(self, exchange: Exchange) -> None:
        self._gammas = self._gammas.exchanged(exchange)

    def transform_given(self, tails: Floats, forced: Forced, weights: Floats) -> Floats:
        joined = tails[:-4]
        if self.theta > 1:
            alpha, own = 1 / self.theta, forced.draws
            frailty = _gumbel_frailty(tails[-4], tails[-3], alpha)
            changed = frailty[own], weights[own]
            _gumbel_given(*changed, forced.tails[own], self._gammas(tails[-2, own]), tails[-1, own], alpha, out=changed)
            self._join(joined, frailty)
        return forced.put(joined)


@on_arrays
def _frank_frailty(first: Lanes, second: Lanes, theta: Lanes) -> Lanes:
    """Kemp's logarithmic variable, from two uniforms: V = 1 + floor(ln U2 / ln(1 - exp(-theta U1)))."""
    u, _ = sides_of_tail(first)
    return 1 + (log_of_tail(second) / flip(theta * u)).floor()


@on_arrays
def _frank(tail: Lanes, frailty: Lanes, theta: Lanes) -> Lanes:
    """With s = exp(-E / V) for the cell's own exponential E, exp(-theta u) = s exp(-theta) + 1 - s."""
    return tail_from_blend(*sides_of_log(log_of_tail(tail) / frailty), theta)


class Frank(Archimedean):
    family = "frank"
    bounds = (1e-10, 200.0)
    extra_inputs = 2

    def __init__(self, names: Sequence[str], theta: float) -> None:
        if len(names) > 2 and number("theta", theta) <= 0:
            raise InputError(f"theta is {theta:g}; with more than two cells it must be positive")
        super().__init__(names, theta)

    @classmethod
    def least(cls, size: int) -> float:
        return -35.0 if size == 2 else cls.bounds[0]

    def transform(self, tails: Floats) -> Floats:
        if self.theta > 0:
            frailty = _frank_frailty(tails[-2], tails[-1], self.theta)
            for row in tails[:-2]:
                _frank(row, frailty, self.theta, out=row)
        else:
            # No frailty gives negative dependence, which only two cells can have.
            tails[1] = FRANK.inverse(tails[0], tails[1], self.theta)
        return tails[:-2]

    def transform_given(self, tails: Floats, forced: Forced, weights: Floats) -> Floats:
        if self.theta <= 0:
            return super().transform_given(tails, forced, weights)
        # Given a cell's uniform the frailty is geometric, just as Kemp's is given U1.
        tails[-2, forced.draws] = forced.tails[forced.draws]
        return forced.put(self.transform(tails))

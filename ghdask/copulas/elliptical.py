"""The Gaussian and Student t copulas (Demarta and McNeil, 2005, International Statistical Review 73).

For Z normal with the correlation matrix R, the Gaussian copula is the law of Phi(Z_i). The t copula is that of
T_df(Z_i / sqrt(W)), where all cells share one W, which is chi-squared over df.

The Gaussian copula's R is fitted as the correlation of the normal scores Phi^-1(u). The t copula's R is the scatter of
the t scores, rescaled to a unit diagonal at each step of EM, and df maximises the pseudo-likelihood that results.
With `shrinkage`, R is shrunk at each step too, and df maximises the sum of the pairs' likelihoods (Varin, Reid and
Firth, 2011, "An overview of composite likelihood methods"). The whole likelihood would take the few periods that
surround a shrunk matrix for heavy tails.

A resample repeats its periods, and among many cells that upsets the whole likelihood too. So there a refit moves the
estimate of 1 / df, up or down, by as much as a resample moves the pairs' estimate.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ghdask.copulas.copula import Copula, Forced, Link
from ghdask.copulas.correlation import checked_matrix, correlate, lower_factor
from ghdask.copulas.observations import ranks
from ghdask.copulas.pairs import Pair
from ghdask.copulas.shrinkage import intensity_of, shrinkage_notes, shrunk
from ghdask.distributions import GandH
from ghdask.distributions.gamma import Gamma
from ghdask.distributions.search import best_on_line
from ghdask.errors import InputError
from ghdask.notes import warning
from ghdask.numerics import Exchange, Floats, kernel
from ghdask.sampling.normal import FARTHEST_SCORE
from ghdask.sampling.streams import SMALLEST_TAIL
from ghdask.sampling.tables import QuantileTable
from ghdask.sampling.tail_tables import tail_table, to_signed_tails
from ghdask.specs import Spec, number

_LEAST_DF, _MOST_DF = 2, 200
# From so many cells, with at most so many periods for each, a resample's df is far from the record's.
_MANY_CELLS, _PERIODS_A_CELL = 8, 15


@cache
def _normal_tables() -> tuple[QuantileTable, Floats]:
    """The standard normal's quantiles, and its tail."""
    return QuantileTable.of(GandH(0, 1, 0, 0)), tail_table(lambda x: ndtr(-x))


def _as_correlation(scatter: Floats) -> Floats:
    spread = np.sqrt(np.diag(scatter))
    matrix = np.clip((scatter + scatter.T) / 2 / np.outer(spread, spread), -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _squared_distances(scores: Floats, matrix: Floats) -> Floats:
    """Mahalanobis's, x' R^-1 x, for each row x."""
    return np.sum(scores * np.linalg.solve(matrix, scores.T).T, axis=1)


def _check_regular(matrix: Floats) -> None:
    if np.linalg.eigvalsh(matrix)[0] < 1e-8:
        raise InputError("some cells move exactly together, so a t copula cannot be fitted; pool them")


def _t_correlation(scores: Floats, df: float, intensity: float) -> Floats:
    """By EM: the scatter matrix, with each period weighted by 1 / (df + its squared distance). It is not yet shrunk."""
    matrix = _as_correlation(scores.T @ scores)
    _check_regular(shrunk(matrix, intensity))
    for _ in range(20):
        weights = 1 / (df + _squared_distances(scores, shrunk(matrix, intensity)))
        matrix = _as_correlation((scores * weights[:, None]).T @ scores)
    return matrix


def _t_scores_of(u: Floats) -> Callable[[float], Floats]:
    """As a function of df. Ranks take few values, and the quantile is slow."""
    distinct, places = np.unique(u, return_inverse=True)

    def scores(df: float) -> Floats:
        result = np.empty_like(u)
        result[:] = stdtrit(df, distinct)[places.reshape(u.shape)]
        return result

    return scores


@kernel
def _mean_pair_term(scores: Floats, rho: Floats, df: float) -> float:
    """Over all periods and pairs, of ln(1 + d / df) with d = (x^2 - 2 rho x y + y^2) / (1 - rho^2)."""
    periods, cells = scores.shape
    total = 0.0
    for i in range(1, cells):
        scales = 1 / (df * (1 - rho[i, :i] ** 2))
        # Sixteen terms cannot overflow, and the logarithm of their product is far quicker than each one's.
        for start in range(0, periods, 16):
            products = np.ones(i)
            for period in range(start, min(start + 16, periods)):
                x = scores[period, i]
                for j in range(i):
                    y = scores[period, j]
                    products[j] *= 1 + (x * x - 2 * rho[i, j] * x * y + y * y) * scales[j]
            total += np.log(products).sum()
    return total / (periods * cells * (cells - 1) / 2)


def _pairwise_df(u: Floats) -> float:
    """It maximises the mean log-density of the pairs' t copulas, each at the correlation of its normal scores."""
    from scipy.optimize import minimize_scalar

    z = ndtri(u)
    # A thin cell can be constant in a resample, and then has no correlation.
    rho = np.clip(_as_correlation(z.T @ z + 1e-9 * np.eye(u.shape[1])), -0.99, 0.99)
    scores_at = _t_scores_of(u)

    def loglik(df: float) -> float:
        scores = scores_at(df)
        constant = math.lgamma(df / 2 + 1) + math.lgamma(df / 2) - 2 * math.lgamma((df + 1) / 2)
        joint = -(df + 2) / 2 * _mean_pair_term(np.ascontiguousarray(scores), rho, df)
        margins = -(df + 1) * np.log1p(scores * scores / df).mean()
        return float(constant + joint - margins)

    bounds = 1 / _MOST_DF, 1 / _LEAST_DF
    inside = minimize_scalar(lambda inverse: -loglik(1 / inverse), bounds=bounds, options={"xatol": 1e-5}).x
    return float(max([1 / inside, _MOST_DF, _LEAST_DF], key=loglik))


def _t_loglik(scores: Floats, matrix: Floats, df: float) -> float:
    """The copula's mean log-density: that of the multivariate t, less those of its margins."""
    size = len(matrix)
    constant = math.lgamma((df + size) / 2) + (size - 1) * math.lgamma(df / 2) - size * math.lgamma((df + 1) / 2)
    distances = _squared_distances(scores, matrix)
    joint = -np.linalg.slogdet(matrix)[1] / 2 - (df + size) / 2 * np.log1p(distances / df).mean()
    margins = -(df + 1) / 2 * np.log1p(scores * scores / df).sum(axis=1).mean()
    return float(constant + joint - margins)


class Gaussian(Copula):
    family = "gaussian"
    keys: ClassVar[tuple[str, ...]] = ("correlation",)
    # Of a fitted matrix that was shrunk: by how much, and what it was before.
    _intensity = 0.0
    _before_shrinkage: Floats

    def __init__(self, names: Sequence[str], correlation: Any) -> None:
        super().__init__(names)
        self.matrix = checked_matrix(correlation, names)
        self.correlation = self.matrix.tolist() if np.ndim(correlation) else float(correlation)
        self._factor = lower_factor(self.matrix)
        self._normal, self._normal_tail = _normal_tables()

    @classmethod
    def fitted(cls, names: Sequence[str], u: Floats, shrinkage: Any = None) -> Copula:
        intensity = intensity_of(shrinkage, u)
        matrix = _as_correlation(np.atleast_2d(np.cov(ndtri(u).T)))
        copula = cls(names, shrunk(matrix, intensity))
        copula._intensity, copula._before_shrinkage = intensity, matrix
        copula.notes += shrinkage_notes(shrinkage, intensity, matrix, len(u))
        return copula

    def refit_options(self, random: np.random.Generator) -> Spec:
        """A resample is noisier than its record, which "auto" would take for true differences."""
        return {"shrinkage": self._intensity} if self._intensity else {}

    def unshrunk(self) -> Copula:
        if not self._intensity:
            return self
        keys = {key: getattr(self, key) for key in self.keys}
        return type(self)(self.names, **keys | {"correlation": self._before_shrinkage})

    def exchange_tables(self, exchange: Exchange) -> None:
        self._factor = exchange(self._factor)
        self._normal = self._normal.exchanged(exchange)
        self._normal_tail = exchange(self._normal_tail)

    def _scores(self, tails: Floats) -> Floats:
        z = self._normal(tails[: len(self.names)], out=tails[: len(self.names)])
        correlate(self._factor, z)
        return z

    def transform(self, tails: Floats) -> Floats:
        z = self._scores(tails)
        to_signed_tails(self._normal_tail, z.reshape(-1))
        return z

    def _move_to(self, z: Floats, forced: Forced, scores: Floats) -> None:
        """Give the forced cells these normal scores. The others move along their regression on that cell."""
        first = forced.draws.start
        for j, own in enumerate(forced.slices):
            if own.stop > own.start:
                z[:, own] += self.matrix[:, j, None] * (scores[own.start - first : own.stop - first] - z[j, own])

    def transform_given(self, tails: Floats, forced: Forced, weights: Floats) -> Floats:
        z = self._scores(tails)
        self._move_to(z, forced, self._normal(forced.tails[forced.draws]))
        to_signed_tails(self._normal_tail, z.reshape(-1))
        return forced.put(z)

    def _pair(self, rho: float) -> Pair:
        return Pair("gaussian", 0, (rho,))

    def links(self) -> list[Link]:
        links = []
        for (i, first), (j, second) in itertools.combinations(enumerate(self.names), 2):
            pair = self._pair(float(np.clip(self.matrix[i, j], -1, 1)))
            links.append(Link(first, second, (), self.family, 0, pair.parameters, *pair.strength()))
        return links

    def parameters(self) -> dict[tuple[str, str], float]:
        correlations = self.matrix[np.triu_indices(len(self.names), 1)].clip(-1, 1).tolist()
        pairs = zip(itertools.combinations(self.names, 2), correlations, strict=True)
        return {(f"{first} & {second}", "correlation"): rho for (first, second), rho in pairs}


class StudentT(Gaussian):
    family = "t"
    keys = ("correlation", "df")
    extra_inputs = 1
    given_inputs = 1
    # What it was fitted to, where refits draw their df.
    _observations: Floats

    def __init__(self, names: Sequence[str], correlation: Any, df: float) -> None:
        super().__init__(names, correlation)
        self.df = number("df", df, least=1, most=10_000)

    @classmethod
    def fitted(
        cls, names: Sequence[str], u: Floats, shrinkage: Any = None, correlation: Any = None, df: float | None = None
    ) -> Copula:
        """For each df the correlation is the t scores' scatter, by EM; df maximises that profile."""
        if correlation is not None and shrinkage is not None:
            raise InputError("shrinkage is for a fitted matrix; remove it, or remove correlation")
        intensity = intensity_of(shrinkage, u)
        scores_at = _t_scores_of(u)

        def profile(nu: float) -> tuple[float, Floats]:
            scores = scores_at(nu)
            if correlation is None:
                matrix = _t_correlation(scores, nu, intensity)
            else:
                matrix = checked_matrix(correlation, names)
                _check_regular(matrix)
            return _t_loglik(scores, shrunk(matrix, intensity), nu), matrix

        at_end = False
        fits_both = df is None and correlation is None
        if df is None and intensity:
            df = _pairwise_df(u)
            at_end = df in (_LEAST_DF, _MOST_DF)
        elif df is None:
            log_df, at_end = best_on_line(lambda v: profile(math.exp(v))[0], math.log(_LEAST_DF), math.log(_MOST_DF))
            df = math.exp(log_df)
        _, matrix = profile(number("df", df, least=1))
        copula = cls(names, shrunk(matrix, intensity), df)
        copula._intensity, copula._before_shrinkage = intensity, matrix
        if correlation is None:
            copula.notes += shrinkage_notes(shrinkage, intensity, matrix, len(u))
        has_many_cells = len(names) >= _MANY_CELLS and len(u) <= _PERIODS_A_CELL * len(names)
        if fits_both and (has_many_cells or intensity):
            copula.draws_in_refits = True
            copula._observations = u
        if at_end:
            copula.notes.append(
                warning(
                    "copula-at-bound",
                    f"df ran to a bound of the search ({df:.0f}), so the data say little about joint extremes",
                )
            )
        return copula

    @cached_property
    def _own_pairwise_df(self) -> float:
        return _pairwise_df(ranks(self._observations))

    def refit_options(self, random: np.random.Generator) -> Spec:
        options = super().refit_options(random)
        if self.draws_in_refits:
            resample = ranks(random.choice(self._observations, len(self._observations)))
            move = 1 / _pairwise_df(resample) - 1 / self._own_pairwise_df
            inverse = 1 / self.df + random.choice([-1, 1]) * move
            options["df"] = 1 / min(max(inverse, 1 / _MOST_DF), 1 / _LEAST_DF)
        return options

    @cached_property
    def _own_tables(self) -> tuple[QuantileTable, Floats]:
        """The quantiles of chi-squared / df, and the tail of Student's t."""
        return QuantileTable.of(Gamma(self.df / 2, 2 / self.df)), tail_table(lambda x: stdtr(self.df, -x))

    @cached_property
    def rough(self) -> Copula:
        """SciPy's gamma quantile is slow, so here it is read only at some normal scores, and interpolated in logs."""
        rough = copy(self)
        scores = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 513)
        gamma, tails = Gamma(self.df / 2, 2 / self.df), ndtr(scores[:257])
        logs = np.log(np.append(gamma.ppf(tails[:-1]), gamma.isf(tails[::-1])))
        mean_squares = QuantileTable.unchecked(
            lambda p: np.exp(np.interp(-ndtri(p), scores, logs)), lambda p: np.exp(np.interp(ndtri(p), scores, logs))
        )
        rough._own_tables = mean_squares, tail_table(lambda x: stdtr(self.df, -x))
        return rough

    def exchange_tables(self, exchange: Exchange) -> None:
        super().exchange_tables(exchange)
        mean_square, tail = self._own_tables
        self._own_tables = mean_square.exchanged(exchange), exchange(tail)

    def transform(self, tails: Floats) -> Floats:
        """A t score is a normal one over the root of chi-squared / df, which all cells share."""
        mean_square, tail = self._own_tables
        z = self._scores(tails)
        z *= 1 / np.sqrt(np.maximum(mean_square(tails[-1]), 1e-300))
        to_signed_tails(tail, z.reshape(-1))
        return z

    @cached_property
    def _t_scores(self) -> QuantileTable:
        """The upper half of Student's t, to about 1e-6. SciPy's own quantile is too slow to tabulate."""
        powers_of_two = 2.0 ** np.arange(128)
        top = powers_of_two[np.argmax(stdtr(self.df, -powers_of_two) < SMALLEST_TAIL)]
        grid = np.linspace(0, np.arcsinh(top), 4096)
        hazards = -np.log(np.maximum(stdtr(self.df, -np.sinh(grid)), 1e-300))
        return QuantileTable.unchecked(lambda p: np.sinh(np.interp(-np.log(p), hazards, grid)), np.zeros_like, order=3)

    def exchange_given_tables(self, exchange: Exchange) -> None:
        self._t_scores = self._t_scores.exchanged(exchange)

    def transform_given(self, tails: Floats, forced: Forced, weights: Floats) -> Floats:
        """Given one t score x, the mean square is chi-squared with df + 1 degrees of freedom over df + x^2."""
        mean_squares, tail = self._own_tables
        z = self._scores(tails)
        mean_square = np.maximum(mean_squares(tails[-2]), 1e-300)
        own = forced.draws
        x = self._t_scores(forced.tails[own])
        mean_square[own] = (self.df * mean_square[own] + self._normal(tails[-1, own]) ** 2) / (self.df + x * x)
        root = np.sqrt(mean_square)
        self._move_to(z, forced, x * root[own])
        z *= 1 / root
        to_signed_tails(tail, z.reshape(-1))
        return forced.put(z)

    def _pair(self, rho: float) -> Pair:
        return Pair("t", 0, (rho, self.df))

    def parameters(self) -> dict[tuple[str, str], float]:
        return super().parameters() | {("", "df"): self.df}

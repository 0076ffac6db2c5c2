"""The interface of every severity. A family writes its formulas and inherits the rest."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from ghdask.distributions.quadrature import log_tail_of_density, tail_integral
from ghdask.errors import InputError
from ghdask.numerics import Floats
from ghdask.specs import Spec


def _elementwise(formula: Callable[[Floats], Floats], values: ArrayLike, *, probability: bool = False) -> Any:
    """Apply a formula for flat float arrays to values of any shape. Invalid values give NaN."""
    array = np.asarray(values, dtype=np.float64)
    if not array.size:  # Nested laws would otherwise walk every branch for nothing.
        return np.empty(array.shape)
    flat = np.ascontiguousarray(array).ravel()
    # A NaN shows in both of these.
    least, greatest = (flat[0], flat[0]) if flat.size == 1 else (flat.min(), flat.max())
    with np.errstate(all="ignore"):
        if (0 <= least <= greatest <= 1) if probability else (least <= greatest):
            result = formula(flat)
        else:
            # The formula sees a harmless stand-in, so no family has to handle NaN.
            invalid = ~((flat >= 0) & (flat <= 1)) if probability else np.isnan(flat)
            result = np.where(invalid, np.nan, formula(np.where(invalid, 0.5, flat)))
    return result.reshape(array.shape)[()]


def _one_by_one(formula: Callable[[float], float], values: ArrayLike) -> Any:
    """A float for a number, and an array of the same shape for an array."""
    array = np.asarray(values, dtype=np.float64)
    results = [math.nan if math.isnan(value) else formula(value) for value in array.ravel().tolist()]
    return np.array(results, dtype=float).reshape(array.shape) if array.ndim else results[0]


class Law(ABC):
    """An immutable distribution with SciPy's method names. Both tails keep relative precision.

    Get one from `ghdask.law`, `ghdask.GandH`, `ghdask.compound` or a fit. Methods that take an amount or a
    probability take arrays too.

    A family writes the five formulas from `_logpdf` to `_isf`, each for a flat array of floats, and
    states its `tail_index`. Moments, layers and expected shortfall follow from those. `HazardLaw` and `ScoreLaw`
    derive four of the five from one function and its inverse.

    Examples
    --------
    >>> exponential = ghdask.law(stats.expon(scale=2))
    >>> exponential.logsf([2, 4000]).round(6).tolist()
    [-1.0, -2000.0]
    >>> round(exponential.expected_shortfall(0.99) - float(exponential.ppf(0.99)), 6)
    2.0
    """

    # The name and the numeric keys that declare the law in a job file.
    family: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]] = ()
    # The parameters that the tail index depends on.
    tail_parameters: ClassVar[tuple[str, ...]] = ()
    # The parameters that `maximum_likelihood` sets from the threshold rather than estimates.
    fixed_parameters: ClassVar[tuple[str, ...]] = ()
    # The alpha for which S(x) falls like x^-alpha. Moments of that order and above are infinite.
    # It is infinite for a tail that is bounded or lighter than any power, and NaN where unknown.
    tail_index: float = math.nan
    # How closely a quantile table must follow this law.
    table_tolerance: float = 4e-9
    # How far rounding can move any quantile, where that is more than the rounding of the quantile itself.
    amount_error = 0.0
    # A threshold must leave this much probability, so that the tail beyond it can still be computed.
    least_mass: float = 1e-250
    # Whether its knots are only changes of slope, with no atom or gap at them; and whether there is no lump either.
    has_only_kinks: bool = False
    has_mild_knots: bool = False
    # How many mixtures and splices lie one inside another in this law.
    nesting: int = 0
    # The relative error of a computed law's probabilities, within which the place of a jump is unknown.
    probability_error: float = 0.0

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"a distribution is immutable; make a new one to change {name}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self.spec().items() if key != "family")
        return f"{type(self).__name__}({keys[:300]})"

    @abstractmethod
    def _logpdf(self, x: Floats) -> Floats: ...
    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...
    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...
    @abstractmethod
    def _ppf(self, p: Floats) -> Floats: ...
    @abstractmethod
    def _isf(self, p: Floats) -> Floats: ...

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density."""
        return _elementwise(lambda v: np.where(np.isinf(v), -np.inf, self._logpdf(v)), x)

    def pdf(self, x: ArrayLike) -> Any:
        """The density."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return _elementwise(self._cdf, x)

    def sf(self, x: ArrayLike) -> Any:
        """The survival function P(X > x), precise where 1 - cdf would round to zero."""
        return _elementwise(self._sf, x)

    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`, also where that is too small for a float."""
        return _elementwise(lambda v: self._log_tail(v, self._sf(v), self._cdf(v), 1), x)

    def logcdf(self, x: ArrayLike) -> Any:
        """The logarithm of `cdf`, likewise."""
        return _elementwise(lambda v: self._log_tail(v, self._cdf(v), self._sf(v), -1), x)

    def _log_tail(self, x: Floats, tail: Floats, rest: Floats, direction: int) -> Floats:
        logs = np.where(tail < 0.5, np.log(tail), np.log1p(-rest))
        low, high = self.support()
        lost = (tail < 1e-300) & (low < x) & (x < high)
        logs[lost] = log_tail_of_density(self.logpdf, x[lost], direction)
        return logs

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile, or VaR: the smallest x with P(X <= x) >= q."""
        return _elementwise(self._ppf, q, probability=True)

    def isf(self, q: ArrayLike) -> Any:
        """The quantile at the tail probability q: the smallest x with P(X > x) <= q."""
        return _elementwise(self._isf, q, probability=True)

    def median(self) -> float:
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The ends of the range that has this probability, with equal tails beyond them."""
        share = np.asarray(confidence, dtype=float)
        if np.any((share < 0) | (share > 1)):
            raise InputError("confidence must be from 0 to 1, such as 0.95")
        return self.ppf((1 - share) / 2), self.isf((1 - share) / 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random values by inversion. `random_state` is a seed or a NumPy generator."""
        uniforms = np.random.default_rng(random_state).random(size)
        # The middles of 2^52 equal steps are never 0 or 1, where a quantile may be infinite.
        steps = 2**52
        return self.isf((np.floor(uniforms * steps) + 0.5) / steps)

    def support(self) -> tuple[float, float]:
        """The least and the greatest possible value."""
        return float(self.ppf(0.0)), float(self.isf(0.0))

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        """E[X^order; low < X <= high], as an integral of the quantile function over each half."""
        if order >= self.tail_index and low < high == math.inf:
            return math.inf
        lower = tail_integral(lambda p: self.ppf(p) ** order, self.cdf(low), min(self.cdf(high), 0.5))
        upper = tail_integral(lambda p: self.isf(p) ** order, self.sf(high), min(self.sf(low), 0.5))
        if upper == math.inf:  # Even if the lower half is -inf.
            return upper
        return lower + upper

    def moment(self, order: int) -> float:
        """E[X^order]."""
        return self.partial_moment(order) if order else 1.0

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        second = self.moment(2)
        if not math.isfinite(second):
            return math.inf
        return max(second - self.mean() ** 2, 0.0)

    def std(self) -> float:
        return math.sqrt(self.var())

    def limited_mean(self, limit: ArrayLike) -> Any:
        """E[min(X, limit)]."""
        return _one_by_one(self._limited_mean, limit)

    def _limited_mean(self, limit: float) -> float:
        beyond = float(self.sf(limit))
        return self.partial_moment(1, high=limit) + (limit * beyond if beyond else 0.0)

    def stop_loss(self, retention: ArrayLike) -> Any:
        """E[(X - retention)+]."""
        return _one_by_one(self._stop_loss_at, retention)

    def _stop_loss_at(self, retention: float) -> float:
        beyond = float(self.sf(retention))
        if beyond == 0:
            return 0.0
        return max(self.partial_moment(1, low=retention) - retention * beyond, 0.0)

    def expected_shortfall(self, level: ArrayLike) -> Any:
        """The mean of the quantiles above `level`: VaR + E[(X - VaR)+] / (1 - level), with atoms too."""
        return _one_by_one(self._expected_shortfall, level)

    def _expected_shortfall(self, level: float) -> float:
        if not 0 <= level <= 1:
            return math.nan
        if level in (0, 1):
            return self.support()[1] if level else self.mean()
        quantile = float(self.ppf(level))
        return quantile + self._stop_loss_at(quantile) / (1 - level)

    def relative_error(self, x: float) -> float:
        """How far off, relatively, a quantile near x or the ES beyond it may be."""
        return self.table_tolerance

    def knots(self) -> Floats:
        """Values at which the law has an atom, a kink or the edge of a gap."""
        return np.empty(0)

    def atoms(self) -> tuple[Floats, Floats]:
        """The values that have a probability of their own, and those probabilities. A value may repeat."""
        return np.empty(0), np.empty(0)

    def spec(self) -> Spec:
        """The job-file table that declares this law."""
        return {"family": self.family} | {name: getattr(self, name) for name in self.parameters}

    @classmethod
    def maximum_likelihood(cls, x: Floats, threshold: float) -> tuple["Law", list[str]]:
        """The best law for sorted losses above a threshold (-inf: none), and its parameters at a bound."""
        raise NotImplementedError


class HazardLaw(Law):
    """S(x) = exp(-H(x)). A family writes the cumulative hazard H and its inverse, and both tails come out precise."""

    @abstractmethod
    def _hazard(self, x: Floats) -> Floats:
        """H(x) = -ln S(x)."""

    @abstractmethod
    def _at_hazard(self, hazard: Floats) -> Floats:
        """The x at which H reaches this value."""

    def _cdf(self, x: Floats) -> Floats:
        return -np.expm1(-self._hazard(x))

    def _sf(self, x: Floats) -> Floats:
        return np.exp(-self._hazard(x))

    def _ppf(self, p: Floats) -> Floats:
        return self._at_hazard(-np.log1p(-p))

    def _isf(self, p: Floats) -> Floats:
        # Negating ln 1 would give -0.0.
        return self._at_hazard(np.abs(np.log(p)))


class ScoreLaw(Law):
    """F(x) = G(z(x)), for a standard law G that is symmetric about 0. A family writes the score z and its inverse."""

    _standard_cdf: ClassVar[np.ufunc] = ndtr
    _standard_ppf: ClassVar[np.ufunc] = ndtri

    @abstractmethod
    def _score(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _at_score(self, z: Floats) -> Floats: ...

    def _cdf(self, x: Floats) -> Floats:
        return self._standard_cdf(self._score(x))

    def _sf(self, x: Floats) -> Floats:
        return self._standard_cdf(-self._score(x))

    def _ppf(self, p: Floats) -> Floats:
        return self._at_score(self._standard_ppf(p))

    def _isf(self, p: Floats) -> Floats:
        return self._at_score(-self._standard_ppf(p))

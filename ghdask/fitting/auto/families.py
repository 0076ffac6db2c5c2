"""The families that `auto` averages over. Each class holds all that is its family's own, and FAMILIES registers it.

A law is a point, point[..., coordinate], and a class stands for a whole array of laws above a threshold:

    0         size: ln(median excess over the threshold), so that one prior serves every family
    1         heaviness: any parameter with which the log quantile ratio rises; its prior follows from that ratio's
    2, 3 ...  the family's `shapes`, which decide how the tail goes on beyond the data

The likelihood needs only the cumulative hazard H(y) = -ln P(X - threshold > y | X > threshold).
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ghdask.distributions import GandH, Law
from ghdask.distributions.burr import Burr
from ghdask.distributions.gh_transform import invert
from ghdask.distributions.gpd import GeneralisedPareto
from ghdask.distributions.lognormal import Lognormal
from ghdask.distributions.weibull import Weibull
from ghdask.fitting.auto.priors import FAR_HAZARD, MOST_HAZARD_BELOW, Hyperprior
from ghdask.numerics import Floats, kernel

SIZE, HEAVINESS, FIRST_SHAPE = range(3)
LOG_TWO = math.log(2)


class Start(NamedTuple):
    """Where the importance sampler's first proposal puts a coordinate."""

    centre: float
    spread: float


class ShapeParameter(NamedTuple):
    start: Start
    hyperprior: Hyperprior


class Laws(ABC):
    """Its methods take and give arrays with one more axis than the points have, for amounts or probabilities."""

    # Its name in job files, which is also its column in pooling.csv.
    family: ClassVar[str]
    # Prior weights, relative to the other families': that all the cells are of this family, and that an outlier is.
    prior_weight: ClassVar[float]
    outlier_weight: ClassVar[float]
    heaviness_start: ClassVar[Start]
    shapes: ClassVar[tuple[ShapeParameter, ...]]

    def __init_subclass__(cls) -> None:
        if missing := [name for name in Laws.__annotations__ if name not in vars(cls)]:
            raise TypeError(f"{cls.__name__} must declare {', '.join(missing)}")

    @classmethod
    def starts(cls) -> list[Start]:
        """One for each coordinate. That of the size is relative to the cell's own."""
        return [Start(0.0, 0.5), cls.heaviness_start, *(shape.start for shape in cls.shapes)]

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        self.point = point
        self.threshold = np.asarray(threshold, dtype=float)[..., None]
        self.median_excess = np.exp(self._coordinate(SIZE))
        self.median = self.threshold + self.median_excess

    def _coordinate(self, index: int) -> Floats:
        return self.point[..., index, None]

    @abstractmethod
    def hazard(self, excess: Floats) -> Floats:
        """H(excess)."""

    @abstractmethod
    def excess(self, hazard: Floats) -> Floats:
        """The inverse of `hazard`."""

    @abstractmethod
    def allowed(self) -> np.ndarray:
        """Which points are laws that the prior admits. It keeps the last axis, of length 1."""

    @abstractmethod
    def law(self) -> Law:
        """The law of all losses, recorded or not, for a single point."""

    @abstractmethod
    def inverse_tail_index(self) -> Floats:
        """The extreme value index xi: 0 for a tail that is lighter than any power, and from 1 the mean is infinite."""

    def log_quantile_ratio(self) -> Floats:
        """ln(excess of the far loss / median excess), without the last axis."""
        return np.log(self.excess(np.array([FAR_HAZARD])) / self.median_excess)[..., 0]


def _score_at(hazard: Floats) -> Floats:
    """The z with -ln Phi(-z) = hazard."""
    return -ndtri_exp(-hazard)


class Lognormals(Laws):
    """S(x) = Phi((mu - ln x) / sigma). Heaviness is ln sigma."""

    family = "lognormal"
    prior_weight = 0.05
    outlier_weight = 0.1
    heaviness_start = Start(0.4, 0.8)
    shapes = ()

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        super().__init__(point, threshold)
        self.sigma = np.exp(self._coordinate(HEAVINESS))
        # The normal scores of the threshold and the median differ by this, and the median halves the survival.
        gap = np.log(self.median / self.threshold) / self.sigma
        gap = np.minimum(gap, 40.0)
        median_score = np.zeros(gap.shape)
        for _ in range(6):  # Newton's method on ln Phi(gap - z) - ln Phi(-z) = ln 2.
            at_median = log_ndtr(-median_score)
            at_threshold = log_ndtr(gap - median_score)
            slope = _mills(median_score, at_median) - _mills(median_score - gap, at_threshold)
            median_score = np.minimum(median_score - (at_threshold - at_median - LOG_TWO) / slope, 5.0)
        self.mu = np.log(self.median) - self.sigma * median_score
        self.hazard_below = -log_ndtr(gap - median_score)

    def hazard(self, excess: Floats) -> Floats:
        return -log_ndtr((self.mu - np.log(self.threshold + excess)) / self.sigma) - self.hazard_below

    def excess(self, hazard: Floats) -> Floats:
        return np.exp(self.mu + self.sigma * _score_at(hazard + self.hazard_below)) - self.threshold

    def allowed(self) -> np.ndarray:
        return self.hazard_below < MOST_HAZARD_BELOW

    def inverse_tail_index(self) -> Floats:
        return np.zeros(self.sigma.shape)

    def law(self) -> Law:
        return Lognormal(self.mu.item(), self.sigma.item())


def _mills(z: Floats, log_survival: Floats) -> Floats:
    """The normal hazard rate phi(z) / Phi(-z)."""
    return np.exp(-z * z / 2 - log_survival) / math.sqrt(2 * math.pi)


class Weibulls(Laws):
    """S(x) = exp(-(x / scale)^shape). Heaviness is -ln shape."""

    family = "weibull"
    prior_weight = 0.05
    outlier_weight = 0.05
    heaviness_start = Start(0.6, 0.8)
    shapes = ()

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        super().__init__(point, threshold)
        self.shape = np.exp(-self._coordinate(HEAVINESS))
        at_threshold = (self.threshold / self.median) ** self.shape
        # The whole law's hazard is `at_median` times (x / median)^shape.
        self.at_median = LOG_TWO / (1 - at_threshold)
        self.hazard_below = self.at_median * at_threshold

    def hazard(self, excess: Floats) -> Floats:
        return self.at_median * ((self.threshold + excess) / self.median) ** self.shape - self.hazard_below

    def excess(self, hazard: Floats) -> Floats:
        return self.median * ((hazard + self.hazard_below) / self.at_median) ** (1 / self.shape) - self.threshold

    def allowed(self) -> np.ndarray:
        return self.hazard_below < MOST_HAZARD_BELOW

    def inverse_tail_index(self) -> Floats:
        return np.zeros(self.shape.shape)

    def law(self) -> Law:
        return Weibull(self.shape.item(), (self.median / self.at_median ** (1 / self.shape)).item())


class Paretos(Laws):
    """The GPD, H(y) = ln(1 + xi y / beta) / xi, which is also any truncated Lomax or Pareto. Heaviness is xi."""

    family = "gpd"
    prior_weight = 0.18
    outlier_weight = 0.55
    heaviness_start = Start(0.6, 0.5)
    shapes = ()

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        super().__init__(point, threshold)
        self.xi = self._coordinate(HEAVINESS)
        self.beta = self.median_excess * self.xi / np.expm1(self.xi * LOG_TWO)

    def hazard(self, excess: Floats) -> Floats:
        return np.log1p(self.xi * excess / self.beta) / self.xi

    def excess(self, hazard: Floats) -> Floats:
        return self.beta * np.expm1(self.xi * hazard) / self.xi

    def allowed(self) -> np.ndarray:
        return self.xi > 0

    def inverse_tail_index(self) -> Floats:
        return self.xi

    def law(self) -> Law:
        return GeneralisedPareto(self.xi.item(), self.beta.item(), self.threshold.item())


class Burrs(Laws):
    """S(x) = (1 + (x / theta)^gamma)^-alpha. Heaviness is xi = 1 / (alpha gamma), and the shape is ln gamma."""

    family = "burr"
    prior_weight = 0.05
    outlier_weight = 0.1
    heaviness_start = Start(0.55, 0.4)
    shapes = (
        ShapeParameter(
            Start(0.0, 0.7),
            Hyperprior(0.0, 0.6, means=(-1.1, -0.7, -0.35, 0, 0.3, 0.6, 1, 1.6), spreads={0.15: 0.6, 0.4: 0.4}),
        ),
    )

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        super().__init__(point, threshold)
        self.xi = self._coordinate(HEAVINESS)
        self.gamma = np.exp(self._coordinate(FIRST_SHAPE))
        self.alpha = 1 / (self.xi * self.gamma)
        # With v = (x / median)^gamma, the survival above the threshold is (1 + (v - v_t) / scale)^-alpha.
        self.at_threshold = (self.threshold / self.median) ** self.gamma
        self.scale = (1 - self.at_threshold) / np.expm1(LOG_TWO / self.alpha)
        self.at_theta = self.scale - self.at_threshold

    def hazard(self, excess: Floats) -> Floats:
        power = ((self.threshold + excess) / self.median) ** self.gamma
        return self.alpha * np.log1p((power - self.at_threshold) / self.scale)

    def excess(self, hazard: Floats) -> Floats:
        power = self.at_threshold + self.scale * np.expm1(hazard / self.alpha)
        return self.median * power ** (1 / self.gamma) - self.threshold

    def allowed(self) -> np.ndarray:
        hazard_below = self.alpha * np.log(self.scale / self.at_theta)
        return (self.xi > 0) & (self.at_theta > 0) & (hazard_below < MOST_HAZARD_BELOW)

    def inverse_tail_index(self) -> Floats:
        return self.xi

    def law(self) -> Law:
        return Burr(self.alpha.item(), self.gamma.item(), (self.median * self.at_theta ** (1 / self.gamma)).item())


@kernel
def _normal_scores(y: Floats, g: Floats, h: Floats) -> Floats:
    """z[law, amount] with k(z) = y. It is NaN for a law that is not allowed."""
    z = np.full(y.shape, np.nan)
    for i in range(len(y)):
        if g[i] > 0 and h[i] >= 0:
            for j in range(y.shape[1]):
                z[i, j] = invert(y[i, j], g[i], h[i])
    return z


class GandHs(Laws):
    """X = a + b k(Z). Heaviness is g, and the shapes are h and the normal score of the threshold."""

    family = "gh"
    prior_weight = 0.37
    outlier_weight = 0.2
    heaviness_start = Start(1.3, 0.8)
    shapes = (
        ShapeParameter(
            Start(0.2, 0.2),
            Hyperprior(
                0.0,
                0.25,
                means=(0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3, 0.4, 0.55),
                spreads={0.035: 0.6, 0.12: 0.4},
                least=0.0,
            ),
        ),
        ShapeParameter(
            Start(-1.0, 1.2), Hyperprior(-1.0, 1.2, means=(-2.6, -1.8, -1.0, -0.2, 0.6), spreads={0.5: 1.0})
        ),
    )

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        super().__init__(point, threshold)
        self.g = self._coordinate(HEAVINESS)
        self.h = self._coordinate(FIRST_SHAPE)
        self.threshold_score = self._coordinate(FIRST_SHAPE + 1)
        self.hazard_below = -log_ndtr(-self.threshold_score)
        self.at_threshold = self._transform(self.threshold_score)
        self.b = self.median_excess / (self._transform(_score_at(self.hazard_below + LOG_TWO)) - self.at_threshold)

    def _transform(self, z: Floats) -> Floats:
        return np.expm1(self.g * z) / self.g * np.exp(self.h * z * z / 2)

    def hazard(self, excess: Floats) -> Floats:
        y = self.at_threshold + excess / self.b
        z = _normal_scores(y.reshape(-1, y.shape[-1]), self.g.ravel(), self.h.ravel())
        return -log_ndtr(-z.reshape(y.shape)) - self.hazard_below

    def excess(self, hazard: Floats) -> Floats:
        return self.b * (self._transform(_score_at(hazard + self.hazard_below)) - self.at_threshold)

    def allowed(self) -> np.ndarray:
        return (self.g > 0) & (self.h >= 0) & (self.hazard_below < MOST_HAZARD_BELOW)

    def inverse_tail_index(self) -> Floats:
        return self.h

    def law(self) -> Law:
        return GandH((self.threshold - self.b * self.at_threshold).item(), self.b.item(), self.g.item(), self.h.item())


class ShiftedLognormals(Laws):
    """The g-and-h with h = 0, whose start has a fixed normal score. Heaviness is g.

    Near its start it is as flexible as a GPD, but it keeps lightening beyond the record, as real tails mostly do.
    """

    family = "gh"
    prior_weight = 0.0
    outlier_weight = 0.2
    heaviness_start = Start(1.2, 0.8)
    shapes = ()
    _START_SCORE = 0.5
    _HAZARD_BELOW = -float(log_ndtr(-_START_SCORE))

    def __init__(self, point: Floats, threshold: Floats | float) -> None:
        super().__init__(point, threshold)
        self.g = self._coordinate(HEAVINESS)
        self.scale = self.median_excess / np.expm1(self.g * self._rise_in_score(np.array(LOG_TWO)))

    def _rise_in_score(self, hazard: Floats) -> Floats:
        return _score_at(hazard + self._HAZARD_BELOW) - self._START_SCORE

    def hazard(self, excess: Floats) -> Floats:
        return -log_ndtr(-self._START_SCORE - np.log1p(excess / self.scale) / self.g) - self._HAZARD_BELOW

    def excess(self, hazard: Floats) -> Floats:
        return self.scale * np.expm1(self.g * self._rise_in_score(hazard))

    def allowed(self) -> np.ndarray:
        return self.g > 0

    def inverse_tail_index(self) -> Floats:
        return np.zeros(self.g.shape)

    def law(self) -> Law:
        b = self.scale * self.g * np.exp(-self.g * self._START_SCORE)
        return GandH((self.threshold - self.scale + b / self.g).item(), b.item(), self.g.item(), 0.0)


# In the order of the columns of pooling.csv, so a new one goes last.
FAMILIES: tuple[type[Laws], ...] = (Lognormals, Weibulls, Paretos, Burrs, GandHs)


class StatePrior(NamedTuple):
    """The prior of what the cells have in common."""

    families: tuple[type[Laws], ...]
    # The cells come in equal shares from one of these sets of families, which have these relative weights.
    sets: dict[tuple[type[Laws], ...], float]


# Where the threshold is the only start. A record can seldom tell a lognormal tail from a heavier one, and the lighter
# choice is the costlier mistake, so power tails weigh more.
ONLY_START = StatePrior(
    FAMILIES,
    {
        **{(kind,): kind.prior_weight for kind in FAMILIES},
        (Lognormals, Weibulls): 0.02,
        (Lognormals, Paretos): 0.06,
        (Paretos, Burrs): 0.03,
        (Paretos, GandHs): 0.08,
        (Lognormals, Paretos, GandHs): 0.06,
        FAMILIES: 0.05,
    },
)
# Where it is one start of several. A Burr can bend to a small and a large population at once, and then has too heavy a
# tail; the higher starts serve such records better.
LOWEST_START = StatePrior(
    FAMILIES, ONLY_START.sets | {(Lognormals,): 0.02, (Weibulls,): 0.15, (Paretos,): 0.25, (Burrs,): 0.005}
)
# Above a higher start the losses are too few to tell a shape parameter, or one cell's family from another's.
HIGHER_STARTS = StatePrior(
    (Lognormals, Weibulls, Paretos, ShiftedLognormals),
    {(Lognormals,): 0.2, (Weibulls,): 0.1, (Paretos,): 0.25, (ShiftedLognormals,): 0.45},
)

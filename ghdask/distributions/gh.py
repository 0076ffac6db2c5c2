"""Tukey's g-and-h: X = a + b k(Z), so F(x) = Phi(k^-1((x - a) / b))."""

import math

import numpy as np

from ghdask.distributions.gh_transform import normal_scores, transform
from ghdask.distributions.law import Law, ScoreLaw
from ghdask.distributions.quadrature import panel_integrals
from ghdask.numerics import Floats
from ghdask.specs import number

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class GandH(ScoreLaw):
    """Tukey's g-and-h law: a + b (exp(g Z) - 1) / g * exp(h Z^2 / 2), for a standard normal Z.

    Parameters
    ----------
    a, b : float
        The median, and a scale above 0.
    g : float
        Skewness.
    h : float
        Tail weight, from 0 up. The tail index is 1 / h, so from h = 1 the mean is infinite.

    Examples
    --------
    >>> ghdask.GandH(a=0, b=1, g=2, h=0.2).ppf([0.5, 0.999]).round(1).tolist()
    [0.0, 626.5]
    """

    family = "gh"
    parameters = ("a", "b", "g", "h")
    tail_parameters = ("h",)

    def __init__(self, a: float, b: float, g: float, h: float) -> None:
        self.a = number("a", a)
        self.b = number("b", b, above=0)
        self.g = number("g", g)
        self.h = number("h", h, least=0)
        # A truncated fit can put a far from the losses, which are then small differences of a and b k(z).
        self.amount_error = 4e-15 * abs(self.a)
        self.tail_index = 1 / self.h if self.h > 0 else math.inf

    def _score(self, x: Floats) -> Floats:
        """The normal score z at which a + b k(z) = x."""
        return normal_scores((x - self.a) / self.b, self.g, self.h)

    def _at_score(self, z: Floats) -> Floats:
        return self.a + self.b * transform(z, self.g, self.h)

    def _logpdf(self, x: Floats) -> Floats:
        # f(x) = phi(z) / (b k'(z)), where k'(z) = exp(h z^2 / 2) * slope.
        z = self._score(x)
        slope = np.exp(self.g * z) + self.h * z * transform(z, self.g, 0.0)
        density = -(1 + self.h) * z * z / 2 - np.log(slope) - math.log(self.b) - LOG_ROOT_TWO_PI
        return np.where(np.isfinite(z), density, -np.inf)

    def mean(self) -> float:
        """a + b (exp(g^2 / (2 (1 - h))) - 1) / (g sqrt(1 - h)), for h < 1."""
        if self.h >= 1:
            return math.inf
        if abs(self.g) <= 1e-100:
            return self.a
        with np.errstate(over="ignore"):
            growth = float(np.expm1(self.g**2 / (2 * (1 - self.h))))
        return self.a + self.b * growth / (self.g * math.sqrt(1 - self.h))

    def var(self) -> float:
        # Taken at a = 0, so that a large location cannot cancel the variance away.
        return self.b**2 * Law.var(GandH(0, 1, self.g, self.h))

    def partial_moment(self, order: int, low: float = -math.inf, high: float = math.inf) -> float:
        """Integrated over z, because the closed forms cancel near g = 0."""
        z_low, z_high = self._score(np.array([low, high], dtype=float))
        if z_high <= z_low:
            return 0.0
        g = self.g
        # Far out, the integrand behaves like exp(order g z - decay z^2 / 2).
        decay = 1 - order * self.h
        if decay <= 0 and z_high == math.inf:
            return math.inf
        if decay <= 0 and z_low == -math.inf:
            return (-1) ** order * math.inf
        # That bell peaks at order g / decay, and is negligible twelve standard deviations further on.
        span = order * abs(g) / decay + 12 / math.sqrt(decay) if decay > 0 else math.inf
        start = max(z_low, min(z_high, 0) - span)
        stop = min(z_high, max(z_low, 0) + span)

        def integrand(z: Floats) -> Floats:
            # The normal density is shared among the factors, so that none overflows alone.
            damping = -decay * z * z / (2 * order)
            near = transform(z, g, 0.0) * np.exp(damping)
            far = np.exp(g * z + damping) / g
            skewed = np.where(g * z > 30, far, near)
            return (self.a * np.exp(-z * z / (2 * order)) + self.b * skewed) ** order

        edges = np.linspace(start, stop, min(int(4 * (stop - start)) + 2, 20_000))
        return float(panel_integrals(integrand, edges).sum()) / math.sqrt(2 * math.pi)

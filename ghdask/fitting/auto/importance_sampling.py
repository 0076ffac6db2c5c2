"""Each cell's posterior alone under one family, by adaptive importance sampling of the likelihood in bands.py.

A particle is a point x from a Student t proposal q, with the weight w = p_interim(x) L(x) / q(x). The proposal starts
wide and is refitted to its own weighted points (Oh and Berger, 1992, Journal of Statistical Computation and Simulation
41). Meanwhile the weights are tempered, w^power, to keep up the effective sample size (Koblents and Míguez, "A
population Monte Carlo scheme with transformed weights", arXiv:1208.5600). The final weights are not tempered. The
points are quasi-random and fixed, so there is no seed.

The effective sample size of weights w is (sum of w)^2 / sum of w^2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import chdtri, gammaln, ndtri

from ghdask.fitting.auto import priors
from ghdask.fitting.auto.bands import Grouped
from ghdask.fitting.auto.families import FIRST_SHAPE, HEAVINESS, SIZE, Laws
from ghdask.numerics import Floats

_DEGREES = 6
_MOST_ROUNDS = 25
# The least effective sample size, as a share of a round's points.
_EFFECTIVE_SHARE = 0.25
# The final proposal is this much wider than the fitted one, to keep the weights in its tails small.
_WIDENING = 1.15
_CELLS_AT_ONCE = 8
# A guided proposal is replaced where fewer than this share of its points are effective.
_GUIDED_SHARE = 0.1

# The mean and spread of ln(median excess).
SizePrior = tuple[float, float]


@dataclass(frozen=True)
class Particles:
    """Arrays by [cell, particle]. The mean of the weights is the cell's marginal likelihood under the family."""

    kind: type[Laws]
    points: Floats
    log_weights: Floats
    log_quantile_ratios: Floats
    # By [cell, particle, band]: the cumulative hazard at the band's upper edge.
    hazards: Floats

    def _arrays(self) -> tuple[Floats, ...]:
        return self.points, self.log_weights, self.log_quantile_ratios, self.hazards

    @classmethod
    def joined(cls, parts: list["Particles"]) -> "Particles":
        return cls(parts[0].kind, *map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    def cells(self, chosen: slice) -> "Particles":
        return Particles(self.kind, *(array[chosen] for array in self._arrays()))

    def without_hazards(self) -> "Particles":
        """They are most of its size."""
        return replace(self, hazards=np.empty((*self.log_weights.shape, 0)))

    def with_cells(self, cells: np.ndarray, theirs: "Particles") -> "Particles":
        arrays = [array.copy() for array in self._arrays()]
        for array, new in zip(arrays, theirs._arrays(), strict=True):
            array[cells] = new
        return Particles(self.kind, *arrays)


def log_weights_of_all(particles: Sequence[Particles], cells: int | slice = slice(None)) -> Floats:
    """Every family's in a row, on one scale: each family's weights add up to its marginal likelihood."""
    return np.concatenate([own.log_weights[cells] - math.log(own.log_weights.shape[1]) for own in particles], axis=-1)


def normalised(log_weights: Floats) -> Floats:
    """Weights that add up to 1 along the last axis. Where none has any weight, they are equal."""
    log_weights = np.maximum(log_weights, -1e200)
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(weights: Floats) -> Floats:
    """Of normalised weights, along the last axis."""
    return 1 / np.sum(weights**2, axis=-1)


@cache
def _standard_points(dimension: int, count: int) -> tuple[Floats, Floats]:
    """Evenly spread points of the standard multivariate t, and its log density at them."""
    # Kronecker's sequence, on the powers of the root of x^(d + 2) = x + 1.
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (dimension + 2))
    u = (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, dimension + 2)) % 1
    points = ndtri(u[:, 1:]) / np.sqrt(chdtri(_DEGREES, u[:, :1]) / _DEGREES)
    power = (_DEGREES + dimension) / 2
    constant = gammaln(power) - gammaln(_DEGREES / 2) - dimension / 2 * math.log(_DEGREES * math.pi)
    return points, constant - power * np.log1p(np.sum(points**2, axis=1) / _DEGREES)


def _log_interim_prior(laws: Laws, size_prior: SizePrior) -> tuple[Floats, Floats]:
    """The log density at each point, and the point's log quantile ratio."""
    ratio = laws.log_quantile_ratio()
    # The prior is stated for the log quantile ratio, so the density of the heaviness takes the Jacobian.
    nudged = laws.point.copy()
    nudged[..., HEAVINESS] += 1e-5
    jacobian = (type(laws)(nudged, laws.threshold[..., 0]).log_quantile_ratio() - ratio) / 1e-5
    density = priors.LOG_QUANTILE_RATIO.log_interim_density(ratio) + np.log(jacobian)
    density += priors.log_normal_density(laws.point[..., SIZE], *size_prior)
    for coordinate, shape in enumerate(laws.shapes, FIRST_SHAPE):
        density += shape.hyperprior.log_interim_density(laws.point[..., coordinate])
    density += np.where(laws.inverse_tail_index()[..., 0] >= 1, math.log(priors.INFINITE_MEAN_ODDS), 0.0)
    return np.where(laws.allowed()[..., 0], density, -np.inf), ratio


def _sample(
    kind: type[Laws], cells: Grouped, size_prior: SizePrior, centre: Floats, factor: Floats, count: int
) -> Particles:
    """From the t proposal with this centre[cell] and Cholesky factor[cell]."""
    standard, log_proposal = _standard_points(centre.shape[1], count)
    points = centre[:, None] + np.einsum("cij,pj->cpi", factor, standard)
    log_determinant = np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    with np.errstate(all="ignore"):  # Points that are no laws give NaN, and so no weight.
        laws = kind(points, cells.threshold[:, None])
        log_prior, ratio = _log_interim_prior(laws, size_prior)
        hazards = laws.hazard(cells.upper_edges[:, None])
        log_weights = log_prior + cells.log_likelihood(hazards) - log_proposal + log_determinant[:, None]
    usable = np.isfinite(log_weights)
    hazards[~usable] = 0.0
    return Particles(kind, points, np.where(usable, log_weights, -np.inf), np.where(usable, ratio, 0.0), hazards)


def _tempered(log_weights: Floats) -> tuple[Floats, np.ndarray]:
    """Each cell's weights, raised to the largest power that leaves enough effective points; and whether that is 1."""
    powers = 0.5 ** np.arange(24)[:, None, None]
    relative = np.maximum(log_weights, -1e200) - np.maximum(log_weights.max(axis=1, keepdims=True), -1e200)
    weights = np.exp(powers * relative)
    weights /= weights.sum(axis=2, keepdims=True)
    usable = np.isfinite(log_weights).sum(axis=1)
    enough = effective_size(weights) >= _EFFECTIVE_SHARE * usable
    enough[-1] = True
    chosen = enough.argmax(axis=0)
    return weights[chosen, np.arange(len(log_weights))], chosen == 0


def _posterior(kind: type[Laws], cells: Grouped, size_prior: SizePrior) -> Particles:
    count = cells.threshold.size
    # Each shape parameter adds a dimension, which needs more points.
    search_points = 64 + 64 * len(kind.shapes)
    final_points = 256 + 384 * len(kind.shapes)
    centres, spreads = np.array(kind.starts()).T
    centre = np.tile(centres, (count, 1))
    centre[:, SIZE] = np.nan_to_num(np.log(cells.median_excess), nan=size_prior[0])
    factor = np.tile(np.diag(spreads), (count, 1, 1))
    # A cell's search ends once two rounds have needed no tempering.
    settled_rounds = np.zeros(count, int)
    for _ in range(_MOST_ROUNDS):
        active = np.flatnonzero(settled_rounds < 2)
        if not active.size:
            break
        sample = _sample(kind, cells.cells(active), size_prior, centre[active], factor[active], search_points)
        weights, untempered = _tempered(sample.log_weights)
        settled_rounds[active] += untempered
        centre[active] = np.einsum("cp,cpi->ci", weights, sample.points)
        offsets = sample.points - centre[active, None]
        covariance = np.einsum("cp,cpi,cpj->cij", weights, offsets, offsets)
        # A little of the last proposal keeps the next from collapsing on a few points.
        covariance += 0.02 * np.einsum("cij,ckj->cik", factor[active], factor[active])
        factor[active] = np.linalg.cholesky(covariance)
    return _sample(kind, cells, size_prior, centre, _WIDENING * factor, final_points)


def size_prior_of(cells: Grouped) -> SizePrior:
    """From the median excesses that the cells show (empirical Bayes)."""
    sizes = np.log(cells.median_excess[~np.isnan(cells.median_excess)])
    return float(sizes.mean()), math.hypot(float(sizes.std()), priors.LEAST_SIZE_SPREAD)


def cell_groups(count: int) -> list[slice]:
    """A cell's figures do not depend on its group, which is there to spare Python's time and to fit in a cache."""
    return [slice(first, first + _CELLS_AT_ONCE) for first in range(0, count, _CELLS_AT_ONCE)]


def posterior_alone(kind: type[Laws], cells: Grouped, size_prior: SizePrior | None = None) -> Particles:
    """`size_prior` is that of all the cells, where these are only some."""
    size_prior = size_prior or size_prior_of(cells)
    groups = cell_groups(cells.threshold.size)
    return Particles.joined([_posterior(kind, cells.cells(group), size_prior) for group in groups])


def with_more_losses(
    guide: Particles, added: Grouped, whole: Grouped, size_prior: SizePrior | None = None
) -> Particles:
    """The posterior of `whole`, by reweighting that of a part of it with the likelihood of the `added` rest.

    The points then stay where they are when an added loss changes, so the posterior follows it smoothly. A cell for
    which that leaves too few effective points is sampled afresh.
    """
    particles = replace(guide, log_weights=guide.log_weights + added.log_likelihood(guide.hazards))
    least = _GUIDED_SHARE * guide.log_weights.shape[1]
    collapsed = np.flatnonzero(effective_size(normalised(particles.log_weights)) < least)
    if not collapsed.size:
        return particles
    afresh = posterior_alone(guide.kind, whole.cells(collapsed), size_prior or size_prior_of(whole))
    return particles.with_cells(collapsed, afresh)

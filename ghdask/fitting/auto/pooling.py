"""Partial pooling and Bayesian model averaging: from each cell's own posterior to the joint posterior of all.

Given the state s of priors.py the cells are independent, so

    p(s | data) is proportional to p(s) times the product over cells of L_i(s),
    L_i(s) = (1 - e) / |F| * sum over the families f in F of L_if(s)  +  e * L_i(outlier),
    L_if(s) = mean over the cell's particles x of w(x) p(x | s) / p_interim(x).

The last line reweights the sample that was drawn under the interim prior, so no cell is fitted twice (Hogg, Myers and
Bovy, 2010, Astrophysical Journal 725). The sum over families is model averaging (Hoeting et al., 1999, Statistical
Science 14). A posterior draw takes a state, and then each cell's family and particle given that state.

The states are few enough to enumerate, so there is no Markov chain that might not converge. Sums go through einsum and
not BLAS, whose last bits vary with its threads. A family is known by its place among the particles.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghdask.fitting.auto.families import FIRST_SHAPE, Laws, StatePrior
from ghdask.fitting.auto.importance_sampling import Particles
from ghdask.fitting.auto.priors import LOG_QUANTILE_RATIO, outlier_density_ratio, outlier_probability
from ghdask.numerics import Floats, Ints

# A particle's log quantile ratio is rounded to a grid, on which each tail state's density is worked out once.
# A tail state is one mean and spread of that ratio.
_GRID_STEP = 0.1
_GRID = np.arange(0, 24, _GRID_STEP)
_TAIL_DENSITY_RATIOS = LOG_QUANTILE_RATIO.density_ratios(_GRID)
# Particles lighter than this, beside a family's heaviest, are passed over.
_NEGLIGIBLE = 1e-9
FamilySet = tuple[int, ...]


class _Evidence:
    """One cell's particles of one family, in order of log quantile ratio, ready to be reweighted for any state."""

    def __init__(
        self, kind: type[Laws], points: Floats, weights: Floats, log_quantile_ratios: Floats, outlier_share: float
    ) -> None:
        kept = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())
        self.particles = kept[np.argsort(log_quantile_ratios[kept], kind="stable")]
        ratios = log_quantile_ratios[self.particles]
        self.weights = weights[self.particles]
        self.weights_if_outlier = self.weights * (outlier_share * outlier_density_ratio(ratios))
        self.grid_places = np.rint(ratios / _GRID_STEP).clip(0, _GRID.size - 1).astype(np.int64)
        # [shape state, particle]. The shape states are all combinations of each shape parameter's; without any, one.
        self.shape_density_ratios = np.ones((1, kept.size))
        for coordinate, shape in enumerate(kind.shapes, FIRST_SHAPE):
            own = shape.hyperprior.density_ratios(points[self.particles, coordinate])
            states = len(self.shape_density_ratios) * len(own)
            self.shape_density_ratios = (self.shape_density_ratios[:, None] * own).reshape(states, kept.size)

    def likelihood(self) -> Floats:
        """L_if, by [tail state, shape state]."""
        places, firsts = np.unique(self.grid_places, return_index=True)
        by_place = np.add.reduceat(self.weights * self.shape_density_ratios, firsts, axis=1)
        return np.einsum("rp,sp->rs", np.ascontiguousarray(_TAIL_DENSITY_RATIOS[:, places]), by_place)

    def reweighted(self, factors: Floats) -> Floats:
        """By particle: its terms of L_if, times factors[tail state, shape state], summed over the states."""
        by_place = np.einsum("rg,rs->sg", _TAIL_DENSITY_RATIOS, factors)
        return self.weights * np.sum(by_place[:, self.grid_places] * self.shape_density_ratios, axis=0)


def _cell_evidence(particles: Sequence[Particles], cell: int) -> list[_Evidence]:
    """By family, on one scale."""
    peak = max(own.log_weights[cell].max() for own in particles)
    outlier_weights = math.fsum(own.kind.outlier_weight for own in particles)
    evidence = []
    for own in particles:
        weights = np.exp(own.log_weights[cell] - peak) / own.log_weights.shape[1]
        outlier_share = own.kind.outlier_weight / outlier_weights
        evidence.append(_Evidence(own.kind, own.points[cell], weights, own.log_quantile_ratios[cell], outlier_share))
    return evidence


def _on_own_axis(values: Floats, family: int, families: int) -> Floats:
    """[tail state, shape state] with an axis for each family's shape states, so that the families broadcast."""
    shape = [values.shape[1] if other == family else 1 for other in range(families)]
    return values.reshape(len(values), *shape)


def _log_prior(kinds: Sequence[type[Laws]], families: FamilySet) -> Floats:
    log_prior = np.log(LOG_QUANTILE_RATIO.state_probabilities()).reshape(-1, *[1] * len(kinds))
    for family in families:
        probabilities = np.ones(1)
        for shape in kinds[family].shapes:
            probabilities = np.outer(probabilities, shape.hyperprior.state_probabilities()).ravel()
        log_prior = log_prior + _on_own_axis(np.log(probabilities)[None], family, len(kinds))
    return log_prior


def _likelihoods(evidence: Sequence[_Evidence], sets: Iterable[FamilySet], outlier: float) -> Iterator[Floats]:
    """L_i for each set of families, by [tail state, each family's shape state]."""
    if_exchangeable = [_on_own_axis(own.likelihood(), family, len(evidence)) for family, own in enumerate(evidence)]
    if_outlier = sum(own.weights_if_outlier.sum() for own in evidence)
    for families in sets:
        likelihood = np.array(outlier * if_outlier)
        for family in families:
            likelihood = likelihood + (1 - outlier) / len(families) * if_exchangeable[family]
        yield likelihood


def strata(count: int, random: np.random.Generator) -> Floats:
    """One uniform in each of `count` equal strata, in random order."""
    return (random.permutation(count) + 0.5) / count


def _choose(weights: Floats, uniforms: Floats) -> Ints:
    """For each row of weights[draw, choice], the choice that its uniform falls on."""
    cumulative = np.cumsum(weights, axis=1)
    return np.sum(cumulative < uniforms[:, None] * cumulative[:, -1:], axis=1)


@dataclass(frozen=True)
class _States:
    """The state in each draw: shares[draw, family], tail[draw] and shape[draw, family]."""

    shares: Floats
    tail: Ints
    shape: Ints

    def at(self, draws: Ints) -> "_States":
        return _States(self.shares[draws], self.tail[draws], self.shape[draws])


def _draw_states(logs: dict[FamilySet, Floats], families_in_all: int, uniforms: Floats) -> _States:
    flat = np.concatenate([own.ravel() for own in logs.values()])
    cumulative = np.cumsum(np.exp(flat - flat.max()))
    chosen = np.searchsorted(cumulative, uniforms * cumulative[-1])
    by_family = (uniforms.size, families_in_all)
    states = _States(np.zeros(by_family), np.zeros(uniforms.size, np.int64), np.zeros(by_family, np.int64))
    first = 0
    for families, own in logs.items():
        draws = np.flatnonzero((chosen >= first) & (chosen < first + own.size))
        tail, *shapes = np.unravel_index(chosen[draws] - first, own.shape)
        states.shares[draws[:, None], families] = 1 / len(families)
        states.tail[draws] = tail
        states.shape[draws] = np.transpose(shapes)
        first += own.size
    return states


@dataclass(frozen=True)
class CellChoice:
    """All that decides one cell's part in some joint draws, so that the cells can be drawn apart."""

    # By family, of this cell alone.
    particles: Sequence[Particles]
    states: _States
    outlier: float
    # [(for the family, for the particle), draw].
    uniforms: Floats

    def made(self) -> tuple[Ints, Ints]:
        """Its family and its particle in each draw."""
        evidence = _cell_evidence(self.particles, 0)
        states, outlier = self.states, self.outlier
        count = states.tail.size
        likelihoods = [own.likelihood()[states.tail, states.shape[:, family]] for family, own in enumerate(evidence)]
        if_exchangeable = (1 - outlier) * states.shares * np.transpose(likelihoods)
        if_outlier = np.tile([outlier * own.weights_if_outlier.sum() for own in evidence], (count, 1))
        choice = _choose(np.hstack([if_exchangeable, if_outlier]), self.uniforms[0])
        is_outlier, families = np.divmod(choice, len(evidence))
        chosen = np.zeros(count, np.int64)
        for family in np.unique(families):
            own = evidence[family]
            draws = np.flatnonzero(families == family)
            weights = _TAIL_DENSITY_RATIOS[:, own.grid_places][states.tail[draws]]
            weights *= own.weights * own.shape_density_ratios[states.shape[draws, family]]
            weights[is_outlier[draws] == 1] = own.weights_if_outlier
            chosen[draws] = own.particles[_choose(weights, self.uniforms[1, draws])]
        return families, chosen


class JointPosterior:
    """Of all the cells, from the particles of each of the prior's families."""

    def __init__(self, particles: Sequence[Particles], prior: StatePrior, powers: Floats) -> None:
        """A cell's likelihood is raised to its entry of `powers`. With 0 it learns, and teaches no other cell."""
        self.particles = particles
        self._outlier = outlier_probability(powers.size)
        # For each set of families, by [tail state, each family's shape state], up to one constant.
        self._logs: dict[FamilySet, Floats] = {}
        for members, weight in prior.sets.items():
            families = tuple(map(prior.families.index, members))
            self._logs[families] = np.log(weight) + _log_prior(prior.families, families)
        for cell in np.flatnonzero(powers).tolist():
            likelihoods = _likelihoods(_cell_evidence(particles, cell), self._logs, self._outlier)
            for log_posterior, likelihood in zip(self._logs.values(), likelihoods, strict=True):
                log_posterior += powers[cell] * np.log(likelihood)

    def cells(self, chosen: slice) -> "JointPosterior":
        """The same posterior, with the particles of only these cells."""
        part = copy.copy(self)
        part.particles = [own.cells(chosen) for own in self.particles]
        return part

    @cached_property
    def _probabilities(self) -> dict[FamilySet, Floats]:
        peak = max(own.max() for own in self._logs.values())
        relative = {families: np.exp(own - peak) for families, own in self._logs.items()}
        whole = math.fsum(own.sum() for own in relative.values())
        return {families: own / whole for families, own in relative.items()}

    def marginal(self, cell: int) -> list[Floats]:
        """By family, the probability of each of a cell's particles: the sum over s of p(s | data) p(x | s, cell)."""
        evidence = _cell_evidence(self.particles, cell)
        # What multiplies each family's L_if(s), and L_i(outlier), in the sum over s of p(s | data) L_i(s) / L_i(s).
        factors = [np.zeros((len(_TAIL_DENSITY_RATIOS), len(own.shape_density_ratios))) for own in evidence]
        outlier_factor = 0.0
        likelihoods = _likelihoods(evidence, self._logs, self._outlier)
        for (families, probabilities), likelihood in zip(self._probabilities.items(), likelihoods, strict=True):
            ratios = probabilities / likelihood
            outlier_factor += self._outlier * ratios.sum()
            for family in families:
                other_axes = tuple(1 + other for other in range(len(evidence)) if other != family)
                factors[family] += (1 - self._outlier) / len(families) * ratios.sum(axis=other_axes)
        weights = [np.zeros(own.log_weights.shape[1]) for own in self.particles]
        for own_weights, own, factor in zip(weights, evidence, factors, strict=True):
            own_weights[own.particles] = own.reweighted(factor) + outlier_factor * own.weights_if_outlier
        return weights

    def draws(self, count: int, wanted: Sequence[Ints]) -> Iterator[CellChoice]:
        """For each cell, those of `count` joint draws that are `wanted` of it."""
        # The stream is fixed, so a record always gives the same draws.
        random = np.random.default_rng(0)
        states = _draw_states(self._logs, len(self.particles), strata(count, random))
        for cell, own in enumerate(wanted):
            particles = [family.cells(slice(cell, cell + 1)) for family in self.particles]
            uniforms = np.array([strata(own.size, random), strata(own.size, random)])
            yield CellChoice(particles, states.at(own), self._outlier, uniforms)

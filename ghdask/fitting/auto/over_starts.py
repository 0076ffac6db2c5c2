"""`auto` averaged over tail starts: the hierarchical model at each rung of starts, and then one law for each cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ghdask.distributions import Law
from ghdask.fitting.auto import point_estimate
from ghdask.fitting.auto.bands import Grouped, edges_between_losses
from ghdask.fitting.auto.families import FAMILIES, HIGHER_STARTS, LOWEST_START, StatePrior
from ghdask.fitting.auto.importance_sampling import (
    Particles,
    SizePrior,
    cell_groups,
    effective_size,
    log_weights_of_all,
    normalised,
    posterior_alone,
    size_prior_of,
    with_more_losses,
)
from ghdask.fitting.auto.pooling import CellChoice, JointPosterior
from ghdask.fitting.auto.posterior import DRAWS, CellDraws, Posterior, TriedStart
from ghdask.fitting.auto.quantile_curves import (
    FAR,
    HAZARDS,
    PROBABILITIES,
    Body,
    law_of,
    place_of_the_largest,
    slopes_of,
    with_a_finite_mean,
)
from ghdask.fitting.auto.sample import Tail
from ghdask.fitting.auto.tail_starts import PRIOR_WEIGHTS, acceptance, drawn_rungs, ladder, misfits, start_weights
from ghdask.job.schema import TailStart
from ghdask.mapping import spread
from ghdask.numerics import Floats, Ints

# A fitted law has an infinite mean just if the posterior gives that this probability.
_INSISTENT = 0.75
# Particles with less probability than this are passed over.
_NEGLIGIBLE = 1e-9
_FAMILY_NAMES = [kind.family for kind in FAMILIES]
# Interpolates a curve to the hazards of the proxy for capital.
_TO_THE_PROXY = np.array([np.interp(point_estimate.HAZARDS, HAZARDS, unit) for unit in np.eye(HAZARDS.size)])


@dataclass(frozen=True)
class _Curves:
    """One cell's particles as quantile curves, with their probabilities given all the cells and given itself alone."""

    curves: Floats
    pooled: Floats
    alone: Floats
    # Places in FAMILIES.
    families: Ints
    # A tail index of 1 or less where the record ends counts too, since only the family could bring it back above 1.
    has_infinite_mean: np.ndarray

    @classmethod
    def mixed(cls, parts: Sequence["_Curves"], weights: Floats) -> "_Curves":
        scaled = [
            (part.curves, weight * part.pooled, weight * part.alone, part.families, part.has_infinite_mean)
            for part, weight in zip(parts, weights / weights.sum(), strict=True)
        ]
        return cls(*map(np.concatenate, zip(*scaled, strict=True)))

    def mean_alone(self) -> Floats:
        return np.einsum("p,ph->h", self.alone, self.curves)

    def at_score(self, score: float) -> Floats:
        """The regression of the curves on the normal scores of their far losses, at this score."""
        order = np.argsort(self.curves[:, FAR], kind="stable")
        weights, curves = self.pooled[order], self.curves[order]
        scores = ndtri(np.clip(np.cumsum(weights) - weights / 2, 1e-12, 1 - 1e-12))
        scores -= np.sum(weights * scores)
        gradient = np.einsum("p,ph->h", weights * scores, curves) / max(np.sum(weights * scores**2), 1e-12)
        return np.einsum("p,ph->h", weights, curves) + score * gradient

    @property
    def chance_of_infinite_mean(self) -> float:
        return float(self.pooled[self.has_infinite_mean].sum())


def _fitted_alone(prior: StatePrior, size_prior: SizePrior, cells: Grouped) -> tuple[Floats, list[Particles]]:
    """Each cell's misfit, and by family its particles."""
    # The fits that judge a start do not see the largest losses. If they did, one that grew could lower capital.
    censored, largest = cells.split_at_the_largest()
    guides = [posterior_alone(kind, censored, size_prior) for kind in prior.families]
    particles = [with_more_losses(guide, largest, cells, size_prior).without_hazards() for guide in guides]
    return misfits(cells, censored, guides), particles


@dataclass(frozen=True)
class _Rung:
    """The hierarchical model of all the cells' tails, each above its own start. Every field but the last is by cell."""

    tails: Sequence[Tail]
    # The number of all its losses.
    counts: Sequence[int]
    bodies: Sequence[Body]
    misfits: Floats
    accepted: Floats
    joint: JointPosterior

    @classmethod
    def of(cls, wholes: Sequence[Tail], tails: Sequence[Tail], prior: StatePrior, is_given: np.ndarray) -> "_Rung":
        """`is_given` says whose start the job gave. Such a start is never rejected."""
        grouped = Grouped.of(tails, edges_between_losses)
        groups = [grouped.cells(group) for group in cell_groups(len(tails))]
        alone = spread("tails fitted", partial(_fitted_alone, prior, size_prior_of(grouped)), groups)
        misfit = np.concatenate([own for own, _ in alone])
        particles = [Particles.joined(list(parts)) for parts in zip(*(own for _, own in alone), strict=True)]
        accepted = np.where(is_given, 1.0, acceptance(misfit))
        # A cell whose fit is rejected must not teach the others. The best always does, so that there is a posterior.
        best = accepted.max()
        joint = JointPosterior(particles, prior, accepted / best if best else np.ones(len(tails)))
        bodies = [Body.below(tail.start, whole) for tail, whole in zip(tails, wholes, strict=True)]
        return cls(tails, [whole.losses.size for whole in wholes], bodies, misfit, accepted, joint)

    def cells(self, chosen: slice) -> "_Rung":
        return _Rung(
            self.tails[chosen], self.counts[chosen], self.bodies[chosen], self.misfits[chosen], self.accepted[chosen],
            self.joint.cells(chosen),
        )  # fmt: skip

    def curves(self, cell: int) -> _Curves:
        ends = np.cumsum([own.log_weights.shape[1] for own in self.joint.particles])
        alone = np.split(normalised(log_weights_of_all(self.joint.particles, cell)), ends[:-1])
        last_seen = place_of_the_largest(self.counts[cell])
        parts = []
        for own, own_pooled, own_alone in zip(self.joint.particles, self.joint.marginal(cell), alone, strict=True):
            kept = np.maximum(own_pooled, own_alone) > _NEGLIGIBLE
            with np.errstate(all="ignore"):  # A start of zero has no logarithm.
                laws = own.kind(own.points[cell, kept], self.tails[cell].start)
            families = np.full(kept.sum(), _FAMILY_NAMES.index(own.kind.family))
            curves = self.bodies[cell].curves_with(laws)
            is_infinite = np.maximum(laws.inverse_tail_index()[:, 0], slopes_of(curves)[:, last_seen]) >= 1
            parts.append((curves, own_pooled[kept], own_alone[kept], families, is_infinite))
        return _Curves(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Draws:
    """One cell's posterior draws. Each has a rung, and that rung's body and next tail."""

    cell: int
    losses: int
    rungs: Ints
    bodies: Sequence[Body]
    tails: Sequence[CellDraws]

    def curves(self) -> Floats:
        curves = np.empty((DRAWS, HAZARDS.size))
        for rung, (body, tails) in enumerate(zip(self.bodies, self.tails, strict=True)):
            curves[self.rungs == rung] = tails.by_draw(body.curves_with, HAZARDS.size)
        return curves

    def _probabilities(self, body: Body, draw: int) -> Floats:
        """The record's shares below the start are uncertain too, so they are drawn by the Bayesian bootstrap."""
        count = body.curve.size
        if not count:
            return PROBABILITIES
        shares = -np.diff(PROBABILITIES[:count], prepend=1.0, append=0.0)
        drawn = np.maximum(np.random.default_rng([self.cell, draw]).dirichlet(self.losses * shares), 1e-6 * shares)
        above = np.cumsum(drawn[::-1])[-2::-1] / drawn.sum()
        return np.append(above, PROBABILITIES[count:] * above[-1] / PROBABILITIES[count - 1])

    def law(self, least: float, draw: int) -> Law:
        rung = self.rungs[draw]
        body, tails = self.bodies[rung], self.tails[rung]
        place = int(np.sum(self.rungs[:draw] == rung))
        with np.errstate(all="ignore"):  # A start of zero has no logarithm.
            tail = tails.laws(tails.families[place], place)
        curve = body.curves_with(tail)
        last_slope = max(tail.inverse_tail_index().item(), slopes_of(curve)[-1])
        return law_of(curve, least, last_slope, self._probabilities(body, draw))


def _rungs(wholes: Sequence[Tail], tail_starts: Sequence[TailStart]) -> tuple[list[_Rung], Floats]:
    """Those that some weight reaches, and each cell's acceptance by [cell, rung]."""
    ladders = [ladder(whole, tail_start) for whole, tail_start in zip(wholes, tail_starts, strict=True)]
    is_given = np.array([tail_start != "auto" for tail_start in tail_starts])
    accepted = np.ones((len(wholes), PRIOR_WEIGHTS.size))
    rungs = []
    for number, tails in enumerate(zip(*ladders, strict=True)):
        if not any(start_weights(own)[number:].any() for own in accepted):
            break
        rungs.append(_Rung.of(wholes, tails, HIGHER_STARTS if number else LOWEST_START, is_given))
        accepted[:, number] = rungs[-1].accepted
    return rungs, accepted


def _least_loss(whole: Tail, curves: Sequence[_Curves]) -> float:
    """Where a cell's laws begin. No Pareto piece can begin at zero."""
    if whole.start > 0:
        return whole.start
    first_percentile = math.exp(np.average(curves[0].curves[:, 0], weights=curves[0].pooled))
    return float(whole.losses.min(initial=first_percentile)) / 2


def _fitted_law(curves: _Curves, curve: Floats, least: float) -> Law:
    if curves.chance_of_infinite_mean >= _INSISTENT:
        return law_of(curve, least, max(slopes_of(curve)[-1], 1.0))
    curve = with_a_finite_mean(curve)
    return law_of(curve, least, slopes_of(curve)[-1])


def _tried_starts(
    rungs: Sequence[_Rung], cell: int, curves: Sequence[_Curves], weights: Floats, score: float, least: float
) -> list[TriedStart]:
    """In a thin cell several rungs have the same start."""
    starts = np.array([rung.tails[cell].start for rung in rungs])
    tried = []
    for start in np.unique(starts).tolist():
        same = np.flatnonzero(starts == start).tolist()
        own = _Curves.mixed([curves[number] for number in same], weights[same] + 1e-12)
        one = TriedStart(
            start=start,
            losses=rungs[same[0]].tails[cell].losses.size,
            weight=float(weights[same].sum()),
            misfit=float(np.average([rungs[number].misfits[cell] for number in same], weights=weights[same] + 1e-12)),
            effective=float(effective_size(own.pooled)),
            law=_fitted_law(own, own.at_score(score), least),
        )
        tried.append(one)
    return tried


class _Undrawn(NamedTuple):
    """One cell's `_Draws`, but for each rung's tails, which are still to be drawn."""

    draws: _Draws
    starts: Sequence[float]
    choices: Sequence[CellChoice]


def _drawn(cell: _Undrawn) -> tuple[_Draws, Floats]:
    """With its curves at the hazards of the proxy for capital."""
    draws = replace(cell.draws, tails=list(map(CellDraws.of, cell.starts, cell.choices)))
    return draws, np.einsum("dh,hp->dp", draws.curves(), _TO_THE_PROXY)


def _joint_draws(rungs: Sequence[_Rung], accepted: Floats) -> list[tuple[_Draws, Floats]]:
    rung_of_draw = drawn_rungs(accepted, DRAWS)
    by_rung = [
        rung.joint.draws(DRAWS, [np.flatnonzero(own == number) for own in rung_of_draw])
        for number, rung in enumerate(rungs)
    ]
    cells = []
    for cell, choices in enumerate(zip(*by_rung, strict=True)):
        draws = _Draws(cell, rungs[0].counts[cell], rung_of_draw[cell], [rung.bodies[cell] for rung in rungs], tails=[])
        cells.append(_Undrawn(draws, [rung.tails[cell].start for rung in rungs], choices))
    return spread("posteriors drawn", _drawn, cells)


def _common_score(curves: Sequence[Floats], rates: Floats, weights: Floats) -> float:
    if np.count_nonzero(rates * weights) < 2:  # No other cell can be the heavy one.
        return 0.0
    # The proxy takes losses as excesses over zero.
    return point_estimate.common_score(np.array(curves), np.zeros(len(curves)), rates, weights)


class _Cells(NamedTuple):
    """All that the posteriors of some cells need."""

    wholes: Sequence[Tail]
    rungs: Sequence[_Rung]
    accepted: Floats
    draws: Sequence[_Draws]


def _posterior(cells: _Cells, cell: int, score: float) -> Posterior:
    shares = start_weights(cells.accepted[cell])
    # A reserve is one of a cell's starts only if the rejection of a lower one has given it, or one above it, weight.
    tried = cells.rungs[: int(np.flatnonzero(shares + PRIOR_WEIGHTS)[-1]) + 1]
    shares = shares[: len(tried)]
    curves = [rung.curves(cell) for rung in tried]
    least = _least_loss(cells.wholes[cell], curves)
    averaged = _Curves.mixed(curves, shares)
    by_family = np.bincount(averaged.families, averaged.pooled, len(FAMILIES)).tolist()
    law_alone = _fitted_law(averaged, averaged.mean_alone(), least)
    return Posterior(
        threshold=cells.wholes[cell].start,
        law=_fitted_law(averaged, averaged.at_score(score), least),
        law_of_draw=partial(cells.draws[cell].law, least),
        family_weights=dict(zip(_FAMILY_NAMES, by_family, strict=True)),
        chance_of_infinite_mean=averaged.chance_of_infinite_mean,
        far_loss_alone=float(law_alone.isf(PROBABILITIES[FAR])),
        law_alone=law_alone,
        starts=_tried_starts(tried, cell, curves, shares, score, least),
    )


def _posteriors(score: float, cells: _Cells) -> list[Posterior]:
    return [_posterior(cells, cell, score) for cell in range(len(cells.wholes))]


def posteriors_over_starts(
    wholes: Sequence[Tail], tail_starts: Sequence[TailStart], rates: Floats, weights: Floats
) -> list[Posterior]:
    rungs, accepted = _rungs(wholes, tail_starts)
    draws, curves = zip(*_joint_draws(rungs, accepted), strict=True)
    score = _common_score(curves, rates, weights)
    groups = [
        _Cells(wholes[group], [rung.cells(group) for rung in rungs], accepted[group], draws[group])
        for group in cell_groups(len(wholes))
    ]
    return [posterior for own in spread("laws averaged", partial(_posteriors, score), groups) for posterior in own]

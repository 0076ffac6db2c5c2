"""tail_start = "threshold": every cell's law is of one family, from its threshold up.

Stored runs were made by this, so no change here may move a figure.
"""

import math
from collections.abc import Sequence

import numpy as np

from ghdask.distributions import Law
from ghdask.fitting.auto.bands import Grouped, edges_of_equal_width
from ghdask.fitting.auto.families import FAMILIES, ONLY_START, SIZE, Laws
from ghdask.fitting.auto.importance_sampling import Particles, log_weights_of_all, posterior_alone
from ghdask.fitting.auto.point_estimate import FAR, HAZARDS, common_score, curves_at, normal_scores
from ghdask.fitting.auto.pooling import JointPosterior
from ghdask.fitting.auto.posterior import DRAWS, CellDraws, Posterior, TriedStart
from ghdask.fitting.auto.sample import Tail
from ghdask.numerics import Floats

# Draws within about this many normal scores of the common percentile decide a cell's family.
_NEAR = 0.6
# A cell's mean is infinite only if this share of its draws say so. Otherwise 1 / tail index stays under the limit.
_INSISTENT = 0.95
_HEAVIEST_FINITE = 0.95


def _curves_of(laws: Laws) -> Floats:
    return np.log(laws.excess(HAZARDS))


def _inverse_tail_indices(draws: CellDraws) -> Floats:
    return draws.by_draw(lambda laws: laws.inverse_tail_index(), 1)[:, 0]


def _polished(start: Laws, target: Floats, scale: Floats, heaviest: float) -> Laws:
    """Gauss-Newton steps towards the target curve, halved until the law is allowed and comes nearer."""
    kind, threshold = type(start), start.threshold.item()
    point = start.point
    lengths = 0.5 ** np.arange(8)[:, None]
    for _ in range(8):
        nudged = point + np.vstack([np.zeros(point.size), 1e-5 * np.eye(point.size)])
        misses = (_curves_of(kind(nudged, threshold)) - target) / scale
        slopes = (misses[1:] - misses[0]) / 1e-5
        # Levenberg's damping, so that a coordinate which hardly changes the curve stays where it is.
        normal_matrix = np.einsum("ih,jh->ij", slopes, slopes) + 0.1 * np.eye(point.size)
        step = -np.linalg.solve(normal_matrix, np.einsum("ih,h->i", slopes, misses[0]))
        trials = kind(point + lengths * step, threshold)
        distances = np.sum(((_curves_of(trials) - target) / scale) ** 2, axis=1)
        admitted = trials.allowed()[:, 0] & (trials.inverse_tail_index()[:, 0] <= heaviest)
        distances[~admitted | np.isnan(distances)] = np.inf
        if not distances.min() < np.sum(misses[0] ** 2):
            break
        point = trials.point[distances.argmin()]
    return kind(point, threshold)


def _law_near(target: Floats, draws: CellDraws, curves: Floats, distances_in_score: Floats) -> Law:
    """The law nearest to a curve, in the family that is likeliest among the draws at that percentile."""
    inverse_tail_indices = _inverse_tail_indices(draws)
    insistent = np.mean(inverse_tail_indices >= 1) >= _INSISTENT
    heaviest = np.inf if insistent else max(_HEAVIEST_FINITE, inverse_tail_indices.min())
    admitted = inverse_tail_indices <= heaviest
    nearness = np.exp(-((distances_in_score / _NEAR) ** 2) / 2) * admitted
    family = int(np.bincount(draws.families, nearness).argmax())
    # Each part of the curve counts by how well the posterior knows it, and the far loss, which sets capital, most.
    scale = curves.std(axis=0) + 0.01
    scale[FAR] /= 5
    candidates = np.flatnonzero(admitted & (draws.families == family))
    nearest = candidates[np.sum(((curves[candidates] - target) / scale) ** 2, axis=1).argmin()]
    return _polished(draws.laws(family, int(nearest)), target, scale, heaviest).law()


def _far_excess_alone(particles: Sequence[Particles], cell: int) -> float:
    log_weights = log_weights_of_all(particles, cell)
    log_excesses = np.concatenate([own.points[cell, :, SIZE] + own.log_quantile_ratios[cell] for own in particles])
    return math.exp(np.average(log_excesses, weights=np.exp(log_weights - log_weights.max())))


def posteriors_from_threshold(tails: Sequence[Tail], rates: Floats, weights: Floats) -> list[Posterior]:
    grouped = Grouped.of(tails, edges_of_equal_width)
    particles = [posterior_alone(kind, grouped) for kind in FAMILIES]
    joint = JointPosterior(particles, ONLY_START, powers=np.ones(len(tails)))
    drawn = joint.draws(DRAWS, wanted=[np.arange(DRAWS)] * len(tails))
    cells = [CellDraws.of(tail.start, choice) for tail, choice in zip(tails, drawn, strict=True)]
    curves = np.array([draws.by_draw(_curves_of, HAZARDS.size) for draws in cells])
    scores = normal_scores(curves)
    score = common_score(curves, grouped.threshold, rates, weights)
    targets = curves_at(score, curves, scores)
    posteriors = []
    for cell, draws in enumerate(cells):
        with np.errstate(all="ignore"):  # A trial step may be no law.
            law = _law_near(targets[cell], draws, curves[cell], scores[cell] - score)
        counts = np.bincount(draws.families, minlength=len(FAMILIES)).tolist()
        posterior = Posterior(
            threshold=draws.start,
            law=law,
            law_of_draw=draws.law,
            family_weights={kind.family: count / DRAWS for kind, count in zip(FAMILIES, counts, strict=True)},
            chance_of_infinite_mean=float(np.mean(_inverse_tail_indices(draws) >= 1)),
            far_loss_alone=draws.start + _far_excess_alone(particles, cell),
            starts=[TriedStart(draws.start, tails[cell].losses.size, 1.0, math.nan, math.nan, law)],
        )
        posteriors.append(posterior)
    return posteriors

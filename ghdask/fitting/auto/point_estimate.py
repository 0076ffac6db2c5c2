"""The point estimate: the percentile of its posterior at which each cell is set. The method is our own.

Each cell's average tail would add up to too little capital: in every draw some cell is heavier than its average, and
the total follows that cell. So all the cells are set at one common percentile Phi(z) of their posteriors, such that

    ln capital(every cell at z) = mean over the draws of ln capital(draw).

Laws are handled as curves: the logarithm of the excess at each cumulative hazard in HAZARDS, which is a log quantile
function. A cell's curve at z is the regression of its draws' curves on the normal scores of their far losses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ghdask.fitting.auto.priors import FAR_HAZARD
from ghdask.numerics import Floats

HAZARDS = np.sort(np.concatenate([[0.1, 0.25, 0.45, 0.7, 1, 1.4, 2, 2.7, FAR_HAZARD], np.arange(3.5, 20, 1.0)]))
# The place of the one loss in 100,000, by which a cell's draws are ranked.
FAR = int(np.searchsorted(HAZARDS, FAR_HAZARD))
# The probability that each point of a curve stands for.
_MASSES = -np.diff(np.exp(-np.concatenate([[0], (HAZARDS[1:] + HAZARDS[:-1]) / 2, [np.inf]])))
# Capital is matched at the 99.9% level of a year, whatever levels the job asks for.
_CAPITAL_TAIL = 1e-3


@dataclass(frozen=True)
class _CapitalProxy:
    """What capital needs beside the curves, by cell: thresholds, losses a year, and weights in the total."""

    thresholds: Floats
    rates: Floats
    weights: Floats

    def _single_loss(self, log_losses: Floats) -> Floats:
        """By draw, the logarithm of the loss that is exceeded once in 1,000 years, by bisection."""
        low = log_losses[:, :, 0].min(axis=0)
        high = log_losses[:, :, -1].max(axis=0)
        for _ in range(20):
            middle = (low + high) / 2
            after = np.sum(log_losses < middle[:, None], axis=2).clip(1, HAZARDS.size - 1)
            start = np.take_along_axis(log_losses, after[..., None] - 1, axis=2)[..., 0]
            end = np.take_along_axis(log_losses, after[..., None], axis=2)[..., 0]
            hazards = HAZARDS[after - 1] + (middle - start) / (end - start) * (HAZARDS[after] - HAZARDS[after - 1])
            too_often = np.sum(self.rates[:, None] * np.exp(-np.maximum(hazards, 0)), axis=0) > _CAPITAL_TAIL
            low = np.where(too_often, middle, low)
            high = np.where(too_often, high, middle)
        return (low + high) / 2

    def log_capital(self, curves: Floats) -> Floats:
        """By draw, from curves[cell, draw, hazard], for independent cells.

        It is mean + sqrt(x^2 + 6 variance), where x is the single-loss approximation (Böcker and Klüppelberg, 2005,
        Risk 18), and the moments are those of the losses limited to x. The variance serves light tails. That is
        rough, but it is only ever compared with itself.
        """
        losses = self.weights[:, None, None] * (self.thresholds[:, None, None] + np.exp(curves))
        single = np.exp(self._single_loss(np.log(losses)))
        limited = np.minimum(losses, single[:, None])
        mean = np.einsum("c,cdh,h->d", self.rates, limited, _MASSES)
        variance = np.einsum("c,cdh,h->d", self.rates, limited**2, _MASSES)
        return np.log(mean + np.sqrt(single**2 + 6 * variance))


def curves_at(score: float, curves: Floats, scores: Floats) -> Floats:
    """[cell, hazard]: the regression of curves[cell, draw] on scores[cell, draw], at this score."""
    return curves.mean(axis=1) + score * np.einsum("cdh,cd->ch", curves, scores) / np.sum(scores[0] ** 2)


def normal_scores(curves: Floats) -> Floats:
    """[cell, draw]: of the ranks of each cell's far losses."""
    ranks = np.argsort(np.argsort(curves[:, :, FAR], axis=1, kind="stable"), axis=1)
    return ndtri((ranks + 0.5) / ranks.shape[1])


def common_score(curves: Floats, thresholds: Floats, rates: Floats, weights: Floats) -> float:
    """The normal score at which the cells' curves give the draws' geometric mean of capital.

    `rates` are the cells' losses a year, and `weights` theirs in the total.
    """
    counted = rates * weights > 0
    if not counted.any():
        return 0.0
    proxy = _CapitalProxy(thresholds[counted], rates[counted], weights[counted])
    curves = curves[counted]
    scores = normal_scores(curves)
    candidates = np.linspace(-1, 2, 31)
    with np.errstate(all="ignore"):  # A curve may be flat.
        at_candidates = proxy.log_capital(np.stack([curves_at(score, curves, scores) for score in candidates], axis=1))
        return float(np.interp(proxy.log_capital(curves).mean(), np.maximum.accumulate(at_candidates), candidates))

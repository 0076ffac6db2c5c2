"""Control variates that carry the far tail of net losses and of recoveries.

Far out, a cell's gross total G is one loss, and its covers treat it as they treat a lone loss. So beyond a retention
r the net total rises as n(G) - n(r), for the lone loss's net curve n. The mean of that follows from the exact law of G.
Taking it from the draws leaves a bounded remainder, however heavy the tail.

n depends on the draw's defaults and declined losses. Those are independent of G, so their averages give the mean.

For control variates see Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 4.1. These are ours.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ghdask.aggregation.marginal import Marginal, MarginalTail
from ghdask.aggregation.net_laws import combined, outcomes, payment_chances
from ghdask.distributions.mapped import Curve
from ghdask.distributions.quadrature import panel_integrals
from ghdask.interval import StopLoss
from ghdask.model.cover import Cover
from ghdask.numerics import Floats, Ints

# A control starts where this share of its cell's draws is left, whatever the levels that are asked for.
_TAIL = 1e-3
# A cell that the FFT cannot resolve has a known tail only where few of so many draws lie.
_DRAWS = 1_000_000


@dataclass(frozen=True)
class DefaultIndicators:
    """Of some draws, by cover: the part of what it owes that is recovered; by (cover, cell): see `Settlement`."""

    recovered: Mapping[str, Floats]
    accepted: Mapping[tuple[str, str], Floats]


class CellControl:
    """It travels to the workers, so it holds curves and no laws."""

    def __init__(self, name: str, covers: dict[str, Cover], marginal: Marginal) -> None:
        self.name = name
        self.covers = covers
        self._outcomes = list(outcomes(self.covers))
        chances = payment_chances(self.covers)
        # On average over defaults and declined losses: each cover's recovery, and the net amount.
        self.recoveries = {
            cover: combined(
                0.0, [(terms.recognised * float(one.chance(chances)), one.owed[cover]) for one in self._outcomes]
            )
            for cover, terms in self.covers.items()
        }
        self.net = combined(1.0, [(-1.0, curve) for curve in self.recoveries.values()])
        if marginal.law is None:
            self.usual = self.retention = MarginalTail(marginal, _DRAWS).far_start
        else:
            self.usual, self.retention = marginal.law.isf([0.5, _TAIL]).tolist()

    def rises(
        self, gross: Floats, retention: float, defaults: DefaultIndicators
    ) -> tuple[Ints, Floats, dict[str, Floats]]:
        """The draws beyond the retention, and the rise in them of the net amount and of each cover's recovery."""
        draws = np.flatnonzero(gross > retention)
        points = np.append(gross[draws], retention)
        accepted = {cover: defaults.accepted[cover, self.name][draws] for cover in self._outcomes[0].pays}
        rises = {cover: np.zeros(draws.size) for cover in self.covers}
        for outcome in self._outcomes if draws.size else ():
            for cover, curve in outcome.owed.items():
                owed = curve(points)
                rises[cover] += outcome.chance(accepted) * defaults.recovered[cover][draws] * (owed[:-1] - owed[-1])
        return draws, gross[draws] - retention - sum(rises.values()), rises

    def height(self) -> float:
        """How far the net amount rises from an ordinary draw to the retention."""
        ordinary, far = self.net(np.array([self.usual, self.retention]))
        return float(far - ordinary)

    def retention_for(self, height: float) -> float:
        """Where the net amount has risen by this much, if it ever does, but not before the cell's own retention."""
        return max(float(self.net.last_at_most(self.net(np.array([self.usual])) + height)[0]), self.retention)


def total_retentions(controls: Mapping[str, CellControl], weights: Mapping[str, float]) -> dict[str, float]:
    """In the total, a cell's control starts where that cell alone lifts it as high as the largest cell's does."""
    height = max(weights[name] * control.height() for name, control in controls.items())
    return {name: control.retention_for(height / weights[name]) for name, control in controls.items() if weights[name]}


def _layer_mean(marginal: Marginal, start: float, end: float) -> StopLoss:
    """E[min(G, end) - min(G, start)]."""
    tail = MarginalTail(marginal, _DRAWS)
    if marginal.mean < math.inf:
        below = tail.stop_loss(start, 1.0)
        above = tail.stop_loss(end, 1.0) if end < math.inf else StopLoss(0.0, 0.0)
        return StopLoss(max(below.value - above.value, 0.0), abs(below.margin - above.margin))
    if end == math.inf:
        return StopLoss(math.inf, 0.0)
    # Stop-losses are all infinite, so the survival function is integrated.
    edges = np.append(start, np.geomspace(max(start, end / 1e12), end, 200))
    if marginal.law is None:
        single = panel_integrals(
            lambda x: np.sum([n.mean * law.sf(x) for n, law in marginal.compounds], axis=0), edges
        ).sum()
        return StopLoss(float(single), float(single) / 10)
    area = float(panel_integrals(marginal.law.sf, edges).sum())
    return StopLoss(area, area * marginal.law.relative_error(start))


def mean_rise(marginal: Marginal, curve: Curve, retention: float) -> StopLoss:
    """E[curve(G) - curve(retention); G > retention]."""
    terms = []
    for start, end, slope in curve.pieces():
        if slope and end > retention:
            mean = _layer_mean(marginal, max(start, retention), end)
            terms.append(StopLoss(slope * mean.value, abs(slope) * mean.margin))
    return StopLoss.added(terms)

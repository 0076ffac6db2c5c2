"""From order statistics and tail sums to the figures of one dependence model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ghdask.distributions import Law
from ghdask.numerics import Floats
from ghdask.risk import tail_sums as ts
from ghdask.risk.quantiles import interval_ranks, tail_share, var_rank
from ghdask.risk.shortfall import StopLoss, averaged, from_known_mean, shortfall


@dataclass(frozen=True)
class Margin:
    """What the model knows exactly of one cell's total. `law` is None where it could not be computed."""

    weight: float
    mean: float
    law: Law | None

    @property
    def weighted_mean(self) -> float:
        return self.weight * self.mean if self.weight else 0.0

    def stop_loss(self, retention: float, factor: float) -> StopLoss:
        """E[(factor * L - retention)+], with its numerical error as the margin."""
        assert self.law is not None
        x = retention / factor
        value = self.law.stop_loss(x)
        error = self.law.relative_error(x) * (value + abs(x) * float(self.law.sf(x)))
        return StopLoss(factor * value, factor * error)

    def unseen(self, draws: int) -> float:
        """The part of the mean that lies beyond the typical largest draw."""
        if self.law is None:
            return math.inf
        return self.law.stop_loss(float(self.law.isf(1 / max(draws, 2))))


@dataclass(frozen=True)
class Figures:
    mean: float
    var: tuple[float, float, float]  # estimate, low, high
    es: tuple[float, float, float]
    es_sample: float = math.nan


def wanted_ranks(draws: int, levels: Sequence[float]) -> np.ndarray:
    """[level, (low, estimate, high)]; 0 and draws + 1 stand for an open end."""
    ends = [interval_ranks(draws, level) for level in levels]
    return np.array([[low, var_rank(draws, level), high] for level, (low, high) in zip(levels, ends, strict=True)])


@dataclass(frozen=True)
class Summer:
    """What a worker needs to take a portfolio's sums: var[series, level], and a row for each stored cell."""

    var: Floats
    with_deficit: list[bool]
    weights: list[float]
    retentions: list[Floats]

    def __call__(self, total: Floats, cell: Callable[[int], Floats]) -> Floats:
        """[block, series, level, quantity] for a run of draws that starts at a block's start."""
        series = [ts.series_sums(total, self.var[0], self.with_deficit[0])]
        portfolio = ts.PortfolioSums(total, self.var[0], len(self.weights))
        for j, weight in enumerate(self.weights):
            x = cell(j)
            series.append(ts.series_sums(x, self.var[1 + j], self.with_deficit[1 + j]))
            portfolio.add(j, x, weight, self.retentions[j])
        return np.concatenate([np.stack(series, axis=1), portfolio.finish()], axis=3)


class Portfolio:
    """One dependence model's draws, once their VaRs are known: `var` is [series, level, (low, VaR, high)].

    Series 0 is the total, and series 1 + j is cell j. Where only the total was kept there is one series.
    """

    def __init__(
        self, margins: Sequence[Margin], levels: Sequence[float], draws: int, var: Floats, comonotone: bool
    ) -> None:
        self.margins, self.draws, self.var = margins, draws, var
        self.tails = [float(tail_share(level)) for level in levels]
        self.has_cells = len(var) > 1
        self.controlled = self.has_cells or (len(margins) == 1 and margins[0].law is not None)
        self.mean = sum(margin.weighted_mean for margin in margins)
        self._retentions = [self._retention(j, comonotone) for j in range(len(margins) * self.controlled)]

    def _retention(self, cell: int, comonotone: bool) -> Floats:
        """Where this cell's control starts: about where it alone lifts the total past its VaR."""
        margin, total = self.margins[cell], self.var[0, :, 1]
        if not margin.weight or math.isinf(margin.mean):
            return np.full(total.size, np.inf)
        if margin.law is None:
            return np.full(total.size, -np.inf)
        own = margin.weight * self.var[1 + cell, :, 1] if self.has_cells else total.copy()
        if comonotone or not math.isfinite(self.mean):
            return own
        return np.maximum(own, total - (self.mean - margin.weighted_mean))

    def summer(self) -> Summer:
        stored = self.margins if self.has_cells else []
        with_deficit = [not self.controlled, *(margin.law is None for margin in stored)]
        weights = [margin.weight for margin in stored]
        return Summer(np.ascontiguousarray(self.var[:, :, 1]), with_deficit, weights, self._retentions)

    def _figures(self, series: int, level: int, mean: float, stop_loss: StopLoss, sums: Floats) -> Figures:
        var, tail = self.var[series, level], self.tails[level]
        es = shortfall(StopLoss(math.inf, 0) if mean == math.inf else stop_loss, var, self.draws, tail)
        sample = var[1] + sums[series, level, ts.EXCESS] / self.draws / tail
        return Figures(mean, (var[1], var[0], var[2]), es, sample)

    def cell(self, cell: int, level: int, sums: Floats) -> Figures:
        margin, var = self.margins[cell], self.var[1 + cell, level, 1]
        if margin.law is None:
            stop_loss = from_known_mean(sums[1 + cell, level], self.draws, var, margin.mean, math.inf)
        else:
            stop_loss = margin.stop_loss(var, 1.0)
        return self._figures(1 + cell, level, margin.mean, stop_loss, sums)

    def _control(self, cell: int, level: int) -> StopLoss:
        """The exact mean of a cell's control."""
        margin, retention = self.margins[cell], self._retentions[cell][level]
        if math.isfinite(retention):
            return margin.stop_loss(retention, margin.weight)
        return StopLoss(margin.weighted_mean, 0.0)

    def total(self, level: int, sums: Floats) -> Figures:
        if self.controlled:
            residual = averaged(sums[0, level, 4 + ts.RESIDUAL], sums[0, level, 4 + ts.RESIDUAL_SQUARED], self.draws)
            # A lone cell's control is the total's own excess, which leaves no residual.
            parts = [self._control(j, level) for j in range(len(self.margins))] + [residual] * self.has_cells
            stop_loss = StopLoss(sum(part.value for part in parts), sum(part.margin for part in parts))
        else:
            unseen = sum(m.weight * m.unseen(self.draws) for m in self.margins if m.weight)
            stop_loss = from_known_mean(sums[0, level], self.draws, self.var[0, level, 1], self.mean, unseen)
        return self._figures(0, level, self.mean, stop_loss, sums)

    def contribution(self, cell: int, level: int, sums: Floats) -> float:
        """E[weight * L | the total's tail], by the total's own controls, so that they add up to its ES."""
        own, tail = sums[1 + cell, level, 4:], self.tails[level]
        above, tied = sums[0, level, 4 + ts.ABOVE], sums[0, level, 4 + ts.TIED]
        # Draws tied at VaR share whatever room the tail has left.
        in_tail = own[ts.IN_TAIL] + own[ts.IN_TIE] * (self.draws * tail - above) / tied
        return ((in_tail - own[ts.CONTROL]) / self.draws + self._control(cell, level).value) / tail


def measure_in_memory(
    margins: Sequence[Margin], levels: Sequence[float], loss: Floats, total: Floats, comonotone: bool
) -> tuple[Portfolio, Floats]:
    """The portfolio and its sums, for draws loss[cell, draw] that fit in memory."""
    ranks = wanted_ranks(total.size, levels)
    skipped = max(int(ranks.min()) - 1, 0)
    uppers = (np.sort(np.partition(x, skipped)[skipped:]) for x in (total, *loss))
    var = np.array([np.concatenate([[-np.inf], upper, [np.inf]])[ranks - skipped] for upper in uppers])
    portfolio = Portfolio(margins, levels, total.size, var, comonotone)
    return portfolio, portfolio.summer()(total, loss.__getitem__).sum(axis=0)

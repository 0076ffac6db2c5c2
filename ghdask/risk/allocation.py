"""Each cell's mean at the total's VaR and beyond it, from plain draws, with their intervals.

With X a cell's weighted loss and T the total, E[X | T = VaR] is a local linear regression of X on T over the draws
near VaR (Fan and Gijbels 1996, Local Polynomial Modelling and Its Applications). E[X | T is in the tail] uses the
control variates of the total's own stop-loss, so that the cells add up to its ES.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ghdask.aggregation.atoms import SAME_AMOUNT
from ghdask.aggregation.marginal import MarginalTail
from ghdask.interval import Interval
from ghdask.numerics import Floats
from ghdask.risk import tail_sums as column
from ghdask.risk.distribution import CellMeans
from ghdask.risk.quantiles import Z_95
from ghdask.risk.stop_loss import StopLossEstimator, var_drift

# With this many draws exactly at VaR the total has an atom there, and the draws beside it are no guide.
_ATOM = 10


def _plain_reach(var: Interval, draws: int, tail: float) -> float:
    """How far from VaR the totals lie that its contributions are taken from.

    With t draws in the tail, VaR's interval reaches about 2 t^0.5 ranks each way, and the window about 1.4 t^0.75.
    That grows slowly enough for the bias from curvature to stay below the noise.
    """
    gap = min(var.estimate - var.low, var.high - var.estimate)
    if math.isinf(gap):
        return 0.0
    widened = 0.7 * (draws * min(tail, 1 - tail)) ** 0.25 * gap
    # A heavy tail is far from straight over more than this, and rare losses have an atom at zero.
    return max(gap, min(widened, abs(var.estimate) / 2))


def window_reach(estimator: StopLossEstimator, level: int) -> float:
    """The window stops short of any atom, whose cells may be quite others than those of the totals beside it."""
    var = estimator.total_var(level)
    reach = _plain_reach(var, estimator.draws, estimator.tails[level])
    if estimator.atoms is None:
        return reach
    values, probabilities = estimator.atoms
    distances = np.abs(values[(values > 0) & (probabilities * estimator.draws >= _ATOM)] - var.estimate)
    nearest = float(distances.min(initial=math.inf)) - 2 * SAME_AMOUNT * abs(var.estimate)
    return max(min(reach, nearest), 0.0)


@dataclass(frozen=True)
class _AtVar:
    """Each cell's line through the draws near VaR."""

    draws: float
    # Its height at VaR, with the standard error; and how much of a change in the total is the cell's.
    height: Floats
    error: Floats
    slope: Floats


def _shares(amounts: Floats) -> Floats:
    sizes = np.abs(amounts)
    return sizes / sizes.sum() if sizes.any() else np.full(sizes.size, 1 / sizes.size)


def _from_ties(total: Floats, cells: Floats) -> _AtVar:
    tied = total[column.TIED]
    mean = cells[:, column.IN_TIE] / tied
    variance = np.maximum(cells[:, column.TIE_SQUARED] / tied - mean * mean, 0.0)
    # If the true VaR is the next atom, any one cell may make the whole step.
    return _AtVar(tied, mean, np.sqrt(variance / max(tied - 1, 1)), np.ones(len(cells)))


def _from_window(total: Floats, cells: Floats, reach: float) -> _AtVar:
    """Least squares of X on u = (T - VaR) / reach. The cells add up to T, so their lines at u = 0 add up to VaR."""
    count = total[column.IN_WINDOW]
    centre = total[column.OFFSET] / count
    spread = total[column.OFFSET_SQUARED] / count - centre * centre
    mean = cells[:, column.NEAR] / count
    variance = cells[:, column.NEAR_SQUARED] / count - mean * mean
    covariance = cells[:, column.NEAR_BY_OFFSET] / count - mean * centre
    if spread > abs(centre) * (1 - abs(centre)):
        gradient = covariance / spread
        leverage = 1 + centre * centre / spread
    else:
        # So lopsided a window would give some draws a negative weight, so the means are scaled in proportion.
        gradient = reach * _shares(mean)
        leverage = 1.0
    residual = np.maximum(variance - 2 * gradient * covariance + gradient * gradient * spread, 0.0)
    error = np.sqrt(residual * leverage / max(count - 2, 1))
    return _AtVar(count, mean - gradient * centre, error, gradient / reach)


def _adding_up(parts: Floats, whole: float) -> list[float]:
    """The largest part takes what rounding left over."""
    added: list[float] = parts.tolist()
    largest = int(np.argmax(np.abs(parts)))
    added[largest] += math.fsum([whole, *(-parts)])
    return added


def _margin(error: float, jump: float, draws: float) -> float:
    """One side of the score interval of a mean to which rare draws each add `jump` / `draws`.

    A cell that seldom makes the tail may do so in none of the draws, whose variance then shows nothing of it.
    """
    unseen = Z_95**2 * max(jump, 0.0) / draws / 2
    return unseen + math.hypot(Z_95 * error, unseen)


def _interval(estimate: float, down: float, up: float, least: float) -> Interval:
    """A margin that is NaN comes from squares too large for floating point, and leaves the end open."""
    low = -math.inf if math.isnan(down) else estimate - down
    high = math.inf if math.isnan(up) else estimate + up
    return Interval(estimate, min(max(low, least), estimate), high)


def _sums_of_the_others(values: Sequence[float]) -> Floats:
    """Without subtracting, as a value may be infinite or swamp the rest."""
    before = np.cumsum([0.0, *values[:-1]])
    after = np.cumsum([0.0, *values[:0:-1]])[::-1]
    return before + after


class LevelAllocation:
    """One dependence model at one level. The estimator's summation must have had windows."""

    def __init__(self, estimator: StopLossEstimator, level: int) -> None:
        self._estimator = estimator
        self._level = level
        self._var = estimator.total_var(level)
        self._tail = estimator.tails[level]
        self._total = estimator.sums[0, level, column.JOINT :]
        self._cells = estimator.sums[1:, level, column.JOINT :]
        reach = window_reach(estimator, level)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._total[column.TIED] >= _ATOM or not reach:
                self._at_var = _from_ties(self._total, self._cells)
            else:
                self._at_var = _from_window(self._total, self._cells, reach)
        self._to_var = _adding_up(self._at_var.height, self._var.estimate)
        # What each cell can plausibly be in a draw whose total is at VaR.
        lows = [cell.ordinary_low for cell in estimator.cells]
        highs = [cell.utmost for cell in estimator.cells]
        self._least = np.maximum(lows, self._var.estimate - _sums_of_the_others(highs)).tolist()
        self._most = np.minimum(highs, self._var.estimate - _sums_of_the_others(lows)).tolist()

    def _of_var(self, index: int, cell: MarginalTail) -> Interval:
        estimate = self._to_var[index]
        error = float(self._at_var.error[index])
        slope = float(self._at_var.slope[index])
        down = _margin(error, estimate - self._least[index], self._at_var.draws)
        up = _margin(error, self._most[index] - estimate, self._at_var.draws)
        # VaR's own error moves the contribution along its line, and is independent of the scatter about that line.
        moves = [slope * (end - self._var.estimate) for end in (self._var.low, self._var.high)]
        return _interval(estimate, math.hypot(down, min(moves)), math.hypot(up, max(moves)), cell.least)

    def _es_error(self, index: int) -> float:
        """The standard error of the mean of Y / tail, where Y = (X - c) 1{T in the tail} - (X - retention)+.

        c is the contribution to VaR, which allows for VaR's being estimated. In the tail, Y = min(X, retention) - c.
        """
        own: list[float] = self._cells[index].tolist()
        total: list[float] = self._total.tolist()
        draws = self._estimator.draws
        c = self._to_var[index]
        above, tied = total[column.ABOVE], total[column.TIED]
        # Each draw tied at VaR is in the tail by this much.
        part = (draws * self._tail - above) / tied
        in_tail = own[column.CAPPED_SQUARED] - 2 * c * own[column.CAPPED] + c * c * above
        in_tie = own[column.TIE_SQUARED] - 2 * c * own[column.IN_TIE] + c * c * tied
        squares = in_tail + part * part * in_tie + own[column.STRAY_CONTROL_SQUARED]
        mean = (own[column.IN_TAIL] + part * own[column.IN_TIE] - own[column.CONTROL]) / draws - c * self._tail
        variance = max(squares / draws - mean * mean, 0.0)
        return math.sqrt(variance / max(draws - 1, 1)) / self._tail

    def _of_es(self, index: int, cell: MarginalTail, estimate: float) -> Interval:
        estimator, level = self._estimator, self._level
        retention = estimator.retention(index, level)
        to_var = self._to_var[index]
        error = self._es_error(index)
        in_tail = estimator.draws * self._tail
        rise = min(retention, cell.utmost) - to_var
        fall = max(to_var - self._least[index], self._most[index] - retention)
        # The cell has its part of the bias that an error in VaR gives the total's ES.
        drift = float(self._at_var.slope[index]) * var_drift(self._var, estimator.draws, self._tail)
        numerical = estimator.control(index, level).margin / self._tail
        down = _margin(error, fall, in_tail) + numerical + max(drift, 0.0)
        up = _margin(error, rise, in_tail) + numerical + max(-drift, 0.0)
        # Where the total does without its controls, the interval is still that of the estimate with them.
        shift = estimator.controlled_contribution(index, level) - estimate
        return _interval(estimate, max(down - shift, 0.0), max(up + shift, 0.0), cell.least)

    def _of_cell(self, index: int) -> tuple[Interval, Interval]:
        cell = self._estimator.cells[index]
        to_var = self._to_var[index]
        to_es = self._estimator.contribution(index, self._level)
        if not cell.weight:
            return Interval.around(to_var, 0.0), Interval.around(to_es, 0.0)
        if math.isfinite(self._var.width):
            var = self._of_var(index, cell)
            es = self._of_es(index, cell, to_es)
        else:  # Too few draws to bound VaR bound nothing that rests on it.
            var = _interval(to_var, math.inf, math.inf, cell.least)
            es = _interval(to_es, math.inf, math.inf, cell.least)
        return var, es if math.isfinite(to_es) else Interval.around(to_es, 0.0)

    def cell_means(self) -> CellMeans:
        at_quantile, in_tail = zip(*map(self._of_cell, range(len(self._cells))), strict=True)
        return CellMeans(list(at_quantile), list(in_tail))


def window_reaches(estimator: StopLossEstimator) -> Floats:
    """By level, for the summation."""
    return np.array([window_reach(estimator, level) for level in range(len(estimator.tails))])

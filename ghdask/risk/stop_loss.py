"""The stop-loss E[(L - VaR)+] from plain draws, by control variates.

A heavy tail puts most of that mean where no draw lands, so its plain average is usually far too low. Each estimator
here averages a bounded remainder, and takes the rest from a control whose mean the model gives exactly. For control
variates see Glasserman (2004), Monte Carlo Methods in Financial Engineering, section 4.1; these controls are our own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghdask.aggregation.atoms import Atoms, atoms_of
from ghdask.aggregation.compound import Compound
from ghdask.aggregation.marginal import Marginal, MarginalTail
from ghdask.interval import Interval, StopLoss, sum_of_means, tail_share
from ghdask.numerics import Floats
from ghdask.risk.distribution import SIMULATION, Tail
from ghdask.risk.quantiles import Z_95
from ghdask.risk.tail_sums import (
    ABOVE,
    CONTROL,
    DEFICIT,
    DEFICIT_SQUARED,
    EXCESS,
    EXCESS_SQUARED,
    IN_TAIL,
    IN_TIE,
    JOINT,
    LAYER,
    LAYER_SQUARED,
    RESIDUAL,
    RESIDUAL_SQUARED,
    TIED,
    TailSummation,
)


def averaged(total: float, squares: float, draws: int) -> StopLoss:
    mean = total / draws
    variance = max(squares / draws - mean * mean, 0.0)
    return StopLoss(mean, Z_95 * math.sqrt(variance / max(draws - 1, 1)))


def from_layer(sums: Floats, draws: int, var: float, cap: float, beyond: StopLoss) -> StopLoss:
    """(L - v)+ = (min(L, cap) - v)+ + (L - cap)+, and the model gives the mean of the last, `beyond`."""
    layer = averaged(sums[LAYER], sums[LAYER_SQUARED], draws)
    # Few draws reach the top of the layer, so their variance can miss what one more of them would add.
    one_more = max(cap - var, 0.0) / draws
    return StopLoss(layer.value + beyond.value, layer.margin + one_more + beyond.margin)


@dataclass(frozen=True)
class Unseen:
    """The model's bounds on the parts of the mean that lie beyond the highest draw, and beyond the lowest."""

    losses: float
    gains: float


def from_total_alone(sums: Floats, draws: int, var: float, mean: float, unseen: Unseen, layered: StopLoss) -> StopLoss:
    """The first of three estimates that can be trusted, where no cell's draws can serve as a control."""
    deficit = averaged(sums[DEFICIT], sums[DEFICIT_SQUARED], draws)
    plain = averaged(sums[EXCESS], sums[EXCESS_SQUARED], draws)
    # On a light tail the draws miss nothing.
    if unseen.losses < plain.margin / 4 and plain.margin < deficit.margin:
        return plain
    # (L - v)+ = L - v + (v - L)+, and E[L] is known. But the deficit (v - L)+ has the whole negative tail in it:
    # if that is heavy the draws miss much of its mean, and show no sign of it in their variance.
    by_mean = mean - var + deficit.value
    gains_are_seen = unseen.gains <= layered.margin / 4
    stands_out_of_noise = deficit.margin <= layered.value and by_mean >= 0
    if gains_are_seen and stands_out_of_noise:
        return StopLoss(by_mean, deficit.margin)
    return layered


def var_drift(var: Interval, draws: int, tail: float) -> float:
    """How much the error in VaR can have raised ES.

    v + E[(L - v)+] / tail is convex and least at the true VaR, so a wrong VaR raises it by at
    most (error in v) * (error in its tail probability) / tail.
    """
    var_error = max(var.estimate - var.low, var.high - var.estimate)
    return Z_95 * math.sqrt((1 - tail) / (draws * tail)) * var_error


def sampled_tail(var: Interval, stop_loss: StopLoss, draws: int, level: float) -> Tail:
    """An error in VaR can only raise the estimate of ES, so it widens the interval downwards."""
    tail = float(tail_share(level))
    low = stop_loss.value - stop_loss.margin - tail * var_drift(var, draws, tail)
    high = stop_loss.value + stop_loss.margin if math.isfinite(var.high) else math.inf
    return Tail(var, Interval(stop_loss.value, low, high), SIMULATION, draws)


_INFINITE = StopLoss(math.inf, 0.0)


class StopLossEstimator:
    """The stop-losses of one dependence model, once the VaRs of its draws are known.

    The total's stop-loss is split as E[(L - v)+] = sum_j E[(w_j L_j - r_j)+] + E[residual]. Each cell's term is a
    control variate whose mean the model gives exactly, so only the residual is averaged over the draws.

    `var` is [series, level, (VaR, low, high)]. Series 0 is the total, and series 1 + j is cell j; where only the
    total was kept there is one series.
    """

    # Those of `summation`, added over all blocks. Whoever reads the draws sets them.
    sums: Floats

    def __init__(
        self, marginals: Sequence[Marginal], levels: Sequence[float], draws: int, var: Floats, comonotone: bool
    ) -> None:
        self.marginals = marginals
        self.draws = draws
        self.var = var[:, :, 0]
        self._var_intervals = var
        self._levels = levels
        self.tails = [float(tail_share(level)) for level in levels]
        self.has_cells = len(var) > 1
        self.mean = sum_of_means(marginal.weighted_mean for marginal in marginals)
        self._comonotone = comonotone
        self.cells = [MarginalTail(marginal, draws) for marginal in marginals]
        self._weighted_cells = [cell for cell in self.cells if cell.weight]
        lone_known_cell = len(marginals) == 1 and marginals[0].law is not None
        self._has_controls = self.has_cells or lone_known_cell
        self._usual_total = sum(cell.weight * cell.usual for cell in self._weighted_cells)
        self._retentions = []
        if self._has_controls:
            self._retentions = [self._retention(cell) for cell in range(len(marginals))]
        self._caps = self._layer_caps()
        # The total's stop-loss by level, which every cell's contribution asks for.
        self._controlled: dict[int, StopLoss] = {}
        # By cell and level. Each may cost an integral.
        self._controls: dict[tuple[int, int], StopLoss] = {}

    def _retention(self, index: int) -> Floats:
        """Where this cell's control starts: about where it alone lifts the total past its VaR."""
        cell = self.cells[index]
        total_var = self.var[0]
        if not cell.weight or cell.marginal.mean == math.inf:
            return np.full(total_var.size, np.inf)
        retention = cell.weight * self.var[1 + index] if self.has_cells else total_var.copy()
        if not self._comonotone and self.mean < math.inf:
            the_others = self._usual_total - cell.weight * cell.usual
            retention = np.maximum(retention, total_var - the_others)
        if cell.marginal.law is None:  # Its stop-loss is known only far out.
            retention = np.maximum(retention, cell.weight * cell.far_start)
        return retention

    def _layer_caps(self) -> dict[int, float]:
        """For each series whose stop-loss no law gives: where its draws hand over to the model."""
        caps = {}
        if not self._has_controls and self.mean < math.inf:
            caps[0] = float(sum(cell.weight * cell.far_start for cell in self._weighted_cells))
        if self.has_cells:
            for index, cell in enumerate(self.cells):
                if cell.marginal.law is None and cell.marginal.mean < math.inf:
                    caps[1 + index] = cell.far_start
        return caps

    def total_var(self, level: int) -> Interval:
        return Interval(*self._var_intervals[0, level].tolist())

    def retention(self, index: int, level: int) -> float:
        return float(self._retentions[index][level])

    @cached_property
    def atoms(self) -> Atoms | None:
        """Of the total, with the probabilities that they would have if the cells were independent."""
        return atoms_of([Compound(*one, cell.weight) for cell in self.marginals for one in cell.compounds])

    def summation(self, reaches: Floats | None = None) -> TailSummation:
        stored = self.marginals if self.has_cells else []
        with_deficit = [not self._has_controls, *(False for _ in stored)]
        weights = [marginal.weight for marginal in stored]
        var = np.ascontiguousarray(self.var)
        has_atoms = reaches is not None and self.atoms is not None
        return TailSummation(var, with_deficit, weights, self._retentions, self._caps, reaches, has_atoms)

    def _tail(self, series: int, level: int, stop_loss: StopLoss) -> Tail:
        var = Interval(*self._var_intervals[series, level].tolist())
        return sampled_tail(var, stop_loss, self.draws, self._levels[level])

    def empirical(self, series: int, level: int) -> Tail:
        return self._tail(series, level, StopLoss(self.sums[series, level, EXCESS] / self.draws, math.nan))

    def cell(self, index: int, level: int) -> Tail:
        cell = self.cells[index]
        var = self.var[1 + index, level]
        if cell.marginal.mean == math.inf:
            stop_loss = _INFINITE
        elif cell.marginal.law is None:
            cap = max(cell.far_start, var)
            stop_loss = from_layer(self.sums[1 + index, level], self.draws, var, cap, cell.stop_loss(cap, 1.0))
        else:
            stop_loss = cell.stop_loss(var, 1.0)
        return self._tail(1 + index, level, stop_loss)

    def control(self, index: int, level: int) -> StopLoss:
        """The mean of a cell's control, from the model."""
        if (index, level) not in self._controls:
            self._controls[index, level] = self._control_mean(index, level)
        return self._controls[index, level]

    def _control_mean(self, index: int, level: int) -> StopLoss:
        cell = self.cells[index]
        retention = self._retentions[index][level]
        if not math.isfinite(retention):
            return StopLoss(cell.marginal.weighted_mean, 0.0)
        control = cell.stop_loss(retention, cell.weight)
        if cell.marginal.law is None:
            # So late a control leaves a layer in the residual, whose top few draws reach; see `from_layer`.
            one_more = max(retention - self.var[0, level], 0.0) / self.draws
            return StopLoss(control.value, control.margin + one_more)
        return control

    def _from_controls(self, level: int) -> StopLoss:
        if level not in self._controlled:
            terms = [self.control(cell, level) for cell in range(len(self.marginals))]
            # A lone cell's control is the total's own excess, which leaves no residual.
            if self.has_cells:
                joint = self.sums[0, level, JOINT:]
                terms.append(averaged(joint[RESIDUAL], joint[RESIDUAL_SQUARED], self.draws))
            self._controlled[level] = StopLoss.added(terms)
        return self._controlled[level]

    def _beyond_cap(self, cap: float) -> StopLoss:
        """E[(total - cap)+], for a cap of at least the sum of the cells' far starts.

        Whatever the dependence, it is at most the sum of the cells' stop-losses there, which comonotone cells reach.
        Independent cells pass the cap one at a time, with the others at their usual size.
        """
        cells = self._weighted_cells
        most = StopLoss.added([cell.stop_loss(cell.weight * cell.far_start, cell.weight) for cell in cells])
        if self._comonotone and cap == self._caps[0]:
            return most
        terms = []
        for cell in cells:
            the_others = self._usual_total - cell.weight * cell.usual
            terms.append(cell.stop_loss(max(cap - the_others, cell.weight * cell.far_start), cell.weight))
        one_at_a_time = StopLoss.added(terms).value
        return StopLoss(one_at_a_time, max(most.value - one_at_a_time, 0.0) + most.margin)

    def _from_total_alone(self, level: int) -> StopLoss:
        own = self.sums[0, level]
        var = self.var[0, level]
        cap = max(self._caps[0], var)
        layered = from_layer(own, self.draws, var, cap, self._beyond_cap(cap))
        unseen = Unseen(
            losses=sum(cell.weight * cell.unseen_losses for cell in self._weighted_cells),
            gains=sum(cell.weight * cell.unseen_gains for cell in self._weighted_cells),
        )
        return from_total_alone(own, self.draws, var, self.mean, unseen, layered)

    def total(self, level: int) -> Tail:
        if self.mean == math.inf:
            stop_loss = _INFINITE
        elif self._has_controls:
            stop_loss = self._from_controls(level)
        else:
            stop_loss = self._from_total_alone(level)
        if stop_loss.value < 0:
            # With few draws in the tail, noise can take the controls below zero, which no excess is.
            plain = averaged(self.sums[0, level, EXCESS], self.sums[0, level, EXCESS_SQUARED], self.draws)
            stop_loss = StopLoss(plain.value, max(plain.margin, stop_loss.margin))
        return self._tail(0, level, stop_loss)

    def _sum_in_tail(self, cell: int, level: int) -> float:
        own = self.sums[1 + cell, level, JOINT:]
        total = self.sums[0, level, JOINT:]
        # Draws tied at VaR share whatever room the tail has left.
        room = self.draws * self.tails[level] - total[ABOVE]
        return own[IN_TAIL] + own[IN_TIE] * room / total[TIED]

    def controlled_contribution(self, cell: int, level: int) -> float:
        residual = self._sum_in_tail(cell, level) - self.sums[1 + cell, level, JOINT + CONTROL]
        return float((residual / self.draws + self.control(cell, level).value) / self.tails[level])

    def contribution(self, cell: int, level: int) -> float:
        """Euler's E[weight * L | the total's tail], by the total's own controls, so that they add up to its ES."""
        if self._from_controls(level).value < 0:  # The total then does without its controls too.
            return float(self._sum_in_tail(cell, level) / self.draws / self.tails[level])
        return self.controlled_contribution(cell, level)

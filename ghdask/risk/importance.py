"""One total by importance sampling: the pilots that learn its proposal, and what each weighted sample says of its tail.

VaR is the quantile of the weighted draws (Glynn 1996, "Importance sampling for Monte Carlo estimation of quantiles").
The stop-loss is their weighted mean excess, with the control variates of stop_loss.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.atoms import snapped
from ghdask.aggregation.marginal import MarginalTail
from ghdask.interval import Interval, StopLoss, tail_share
from ghdask.numerics import Exchange, Floats, Ints, kernel
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.distribution import IMPORTANCE_SAMPLING, LossDistribution, Tail
from ghdask.risk.draws import MOST_VALUES_HELD
from ghdask.risk.net_sample import NetSimulation
from ghdask.sampling.streams import BLOCK
from ghdask.simulation.importance import LARGEST_PIECE, ImportanceSampler, Weighted
from ghdask.simulation.proposal import STEPS, Proposal, learnt

# The survival function is taken at the pilot's quantiles for these changes in the log-odds of the tail probability.
_OFFSETS = np.sinh(np.linspace(-3, 3, 41)) / 8
POINTS = _OFFSETS.size
MIDDLE = POINTS // 2
# Contributions to VaR come from the draws between the points this far each way: about 15% of the tail.
_WINDOW = 7
# What a sample stores for each level, besides its points and cells. The last three are the same in all samples.
TAIL_SUMS = ["excess", "remainder", "control mean", "control margin", "table error"]
CELL_SUMS = ["near", "remainder", "control mean"]
POINT_SUMS = ["amount", "above", "at least"]
_DRAWS_ON_AN_ATOM = 5
# A single sample, as in a refit, is held whole. This many draws are as sharp as its laws.
_MOST_HELD_DRAWS = 2**18
# Measured against exact figures: a resampled cell's relative bias is under this, over its number of candidates.
_RESAMPLING_BIAS = 16


# ES lies beyond VaR, so a level with a tenth of the tail counts too, by this much.
_FOR_SHORTFALL = 0.05


class Pilots(NamedTuple):
    """The samples from which a proposal is learnt, and the steps of learning that each is given."""

    rounds: int
    draws: int
    steps: int = STEPS


_OF_A_RUN = Pilots(3, LARGEST_PIECE)
_OF_A_REFIT = Pilots(2, BLOCK)
# Stopped early, the learning does not fit a small pilot's noise. Its samples are nearly as sharp as a refit's.
_SMALL = Pilots(1, BLOCK // 2, steps=10)


def repeated_points(amounts: Floats) -> Floats:
    """An atom of the total shows so, as does one heavy draw. An atom at zero adds nothing to any sum."""
    return np.unique(amounts[1:][(np.diff(amounts) == 0) & (amounts[1:] != 0)])


def is_near_var(totals: Floats, amounts: Floats, atoms: Floats) -> np.ndarray:
    """Which totals give the contributions to VaR: those on its atom, or else a window that stops short of any atom."""
    middle = amounts[MIDDLE]
    if middle in atoms:
        return totals == middle
    in_window = (totals >= amounts[MIDDLE - _WINDOW]) & (totals <= amounts[MIDDLE + _WINDOW])
    below, above = atoms[atoms < middle].max(initial=-np.inf), atoms[atoms > middle].min(initial=np.inf)
    return in_window & (totals > below) & (totals < above)


def _placed(amounts: Floats, pilot: Floats, known_var: float | None) -> tuple[Floats, Floats]:
    """A pilot's points, and the atoms among them. Beside an atom, a known VaR says which side the middle is on."""
    amounts = snapped(amounts, np.unique(amounts).tolist())
    atoms = np.array([x for x in repeated_points(amounts) if np.sum(snapped(pilot, [x]) == x) >= _DRAWS_ON_AN_ATOM])
    if known_var is None or not atoms.size:
        return amounts, atoms
    middle = float(snapped(np.array([known_var]), atoms)[0])
    if is_near_var(np.array([middle]), amounts, atoms)[0]:
        return amounts, atoms
    lower = np.minimum(amounts[:MIDDLE], amounts[amounts < middle].max(initial=0.0))
    upper = np.maximum(amounts[MIDDLE + 1 :], amounts[amounts > middle].min(initial=2 * middle))
    if middle in atoms:
        lower[-1] = upper[0] = middle
    return np.concatenate([lower, [middle], upper]), atoms


class WeightedTotals:
    """Sorted once, for any number of quantiles."""

    def __init__(self, total: Floats, weights: Floats) -> None:
        # The default sort would leave equal totals in an order that depends on the processor.
        falling = np.argsort(-total, kind="stable")
        self._total = total[falling]
        self._beyond = np.cumsum(weights[falling]) / falling.size

    def var(self, tails: Floats | Sequence[float]) -> Floats:
        """At each tail probability, the smallest draw that is exceeded no more often than that."""
        return self._total[np.minimum(np.searchsorted(self._beyond, tails, side="right"), self._total.size - 1)]


def draw_costs(total: Floats, weights: Floats, tails: Floats) -> Floats:
    """Each draw's part in the sum over the levels of VaR's relative variance."""
    odds = tails / (1 - tails)
    ladder = np.array([tails, odds / (2 + odds), 2 * odds / (1 + 2 * odds), tails / 10])
    var, above, below, far = WeightedTotals(total, weights).var(ladder)
    # VaR's relative change with its tail probability. An atom has none, but its ES still needs draws.
    slopes = np.clip((above - below) / np.maximum(np.abs(var), 1e-300), 0.02, 3.0)
    costs = np.zeros(total.size)
    for tail, slope, amount, far_amount in zip(tails, slopes, var, far, strict=True):
        costs += (slope / tail) ** 2 * ((total > amount) + 10 * _FOR_SHORTFALL * (total > far_amount))
    return costs * weights


def learn(sampler: ImportanceSampler, tails: Floats, pilots: Pilots) -> Proposal:
    """From the samples numbered from 0."""
    proposal = sampler.guess
    for number in range(pilots.rounds):
        sample = sampler.draw(proposal, number, pilots.draws, learning=True)
        costs = draw_costs(sample.total, sample.weights, tails)
        proposal = learnt(sampler.guess, sample.bins, sample.factors, costs, pilots.steps)
    return proposal


# A cell that the FFT cannot resolve has a known tail only where few of so many plain draws would lie.
_DRAWS = 10**8


@dataclass(frozen=True)
class CellControls:
    """At one level. Cell j's control is (weight * loss - retentions[j])+, and has the mean means[j]."""

    retentions: Floats
    means: Floats
    # Of the means' sum.
    margin: float

    @classmethod
    def by_level(
        cls, laws: AggregateLaws, dependence: str, tails: Sequence[float], var: Sequence[float]
    ) -> list["CellControls"]:
        """As in `StopLossEstimator`, a control starts about where its cell alone lifts the total past VaR."""
        cells = [MarginalTail(marginal, _DRAWS) for marginal in laws.marginals()]
        usual = [cell.weight * cell.usual if cell.weight else 0.0 for cell in cells]
        all_usual = sum(usual)
        alone = not laws.model.is_comonotone(dependence) and math.isfinite(all_usual)
        retentions = np.full((len(tails), len(cells)), math.inf)
        means = []
        for own, cell, own_usual in zip(retentions.T, cells, usual, strict=True):
            if not cell.weight or cell.marginal.mean == math.inf:
                means.append([StopLoss(cell.marginal.weighted_mean, 0.0)] * len(tails))
                continue
            law = cell.marginal.law
            own[:] = cell.weight * (cell.far_start if law is None else law.isf(tails))
            if alone:
                own[:] = np.maximum(own, np.subtract(var, all_usual - own_usual))
            means.append(cell.stop_losses(own, cell.weight))
        return [
            cls(own, np.array([mean.value for mean in own_means]), StopLoss.added(own_means).margin)
            for own, own_means in zip(retentions, zip(*means, strict=True), strict=True)
        ]


@kernel
def _cell_sums(
    loss: Floats, cell_weights: Floats, retentions: Floats, weights: Floats, above: Ints, near: Ints
) -> Floats:
    """[cell, (near VaR, above VaR less the control)]."""
    sums = np.zeros((len(loss), 2))
    for j in range(len(loss)):
        row, own = loss[j], cell_weights[j]
        for i in near:
            sums[j, 0] += weights[i] * own * row[i]
        for i in above:
            sums[j, 1] += weights[i] * min(own * row[i], retentions[j])
        # The control of a draw above VaR is already off its loss.
        after = 0
        for i in range(row.size):
            if own * row[i] > retentions[j]:
                while after < above.size and above[after] < i:
                    after += 1
                if after == above.size or above[after] != i:
                    sums[j, 1] -= weights[i] * (own * row[i] - retentions[j])
    return sums


@dataclass(frozen=True)
class _Level:
    amounts: Floats
    # A net total has one control, which its sampler draws.
    cells: CellControls | None
    control: StopLoss
    # Which of the amounts are atoms of the total.
    is_atom: np.ndarray


class ImportanceSampledTotal:
    """The engine's work: one replication is one sample."""

    def __init__(
        self, laws: AggregateLaws, dependence: str, levels: Sequence[float], seed: int,
        net: NetSimulation | None = None,
    ) -> None:  # fmt: skip
        self._laws = laws
        self._dependence = dependence
        self._net = net
        self.tails = np.array([float(tail_share(level)) for level in levels])
        self._cell_weights = np.array([cell.weight for cell in laws.model.cells.values()])
        simulator = net.simulator if net else None
        self._sampler = ImportanceSampler(laws, dependence, seed, float(self.tails.min()), simulator)
        self._proposal = self._sampler.guess
        self._pilots = 0

    def __getstate__(self) -> dict[str, object]:
        # Workers only make samples, and the cells' laws are far larger than their tables.
        return {key: value for key, value in vars(self).items() if key not in ("_laws", "_net")}

    def learn(self, pilots: Pilots) -> None:
        self._proposal = learn(self._sampler, self.tails, pilots)
        self._pilots = pilots.rounds

    def sample(self, number: int, size: int) -> Weighted:
        return self._sampler.draw(self._proposal, self._pilots + number, size)

    def _levels_at(self, tails: Sequence[float], points: Sequence[tuple[Floats, Floats]]) -> list[_Level]:
        """Each level's points are its amounts, and the atoms among them."""
        if self._net:
            control = self._net.controls.of_total(1).mean
            return [_Level(amounts, None, control, np.isin(amounts, atoms)) for amounts, atoms in points]
        middles = [float(amounts[amounts.size // 2]) for amounts, _ in points]
        controls = CellControls.by_level(self._laws, self._dependence, tails, middles)
        return [
            _Level(amounts, cells, StopLoss(float(cells.means.sum()), cells.margin), np.isin(amounts, atoms))
            for (amounts, atoms), cells in zip(points, controls, strict=True)
        ]

    def stop_losses(self, sample: Weighted, tails: Sequence[float], var: Sequence[float]) -> list[float]:
        """From one sample, at its own VaRs."""
        found = []
        for level in self._levels_at(tails, [(np.array([amount]), np.empty(0)) for amount in var]):
            (excess, remainder), _ = self._tail_sums(sample, level, float(level.amounts[0]), np.empty(0, np.int64))
            controlled = remainder + level.control.value
            # With few draws, noise can take the controls below zero, which no excess is.
            found.append(controlled if controlled >= 0 else excess)
        return found

    def _table_error(self) -> float:
        """How far off, relatively, the tables and resampling may put any quantile of the total."""
        marginals = self._laws.marginals(name for name, cell in self._laws.model.cells.items() if cell.weight)
        errors = [one.law.relative_error(float(one.law.isf(self.tails.min()))) for one in marginals if one.law]
        resampling_error = _RESAMPLING_BIAS / self._sampler.piece if self._sampler.resamples else 0.0
        # Beyond its grids a law has no error estimate, and is a single loss's to within this.
        return max([resampling_error, *(min(error, 1e-2) for error in errors)])

    def plan(self, size: int, known_var: Sequence[float | None]) -> None:
        """Learn the proposal, and place the points by one more pilot. Samples will have `size` draws."""
        self.size = size
        self.learn(_OF_A_RUN)
        pilot = self.sample(0, LARGEST_PIECE)
        self._pilots += 1
        amounts = WeightedTotals(pilot.total, pilot.weights).var(expit(logit(self.tails)[:, None] - _OFFSETS))
        points = [_placed(own, pilot.total, var) for own, var in zip(amounts, known_var, strict=True)]
        self._levels = self._levels_at(self.tails.tolist(), points)
        self._error = self._table_error()

    @property
    def meets_atoms(self) -> bool:
        return any(level.is_atom.any() for level in self._levels)

    def exchange_tables(self, exchange: Exchange) -> None:
        self._sampler.exchange_tables(exchange)
        self._proposal = replace(self._proposal, shares=exchange(self._proposal.shares))
        self._levels = [replace(level, amounts=exchange(level.amounts)) for level in self._levels]

    def _tail_sums(self, sample: Weighted, level: _Level, var: float, near: Ints) -> tuple[list[float], Floats]:
        """The mean excess over `var`, plain and less the controls; and the cells' first two sums."""
        weights = sample.weights / sample.weights.size
        above = np.flatnonzero(sample.total > var)
        excess = float(np.sum(weights[above] * (sample.total[above] - var)))
        if level.cells is None:
            draws = np.flatnonzero((sample.total > var) | (sample.control != 0))
            remainders = np.maximum(sample.total[draws] - var, 0.0) - sample.control[draws]
            return [excess, float(np.sum(weights[draws] * remainders))], np.zeros((len(sample.loss), 2))
        cells = _cell_sums(sample.loss, self._cell_weights, level.cells.retentions, weights, above, near)
        return [excess, float(cells[:, 1].sum() - var * weights[above].sum())], cells

    def _sums(self, sample: Weighted, level: _Level) -> tuple[Floats, Floats, Floats]:
        amounts = level.amounts
        atoms = np.unique(amounts[level.is_atom])
        sample = replace(sample, total=snapped(sample.total, atoms))
        upper = np.flatnonzero(sample.total >= amounts[0])
        totals, weights = sample.total[upper], sample.weights[upper] / sample.weights.size

        def beyond(passed: Ints) -> Floats:
            return np.cumsum(np.bincount(passed, weights, POINTS + 1)[::-1], dtype=float)[-2::-1]

        points = [amounts, beyond(np.searchsorted(amounts, totals)), beyond(np.searchsorted(amounts, totals, "right"))]
        near = upper[is_near_var(totals, amounts, atoms)]
        tail, cells = self._tail_sums(sample, level, float(amounts[MIDDLE]), near)
        means = level.cells.means if level.cells else np.zeros(len(cells))
        tail += [level.control.value, level.control.margin, self._error]
        return np.transpose(points), np.array(tail), np.column_stack([cells, means])

    def __call__(self, start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
        sums = []
        for number in range(start, stop):
            sample = self.sample(number, self.size)
            sums.append([self._sums(sample, level) for level in self._levels])
        arrays = {}
        for place, name in enumerate(("points", "tail", "cells")):
            arrays[name] = np.moveaxis(np.array([[level[place] for level in own] for own in sums]), 0, -1)
        return arrays, []


class WeightedSample(LossDistribution):
    """A total from one sample that is held in memory. One sample has no scatter to give its errors."""

    def __init__(self, laws: AggregateLaws, dependence: str, net: bool, accuracy: Accuracy) -> None:
        self._model = laws.model
        self._is_net = net
        simulation = NetSimulation(laws, [dependence], accuracy.seed) if net else None
        self._total = ImportanceSampledTotal(laws, dependence, accuracy.levels, accuracy.seed, simulation)
        self._total.learn(_SMALL if accuracy.small_pilot else _OF_A_REFIT)
        draws = min(accuracy.draws, _MOST_HELD_DRAWS, max(MOST_VALUES_HELD // len(laws.model.cells), BLOCK))
        count = math.ceil(draws / LARGEST_PIECE)
        size = math.ceil(draws / count)
        self._sample = Weighted.joined([self._total.sample(k, size) for k in range(count)])
        self._sorted = WeightedTotals(self._sample.total, self._sample.weights)

    def mean(self) -> float:
        return math.nan if self._is_net else self._model.total_mean()

    def quantiles(self, levels: Sequence[float]) -> list[Interval]:
        tails = [float(tail_share(level)) for level in levels]
        amounts = self._sorted.var(tails).tolist()
        return [Interval.around(amount, math.nan) for amount in amounts]

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        var = self.quantiles(levels)
        tails = [float(tail_share(level)) for level in levels]
        stop_losses = self._total.stop_losses(self._sample, tails, [one.estimate for one in var])
        return [
            Tail(quantile, Interval.around(stop_loss, math.nan), IMPORTANCE_SAMPLING, self._sample.total.size)
            for quantile, stop_loss in zip(var, stop_losses, strict=True)
        ]

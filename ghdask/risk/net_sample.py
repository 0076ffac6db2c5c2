"""The net loss distributions and the covers' prices, from the draws that gave the gross distributions."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.prices import Price, Prices, computed_prices
from ghdask.engine.store import Read, Series
from ghdask.interval import Interval, StopLoss
from ghdask.names import TOTAL
from ghdask.notes import Note, info
from ghdask.numerics import Floats
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.distribution import LossDistribution, Tail
from ghdask.risk.draws import Draws, DrawSeries, FreshDraws, Summarise
from ghdask.risk.net_controls import Control, ControlledSums, NetControls, best_prices, block_sums, recovery_summation
from ghdask.risk.stop_loss import sampled_tail
from ghdask.sampling.streams import BLOCK
from ghdask.simulation.net_simulator import NetSimulator

# Reinstatements that the FFT cannot price are priced on so many draws, which no run reaches.
_PRICING_DRAWS = 2**17
_FIRST_PRICING_DRAW = 2**31 * BLOCK
_RECOVERIES = "recoveries"


class NetSimulation:
    """A net simulator, with its reinstatements priced and the means of its controls."""

    def __init__(self, laws: AggregateLaws, dependence: list[str], seed: int) -> None:
        self.model = laws.model
        self.dependence = dependence
        self.simulator = NetSimulator(laws, seed, dependence)
        self.controls = NetControls(laws, self.simulator)
        self._computed = computed_prices(self.model, dependence)
        self.recoveries = recovery_summation(self.model.covers, dependence, self._computed)
        self.simulator.premiums = self._premiums()

    def series(self, keep_cells: bool) -> DrawSeries:
        gross = DrawSeries.gross(self.model, self.dependence, keep_cells)
        arrays = {"net_total": ["dependence"], "total_control": ["dependence"], "recovery": ["dependence", "cover"]}
        if keep_cells:
            arrays |= {"net_loss": ["dependence", "cell"], "loss_control": ["dependence", "covered_cell"]}
        if not all(isinstance(price, Price) for price in self._computed.values()):
            arrays |= {"layer_loss": ["dependence", "cover"], "recovery_control": ["dependence", "cover"]}
        labels = {"cover": list(self.model.covers), "covered_cell": self.simulator.covered}
        return replace(gross, arrays=gross.arrays | arrays, labels=gross.labels | labels, grain=self.simulator.grain)

    def _pricing_blocks(self, start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
        return self.simulator.draw(_FIRST_PRICING_DRAW + start, _FIRST_PRICING_DRAW + stop), []

    def _best_prices(self, draws: Draws) -> tuple[Prices, list[Note]]:
        sums = draws.summed({_RECOVERIES: self.recoveries})[_RECOVERIES]
        return best_prices(self.model.covers, self.dependence, self._computed, sums, draws.size, self.controls)

    def _premiums(self) -> dict[tuple[str, str], float]:
        """Net draws include reinstatement premiums, so those covers are priced before any draw is made."""
        covers = self.model.covers
        charged = [place for place in self._computed if any(covers[place[1]].reinstatements)]
        prices = {place: price for place, price in self._computed.items() if isinstance(price, Price)}
        if not set(charged) <= set(prices):
            draws = FreshDraws(self.series(keep_cells=False), self._pricing_blocks, _PRICING_DRAWS)
            prices, _ = self._best_prices(draws)
        return {place: prices[place].premium for place in charged}

    def prices(self, draws: Draws) -> tuple[Prices, list[Note]]:
        prices, notes = self._best_prices(draws)
        for (dependence, name), premium in self.simulator.premiums.items():
            if not isinstance(self._computed[dependence, name], Price):
                text = (
                    f"covers.{name}: the net draws pay for reinstatements on a premium of {premium:.6g}, "
                    f"from {_PRICING_DRAWS:,} separate draws"
                )
                notes.append(info("premium-simulated", text).on(dependence=dependence))
        return prices, notes


class _Series(NamedTuple):
    """Of a covered cell or a total."""

    gross: Series
    net: Series
    control: Series


class _Reduced(NamedTuple):
    """Of a covered cell or a total."""

    # By level: the net VaR, and the sums of the excess over it.
    var: list[Interval]
    excesses: list[ControlledSums]
    # The means of the net loss less its control, and of the gross loss less the net.
    remainder: float
    ceded: float


def _net_sums(places: Sequence[_Series], var: Floats, read: Read) -> Floats:
    """[block, place, sum]: the remainder, what is ceded, and then each level's `ControlledSums`."""
    by_place = []
    for place, own_var in zip(places, var, strict=True):
        net, control = read(*place.net), read(*place.control)
        sums = [block_sums(net - control), block_sums(read(*place.gross) - net)]
        draws = np.flatnonzero((net > own_var.min()) | (control != 0))
        for amount in own_var:
            sums.append(ControlledSums.by_block(np.maximum(net[draws] - amount, 0.0), control[draws], draws, net.size))
        by_place.append(np.column_stack(sums))
    return np.stack(by_place, axis=1)


class NetSample:
    """A net simulation's draws. All their distributions share the passes that reduce them at one list of levels."""

    def __init__(self, simulation: NetSimulation, draws: Draws, accuracy: Accuracy) -> None:
        self.simulation = simulation
        self.draws = draws
        self.levels = accuracy.levels
        self._series: dict[tuple[str, str], _Series] = {}
        simulator = simulation.simulator
        for d, dependence in enumerate(simulation.dependence):
            for k, name in enumerate(simulator.covered if draws.has_cells and accuracy.cells else ()):
                index = (d, simulator.gross.rows[name])
                self._series[dependence, name] = _Series(("loss", index), ("net_loss", index), ("loss_control", (d, k)))
            self._series[dependence, TOTAL] = _Series(("total", (d,)), ("net_total", (d,)), ("total_control", (d,)))
        self._vars: dict[tuple[float, ...], Floats] = {}
        self._reductions: dict[tuple[float, ...], dict[tuple[str, str], _Reduced]] = {}

    @cached_property
    def prices(self) -> tuple[Prices, list[Note]]:
        return self.simulation.prices(self.draws)

    def _var(self, levels: Sequence[float]) -> Floats:
        key = tuple(levels)
        if key not in self._vars:
            self._vars[key] = self.draws.var([one.net for one in self._series.values()], levels)
        return self._vars[key]

    def _summation(self, levels: Sequence[float]) -> dict[Hashable, Summarise]:
        return {("net", *levels): partial(_net_sums, list(self._series.values()), self._var(levels)[:, :, 0])}

    def summations(self) -> dict[Hashable, Summarise]:
        """All that a run will ask of the draws."""
        return self._summation(self.levels) | {_RECOVERIES: self.simulation.recoveries}

    def _reduce(self, levels: Sequence[float]) -> dict[tuple[str, str], _Reduced]:
        var = self._var(levels)
        (sums,) = self.draws.summed(self._summation(levels)).values()
        reduced = {}
        for place, own_var, own_sums in zip(self._series, var.tolist(), sums, strict=True):
            means = (own_sums[:2] / self.draws.size).tolist()
            excesses = [ControlledSums(*by_level) for by_level in own_sums[2:].reshape(len(levels), -1)]
            reduced[place] = _Reduced([Interval(*by_level) for by_level in own_var], excesses, *means)
        return reduced

    def reduced(self, dependence: str, cell: str, levels: Sequence[float]) -> _Reduced:
        key = tuple(levels)
        if key not in self._reductions:
            self._reductions[key] = self._reduce(levels)
        return self._reductions[key][dependence, cell]

    def loss(self, dependence: str, cell: str) -> LossDistribution:
        return _SampledNet(self, dependence, cell)


class _SampledNet(LossDistribution):
    def __init__(self, sample: NetSample, dependence: str, cell: str) -> None:
        self._sample = sample
        self._dependence = dependence
        self._cell = cell
        self._draws = sample.draws.size

    @cached_property
    def _control(self) -> Control:
        controls = self._sample.simulation.controls
        return controls.of_total(self._draws) if self._cell == TOTAL else controls.of_cell(self._cell, self._draws)

    def mean(self) -> float:
        """The exact gross mean less what the covers save, unless infinite means leave only the net draws."""
        model = self._sample.simulation.model
        weights: Mapping[str, float] = {self._cell: 1.0}
        if self._cell == TOTAL:
            weights = {name: cell.weight for name, cell in model.cells.items() if cell.weight}
        gross = sum(weight * model.mean(name) for name, weight in weights.items())
        covers = {name: cover for name, cover in model.covers.items() if weights.keys() & set(cover.cells)}
        cover_weights = {name: {weights.get(cell, 0.0) for cell in cover.cells} for name, cover in covers.items()}
        drawn = self._sample.reduced(self._dependence, self._cell, self._sample.levels)
        all_are_limited = not any(cover.is_unlimited for cover in covers.values())
        if math.isfinite(gross) and all(len(own) == 1 for own in cover_weights.values()):
            # Recoveries less reinstatement premiums are, on average, the premium.
            prices, _ = self._sample.prices
            saved = sum(own.pop() * prices[self._dependence, name].premium for name, own in cover_weights.items())
            if saved <= gross:
                return gross - saved
        elif math.isfinite(gross) and all_are_limited and drawn.ceded <= gross / 2:
            return gross - drawn.ceded
        return drawn.remainder + self._control.mean.value

    def _tails(self, levels: Sequence[float], stop_loss: Callable[[ControlledSums], StopLoss]) -> list[Tail]:
        drawn = self._sample.reduced(self._dependence, self._cell, levels)
        by_level = zip(drawn.var, drawn.excesses, levels, strict=True)
        return [sampled_tail(var, stop_loss(sums), self._draws, level) for var, sums, level in by_level]

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        return self._tails(levels, lambda sums: sums.mean(self._draws, self._control))

    def empirical_tails(self, levels: Sequence[float]) -> list[Tail]:
        return self._tails(levels, lambda sums: StopLoss(sums.amount / self._draws, math.nan))

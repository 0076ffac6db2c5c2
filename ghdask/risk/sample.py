"""Monte Carlo simulation: a model's plain draws, and the gross loss distributions that they give."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.distributions import Law
from ghdask.engine.store import Series
from ghdask.errors import InputError
from ghdask.names import TOTAL
from ghdask.notes import Note, alarm, warning
from ghdask.numerics import Exchange, Floats
from ghdask.results.manifest import CellCheck
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.allocation import LevelAllocation, window_reaches
from ghdask.risk.distribution import SIMULATION, CellMeans, LossDistribution, Tail
from ghdask.risk.draws import Draws, DrawSeries, tail_sums
from ghdask.risk.net_sample import NetSample, NetSimulation
from ghdask.risk.quantiles import agrees, var_rank
from ghdask.risk.stop_loss import StopLossEstimator
from ghdask.sampling.streams import BLOCK
from ghdask.simulation.net_simulator import NetSimulator
from ghdask.simulation.simulator import Simulator

# Cells that are not stored are checked on this many draws, made again.
_CHECKED_DRAWS = 4 * BLOCK


class Simulation:
    """The engine's work: the draws of some dependence models, with the net draws too if `net`."""

    def __init__(self, laws: AggregateLaws, dependence: list[str], seed: int, net: bool) -> None:
        self.laws = laws
        self.dependence = dependence
        self.net = NetSimulation(laws, dependence, seed) if net else None
        self._simulator = self.net.simulator if self.net else Simulator(laws, seed, dependence)

    def __getstate__(self) -> dict[str, object]:
        # Workers only make blocks, and the cells' laws are far larger than their tables.
        return {"_simulator": self._simulator}

    def exchange_tables(self, exchange: Exchange) -> None:
        self._simulator.exchange_tables(exchange)

    def series(self, keep_cells: bool) -> DrawSeries:
        if self.net:
            return self.net.series(keep_cells)
        return DrawSeries.gross(self.laws.model, self.dependence, keep_cells)

    def __call__(self, start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
        if isinstance(self._simulator, NetSimulator):
            return self._simulator.draw(start, stop), []
        loss, total = self._simulator.draw(start, stop)
        return {"loss": loss, "total": total}, []


class PlainSample:
    """A simulation's draws. All their distributions share the passes that reduce them at one list of levels."""

    def __init__(self, simulation: Simulation, draws: Draws, accuracy: Accuracy) -> None:
        self.simulation = simulation
        self.draws = draws
        self.allocates = draws.has_cells and accuracy.cells and accuracy.method == SIMULATION
        self.net = NetSample(simulation.net, draws, accuracy) if simulation.net else None
        self._model = simulation.laws.model
        self._estimators: dict[tuple[float, ...], list[StopLossEstimator]] = {}

    def _quantiles(self, levels: Sequence[float]) -> list[Floats]:
        """For each dependence model, [series, level, (VaR, low, high)]."""
        series: list[Series] = []
        for d in range(len(self.simulation.dependence)):
            series.append(("total", (d,)))
            if self.draws.has_cells:
                series += [("loss", (d, cell)) for cell in range(len(self._model.cells))]
        return np.split(self.draws.var(series, levels), len(self.simulation.dependence))

    def _reduced(self, levels: Sequence[float]) -> list[StopLossEstimator]:
        marginals = self.simulation.laws.marginals()
        estimators = [
            StopLossEstimator(marginals, levels, self.draws.size, var, self._model.is_comonotone(dependence))
            for dependence, var in zip(self.simulation.dependence, self._quantiles(levels), strict=True)
        ]
        summations = [one.summation(window_reaches(one) if self.allocates else None) for one in estimators]
        key = ("gross", *levels)
        # The net figures' sums come with these, so that the draws are read once.
        beside = self.net.summations() if self.net else {}
        by_dependence = self.draws.summed({key: partial(tail_sums, summations), **beside})[key]
        for estimator, sums in zip(estimators, by_dependence, strict=True):
            estimator.sums = sums
        return estimators

    def estimator(self, dependence: str, levels: Sequence[float]) -> StopLossEstimator:
        key = tuple(levels)
        if key not in self._estimators:
            self._estimators[key] = self._reduced(levels)
        return self._estimators[key][self.simulation.dependence.index(dependence)]

    def loss(self, dependence: str, cell: str, net: bool) -> LossDistribution:
        if cell != TOTAL and not self.draws.has_cells:
            raise InputError(f"the draws of cell {cell!r} were not kept")
        if net and self.net:
            return self.net.loss(dependence, cell)
        return _SampledTotal(self, dependence) if cell == TOTAL else _SampledCell(self, dependence, cell)

    def _cells_var(self, levels: Sequence[float]) -> tuple[Floats, int]:
        """[dependence, cell, level], and the number of draws behind it."""
        if self.draws.has_cells:
            estimators = [self.estimator(name, levels) for name in self.simulation.dependence]
            return np.array([estimator.var[1:] for estimator in estimators]), self.draws.size
        size = min(self.draws.size, _CHECKED_DRAWS)
        arrays, _ = self.simulation(0, size)
        return np.sort(arrays["loss"])[:, :, [var_rank(size, level) - 1 for level in levels]], size

    def checks(self, levels: Sequence[float]) -> tuple[list[CellCheck], list[Note]]:
        """Each cell's simulated VaRs against its law by FFT."""
        var, size = self._cells_var(levels)
        checks, notes = [], []
        for dependence, by_cell in zip(self.simulation.dependence, var.tolist(), strict=True):
            for name, simulated in zip(self._model.cells, by_cell, strict=True):
                law = self.simulation.laws.marginal(name).law
                own = _disagreements(law, levels, simulated, size)
                check = CellCheck(dependence=dependence, cell=name, draws=size, verdict="not checked")
                if law is not None:
                    check.verdict = "disagrees" if own else "agrees"
                    check.simulated = simulated
                    check.computed = law.ppf(levels).tolist()
                checks.append(check)
                notes += [note.on(cell=name, dependence=dependence) for note in own]
        return checks, notes


def _disagreements(law: Law | None, levels: Sequence[float], var: Sequence[float], draws: int) -> list[Note]:
    if law is None:
        text = "the FFT cannot resolve this cell, so nothing checks its draws, and its ES is approximate far out"
        return [warning("draws-unchecked", text)]
    notes = []
    for level, simulated in zip(levels, var, strict=True):
        if not agrees(law, simulated, draws, level):
            text = f"the draws and a separate calculation by FFT disagree at level {level}; do not use these figures"
            notes.append(alarm("simulation-disagrees", text))
    return notes


class _SampledCell(LossDistribution):
    def __init__(self, sample: PlainSample, dependence: str, cell: str) -> None:
        model = sample.simulation.laws.model
        self._estimator = partial(sample.estimator, dependence)
        self._index = list(model.cells).index(cell)
        self._mean = sample.simulation.laws.marginal(cell).mean

    def mean(self) -> float:
        return self._mean

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        return [self._estimator(levels).cell(self._index, i) for i in range(len(levels))]

    def empirical_tails(self, levels: Sequence[float]) -> list[Tail]:
        return [self._estimator(levels).empirical(1 + self._index, i) for i in range(len(levels))]


class _SampledTotal(LossDistribution):
    def __init__(self, sample: PlainSample, dependence: str) -> None:
        self._sample = sample
        self._estimator = partial(sample.estimator, dependence)

    def mean(self) -> float:
        return self._sample.simulation.laws.model.total_mean()

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        return [self._estimator(levels).total(i) for i in range(len(levels))]

    def empirical_tails(self, levels: Sequence[float]) -> list[Tail]:
        return [self._estimator(levels).empirical(0, i) for i in range(len(levels))]

    def cell_means(self, levels: Sequence[float]) -> list[CellMeans | None]:
        if not self._sample.allocates:
            return super().cell_means(levels)
        return [LevelAllocation(self._estimator(levels), i).cell_means() for i in range(len(levels))]

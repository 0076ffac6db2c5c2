"""The gross totals of many coalitions at once, each made from the last by exchanging the few terms that differ.

A bank of 56 refitted cells has thousands of coalitions, and `evaluate` would draw or transform every cell for each.
These give the same distributions, to the same measures, and a test holds them against `evaluate`.

Simulated coalitions have common random numbers, so their differences are sharp. The cells' uniforms are
importance-sampled as for a stated precision; shocks are not. A sample's mean excess rests on its few largest draws, so
each term T of the total serves as a control variate: E[(T - scale)+], which its law gives, replaces the sample's mean
of the same. For a scale near VaR, that takes out the heavy tail.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ghdask.aggregation.engines import Fourier, Spectrum
from ghdask.aggregation.totals import TailPoint, points_at, total_law
from ghdask.analyses.attribution.coalitions import Coalition, CoalitionModels, OrderedCopula, Source, Term
from ghdask.engine.pool import in_threads
from ghdask.errors import InputError, about
from ghdask.interval import Interval
from ghdask.model import Model
from ghdask.model.model import Inversion
from ghdask.names import name_key
from ghdask.numerics import Floats
from ghdask.risk.computed import OnLattice
from ghdask.risk.distribution import IMPORTANCE_SAMPLING, LossDistribution, Tail
from ghdask.risk.importance import WeightedTotals, draw_costs
from ghdask.sampling.kernels import add_scaled, sum_losses
from ghdask.sampling.streams import BLOCK, block_tails, stream_key
from ghdask.sampling.tables import QuantileTable
from ghdask.simulation.proposal import ImportanceDraws, Proposal, learnt
from ghdask.simulation.simulator import ShockSampler

_POINTS = 2**13
# A lattice serves a VaR from 1 / _RANGE of its top up. Each lattice is _RUNG times as long as the last.
_RANGE = 8
_RUNG = 4.0
_MOST_MOVES = 6


class _Grid:
    """A lattice from 0 to `top`, and the log pgf there of each term that has been asked for."""

    def __init__(self, models: CoalitionModels, top: float) -> None:
        self._models = models
        self.step = top / _POINTS
        self.transform = Fourier(0, _POINTS)
        self._logs: dict[Term, Spectrum] = {}

    def log_pgf(self, term: Term) -> Spectrum:
        if term not in self._logs:
            compound = self._models.weighted_compound(term)
            self._logs[term] = self.transform.log_pgf(compound.frequency, compound.masses(self.step, 0, _POINTS))
        return self._logs[term]


class _RunningTotal:
    """Independent terms' log pgfs add up, so a total is the last one with a few terms exchanged."""

    def __init__(self, grid: _Grid) -> None:
        self._grid = grid
        self._terms: list[Term] = []
        self._logs = np.zeros(_POINTS + 1, complex)

    def survival(self, terms: list[Term]) -> Floats:
        held, wanted = set(self._terms), set(terms)
        for term in self._terms:
            if term not in wanted:
                self._logs -= self._grid.log_pgf(term)
        for term in terms:
            if term not in held:
                self._logs += self._grid.log_pgf(term)
        self._terms = terms
        return np.minimum.accumulate(self._grid.transform.survival(self._logs)[:-1])


class SharedLattice:
    """For independent terms whose losses are never negative. `scales` is about each level's VaR."""

    def __init__(self, models: CoalitionModels, levels: Sequence[float], scales: Sequence[float]) -> None:
        self.models = models
        self._levels = levels
        self._scales = scales
        self._grids: dict[float, _Grid] = {}
        self._means = {}
        for source in models.all_sources():
            compound = models.compound(source)
            self._means[source] = compound.frequency.mean * compound.severity.mean() if compound.frequency.mean else 0.0

    def _at_level(self, terms: list[Term], level: float, top: float, running: dict[float, _RunningTotal]) -> TailPoint:
        tail = 1 - level
        for _ in range(_MOST_MOVES):
            if top not in self._grids:
                self._grids[top] = _Grid(self.models, top)
            grid = self._grids[top]
            if top not in running:
                running[top] = _RunningTotal(grid)
            survival = running[top].survival(terms)
            # Point k's survival is that of the true total at k + 1/2 steps.
            place = 0.5 + float(np.interp(-tail, -survival, np.arange(_POINTS)))
            if survival[-1] >= tail:
                top *= _RUNG
            elif place < _POINTS / _RANGE:
                top /= _RUNG
            else:
                # E[(L - x)+] = E[L] - E[min(L, x)], and that limited mean is the area under the survival.
                whole = math.floor(place)
                limited_mean = grid.step * (survival[:whole].sum() + (place - whole) * survival[whole])
                return TailPoint(grid.step * place, self._mean(terms) - limited_mean, error=math.nan)
        return points_at(list(map(self.models.weighted_compound, terms)), [level])[0]

    def _mean(self, terms: list[Term]) -> float:
        return sum(weight * self._means[source] for source, weight in terms)

    def losses(self, coalitions: Sequence[Coalition], replication: int = 0) -> list[LossDistribution]:
        running: dict[float, dict[float, _RunningTotal]] = defaultdict(dict)
        scales = dict(zip(self._levels, self._scales, strict=True))

        def points(terms: list[Term], levels: Sequence[float]) -> list[TailPoint]:
            return [self._at_level(terms, level, 2 * scales[level], running[level]) for level in levels]

        totals = map(self.models.terms, coalitions)
        return [OnLattice(partial(points, terms), self._mean(terms)) for terms in totals]


# A comparison has streams of its own, so it does not depend on either run's seed.
SEED = 20_231


@dataclass(frozen=True)
class _LookUps:
    """A draw adds up `uniforms` look-ups in `table`. With a `severity` that is a count of losses."""

    table: QuantileTable
    uniforms: int
    severity: QuantileTable | None = None


@dataclass(frozen=True)
class _Compiled:
    # For each copula; empty for a shock.
    look_ups: list[_LookUps]
    # By weight, E[(weight L - scale)+] at each of the scales. Empty if the FFT cannot give L's law.
    stop_losses: dict[float, Floats]


def _inversion(models: CoalitionModels, source: Source, ordered: OrderedCopula) -> Inversion:
    """The rule is the model's own; independent cells take whole totals, which pair the states best."""
    if source.cell not in ordered.cells:
        return Inversion("totals", source.periods)
    cell = models.own(source.cell, source.switched)
    return Model({"cell": cell}, {"": ordered.copula}, source.periods, "totals").inversion("", "cell")


def _look_ups(models: CoalitionModels, source: Source, inversion: Inversion, whole: QuantileTable | None) -> _LookUps:
    uniforms = source.periods // inversion.periods
    compound = models.compound(source._replace(periods=inversion.periods))
    if inversion.quantity == "counts":
        return _LookUps(QuantileTable.of(compound.frequency.law()), uniforms, QuantileTable.of(compound.severity))
    if uniforms == 1 and whole:
        return _LookUps(whole, 1)
    return _LookUps(QuantileTable.of(total_law([compound])), uniforms)


def _compiled(models: CoalitionModels, scales: Sequence[float], item: tuple[Source, set[float]]) -> _Compiled:
    source, weights = item
    try:
        law = total_law([models.compound(source)])
    except InputError:
        law = None
    stop_losses = {}
    if law is not None:
        for weight in weights:
            stop_losses[weight] = np.array([weight * law.stop_loss(scale / weight) for scale in scales])
    if source.shock is not None:
        return _Compiled([], stop_losses)
    inversions = []
    for ordered in models.copulas:
        is_independent = ordered.copula.family == "independent" or source.cell not in ordered.cells
        if law is None and is_independent:
            inversions.append(Inversion("counts", source.periods))
        else:
            inversions.append(_inversion(models, source, ordered))
    with about(f"cell {models.names[source.cell]!r}, with some of its changes made"):
        whole = None if law is None else QuantileTable.of(law)
        look_ups = {inversion: _look_ups(models, source, inversion, whole) for inversion in set(inversions)}
    return _Compiled([look_ups[inversion] for inversion in inversions], stop_losses)


class Sources:
    """The tables of every source that some coalition has."""

    def __init__(self, models: CoalitionModels, scales: Sequence[float]) -> None:
        self.cells = models.cells
        self.copulas = models.copulas
        for ordered in self.copulas:
            ordered.copula.exchange_tables(lambda table: table)
            ordered.copula.exchange_given_tables(lambda table: table)
        weights = models.all_sources()
        compiled = in_threads("cells' states tabulated", partial(_compiled, models, scales), list(weights.items()))
        self.compiled = dict(zip(weights, compiled, strict=True))
        self.shocks: dict[Source, ShockSampler] = {}
        for source in weights:
            whole_shock = source._replace(cell="")
            if source.shock is not None and whole_shock not in self.shocks:
                shock = models.shock(source.shock, source.switched)
                assert shock is not None
                self.shocks[whole_shock] = ShockSampler(source.shock, shock, source.periods, SEED)

    def importance_cells(self, copula_number: int) -> list[str]:
        """In the order of a proposal's sources: the copula's cells first."""
        joined = self.copulas[copula_number].cells
        return joined + [cell for cell in self.cells if cell not in joined]

    def alike_periods(self, copula_number: int) -> int:
        """How many periods every source adds up, so that any of them could have been the picked one; else 1."""
        counts = {one.look_ups[copula_number].uniforms for one in self.compiled.values() if one.look_ups}
        return counts.pop() if len(counts) == 1 else 1


class SourceDraws:
    """`size` importance-sampled draws from `block` on. Each array is made when it is first asked for, and then kept."""

    def __init__(
        self, sources: Sources, proposals: Sequence[Proposal], block: int, size: int, learning: bool = False
    ) -> None:
        self._sources = sources
        self._importance = [
            ImportanceDraws(one, stream_key(SEED, "pick", ""), block, 0, size, learning) for one in proposals
        ]
        self._block = block
        self._size = size
        self._uniforms: dict[tuple[int, int], dict[str, Floats]] = {}
        self._shocks: dict[Source, dict[str, Floats]] = {}
        self._own: dict[tuple[Source, int], Floats] = {}

    def _stream(self, purpose: str, name: str, period: int) -> Floats:
        return block_tails(stream_key(SEED, purpose, name), self._block, np.empty(self._size), period)

    def _joined(self, copula_number: int, period: int) -> dict[str, Floats]:
        """Each cell's signed tails."""
        if (copula_number, period) not in self._uniforms:
            ordered = self._sources.copulas[copula_number]
            tails = {cell: self._stream("cell", cell, period) for cell in self._sources.cells}
            copula, importance = ordered.copula, self._importance[copula_number]
            cells = self._sources.importance_cells(copula_number)
            inputs = [tails[cell] for cell in ordered.cells]
            further = copula.extra_inputs + (copula.given_inputs if period == 0 else 0)
            inputs += [self._stream("copula", str(i), period) for i in range(further)]
            if period == 0:
                joined = copula.transform_given(
                    np.array(inputs), importance.forced(0, len(ordered.cells)), importance.corrections
                )
                for source in range(len(ordered.cells), len(cells)):
                    importance.forced(source, 1).put(tails[cells[source]][None])
            else:
                joined = copula.transform(np.array(inputs))
            tails.update(zip(ordered.cells, joined, strict=False))
            alike = self._sources.alike_periods(copula_number)
            for source, cell in enumerate(cells if period < alike else ()):
                importance.observe(source, tails[cell][None], alike)
            self._uniforms[copula_number, period] = tails
        return self._uniforms[copula_number, period]

    def importance(self, copula_number: int) -> ImportanceDraws:
        """Once it has seen every uniform that its weights depend on."""
        for period in range(self._sources.alike_periods(copula_number)):
            self._joined(copula_number, period)
        return self._importance[copula_number]

    def _own_losses(self, source: Source, copula_number: int) -> Floats:
        own = self._sources.compiled[source].look_ups[copula_number]
        values = own.table(self._joined(copula_number, 0)[source.cell])
        for period in range(1, own.uniforms):
            values += own.table(self._joined(copula_number, period)[source.cell])
        if own.severity:
            key = stream_key(SEED, "loss", source.cell)
            sum_losses(own.severity.pieces, own.severity.segments, key, self._block, values)
        return values

    def of(self, source: Source, copula_number: int) -> Floats:
        if source.shock is None:
            if (source, copula_number) not in self._own:
                self._own[source, copula_number] = self._own_losses(source, copula_number)
            return self._own[source, copula_number]
        whole_shock = source._replace(cell="")
        if whole_shock not in self._shocks:
            drawn = self._sources.shocks[whole_shock].draw(self._block, self._size)
            self._shocks[whole_shock] = {name_key(name): values for name, values in drawn.items()}
        return self._shocks[whole_shock][source.cell]


# Plain draws would need this many beyond a replication's highest level, within these bounds on all its draws.
_DRAWS_BEYOND = 128
_FEWEST_DRAWS = 2**17
_MOST_DRAWS = 2**21
# Weighted draws aim at this many times less variance than those, but are never more nor under the second number.
_GAIN, _FEWEST_WEIGHTED = 32, 2**14
# The pilots come from blocks that no replication reaches.
_PILOT_BLOCK, _PILOTS = 2**30, 3
# Draws are made for about this many cells, periods and draws at a time.
_VALUES_AT_ONCE = 2**19

# A term, and the number of the copula that it is drawn under.
_Drawn = tuple[Term, int]
# The terms that leave and those that come from one total to the next, and the number of the next one's copula.
_Exchange = tuple[list[_Drawn], list[_Drawn], int]


class _Largest(LossDistribution):
    """A total by its largest weighted draws: those that it has been shown, down to the lowest of the levels."""

    def __init__(self, draws: int, levels: Sequence[float]) -> None:
        self._draws = draws
        self._mass = draws * (1 - min(levels))
        self.values = self.weights = np.empty(0)
        self._floor = -math.inf
        # By level: what the controls add to the mean excess.
        self.corrections: dict[float, float] = {}

    def mean(self) -> float:
        return math.nan

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        # A draw stands for the tail probability at the middle of its own weight.
        middles = np.cumsum(self.weights) - self.weights / 2
        tails = []
        for level in levels:
            var = float(np.interp(self._draws * (1 - level), middles, self.values))
            stop_loss = np.sum(self.weights * np.maximum(self.values - var, 0)) / self._draws + self.corrections[level]
            figures = [Interval.around(figure, math.nan) for figure in (var, float(stop_loss))]
            tails.append(Tail(figures[0], figures[1], IMPORTANCE_SAMPLING, self._draws))
        return tails

    def add(self, values: Floats, weights: Floats) -> None:
        kept = values > self._floor
        values, weights = np.append(self.values, values[kept]), np.append(self.weights, weights[kept])
        falling = np.argsort(-values, kind="stable")
        needed = np.searchsorted(np.cumsum(weights[falling]), self._mass) + 3
        self.values, self.weights = values[falling[:needed]], weights[falling[:needed]]
        if needed < falling.size:
            self._floor = self.values[-1]


def _exchanges(models: CoalitionModels, coalitions: Sequence[Coalition]) -> list[_Exchange]:
    exchanges = []
    before: dict[_Drawn, None] = {}
    for switched in coalitions:
        copula_number = models.copula_number(switched)
        # A dict keeps its order, and so the rounding of the sums, from one process to another.
        after = dict.fromkeys((term, copula_number) for term in models.terms(switched))
        leaving = [one for one in before if one not in after]
        exchanges.append((leaving, [one for one in after if one not in before], copula_number))
        before = after
    return exchanges


class Simulated:
    """`scales` is about each level's VaR."""

    def __init__(self, models: CoalitionModels, levels: Sequence[float], scales: Sequence[float]) -> None:
        self._models = models
        self._levels = levels
        self._tails = 1 - np.array(levels)
        self._scales = np.array(scales)
        self._sources = Sources(models, scales)
        look_ups = [own for compiled in self._sources.compiled.values() for own in compiled.look_ups]
        uniforms = len(models.cells) * max((own.uniforms for own in look_ups), default=1)
        self._blocks_at_once = min(max(_VALUES_AT_ONCE // (uniforms * BLOCK), 1), 8)
        self._proposals, variance_ratio = self._learnt()
        plain = min(max(_DRAWS_BEYOND / self._tails.min(), _FEWEST_DRAWS), _MOST_DRAWS)
        self._blocks = math.ceil(min(max(_GAIN * variance_ratio * plain, _FEWEST_WEIGHTED), plain) / BLOCK)
        self.draws = self._blocks * BLOCK

    def _pilot(self, draws: SourceDraws, copula_number: int, guess: Proposal) -> tuple[Proposal, float]:
        """A better proposal, and this one's variance over that of plain draws, at the worst level of either run."""
        importance = draws.importance(copula_number)
        weights = importance.weights()
        costs = np.zeros(importance.size)
        ratios = []
        for switched in (frozenset(), frozenset(self._models.drivers)):
            total = np.zeros(importance.size)
            for term in self._models.terms(switched):
                add_scaled(draws.of(term.source, copula_number), term.weight, total)
            costs += draw_costs(total, weights, self._tails)
            for tail, var in zip(self._tails, WeightedTotals(total, weights).var(self._tails), strict=True):
                ratios.append(float(np.var(weights * (total >= var)) / (tail * (1 - tail))))
        return learnt(guess, importance.bins, importance.factors, costs), max(ratios)

    def _learnt(self) -> tuple[list[Proposal], float]:
        guess = Proposal.guessed([(0.5, self._tails.min() / 1000)] * len(self._models.cells))
        proposals = [guess] * len(self._models.copulas)
        for number in range(_PILOTS):
            block = _PILOT_BLOCK + number * self._blocks_at_once
            draws = SourceDraws(self._sources, proposals, block, self._blocks_at_once * BLOCK, learning=True)
            found = [self._pilot(draws, copula_number, guess) for copula_number in range(len(proposals))]
            proposals = [proposal for proposal, _ in found]
        return proposals, max(ratio for _, ratio in found)

    def _excesses(self, values: Floats, weight: float, draw_weights: Floats) -> Floats:
        """The weighted sum of (weight * value - scale)+ at each scale."""
        far = np.flatnonzero(values > self._scales.min() / weight)
        return (draw_weights[far, None] * np.maximum(weight * values[far, None] - self._scales, 0)).sum(axis=0)

    def _sampled(self, exchanges: list[_Exchange], replication: int) -> tuple[list[_Largest], dict[_Drawn, Floats]]:
        """Each total's largest draws, and each term's summed excess over the scales."""
        largest = [_Largest(self.draws, self._levels) for _ in exchanges]
        excesses = {one: np.zeros(self._scales.size) for _, coming, _ in exchanges for one in coming}
        for start in range(0, self._blocks, self._blocks_at_once):
            size = min(self._blocks_at_once, self._blocks - start) * BLOCK
            draws = SourceDraws(self._sources, self._proposals, replication * self._blocks + start, size)
            weights = {number: draws.importance(number).weights() for number in {own for _, _, own in exchanges}}
            total = np.zeros(size)
            for (leaving, coming, own_copula_number), kept in zip(exchanges, largest, strict=True):
                for term, copula_number in leaving:
                    add_scaled(draws.of(term.source, copula_number), -term.weight, total)
                for term, copula_number in coming:
                    add_scaled(draws.of(term.source, copula_number), term.weight, total)
                kept.add(total, weights[own_copula_number])
            for (term, copula_number), excess in excesses.items():
                excess += self._excesses(draws.of(term.source, copula_number), term.weight, weights[copula_number])
        return largest, excesses

    def losses(self, coalitions: Sequence[Coalition], replication: int = 0) -> list[LossDistribution]:
        """From the replication's own draws."""
        exchanges = _exchanges(self._models, coalitions)
        largest, excesses = self._sampled(exchanges, replication)
        controls = {}
        for (term, copula_number), excess in excesses.items():
            sampled = excess / self.draws
            exact = self._sources.compiled[term.source].stop_losses.get(term.weight, sampled)
            controls[term, copula_number] = exact - sampled
        control = np.zeros(self._scales.size)
        for (leaving, coming, _), kept in zip(exchanges, largest, strict=True):
            with np.errstate(invalid="ignore"):  # Once one coalition's ES is infinite, ES is not split.
                control += sum(controls[one] for one in coming) - sum(controls[one] for one in leaving)
            kept.corrections = dict(zip(self._levels, control.tolist(), strict=True))
        return list(largest)

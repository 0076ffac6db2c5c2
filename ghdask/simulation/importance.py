"""Importance-sampled draws of one dependence model's total, gross or net.

They fall in the total's tail far more often than they should, and have weights that undo it: E[f] is estimated by the
mean of weight * f(draw). proposal.py has the method and its sources. Here it meets each way in which a cell is drawn.
"""

from dataclasses import dataclass, fields

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.copulas.copula import Forced
from ghdask.distributions import Frequency
from ghdask.errors import InputError
from ghdask.model.model import Inversion
from ghdask.numerics import Exchange, Floats, Ints, Words
from ghdask.sampling.kernels import add_scaled
from ghdask.sampling.streams import BLOCK, derived_seed, event_tails, stream_key
from ghdask.sampling.tables import QuantileTable
from ghdask.simulation.net_simulator import NetSimulator, inversion_for_covers
from ghdask.simulation.proposal import ImportanceDraws, Proposal, as_uniforms
from ghdask.simulation.settlement import LossRun
from ghdask.simulation.simulator import CellSampler, ShockSampler, Simulator

# Single losses, and cells' values, that are held at once.
_MOST_HELD = 2**22
LARGEST_PIECE = 4 * BLOCK
# Defaults come from the plain draws' streams, at blocks that no run reaches.
_FIRST_DEFAULT_BLOCK = 2**30


def _chance_of_any(count: Frequency) -> float | None:
    """Of an event, if that is rare enough that a draw must be given one before a loss can be picked."""
    chance = float(count.law().sf(0))
    return chance if 0 < chance < 0.9 else None


def _ensure_an_event(tails: Floats, draws: slice, chance: float | None) -> None:
    """Squeeze these draws' count uniforms into the upper tail that gives at least one event."""
    if chance is not None:
        upper = chance * as_uniforms(tails[draws])
        tails[draws] = np.where(upper <= 0.5, upper, upper - 1)


def _first_events(counts: Ints, draws: slice) -> tuple[Ints, Ints]:
    """Those of some draws that have an event, and the number of each one's first."""
    with_events = draws.start + np.flatnonzero(counts[draws])
    return with_events, (np.cumsum(counts) - counts)[with_events]


def _importance_losses(
    importance: ImportanceDraws,
    source: int,
    counts: Ints,
    chance: float | None,
    severity: QuantileTable,
    stream: tuple[Words, int, int],
) -> Floats:
    tails = event_tails(*stream, np.empty(counts.sum()))
    draws, events = _first_events(counts, importance.picked[source])
    tails[events] = importance.tails[draws]
    importance.observe_events(source, tails, counts, chance)
    return severity(tails, out=tails)


def _importance_counts(
    importance: ImportanceDraws,
    source: int,
    loss_sources: int,
    chance: float | None,
    table: QuantileTable,
    stream: tuple[Words, int, int],
) -> Ints:
    """Of a count that no copula joins. The sources of its losses follow its own."""
    tails = event_tails(*stream, np.empty(importance.size))
    importance.forced(source, 1).put(tails[None])
    _ensure_an_event(tails, importance.forced(source + 1, loss_sources).draws, chance)
    importance.observe(source, tails[None], 1)
    return table(tails).astype(np.int64)


@dataclass(frozen=True)
class _ImportanceSampledShock:
    """Its sources are its count, and then each cell under each of its copulas."""

    sampler: ShockSampler
    chance: float | None
    key: Words

    @property
    def loss_sources(self) -> int:
        return len(self.sampler.cells) * len(self.sampler.shock.copulas)

    def _joined(self, importance: ImportanceDraws, first: int, counts: Ints, number: int, block: int) -> Floats:
        """One copula's uniforms for every event."""
        copula = self.sampler.shock.copulas[number]
        cells = len(self.sampler.cells)
        rows = cells + copula.extra_inputs
        joined = copula.transform(self.sampler.uniforms(f"tilted {number}", rows, block, 0, int(counts.sum())))

        # The first event of each picked draw is made again, given its cell.
        picked = importance.forced(first, cells)
        draws, events = _first_events(counts, picked.draws)
        if draws.size:
            slices = [slice(*np.searchsorted(draws, [own.start, own.stop]).tolist()) for own in picked.slices]
            inputs = self.sampler.uniforms(f"given {number}", rows + copula.given_inputs, block, 0, draws.size)
            corrections = np.ones(draws.size)
            joined[:, events] = copula.transform_given(inputs, Forced(slices, importance.tails[draws]), corrections)
            importance.corrections[draws] *= corrections
        for j, row in enumerate(joined):
            importance.observe_events(first + j, row, counts, self.chance)
        return joined

    def runs(self, importance: ImportanceDraws, source: int, block: int) -> list[LossRun]:
        sampler = self.sampler
        counts = _importance_counts(
            importance, source, self.loss_sources, self.chance, sampler.counts, (self.key, block, 0)
        )
        firsts = range(source + 1, source + 1 + self.loss_sources, len(sampler.cells))
        joined = [self._joined(importance, first, counts, number, block) for number, first in enumerate(firsts)]
        losses = sampler.losses_at(joined, block, 1)
        name = f"shock {sampler.name}"
        return [LossRun.whole(cell, row, counts, name, block) for cell, row in zip(sampler.cells, losses, strict=True)]


class _ResampledCell:
    """A covered cell whose totals a copula joins, by importance resampling.

    Each period has candidates of its own, which are importance-sampled loss by loss. Their weights give each a stretch
    of tail probability, and a draw takes the one whose stretch holds its uniform. So the cell's law is kept on average.
    """

    def __init__(self, name: str, count: Frequency, seed: int, farthest: float) -> None:
        """`farthest` is the least tail probability of one period that matters."""
        self._name = name
        self._chance = chance = _chance_of_any(count)
        losses = max(count.mean, 1.0)
        guess = Proposal.guessed([(0.1, farthest), (0.5 / losses, farthest / losses / (chance or 1.0))], plain=0.0)
        # Far totals come from large losses more often than from many.
        self._proposal = Proposal(guess.shares / guess.shares.sum(axis=1, keepdims=True) * [[0.15], [0.5]])
        self._keys = [stream_key(seed, f"pool {purpose}", name) for purpose in ("pick", "count", "loss")]

    def run(self, cell: CellSampler, tails: Floats, block: int, period: int) -> LossRun:
        assert cell.table and cell.severity
        pick_key, count_key, loss_key = self._keys
        importance = ImportanceDraws(self._proposal, pick_key, block, period, tails.size)
        counts = _importance_counts(importance, 0, 1, self._chance, cell.table, (count_key, block, period))
        losses = _importance_losses(importance, 1, counts, self._chance, cell.severity, (loss_key, block, period))
        rising = np.argsort(LossRun.whole(self._name, losses, counts, "", block).totals(), kind="stable")
        weights = importance.weights()[rising] / tails.size
        # Each half is counted from its own end, where the weights are precise.
        from_top = tails.size - 1 - np.searchsorted(np.cumsum(weights[::-1]), tails)
        from_bottom = np.searchsorted(np.cumsum(weights), -tails)
        taken = rising[np.where(tails > 0, from_top, from_bottom).clip(0, tails.size - 1)]
        own = counts[taken]
        shifts = (np.cumsum(counts) - counts)[taken] - (np.cumsum(own) - own)
        places = np.repeat(shifts, own) + np.arange(own.sum())
        return LossRun.whole(self._name, losses[places], own, f"period {period}", block)


@dataclass(frozen=True)
class Weighted:
    """Draws, along the last axis. The mean of weight * f(draw) estimates E[f]."""

    weights: Floats
    # Net if the sampler is, and then with a control; the cells are always gross.
    total: Floats
    control: Floats
    loss: Floats
    # For `learnt`.
    bins: Ints
    factors: Floats

    @classmethod
    def joined(cls, pieces: list["Weighted"]) -> "Weighted":
        if len(pieces) == 1:
            return pieces[0]
        return cls(*(np.concatenate([getattr(one, own.name) for one in pieces], axis=-1) for own in fields(cls)))


def _inversions(laws: AggregateLaws, is_net: bool, dependence: str) -> dict[str, Inversion]:
    """An independent cell is drawn from the table of its total wherever it can be, which is quicker and sharper."""
    model = laws.model
    ways, by_totals = {}, []
    for name, cell in model.cells.items():
        if is_net and model.needs_single_losses(name):
            ways[name] = inversion_for_covers(model, dependence, name)
        elif name in model.joined(dependence) or not cell.frequency:
            ways[name] = model.inversion(dependence, name)
        else:
            ways[name] = Inversion("totals", model.periods)
            by_totals.append(name)
    laws.tables_ahead(ways.items())
    for name in by_totals:
        try:
            laws.own_table(name, model.periods)
        except InputError:
            ways[name] = Inversion("counts", model.periods)
    return ways


class ImportanceSampler:
    """Its sources are the copula's cells, then the other cells, the counted cells' losses, and the shocks."""

    def __init__(
        self, laws: AggregateLaws, dependence: str, seed: int, farthest: float, net: NetSimulator | None = None,
    ) -> None:  # fmt: skip
        """`farthest` is the least tail probability of the total that is wanted."""
        model = laws.model
        self._dependence = dependence
        self._net = net
        self._seed = seed = derived_seed(seed, "tilting", "", 0)
        ways = _inversions(laws, net is not None, dependence)
        self._plain = Simulator(laws, seed, [dependence], lambda _, name: ways[name])
        self._joint = self._plain.joints[dependence]
        self._free = [name for name in model.cells if name not in self._joint.joined and self._joint.cells[name].table]
        self._counted: dict[str, float | None] = {}
        self._resampled: dict[str, _ResampledCell] = {}
        # The range of tail probabilities that each source's first guess covers.
        far = farthest / 100
        ranges = [(0.5, far / self._joint.cells[name].uniforms) for name in [*self._joint.joined, *self._free]]
        losses = float(len(model.cells))
        for name, way in ways.items():
            count = model.cells[name].frequency
            if count is None or self._joint.cells[name].severity is None:
                continue
            losses += count.mean * model.periods
            if way.quantity == "ranks":
                self._resampled[name] = _ResampledCell(name, count.over(way.periods), seed, far)
            else:
                self._counted[name] = _chance_of_any(count.over(model.periods)) if name in self._free else None
                ranges.append((0.5, far / max(count.mean * model.periods, 1.0)))
        self._shocks = []
        for sampler in self._plain.shocks:
            count = sampler.shock.frequency.over(model.periods)
            shock = _ImportanceSampledShock(
                sampler, _chance_of_any(count), stream_key(seed, "shock count", sampler.name)
            )
            self._shocks.append(shock)
            ranges += [(0.5, far), *[(0.5, far / max(count.mean, 1.0))] * shock.loss_sources]
            losses += count.mean * shock.loss_sources
        self.guess = Proposal.guessed(ranges)
        self.piece = int(min(LARGEST_PIECE, 2 ** np.floor(np.log2(max(_MOST_HELD / losses, 1)))))
        self.resamples = bool(self._resampled)

    def exchange_tables(self, exchange: Exchange) -> None:
        self._plain.exchange_tables(exchange)
        for copula in [self._joint.copula, *(copula for one in self._shocks for copula in one.sampler.shock.copulas)]:
            copula.exchange_given_tables(exchange)
        if self._net:
            self._net.exchange_tables(exchange)

    def _take(self, name: str, tails: Floats, address: tuple[int, int], loss: Floats, runs: list[LossRun]) -> None:
        """Add one period of a cell: its total, or its count."""
        cell = self._joint.cells[name]
        if name in self._resampled:
            runs.append(self._resampled[name].run(cell, tails, *address))
        elif cell.table:
            add_scaled(cell.table(tails, out=tails), 1.0, loss[self._plain.rows[name]])

    def _add_joined(self, importance: ImportanceDraws, block: int, loss: Floats, runs: list[LossRun]) -> None:
        """Periods are alike, so only the first is forced, and any of them could have been."""
        joint, copula = self._joint, self._joint.copula
        keys = np.array(joint.keys + [stream_key(self._seed, "given", str(i)) for i in range(copula.given_inputs)])
        periods = joint.cells[joint.joined[0]].uniforms
        inputs = np.empty((len(keys), importance.size))
        for period in range(periods):
            tails = inputs if period == 0 else inputs[: len(joint.keys)]
            event_tails(keys[: len(tails)], block, period, tails)
            if period == 0:
                joined = copula.transform_given(tails, importance.forced(0, len(joint.joined)), importance.corrections)
            else:
                joined = copula.transform(tails)
            importance.observe(0, joined, periods)
            for name, row in zip(joint.joined, joined, strict=True):
                self._take(name, row, (block, period), loss, runs)

    def _piece(self, proposal: Proposal, block: int, size: int, learning: bool) -> Weighted:
        importance = ImportanceDraws(proposal, stream_key(self._seed, "pick", ""), block, 0, size, learning)
        loss = np.zeros((len(self._plain.rows), size))
        runs: list[LossRun] = []
        if self._joint.joined:
            self._add_joined(importance, block, loss, runs)
        first_of_losses = len(self._joint.joined) + len(self._free)
        loss_sources = {name: first_of_losses + k for k, name in enumerate(self._counted)}
        for source, name in enumerate(self._free, start=len(self._joint.joined)):
            cell = self._joint.cells[name]
            for period in range(cell.uniforms):
                tails = event_tails(cell.key, block, period, np.empty(size))
                if period == 0:
                    importance.forced(source, 1).put(tails[None])
                if name in loss_sources:
                    _ensure_an_event(tails, importance.picked[loss_sources[name]], self._counted[name])
                importance.observe(source, tails[None], cell.uniforms)
                self._take(name, tails, (block, period), loss, runs)
        for name, source in loss_sources.items():
            cell, row = self._joint.cells[name], loss[self._plain.rows[name]]
            assert cell.severity and cell.severity_key is not None
            counts = row.astype(np.int64)
            row[:] = 0.0
            values = _importance_losses(
                importance, source, counts, self._counted[name], cell.severity, (cell.severity_key, block, 0)
            )
            runs.append(LossRun.whole(name, values, counts, "tilted", block))
        source = first_of_losses + len(loss_sources)
        for shock in self._shocks:
            runs += shock.runs(importance, source, block)
            source += 1 + shock.loss_sources
        for run in runs:
            loss[self._plain.rows[run.cell]] += run.totals()

        if self._net:
            default_block = _FIRST_DEFAULT_BLOCK + block * (LARGEST_PIECE // BLOCK)
            total, control = self._net.net_of(self._dependence, default_block, loss, runs)
        else:
            total, control = self._plain.totals(loss[None])[0], np.empty(0)
        return Weighted(importance.weights(), total, control, loss, importance.bins, importance.factors)

    def draw(self, proposal: Proposal, number: int, size: int, learning: bool = False) -> Weighted:
        """Sample `number`, of at most LARGEST_PIECE draws. Samples are independent."""
        first = number * (LARGEST_PIECE // self.piece)
        sizes = [min(self.piece, size - start) for start in range(0, size, self.piece)]
        return Weighted.joined([self._piece(proposal, first + k, own, learning) for k, own in enumerate(sizes)])

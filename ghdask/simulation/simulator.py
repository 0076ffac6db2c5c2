"""Plain draws of the gross losses, from quantile tables. They depend only on the seed and their numbers.

A cell's total, or its count, is drawn by inversion, F^-1(U), where a copula gives the cells' uniforms U. A common shock
adds a count of events, each with a loss in every cell that it hits: Lindskog and McNeil (2003), "Common Poisson shock
models", ASTIN Bulletin 33.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.compound import REPLICATION
from ghdask.copulas import Copula
from ghdask.errors import RunError, about
from ghdask.model.model import Inversion
from ghdask.model.shocks import Shock
from ghdask.names import name_key
from ghdask.numerics import Exchange, Floats, Ints, Words
from ghdask.sampling.kernels import add_events, add_scaled, sum_losses
from ghdask.sampling.streams import BLOCK, block_tails, event_tails, stream_key
from ghdask.sampling.tables import QuantileTable

# Uniforms that a copula handles at once: few enough to stay in cache, enough to hide Python's overhead.
_UNIFORMS_AT_ONCE = 2**16
_EVENTS_AT_ONCE = 2**14


class TakesUniforms(Protocol):
    def add_period(self, period: int, tails: Floats, out: Floats) -> None:
        """The first period's values fill `out`, and later ones add to it. `tails` is used up."""

    def counts_to_totals(self, block: int, counts: Floats) -> None:
        """Called once, after the last period."""


@dataclass(frozen=True)
class CellSampler:
    """A uniform becomes a total, or a count of single losses."""

    key: Words
    # How many uniforms a draw adds up.
    uniforms: int
    # Of the total or the count; None for a cell that has only shocks.
    table: QuantileTable | None
    severity: QuantileTable | None = None
    severity_key: Words | None = None

    @classmethod
    def of(cls, laws: AggregateLaws, seed: int, wanted: tuple[str, Inversion]) -> "CellSampler":
        name, inversion = wanted
        cell = laws.model.cells[name]
        key = stream_key(seed, "cell", name_key(name))
        uniforms = laws.model.periods // inversion.periods
        with about(f"cell {name!r}"):
            if not cell.compounds():
                return cls(key, uniforms, None)
            if inversion.quantity != "totals" and cell.frequency and cell.severity:
                counts = QuantileTable.of(cell.frequency.over(inversion.periods).law())
                severity_key = stream_key(seed, "loss", name_key(name))
                return cls(key, uniforms, counts, laws.compounds[name][0].table, severity_key)
            return cls(key, uniforms, laws.own_table(name, inversion.periods))

    def exchanged(self, exchange: Exchange) -> "CellSampler":
        table, severity = (own and own.exchanged(exchange) for own in (self.table, self.severity))
        return replace(self, table=table, severity=severity)

    def add_period(self, period: int, tails: Floats, out: Floats) -> None:
        if self.table is None:
            out[:] = 0.0
        elif period == 0:
            self.table(tails, out=out)
        else:
            add_scaled(self.table(tails, out=tails), 1.0, out)

    def counts_to_totals(self, block: int, counts: Floats) -> None:
        """Replace each count by the sum of that many losses. Totals are left as they are."""
        if self.severity and self.severity_key is not None:
            sum_losses(self.severity.pieces, self.severity.segments, self.severity_key, block, counts)


class Events(NamedTuple):
    """Some events of the block that starts at the draw `start`, whose draw i has the events up to ends[i]."""

    # losses[cell, event], from the block's event number `first` on.
    losses: Floats
    first: int
    ends: Ints
    start: int
    part: int


class ShockSampler:
    """The events of a common shock, and what they add to each cell."""

    def __init__(self, name: str, shock: Shock, periods: int, seed: int) -> None:
        self.name = name
        self.shock = shock
        self._seed = seed
        self.cells = list(shock.severity)
        with about(f"shocks.{name}"):
            self.counts = QuantileTable.of(shock.frequency.over(periods).law())
            self._losses = [[QuantileTable.of(law) for law in shock.sources(cell)[1]] for cell in shock.severity]

    def exchange_tables(self, exchange: Exchange) -> None:
        self.counts = self.counts.exchanged(exchange)
        self._losses = [[table.exchanged(exchange) for table in tables] for tables in self._losses]
        for copula in self.shock.copulas:
            copula.exchange_tables(exchange)

    def uniforms(self, purpose: str, rows: int, block: int, part: int, count: int) -> Floats:
        keys = np.array([stream_key(self._seed, f"shock {purpose} {i}", self.name) for i in range(rows)])
        return event_tails(keys, block, part, np.empty((rows, count)))

    def _events(self, block: int, part: int, count: int) -> Floats:
        joined = []
        for source, copula in enumerate(self.shock.copulas):
            inputs = self.uniforms(f"loss {source}", len(self.cells) + copula.extra_inputs, block, part, count)
            joined.append(copula.transform(inputs))
        return self.losses_at(joined, block, part)

    def losses_at(self, by_source: list[Floats], block: int, part: int) -> Floats:
        """loss[cell, event], from each source's joined uniforms, which are used up."""
        shock = self.shock
        cells, count = by_source[0].shape
        for source, joined in enumerate(by_source):
            for tables, row in zip(self._losses, joined, strict=True):
                tables[source](row, out=row)
        if len(by_source) == 1:
            return by_source[0]
        # A signed tail modulo 1 is a plain uniform.
        picks = self.uniforms("source", cells, block, part, count) % 1
        losses = np.empty((cells, count))
        for j, cell in enumerate(shock.severity):
            weights, _ = shock.sources(cell)
            pick = picks[0] if shock.shared_source else picks[j]
            chosen = np.searchsorted(np.cumsum(weights)[:-1], pick)
            candidates = np.array([source_losses[j] for source_losses in by_source])
            losses[j] = candidates[chosen, np.arange(count)]
        return losses

    def events(self, first_block: int, draws: int) -> Iterator[Events]:
        key = stream_key(self._seed, "shock count", self.name)
        counts = self.counts(block_tails(key, first_block, np.empty(draws)))
        for start in range(0, draws, BLOCK):
            ends = np.cumsum(counts[start : start + BLOCK].astype(np.int64))
            for part, first in enumerate(range(0, ends[-1], _EVENTS_AT_ONCE)):
                losses = self._events(first_block + start // BLOCK, part, min(_EVENTS_AT_ONCE, ends[-1] - first))
                yield Events(losses, first, ends, start, part)

    def draw(self, first_block: int, draws: int) -> dict[str, Floats]:
        """What the shock adds to each cell that it hits."""
        out = np.zeros((len(self.cells), draws))
        for events in self.events(first_block, draws):
            for values, row in zip(events.losses, out, strict=True):
                add_events(values, events.first, events.ends, row[events.start : events.start + BLOCK])
        return dict(zip(self.cells, out, strict=True))


@dataclass(frozen=True)
class JointSampler:
    """One dependence model: its copula, and a sampler for each cell."""

    copula: Copula
    cells: dict[str, CellSampler]
    # The copula's cells, and the stream of each of its inputs.
    joined: list[str]
    keys: list[Words]

    def _fill_joined(self, takers: Mapping[str, TakesUniforms], block: int, out: Mapping[str, Floats]) -> None:
        first = self.joined[0]
        keys = np.array(self.keys)
        tails = np.empty((len(keys), out[first].size))
        for period in range(self.cells[first].uniforms):
            block_tails(keys, block, tails, period)
            for name, row in zip(self.joined, self.copula.transform(tails), strict=True):
                takers[name].add_period(period, row, out[name])

    def fill(self, block: int, loss: Floats, stand_ins: Mapping[str, TakesUniforms]) -> None:
        """Each cell's own losses, into loss[cell, draw]. A stand-in for a cell gets a period's uniforms all at once."""
        rows = dict(zip(self.cells, loss, strict=True))
        takers = {**self.cells, **stand_ins}
        draws = loss.shape[1]
        if self.joined:
            at_once = draws if stand_ins else max(1, _UNIFORMS_AT_ONCE // (len(self.keys) * BLOCK)) * BLOCK
            for start in range(0, draws, at_once):
                pieces = {name: rows[name][start : start + at_once] for name in self.joined}
                self._fill_joined(takers, block + start // BLOCK, pieces)
        joined = set(self.joined)
        for name, cell in self.cells.items():
            row = rows[name]
            for period in range(0 if name in joined else cell.uniforms):
                tails = row if period == 0 else np.empty(draws)
                takers[name].add_period(period, block_tails(cell.key, block, tails, period), row)
            takers[name].counts_to_totals(block, row)


class Simulator:
    """A model compiled to quantile tables."""

    def __init__(
        self, laws: AggregateLaws, seed: int, only: Iterable[str] | None = None,
        inversion: Callable[[str, str], Inversion] | None = None,
    ) -> None:  # fmt: skip
        """`only` picks dependence models, and `inversion` takes the place of the model's own rule."""
        model = laws.model
        inversion = inversion or model.inversion
        self.weights = [cell.weight for cell in model.cells.values()]
        self.rows = {name: row for row, name in enumerate(model.cells)}
        self.shocks = [ShockSampler(name, shock, model.periods, seed) for name, shock in model.shocks.items()]
        self.joints: dict[str, JointSampler] = {}
        # Dependence models share a cell's sampler wherever they ask the same of it.
        built: dict[tuple[str, Inversion], CellSampler] = {}
        for name in model.dependence if only is None else only:
            wanted = [(cell, inversion(name, cell)) for cell in model.cells]
            new = [key for key in wanted if key not in built]
            laws.tables_ahead(new)
            built |= {key: CellSampler.of(laws, seed, key) for key in new}
            cells = {cell: built[cell, way] for cell, way in wanted}
            copula = model.dependence[name]
            # The least change of a uniform could change a joined count, and with it all the losses that follow.
            if laws.tolerance == REPLICATION and copula.join == "totals":
                copula = copula.rough
            joined = model.joined(name)
            keys = [cells[cell].key for cell in joined]
            keys += [stream_key(seed, "copula", str(i)) for i in range(copula.extra_inputs)]
            self.joints[name] = JointSampler(copula, cells, joined, keys)

    def exchange_tables(self, exchange: Exchange) -> None:
        for shock in self.shocks:
            shock.exchange_tables(exchange)
        for joint in self.joints.values():
            joint.copula.exchange_tables(exchange)
            joint.cells.update({name: cell.exchanged(exchange) for name, cell in joint.cells.items()})

    def add_shocks(self, block: int, loss: Floats) -> None:
        """To loss[dependence, cell, draw]."""
        for shock in self.shocks:
            for name, values in shock.draw(block, loss.shape[2]).items():
                loss[:, self.rows[name]] += values

    def totals(self, loss: Floats) -> Floats:
        """total[dependence, draw]."""
        # Fresh pages of zeros would each fault twice, when read and when written.
        total = np.full((len(loss), loss.shape[2]), 0.0)
        for cells, summed in zip(loss, total, strict=True):
            for row, weight in zip(cells, self.weights, strict=True):
                add_scaled(row, weight, summed)
        if not np.isfinite(total).all():
            raise RunError("a simulated total is not a finite number; the model's tail is too heavy for floating point")
        return total

    def draw(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """loss[dependence, cell, draw] and total[dependence, draw]; `start` is at a block's start."""
        block = start // BLOCK
        loss = np.empty((len(self.joints), len(self.weights), stop - start))
        for joint, cells in zip(self.joints.values(), loss, strict=True):
            joint.fill(block, cells, {})
        self.add_shocks(block, loss)
        return loss, self.totals(loss)

    def draw_totals(self, start: int, stop: int) -> Floats:
        """total[dependence, draw], made a block at a time so that the cells' own draws are never all held."""
        blocks = [self.draw(first, first + BLOCK)[1] for first in range(start, stop, BLOCK)]
        return np.hstack(blocks)[:, : stop - start]

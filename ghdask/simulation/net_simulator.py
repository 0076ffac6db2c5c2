"""Gross and net losses from the same draws."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.model.cover import on_cell
from ghdask.model.model import Inversion, Model
from ghdask.numerics import Exchange, Floats
from ghdask.sampling.streams import BLOCK, block_tails, stream_key
from ghdask.simulation.controls import CellControl, DefaultIndicators, total_retentions
from ghdask.simulation.settlement import REORDERED_DRAWS, CountedLosses, LossRun, ReorderedLosses, Settlement, with_room
from ghdask.simulation.simulator import Simulator

Key = TypeVar("Key")


def inversion_for_covers(model: Model, dependence: str, name: str) -> Inversion:
    """A cell whose single losses are needed draws counts, or is joined to its copula by rank reordering: "ranks"."""
    usual = model.inversion(dependence, name)
    if usual.quantity == "counts" or not model.cells[name].frequency or not model.needs_single_losses(name):
        return usual
    joined = model.joined(dependence)
    return Inversion("ranks" if name in joined else "counts", usual.periods)


def reordered_cells(model: Model, dependence: str) -> list[str]:
    return [name for name in model.cells if inversion_for_covers(model, dependence, name).quantity == "ranks"]


def _exchanged(amounts: Mapping[Key, float], exchange: Exchange) -> dict[Key, float]:
    return dict(zip(amounts, exchange(np.array(list(amounts.values()), float)).tolist(), strict=True))


@dataclass(frozen=True)
class _Piece:
    """At most REORDERED_DRAWS draws of one dependence model, as views of the arrays that are being filled."""

    dependence: str
    block: int
    arrays: Mapping[str, Floats]


class NetSimulator:
    def __init__(self, laws: AggregateLaws, seed: int, dependence: Sequence[str]) -> None:
        model = laws.model
        self.gross = Simulator(laws, seed, dependence, partial(inversion_for_covers, model))
        self.covers = model.covers
        self.covered = model.covered_cells()
        self._seed = seed
        self._with_single_losses = {name for name in self.covered if model.needs_single_losses(name)}
        self._without_gains = {
            name for name in self.covered if all(law.support()[0] >= 0 for _, law in model.compounds(name))
        }
        self._reordered = {name: reordered_cells(model, name) for name in dependence}
        # Draws are made this many at a time.
        self.grain = REORDERED_DRAWS if any(self._reordered.values()) else BLOCK
        marginals = zip(model.cells, laws.marginals(), strict=True)
        self.controls = {name: CellControl(name, on_cell(model.covers, name), marginal) for name, marginal in marginals}
        self._weights = {name: cell.weight for name, cell in model.cells.items()}
        self.total_retentions = total_retentions(self.controls, self._weights)
        # By (dependence, cover): what reinstatements are charged on. Whoever makes the simulator prices them.
        self.premiums: dict[tuple[str, str], float] = {}

    def exchange_tables(self, exchange: Exchange) -> None:
        self.gross.exchange_tables(exchange)
        self.premiums = _exchanged(self.premiums, exchange)
        self.total_retentions = _exchanged(self.total_retentions, exchange)
        retentions = {control: control.retention for control in self.controls.values()}
        for control, retention in _exchanged(retentions, exchange).items():
            control.retention = retention

    def _own_losses(self, piece: _Piece) -> dict[str, CountedLosses | ReorderedLosses]:
        own: dict[str, CountedLosses | ReorderedLosses] = {}
        for name, sampler in self.gross.joints[piece.dependence].cells.items():
            if name in self._reordered[piece.dependence]:
                own[name] = ReorderedLosses(name, sampler, self._seed, piece.block)
            elif name in self._with_single_losses and sampler.severity:
                own[name] = CountedLosses(name, sampler)
        return own

    def _shock_losses(self, block: int, size: int, cells: Collection[str]) -> Iterator[LossRun]:
        draws = np.arange(size)
        for shock in self.gross.shocks:
            if not any(name in cells for name in shock.cells):
                continue
            for events in shock.events(block, size):
                address = (f"shock {shock.name}", block + events.start // BLOCK, events.part)
                for name, values in zip(shock.cells, events.losses, strict=True):
                    if name in cells:
                        own_draws = draws[events.start :]
                        yield LossRun.of(name, with_room(values), events.ends, events.first, own_draws, address)

    def _settled(self, piece: _Piece, shocks: Floats) -> Settlement:
        """This also fills in the gross losses."""
        loss = piece.arrays["loss"]
        size = loss.shape[1]
        own = self._own_losses(piece)
        self.gross.joints[piece.dependence].fill(piece.block, loss, own)

        def losses(cells: Collection[str]) -> Iterator[LossRun]:
            for name in cells:
                row = self.gross.rows[name]
                if name in own:
                    yield from own[name].runs()
                elif name not in self._with_single_losses:  # Its total serves as one loss.
                    yield LossRun.whole(name, loss[row] + shocks[row], np.ones(size, np.int64), "total", piece.block)
            yield from self._shock_losses(piece.block, size, self._with_single_losses.intersection(cells))

        settlement = Settlement(self.covers, losses, size, self._seed)
        if self.gross.shocks:
            loss += shocks
        return settlement

    def _survives(self, name: str, block: int, size: int) -> Floats:
        """1 in the draws in which the insurer does not default."""
        probability = self.covers[name].default_probability
        if not probability:
            return np.ones(size)
        tails = block_tails(stream_key(self._seed, "default", name), block, np.empty(size))
        return (2 * np.abs(tails) > probability).astype(float)

    def _fill_net(self, piece: _Piece, settlement: Settlement) -> DefaultIndicators:
        net = piece.arrays["net_loss"]
        net[:] = piece.arrays["loss"]
        recovered = {}
        for k, (name, cover) in enumerate(self.covers.items()):
            piece.arrays["layer_loss"][k] = settlement.layer_loss[name]
            owed = settlement.owed[name]
            survives = self._survives(name, piece.block, owed.size)
            benefit = recovered[name] = survives * (1 - cover.haircut)
            np.multiply(owed, recovered[name], out=piece.arrays["recovery"][k])
            if premium := self.premiums.get((piece.dependence, name)):
                paying = np.flatnonzero(owed > 0)
                charged = survives[paying] * premium * cover.reinstated(owed[paying])
                benefit = benefit.copy()
                benefit[paying] -= charged / owed[paying]
            for cell in cover.cells:
                net[self.gross.rows[cell]] -= benefit * settlement.owed_to[name, cell]
        for cell in self._without_gains:
            # A loss that is ceded whole was added up in two orders, which round differently.
            row = net[self.gross.rows[cell]]
            np.maximum(row, 0.0, out=row)
        return DefaultIndicators(recovered, settlement.accepted)

    def _fill_controls(self, piece: _Piece, defaults: DefaultIndicators) -> None:
        gross = dict(zip(self.controls, piece.arrays["loss"], strict=True))
        for name, retention in self.total_retentions.items():
            draws, rise, _ = self.controls[name].rises(gross[name], retention, defaults)
            piece.arrays["total_control"][draws] += self._weights[name] * rise
        of_cover = dict(zip(self.covers, piece.arrays["recovery_control"], strict=True))
        for name, row in zip(self.covered, piece.arrays["loss_control"], strict=True):
            control = self.controls[name]
            draws, net_rise, recovery_rises = control.rises(gross[name], control.retention, defaults)
            row[draws] = net_rise
            for cover, rise in recovery_rises.items():
                of_cover[cover][draws] += rise

    def _net_arrays(self, models: int, size: int) -> dict[str, Floats]:
        return {
            "net_loss": np.empty((models, len(self.controls), size)),
            "recovery": np.empty((models, len(self.covers), size)),
            "layer_loss": np.empty((models, len(self.covers), size)),
            "total_control": np.zeros((models, size)),
            "loss_control": np.zeros((models, len(self.covered), size)),
            "recovery_control": np.zeros((models, len(self.covers), size)),
        }

    def net_of(self, dependence: str, block: int, loss: Floats, runs: Sequence[LossRun]) -> tuple[Floats, Floats]:
        """The net total and its control, for gross draws loss[cell, draw] and their losses, made elsewhere."""
        size = loss.shape[1]
        single = [run for run in runs if run.cell in self._with_single_losses]
        totals = [name for name in self.covered if name not in self._with_single_losses]
        single += [
            LossRun.whole(name, loss[self.gross.rows[name]], np.ones(size, np.int64), "total", block) for name in totals
        ]
        settlement = Settlement(
            self.covers, lambda cells: (run for run in single if run.cell in cells), size, self._seed
        )
        arrays = self._net_arrays(1, size)
        piece = _Piece(dependence, block, {key: array[0] for key, array in arrays.items()} | {"loss": loss})
        self._fill_controls(piece, self._fill_net(piece, settlement))
        return self.gross.totals(arrays["net_loss"])[0], arrays["total_control"][0]

    def draw(self, start: int, stop: int) -> dict[str, Floats]:
        """Every array, with the dependence model first and the draw last. `start` is a multiple of the grain."""
        # Rank reordering takes whole groups, however few of a group's draws are wanted.
        size = stop - start if self.grain == BLOCK else math.ceil((stop - start) / self.grain) * self.grain
        models, cells = len(self.gross.joints), len(self.controls)
        arrays = self._net_arrays(models, size) | {"loss": np.empty((models, cells, size))}
        for first in range(0, size, REORDERED_DRAWS):
            block = (start + first) // BLOCK
            shocks = np.zeros((1, cells, min(REORDERED_DRAWS, size - first)))
            self.gross.add_shocks(block, shocks)
            for d, dependence in enumerate(self.gross.joints):
                views = {key: array[d, ..., first : first + REORDERED_DRAWS] for key, array in arrays.items()}
                piece = _Piece(dependence, block, views)
                self._fill_controls(piece, self._fill_net(piece, self._settled(piece, shocks[0])))
        arrays["total"] = self.gross.totals(arrays["loss"])
        arrays["net_total"] = self.gross.totals(arrays["net_loss"])
        return {key: array[..., : stop - start] for key, array in arrays.items()}

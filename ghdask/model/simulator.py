"""A model compiled to quantile tables. Its draws depend only on the seed and their numbers."""

import numpy as np
import xxhash

from ghdask.errors import RunError, about
from ghdask.model.portfolio import Model
from ghdask.numerics import Floats
from ghdask.sampling.kernels import add_compound, add_scaled
from ghdask.sampling.streams import BLOCK, block_tails, stream_key
from ghdask.sampling.tables import QuantileTable


class Simulator:
    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, seed
        self._tables: dict[tuple[str, str], QuantileTable] = {}
        for name, cell in model.cells.items():
            with about(f"cells.{name}"):
                frequency, law = model.parts(name)[0]
                self._tables["loss", name] = QuantileTable.of(law)
                if cell.frequency:
                    self._tables["count", name] = QuantileTable.of(frequency.law())

    def digest(self) -> str:
        digest = xxhash.xxh3_128()
        for table in self._tables.values():
            digest.update(table.pieces.tobytes() + table.segments.tobytes())
        return digest.hexdigest()

    def draw(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """loss[dependence, cell, draw] and total[dependence, draw]; `start` is at a block's start."""
        model, block = self.model, start // BLOCK
        loss = np.zeros((len(model.dependence), len(model.cells), stop - start))
        total, tails = np.zeros((len(model.dependence), stop - start)), np.empty(stop - start)
        for j, (name, cell) in enumerate(model.cells.items()):
            table = self._tables["loss", name]
            if cell.frequency:
                counts = self._tables["count", name](block_tails(stream_key(self.seed, "count", name), block, tails))
                key = stream_key(self.seed, "loss", name)
                add_compound(table.pieces, table.segments, key, block, counts, loss[0, j])
            else:
                for period in range(model.periods):
                    loss[0, j] += table(block_tails(stream_key(self.seed, "total", name), block, tails, period))
            add_scaled(loss[0, j], cell.weight, total[0])
        loss[1:], total[1:] = loss[0], total[0]
        if not np.isfinite(total).all():
            raise RunError("a simulated total overflowed floating point; the model's tail is too heavy")
        return loss, total

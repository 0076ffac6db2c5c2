"""A model compiled to quantile tables. Its draws depend only on the seed and their numbers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from ghdask.dependence import Copula
from ghdask.errors import RunError, about
from ghdask.model.exact import Exact
from ghdask.model.shocks import ShockSampler
from ghdask.names import name_key
from ghdask.numerics import Floats, Words
from ghdask.sampling.kernels import add_scaled, sum_losses
from ghdask.sampling.streams import BLOCK, block_tails, stream_key
from ghdask.sampling.tables import QuantileTable

# Uniforms that a copula handles at once: few enough to stay in cache, enough to hide Python's overhead.
_SLAB = 2**16


@dataclass(frozen=True)
class _Source:
    """How one cell turns a uniform into its own losses: a total, or a count of single losses."""

    key: Words
    table: QuantileTable | None
    losses: QuantileTable | None = None
    loss_key: Words | None = None

    def accumulate(self, tails: Floats, out: Floats, repeat: int) -> None:
        """The first period's values fill `out`, and later ones add to it. `tails` is used up."""
        if self.table is None:
            out[:] = 0.0
        elif repeat:
            add_scaled(self.table(tails, out=tails), 1.0, out)
        else:
            self.table(tails, out=out)


@dataclass(frozen=True)
class _Plan:
    """A dependence model: `repeats` times, join the cells' uniforms and add what their tables give."""

    copula: Copula
    sources: list[_Source]
    repeats: list[int]


class Simulator:
    def __init__(
        self, exact: Exact, seed: int, only: Iterable[str] | None = None, each: Callable[..., Any] = map
    ) -> None:
        """`only` picks dependence models; `each` maps a function over the cells, perhaps in threads."""
        model = exact.model
        self._seed, self._weights = seed, [cell.weight for cell in model.cells.values()]
        self._rows = {name: row for row, name in enumerate(model.cells)}
        self._shocks = [ShockSampler(name, shock, model.periods, seed) for name, shock in model.shocks.items()]
        self._plans: list[_Plan] = []
        sources: dict[tuple[str, str, int], _Source] = {}
        for name in model.dependence if only is None else only:
            wanted = [(cell, *model.sampler_for(name, cell)) for cell in model.cells]
            new = [key for key in wanted if key not in sources]
            sources |= dict(zip(new, each(lambda key: _source(exact, seed, *key), new), strict=True))
            repeats = [model.periods // periods for _, _, periods in wanted]
            self._plans.append(_Plan(model.dependence[name], [sources[key] for key in wanted], repeats))

    def digest(self) -> str:
        """Of every table, which also builds those that were left until needed."""
        arrays = [array for shock in self._shocks for array in shock.tables()]
        for plan in self._plans:
            tables = [table for source in plan.sources for table in (source.table, source.losses) if table]
            arrays += plan.copula.tables() + [array for table in tables for array in (table.pieces, table.segments)]
        digest = xxhash.xxh3_128()
        for array in arrays:
            digest.update(array.tobytes())
        return digest.hexdigest()

    def _fill_joined(self, plan: _Plan, block: int, out: Floats) -> None:
        keys = [source.key for source in plan.sources]
        keys += [stream_key(self._seed, "copula", str(i)) for i in range(plan.copula.extra_inputs)]
        slab = max(1, _SLAB // (len(keys) * BLOCK)) * BLOCK
        for start in range(0, out.shape[1], slab):
            target = out[:, start : start + slab]
            tails = np.empty((len(keys), target.shape[1]))
            for repeat in range(max(plan.repeats)):
                for key, row in zip(keys, tails, strict=True):
                    block_tails(key, block + start // BLOCK, row, repeat)
                for source, row, into in zip(plan.sources, plan.copula.transform(tails), target, strict=True):
                    source.accumulate(row, into, repeat)

    def _fill_own(self, plan: _Plan, block: int, out: Floats) -> None:
        independent = plan.copula.family == "independent"
        if not independent:
            self._fill_joined(plan, block, out)
        for source, repeats, row in zip(plan.sources, plan.repeats, out, strict=True):
            for repeat in range(repeats * independent):
                source.accumulate(
                    block_tails(source.key, block, np.empty(row.size) if repeat else row, repeat), row, repeat
                )
            if source.losses and source.loss_key is not None:
                sum_losses(source.losses.pieces, source.losses.segments, source.loss_key, block, row)

    def draw(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """loss[dependence, cell, draw] and total[dependence, draw]; `start` is at a block's start."""
        loss = np.empty((len(self._plans), len(self._weights), stop - start))
        total = np.zeros((len(self._plans), stop - start))
        for plan, cells in zip(self._plans, loss, strict=True):
            self._fill_own(plan, start // BLOCK, cells)
        for shock in self._shocks:
            for name, values in shock.draw(start // BLOCK, stop - start).items():
                loss[:, self._rows[name]] += values
        for cells, summed in zip(loss, total, strict=True):
            for row, weight in zip(cells, self._weights, strict=True):
                add_scaled(row, weight, summed)
        if not np.isfinite(total).all():
            raise RunError("a simulated total is not a finite number; the model's tail is too heavy for floating point")
        return loss, total


def _source(exact: Exact, seed: int, name: str, kind: str, periods: int) -> _Source:
    cell, key = exact.model.cells[name], stream_key(seed, "cell", name_key(name))
    with about(f"cell {name!r}"):
        if kind == "counts" and cell.frequency and cell.severity:
            counts = QuantileTable.of(cell.frequency.over(periods).law())
            return _Source(key, counts, QuantileTable.of(cell.severity), stream_key(seed, "loss", name_key(name)))
        return _Source(key, QuantileTable.of(exact.own_total(name, periods)) if cell.parts() else None)

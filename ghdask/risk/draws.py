"""A simulation's draws, as the two reductions that its figures need: from a store, or made afresh and not kept."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ghdask.engine.batch import Batch, Trial, Work
from ghdask.engine.pool import InlinePool, Pool
from ghdask.engine.ranking import Ranking, Windows
from ghdask.engine.reduce import Summing, exact_sums, order_statistics, reader_of, reduced, rounded
from ghdask.engine.store import Layout, Read, Series, Store
from ghdask.model import Model
from ghdask.numerics import Floats, Ints
from ghdask.risk.quantiles import interval_ranks, var_rank
from ghdask.risk.tail_sums import TailSummation
from ghdask.sampling.streams import BLOCK

# Draws that are not stored are held this many values (130 MB) at a time.
MOST_VALUES_HELD = 2**24
# Parallel file systems have quotas of files.
_MOST_FILES = 18_000
_MOST_UNSHARDED_FILES = 1000
# The arrays whose VaRs a run reports.
_RANKED = ("total", "loss", "net_total", "net_loss")

# Gives sums over each block of one task's draws, as [block, ...].
Summarise = Callable[[Read], Floats]


def _with_chunk(layout: Layout, chunk: int) -> Layout:
    layout = replace(layout, chunk=chunk)
    shares_files = layout.series > len(layout.arrays) and layout.tasks * layout.series > _MOST_UNSHARDED_FILES
    return replace(layout, sharded=shares_files)


def _ranks(size: int, levels: Sequence[float]) -> Ints:
    """[level, (VaR, low, high)]. An interval's ranks may lie beyond the draws."""
    return np.array([[var_rank(size, level), *interval_ranks(size, level)] for level in levels])


def _ranking(series: list[Series], size: int, levels: Sequence[float]) -> Ranking:
    return Ranking(series, np.unique(_ranks(size, levels).clip(1, size)).tolist(), size)


def _ranking_as_drawn(levels: Sequence[float], layout: Layout) -> Ranking:
    arrays = [array for array in layout.arrays if array in _RANKED]
    series = [(array, index) for array in arrays for index in np.ndindex(layout.shape(array))]
    return _ranking(series, layout.size, levels)


@dataclass(frozen=True)
class DrawSeries:
    """The arrays that a method draws: their dimensions before the draw, and each dimension's labels."""

    arrays: dict[str, list[str]]
    labels: dict[str, list[str]]
    # Roughly, in single losses.
    cost_of_a_draw: float
    # Tasks start at multiples of this.
    grain: int = BLOCK

    @classmethod
    def gross(cls, model: Model, dependence: list[str], keep_cells: bool) -> "DrawSeries":
        arrays = {"total": ["dependence"]}
        if keep_cells:
            arrays["loss"] = ["dependence", "cell"]
        return cls(arrays, {"dependence": dependence, "cell": list(model.cells)}, model.cost_of_a_draw())

    @property
    def width(self) -> int:
        """About how many values a draw takes in memory, whether its cells are kept or not."""
        copies = 3 if "net_total" in self.arrays else 1
        return copies * len(self.labels["cell"]) * len(self.labels["dependence"])

    @property
    def most_held(self) -> int:
        values = self.width + len(self.labels["dependence"])
        return max(MOST_VALUES_HELD // values // self.grain, 1) * self.grain

    def _default_chunk(self, draws: int) -> int:
        """Short enough for memory, progress and a prompt stop; up to 16 times as long where that spares files."""
        longest = min(2**19, 2**21 / self.width, 2e8 / self.cost_of_a_draw)
        usual = max(self.grain, 2 ** int(math.log2(max(longest, 1))))
        blocks = _MOST_FILES // (len(self.arrays) + 1)
        return max(usual, min(math.ceil(draws / blocks), int(16 * longest)))

    def layout(self, name: str, draws: int, chunk: int | None, fingerprint: str) -> Layout:
        """The last chunk is stored whole, so by default the draws are shared evenly among the tasks."""
        if not chunk:
            tasks = max(1, math.ceil(draws / self._default_chunk(draws)))
            chunk = max(1, math.ceil(draws / tasks))
        chunk = math.ceil(chunk / self.grain) * self.grain
        layout = Layout(name, "draw", draws, chunk, self.arrays, self.labels, split=True, fingerprint=fingerprint)
        return _with_chunk(layout, chunk)

    def batch(self, layout: Layout, blocks: Work, levels: Sequence[float]) -> Batch:
        """Its blocks are ranked for the VaRs at these levels as they are drawn."""
        size = min(layout.size, self.grain)
        if not size:
            return Batch(layout, blocks, [])
        trial = Trial(partial(blocks, 0, size), layout.size / size, layout.chunk / size)
        ranking = partial(_ranking_as_drawn, levels)
        return Batch(layout, blocks, [trial], grain=self.grain, with_chunk=_with_chunk, reduction=ranking)


class Draws(ABC):
    def __init__(self, layout: Layout) -> None:
        self.size = layout.size
        # Whether there is loss[dependence, cell, draw] as well as total[dependence, draw].
        self.has_cells = "loss" in layout.arrays
        self._sums: dict[Hashable, Floats] = {}

    @abstractmethod
    def _order_statistics(self, ranking: Ranking) -> Floats:
        """[series, rank]."""

    @abstractmethod
    def _summed(self, summarisers: list[Summarise]) -> list[Floats]:
        """Over all blocks, in one pass. How the draws are divided among tasks changes no bit."""

    def var(self, series: list[Series], levels: Sequence[float]) -> Floats:
        """[series, level, (VaR, low, high)]."""
        ranks = _ranks(self.size, levels)
        ranking = _ranking(series, self.size, levels)
        values = self._order_statistics(ranking)[:, np.searchsorted(ranking.ranks, ranks.clip(1, self.size))]
        # A rank beyond the draws is an open end.
        values[:, ranks < 1] = -np.inf
        values[:, ranks > self.size] = np.inf
        return values

    def summed(self, wanted: Mapping[Hashable, Summarise]) -> dict[Hashable, Floats]:
        """Sums are remembered by their keys, so whoever knows what will be wanted can have it all made in one pass."""
        if new := [key for key in wanted if key not in self._sums]:
            self._sums.update(zip(new, self._summed([wanted[key] for key in new]), strict=True))
        return {key: self._sums[key] for key in wanted}


def _model_sums(read: Read, summation: TailSummation, d: int) -> Floats:
    return summation(read("total", (d,)), lambda cell: read("loss", (d, cell)))


def tail_sums(summations: Sequence[TailSummation], read: Read) -> Floats:
    """[block, dependence, series, level, quantity], given a summation for each dependence model."""
    return np.stack([_model_sums(read, summation, d) for d, summation in enumerate(summations)], axis=1)


def compile_reductions() -> None:
    summation = TailSummation(np.zeros((2, 1)), [False, False], [1.0], [np.zeros(1)])
    exact_sums(summation(np.zeros(1), lambda _: np.zeros(1)))


class StoredDraws(Draws):
    """Reduced on the workers. Every chunk that is read is checked against its digest."""

    def __init__(self, store: Store, pool: Pool, as_drawn: tuple[Ranking, Windows] | None = None) -> None:
        super().__init__(store.layout)
        self._store = store
        self._pool = pool
        self._as_drawn = as_drawn
        # The time spent in reducing.
        self.seconds = 0.0

    def _order_statistics(self, ranking: Ranking) -> Floats:
        began = time.perf_counter()
        made, summary = ranking, None
        if self._as_drawn and self._as_drawn[0].ranks == ranking.ranks:
            made, summary = self._as_drawn
        values = order_statistics(self._store, made, self._pool, summary)
        self.seconds += time.perf_counter() - began
        return values[[made.series.index(series) for series in ranking.series]]

    def _summed(self, summarisers: list[Summarise]) -> list[Floats]:
        began = time.perf_counter()
        sums = [rounded(own) for own in reduced(self._store, Summing(summarisers), self._pool, "summed")]
        self.seconds += time.perf_counter() - began
        return sums


class FreshDraws(Draws):
    """Made inside one task, such as a bootstrap replication. Too many to hold are made again for each pass."""

    def __init__(self, series: DrawSeries, blocks: Work, size: int) -> None:
        self.layout = series.layout("", size, series.most_held, "")
        super().__init__(self.layout)
        self._blocks = blocks
        # It is kept, so a single block is made once.
        self._first = self._made(0)

    def _made(self, task: int) -> Read:
        arrays, _ = self._blocks(*self.layout.span(task))
        return reader_of(arrays)

    def reader(self, task: int) -> Read:
        return self._made(task) if task else self._first

    def _order_statistics(self, ranking: Ranking) -> Floats:
        return order_statistics(self, ranking, InlinePool())

    def _summed(self, summarisers: list[Summarise]) -> list[Floats]:
        # The blocks are added one by one in their order, so that the number held changes no bit.
        sums: list[Any] = [0.0] * len(summarisers)
        for read in map(self.reader, range(self.layout.tasks)):
            sums = [sum(summarise(read), so_far) for summarise, so_far in zip(summarisers, sums, strict=True)]
        return sums

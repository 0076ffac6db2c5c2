"""A simulation as a batch, and its reduction to risk figures."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ghdask.engine.order_statistics import Series, order_statistics
from ghdask.engine.pool import Pool
from ghdask.engine.reduce import exact_sums, fold, rounded
from ghdask.engine.store import Layout, Store
from ghdask.model import Model
from ghdask.model.simulator import Simulator
from ghdask.numerics import Floats, Ints
from ghdask.risk.measures import Margin, Portfolio, Summer, wanted_ranks
from ghdask.sampling.streams import BLOCK


def default_chunk(model: Model) -> int:
    """Long enough to dwarf a task's overhead; short enough for memory, progress and a prompt stop."""
    series = len(model.cells) * len(model.dependence)
    fitting = min(2**19, 2**21 / series, 2e8 / model.work_a_draw())
    return max(BLOCK, 2 ** int(math.log2(max(fitting, 1))))


def draws_layout(model: Model, draws: int, chunk: int | None, keep_cells: bool, fingerprint: str) -> Layout:
    chunk = -(-chunk // BLOCK) * BLOCK if chunk else default_chunk(model)
    arrays = {"total": ["dependence"]} | ({"loss": ["dependence", "cell"]} if keep_cells else {})
    labels = {"dependence": list(model.dependence), "cell": list(model.cells)}
    return Layout("results", "draw", draws, chunk, arrays, labels, True, fingerprint)


@dataclass(frozen=True)
class Draws:
    simulator: Simulator

    def __call__(self, start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
        loss, total = self.simulator.draw(start, stop)
        return {"loss": loss, "total": total}, []


def no_draws(_start: int, _stop: int) -> tuple[dict[str, Floats], list[str]]:
    """The work of a computed method, whose store holds only the model."""
    return {}, []


def _tail_sums(store: Store, summers: Sequence[Summer], task: int) -> Ints:
    read = partial(store.read, task, store.receipt(task))

    def one(d: int) -> Ints:
        return exact_sums(summers[d](read("total", (d,)), lambda cell: read("loss", (d, cell))))

    return np.array([one(d) for d in range(len(summers))])


def compile_reductions() -> None:
    exact_sums(Summer(np.zeros((2, 1)), [False, False], [1.0], [np.zeros(1)])(np.zeros(1), lambda _: np.zeros(1)))


def reduce_draws(
    store: Store, model: Model, margins: Sequence[Margin], levels: Sequence[float], pool: Pool
) -> dict[str, tuple[Portfolio, Floats]]:
    """Each dependence model's portfolio and sums. Every chunk is checked against its digest on the way."""
    n, cells = store.layout.size, range(len(model.cells) if "loss" in store.layout.arrays else 0)
    series: list[Series] = []
    for d in range(len(model.dependence)):
        series += [("total", (d,)), *(("loss", (d, cell)) for cell in cells)]
    ranks = wanted_ranks(n, levels)
    inside = np.unique(ranks.clip(1, n))
    values = order_statistics(store, series, inside.tolist(), pool)[:, np.searchsorted(inside, ranks.clip(1, n))]
    values = np.where(ranks < 1, -np.inf, np.where(ranks > n, np.inf, values))
    portfolios = [
        Portfolio(margins, levels, n, var, model.moves_together(name))
        for name, var in zip(model.dependence, np.split(values, len(model.dependence)), strict=True)
    ]
    summarise = partial(_tail_sums, store, [portfolio.summer() for portfolio in portfolios])
    sums = rounded(fold(store, summarise, operator.add, pool, "blocks summed"))
    return dict(zip(model.dependence, zip(portfolios, sums, strict=True), strict=True))

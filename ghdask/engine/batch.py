"""The one batch primitive: map a pure function of item numbers over a store's missing blocks."""

import contextvars
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ghdask.engine.pool import Pool, merge_nothing
from ghdask.engine.reduce import Reduction, reader_of
from ghdask.engine.store import DamagedChunk, Layout, Read, Store
from ghdask.engine.threads import is_abandoned
from ghdask.numerics import Compiled, Floats

# A pool this small loses little to uneven blocks, so all such pools write the same files.
_FEW_THREADS = 4
# Longer blocks make fewer files. Beside the shortest, they may take this many times as long, and must busy this share
# of the threads.
_SLOWER, _NEARLY_ALL = 1.1, 0.85

# work(start, stop) gives each array's values for those items, and notes to keep with them.
Work = Callable[[int, int], tuple[Mapping[str, Floats], list[str]]]


def no_work(start: int, stop: int) -> tuple[dict[str, Floats], list[str]]:
    return {}, []


@dataclass(frozen=True)
class Trial:
    """A piece of a batch's work that is small enough to time."""

    work: Callable[[], object]
    # The batch takes this many times as long, and one of its tasks this many times the memory.
    time_scale: float
    memory_scale: float = 1.0

    def run(self) -> None:
        """As in a task, which spreads nothing and shows nothing."""
        contextvars.Context().run(self.work)


def _with_chunk(layout: Layout, chunk: int) -> Layout:
    return replace(layout, chunk=chunk)


@dataclass(frozen=True)
class Batch:
    layout: Layout
    work: Work
    trials: list[Trial]
    # What holds the work's tables, and a mark of what they were compiled from that is the same on every machine.
    compiled: Compiled | None = None
    source: str = ""
    # The fingerprint that an earlier release gave the same work, where that differs. If that release did it in another
    # way, such a store goes on by `earlier_work`.
    earlier_mark: str | None = None
    earlier_work: Work | None = None
    # A large pool may shorten the blocks to any multiple of this. None where their length is fixed.
    grain: int | None = None
    with_chunk: Callable[[Layout, int], Layout] = _with_chunk
    # Given the store's layout, the reduction that is to summarise each block as it is made.
    reduction: Callable[[Layout], Reduction[Any]] | None = None

    def for_pool(self, threads: int) -> "Batch":
        """With the longest blocks that keep so many threads busy, and end about as soon as any would."""
        layout, grain = self.layout, self.grain
        if grain is None or threads <= _FEW_THREADS or not layout.size:
            return self

        def blocks(chunk: int) -> int:
            return math.ceil(layout.size / chunk)

        def busiest_share(chunk: int) -> int:
            return math.ceil(blocks(chunk) / threads) * min(chunk, layout.size)

        def serves(chunk: int) -> bool:
            fills_the_pool = blocks(chunk) >= _NEARLY_ALL * min(threads, blocks(grain))
            return fills_the_pool and busiest_share(chunk) <= _SLOWER * busiest_share(grain)

        chunk = next(filter(serves, range(layout.chunk, 0, -grain)))
        return replace(self, layout=self.with_chunk(layout, chunk))


@dataclass(frozen=True)
class _Task:
    store: Store
    work: Work
    reduction: Reduction[Any] | None

    def _made(self, task: int) -> tuple[dict[str, float], Read]:
        began = time.perf_counter()
        values, notes = self.work(*self.store.layout.span(task))
        computed = time.perf_counter()
        if not is_abandoned():
            self.store.write(task, values, notes)
        report = {"blocks_done": 1, "computing": computed - began, "writing": time.perf_counter() - computed}
        return report, reader_of(values)

    def __call__(self, task: int) -> tuple[dict[str, float], Any]:
        try:
            read = self.store.whole_block(task)
        except DamagedChunk:
            read = None
        report: dict[str, float] = {"blocks_kept": 1}
        if read is None:
            report, read = self._made(task)
        return report, self.reduction.summarise(read) if self.reduction else None


class Completed(NamedTuple):
    # The counts of blocks, and the workers' seconds.
    tally: dict[str, float]
    # Of all the blocks, if there was a reduction.
    summary: Any


def complete(store: Store, work: Work, pool: Pool, reduction: Reduction[Any] | None = None) -> Completed:
    """Keep the blocks that are whole, and do the rest."""
    layout = store.layout
    tally = Counter({"blocks_kept": 0, "blocks_done": 0, "computing": 0, "writing": 0})
    if not layout.size:
        return Completed(dict(tally), None)
    with pool.progress(f"{layout.axis}s ({store.root})", layout.size) as advance:

        def accept(task: int, report: dict[str, float]) -> None:
            store.folder.require_hold()
            tally.update(report)
            start, stop = layout.span(task)
            advance(stop - start)

        merge = reduction.merge if reduction else merge_nothing
        summary = pool.fold(_Task(store, work, reduction), range(layout.tasks), accept, merge, layout.name)
    return Completed(dict(tally), summary)


def damaged(store: Store, pool: Pool) -> list[str]:
    """What is wrong with each block that is not whole, in the blocks' order."""
    problems: dict[int, str] = {}
    with pool.progress(f"blocks of {store.root} checked", store.layout.tasks, if_slow=True) as advance:

        def accept(task: int, problem: str | None) -> None:
            if problem:
                problems[task] = problem
            advance(1)

        pool.each(store.damage, range(store.layout.tasks), accept, f"{store.layout.name}_checked")
    return [problems[task] for task in sorted(problems)]

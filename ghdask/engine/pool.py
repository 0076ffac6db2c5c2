"""Where tasks run: the interface, and threads on this machine's cores."""

import contextvars
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from ghdask.engine.folders import Folder
from ghdask.engine.threads import on_threads, raise_if_stopped
from ghdask.mapping import Item, Progress, Result, no_progress, step

Summary = TypeVar("Summary")
# So many summaries are merged at once.
FAN_IN = 16
# More threads than this would only queue for the GIL, in work that is partly Python.
_MOST_DRIVER_THREADS = 8


class Merging(Generic[Summary]):
    """Summaries that are merged as they come, so that few are held."""

    def __init__(self, merge: Callable[[list[Summary]], Summary]) -> None:
        self._merge = merge
        self._held: list[Summary] = []

    def add(self, summary: Summary) -> None:
        self._held.append(summary)
        if len(self._held) == FAN_IN:
            self._held = [self.merged()]

    def merged(self) -> Summary:
        return self._held[0] if len(self._held) == 1 else self._merge(self._held)


@dataclass(frozen=True)
class Spell:
    """A time in which the driver waited for a cluster's tasks, by `time.perf_counter`."""

    name: str
    began: float
    ended: float
    items: int
    # By the workers' own clocks: of all the tasks, and of the first to end, which had one item.
    worked: float
    first: float
    # Of the work that the tasks share.
    parcel_bytes: int


def seconds_covered(spells: Sequence[Spell]) -> float:
    """The time in which at least one of them was under way."""
    covered = reached = 0.0
    for spell in sorted(spells, key=lambda spell: spell.began):
        covered += max(spell.ended - max(spell.began, reached), 0.0)
        reached = max(reached, spell.ended)
    return covered


def _with_no_summary(function: Callable[[Item], Result], item: Item) -> tuple[Result, None]:
    return function(item), None


def merge_nothing(summaries: list[None]) -> None:
    """For work that has no summaries."""


def _keeping_its_place(function: Callable[[Item], Result], placed: tuple[int, Item]) -> Result:
    return function(placed[1])


class Pool(ABC):
    """Several threads of the driver may use one pool at once. `name` is what a dashboard calls the tasks."""

    progress: Progress = staticmethod(no_progress)
    # Only a cluster keeps them.
    spells: Sequence[Spell] = ()

    @abstractmethod
    def fold(
        self, function: Callable[[Item], tuple[Result, Summary]], items: Sequence[Item],
        accept: Callable[[Item, Result], None], merge: Callable[[list[Summary]], Summary], name: str,
    ) -> Summary:  # fmt: skip
        """Run function(item) on the workers, and accept(item, result) here, one at a time in any order.

        The workers merge the summaries, in any order and grouping. There must be an item.
        """

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The kind of pool, and its number of workers and threads."""

    def capacity(self) -> int:
        """The threads that it has, or has asked for."""
        return int(self.describe()["threads"])

    def attach(self, folder: Folder, writable: bool = True) -> None:  # noqa: B027
        """Check that the workers, and any that join later, have the same code and can see this folder."""

    def warm_up(self, module: str) -> None:  # noqa: B027
        """Have the workers import a module while the driver goes on."""

    def spread(self, label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """What `mapping.spread` does while this pool is open."""
        return in_threads(label, function, items)

    def each(
        self, function: Callable[[Item], Result], items: Sequence[Item], accept: Callable[[Item, Result], None],
        name: str = "work",
    ) -> None:  # fmt: skip
        if items:
            self.fold(partial(_with_no_summary, function), items, accept, merge_nothing, name)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item], name: str = "work") -> list[Result]:
        """The results in the order of the items."""
        results: dict[int, Result] = {}

        def accept(placed: tuple[int, Item], result: Result) -> None:
            results[placed[0]] = result

        self.each(partial(_keeping_its_place, function), list(enumerate(items)), accept, name)
        return [results[place] for place in range(len(items))]


def at_once(function: Callable[[Item], Result], items: Sequence[Item], most: int) -> list[Result]:
    """For steps that each wait for the pool, so that they share it. If one fails, the others are stopped."""
    if min(most, len(items)) < 2:
        return [function(item) for item in items]
    context = contextvars.copy_context()
    return on_threads(most, lambda item: context.copy().run(function, item), items)


class InlinePool(Pool):
    """For work inside a task, which has its one thread already."""

    def fold(
        self, function: Callable[[Item], tuple[Result, Summary]], items: Sequence[Item],
        accept: Callable[[Item, Result], None], merge: Callable[[list[Summary]], Summary], name: str,
    ) -> Summary:  # fmt: skip
        merging = Merging(merge)
        for item in items:
            result, summary = function(item)
            accept(item, result)
            merging.add(summary)
        return merging.merged()

    def describe(self) -> dict[str, Any]:
        return {"kind": "inline", "workers": 1, "threads": 1}


class ThreadPool(Pool):
    """Needs nothing started first. The kernels release the GIL, so every core works."""

    def __init__(self, threads: int | None = None) -> None:
        from dask.system import CPU_COUNT

        self.threads = threads or CPU_COUNT
        self._cores = threading.Semaphore(self.threads)

    def fold(
        self, function: Callable[[Item], tuple[Result, Summary]], items: Sequence[Item],
        accept: Callable[[Item, Result], None], merge: Callable[[list[Summary]], Summary], name: str,
    ) -> Summary:  # fmt: skip
        merging = Merging(merge)
        accepting = threading.Lock()

        def task(item: Item) -> None:
            with self._cores:
                raise_if_stopped()
                result, summary = function(item)
            with accepting:
                accept(item, result)
                merging.add(summary)

        on_threads(self.threads, task, items)
        return merging.merged()

    def describe(self) -> dict[str, Any]:
        return {"kind": "threads", "workers": 1, "threads": self.threads}


def in_threads(label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For work on the driver itself."""
    with step(label, len(items)) as advance:

        def task(item: Item) -> Result:
            result = function(item)
            advance(1)
            return result

        return on_threads(min(ThreadPool().threads, _MOST_DRIVER_THREADS), task, items)

"""Long loops in code that knows nothing of threads or terminals, and the progress that they show."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
# Told how many more items are done.
Advance = Callable[[int], None]


class Progress(Protocol):
    def __call__(self, label: str, total: int, if_slow: bool = False) -> AbstractContextManager[Advance]:
        """Open a display. One that is `if_slow` stays silent about work that is over at once."""


class Each(Protocol):
    def __call__(self, label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The results in the items' order. `label` names the work for a display, as in "cells fitted"."""


@contextmanager
def no_progress(label: str, total: int, if_slow: bool = False) -> Iterator[Advance]:
    yield lambda _count: None


# The command sets this. Workers' threads start without it, so a refit inside a batch shows nothing.
DISPLAY: ContextVar[Progress] = ContextVar("display", default=no_progress)


@contextmanager
def step(label: str, total: int = 1) -> Iterator[Advance]:
    """Show this work if it proves slow. The steps inside it are not shown apart."""
    with DISPLAY.get()(label, total, if_slow=True) as advance:
        outer = DISPLAY.set(no_progress)
        try:
            yield advance
        finally:
            DISPLAY.reset(outer)


def in_turn(label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    results = []
    with step(label, len(items)) as advance:
        for item in items:
            results.append(function(item))
            advance(1)
    return results


# A run sets this to its pool's. Workers' threads start without it, so a refit inside a batch spreads nothing.
SPREAD: ContextVar[Each] = ContextVar("spread", default=in_turn)


def spread(label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """An `Each` that uses the run's workers, and gives the bits that the driver would.

    The function must change nothing. Before the run has its folder, it travels with every task, so whatever is large
    belongs in the items.
    """
    return SPREAD.get()(label, function, items)

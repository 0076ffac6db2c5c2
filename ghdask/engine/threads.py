"""Threads of the driver that stop together: at the first error, or at Ctrl-C."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from ghdask.mapping import Item, Result

# After Ctrl-C, running tasks get this long to end.
_GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.1
_this_thread = threading.local()


class Stopped(BaseException):
    """Work beside this has failed or was interrupted. It is no Exception, so that no handler takes it for a failure."""


def _crews() -> tuple["_Crew", ...]:
    """The crew that this thread works for, and those that it in turn works for."""
    return getattr(_this_thread, "crews", ())


def raise_if_stopped() -> None:
    if any(crew.is_stopping for crew in _crews()):
        raise Stopped


def is_abandoned() -> bool:
    """Whether the run that started this task has stopped without waiting for it. It must then write nothing."""
    return any(crew.is_abandoned for crew in _crews())


class _Crew:
    """Threads that take the items in order."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._function = function
        self._items = enumerate(items)
        self._taking = threading.Lock()
        self._crews = (*_crews(), self)
        self.is_stopping = self.is_abandoned = False
        self.results: dict[int, Any] = {}
        self.errors: dict[int, BaseException] = {}

    def work(self, ended: threading.Event) -> None:
        _this_thread.crews = self._crews
        while not any(crew.is_stopping for crew in self._crews):
            with self._taking:
                position, item = next(self._items, (None, None))
            if position is None:
                break
            try:
                self.results[position] = self._function(item)
            except BaseException as error:
                self.errors[position] = error
                self.is_stopping = True
        ended.set()


def on_threads(count: int, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in the items' order, or the error of the first item that failed."""
    crew = _Crew(function, items)
    ends = [threading.Event() for _ in range(min(count, len(items)))]
    try:
        for ended in ends:
            threading.Thread(target=crew.work, args=(ended,), daemon=True).start()
        for ended in ends:
            while not ended.wait(_POLL_SECONDS):
                if is_abandoned():
                    raise Stopped
    except KeyboardInterrupt:
        crew.is_stopping = True
        deadline = time.monotonic() + _GRACE_SECONDS
        for ended in ends:
            ended.wait(max(deadline - time.monotonic(), 0))
        crew.is_abandoned = True
        raise
    for _, error in sorted(crew.errors.items()):
        if not isinstance(error, Stopped):
            raise error
    raise_if_stopped()
    return [crew.results[position] for position in range(len(items))]

"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from ghdask.mapping import Advance

# Work that takes longer than this is slow.
_SLOW_SECONDS = 3.0
_SECONDS_BETWEEN_LINES = 10.0
_SECONDS_BETWEEN_BARS = 0.2


@dataclass
class _Work:
    label: str
    total: int
    done: int = 0
    began: float = field(default_factory=time.monotonic)
    ended: threading.Event = field(default_factory=threading.Event)

    def advance(self, count: int) -> None:
        self.done += count

    def __str__(self) -> str:
        elapsed = max(time.monotonic() - self.began, 1e-9)
        counted = f"{self.done:,} of {self.total:,} {self.label}"
        if not self.done:
            return f"{counted} after {elapsed:.0f} s"
        rate = self.done / elapsed
        decimals = 0 if rate >= 100 else 1
        left = timedelta(seconds=round((self.total - self.done) / rate))
        return f"{counted}, {rate:,.{decimals}f} a second, {left} left"


class _Bars:
    """A terminal has one live display, so the bars of work that goes on at once share it."""

    def __init__(self) -> None:
        self._display: Any = None
        self._lock = threading.Lock()

    @contextmanager
    def one_more(self, work: _Work, stays: bool) -> Iterator[Callable[[], None]]:
        """Gives the function that redraws it."""
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        with self._lock:
            if self._display is None:
                columns = BarColumn(bar_width=20), TextColumn("{task.description}")
                self._display = Progress(*columns, console=Console(stderr=True), transient=True)
                self._display.start()
            display = self._display
            task = display.add_task(str(work), total=work.total)
        try:
            yield lambda: display.update(task, completed=work.done, description=str(work))
        finally:
            with self._lock:
                display.remove_task(task)
                if stays:
                    display.console.print(str(work), markup=False, highlight=False)
                if not display.tasks:
                    display.stop()
                    self._display = None


_BARS = _Bars()


def _draw_bar(work: _Work, if_slow: bool) -> None:
    if if_slow and work.ended.wait(_SLOW_SECONDS):
        return
    with _BARS.one_more(work, stays=not if_slow) as redraw:
        while not work.ended.wait(_SECONDS_BETWEEN_BARS):
            redraw()


def _write_lines(work: _Work, if_slow: bool) -> None:
    """Each line is one write, so that those of other work cannot cut into it."""
    pause = _SLOW_SECONDS
    while not work.ended.wait(pause):
        print(f"{work}\n", end="", file=sys.stderr, flush=True)
        pause = _SECONDS_BETWEEN_LINES
    if not if_slow and work.done == work.total > 0:
        print(f"{work}\n", end="", file=sys.stderr, flush=True)


@contextmanager
def show_progress(label: str, total: int, if_slow: bool = False) -> Iterator[Advance]:
    """A thread does the showing, so that one long task is no silence."""
    work = _Work(label, total)
    show = _draw_bar if sys.stderr.isatty() else _write_lines
    shower = threading.Thread(target=show, args=(work, if_slow), daemon=True)
    shower.start()
    try:
        yield work.advance
    finally:
        work.ended.set()
        shower.join()

"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

_SECONDS_BETWEEN_LINES = 10.0


def _status(label: str, done: int, total: int, elapsed: float) -> str:
    rate = done / max(elapsed, 1e-9)
    left = f"{timedelta(seconds=round((total - done) / rate))} left" if done else "starting"
    return f"{done:,} of {total:,} {label}, {rate:,.{0 if rate >= 100 else 1}f} a second, {left}"


@contextmanager
def show_progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    began, done = time.monotonic(), 0
    # Checks and reductions are usually over at once, and only speak when they are not.
    minor = label.startswith("blocks")
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = BarColumn(bar_width=20), TextColumn("{task.description}")
        with Progress(*columns, console=Console(stderr=True), transient=minor) as bar:
            task = bar.add_task(_status(label, 0, total, 0), total=total)

            def draw(count: int) -> None:
                nonlocal done
                done += count
                bar.update(task, completed=done, description=_status(label, done, total, time.monotonic() - began))

            yield draw
        return
    spoken = began

    def log(count: int) -> None:
        nonlocal done, spoken
        done, now = done + count, time.monotonic()
        if now - spoken >= _SECONDS_BETWEEN_LINES or (done == total and not minor):
            print(_status(label, done, total, now - began), file=sys.stderr, flush=True)
            spoken = now

    yield log

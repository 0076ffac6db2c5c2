"""Which workers a cluster has now, for all the batches that share it."""

import math
import threading
import time
from collections.abc import Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from ghdask.engine.clusters.supply import Supply
from ghdask.errors import RunError

RESUME = "run the same command again to resume"
# The scheduler is asked this often.
_FRESH_SECONDS = 1.0


@contextmanager
def connected() -> Iterator[None]:
    """Report a lost connection. Use it only around calls to Dask, since a task may raise an OSError of its own."""
    try:
        yield
    except (OSError, CancelledError) as error:
        raise RunError(f"the connection to the cluster was lost ({error}); {RESUME}") from None


class Roster:
    """Dask pauses a worker that is short of memory. It is then alive but starts no task, and counts as absent."""

    def __init__(self, client: Any, patience: float, supply: Supply) -> None:
        self._client = client
        # Seconds without any worker before the run fails.
        self._patience = patience
        self._supply = supply
        # Each running worker's threads: now, and when the cluster was at its largest.
        self.running: dict[str, int] = {}
        self.peak: dict[str, int] = {}
        # Since when, by `time.monotonic`.
        self.paused: dict[str, float] = {}
        # How many workers each batch that is under way could use.
        self._wanted: dict[Hashable, int] = {}
        self._last_alive = self._asked = -math.inf
        self._lock = threading.Lock()

    def watch(self, batch: Hashable, wanted: int) -> None:
        """Raises once the scheduler is gone, or batches have long had no worker. The batch must `leave` in the end."""
        with self._lock:
            now = time.monotonic()
            if not self._wanted:
                self._last_alive, self._asked = now, -math.inf
            self._wanted[batch] = wanted
            if now - self._asked > _FRESH_SECONDS:
                self._ask()
                self._supply.tend(sum(self._wanted.values()))
                self._asked = time.monotonic()
            if self.running:
                self._last_alive = now
            elif now - self._last_alive > self._patience:
                raise self._deserted()

    def leave(self, batch: Hashable) -> None:
        with self._lock:
            self._wanted.pop(batch, None)

    def threads_now(self) -> int:
        self.watch(self, 0)
        self.leave(self)
        return sum(self.running.values())

    def _ask(self) -> None:
        client, timeout = self._client, self._patience + 30
        try:
            if client.status != "running":
                raise OSError
            alive = client.nthreads(callback_timeout=timeout)
            self.running = client.sync(client.scheduler.ncores_running, callback_timeout=timeout)
        except (OSError, RuntimeError, AttributeError, CancelledError):
            raise RunError(f"the connection to the scheduler was lost; {RESUME}") from None
        self.paused = {worker: self.paused.get(worker, time.monotonic()) for worker in alive.keys() - self.running}
        self.peak = max(self.peak, self.running, key=len)

    def _deserted(self) -> RunError:
        if self.paused:
            return RunError(
                f"all {len(self.paused)} workers have been paused for {self._patience:g} s, as Dask does with those "
                f"that are short of memory; give them more, or lower `chunk`, and {RESUME}"
            )
        return RunError(
            f"the cluster has had no workers for {self._patience:g} s; check the queue and the workers' "
            f"logs, or allow longer with --wait, and {RESUME}{self._supply.account()}"
        )

    def wait_for(self, workers: int) -> None:
        began = time.monotonic()
        try:
            self.watch(self, workers)
            while len(self.running) < workers:
                if time.monotonic() - began > self._patience:
                    raise RunError(
                        f"only {len(self.running)} of {workers} workers came in {self._patience:g} s; allow longer "
                        f"with --wait{self._supply.account()}"
                    )
                time.sleep(0.1)
                self.watch(self, workers)
        finally:
            self.leave(self)

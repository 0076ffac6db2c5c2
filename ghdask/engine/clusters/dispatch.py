"""One batch of tasks on a `distributed` cluster whose workers may die, pause, fail, join and leave."""

import asyncio
import logging
import pickle
import queue
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
from distributed import KilledWorker

from ghdask.engine.clusters.groups import FIRST_SECONDS, FIRST_TASKS, Groups, target_seconds, untimed_tasks
from ghdask.engine.clusters.on_workers import runner
from ghdask.engine.clusters.parcels import Parcel
from ghdask.engine.clusters.roster import RESUME, Roster, connected
from ghdask.engine.clusters.tasks import Errand, Report
from ghdask.engine.threads import raise_if_stopped
from ghdask.errors import InputError, RunError

# A pool may always have this many tasks waiting, which makes a cluster that adapts by itself grow.
_BACKLOG = 512
# Dask gives up on a task once four workers have died running it. That may be mere pre-emption, so it is tried again.
_MOST_KILLINGS = 2
# An item that fails is tried again after each of these pauses, on another worker if there is one.
RETRY_SECONDS = (0.0, 1.0, 4.0)
_WORKERS_OFFERED = 8
# A worker that has been paused this long loses its tasks to the others.
PAUSED_SECONDS = 5.0
_POLL_SECONDS = 0.1


class _Retry(NamedTuple):
    # By `time.monotonic`.
    when: float
    run: range
    failed_on: list[str]


def _arrivals(events: queue.SimpleQueue[Any]) -> list[Any]:
    """Everything in the queue, after a short wait if it is empty."""
    arrived = []
    with suppress(queue.Empty):
        arrived.append(events.get(timeout=_POLL_SECONDS))
        while True:
            arrived.append(events.get_nowait())
    return arrived


class Dispatch:
    """Nothing here blocks on a worker, so the cluster is watched all the while."""

    def __init__(
        self, client: Any, roster: Roster, check: Callable[[], str], name: str, errand: Errand, items: Sequence[Any],
        accept: Callable[[Any, Any], None],
    ) -> None:  # fmt: skip
        self._client, self._roster = client, roster
        self._items, self._accept = items, accept
        # Dask's dashboard shows a key up to its token.
        self._key = f"{name}-{errand.depot.token}"
        self._name = name
        self._runner = runner(cloudpickle.dumps(check), pickle.dumps(errand))
        self._groups = Groups(len(items))
        self._in_flight: dict[Any, range] = {}
        self._submitted = 0
        self._killings: Counter[int] = Counter()
        self._failures: defaultdict[int, list[str]] = defaultdict(list)
        self._retries: list[_Retry] = []
        self._only_to: dict[Any, list[str]] = {}
        self._told_of: set[str] = set()
        self._rescued_at = 0.0
        # Dask's futures of finished tasks, and Python's own Futures of finished fetches of their reports.
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # From each finished task.
        self.summaries: list[Parcel] = []
        self.seconds: list[float] = []

    def drive(self) -> None:
        began = time.monotonic()
        try:
            while self._groups.unfinished:
                raise_if_stopped()
                self._roster.watch(self, self._groups.workers_wanted())
                self._rescue()
                self._submit_retries()
                self._submit_new(is_early=time.monotonic() - began < FIRST_SECONDS)
                self._take_in(_arrivals(self._events))
        finally:
            self._roster.leave(self)
            with suppress(Exception):  # The scheduler may be what failed.
                if self._in_flight and self._client.status == "running":
                    self._client.cancel(list(self._in_flight))

    @property
    def _threads(self) -> int:
        return sum(self._roster.running.values())

    def _submit(self, runs: list[range], only_to: list[str] | None = None) -> None:
        most_seconds = 3 * target_seconds(self._threads)
        # Dask hashes a bytearray, but would spell out plain bytes as text.
        orders = [(bytearray(cloudpickle.dumps(self._items[run.start : run.stop])), most_seconds) for run in runs]
        keys = [(self._key, self._submitted + i) for i in range(len(runs))]
        self._submitted += len(runs)
        with connected():
            futures = self._client.map(self._runner, orders, key=keys, workers=only_to)
        self._in_flight.update(zip(futures, runs, strict=True))
        if only_to:
            self._only_to.update(dict.fromkeys(futures, only_to))
        for future in futures:
            future.add_done_callback(self._events.put)

    def _submit_new(self, is_early: bool) -> None:
        threads = self._threads
        window = max(_BACKLOG, 3 * threads)
        if not self._groups.is_measured:
            window = FIRST_TASKS if is_early else untimed_tasks(threads)
        # A submission has a fixed cost, so wait until there is room for a good many tasks.
        if len(self._in_flight) > window * 7 // 8:
            return
        runs: list[range] = []
        while self._groups and len(self._in_flight) + len(runs) < window:
            runs.append(self._groups.take(threads))
        if runs:
            self._submit(runs)

    def _submit_retries(self) -> None:
        for retry in [retry for retry in self._retries if retry.when <= time.monotonic()]:
            self._retries.remove(retry)
            others = [worker for worker in self._roster.running if worker not in retry.failed_on]
            # Strictly, since a worker that fails everything is always idle, and would steal the task back.
            self._submit([retry.run], random.sample(others, min(len(others), _WORKERS_OFFERED)) or None)

    def _rescue(self) -> None:
        """Dask leaves a task with a paused worker, or waiting for workers that have gone, however idle the rest are."""
        now, running = time.monotonic(), self._roster.running
        if not running or now - self._rescued_at < PAUSED_SECONDS:
            return
        self._rescued_at = now
        self._only_to = {future: own for future, own in self._only_to.items() if future in self._in_flight}
        stuck = {future for future, own in self._only_to.items() if running.keys().isdisjoint(own)}
        paused = [worker for worker, since in self._roster.paused.items() if now - since > PAUSED_SECONDS]
        with connected():
            if paused:
                held = {tuple(key) for keys in self._client.processing(paused).values() for key in keys}
                stuck |= {future for future in self._in_flight if future.key in held}
            if stuck:
                self._client.cancel(list(stuck))
        for future in stuck:
            self._groups.give_back(self._in_flight.pop(future))

    def _take_in(self, arrived: list[Any]) -> None:
        if finished := [event for event in arrived if not isinstance(event, Future) and event in self._in_flight]:
            fetch = asyncio.run_coroutine_threadsafe(self._fetch(finished), self._client.loop.asyncio_loop)
            fetch.add_done_callback(self._events.put)
        for fetch in [event for event in arrived if isinstance(event, Future)]:
            with connected():
                reports = fetch.result()
            for future, report in reports:
                if future in self._in_flight:
                    self._settle(future, report)

    async def _fetch(self, futures: list[Any]) -> list[tuple[Any, Any]]:
        """Each task's report, or None if Dask itself failed it."""
        reports = await self._client.gather(dict(enumerate(futures)), errors="skip", asynchronous=True)
        return [(future, reports[i]) for i, future in enumerate(futures)]

    def _settle(self, future: Any, report: Report | str | None) -> None:
        run = self._in_flight.pop(future)
        if report is None:
            self._after_killing(future, run)
        elif isinstance(report, str):
            raise RunError(report)
        elif report.error:
            self._after_error(report.error, report, run)
        else:
            self._groups.record(len(report.results), report.seconds)
            self._groups.give_back(run[len(report.results) :])
            self.seconds.append(report.seconds)
            if report.summary:
                self.summaries.append(report.summary)
            for position, result in zip(run, report.results, strict=False):
                self._accept(self._items[position], result)

    def _after_error(self, error: Exception, report: Report, run: range) -> None:
        failed_on = self._failures[run[min(len(report.results), len(run) - 1)]]
        if isinstance(error, InputError) or len(failed_on) == len(RETRY_SECONDS):
            raise error
        if report.worker not in self._told_of:
            self._told_of.add(report.worker)
            logging.getLogger("ghdask").warning(
                "worker %s failed a task of %s, which is tried again: %r", report.worker, self._name, error
            )
        when = time.monotonic() + RETRY_SECONDS[len(failed_on)]
        failed_on.append(report.worker)
        self._retries.append(_Retry(when, run, failed_on))

    def _after_killing(self, future: Any, run: range) -> None:
        with connected():
            if future.status != "error":
                raise OSError("the scheduler dropped a task")
            error = future.exception(timeout=30)
        if not isinstance(error, KilledWorker):
            raise RunError(f"Dask could not run a task ({error!r}); give the whole cluster the same Python and Dask")
        self._killings.update(run)
        if max(self._killings[position] for position in run) >= _MOST_KILLINGS:
            raise RunError(
                f"one block killed every worker that tried it; give the workers more memory or lower `chunk`, "
                f"and {RESUME}"
            )
        self._groups.give_back(run)

"""The pool of a `distributed` cluster."""

import asyncio
import pickle
import secrets
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from ghdask.engine.clusters.dashboard import Dashboard
from ghdask.engine.clusters.dispatch import Dispatch
from ghdask.engine.clusters.on_workers import fitness_check, loader
from ghdask.engine.clusters.parcels import Depot, Parcel, clear_leftovers, merged
from ghdask.engine.clusters.roster import Roster, connected
from ghdask.engine.clusters.supply import Supply
from ghdask.engine.clusters.tasks import AsOnTheDriver, Errand
from ghdask.engine.folders import PROBE, Folder
from ghdask.engine.pool import FAN_IN, Pool, Spell, Summary, in_threads
from ghdask.engine.store import origin
from ghdask.errors import RunError
from ghdask.mapping import Item, Result, step


def _merged_into(depot: Depot, merge: Callable[[list[Any]], Any], parcels: Sequence[Parcel]) -> Parcel:
    return depot.pack(merged(merge, parcels))


class ClientPool(Pool):
    def __init__(
        self, client: Any, patience: float, supply: Supply | None = None, dashboard: Dashboard | None = None
    ) -> None:
        """The run fails after `patience` seconds without any worker."""
        self.client = client
        self._supply = supply or Supply()
        self._dashboard = dashboard
        self.roster = Roster(client, patience, self._supply)
        self._check = fitness_check()
        # Where large parcels are left.
        self._folder: Folder | None = None
        self._warming: Future[Any] | None = None
        self.spells: list[Spell] = []

    def describe(self) -> dict[str, Any]:
        peak = self.roster.peak
        return {"kind": "distributed", "workers": len(peak), "threads": sum(peak.values())}

    def capacity(self) -> int:
        return max(self._supply.threads, self.roster.threads_now(), 1)

    def warm_up(self, module: str) -> None:
        loading = self.client.run(loader(module), on_error="ignore", asynchronous=True)
        self._warming = asyncio.run_coroutine_threadsafe(loading, self.client.loop.asyncio_loop)

    def attach(self, folder: Folder, writable: bool = True) -> None:
        if writable:
            # A fresh token tells the folder itself from a stale copy at the same path.
            folder.write_json(PROBE, secrets.token_hex(8))
            clear_leftovers(folder)
        self._folder = folder if writable else None
        self._check = fitness_check(folder.location, folder.read_json(PROBE))
        if self.roster.threads_now():
            with connected():
                answers = self.client.run(self._check, on_error="ignore")
            if problems := [f"worker {address} {answer}" for address, answer in answers.items() if answer]:
                raise RunError("\n".join(problems))
        if self._dashboard:
            self._dashboard.open()

    def task_seconds(self, count: int) -> float:
        """The time of one empty task, when there are this many."""
        began = time.perf_counter()
        with connected():
            self.client.gather(self.client.map(abs, range(count), pure=False))
        return (time.perf_counter() - began) / count

    def fold(
        self, function: Callable[[Item], tuple[Result, Summary]], items: Sequence[Item],
        accept: Callable[[Item, Result], None], merge: Callable[[list[Summary]], Summary], name: str,
    ) -> Summary:  # fmt: skip
        depot = Depot(self._folder, secrets.token_hex(8))
        try:
            errand = Errand(depot.pack((function, merge)), depot)
            dispatch = Dispatch(self.client, self.roster, self._check, name, errand, items, accept)
            began = time.perf_counter()
            dispatch.drive()
            ended, worked = time.perf_counter(), dispatch.seconds
            self.spells.append(Spell(name, began, ended, len(items), sum(worked), worked[0], errand.work.size))
            parcels = dispatch.summaries
            while len(parcels) > FAN_IN:
                branches = [parcels[first : first + FAN_IN] for first in range(0, len(parcels), FAN_IN)]
                parcels = self.map(partial(_merged_into, depot, merge), branches, f"{name}_merged")
            return merged(merge, parcels)
        finally:
            with suppress(RunError):  # The folder may be what failed, and the next run clears it.
                depot.clear()

    def spread(self, label: str, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The driver waits for no worker to start, and does itself whatever the workers cannot do as it would."""
        is_warming = self._warming is not None and not self._warming.done()
        if len(items) < 2 or is_warming or not self.roster.threads_now():
            return in_threads(label, function, items)
        try:
            remote = AsOnTheDriver(cloudpickle.dumps(function), origin())
            placed = [(place, cloudpickle.dumps(item)) for place, item in enumerate(items)]
        except (pickle.PicklingError, TypeError):
            return in_threads(label, function, items)
        results: dict[int, Result] = {}
        with step(label, len(items)) as advance:

            def accept(item: tuple[int, bytes], pickled: bytes | None) -> None:
                if pickled is not None:
                    results[item[0]] = pickle.loads(pickled)
                    advance(1)

            self.each(remote, placed, accept, label.replace(" ", "_"))
        left = [place for place in range(len(items)) if place not in results]
        results.update(zip(left, in_threads(label, function, [items[place] for place in left]), strict=True))
        return [results[place] for place in range(len(items))]

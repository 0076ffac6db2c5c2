"""What a worker does with one task, once it has been found fit."""

import pickle
import sys
import threading
import time
import traceback
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ghdask.engine.clusters.parcels import Depot, Parcel
from ghdask.engine.memory import reuse_freed_memory
from ghdask.engine.pool import Merging
from ghdask.engine.store import origin

# A worker holds the work of so many batches, and drops it after so long without a task.
_MOST_HELD = 8
_IDLE_SECONDS = 30.0


@dataclass(frozen=True)
class Errand:
    """What all the tasks of one batch share."""

    # Of the function, and the merge of its summaries.
    work: Parcel
    depot: Depot


@dataclass
class Report:
    worker: str
    # Of the first items. A task whose time is up leaves the rest.
    results: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    summary: Parcel | None = None
    # After an error the results only show how far it came.
    error: Exception | None = None


class _HeldWork:
    """Each batch's work is read once by a process, and shared by its threads."""

    def __init__(self) -> None:
        self.works: OrderedDict[str, Any] = OrderedDict()
        self._lock = threading.Lock()
        self._used = 0.0
        self._modules = 0

    def of(self, parcel: Parcel) -> Any:
        with self._lock:
            self._used = time.monotonic()
            if parcel.digest not in self.works:
                self._load(parcel)
            self.works.move_to_end(parcel.digest)
            return self.works[parcel.digest]

    def _load(self, parcel: Parcel) -> None:
        from threadpoolctl import threadpool_limits

        work = parcel.open()
        # One BLAS thread gives the same sums everywhere. Setting it is slow, and only an import can undo it.
        if self._modules != len(sys.modules):
            threadpool_limits(1)
            reuse_freed_memory()
            self._modules = len(sys.modules)
        if not self.works:
            threading.Thread(target=self._drop_when_idle, daemon=True).start()
        self.works[parcel.digest] = work
        if len(self.works) > _MOST_HELD:
            self.works.popitem(last=False)

    def _drop_when_idle(self) -> None:
        while True:
            time.sleep(_IDLE_SECONDS / 4)
            with self._lock:
                if time.monotonic() - self._used > _IDLE_SECONDS:
                    self.works.clear()
                    return


_HELD = _HeldWork()


def carry_out(worker: Any, pickled_errand: bytes, pickled_items: bytearray, most_seconds: float) -> Report:
    """Do the items in turn, until the time is up or the driver has gone. An error is reported, not raised."""
    report = Report(worker.address)
    state = worker.state.tasks[worker.get_current_task()]
    try:
        errand = pickle.loads(pickled_errand)
        function, merge = _HELD.of(errand.work)
        merging = Merging(merge)
        began = time.perf_counter()
        for item in pickle.loads(pickled_items):
            result, summary = function(item)
            report.results.append(result)
            merging.add(summary)
            if state.state == "cancelled":
                return Report(worker.address)
            if time.perf_counter() - began > most_seconds:
                break
        if (summary := merging.merged()) is not None:
            report.summary = errand.depot.pack(summary)
        report.seconds = time.perf_counter() - began
    except Exception as error:
        error.add_note(f"On worker {worker.address}:\n{traceback.format_exc()}")
        report.error = error
    return report


@dataclass(frozen=True)
class AsOnTheDriver:
    """A pickled function, for work whose last bits must not depend on which worker does it.

    It takes an item's place and pickle, and gives its result pickled. It gives None where that might differ from the
    driver's, or after any failure, such as a law whose code only the driver has.
    """

    pickled: bytes
    drivers_origin: str

    @cached_property
    def _function(self) -> Callable[[Any], Any]:
        return pickle.loads(self.pickled)

    def __call__(self, placed: tuple[int, bytes]) -> bytes | None:
        import cloudpickle

        try:
            if origin() == self.drivers_origin:
                return cloudpickle.dumps(self._function(pickle.loads(placed[1])))
        except Exception:  # The driver does the item itself, and so meets any error that is the item's own.
            pass
        return None

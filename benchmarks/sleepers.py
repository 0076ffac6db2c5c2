"""A scheduler and hundreds of workers in a few processes, for work that sleeps in place of computing."""

import asyncio
import logging
import math
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass

import dask
import numpy as np
import psutil
from distributed import Client, Scheduler, Worker

from benchmarks.harness import ROOT
from ghdask.engine.clusters.resources import Resources, allow_open_files, open_pool

PROCESSES = 8
_WHERE = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
# So many workers' own monitors would fill the cores that they share.
_QUIET = {
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Sleep:
    """A batch's work. Its items are random, and a block's note says when it began and ended."""

    array: str
    rows: int
    seconds_an_item: float
    # Only carried along, as a real model's tables are.
    load: object = None

    def __call__(self, start, stop):
        began = time.time()
        time.sleep(self.seconds_an_item * (stop - start))
        values = np.random.default_rng(start).random((self.rows, stop - start))
        return {self.array: values}, [f"{began} {time.time()}"]


def spans(store):
    """[block, (began, ended)]."""
    return np.array([store.receipt(task)["notes"][0].split() for task in range(store.layout.tasks)], float)


async def _schedule():
    async with Scheduler(port=0, **_WHERE) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()


async def _work(address, count):
    dask.config.set(_QUIET)
    options = {"nthreads": 1, "memory_limit": 0, "heartbeat_interval": "5s", **_WHERE}
    workers = [await Worker(address, **options) for _ in range(int(count))]
    await workers[0].finished()


def _start(*arguments):
    command = [sys.executable, "-m", "benchmarks.sleepers", *map(str, arguments)]
    return psutil.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


@contextmanager
def sleepers(workers):
    """Their pool, and the scheduler's process."""
    allow_open_files(workers)
    processes = [scheduler := _start()]
    try:
        address = scheduler.stdout.readline().strip()
        each = math.ceil(workers / PROCESSES)
        processes += [_start(address, min(each, workers - first)) for first in range(0, workers, each)]
        with Client(address) as client, open_pool(Resources(client=client)) as pool:
            client.wait_for_workers(workers, timeout=600)
            yield pool, scheduler
    finally:
        for process in processes:
            process.kill()
            process.wait()


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(_work(*sys.argv[1:]) if sys.argv[1:] else _schedule())

"""Large pools: what the driver pays for them, how busy they are kept, and how well that is predicted."""

import re
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import GHDASK, ROOT, compound_cell, measure, verdict
from benchmarks.release import write_overnight_job
from benchmarks.sleepers import PROCESSES, Sleep, sleepers, spans
from ghdask.engine.batch import complete
from ghdask.engine.clusters.resources import Resources, open_pool
from ghdask.engine.clusters.supply import local_cluster
from ghdask.engine.folders import open_folder
from ghdask.engine.forecast import Step, forecast
from ghdask.engine.pool import ThreadPool
from ghdask.engine.run_state import claim
from ghdask.engine.store import Store
from ghdask.job.job_file import load_job
from ghdask.risk.draws import DrawSeries, StoredDraws, tail_sums
from ghdask.risk.tail_sums import TailSummation
from ghdask.sampling.streams import BLOCK
from ghdask.workflows.runner import prepare
from ghdask.workflows.workflow import work_through

BANK = ROOT / "jobs" / "bank_56_cells.toml"
LEVELS = [0.99, 0.999]
BLOCK_SECONDS = 2.0
# Prints the command's time in which it waited for no task. Its clock starts with the process.
_SERIAL = """
import sys, time, psutil
from ghdask.cli import main
from ghdask.engine import pool
spells = []
record = pool.Spell.__init__
def recorded(spell, *fields, **keys):
    record(spell, *fields, **keys)
    spells.append(spell)
pool.Spell.__init__ = recorded
try:
    main()
finally:
    print("covered", pool.seconds_covered(spells))
"""


@cache
def _bank():
    return prepare(load_job(BANK, []))


@contextmanager
def _folder():
    with tempfile.TemporaryDirectory() as scratch:
        yield open_folder(scratch)


@contextmanager
def _peak_memory():
    """Gives a list, whose one item will be the most that this process grew by."""
    process, ended, grown = psutil.Process(), threading.Event(), [0]
    before = process.memory_info().rss

    def watch():
        while not ended.wait(0.01):
            grown[0] = max(grown[0], process.memory_info().rss - before)

    threading.Thread(target=watch).start()
    try:
        yield grown
    finally:
        ended.set()


def delivery():
    """The scheduler is inside the driver, as it is for a queue's workers."""
    bank = _bank()
    with open_pool(Resources(workers=60)) as pool, _folder() as folder:
        bank.follow(pool.capacity())
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        with _peak_memory() as grown, claim(folder, bank.identity, bank.layouts()) as state:
            work_through(bank, state, pool)
        sent = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    (size,) = [spell.parcel_bytes for spell in pool.spells if spell.name == "results"]
    text = f"{grown[0] / 1e6:.0f} MB (limit 100), with its draws, reductions and tables"
    yield verdict("The 56-cell bank on 60 worker processes adds to the driver", text, grown[0] < 100e6)
    text = f"{size / 1e6:.1f} MB, written once; all messages between all processes came to {sent / 1e6:.1f} MB"
    # A broadcast would send 60 copies. Heartbeats alone come to about one.
    yield verdict("Its work", text, sent < 3 * size)


def _most_at_once(times):
    return max(np.sum((times[:, 0] <= moment) & (moment < times[:, 1])) for moment in times[:, 0])


def busy_workers():
    """The real batches' blocks, with each made to sleep for five seconds."""
    bootstrap = prepare(load_job(ROOT / "jobs" / "bank.toml", ["bootstrap.replications=500"])).batches[-1]
    for label, batch, workers in (("500 replications", bootstrap, 500), ("A million years", _bank().batches[0], 200)):
        with sleepers(workers) as (pool, _), _folder() as folder:
            layout = batch.for_pool(pool.capacity()).layout
            store = Store(folder, replace(layout, arrays={"value": ["row"]}, labels={"row": ["x"]}, sharded=False))
            pool.attach(folder)
            pool.map(str, range(workers))
            complete(store, Sleep("value", 1, 5 / layout.chunk, batch.work), pool)
            busy = _most_at_once(spans(store))
        yield verdict(label, f"{layout.tasks} blocks, and {busy} of {workers} workers at work at once", busy == workers)


def _reduce(store, pool, as_drawn=None):
    """VaR's order statistics, and the sums behind ES and the allocation."""
    draws, cells = StoredDraws(store, pool, as_drawn), store.layout.series - 1
    var = draws.var(list(store.series()), LEVELS)[:, :, 0].copy()
    summation = TailSummation(var, [False] * len(var), [1.0] * cells, list(var[1:]))
    draws.summed({"tail": partial(tail_sums, [summation])})


def _uniform_cells(start, stop):
    loss = np.random.default_rng(start).random((1, 56, stop - start))
    return {"loss": loss, "total": loss.sum(axis=1)}, []


def reduction():
    """Both passes over a stored run, as in `ghdask report`. The store takes 5.6 GB."""
    arrays = {"total": ["dependence"], "loss": ["dependence", "cell"]}
    series = DrawSeries(arrays, {"dependence": ["t"], "cell": list(map(str, range(56)))}, 1)
    with _folder() as folder:
        store = Store(folder, series.layout("results", 3000 * BLOCK, BLOCK, ""))
        complete(store, _uniform_cells, ThreadPool())
        for workers in (2, 100, 1000):
            with sleepers(workers) as (pool, scheduler):
                pool.attach(folder)
                _reduce(Store(folder, replace(store.layout, size=16 * BLOCK)), pool)  # Loads the kernels.
                began, scheduled = time.process_time(), sum(scheduler.cpu_times()[:2])
                _reduce(store, pool)
                seconds, scheduled = time.process_time() - began, sum(scheduler.cpu_times()[:2]) - scheduled
            text = f"{seconds:.2f} s of the driver's (limit 1), and {scheduled:.1f} s of the scheduler's"
            yield verdict(f"57 series in 3,000 blocks on {workers:,} workers", text, seconds < 1)


def _serial_seconds(job, *options):
    """With few replications, as the others add only tasks."""
    with tempfile.TemporaryDirectory() as out:
        fewer = ["--set", "bootstrap.replications=2"]
        run = measure([sys.executable, "-c", _SERIAL, "run", job, "--out", out, *options, *fewer])
    return run.seconds - float(re.search(r"covered (\S+)", run.output)[1])


def serial_part():
    """Each is the median of three runs, after one that compiles."""
    with tempfile.TemporaryDirectory() as folder:
        job, _ = write_overnight_job(folder)
        with local_cluster(2) as cluster:
            running = [_serial_seconds(job, "--scheduler", cluster.scheduler_address) for _ in range(4)][1:]
        own = [_serial_seconds(job, "--workers", 2) for _ in range(3)]
    for label, seconds in (("on a running cluster", np.median(running)), ("starting two workers", np.median(own))):
        yield verdict(f"The overnight job's serial part, {label}", f"{seconds:.1f} s (limit 8)", seconds <= 8)


def _sleeping_run(pool, blocks, block_seconds):
    """The bank's work is delivered, and each block is stored, ranked and summed. Gives the seconds and the spans."""
    series = DrawSeries({"total": ["dependence"]}, {"dependence": ["t"]}, 1)
    work = Sleep("total", 1, block_seconds / BLOCK, _bank().batches[0].work)
    batch = series.batch(series.layout("results", blocks * BLOCK, BLOCK, ""), work, LEVELS)
    with _folder() as folder:
        began = time.perf_counter()
        store, ranking = Store(folder, batch.layout), batch.reduction(batch.layout)
        pool.attach(folder)
        _reduce(store, pool, (ranking, complete(store, work, pool, ranking).summary))
        return time.perf_counter() - began, spans(store)


def _sleeping_steps(blocks):
    """From a few blocks on one worker, as `ghdask check` measures them."""
    with sleepers(1) as (pool, _):
        for _ in range(2):  # The first run loads the kernels.
            pool.spells.clear()
            _sleeping_run(pool, 6, BLOCK_SECONDS)
        return [Step.like(spell, blocks, blocks / spell.items) for spell in pool.spells], pool.task_seconds(200)


def sleeping_workers():
    blocks_a_worker = 45
    for workers in (50, 100, 200, 400):
        blocks = workers * blocks_a_worker
        steps, task_seconds = _sleeping_steps(blocks)
        # A process reads the work once for all its workers.
        steps = [replace(step, parcel_bytes=step.parcel_bytes * PROCESSES // workers) for step in steps]
        predicted = sum(forecast([step], workers, task_seconds, 1e9).seconds for step in steps)
        with sleepers(workers) as (pool, scheduler):
            _sleeping_run(pool, workers, 0.5)  # Each process loads the kernels.
            busy = sum(scheduler.cpu_times()[:2])
            seconds, times = _sleeping_run(pool, blocks, BLOCK_SECONDS)
            busy = sum(scheduler.cpu_times()[:2]) - busy
        text = f"{predicted:.1f} s, against {seconds:.1f} s measured"
        yield verdict(f"The prediction for {workers} sleeping workers", text, abs(predicted / seconds - 1) <= 0.25)
    slept, span = np.mean(times[:, 1] - times[:, 0]), np.ptp(times)
    first, last = np.sort(times[:, 0])[workers - 1] - times.min(), times.max() - np.sort(times[:, 1])[-workers]
    print(
        f"       A sleep of {BLOCK_SECONDS} s took {slept:.3f} s. The workers began within {first:.1f} s, and ended "
        f"within {last:.1f} s. Delivery and reduction took {seconds - span:.1f} s"
    )
    efficiency = blocks_a_worker * BLOCK_SECONDS / seconds
    text = f"{efficiency:.0%} efficient (target 90%); the scheduler was {busy / seconds:.0%} busy"
    yield verdict(f"{workers} workers in {PROCESSES} processes", text, efficiency >= 0.9)


def _predicted_and_measured(job, workers):
    said = measure([*GHDASK, "check", *job, "--workers", workers]).output
    predicted = float(re.search(r"Time: about ([\d,.]+) s", said)[1].replace(",", ""))
    with tempfile.TemporaryDirectory() as out:
        return predicted, measure([*GHDASK, "run", *job, "--out", out, "--workers", workers]).seconds


def prediction():
    """`ghdask check --workers N` against the whole command."""
    with tempfile.TemporaryDirectory() as folder:
        overnight, _ = write_overnight_job(folder)
        Path(folder, "cell.toml").write_text(f"draws = 1e8\n{compound_cell(100)}")
        jobs = {
            "The 56-cell bank": [BANK],
            "The demo": [ROOT / "jobs" / "bank.toml"],
            "10^8 draws": [Path(folder, "cell.toml")],
            "The overnight job, with 100 replications": [overnight, "--set", "bootstrap.replications=100"],
        }
        for label, job in jobs.items():
            measure([*GHDASK, "check", *job, "--workers", 1])  # Compiles.
            for workers in (1, 2):
                turns = [_predicted_and_measured(job, workers)]
                # One slow second would decide a short job's ratio.
                if turns[0][1] < 15:
                    turns += [_predicted_and_measured(job, workers) for _ in range(2)]
                predicted, seconds = np.median(turns, axis=0)
                text = f"{predicted:.1f} s predicted, against {seconds:.1f} s"
                yield verdict(f"{label}, on {workers}", text, abs(predicted / seconds - 1) <= 0.25)

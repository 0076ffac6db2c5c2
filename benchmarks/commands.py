"""Whole commands on every core, with their stores, tables and report."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.copulas import write_paper_analysis
from benchmarks.covers import COVERS
from benchmarks.harness import (
    GHDASK,
    ROOT,
    compare,
    compound_cell,
    job_file,
    measure,
    median_of,
    verdict,
    whole_command,
)
from benchmarks.kernels import LOGNORMAL, poisson_cell
from ghdask.job.toml import toml_entry

LEVELS = "levels = [0.95, 0.99, 0.999]"


def _numpy(job, stores, repeats):
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(measure([sys.executable, "-m", "benchmarks.numpy_jobs", job, f"{folder}/z" if stores else "-"]))
            runs[-1].answer = float(runs[-1].output)
    return median_of(runs)


def hundred_million():
    with job_file(f"draws = 1e8\n{LEVELS}\n{compound_cell(100)}") as job:
        yield compare(
            "100 million draws of Poisson(100), against one NumPy process",
            whole_command(job),
            _numpy(job, False, 1),
            22,
            0.002,
        )


def rare_losses():
    with job_file("\n".join(["draws = 5e7", LEVELS, *(compound_cell(0.5, f"cell{i}") for i in range(8))])) as job:
        yield compare(
            "Eight Poisson(0.5) cells, 50 million draws, against NumPy and Zarr",
            whole_command(job),
            _numpy(job, True, 3),
            2,
            0.005,
        )


def tower_run():
    def runs(mean, draws):
        cell = f"draws = {draws}\n{LEVELS}\n" + toml_entry(["cells"], poisson_cell(mean, LOGNORMAL))
        with job_file(cell) as gross, job_file(f"{cell}\n{toml_entry(['covers'], COVERS)}") as covered:
            return whole_command(gross), whole_command(covered)

    gross, covered = runs(100, 1e7)
    ratio = covered.seconds / gross.seconds
    text = f"{ratio:.2f} times the gross run (at most 2); {covered.seconds:.1f} s against {gross.seconds:.1f} s"
    yield verdict("A three-layer tower on 10 million draws of Poisson(100)", text, ratio <= 2)
    _, busy = runs(100_000, 1e4)
    text = f"{busy.peak / 1e6:.0f} MB, against {covered.peak / 1e6:.0f} MB"
    yield verdict("The tower on a thousand times as many losses a year", text, busy.peak <= 1.1 * covered.peak)


def bank():
    job = ROOT / "jobs" / "bank_56_cells.toml"
    # The baseline has no shocks, so the answers are compared on the job without them.
    ours = whole_command(job)
    ours.answer = whole_command(job, "--set", "shocks={}", repeats=1).answer
    yield compare(
        "The 56-cell bank, a million years, against NumPy loss by loss", ours, _numpy(job, False, 1), 10, 0.01
    )


def _seconds_to_table(job, cache):
    with tempfile.TemporaryDirectory() as folder:
        began, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
        with subprocess.Popen(
            [*GHDASK, "run", job, "--out", folder], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=env
        ) as run:
            assert run.stdout.readline()
            printed = time.perf_counter() - began
            run.stdout.read()
        return printed, time.perf_counter() - began


def start_up():
    file = ROOT / "jobs" / "synthetic_losses.csv"
    data = f'data = {{ file = "{file}", amount = "Synthetic loss", date = "Date", threshold = 1e5 }}'
    for name, text in (("declared", compound_cell(100)), ("fitted", data)):
        with job_file(f"draws = 1e6\n{text}") as job, tempfile.TemporaryDirectory() as cache:
            first, *later = (_seconds_to_table(job, cache) for _ in range(6))
        table, whole = sorted(later)[2]
        text = (
            f"{table:.1f} s to the table (limit 3) and {whole:.1f} s in all; {first[0]:.1f} s the first time (limit 20)"
        )
        yield verdict(f"A small {name} job", text, table < 3 and first[0] < 20)
    seconds = median_of([measure([*GHDASK, "--help"]) for _ in range(5)]).seconds
    yield verdict("ghdask --help", f"{seconds:.2f} s (limit 0.5)", seconds < 0.5)


def paper():
    with tempfile.TemporaryDirectory() as folder:
        run = whole_command(write_paper_analysis(folder), repeats=1)
    yield verdict(
        "Bee and Hambuckers' whole analysis",
        f"{run.seconds:.0f} s (limit 360), {run.peak / 1e6:,.0f} MB",
        run.seconds < 360,
    )


def million_rows():
    rows = (
        f'{1 + i % 28}.{1 + i % 12}.{2000 + i % 19} {i % 24}:{i % 60:02};cell {i % 7};"{i % 977 + 1}.{i % 991:03},50 €"'
        for i in range(10**6)
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "l.csv").write_text("\n".join(["Date;Cell;Loss", *rows]), encoding="utf-8")
        keys = f"file='{folder}/l.csv', amount='Loss', date='Date', cell='Cell'"
        code = f"from ghdask.records.loss_file import Data, load_losses; load_losses(Data({keys}))"
        run = measure([sys.executable, "-c", code])
    yield verdict(
        "A million rows in European formats", f"{run.seconds:.1f} s, {run.peak / 1e6:,.0f} MB", run.seconds < 10
    )


def million_ledger_rows():
    random = np.random.default_rng(1)
    event = np.sort(random.integers(700_000, size=10**6))
    amounts = random.lognormal(10, 1.5, event.size) + 100
    frame = pd.DataFrame(
        {"Event": np.char.add("E", event.astype(str)), "Cell": np.char.add("cell ", (event % 7).astype(str))}
    )
    frame["Date"] = np.datetime64("2015-01-01") + random.integers(3652, size=event.size)
    frame["Status"] = np.where(event % 20, "closed", "rejected")
    frame["Currency"] = np.where(event % 5, "EUR", "USD")
    frame["Loss"] = amounts
    frame["Back"] = np.where(event % 6, np.nan, amounts / 4)
    frame["Insured"] = np.where(event % 11, np.nan, amounts / 3)
    frame["Deductible"] = 5000 * (1 + event % 3)
    frame["Limit"] = 10**8
    with tempfile.TemporaryDirectory() as folder:
        for part in (0, 1):
            frame[part::2].to_csv(Path(folder, f"{part}.csv"), index=False, float_format="%.2f")
        keys = {"file": f"{folder}/*.csv", "amount": "Loss", "date": "Date", "cell": "Cell", "event": "Event"}
        keys |= {"where": {"Status": "closed"}, "currency": "Currency", "rates": {"EUR": 1, "USD": 0.92}}
        keys |= {"recoveries": "Back", "insurance": "Insured", "threshold_column": "Deductible", "limit": "Limit"}
        keys |= {"inflation": 0.03, "unknown_amounts": "count"}
        run = measure(
            [
                sys.executable,
                "-c",
                f"from ghdask.records.loss_file import Data, load_losses; load_losses(Data(**{keys}))",
            ]
        )
    text = f"{run.seconds:.1f} s, {run.peak / 1e6:,.0f} MB"
    yield verdict("A million ledger rows through every step", text, run.seconds <= 15 and run.peak <= 1.5e9)

"""Measure processes, and print comparisons."""

import csv
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
GHDASK = [sys.executable, "-m", "ghdask"]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass
class Measured:
    seconds: float
    peak: float
    answer: float = float("nan")
    output: str = ""


def measure(command, environment=None):
    """Wall time, and the peak resident memory of the process and its children together."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began, peak = time.perf_counter(), 0
        env = os.environ | ONE_THREAD | (environment or {})
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=errors, cwd=ROOT, env=env)
        while True:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            with suppress(psutil.TimeoutExpired):
                status = process.wait(0.1)
                break
        seconds = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if status:
            raise RuntimeError(f"{command} failed:\n{errors.read()[-3000:]}")
        return Measured(seconds, peak, output=output.read())


def side(module, function, python=sys.executable):
    measured = measure([python, "-m", "benchmarks.timing", module, function])
    return Measured(peak=measured.peak, **json.loads(measured.output.splitlines()[-1]))


def median_of(runs):
    return Measured(statistics.median(r.seconds for r in runs), max(r.peak for r in runs), runs[-1].answer)


def whole_command(job, *options, repeats=3, environment=None):
    """`ghdask run` into a new folder; its answer is the first total VaR."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            runs.append(measure([*GHDASK, "run", job, "--out", f"{scratch}/out", *options], environment))
            with Path(scratch, "out", "risk.csv").open() as file:
                runs[-1].answer = next(float(row["var"]) for row in csv.DictReader(file) if row["cell"] == "total")
    return median_of(runs)


def peer_python(package, interpreter="python3"):
    """The interpreter of an environment that holds one peer, made on first use."""
    home = ROOT / "benchmarks" / ".peers" / package
    if not (home / "ready").exists():
        base = shutil.which(os.environ.get("PEER_PYTHON", interpreter)) or sys.executable
        subprocess.run([base, "-m", "venv", "--clear", home], check=True)
        subprocess.run([home / "bin" / "pip", "install", "--quiet", package], check=True, capture_output=True)
        (home / "ready").touch()
    return home / "bin" / "python"


def duration(seconds):
    size, name = next(((s, n) for s, n in ((1, "s"), (1e-3, "ms"), (1e-6, "us")) if seconds >= s), (1e-9, "ns"))
    return f"{seconds / size:.3g} {name}"


def verdict(label, text, met):
    print(f"{'met  ' if met else 'SHORT'}  {label}: {text}", flush=True)
    return met


def compare(label, ours, theirs, target, tolerance):
    """Print one ratio. Sides that disagree on the answer are an error, not a result."""
    if not abs(ours.answer - theirs.answer) <= tolerance * abs(theirs.answer):
        raise AssertionError(f"{label}: the answers differ, {ours.answer} against {theirs.answer}")
    ratio = theirs.seconds / ours.seconds
    sides = " against ".join(f"{duration(m.seconds)} ({m.peak / 1e6:,.0f} MB)" for m in (ours, theirs))
    return verdict(label, f"{ratio:,.1f}x (target {target:,}x); {sides}", ratio >= target)

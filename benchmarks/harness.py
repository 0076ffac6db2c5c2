"""Measure processes, and print comparisons."""

import csv
import json
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
GHDASK = [sys.executable, "-m", "ghdask"]
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "NUMBA", "RAYON")}
# As ghdask's command and workers set for themselves. Every side of a kernel's comparison gets it.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}


@dataclass
class Measured:
    seconds: float
    peak: float
    answer: float = float("nan")
    output: str = ""


def measure(command, home=ROOT):
    """Wall time, and the peak resident memory of the process and its children together."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began, peak = time.perf_counter(), 0
        env = os.environ | ONE_THREAD | {"PYTHONPATH": str(home)}
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=errors, cwd=home, env=env)
        while True:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            with suppress(psutil.TimeoutExpired):
                status = process.wait(0.05)
                break
        seconds = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if status:
            raise RuntimeError(f"{command} failed:\n{errors.read()[-3000:]}")
        return Measured(seconds, peak, output=output.read())


@contextmanager
def _side(name, python=sys.executable, home=ROOT):
    """A function that times `module.function.argument` once, with the ghdask in `home`. It waits in between."""
    command, pipe = [python, "-m", "benchmarks.timing", *name.split(".")], subprocess.PIPE
    env = os.environ | ONE_THREAD | KEEP_FREED_MEMORY | {"PYTHONPATH": str(ROOT)}
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, cwd=home, env=env, text=True) as process,
    ):

        def turn():
            print(file=process.stdin, flush=True)
            if reply := process.stdout.readline():
                return Measured(**json.loads(reply))
            errors.seek(0)
            raise RuntimeError(f"{name} failed:\n{errors.read()[-3000:]}")

        turn()  # Compiles, and fills caches.
        yield turn


def in_turns(*sides, rounds=15):
    """Each side's median. They take turns, so that a machine's slow spells fall on all of them alike."""
    with ExitStack() as stack:
        turns = [stack.enter_context(_side(*([side] if isinstance(side, str) else side))) for side in sides]
        timings = [[turn() for turn in turns] for _ in range(rounds)]
    return [median_of(runs) for runs in zip(*timings, strict=True)]


def median_of(runs):
    return Measured(statistics.median(r.seconds for r in runs), max(r.peak for r in runs), runs[-1].answer)


def compound_cell(mean, name="one"):
    severity = '{ family = "gh", a = 1e4, b = 1e4, g = 2, h = 0.2 }'
    return f'cells.{name} = {{ frequency = {{ family = "poisson", mean = {mean} }}, severity = {severity} }}'


@contextmanager
def job_file(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(text)
        yield Path(folder, "job.toml")


def whole_command(job, *options, repeats=3):
    """`ghdask run` into a new folder; its answer is the sum of the cells' VaRs at the first level."""
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as scratch:
            runs.append(measure([*GHDASK, "run", job, "--out", f"{scratch}/out", *options]))
            with Path(scratch, "out", "risk.csv").open() as file:
                rows = [row for row in csv.DictReader(file) if row["cell"] != "total"]
            runs[-1].answer = sum(float(row["var"]) for row in rows if row["level"] == rows[0]["level"])
    return median_of(runs)


def _newer_python():
    """Current releases of some peers need Python 3.12."""
    candidates = [shutil.which("python3.12"), *Path.home().glob(".pyenv/versions/3.12*/bin/python")]
    working = (c for c in candidates if c and not subprocess.run([c, "-V"], capture_output=True).returncode)
    return next(working, sys.executable)


def peer_python(package):
    """The interpreter of an environment that holds one peer, made on first use."""
    home = ROOT / "benchmarks" / ".peers" / package
    if not (home / "ready").exists():
        base = os.environ.get("PEER_PYTHON") or _newer_python()
        subprocess.run([base, "-m", "venv", "--clear", home], check=True)
        subprocess.run([home / "bin" / "pip", "install", "--quiet", package, "numpy"], check=True, capture_output=True)
        (home / "ready").touch()
    return home / "bin" / "python"


def duration(seconds):
    size, name = next(((s, n) for s, n in ((1, "s"), (1e-3, "ms"), (1e-6, "us")) if seconds >= s), (1e-9, "ns"))
    return f"{seconds / size:.3g} {name}"


def processor():
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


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

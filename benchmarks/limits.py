"""The engine at size: a billion draws, a second worker, and a hundred thousand tasks."""

import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import GHDASK, compound_cell, job_file, verdict, whole_command
from benchmarks.kernels import ghdask_gh

DIRECT = 'cells.one.loss = { family = "gh", a = 1e4, b = 1e4, g = 2, h = 0.2 }'


def run_text(text, *options, **keys):
    with job_file(text) as job:
        return whole_command(job, *options, **keys)


def billion():
    small, large = (run_text(f"draws = {draws}\n{DIRECT}", "--workers", 2, repeats=1) for draws in (10**8, 10**9))
    yield verdict(
        "A billion draws, all processes",
        f"{large.peak / 1e9:.2f} GB (limit 1.5), {large.seconds:.0f} s",
        large.peak < 1.5e9,
    )
    ratio = large.seconds / small.seconds
    yield verdict("Ten times the draws", f"{ratio:.1f} times the time (limit 11)", ratio <= 11)


def _bare_rate(_):
    work, _ = ghdask_gh()
    work()
    began, done = time.perf_counter(), 0
    while time.perf_counter() - began < 20:
        work()
        done += 1
    return done / (time.perf_counter() - began)


def second_worker():
    rates = []
    for processes in (1, 2):
        with ProcessPoolExecutor(processes) as pool:
            rates.append(sum(pool.map(_bare_rate, range(processes))))
    one, two = (run_text(f"draws = 1e8\n{compound_cell(1000)}", "--workers", n, repeats=1) for n in (1, 2))
    bare, ours = rates[1] / rates[0], one.seconds / two.seconds
    text = (
        f"{ours:.2f}x ({one.seconds:.0f} s to {two.seconds:.0f} s), {ours / bare:.0%} of the bare kernel's {bare:.2f}x"
    )
    yield verdict("A second worker, whole command", f"{text} (target 90%)", ours / bare >= 0.9)


def many_tasks():
    with tempfile.TemporaryDirectory() as folder:
        job, out = Path(folder, "job.toml"), Path(folder, "out")
        job.write_text(f"draws = {100_000 * 4096}\nchunk = 4096\n{DIRECT}")
        began = time.perf_counter()
        with subprocess.Popen([*GHDASK, "run", job, "--out", out, "--workers", "2"], stderr=subprocess.DEVNULL) as run:
            while run.poll() is None and not any(out.glob("receipts/results/*.json")):
                time.sleep(0.05)
            working = time.perf_counter()
            run.terminate()
        stopped = time.perf_counter()
    text = f"first block stored after {working - began:.1f} s (limit 10); SIGTERM took {stopped - working:.1f} s"
    yield verdict("100,000 tasks", text, working - began < 10 and run.returncode == 130)

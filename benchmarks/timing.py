"""One side of a comparison, in its own process: `python -m benchmarks.timing MODULE FUNCTION [ARGUMENT...]`.

A side is a function that prepares its work and returns (work, units); work() returns a number or a list of
arrays, whose median is its answer, or a function that gives those without being timed. Each line of standard input asks
for one timing, so that the sides can take turns. This file needs only NumPy, as the peers' environments run it too.
"""

import importlib
import json
import os
import re
import sys
import time
from pathlib import Path

import numpy as np

TURN_SECONDS = 0.25


def peak_memory():
    """From Linux's own record: getrusage would count the parent's memory too."""
    status = Path("/proc/self/status")
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) if status.exists() else float("nan")


def main(module, function, *arguments):
    if hasattr(os, "sched_setaffinity"):  # A virtual machine's cores differ in speed, so all sides take the same one.
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    replies, sys.stdout = sys.stdout, sys.stderr  # Peers print as they work.
    work, units = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    for _ in sys.stdin:
        began, repeats = time.perf_counter(), 0
        while time.perf_counter() - began < TURN_SECONDS:
            answer, repeats = work(), repeats + 1
        timing = {"seconds": (time.perf_counter() - began) / repeats / units, "peak": peak_memory()}
        answer = answer() if callable(answer) else answer
        timing["answer"] = float(np.median(np.hstack([answer] if np.isscalar(answer) else answer)))
        print(json.dumps(timing), file=replies, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Run one side of a comparison in its own process: `python -m benchmarks.timing MODULE FUNCTION`.

A side is a function that prepares its work and returns (work, units); work() returns its answer.
This file needs only the standard library, because the peers' environments run it too.
"""

import importlib
import json
import statistics
import sys
import time

REPEATS, ENOUGH_SECONDS = 7, 8.0


def main(module, function):
    work, units = getattr(importlib.import_module(f"benchmarks.{module}"), function)()
    work()  # Compiles, and fills caches.
    seconds = []
    while len(seconds) < REPEATS and (len(seconds) < 3 or sum(seconds) < ENOUGH_SECONDS):
        began = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - began)
    print(json.dumps({"seconds": statistics.median(seconds) / units, "answer": float(answer)}))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Run one side of a comparison in its own process: `python -m benchmarks.timing MODULE FUNCTION`.

A side is a function that prepares its work and returns (work, units); work() returns a number or a list of
arrays, whose median is its answer. This file needs only NumPy, because the peers' environments run it too.
"""

import importlib
import json
import statistics
import sys
import time

import numpy as np

REPEATS, ENOUGH_SECONDS = 7, 8.0


def main(module, function):
    work, units = getattr(importlib.import_module(f"benchmarks.{module}"), function)()
    work()  # Compiles, and fills caches.
    seconds = []
    while len(seconds) < REPEATS and (len(seconds) < 3 or sum(seconds) < ENOUGH_SECONDS):
        began = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - began)
    print(
        json.dumps(
            {
                "seconds": statistics.median(seconds) / units,
                "answer": float(np.median(np.hstack([answer] if np.isscalar(answer) else answer))),
            }
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Every benchmark, or those named. Exits with 1 if a target is missed."""

import sys

from benchmarks.harness import compare, side


def losses():
    yield compare(
        "Poisson(100) g-and-h, a loss, against blocked NumPy",
        side("kernels", "ghdask_gh"),
        side("kernels", "numpy_gh"),
        8,
        0.01,
    )


BENCHMARKS = {function.__name__: function for function in (losses,)}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    verdicts = [met for name in names for met in BENCHMARKS[name]()]
    sys.exit(not all(verdicts))

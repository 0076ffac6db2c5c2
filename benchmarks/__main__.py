"""Every benchmark, or those named. Exits with 1 if a target is missed."""

import sys
import tempfile

from benchmarks import copulas, coverage
from benchmarks.harness import compare, side, verdict, whole_command
from benchmarks.limits import billion, many_tasks, second_worker


def losses():
    yield compare(
        "Poisson(100) g-and-h, a loss, against blocked NumPy",
        side("kernels", "ghdask_gh"),
        side("kernels", "numpy_gh"),
        8,
        0.01,
    )


def mle():
    yield compare(
        "g-and-h maximum likelihood, n = 583, against SciPy with brentq",
        side("fitting", "ghdask_mle"),
        side("fitting", "scipy_mle"),
        1000,
        2e-6,
    )


def totals():
    yield compare(
        "Poisson(5,000), a draw by totals, against events",
        side("kernels", "totals"),
        side("kernels", "events"),
        200,
        0.01,
    )


def gaussian():
    yield compare(
        "Seven-cell Gaussian copula, a draw, against NumPy",
        side("copulas", "ghdask_gaussian"),
        side("copulas", "numpy_gaussian"),
        2,
        0.02,
    )


def vine():
    yield compare(
        "Seven-cell vine, a draw, against pyvinecopulib",
        side("copulas", "ghdask_vine"),
        side("copulas", "library_vine"),
        15,
        0.03,
    )


def paper():
    with tempfile.TemporaryDirectory() as folder:
        run = whole_command(copulas.write_paper_analysis(folder), repeats=1)
    yield verdict(
        "Bee and Hambuckers' whole analysis",
        f"{run.seconds:.0f} s (limit 360 s), {run.peak / 1e6:,.0f} MB",
        run.seconds < 360,
    )


def intervals():
    for cells in (1, 4):
        for found in coverage.coverage(cells):
            text = ", ".join(f"{name} {value:.2%}" for name, value in found.items())
            yield verdict(f"200 seeds, {cells} cells", text, min(found["VaR covered"], found["ES covered"]) >= 0.9)


BENCHMARKS = {
    function.__name__: function
    for function in (losses, mle, totals, gaussian, vine, paper, intervals, billion, second_worker, many_tasks)
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    verdicts = [met for name in names for met in BENCHMARKS[name]()]
    sys.exit(not all(verdicts))

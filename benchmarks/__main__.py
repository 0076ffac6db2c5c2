"""Every benchmark, or those named. Exits with 1 if a target is missed."""

import sys

from benchmarks import commands, coverage, limits
from benchmarks.harness import compare, duration, peer_python, side, verdict

SIMULATING_PEERS = {"lossmodels": "lossmodels", "gemact": "gemact", "pal": "proteusllp-actuarial-library"}


def losses():
    ours, floor = side("kernels", "ghdask_gh"), side("kernels", "random_bits")
    yield compare("Poisson(100) g-and-h, a loss, against blocked NumPy", ours, side("kernels", "numpy_gh"), 8, 0.01)
    print(
        f"       Random bits alone: {duration(floor.seconds)}; a loss is {ours.seconds / floor.seconds:.1f} times that"
    )


def peers():
    measured = {name: side("peers", name, peer_python(package)) for name, package in SIMULATING_PEERS.items()}
    ours = side("kernels", "ghdask_lognormal")
    for name, theirs in measured.items():
        yield compare(f"Poisson(100) lognormal, a loss, against {name}", ours, theirs, 12, 0.02)


def fft():
    theirs = side("peers", "aggregate", peer_python("aggregate"))
    yield compare("One cell by FFT to 1e-4, against aggregate", side("kernels", "ghdask_fft"), theirs, 1, 1e-4)


def totals():
    yield compare(
        "Poisson(5,000), a draw by totals, against events",
        side("kernels", "totals"),
        side("kernels", "events"),
        200,
        0.01,
    )


def gaussian():
    ours, theirs = side("copulas", "ghdask_gaussian"), side("copulas", "numpy_gaussian")
    yield compare("Seven-cell Gaussian copula, a draw, against NumPy", ours, theirs, 2, 0.02)


def vine():
    ours, theirs = side("copulas", "ghdask_vine"), side("copulas", "library_vine")
    yield compare("Seven-cell vine, a draw, against pyvinecopulib", ours, theirs, 15, 0.03)


def mle():
    ours, theirs = side("fitting", "ghdask_mle"), side("fitting", "scipy_mle")
    yield compare("g-and-h maximum likelihood, n = 583, against SciPy with brentq", ours, theirs, 1000, 2e-6)


def intervals():
    for cells in (1, 4):
        for found in coverage.coverage(cells):
            text = ", ".join(f"{name} {value:.2%}" for name, value in found.items())
            yield verdict(f"200 seeds, {cells} cells", text, min(found["VaR covered"], found["ES covered"]) >= 0.9)


BENCHMARKS = {
    function.__name__: function
    for function in (
        *(losses, peers, fft, totals, gaussian, vine, mle, intervals),
        *(commands.hundred_million, commands.rare_losses, commands.bank, commands.start_up, commands.million_rows),
        *(commands.paper, limits.billion, limits.second_worker, limits.many_tasks),
    )
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    verdicts = [met for name in names for met in BENCHMARKS[name]()]
    sys.exit(not all(verdicts))

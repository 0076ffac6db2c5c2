"""Every benchmark, or those named. Exits with 1 if a target is missed."""

import itertools
import sys

from benchmarks import commands, coverage, covers, importance_sampling, limits, many_workers, release, tails, validation
from benchmarks.copulas import COPULAS, PAIRS
from benchmarks.harness import compare, duration, in_turns, peer_python, processor, verdict

SIMULATING_PEERS = {
    "lossmodels": "lossmodels",
    "riskpy": "open-riskpy",
    "gemact": "gemact",
    "pal": "proteusllp-actuarial-library",
}


def losses():
    ours, theirs, floor = in_turns("kernels.ghdask_gh", "kernels.numpy_gh", "kernels.random_bits")
    yield compare("Poisson(100) g-and-h, a loss, against blocked NumPy", ours, theirs, 8, 0.01)
    ratio = ours.seconds / floor.seconds
    text = f"{ratio:.2f} times their {duration(floor.seconds)} (at most 4.5)"
    yield verdict("That loss, beside its random bits", text, ratio <= 4.5)


def peers():
    others = [(f"peers.{name}", peer_python(package)) for name, package in SIMULATING_PEERS.items()]
    ours, *measured = in_turns("kernels.ghdask_lognormal", *others)
    for name, theirs in zip(SIMULATING_PEERS, measured, strict=True):
        yield compare(f"Poisson(100) lognormal, a loss, against {name}", ours, theirs, 12, 0.02)


def tower():
    others = [(f"peers.{name}_tower", peer_python(SIMULATING_PEERS[name])) for name in ("gemact", "pal")]
    gross, ours, *measured = in_turns("covers.gross", "covers.tower", *others, rounds=5)
    ratio = ours.seconds / gross.seconds
    yield verdict("A loss under a three-layer tower", f"{ratio:.2f} times a gross one (at most 2)", ratio <= 2)
    for name, theirs in zip(("gemact", "pal"), measured, strict=True):
        yield compare(f"That loss, against {name}", ours, theirs, 20, 0.03)


def matching():
    levels = [0.99, 0.999, 0.9999]
    for copula in (
        {"family": "gaussian", "correlation": 0.3},
        {"family": "t", "correlation": 0.5, "df": 4},
        {"family": "comonotone"},
    ):
        errors = covers.matching_errors(copula, levels)
        text = ", ".join(f"{error:+.2%} at {level}" for error, level in zip(errors, levels, strict=True))
        yield verdict(f"Matching ranks under a {copula['family']} copula", text, max(abs(errors[:2])) < 0.01)


def fft():
    sides = in_turns("kernels.ghdask_fft", ("peers.aggregate", peer_python("aggregate")))
    yield compare("One cell by FFT to 1e-4, against aggregate", *sides, 1, 1e-4)


def totals():
    sides = in_turns("kernels.totals", "kernels.events")
    yield compare("Poisson(5,000), a draw by totals, against events", *sides, 200, 0.01)


def copulas():
    for family, cells in itertools.product(COPULAS, (7, 56)):
        sides = in_turns(*(f"copulas.{side}_copula.{family}.{cells}" for side in ("ghdask", "numpy")), rounds=7)
        target = 4 if family == "gaussian" else 3
        yield compare(f"{cells} cells under a {family} copula, a draw, against NumPy", *sides, target, 0.02)


def vines():
    sides = in_turns("copulas.ghdask_vine", "copulas.library_vine", rounds=5)
    yield compare("The paper's vine, a draw, against pyvinecopulib", *sides, 60, 0.03)
    sides = in_turns("copulas.ghdask_full_vine.gaussian", ("copulas.rscopulas_full_vine", peer_python("rscopulas")))
    yield compare("A full vine of Gaussian pairs, against rscopulas", *sides, 10, 0.03)
    with release.unpacked() as home:
        for family in PAIRS:
            ours, then, t_then = in_turns(
                f"copulas.ghdask_full_vine.{family}",
                *((f"copulas.ghdask_full_vine.{pair}", sys.executable, home) for pair in (family, "t")),
                rounds=5,
            )
            yield compare(f"A full vine of {family} pairs, against {release.RELEASE}", ours, then, 1, 1e-6)
            ratio = ours.seconds / t_then.seconds
            text = f"{ratio:.2f} times their {duration(t_then.seconds)} (at most 2.5)"
            yield verdict("The same, beside the t pairs of that release", text, ratio <= 2.5)


def mle():
    sides = in_turns("fitting.ghdask_mle", "fitting.scipy_mle", rounds=3)
    yield compare("g-and-h maximum likelihood, n = 583, against SciPy with brentq", *sides, 1000, 2e-6)


def auto():
    small, large = in_turns("fitting.auto_56", "fitting.auto_224", rounds=3)
    yield verdict("auto on 56 cells and 43,000 losses, on one core", duration(small.seconds), small.seconds <= 6)
    ratio = large.seconds / small.seconds
    yield verdict("Four times the cells", f"{ratio:.2f} times as long (at most 4.6)", ratio <= 4.6)


def intervals():
    for cells in (1, 4):
        for found in coverage.coverage(cells):
            text = ", ".join(f"{name} {value:.2%}" for name, value in found.items())
            yield verdict(f"200 seeds, {cells} cells", text, min(found["VaR covered"], found["ES covered"]) >= 0.9)


def flags():
    for cells in (7, 56):
        flagged, alarmed = validation.rates(cells, "sound", 200)
        text = f"{flagged:.1%} flagged, {alarmed:.1%} with an alarm"
        yield verdict(f"Validation of 200 sound histories of {cells} cells", text, flagged <= 0.1 and alarmed <= 0.01)
        for change in ("doubling", "crisis"):
            flagged, alarmed = validation.rates(cells, change, 20)
            print(f"       20 with a {change}: {flagged:.0%} flagged, {alarmed:.0%} with an alarm")


BENCHMARKS = {
    function.__name__: function
    for function in (
        *(losses, peers, tower, matching, fft, totals, copulas, vines, mle, auto, intervals, flags),
        *(tails.real_tails, tails.invented_banks, tails.false_alarms),
        *(
            commands.hundred_million,
            commands.rare_losses,
            commands.tower_run,
            commands.bank,
            commands.start_up,
            commands.million_rows,
        ),
        *(
            importance_sampling.time_to_precision,
            importance_sampling.sharp_intervals,
            importance_sampling.resampling_bias,
        ),
        *(release.demo, release.overnight),
        *(commands.million_ledger_rows, commands.paper, limits.billion, limits.second_worker, limits.many_tasks),
        *(many_workers.delivery, many_workers.busy_workers, many_workers.reduction, many_workers.serial_part),
        *(many_workers.sleeping_workers, many_workers.prediction),
    )
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    print(f"On {processor()}")
    verdicts = [met for name in names for met in BENCHMARKS[name]()]
    sys.exit(not all(verdicts))

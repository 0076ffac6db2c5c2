"""Sampling on one core, for each single loss."""

from pathlib import Path

import numpy as np

from benchmarks import baselines

DRAWS, MEAN, GH = 200_000, 100, (1e4, 1e4, 2, 0.2)
GH_SPEC = dict(zip("abgh", GH, strict=True), family="gh")
LOGNORMAL = {"family": "lognormal", "mu": 0, "sigma": 2}


def simulator(**keys):
    import ghdask

    if Path(ghdask.__file__).with_name("simulation").exists():
        from ghdask.aggregation.aggregate_laws import AggregateLaws
        from ghdask.fitting.calibration import calibrate
        from ghdask.simulation.simulator import Simulator
    else:  # The release that release.py unpacks.
        from ghdask.calibration.calibrate import calibrate
        from ghdask.model.aggregate_laws import AggregateLaws
        from ghdask.model.simulator import Simulator

    job = ghdask.Job(**keys)
    return Simulator(AggregateLaws(calibrate(job).model), job.seed)


def poisson_cell(mean, severity):
    return {"cell": {"frequency": {"family": "poisson", "mean": mean}, "severity": severity}}


def ghdask_gh():
    compiled = simulator(cells=poisson_cell(MEAN, GH_SPEC))
    return lambda: list(compiled.draw(0, DRAWS)[1]), DRAWS * MEAN


def numpy_gh():
    random = np.random.default_rng(1)
    return lambda: [baselines.gh_totals(random, DRAWS, MEAN, GH)], DRAWS * MEAN


def ghdask_lognormal():
    compiled = simulator(cells=poisson_cell(MEAN, LOGNORMAL))
    return lambda: list(compiled.draw(0, DRAWS)[1]), DRAWS * MEAN


def _busy_cell(sampling, draws):
    compiled = simulator(cells=poisson_cell(5000, GH_SPEC | {"threshold": 1e4}), sampling=sampling)
    return lambda: list(compiled.draw(0, draws)[1]), draws


def events():
    return _busy_cell("events", 8192)


def totals():
    return _busy_cell("totals", 2**19)


def ghdask_fft():
    from ghdask.aggregation.compound import Compound
    from ghdask.aggregation.totals import points_at
    from ghdask.distributions import as_frequency, as_law

    count = as_frequency({"family": "poisson", "mean": MEAN})
    return lambda: points_at([Compound(count, as_law(LOGNORMAL))], [0.999])[0].amount, 1


def random_bits():
    """The floor: the generator's words, stored in a buffer that stays in cache."""
    import numba

    from ghdask.sampling.lanes import lanewise
    from ghdask.sampling.streams import LANES, STRIDE, next_words

    @lanewise
    def store(state, out):
        for position, words in next_words(state):
            out[position] = words

    @numba.njit
    def fill(state, out, count):
        for i in range(0, count, STRIDE):
            store(((state, 0), (out, i & 511)))
        return out[0]

    state, out = np.arange(4 * LANES, dtype=np.uint64), np.empty(512, np.uint64)
    return lambda: fill(state, out, 10**8), 10**8

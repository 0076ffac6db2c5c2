"""Sampling on one core, for each single loss."""

import numpy as np

from benchmarks import baselines

DRAWS, MEAN, GH = 200_000, 100, (1e4, 1e4, 2, 0.2)
GH_SPEC = dict(zip("abgh", GH, strict=True), family="gh")
LOGNORMAL = {"family": "lognormal", "mu": 0, "sigma": 2}


def simulator(**keys):
    import ghdask
    from ghdask.model.exact import Exact
    from ghdask.model.simulator import Simulator
    from ghdask.workflows.resolve import resolve

    job = ghdask.Job(**keys)
    return Simulator(Exact(resolve(job).model), job.seed)


def poisson_cell(mean, severity):
    return {"cell": {"frequency": {"family": "poisson", "mean": mean}, "severity": severity}}


def ghdask_gh():
    compiled = simulator(cells=poisson_cell(MEAN, GH_SPEC))
    return lambda: np.median(compiled.draw(0, DRAWS)[1]), DRAWS * MEAN


def numpy_gh():
    random = np.random.default_rng(1)
    return lambda: np.median(baselines.gh_totals(random, DRAWS, MEAN, GH)), DRAWS * MEAN


def ghdask_lognormal():
    compiled = simulator(cells=poisson_cell(MEAN, LOGNORMAL))
    return lambda: np.median(compiled.draw(0, DRAWS)[1]), DRAWS * MEAN


def _busy_cell(sampling, draws):
    compiled = simulator(cells=poisson_cell(5000, GH_SPEC | {"threshold": 1e4}), sampling=sampling)
    return lambda: np.median(compiled.draw(0, draws)[1][0, :8192]), draws


def events():
    return _busy_cell("events", 8192)


def totals():
    return _busy_cell("totals", 2**19)


def ghdask_fft():
    from ghdask.aggregation import Part, computed_figures
    from ghdask.distributions import as_frequency, as_law

    count = as_frequency({"family": "poisson", "mean": MEAN})
    return lambda: computed_figures([Part(count, as_law(LOGNORMAL))], [0.999])[0].var[0], 1

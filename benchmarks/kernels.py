"""Sampling on one core, for each single loss."""

import numpy as np

from benchmarks import baselines

DRAWS, MEAN, GH = 200_000, 100, (1e4, 1e4, 2, 0.2)
GH_SPEC = dict(zip("abgh", GH, strict=True), family="gh")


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

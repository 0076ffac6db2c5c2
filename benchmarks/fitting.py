"""g-and-h maximum likelihood on 583 losses: the CPBP sample if GHDASK_DATA holds it, else synthetic ones."""

import csv
import math
import os
from pathlib import Path

import numpy as np

from benchmarks.baselines import gh_values

SOURCE = Path(os.environ.get("GHDASK_DATA", Path(__file__).parents[2] / "shared" / "data"), "unicredit.csv")


def sample():
    if not SOURCE.exists():
        return gh_values(np.random.default_rng(1).standard_normal(583), 1700, 2350, 1.85, 0.05)
    with SOURCE.open() as file:
        return np.array([float(row["loss"]) for row in csv.DictReader(file) if row["dataset"] == "CPBP2014"])


def ghdask_mle():
    import ghdask

    x = sample()
    return lambda: [ghdask.fit(x).loglik for _ in range(100)][-1], 100


def scipy_mle():
    from scipy.optimize import brentq, minimize

    x = sample()
    median, spread = np.median(x), np.subtract(*np.quantile(x, [0.75, 0.25]))
    y = ((x - median) / spread).tolist()

    def cost(point):
        a, b, g, h = point[0], math.exp(point[1]), point[2], point[3] ** 2
        total = 0.0
        for value in y:
            try:
                z = brentq(lambda z, v=value: a + b * math.expm1(g * z) / g * math.exp(h * z * z / 2) - v, -12, 12)
            except ValueError:  # Outside the support.
                return 1e9
            total += (1 + h) * z * z / 2 + math.log(b * (math.exp(g * z) + h * z * math.expm1(g * z) / g))
        return total + len(y) * math.log(spread * math.sqrt(2 * math.pi))

    return lambda: -minimize(cost, [0, -0.5, 1.5, 0.3], method="Nelder-Mead").fun, 1


def _auto(cells):
    """Synthetic g-and-h cells of unequal sizes, with 43,000 losses for every 56 of them."""
    from ghdask.fitting.auto.fit import fit_together
    from ghdask.fitting.auto.sample import Sample

    random = np.random.default_rng(1)
    shares = np.resize(np.geomspace(1, 60, 56), cells)
    samples = []
    for size in np.rint(shares / shares.sum() * 43_000 * cells / 56).astype(int):
        losses = gh_values(random.standard_normal(2 * size), 3e4, 4e4, random.uniform(1.1, 1.9), 0.1)
        samples.append(Sample(losses[losses > 1e4][:size], 1e4, rate=size / 10))
    return lambda: len(fit_together(samples)), 1


def auto_56():
    return _auto(56)


def auto_224():
    return _auto(224)

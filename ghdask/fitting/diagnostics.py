"""The points of a fit's QQ, mean-excess and Hill plots, thinned in the body and whole in the tail."""

import numpy as np

from ghdask.fitting.fit import Fit
from ghdask.fitting.tails import hill_curve
from ghdask.numerics import Floats


def tail_points(x: Floats) -> dict[str, Floats]:
    """For sorted values: the mean excess and Hill's estimate, from the k largest."""
    hill = hill_curve(x)
    k = np.unique(np.geomspace(min(3, x.size - 1), x.size - 1, 120).astype(int)) if x.size > 1 else np.empty(0, int)
    thresholds = x[::-1][k]
    mean_excess = np.cumsum(x[::-1])[k - 1] / k - thresholds
    return {
        "threshold": thresholds,
        "mean_excess": mean_excess,
        "k": k[k <= hill.size],
        "hill": hill[k[k <= hill.size] - 1],
    }


def diagnostics(fit: Fit) -> dict[str, Floats]:
    x, n = fit.losses, fit.losses.size
    ranks = n - np.unique(np.append(np.geomspace(1, n, 90), np.linspace(1, n, 40)).astype(int))
    return {"observed": x[ranks], "fitted": fit.distribution.ppf((ranks + 0.5) / n)} | tail_points(x)

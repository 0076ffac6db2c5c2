"""Kolmogorov-Smirnov and Anderson-Darling tests whose p-values allow for the fitted parameters."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ghdask.errors import InputError
from ghdask.fitting.fit import Fit
from ghdask.fitting.recipe import Recipe
from ghdask.numerics import Floats
from ghdask.sampling.streams import generator
from ghdask.specs import whole

T = TypeVar("T")


def statistics(fit: Fit) -> Floats:
    x, n = fit.losses, fit.losses.size
    below, above = fit.distribution.cdf(x), fit.distribution.sf(x)
    ranks = np.arange(1, n + 1)
    ks = np.abs(below - (ranks - 0.5) / n).max() + 0.5 / n
    # A loss equal to the threshold has F = 0, which would make AD infinite. Such losses are rounded
    # values, so they are spread evenly over the gap up to the next loss.
    tied = int(np.sum(x == fit.threshold)) if below[0] == 0 else 0
    if 0 < tied < n:
        below[:tied] = below[tied] * ranks[:tied] / (tied + 1)
    logs = np.log(np.maximum(below, 1e-300)) + np.log(np.maximum(above[::-1], 1e-300))
    return np.array([ks, -n - np.mean((2 * ranks - 1) * logs)])


def over_refits(fit: Fit, measure: Callable[[Fit], T], replications: int, seed: int) -> list[T]:
    """`measure` of each refit that succeeds. The caller reports how many did not."""
    results = []
    for number in range(whole("replications", replications, most=10**6)):
        try:
            results.append(measure(fit.simulated(generator(seed, "refit", fit.family, number))))
        except InputError:
            continue
    return results


def goodness(fit: Fit, replications: int, seed: int) -> dict[str, float]:
    if fit.estimator == "pot" and fit.family == "gpd":
        # The body is the data itself, so only the tail can misfit.
        at = fit.params["location"] + (fit.threshold or 0) * (fit.approach == "shifted")
        fit = Fit(fit.losses[fit.losses > at], Recipe("gpd", threshold=at), resampled=True)
    if math.isnan(fit.loglik):
        return dict.fromkeys(("ks", "ks_p", "ad", "ad_p"), math.nan) | {"failed_refits": 0}
    observed = statistics(fit)
    null = np.reshape(over_refits(fit, statistics, replications, seed), (-1, 2))
    p = (1 + (null >= observed).sum(axis=0)) / (1 + len(null)) if len(null) else np.full(2, np.nan)
    figures = dict(zip(("ks", "ad", "ks_p", "ad_p"), np.append(observed, p).tolist(), strict=True))
    return figures | {"failed_refits": replications - len(null)}

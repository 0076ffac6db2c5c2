"""What a fit says about the losses that were never recorded."""

import math
from functools import partial

import numpy as np

from ghdask.errors import InputError, RunError
from ghdask.fitting.fit import Fit
from ghdask.fitting.goodness import over_refits
from ghdask.specs import number, whole


def _figures(low: float, high: float, threshold: float | None, fit: Fit) -> tuple[float, float, float]:
    law = fit.ground_up
    share = float(law.cdf(high) - law.cdf(low))
    everything = fit.losses.size / (1.0 if threshold is None else float(law.sf(threshold)))
    total = everything * law.partial_moment(1, low, high)
    return everything * share, total / (everything * share) if share > 0 else math.nan, total


def predict(fit: Fit, low: float, high: float, replications: int, seed: int) -> dict[str, tuple[float, float, float]]:
    if fit.approach == "shifted" or fit.family in ("empirical", "spliced", "gpd"):
        raise InputError(
            f"a {fit.approach} {fit.family} fit says that no loss lies below the threshold, so it predicts none; "
            "use the truncated approach with another family"
        )
    figures = partial(_figures, number("low", low), number("high", high, above=low), fit.threshold)
    estimates = figures(fit)
    refits = np.array(over_refits(fit, figures, whole("replications", replications, least=39), seed))
    if len(refits) < replications:
        raise RunError(f"{replications - len(refits)} of {replications} refits failed, so there is no honest interval")
    intervals = []
    for column in refits.T:
        # The mean is undefined in a refit that puts no loss in the range.
        defined = column[~np.isnan(column)]
        intervals.append(np.quantile(defined, [0.025, 0.975]).tolist() if defined.size else [math.nan] * 2)
    return {
        name: (e, lo, hi) for name, e, (lo, hi) in zip(("count", "mean", "total"), estimates, intervals, strict=True)
    }

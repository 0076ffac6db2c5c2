"""What replications say of a figure: its percentile interval, and the predictive VaR.

The predictive VaR is the quantile of the annual loss when the model itself is drawn from the posterior. It solves
mean(P_r(total > x)) = 1 - level over the replications r, and is usually above the fitted VaR, which is that of one law.
Each replication gives its VaR on a ladder of levels, from which P_r is read.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np

from ghdask.engine.replications import Replicated
from ghdask.notes import Note, warning
from ghdask.numerics import Floats
from ghdask.results.rows import Spread

NO_SPREAD = Spread(math.nan, math.nan, math.nan, math.nan)
# With fewer, no replication lies outside the 95% interval.
_ENOUGH_REPLICATIONS = 40


def spread(values: Floats) -> Spread:
    """With the 95% percentile interval, over the replications that have a value."""
    x = values[~np.isnan(values)]
    if x.size < 2:
        return NO_SPREAD
    low, high = np.quantile(x, [0.025, 0.975], method="inverted_cdf").tolist()
    with np.errstate(invalid="ignore", over="ignore"):
        se = float(x.std(ddof=1)) if np.isfinite(x).all() else math.inf
        return Spread(float(x.mean()), se, low, high)


def replication_notes(replicated: Replicated) -> list[Note]:
    if replicated.succeeded >= _ENOUGH_REPLICATIONS:
        return replicated.notes
    text = (
        f"with {replicated.succeeded} bootstrap replications the ends of a 95% interval are only the extremes; "
        "use 200 or more"
    )
    return [*replicated.notes, warning("few-replications", text)]


def ladder(levels: Sequence[float]) -> list[float]:
    """Levels whose tail probabilities step by about three, to thirty times beyond the highest level."""
    farthest = max((1 - max(levels)) / 30, 1e-8)
    steps = range(math.ceil(-math.log10(farthest)) + 1)
    tails = [multiple / 10**power for power in steps for multiple in (0.3, 0.1)]
    return sorted({*levels, *(round(1 - tail, 12) for tail in tails if tail >= 0.9 * farthest)})


def exceedance_of(levels: Sequence[float], var: Floats) -> Callable[[float], float]:
    """P(total > amount), from VaR at rising levels. ln P is taken as linear in ln amount, beyond the ends too."""
    usable = np.flatnonzero(np.isfinite(var) & (var > 0))
    # Of equal VaRs, as at the largest of a few draws, the first has the right level.
    distinct, firsts = np.unique(var[usable], return_index=True)
    amounts, log_tails = distinct.tolist(), np.log1p(-np.array(levels))[usable[firsts]].tolist()

    def exceedance(amount: float) -> float:
        if len(amounts) < 2:
            return math.exp(log_tails[0]) if amounts and amount < amounts[0] else 0.0
        after = min(max(bisect_left(amounts, amount), 1), len(amounts) - 1)
        slope = (log_tails[after] - log_tails[after - 1]) / math.log(amounts[after] / amounts[after - 1])
        log_tail = log_tails[after] + slope * math.log(amount / amounts[after])
        # Below the lowest positive VaR, the chance is at most that of the level before, whose VaR is zero.
        most = 1 - levels[usable[0] - 1] if usable[0] else 1.0
        return min(math.exp(min(log_tail, 0.0)), most)

    return exceedance


def predictive_var(level: float, levels: Sequence[float], var: Floats) -> float:
    """From var[replication, place in `levels`], one of which is `level`."""
    from scipy.optimize import brentq

    at_level = var[:, list(levels).index(level)]
    positive = at_level[at_level > 0]
    if not positive.size:
        return float(np.median(at_level))

    exceedances = [exceedance_of(levels, row) for row in var]

    def excess_chance(log_amount: float) -> float:
        return float(np.mean([exceedance(math.exp(log_amount)) for exceedance in exceedances])) - (1 - level)

    # The mixture's quantile lies among the replications' own.
    low, high = math.log(positive.min()), math.log(positive.max())
    if excess_chance(low) <= 0:
        return float(at_level.min())
    if excess_chance(high) >= 0:
        return float(positive.max())
    return math.exp(brentq(excess_chance, low, high, xtol=1e-9))

"""Where a cell's tail may start, and how much each start counts.

Averaging over thresholds follows Northrop, Attalides and Jonathan (2017, Applied Statistics 66). They weigh each by
how well it predicts. Here the weights are fixed beforehand, and a start whose fit the record rejects passes its weight
to the higher ones. The starts, the test and its limits are our own.
"""

import math
from collections.abc import Sequence

import numpy as np

from ghdask.fitting.auto.bands import Grouped
from ghdask.fitting.auto.importance_sampling import Particles, log_weights_of_all, normalised
from ghdask.fitting.auto.pooling import strata
from ghdask.fitting.auto.sample import Tail, boundaries
from ghdask.job.schema import TailStart
from ghdask.numerics import Floats, Ints

# A rung is one start for each cell. The first is the threshold, and the last two serve only if others are rejected.
PRIOR_WEIGHTS = np.array([0.6, 0.15, 0.25, 0, 0])
# What a rejected start loses goes to the higher rungs in these proportions. The last is a last resort.
_PASSED_UP = np.array([0, 1, 1, 0.3, 0])
# A tail is fitted to no fewer losses than this, unless the cell has no more.
FEWEST_IN_A_TAIL = 12
# A start keeps its whole weight up to the first misfit, and has none from the second.
_ACCEPTED, _REJECTED = 0.9, 1.7
# A count of more losses than this lies in the body, where a misfit says less of the tail and counts half.
_IN_THE_TAIL = 45
# Fewer losses than this say too little of how fast a tail ends.
_FEWEST_SPACINGS = 8


def _losses_by_rung(count: int) -> list[float]:
    """Above the threshold. They lie between n and k = max(30, 2 sqrt(n)) on a logarithmic scale, and then beyond k."""
    few = max(30, 2 * math.sqrt(count))
    lower, upper = (count * (few / count) ** way for way in (0.45, 0.9)) if count else (0, 0)
    return [max(kept, FEWEST_IN_A_TAIL) for kept in (lower, upper, upper / 3, upper / 9)]


def ladder(whole: Tail, tail_start: TailStart) -> list[Tail]:
    """A cell's tail at each rung. A start that the job gives serves for them all."""
    exact = whole.exact_losses
    if tail_start != "auto":
        start = whole.start if tail_start == "threshold" else max(tail_start, whole.start)
        has_enough = np.sum(exact > start) >= FEWEST_IN_A_TAIL
        return [whole.above(start) if has_enough else whole] * PRIOR_WEIGHTS.size
    # A start lies between two amounts, so it cuts through no rounded amount and no tariff.
    amounts, counts_above = boundaries(exact)
    usable = counts_above >= FEWEST_IN_A_TAIL
    starts, counts = np.append(whole.start, amounts[usable]), np.append(max(exact.size, 1), counts_above[usable])
    nearest = [np.abs(np.log(counts / kept)).argmin() for kept in _losses_by_rung(exact.size)]
    return [whole, *(whole.above(float(starts[place])) for place in nearest)]


def _count_gaps(cells: Grouped, weights: Floats, steps: Floats) -> Floats:
    """[cell, band]: of the number of losses beyond the band's upper edge.

    The observed number is an effective one, from Greenwood's variance of the life table, so that it allows for
    truncation, censoring and the bands' weights.
    """
    is_used = cells.beyond > 0
    at_risk = np.where(is_used, cells.inside + cells.beyond, 1.0)
    beyond = np.where(is_used, cells.beyond, 1.0)
    observed_share = np.cumprod(beyond / at_risk, axis=1)
    expected_share = np.einsum("cp,cpb->cb", weights, np.exp(-np.cumsum(steps * is_used[:, None], axis=2)))
    variance = np.cumsum(1 / beyond - 1 / at_risk, axis=1) + 1 / at_risk.max(axis=1, keepdims=True)
    return is_used * (np.sqrt(expected_share / observed_share) - 1) / np.sqrt(variance)


def _spacing_gaps(cells: Grouped, weights: Floats, steps: Floats) -> Floats:
    """[cell, band]: of the number of losses that end in this band or a later one, given those at risk in each.

    It is negative where they end sooner than the fit expects, so that its tail is too heavy.
    """
    expected = (cells.inside + cells.beyond) * np.einsum("cp,cpb->cb", weights, -np.expm1(-steps))
    expected_on, observed_on = (np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] for counts in (expected, cells.inside))
    return (observed_on >= _FEWEST_SPACINGS) * (np.sqrt(np.maximum(expected_on, 0)) - np.sqrt(observed_on))


def misfits(whole: Grouped, censored: Grouped, particles: Sequence[Particles]) -> Floats:
    """By cell, the largest gap sqrt(expected) - sqrt(observed) of any count. A Poisson count's has a deviation of 1/2.

    `particles` were fitted with the largest losses `censored`. Those losses count only against too heavy a tail, so
    one that grows can only give more weight to a heavy one.
    """
    weights = normalised(log_weights_of_all(particles))
    steps = np.diff(np.concatenate([own.hazards for own in particles], axis=1), prepend=0.0)
    count_gaps = np.abs(_count_gaps(censored, weights, steps)) / np.where(censored.beyond > _IN_THE_TAIL, 2, 1)
    return np.maximum(count_gaps, -_spacing_gaps(whole, weights, steps)).max(axis=1)


def acceptance(misfit: Floats) -> Floats:
    """The share of its weight that a start keeps. It falls gradually, so that capital does not jump."""
    return np.clip((_REJECTED - misfit) / (_REJECTED - _ACCEPTED), 0, 1)


def _shares_above(rung: int) -> Floats:
    """By rung, of the weight that this one loses."""
    shares = np.where(np.arange(_PASSED_UP.size) > rung, _PASSED_UP, 0.0)
    if not shares.any():
        shares[rung + 1] = 1.0
    return shares / shares.sum()


def start_weights(accepted: Floats) -> Floats:
    """Of one cell, from its acceptance at each rung. The highest rung keeps all that reaches it."""
    weights = PRIOR_WEIGHTS.copy()
    for rung in range(weights.size - 1):
        weights += weights[rung] * (1 - accepted[rung]) * _shares_above(rung)
        weights[rung] *= accepted[rung]
    return weights


def drawn_rungs(accepted: Floats, count: int) -> Ints:
    """[cell, draw], from accepted[cell, rung].

    All the cells begin a draw on the same rung, since their bodies may well bend their tails alike. A cell then moves
    up for as long as its start is rejected.
    """
    random = np.random.default_rng(1)
    first = np.searchsorted(np.cumsum(PRIOR_WEIGHTS), strata(count, random))
    rungs = np.tile(first, (len(accepted), 1))
    for rung in range(PRIOR_WEIGHTS.size - 1):
        moves = (rungs == rung) & (strata(count, random) > accepted[:, rung, None])
        rungs = np.where(moves, np.searchsorted(np.cumsum(_shares_above(rung)), strata(count, random)), rungs)
    return rungs

"""A cell's losses above a start, counted into twenty bands, and their likelihood.

Grouping loses almost nothing of a tail, and makes the work independent of the number of losses and of their order. If
d_j losses end in band j and s_j go beyond it, and the cumulative hazard rises by D_j across it, then

    ln L = sum over the bands of  d_j ln(1 - exp(-D_j)) - s_j D_j.

This is the likelihood of a life table, so it serves left-truncated and right-censored losses too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ghdask.fitting.auto.sample import Tail, boundaries
from ghdask.numerics import Floats

BANDS = 20
# Our own safeguard: no family is exactly right, so a band with n losses at risk has the weight 1 / (1 + n / this).
# Otherwise the many small losses of a large cell would dictate its tail.
MOST_AT_RISK = 5000
# The first band holds about this share of the losses.
_FIRST_SHARE = 0.1
# It also reaches this share of the upper quartile's excess, so that a lump just above the start is not resolved.
_LEAST_FIRST_EDGE = 0.1
# The largest loss has a band of its own, from this much of its excess below it to as much above.
_ABOUT_THE_LARGEST = 0.05
# So many of the largest losses take no part in judging a start, or in placing the importance sampler's points.
LARGEST_FEW = 4


def edges_of_equal_width(tail: Tail) -> Floats:
    """Upper edges, evenly spaced in the logarithm of the excess from its tenth percentile to the largest."""
    positive = tail.positive_excesses
    lowest = np.log(positive[positive.size // 10])
    highest = np.log(positive[-1])
    # Both lie in the middle of a band, so rounding cannot move them to another. The least width keeps a few
    # close losses from making the bands narrow.
    width = max((highest - lowest) / (BANDS - 2), 0.3 / np.sqrt(positive.size))
    return np.exp(highest + width * (np.arange(1 - BANDS, 1) + 0.5))


def edges_between_losses(tail: Tail) -> Floats:
    """Upper edges halfway between neighbouring amounts, at ranks that are evenly spaced on the logit scale.

    No edge cuts through a rounded amount, and no loss changes its band until it passes another loss.
    """
    exact = tail.exact_losses
    if not np.any(exact > tail.start):
        exact = tail.losses
    largest = exact[-1] - tail.start
    below_largest, above_largest = largest * (1 - _ABOUT_THE_LARGEST), largest * (1 + _ABOUT_THE_LARGEST)
    amounts, counts_above = boundaries(exact)
    if not amounts.size:
        return np.append(np.full(BANDS - 1, below_largest), above_largest)
    shares = expit(np.linspace(logit(1 - _FIRST_SHARE), logit(0.8 / exact.size), BANDS - 2))
    places = np.abs(np.log(counts_above / (exact.size * shares[:, None]))).argmin(axis=1)
    upper_quartile = exact[3 * (exact.size - 1) // 4] - tail.start
    first_place = min(np.searchsorted(amounts - tail.start, _LEAST_FIRST_EDGE * upper_quartile), amounts.size - 1)
    edges = amounts[np.maximum(places, first_place)] - tail.start
    return np.append(edges, [max(edges[-1], below_largest), above_largest])


@dataclass(frozen=True)
class Grouped:
    """Arrays by [cell] or [cell, band]. Losses beyond a band's upper edge survive it."""

    threshold: Floats
    # The observed median excess; NaN for a cell without any.
    median_excess: Floats
    upper_edges: Floats
    inside: Floats
    beyond: Floats

    @classmethod
    def of(cls, tails: Sequence[Tail], edges_of: Callable[[Tail], Floats]) -> "Grouped":
        rows = [(tail.start, *_grouped(tail, edges_of)) for tail in tails]
        return cls(*(np.array(column, dtype=float) for column in zip(*rows, strict=True)))

    def cells(self, chosen: np.ndarray | slice) -> "Grouped":
        return Grouped(*(column[chosen] for column in vars(self).values()))

    def log_likelihood(self, hazard: Floats) -> Floats:
        """[cell, law], from hazard[cell, law, band] at the upper edges: a binomial for each band in turn."""
        step = np.diff(hazard, prepend=0.0)
        log_chance_inside = np.log(np.maximum(-np.expm1(-step), 1e-300))
        return np.sum(self.inside[:, None] * log_chance_inside - self.beyond[:, None] * step, axis=-1)

    def split_at_the_largest(self) -> tuple["Grouped", "Grouped"]:
        """The losses with the largest few censored, and what their amounts add. The likelihoods add up to the whole."""
        in_later_bands = np.cumsum(self.inside[:, ::-1], axis=1)[:, ::-1] - self.inside
        is_early = in_later_bands > LARGEST_FEW - 0.5
        return self._only(is_early), self._only(~is_early)

    def _only(self, bands: np.ndarray) -> "Grouped":
        return replace(self, inside=self.inside * bands, beyond=self.beyond * bands)


def _counts(tail: Tail, upper_edges: Floats) -> tuple[Floats, Floats]:
    """The losses at risk in each band, and those that survive it.

    A loss takes part only in the bands that lie wholly between its threshold and its limit. That amounts to a higher
    threshold and a lower limit, so it loses a little information and adds no bias.
    """
    excess = tail.losses - tail.start
    if tail.scheme is None:
        beyond = (excess.size - np.searchsorted(excess, upper_edges, side="right")).astype(float)
        return np.append(excess.size, beyond[:-1]), beyond
    thresholds, limits = tail.scheme.thresholds - tail.start, tail.scheme.limits - tail.start
    lower_edges = np.append(0.0, upper_edges[:-1])
    at_risk, beyond = np.zeros((2, BANDS))
    for band, (lower, upper) in enumerate(zip(lower_edges, upper_edges, strict=True)):
        observed = excess[(thresholds <= lower) & (limits > upper)]
        at_risk[band] = np.sum(observed > lower) if band else observed.size
        beyond[band] = np.sum(observed > upper)
    return at_risk, beyond


def _grouped(tail: Tail, edges_of: Callable[[Tail], Floats]) -> tuple[float, Floats, Floats, Floats]:
    if not tail.positive_excesses.size:
        return math.nan, np.ones(BANDS), np.zeros(BANDS), np.zeros(BANDS)
    upper_edges = edges_of(tail)
    at_risk, beyond = _counts(tail, upper_edges)
    weight = 1 / (1 + at_risk / MOST_AT_RISK)
    return float(np.median(tail.positive_excesses)), upper_edges, weight * (at_risk - beyond), weight * beyond

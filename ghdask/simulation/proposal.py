"""The proposal of importance sampling, how it is learnt, and the weights of its draws.

A *source* is one kind of uniform: a cell's total or count, its single losses, or a shock's count or losses. The share
a[s, b] of the draws put one uniform of source s below the tail probability r[b], and draw all else from its true law
given that. The share a0 is left plain. Against the model, this mixture has the density

    q = a0 + the sum over s and b of a[s, b] 1(u[s] < r[b]) / r[b],

and a draw's weight is 1 / q. It depends on where the uniforms fell, not on which was picked, and is at most 1 / a0.

- The mixture: Arbenz, Cambou and Hofert (2015), "An importance sampling approach for copula models in insurance",
  arXiv:1403.4291.
- The plain share: Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions",
  Technometrics 37.
- Learning the shares: Kleiss and Pittau (1994), "Weight optimization in multichannel Monte Carlo", Computer Physics
  Communications 83.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghdask.copulas.copula import Forced
from ghdask.numerics import Floats, Ints, Words, inlined, kernel
from ghdask.sampling.streams import event_tails

# Rung b is the upper tail of probability RUNGS[b]: 1/2, 3/8, 1/4, 3/16 and so on, two to an octave.
RUNG_COUNT = 88
RUNGS = np.ldexp(np.tile([1.0, 0.75], RUNG_COUNT // 2), -1 - np.arange(RUNG_COUNT) // 2)
# A bin lies between a rung and the next.
_WIDTHS = RUNGS - np.append(RUNGS[1:], 0.0)
# What is learnt is mixed with these shares of plain draws and of the first guess, which see whatever it missed.
_PLAIN, _GUESSED = 0.08, 0.1
STEPS = 25
_HALF = int(np.float64(0.5).view(np.int64))


@dataclass(frozen=True, eq=False)
class Proposal:
    """shares[source, rung] of the draws have one uniform of that source below that rung. The rest are plain."""

    shares: Floats

    @classmethod
    def guessed(cls, ranges: list[tuple[float, float]], plain: float = 0.25) -> "Proposal":
        """Each source evenly over the rungs between its two tail probabilities."""
        highest, lowest = np.array(ranges).T[:, :, None]
        inside = (np.maximum(highest, RUNGS[-1]) >= RUNGS) & (np.minimum(lowest, highest / 2) <= RUNGS)
        return cls((1 - plain) * inside / inside.sum())

    @cached_property
    def densities(self) -> Floats:
        """[source, bin]: against the model. The first column is for the lower half, which is never picked."""
        return np.pad(np.cumsum(self.shares / RUNGS, axis=1), [(0, 0), (1, 0)])

    @cached_property
    def _ends(self) -> Floats:
        """Of each source's each bin, when all are laid end to end in [0, 1]."""
        return np.cumsum(self.densities[:, 1:] * _WIDTHS)

    @property
    def plain(self) -> float:
        return 1 - float(self._ends[-1])

    def picks(self, places: Floats) -> tuple[list[slice], Floats]:
        """From rising places in [0, 1]: each source's draws, and the tail of each draw's picked uniform."""
        starts = np.append(0.0, self._ends)
        counts = np.diff(np.searchsorted(places, starts))
        bins = np.repeat(np.arange(counts.size), counts)
        along = (places[: bins.size] - starts[bins]) / (starts[bins + 1] - starts[bins])
        rungs = bins % RUNG_COUNT
        tails = np.full(places.size, 0.5)
        tails[: bins.size] = np.maximum(RUNGS[rungs] - along * _WIDTHS[rungs], 2.0**-64)
        edges = np.append(0, np.cumsum(counts)[RUNG_COUNT - 1 :: RUNG_COUNT]).tolist()
        return list(map(slice, edges[:-1], edges[1:])), tails


@kernel
def _improve(shares: Floats, rungs: Floats, bins: Ints, factors: Floats, costs: Floats, steps: int) -> None:
    """Lower the sum of cost / density over some draws, by Kleiss and Pittau's multiplicative steps."""
    sources, count = shares.shape
    plain = 1 - shares.sum()
    densities = np.zeros((sources, count + 1))
    for _ in range(steps):
        for s in range(sources):
            for b in range(count):
                densities[s, b + 1] = densities[s, b] + shares[s, b] / rungs[b]
        mixed = np.full(costs.size, plain)
        for s in range(sources):
            for i in range(costs.size):
                mixed[i] += factors[s, i] * densities[s, bins[s, i]]
        gains = costs / (mixed * mixed)
        plain *= np.sqrt(gains.sum())
        for s in range(sources):
            in_bin = np.zeros(count + 1)
            for i in range(costs.size):
                in_bin[bins[s, i]] += gains[i] * factors[s, i]
            below = 0.0
            for b in range(count - 1, -1, -1):
                below += in_bin[b + 1]
                shares[s, b] *= np.sqrt(below / rungs[b])
        whole = plain + shares.sum()
        plain /= whole
        shares *= 1 / whole


def learnt(guess: Proposal, bins: Ints, factors: Floats, costs: Floats, steps: int = STEPS) -> Proposal:
    """The proposal that so many steps take towards the least second moment on a trial's draws.

    bins[source, draw] is that of the source's farthest uniform, and factors[source, draw] its part in the density.
    A draw's cost is its weight in the trial times the square of what is to be averaged.
    """
    draws = np.flatnonzero(costs)
    if not draws.size:
        return guess
    shares = guess.shares.copy()
    _improve(shares, RUNGS, bins.take(draws, axis=1), factors.take(draws, axis=1), costs[draws] / costs.max(), steps)
    return Proposal((1 - _PLAIN - _GUESSED) * shares + _GUESSED * guess.shares)


@inlined
def _bin(bits: int) -> int:
    """From a signed tail's bits: its exponent and first binary digit count the rungs above it."""
    rung = min(max((_HALF - bits) >> 51, 0), RUNG_COUNT - 1)
    return rung + 1 if bits > 0 else 0


@kernel
def _add_draws(bits: Ints, densities: Floats, factor: float, out: Floats, farthest: Ints) -> None:
    """All but `out` are by source. `farthest` may have no draws."""
    bins = np.empty(out.size, np.uint64)
    for source in range(len(bits)):
        # In a loop of their own, the bins vectorise.
        for i in range(out.size):
            bins[i] = _bin(bits[source, i])
        scaled = factor * densities[source]
        for i in range(out.size):
            out[i] += scaled[bins[i]]
        for i in range(farthest.shape[1]):
            farthest[source, i] = max(farthest[source, i], np.int64(bins[i]))


@kernel
def _add_events(bits: Ints, counts: Ints, densities: Floats, factors: Floats, out: Floats, farthest: Ints) -> None:
    first = 0
    for i in range(counts.size):
        density = 0.0
        deepest = 0
        for event in range(first, first + counts[i]):
            own = _bin(bits[np.uint64(event)])
            density += densities[np.uint64(own)]
            deepest = max(deepest, own)
        out[i] += factors[i] * density
        if farthest.size:
            farthest[i] = deepest
        first += counts[i]


def as_uniforms(tails: Floats) -> Floats:
    return np.where(tails > 0, tails, 1 + tails)


class ImportanceDraws:
    """The picks are stratified, so each source and each bin gets its share of the draws almost exactly."""

    def __init__(
        self, proposal: Proposal, key: Words, block: int, part: int, size: int, learning: bool = False
    ) -> None:
        self._proposal = proposal
        self.size = size
        places = (np.arange(size) + as_uniforms(event_tails(key, block, part, np.empty(size)))) / size
        self.picked, self.tails = proposal.picks(places)
        self._density = np.full(size, proposal.plain)
        # Whatever else the weights are multiplied by.
        self.corrections = np.ones(size)
        # For `learnt`; empty unless that is to be called.
        shape = (len(self.picked), size if learning else 0)
        self.bins = np.zeros(shape, np.int64)
        self.factors = np.zeros(shape)

    def forced(self, first: int, count: int) -> Forced:
        """For some sources that follow one another."""
        return Forced(self.picked[first : first + count], self.tails)

    def observe(self, first: int, tails: Floats, among: int) -> None:
        """tails[source, draw], for sources from `first` on. Any of `among` alike could have been the picked uniform."""
        sources = slice(first, first + len(tails))
        _add_draws(
            tails.view(np.int64), self._proposal.densities[sources], 1 / among, self._density, self.bins[sources]
        )
        self.factors[sources] = 1 / among

    def observe_events(self, source: int, tails: Floats, counts: Ints, chance_of_any: float | None) -> None:
        """A uniform for each event. Picked draws were made to have an event, unless `chance_of_any` is None."""
        factors = 1 / (np.maximum(counts, 1) * (chance_of_any or 1.0))
        _add_events(
            tails.view(np.int64), counts, self._proposal.densities[source], factors, self._density, self.bins[source]
        )
        if self.factors.size:
            self.factors[source] = factors
        if chance_of_any is None:  # A picked draw without events is a plain one.
            self._density[counts == 0] += np.sum(self._proposal.shares[source])

    def weights(self) -> Floats:
        return self.corrections / self._density

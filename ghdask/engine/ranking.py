"""Exact order statistics from one look at each block, in memory that grows as the square root of the items.

Among m of n items in random order, the number below the r-th smallest of all is hypergeometric, with the mean m r / n.
So a summary of m items keeps only a window of its own order statistics about that rank, and counts the rest. As
summaries merge, the window narrows. That is the one-pass selection of Munro and Paterson (1980), "Selection and sorting
with limited storage", Theoretical Computer Science 12, done on blocks.

A window remembers the nearest items that it dropped. So a miss shows, and costs a further pass but never exactness.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ghdask.engine.store import Read, Series
from ghdask.numerics import Floats

# A window misses on either side with a chance of about exp(-SURETY), 1e-11. A large run has a million of them.
SURETY = 25.0


@dataclass(frozen=True)
class _Window:
    # [series, item], in rising order.
    values: Floats
    # How many items of each series were dropped below these.
    below: int
    # By series: the largest item that was dropped below, and the smallest that was dropped above.
    floor: Floats
    ceiling: Floats

    def cut(self, start: int, stop: int) -> "_Window":
        """Without the items outside these places, which count from the smallest of all that it has seen."""
        width = self.values.shape[1]
        first = min(max(start - self.below, 0), width)
        last = min(max(stop - self.below, first), width)
        floor = np.maximum(self.floor, self.values[:, first - 1]) if first else self.floor
        ceiling = np.minimum(self.ceiling, self.values[:, last]) if last < width else self.ceiling
        return _Window(self.values[:, first:last].copy(), self.below + first, floor, ceiling)

    @classmethod
    def joined(cls, windows: Sequence["_Window"]) -> "_Window":
        return cls(
            np.sort(np.hstack([window.values for window in windows])),
            sum(window.below for window in windows),
            np.max([window.floor for window in windows], axis=0),
            np.min([window.ceiling for window in windows], axis=0),
        )

    def at(self, rank: int) -> Floats | None:
        """None unless it is sure for every series."""
        place = rank - 1 - self.below
        if not 0 <= place < self.values.shape[1]:
            return None
        values = self.values[:, place]
        is_sure = np.all((self.floor <= values) & (values <= self.ceiling))
        # Sorting leaves 0.0 and -0.0 in any order, and adding zero makes them one.
        return values + 0.0 if is_sure else None


@dataclass(frozen=True)
class Windows:
    """The summary of `count` items of each series."""

    count: int
    windows: list[_Window]


@dataclass(frozen=True)
class Ranking:
    """The reduction to some order statistics of series of `size` items. The ranks rise, and count from 1."""

    series: list[Series]
    ranks: list[int]
    size: int
    surety: float = SURETY

    def _margin(self, rank: int, count: int, unseen_share: float) -> float:
        """Bernstein's bound on how far the number of items below this rank is from its mean."""
        share = rank / self.size
        variance = count * share * (1 - share) * unseen_share
        return self.surety / 3 + math.sqrt(self.surety**2 / 9 + 2 * self.surety * variance) + 1

    @cached_property
    def _groups(self) -> list[list[int]]:
        """Ranks that are so close that they share a window, as VaR's does with those of its interval."""
        groups = [[self.ranks[0]]]
        for rank in self.ranks[1:]:
            if rank - groups[-1][-1] > self._margin(rank, self.size, 1.0):
                groups.append([])
            groups[-1].append(rank)
        return groups

    def _places(self, count: int) -> list[tuple[int, int]]:
        """Where each window starts and stops among so many items."""
        seen = count / self.size
        places = []
        for group in self._groups:
            start = seen * group[0] - self._margin(group[0], count, 1 - seen)
            stop = seen * group[-1] + self._margin(group[-1], count, 1 - seen)
            places.append((max(math.floor(start), 0), math.ceil(stop)))
        return places

    def summarise(self, read: Read) -> Windows:
        first = read(*self.series[0])
        places = self._places(first.size)
        # One item below the lowest window is sorted too, to be its floor.
        below = max(min(start for start, _ in places) - 1, 0)
        all_series = itertools.chain([first], itertools.starmap(read, self.series[1:]))
        tails = [np.sort(np.partition(values, below)[below:]) for values in all_series]
        open_end = np.full(len(tails), np.inf)
        whole = _Window(np.array(tails), below, -open_end, open_end)
        return Windows(first.size, [whole.cut(*place) for place in places])

    def merge(self, summaries: list[Windows]) -> Windows:
        count = sum(summary.count for summary in summaries)
        by_group = zip(*(summary.windows for summary in summaries), strict=True)
        joined = zip(map(_Window.joined, by_group), self._places(count), strict=True)
        return Windows(count, [window.cut(*place) for window, place in joined])

    def values(self, summary: Windows) -> Floats | None:
        """[series, rank], from the summary of all the items. None if a window missed."""
        assert summary.count == self.size
        columns = []
        for group, window in zip(self._groups, summary.windows, strict=True):
            for rank in group:
                column = window.at(rank)
                if column is None:
                    return None
                columns.append(column)
        return np.column_stack(columns)

    @property
    def keeps_everything(self) -> bool:
        return self._margin(self.ranks[0], 0, 0.0) > self.size

    def widened(self) -> "Ranking":
        """With windows at least four times as wide."""
        return replace(self, surety=16 * self.surety)

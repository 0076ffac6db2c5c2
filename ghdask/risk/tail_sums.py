"""The sums over draws that ES and the allocation need, one row for each fixed-length block."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ghdask.aggregation.atoms import snapped
from ghdask.numerics import Floats, Ints, kernel
from ghdask.sampling.streams import BLOCK

# The first six quantities of a series are its own: the sums of its excess (x - VaR)+, its deficit (VaR - x)+
# and its layer (min(x, cap) - VaR)+, and of their squares.
EXCESS, EXCESS_SQUARED, DEFICIT, DEFICIT_SQUARED, LAYER, LAYER_SQUARED = range(6)
# From here on they concern the total's tail, and are counted from this place.
JOINT = 6
# For the total: its excess less the cells' controls, and the number of draws above and at its VaR.
RESIDUAL, RESIDUAL_SQUARED, ABOVE, TIED = range(4)
# For a cell: its weighted loss in the draws above and at the total's VaR, its control, and the square of its
# control in the draws that are not above.
IN_TAIL, IN_TIE, CONTROL, STRAY_CONTROL_SQUARED = range(4)
# The rest serve the allocation alone. For the total: the number of draws in a window about its VaR, and
# their offsets from VaR in units of the window's reach.
IN_WINDOW, OFFSET, OFFSET_SQUARED = range(4, 7)
# For a cell: its weighted loss in that window; the same above the total's VaR, capped at its retention; and at VaR.
NEAR, NEAR_SQUARED, NEAR_BY_OFFSET, CAPPED, CAPPED_SQUARED, TIE_SQUARED = range(4, 10)
_JOINT_QUANTITIES = 10


@kernel
def _series_sums(x: Floats, var: Floats, with_deficit: bool, cap: float) -> Floats:
    """[block, level, quantity]: a series' own sums. The deficit is summed only if asked for."""
    sums = np.zeros((-(-x.size // BLOCK), var.size, JOINT))
    upper, floor = np.empty(BLOCK), var.min()
    for block in range(len(sums)):
        values = x[block * BLOCK : (block + 1) * BLOCK]
        # Gather the values above the lowest VaR without a branch, which would be mispredicted.
        count = 0
        for i in range(values.size):
            upper[np.uint64(count)] = values[i]
            count += values[i] > floor
        for level in range(var.size):
            first = second = 0.0
            for i in range(count):
                excess = max(upper[i] - var[level], 0.0)
                first, second = first + excess, second + excess * excess
            sums[block, level, EXCESS], sums[block, level, EXCESS_SQUARED] = first, second
            first = second = 0.0
            for i in range(count if cap < np.inf else 0):
                layer = max(min(upper[i], cap) - var[level], 0.0)
                first, second = first + layer, second + layer * layer
            sums[block, level, LAYER], sums[block, level, LAYER_SQUARED] = first, second
            first = second = 0.0
            for i in range(values.size if with_deficit else 0):
                deficit = max(var[level] - values[i], 0.0)
                first, second = first + deficit, second + deficit * deficit
            sums[block, level, DEFICIT], sums[block, level, DEFICIT_SQUARED] = first, second
    return sums


@kernel
def _add_control(
    x: Floats, weight: float, retentions: Floats, total: Floats, var: Floats, control: Floats, sums: Floats
) -> None:
    floor = retentions.min()
    for i in range(x.size):
        if weight * x[i] > floor:
            for level in range(var.size):
                excess = max(weight * x[i] - retentions[level], 0.0)
                control[level, i] += excess
                sums[i // BLOCK, level, CONTROL] += excess
                if total[i] <= var[level]:
                    sums[i // BLOCK, level, STRAY_CONTROL_SQUARED] += excess * excess


@kernel
def _add_residuals(total: Floats, var: Floats, control: Floats, sums: Floats) -> None:
    for level in range(var.size):
        for i in range(total.size):
            if total[i] >= var[level] or control[level, i] != 0:
                residual = max(total[i] - var[level], 0.0) - control[level, i]
                sums[i // BLOCK, level, RESIDUAL] += residual
                sums[i // BLOCK, level, RESIDUAL_SQUARED] += residual * residual
                sums[i // BLOCK, level, ABOVE] += total[i] > var[level]
                sums[i // BLOCK, level, TIED] += total[i] == var[level]


class _Picked(NamedTuple):
    """The draws that the allocation at one level reads, by where their totals lie."""

    above: Ints
    tied: Ints
    near: Ints
    # Of the near ones.
    offsets: Floats


@kernel
def _pick(candidates: Ints, totals: Floats, var: float, reach: float) -> tuple[Ints, Ints, Ints, Floats]:
    """The fields of `_Picked`, gathered without a branch, which would be mispredicted."""
    above, tied, near = np.empty_like(candidates), np.empty_like(candidates), np.empty_like(candidates)
    gaps = np.empty_like(totals)
    count_above = count_tied = count_near = 0
    for k, i in enumerate(candidates):
        gap = totals[k] - var
        above[np.uint64(count_above)] = i
        count_above += gap > 0
        tied[np.uint64(count_tied)] = i
        count_tied += gap == 0
        near[np.uint64(count_near)] = i
        gaps[np.uint64(count_near)] = gap
        count_near += abs(gap) < reach
    return above[:count_above], tied[:count_tied], near[:count_near], gaps[:count_near] / reach


@kernel
def _add_window(near: Ints, offsets: Floats, level: int, sums: Floats) -> None:
    for k, i in enumerate(near):
        sums[i // BLOCK, level, IN_WINDOW] += 1
        sums[i // BLOCK, level, OFFSET] += offsets[k]
        sums[i // BLOCK, level, OFFSET_SQUARED] += offsets[k] * offsets[k]


@kernel
def _add_picked(
    x: Floats, weight: float, retention: float, above: Ints, tied: Ints, near: Ints, offsets: Floats,
    level: int, sums: Floats,
) -> None:  # fmt: skip
    for i in above:
        loss = weight * x[i]
        capped = min(loss, retention)
        sums[i // BLOCK, level, IN_TAIL] += loss
        sums[i // BLOCK, level, CAPPED] += capped
        sums[i // BLOCK, level, CAPPED_SQUARED] += capped * capped
    for i in tied:
        loss = weight * x[i]
        sums[i // BLOCK, level, IN_TIE] += loss
        sums[i // BLOCK, level, TIE_SQUARED] += loss * loss
    for k, i in enumerate(near):
        loss = weight * x[i]
        sums[i // BLOCK, level, NEAR] += loss
        sums[i // BLOCK, level, NEAR_SQUARED] += loss * loss
        sums[i // BLOCK, level, NEAR_BY_OFFSET] += loss * offsets[k]


@dataclass(frozen=True)
class TailSummation:
    """What a worker needs to take one dependence model's sums."""

    # var[series, level], for the total and then each stored cell; and whether each series needs its deficit.
    var: Floats
    with_deficit: list[bool]
    # For each stored cell: its weight, and where its control starts at each level.
    weights: list[float]
    retentions: list[Floats]
    # By series, where its layer ends; only for those that need one.
    caps: dict[int, float] = field(default_factory=dict)
    # By level, how far the window reaches each way from the total's VaR. None leaves it empty.
    reaches: Floats | None = None
    has_atoms: bool = False

    def _own_sums(self, series: int, x: Floats) -> Floats:
        return _series_sums(x, self.var[series], self.with_deficit[series], self.caps.get(series, np.inf))

    def _picked(self, total: Floats) -> list[_Picked]:
        """By level. Without cells nothing reads them."""
        if not self.weights:
            return []
        var = self.var[0]
        reaches = np.zeros(var.size) if self.reaches is None else self.reaches
        candidates = np.flatnonzero(total >= (var - reaches).min())
        totals = total[candidates]
        return [_Picked(*_pick(candidates, totals, var[level], reaches[level])) for level in range(var.size)]

    def __call__(self, total: Floats, cell: Callable[[int], Floats]) -> Floats:
        """[block, series, level, quantity] for draws that start at a block's start. One cell is read at a time."""
        total_var = self.var[0]
        if self.has_atoms:
            total = snapped(total, total_var)
        blocks = -(-total.size // BLOCK)
        control = np.zeros((total_var.size, total.size))
        own = [self._own_sums(0, total)]
        joint = np.zeros((1 + len(self.weights), blocks, total_var.size, _JOINT_QUANTITIES))
        picked = self._picked(total)
        for level, draws in enumerate(picked):
            _add_window(draws.near, draws.offsets, level, joint[0])
        for j, weight in enumerate(self.weights):
            x = cell(j)
            own.append(self._own_sums(1 + j, x))
            _add_control(x, weight, self.retentions[j], total, total_var, control, joint[1 + j])
            for level, draws in enumerate(picked):
                _add_picked(x, weight, self.retentions[j][level], *draws, level, joint[1 + j])
        _add_residuals(total, total_var, control, joint[0])
        return np.concatenate([np.stack(own, axis=1), joint.swapaxes(0, 1)], axis=3)

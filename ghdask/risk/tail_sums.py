"""The sums over draws that ES and its allocation need, one row for each fixed-length block."""

import numpy as np

from ghdask.numerics import Floats, kernel
from ghdask.sampling.streams import BLOCK

EXCESS, EXCESS_SQUARED, DEFICIT, DEFICIT_SQUARED = range(4)
# Row 0 of portfolio_sums describes the total, and row 1 + j cell j.
RESIDUAL, RESIDUAL_SQUARED, ABOVE, TIED = range(4)
IN_TAIL, IN_TIE, CONTROL = range(3)


@kernel
def series_sums(x: Floats, var: Floats, with_deficit: bool) -> Floats:
    """[block, level, quantity]: sums of (x - VaR)+ and, if asked, of (VaR - x)+, and of their squares."""
    sums = np.zeros((-(-x.size // BLOCK), var.size, 4))
    upper, floor = np.empty(BLOCK), var.min()
    for block in range(len(sums)):
        values, count = x[block * BLOCK : (block + 1) * BLOCK], 0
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
            for i in range(values.size if with_deficit else 0):
                deficit = max(var[level] - values[i], 0.0)
                first, second = first + deficit, second + deficit * deficit
            sums[block, level, DEFICIT], sums[block, level, DEFICIT_SQUARED] = first, second
    return sums


@kernel
def _add_cell(
    x: Floats, weight: float, retentions: Floats, tail: np.ndarray, total: Floats, var: Floats,
    control: Floats, sums: Floats,
) -> None:  # fmt: skip
    floor = retentions.min()
    for i in range(x.size):
        if weight * x[i] > floor:
            for level in range(var.size):
                # With no retention the control is the loss itself, whose mean is always known.
                excess = max(weight * x[i] - retentions[level], 0.0) if floor > -np.inf else weight * x[i]
                control[level, i] += excess
                sums[i // BLOCK, level, CONTROL] += excess
    for i in tail:
        for level in range(var.size):
            sums[i // BLOCK, level, IN_TAIL] += weight * x[i] * (total[i] > var[level])
            sums[i // BLOCK, level, IN_TIE] += weight * x[i] * (total[i] == var[level])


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


class PortfolioSums:
    """Takes the cells one at a time, so that only one is in memory."""

    def __init__(self, total: Floats, var: Floats, cells: int) -> None:
        self._total, self._var = total, var
        self._tail = np.flatnonzero(total >= var.min())
        self._control = np.zeros((var.size, total.size))
        self._sums = np.zeros((1 + cells, -(-total.size // BLOCK), var.size, 4))

    def add(self, cell: int, x: Floats, weight: float, retentions: Floats) -> None:
        _add_cell(x, weight, retentions, self._tail, self._total, self._var, self._control, self._sums[1 + cell])

    def finish(self) -> Floats:
        """[block, row, level, quantity]."""
        _add_residuals(self._total, self._var, self._control, self._sums[0])
        return self._sums.swapaxes(0, 1)

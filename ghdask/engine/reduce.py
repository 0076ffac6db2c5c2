"""Reductions of a batch's blocks, and exact sums. No result depends on the blocks' lengths or on the order of tasks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import Protocol

import numpy as np

from ghdask.engine.pool import Pool, Summary
from ghdask.engine.ranking import Ranking, Windows
from ghdask.engine.store import Layout, Read
from ghdask.errors import RunError
from ghdask.numerics import Floats, Ints, kernel

# A float is an integer times 2^-1074. That integer is held in 32-bit digits, each in 64 bits to leave room for carries.
# The last digit counts the terms that are not finite.
_DIGITS = 68


class Reduction(Protocol[Summary]):
    def summarise(self, read: Read) -> Summary:
        """One block."""

    def merge(self, summaries: list[Summary]) -> Summary:
        """In any order and grouping."""


class Blocks(Protocol):
    """What a reduction reads: a store, or blocks that are made again each time."""

    @property
    def layout(self) -> Layout: ...
    def reader(self, task: int) -> Read: ...


def reader_of(arrays: Mapping[str, Floats]) -> Read:
    return lambda array, index: arrays[array][index]


def _summary_of(blocks: Blocks, reduction: Reduction[Summary], task: int) -> tuple[None, Summary]:
    return None, reduction.summarise(blocks.reader(task))


def reduced(blocks: Blocks, reduction: Reduction[Summary], pool: Pool, verb: str) -> Summary:
    """One pass over the blocks. `verb` names it, as in "summed"."""
    layout = blocks.layout
    with pool.progress(f"blocks {verb}", layout.tasks, if_slow=True) as advance:
        of_block = partial(_summary_of, blocks, reduction)
        name = f"{layout.name}_{verb}"
        return pool.fold(of_block, range(layout.tasks), lambda *_: advance(1), reduction.merge, name)


def order_statistics(blocks: Blocks, ranking: Ranking, pool: Pool, summary: Windows | None = None) -> Floats:
    """[series, rank]. A `summary` that was made as the blocks were drawn spares reading them."""
    values = ranking.values(summary or reduced(blocks, ranking, pool, "ranked"))
    if values is not None:
        return values
    if ranking.keeps_everything:
        raise RunError(
            "some draws are not numbers, so they cannot be ranked; the model is too heavy for floating point"
        )
    return order_statistics(blocks, ranking.widened(), pool)


@kernel
def _accumulate(bits: Ints, digits: Ints) -> None:
    for row in range(bits.shape[0]):
        for column in range(bits.shape[1]):
            word = bits[row, column]
            exponent, mantissa = (word >> 52) & 0x7FF, word & ((1 << 52) - 1)
            if exponent == 0x7FF:
                digits[column, _DIGITS - 1] += 1
                continue
            if exponent:
                exponent, mantissa = exponent - 1, mantissa | (1 << 52)
            place, shift, sign = exponent >> 5, exponent & 31, -1 if word < 0 else 1
            upper = mantissa >> (32 - shift)
            digits[column, place] += sign * ((mantissa << shift) & 0xFFFFFFFF)
            digits[column, place + 1] += sign * (upper & 0xFFFFFFFF)
            digits[column, place + 2] += sign * (upper >> 32)


def exact_sums(values: Floats) -> Ints:
    """Sum over the first axis without rounding. Results are merged by adding them as arrays.

    This is the small superaccumulator of Neal (2015), "Fast exact summation using small and large superaccumulators".
    """
    rows = np.ascontiguousarray(values).reshape(len(values), -1)
    digits = np.zeros((rows.shape[1], _DIGITS), np.int64)
    _accumulate(rows.view(np.int64), digits)
    return digits.reshape(*values.shape[1:], _DIGITS)


def rounded(sums: Ints) -> Floats:
    """Exact sums as the nearest floats; NaN where a term or the sum was not finite."""

    def one(digits: list[int]) -> float:
        exact = Fraction(sum(digit << (32 * place) for place, digit in enumerate(digits) if digit), 2**1074)
        return math.nan if digits[-1] or abs(exact) > 1e308 else float(exact)

    return np.array([one(row) for row in sums.reshape(-1, _DIGITS).tolist()]).reshape(sums.shape[:-1])


@dataclass(frozen=True)
class Summing:
    """The reduction to several exact sums. Each function gives a block's terms along its first axis."""

    terms: Sequence[Callable[[Read], Floats]]

    def summarise(self, read: Read) -> list[Ints]:
        if len(self.terms) > 1:
            read = cache(read)
        return [exact_sums(terms(read)) for terms in self.terms]

    def merge(self, summaries: list[list[Ints]]) -> list[Ints]:
        return [sum(others, first) for first, *others in zip(*summaries, strict=True)]

"""The reverse of a quantile table: from a symmetric law's values to signed tails, by cubics in 1 + |x|."""

from collections.abc import Callable

import numpy as np

from ghdask.numerics import Floats, kernel
from ghdask.sampling.kernels import BUFFER, cubic_at
from ghdask.sampling.lanes import WIDTH, Memory, lanewise, where
from ghdask.sampling.streams import SIGN, SMALLEST_TAIL
from ghdask.sampling.tables import CUBIC_NODES, cubics_through

# 512 pieces an octave: a normal tail is right to 1e-9 at 1e-4, and to 2e-7 at 1e-15.
_BITS = 9


def tail_table(survival: Callable[[Floats], Floats]) -> Floats:
    """Cubics for P(X > x), out to where it falls below the smallest tail; then one constant piece."""
    octaves = int(np.argmax(survival(2.0 ** np.arange(128) - 1) < SMALLEST_TAIL))
    octave, step = np.divmod(np.arange(octaves << _BITS), 1 << _BITS)
    x = np.ldexp(1 + (step + CUBIC_NODES[:, None]) / (1 << _BITS), octave) - 1
    cubics = cubics_through(np.maximum(survival(x), SMALLEST_TAIL / 2))
    return np.append(cubics.T, [SMALLEST_TAIL, 0, 0, 0])


@lanewise
def _locate(values: Memory, top: Memory, offsets: Memory, sizes: Memory) -> None:
    size = abs(values[0]) + 1.0
    size = where(size < top[0], size, top[0])
    # The exponent and top mantissa bits of 1 + |x| number its piece.
    offsets[0], sizes[0] = ((size.reinterpreted() - (1023 << 52)) >> (52 - _BITS)) * 4, size


@lanewise
def _evaluate(table: Memory, offsets: Memory, sizes: Memory, values: Memory) -> None:
    tail = abs(cubic_at(table, offsets, sizes[0], _BITS))
    values[0] = (tail.reinterpreted() | (values[0].reinterpreted() & SIGN)).reinterpreted()


@kernel
def to_signed_tails(table: Floats, values: Floats) -> None:
    """Replace each value by its signed tail."""
    offsets = np.empty(BUFFER, np.uint64)
    sizes = np.empty(BUFFER)
    # Where the constant piece starts.
    top = np.full(WIDTH, 2.0 ** (table.size // 4 >> _BITS))
    whole = values.size - values.size % WIDTH
    for start in range(0, whole, BUFFER):
        count = min(BUFFER, whole - start)
        for i in range(0, count, WIDTH):
            _locate(((values, start + i), (top, 0), (offsets, i), (sizes, i)))
        for i in range(0, count, WIDTH):
            _evaluate(((table, 0), (offsets, i), (sizes, i), (values, start + i)))
    # The remainder goes through a padded vector.
    last = np.zeros(WIDTH)
    for i in range(whole, values.size):
        last[i - whole] = values[i]
    _locate(((last, 0), (top, 0), (offsets, 0), (sizes, 0)))
    _evaluate(((table, 0), (offsets, 0), (sizes, 0), (last, 0)))
    for i in range(whole, values.size):
        values[i] = last[i - whole]

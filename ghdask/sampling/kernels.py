"""The kernels that sample a quantile table. They only add and multiply, so every CPU agrees.

A look-up has two steps. *Locating* turns a signed tail (see streams.py) into the offset of its piece in
the table (see tables.py), and keeps its size. *Evaluating* takes the piece's cubic at that size's place along it.
"""

import math

import numpy as np

from ghdask.numerics import Floats, Ints, Words, kernel
from ghdask.sampling.lanes import WIDTH, Lanes, Memory, lanewise, stretch_layer_sum, stretch_sum, where
from ghdask.sampling.streams import BLOCK, LANES, SMALLEST_TAIL, STRIDE, next_words, seed_lanes, tail_sizes, u64

# An octave of tail probability has 2^PIECE_BITS pieces, and each side of a law has 64 octaves.
PIECE_BITS = 6
PIECES_A_SIDE = 64 << PIECE_BITS
# Values are drawn this many at a time, which keeps them in the fastest cache.
BUFFER = 512
# Cubics that are evaluated in one turn of a loop.
_TURN = 4 * WIDTH
# The bits of an offset that count the pieces, on one side and on both. A piece has four coefficients.
_ONE_SIDE, _BOTH_SIDES = 4 * (PIECES_A_SIDE - 1), 4 * (2 * PIECES_A_SIDE - 1)
# The bits of a size that give its place along its piece.
_PLACE = (1 << (52 - PIECE_BITS)) - 1


def cubic_at(pieces: Memory, offsets: Memory, sizes: Lanes, piece_bits: int) -> Lanes:
    """A size's mantissa, below its top `piece_bits`, is its place in [0, 1) along its piece."""
    low_bits = sizes.reinterpreted() & ((1 << (52 - piece_bits)) - 1)
    # In the float 2^piece_bits, those bits are exactly the fraction.
    t = (low_bits | (1023 + piece_bits) << 52).reinterpreted() - 2.0**piece_bits
    c0, c1, c2, c3 = pieces.columns(offsets)
    return ((c3 * t + c2) * t + c1) * t + c0


def _offsets(doubled_sizes: Lanes, signs: Lanes) -> Lanes:
    """Twice a tail is from 2^-63 to 1. So its exponent's last six bits count the octaves, and the next the pieces."""
    bits = doubled_sizes.reinterpreted() >> (52 - PIECE_BITS - 2)
    # The exponent's bit before those six is always set, and is kept for the lower side.
    return bits & where(signs < 0, bits.filled(_BOTH_SIDES), _ONE_SIDE)


@lanewise
def _locate_given(tails: Memory, offsets: Memory, sizes: Memory) -> None:
    given = tails[0]
    # A copula can pass the table's ends, which are as far as the streams themselves reach.
    size = where(abs(given) < 0.5, abs(given), 0.5).at_least(SMALLEST_TAIL)
    offsets[0], sizes[0] = _offsets(size + size, given.reinterpreted()), size


@lanewise
def _locate_random(state: Memory, offsets: Memory, sizes: Memory) -> None:
    for position, words in next_words(state):
        doubled = tail_sizes(words, doublings=1)
        offsets[position], sizes[position] = _offsets(doubled, words), doubled


@lanewise
def _evaluate_pieces(pieces: Memory, offsets: Memory, sizes: Memory, out: Memory) -> None:
    for i in range(0, _TURN, WIDTH):
        out[i] = cubic_at(pieces, offsets + i, sizes[i], PIECE_BITS)


@kernel
def _evaluate(
    pieces: Floats, segments: Floats, offsets: Words, sizes: Floats, out: Floats, start: int, count: int
) -> None:
    """Into `out` from `start` on. The count is of whole turns."""
    for i in range(0, count, _TURN):
        _evaluate_pieces(((pieces, 0), (offsets, i), (sizes, i), (out, start + i)))
    if segments.size == 0:
        return
    for i in range(count):
        if math.isnan(out[u64(start + i)]):
            # A split piece holds NaN and the ends of its run of segments: (start, 1 / width, cubic) each.
            low = int(pieces[offsets[i] + u64(1)])
            high = int(pieces[offsets[i] + u64(2)])
            place = (np.float64(sizes[i]).view(np.int64) & _PLACE) / (_PLACE + 1)
            # Bisect for the last segment that starts at or before the place.
            while low < high:
                middle = (low + high + 1) >> 1
                beyond = segments[6 * middle] <= place
                low = middle if beyond else low
                high = high if beyond else middle - 1
            row = 6 * low
            t = (place - segments[row]) * segments[row + 1]
            rest = (segments[row + 5] * t + segments[row + 4]) * t + segments[row + 3]
            out[u64(start + i)] = rest * t + segments[row + 2]


@kernel
def look_up(pieces: Floats, segments: Floats, tails: Floats, out: Floats) -> None:
    """Quantiles at signed tails. `out` may be `tails` itself."""
    offsets = np.empty(BUFFER, np.uint64)
    sizes = np.empty(BUFFER)
    whole = tails.size - tails.size % _TURN
    for start in range(0, whole, BUFFER):
        count = min(BUFFER, whole - start)
        for i in range(0, count, WIDTH):
            _locate_given(((tails, start + i), (offsets, i), (sizes, i)))
        _evaluate(pieces, segments, offsets, sizes, out, start, count)
    # The remainder goes through a buffer that is padded with medians.
    last = np.full(_TURN, 0.5)
    for i in range(whole, tails.size):
        last[i - whole] = tails[i]
    for i in range(0, _TURN, WIDTH):
        _locate_given(((last, i), (offsets, i), (sizes, i)))
    _evaluate(pieces, segments, offsets, sizes, last, 0, _TURN)
    for i in range(whole, tails.size):
        out[i] = last[i - whole]


@kernel
def sum_losses(pieces: Floats, segments: Floats, key: Words, first_block: int, counts: Floats) -> None:
    """Replace each count by the sum of that many losses, holding only a buffer of them at a time."""
    state = np.empty(4 * LANES, np.uint64)
    offsets = np.empty(BUFFER, np.uint64)
    sizes = np.empty(BUFFER)
    values = np.zeros(BUFFER + WIDTH)  # `stretch_sum` reads a little past its stretch.
    used = 0  # How many of the buffer's losses earlier draws have taken.
    for draw in range(counts.size):
        if draw % BLOCK == 0:
            seed_lanes(state, key, first_block + draw // BLOCK, 0)
            used = BUFFER
        left = int(counts[draw])
        total = 0.0
        while used + left > BUFFER:
            # Take what the buffer still holds, and fill it again.
            total += stretch_sum(values, used, BUFFER - used)
            left -= BUFFER - used
            for i in range(0, BUFFER, STRIDE):
                _locate_random(((state, 0), (offsets, i), (sizes, i)))
            _evaluate(pieces, segments, offsets, sizes, values, 0, BUFFER)
            used = 0
        counts[draw] = total + stretch_sum(values, used, left)
        used += left


@kernel
def next_losses(pieces: Floats, segments: Floats, state: Words, out: Floats) -> None:
    """The losses that `sum_losses` adds up, one by one. `out` holds a whole number of buffers."""
    offsets = np.empty(BUFFER, np.uint64)
    sizes = np.empty(BUFFER)
    for start in range(0, out.size, BUFFER):
        for i in range(0, BUFFER, STRIDE):
            _locate_random(((state, 0), (offsets, i), (sizes, i)))
        _evaluate(pieces, segments, offsets, sizes, out, start, BUFFER)


@kernel
def add_losses(values: Floats, counts: Ints, draws: Ints, out: Floats) -> None:
    """Add counts[i] values in turn to out[draws[i]]. It breaks at each buffer, and so rounds as `sum_losses` does."""
    used = 0
    for i in range(counts.size):
        end = used + counts[i]
        while used < end:
            stop = min(end, (used // BUFFER + 1) * BUFFER)
            out[draws[i]] += stretch_sum(values, used, stop - used)
            used = stop


@kernel
def add_layer(values: Floats, counts: Ints, draws: Ints, deductible: float, limit: float, out: Floats) -> None:
    """The same for the part of each value that lies in a layer."""
    used = 0
    for i in range(counts.size):
        out[draws[i]] += stretch_layer_sum(values, used, counts[i], deductible, limit)
        used += counts[i]


@kernel
def add_scaled(values: Floats, factor: float, out: Floats) -> None:
    for i in range(values.size):
        out[i] += factor * values[i]


@kernel
def add_events(values: Floats, first_event: int, ends: Ints, out: Floats) -> None:
    """Add a run of events' values to their draws; draw i has the events up to ends[i]."""
    draw = 0
    for i in range(values.size):
        while ends[draw] <= first_event + i:
            draw += 1
        out[draw] += values[i]

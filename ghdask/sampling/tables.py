"""A law compiled to a piecewise cubic of its quantile function, checked as it is built.

This is fast numerical inversion, X = F^-1(U), as in Hörmann and Leydold (2003), "Continuous random variate generation
by fast numerical inversion", ACM TOMACS 13. Here the pieces are fixed, so that a uniform's own bits find its piece:
each half of the law has 64 octaves of tail probability with 64 pieces each. A piece that one cubic cannot follow is
split into segments: at the law's knots, and then by halving.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ghdask.distributions import Law
from ghdask.errors import InputError
from ghdask.numerics import Exchange, Floats, Ints, kernel
from ghdask.sampling.kernels import PIECE_BITS, PIECES_A_SIDE, look_up

# Chebyshev's four nodes on [0, 1].
CUBIC_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(CUBIC_NODES, increasing=True))
# A Chebyshev interpolant errs most at its ends and its middle.
_CHECKS = np.array([0.0, 0.5, 1.0])
_MOST_SEGMENTS = 200_000
# Relative to a tail probability: what a few operations do to it, and the narrowest segment.
_ROUNDING, _SLIVER = 4e-15, 1e-13
# Pieces below p = 1/2; the next one holds that single point.
_USED = PIECES_A_SIDE - (1 << PIECE_BITS)
_OCTAVE, _STEP = np.divmod(np.arange(_USED), 1 << PIECE_BITS)
# Each piece's width and start, in tail probability.
_WIDTH = np.ldexp(1.0, _OCTAVE - 64 - PIECE_BITS)
_START = _WIDTH * ((1 << PIECE_BITS) + _STEP)
_EDGES = np.append(_START, 0.5)


def cubics_through(values: Floats) -> Floats:
    """Coefficients (4, n) of the cubics through values (4, n) at CUBIC_NODES; constants stay exact."""
    rises = values - values[0]
    coefficients = sum(_TO_COEFFICIENTS[:, [node]] * rises[node] for node in (1, 2, 3)) + np.zeros(1)
    coefficients[0] += values[0]
    return coefficients


@kernel
def _straight_pieces(x: Floats, survival: Floats, smallest: float, edges: Floats) -> Floats:
    """`edges` are the pieces' starts, and then 1/2."""
    pieces = np.zeros((2, PIECES_A_SIDE, 4))
    for side in range(2):
        # Each side walks in from its own end of the law.
        k = x.size - 2 if side == 0 else 0
        for piece in range(edges.size):
            tail = edges[piece] if side == 0 else 1 - edges[piece]
            while k > 0 and survival[k] <= tail:
                k -= 1
            while k < x.size - 2 and survival[k + 1] > tail:
                k += 1
            fall = survival[k] - survival[k + 1]
            along = min(max((survival[k] - tail) / fall, 0.0), 1.0) if fall > 0 else 0.0
            quantile = x[k] + along * (x[k + 1] - x[k])
            pieces[side, piece, 0] = max(quantile, smallest) if quantile > 0 else quantile
            if piece:
                pieces[side, piece - 1, 1] = pieces[side, piece, 0] - pieces[side, piece - 1, 0]
    return pieces


@dataclass(frozen=True, eq=False)
class QuantileTable:
    """Two flat arrays, as the kernels read them.

    `pieces` has four numbers a piece, upper half first: a cubic's coefficients, or for a split piece
    (NaN, first segment, last segment, 0). `segments` has six a segment: start, 1 / width and a cubic.
    """

    pieces: Floats
    segments: Floats

    @classmethod
    def of(cls, law: Law, cuts: Sequence[float] = ()) -> "QuantileTable":
        """No segment reaches across a knot of the law, or across one of the amounts `cuts`."""
        knots = np.append(law.knots(), cuts)
        quartiles = law.ppf([0.25, 0.75])
        # Near zero a relative error means nothing, so there it is taken against this spread.
        scale = float(quartiles[1] - quartiles[0])
        pieces = np.empty((2, PIECES_A_SIDE, 4))
        segments = np.empty((0, 6))
        for side, upper in enumerate((True, False)):
            piece, rows = _fit_half(law, knots, upper, scale)
            counts = np.bincount(piece, minlength=_USED)
            split = counts > 1
            pieces[side, piece] = rows[:, 2:]
            pieces[side, _USED:] = [float(law.ppf(0.5)), 0, 0, 0]
            last = len(segments) + np.cumsum(counts[split]) - 1
            first = last - counts[split] + 1
            marks = [np.full(last.size, np.nan), first, last, np.zeros(last.size)]
            pieces[side, np.flatnonzero(split)] = np.column_stack(marks)
            segments = np.vstack([segments, rows[split[piece]]])
        return cls(pieces.ravel(), segments.ravel())

    @classmethod
    def unchecked(
        cls, isf: Callable[[Floats], Floats], ppf: Callable[[Floats], Floats], order: int = 1
    ) -> "QuantileTable":
        """Straight pieces, or cubics for `order` 3, with no check and no segments. A jump becomes a steep piece."""
        pieces = np.zeros((2, PIECES_A_SIDE, 4))
        for half, quantile in zip(pieces, (isf, ppf), strict=True):
            edges = quantile(_EDGES)
            if order == 3:
                half[:_USED] = cubics_through(quantile(_START + _WIDTH * CUBIC_NODES[:, None])).T
            else:
                half[:_USED, 0] = edges[:-1]
                half[:_USED, 1] = np.diff(edges)
            half[_USED:, 0] = edges[-1]
        return cls(pieces.ravel(), np.empty(0))

    @classmethod
    def through(cls, x: Floats, survival: Floats, smallest: float = 0.0) -> "QuantileTable":
        """Straight pieces, from the survival function at rising amounts. No positive value is under `smallest`."""
        return cls(_straight_pieces(x, survival, smallest, _EDGES).ravel(), np.empty(0))

    def exchanged(self, exchange: Exchange) -> "QuantileTable":
        pieces, segments = exchange(self.pieces), exchange(self.segments)
        return self if pieces is self.pieces and segments is self.segments else QuantileTable(pieces, segments)

    def __call__(self, tails: Floats, out: Floats | None = None) -> Floats:
        """Quantiles at contiguous signed tails."""
        out = np.empty(tails.shape) if out is None else out
        look_up(self.pieces, self.segments, tails.reshape(-1), out.reshape(-1))
        return out

    def stretches(self) -> Floats:
        """Every piece and segment as a row: its probability, then its cubic on [0, 1]."""
        pieces = self.pieces.reshape(2, PIECES_A_SIDE, 4)[:, :_USED].reshape(-1, 4)
        width = np.tile(_WIDTH, 2)
        split = np.isnan(pieces[:, 0])
        whole_rows = np.column_stack([width, pieces])[~split]

        segments = self.segments.reshape(-1, 6)
        counts = (pieces[split, 2] - pieces[split, 1] + 1).astype(int)
        parent_width = np.repeat(width[split], counts)
        segment_rows = np.column_stack([parent_width / segments[:, 1], segments[:, 2:]])
        return np.vstack([whole_rows, segment_rows])


def _cut_at_knots(law: Law, knots: Floats, upper: bool) -> tuple[Ints, Floats, Floats]:
    """Segments as (piece, start, stop), with start and stop in [0, 1] along the piece."""
    beside = np.concatenate([knots, np.nextafter(knots, -np.inf)])
    tail = law.sf if upper else law.cdf
    cuts = tail(beside) if knots.size else np.empty(0)
    starts = np.union1d(_START, cuts[(cuts > _START[0]) & (cuts < 0.5)])
    piece = np.searchsorted(_START, starts, side="right") - 1
    stops = np.append(starts[1:], 0.5)
    return piece, (starts - _START[piece]) / _WIDTH[piece], (stops - _START[piece]) / _WIDTH[piece]


def _fit_segments(law: Law, upper: bool, scale: float, low: Floats, high: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """A cubic (4, n) between each pair of tail probabilities, and whether it follows the quantile."""
    places = np.append(CUBIC_NODES, _CHECKS)[:, None]
    # Rounding decides which side of a jump its very edge falls on, so look just inside.
    margin = np.minimum((4e-15 + 2 * law.probability_error) * high, (high - low) / 2)
    p = np.clip(low + (high - low) * places, low + margin, high - margin)
    values = law.isf(p) if upper else law.ppf(p)
    representable = np.abs(values) < 1e290
    if not representable.all():
        raise InputError(
            f"the law's quantile is beyond floating point at tail probability "
            f"{p[~representable].max():.1e}; its tail is too heavy to simulate"
        )

    cubics = cubics_through(values[:4])
    exact = values[4:]
    t = _CHECKS[:, None]
    error = np.abs(((cubics[3] * t + cubics[2]) * t + cubics[1]) * t + cubics[0] - exact)
    # Where a blend or a splice crosses a far tail, the rounding of p itself moves the quantile beyond the tolerance.
    from_rounding = np.abs(exact[2] - exact[0]) * _ROUNDING * high / np.maximum(high - low, _SLIVER * high)
    allowed = np.maximum(law.table_tolerance * np.maximum(np.abs(exact), scale), law.amount_error)
    good = np.all(error <= allowed + from_rounding, axis=0)

    # Probabilities cannot be told apart inside a sliver, so it takes the value at its middle.
    sliver = ~good & (high - low < _SLIVER * high)
    cubics[0, sliver] = exact[1, sliver]
    cubics[1:, sliver] = 0.0
    return cubics, good | sliver


def _fit_half(law: Law, knots: Floats, upper: bool, scale: float) -> tuple[Ints, Floats]:
    """The pieces' numbers and their rows of (start, 1 / width, cubic), in order."""
    piece, start, stop = _cut_at_knots(law, knots, upper)
    limit = _MOST_SEGMENTS + 2 * piece.size
    done_pieces, done_rows = [], []
    while piece.size:
        low = _START[piece] + _WIDTH[piece] * start
        high = _START[piece] + _WIDTH[piece] * stop
        cubics, good = _fit_segments(law, upper, scale, low, high)
        done_pieces.append(piece[good])
        done_rows.append(np.column_stack([start, 1 / (stop - start), cubics.T])[good])

        # Halve the others, and try again.
        piece, start, stop = piece[~good], start[~good], stop[~good]
        middle = (start + stop) / 2
        piece = np.tile(piece, 2)
        start = np.append(start, middle)
        stop = np.append(middle, stop)
        if piece.size + sum(map(len, done_pieces)) > limit:
            raise InputError(
                f"the law's quantile function is too rough to tabulate to {law.table_tolerance:.0e} near "
                f"tail probability {np.median(low[~good]):.1e}; use a family with a precise tail"
            )
    piece = np.concatenate(done_pieces)
    rows = np.vstack(done_rows)
    order = np.lexsort((rows[:, 0], piece))
    return piece[order], rows[order]

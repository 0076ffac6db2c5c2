"""Random streams addressed by (seed, purpose, name, block, part), never consumed in order.

Philox4x32-10 (Salmon and others, 2011) turns an address into the states of eight xoshiro256++ lanes
(Blackman and Vigna, 2021), which then run side by side in vector registers.

A uniform travels as a *signed tail*: +p is the point with probability p above it, -p the point with
probability p below it, and 2^-64 <= p <= 1/2. Neither tail can round to 0 or 1.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ghdask.numerics import Floats, Words, inlined, kernel
from ghdask.sampling.lanes import WIDTH, Lanes, Memory, lanewise

# Draws that share one seeding, so that any block can be drawn without those before it.
BLOCK = 4096
# Generators that run side by side.
LANES = 8
# Words made between one load and store of the generators' state.
STRIDE = 64
SMALLEST_TAIL = 2.0**-64

SIGN = 1 << 63

u64 = np.uint64


def stream_key(seed: int, purpose: str, name: str) -> Words:
    """Three 32-bit words that name a stream."""
    digest = hashlib.blake2b(json.dumps([seed, purpose, name]).encode(), digest_size=12).digest()
    return np.frombuffer(digest, dtype="<u4").astype(np.uint64)


def derived_seed(seed: int, purpose: str, name: str, number: int) -> int:
    """A seed for one replication, unrelated to every other's."""
    digest = hashlib.blake2b(json.dumps([seed, purpose, name, number]).encode(), digest_size=16).digest()
    return int.from_bytes(digest, "little")


def generator(seed: int, purpose: str, name: str, number: int) -> np.random.Generator:
    """A NumPy generator for the resampling in one replication."""
    return np.random.Generator(np.random.PCG64(derived_seed(seed, purpose, name, number)))


@inlined
def philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> tuple[Any, Any, Any, Any]:
    """Four 32-bit outputs for a counter and a key, all held in 64-bit words."""
    low = u64(0xFFFFFFFF)
    for _ in range(10):
        first = u64(0xD2511F53) * (c0 & low)
        second = u64(0xCD9E8D57) * (c2 & low)
        c0 = (second >> u64(32)) ^ c1 ^ k0
        c1 = second & low
        c2 = (first >> u64(32)) ^ c3 ^ k1
        c3 = first & low
        k0 = (k0 + u64(0x9E3779B9)) & low
        k1 = (k1 + u64(0xBB67AE85)) & low
    return c0, c1, c2, c3


@kernel
def seed_lanes(state: Words, key: Words, block: int, part: int) -> None:
    """Fill the state, four rows of one word for each lane, from the address alone."""
    k0, k1, k2 = key[0], key[1], key[2]
    for i in range(2 * LANES):
        a, b, c, d = philox(u64(i), u64(block), u64(part), k2, k0, k1)
        state[i] = (a << u64(32)) | b
        state[i + 2 * LANES] = (c << u64(32)) | d


def next_words(state: Memory) -> Iterator[tuple[int, Lanes]]:
    """The next STRIDE words and their positions. The state stays in registers until the end."""
    groups = {lane: [state[row * LANES + lane] for row in range(4)] for lane in range(0, LANES, WIDTH)}
    for position in range(0, STRIDE, WIDTH):
        # One step of xoshiro256++: its output, and then its next state.
        s0, s1, s2, s3 = groups[position % LANES]
        yield position, (s0 + s3).rotated(23) + s0
        s2, s3 = s2 ^ s0, s3 ^ s1
        groups[position % LANES] = [s0 ^ s3, s1 ^ s2, s2 ^ (s1 << 17), s3.rotated(45)]
    for lane, group in groups.items():
        for row, words in enumerate(group):
            state[row * LANES + lane] = words


def tail_sizes(words: Lanes, doublings: int = 0) -> Lanes:
    """A word's low 63 bits are its tail probability, which is given here times 2^doublings."""
    # Only AVX-512 converts a vector of words to floats. So each half goes into the mantissa of a power
    # of two, 2^20 and 2^-12, which is then taken off: the same value, rounded once. The top bit is set, and
    # taken off with them.
    high = ((words >> 32) | ((1023 + 20 + doublings) << 52 | 1 << 31)).reinterpreted()
    low = ((words & 0xFFFFFFFF) | ((1023 - 12 + doublings) << 52 | 1)).reinterpreted()
    return (high - 2**doublings * (2.0**20 + 0.5 + 2.0**-12)) + low


@lanewise
def _store_tails(state: Memory, out: Memory) -> None:
    for position, words in next_words(state):
        # The top bit picks the side.
        out[position] = (tail_sizes(words).reinterpreted() | (words & SIGN)).reinterpreted()


@kernel
def _fill_tails(keys: Words, block: int, part: int, run: int, out: Floats) -> None:
    """A row for each key. Each `run` of values comes from the next block's stream."""
    state = np.empty(4 * LANES, np.uint64)
    last = np.empty(STRIDE)
    length = out.shape[1]
    for row in range(len(keys)):
        for start in range(0, length, run):
            seed_lanes(state, keys[row], block + start // run, part)
            size = min(run, length - start)
            whole = size - size % STRIDE
            for i in range(0, whole, STRIDE):
                _store_tails(((state, 0), (out, row * length + start + i)))
            # A whole stride would overrun the run's end, so the remainder goes through a buffer.
            _store_tails(((state, 0), (last, 0)))
            for i in range(whole, size):
                out[row, start + i] = last[i - whole]


def block_tails(key: Words, first_block: int, out: Floats, part: int = 0) -> Floats:
    """Fill `out` with one signed tail a draw, from the start of `first_block` on. Rows of keys fill rows of `out`."""
    _fill_tails(np.atleast_2d(key), first_block, part, BLOCK, np.atleast_2d(out))
    return out


def event_tails(key: Words, block: int, part: int, out: Floats) -> Floats:
    """Fill `out`, of any length, from the one stream at (block, part). Rows of keys fill rows of `out`."""
    _fill_tails(np.atleast_2d(key), block, part, max(out.shape[-1], 1), np.atleast_2d(out))
    return out

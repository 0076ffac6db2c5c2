import numpy as np
import pytest
from scipy import stats

from ghdask.sampling.streams import BLOCK, LANES, block_tails, philox, seed_lanes, stream_key

MASK = 2**64 - 1


@pytest.mark.parametrize(
    "words, answer",
    [  # The known answers published with Random123.
        ([0] * 6, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ([0xFFFFFFFF] * 6, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_known_answers(words, answer):
    assert philox(*map(np.uint64, words)) == answer


def xoshiro(state, count):
    def rotate(x, k):
        return (x << k | x >> (64 - k)) & MASK

    a, b, c, d = map(int, state)
    for _ in range(count):
        yield (rotate((a + d) & MASK, 23) + a) & MASK
        a, b, c, d = a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 17 & MASK), rotate(d ^ b, 45)


def test_every_lane_is_xoshiro256_plus_plus():
    assert list(xoshiro([1, 2, 3, 4], 4)) == [41943041, 58720359, 3588806011781223, 3591011842654386]
    key, state = stream_key(1, "loss", "a"), np.empty(4 * LANES, np.uint64)
    seed_lanes(state, key, 7, 0)
    tails = block_tails(key, 7, np.empty(50 * LANES))
    for lane in range(LANES):
        words = xoshiro(state[lane::LANES], 50)
        assert tails[lane::LANES].tolist() == [(-1) ** (w >> 63) * float(w % 2**63 | 1) / 2**64 for w in words]


def test_a_block_does_not_depend_on_what_was_drawn_before_or_after():
    key = stream_key(1, "loss", "a")
    assert np.array_equal(
        block_tails(key, 0, np.empty(3 * BLOCK))[BLOCK : BLOCK + 77], block_tails(key, 1, np.empty(77))
    )


def test_neighbouring_addresses_are_uniform_and_unrelated():
    addresses = [(1, "x", "a", 0, 0), (2, "x", "a", 0, 0), (1, "y", "a", 0, 0), (1, "x", "b", 0, 0)]
    addresses += [(1, "x", "a", 50, 0), (1, "x", "a", 0, 1)]
    n = 50 * BLOCK
    u = np.array([block_tails(stream_key(*a[:3]), a[3], np.empty(n), a[4]) % 1 for a in addresses])
    assert min(stats.kstest(row, "uniform").pvalue for row in u) > 1e-3
    lagged = np.vstack([u, np.roll(u[0], 1), np.roll(u[0], LANES), np.roll(u[0], BLOCK)])
    assert np.abs(np.corrcoef(lagged) - np.eye(9)).max() < 4 / np.sqrt(n)

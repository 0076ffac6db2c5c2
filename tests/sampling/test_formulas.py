import numpy as np
import pytest
from scipy import special

from ghdask.sampling import elementary
from ghdask.sampling.formulas import iterated, on_arrays
from ghdask.sampling.normal import normal_scores, normal_tails

SIZES = np.concatenate([np.geomspace(1e-300, 1e-3, 500), np.linspace(1e-3, 3, 3000), np.linspace(3, 700, 500)])
POSITIVE = np.concatenate([SIZES, np.geomspace(1, 1e300, 500), [np.nan]])
BOTH_SIGNS = np.concatenate([SIZES, -SIZES, [0, -800, -np.inf, np.nan]])


@pytest.mark.parametrize("name", ["exp", "expm1"])
def test_exponentials_are_as_precise_as_their_argument(name):
    allowed = 5e-15 + 2e-16 * np.nan_to_num(np.abs(BOTH_SIGNS), posinf=0)
    found, expected = on_arrays(getattr(elementary, name))(BOTH_SIGNS), getattr(np, name)(BOTH_SIGNS)
    assert np.isclose(found, expected, rtol=allowed, atol=0, equal_nan=True).all()


@pytest.mark.parametrize("name, x", [("log", POSITIVE), ("log1p", np.append(POSITIVE, -SIZES[SIZES < 1]))])
def test_logarithms(name, x):
    np.testing.assert_allclose(on_arrays(getattr(elementary, name))(x), getattr(np, name)(x), rtol=2e-15)


def test_the_sine_keeps_its_precision_at_both_ends():
    x = np.append(2.0 ** -np.arange(1, 53), np.arange(512) / 1024)
    sine = on_arrays(elementary.sin_pi)
    np.testing.assert_allclose([sine(x), sine(1 - x)], [np.sin(np.pi * x)] * 2, rtol=1e-15)


def test_the_arctangent():
    x = np.append(BOTH_SIGNS, [1e6, -1e100])
    x = x[np.isfinite(x)]
    np.testing.assert_allclose(on_arrays(elementary.atan)(x), np.arctan(x), rtol=2e-15)


def test_the_normal_law_to_the_ends_of_the_streams():
    p = np.geomspace(2.0**-64, 0.499, 5001)
    tails, scores = np.append(p, -p), np.append(-special.ndtri(p), special.ndtri(p))
    np.testing.assert_allclose(normal_scores(tails), scores, rtol=0, atol=5e-14)
    np.testing.assert_allclose(normal_tails(scores), tails, rtol=1e-13)


@on_arrays
def sum_and_ratio(x, y, factor):
    return factor * (x + y), x / y


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 100])
def test_a_formula_works_in_place_and_leaves_what_lies_beyond(size):
    x, y = np.arange(200.0), np.arange(200.0) + 3
    expected = np.array([x, y])
    expected[:, :size] = 2 * (x + y)[:size], (x / y)[:size]
    sum_and_ratio(x[:size], y[:size], 2, out=(x[:size], y[:size]))
    np.testing.assert_array_equal([x, y], expected)


def test_each_lane_stops_by_itself_or_at_the_limit():
    @on_arrays
    def halved(x):
        return iterated(lambda x: ([x / 2], x / 2 >= 1), [x], most=5)[0]

    assert halved(np.array([0.5, 3, 12, 1024])).tolist() == [0.25, 0.75, 0.75, 32]


def test_a_branch_on_a_lane_is_refused():
    with pytest.raises(TypeError, match="choose with `where`"):
        on_arrays(lambda x: x if x > 0 else -x)(np.ones(3))

import math

import numpy as np
import pytest

from ghdask.engine.batch import complete
from ghdask.engine.folders import open_folder
from ghdask.engine.pool import ThreadPool
from ghdask.engine.ranking import SURETY, Ranking
from ghdask.engine.reduce import exact_sums, order_statistics, rounded
from ghdask.engine.store import Layout, Store
from ghdask.errors import RunError

N = 30_011
RANDOM = np.random.default_rng(3)
SERIES = {
    "heavy": RANDOM.standard_cauchy(N) ** 3,
    "ties": RANDOM.integers(-3, 4, N).astype(float),
    "mostly zero": RANDOM.lognormal(size=N) * (RANDOM.random(N) < 0.01),
    "constant": np.full(N, -2.5),
    "rising": np.sort(RANDOM.normal(size=N)),
    "falling": -np.sort(RANDOM.normal(size=N)),
    "narrow": 1e9 + RANDOM.normal(size=N) * 1e-5,
}


RANKS = [1, 2, 777, N // 2, 29_700, 29_701, N - 1, N]


def stored(tmp_path, values, chunk, ranking=None):
    labels = {"kind": list(map(str, range(len(values))))}
    store = Store(open_folder(tmp_path), Layout("x", "item", N, chunk, {"value": ["kind"]}, labels, True, "f"))
    return store, complete(store, lambda start, stop: ({"value": values[:, start:stop]}, []), ThreadPool(2), ranking)


@pytest.mark.parametrize("chunk, surety", [(7000, SURETY), (400, SURETY), (400, 0.01), (N, SURETY)])
@pytest.mark.parametrize("kind", SERIES)
def test_order_statistics_equal_a_sort_whatever_the_order_and_the_windows(tmp_path, kind, chunk, surety):
    values = SERIES[kind][None]
    store, _ = stored(tmp_path, values, chunk)
    found = order_statistics(store, Ranking([("value", (0,))], RANKS, N, surety), ThreadPool(2))
    assert np.array_equal(found, np.sort(values)[:, np.array(RANKS) - 1])


def test_items_in_random_order_are_ranked_as_they_are_made(tmp_path):
    values = np.array([own for kind, own in SERIES.items() if kind not in ("rising", "falling")])
    ranking = Ranking([("value", (i,)) for i in range(len(values))], RANKS, N)
    for _ in ("made", "kept"):
        _, completed = stored(tmp_path, values, 300, ranking)
        assert np.array_equal(ranking.values(completed.summary), np.sort(values)[:, np.array(RANKS) - 1])


def test_a_window_that_missed_says_so(tmp_path):
    ranking = Ranking([("value", (0,))], [N // 2], N)
    assert ranking.values(stored(tmp_path, SERIES["rising"][None], 3000, ranking)[1].summary) is None


def test_items_that_are_not_numbers_are_an_error(tmp_path):
    store, _ = stored(tmp_path, np.full((1, N), np.nan), 7000)
    with pytest.raises(RunError, match="not numbers"):
        order_statistics(store, Ranking([("value", (0,))], [N // 2], N), ThreadPool(2))


def test_a_summary_grows_as_the_square_root_of_its_items():
    ranking = Ranking([("value", ())], [99 * 10**7], 10**9)
    blocks = [ranking.summarise(lambda *_: RANDOM.random(10_000)) for _ in range(100)]
    one, hundred = (summary.windows[0].values.size for summary in (blocks[0], ranking.merge(blocks)))
    assert one < 200 and hundred < 10 * one


def test_exact_sums_equal_fsum_in_any_grouping():
    random = np.random.default_rng(1)
    values = random.normal(size=(500, 3)) * 10.0 ** random.integers(-320, 300, (500, 3))
    values[:, 2] = random.normal(size=500)
    expected = [math.fsum(column) for column in values.T]
    assert rounded(exact_sums(values[:123]) + exact_sums(values[:122:-1])).tolist() == expected
    assert np.isnan(rounded(exact_sums(np.array([[1.0], [np.inf]]))))

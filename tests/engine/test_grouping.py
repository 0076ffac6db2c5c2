"""Items in groups, on workers inside this process."""

import time

import pytest
from distributed import Client

from ghdask.engine.batch import Batch, no_work
from ghdask.engine.clusters.client_pool import ClientPool
from ghdask.engine.clusters.groups import Groups, task_count
from ghdask.engine.clusters.supply import Size, local_cluster
from ghdask.engine.store import Layout


@pytest.fixture(scope="module")
def pool():
    with local_cluster(2, processes=False, protocol="tcp://") as cluster, Client(cluster) as client:
        yield ClientPool(client, 30)


def test_many_short_items_share_tasks_and_each_is_done_once(pool):
    (before,) = pool.client.run_on_scheduler(lambda dask_scheduler: [dask_scheduler.n_tasks])
    done = []
    pool.each(lambda item: -item, range(50_000), lambda item, result: done.append((item, result)))
    assert sorted(done) == [(item, -item) for item in range(50_000)]
    assert pool.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) - before < 2000


@pytest.mark.parametrize(("threads", "first", "last"), [(2, 5, 1), (1000, 200, 25)])
def test_a_tasks_length_follows_the_pool_and_shrinks_at_the_end(threads, first, last):
    groups = Groups(1_000_000)
    assert groups.take(threads) == range(1)
    groups.record(1, 0.1)
    lengths = []
    while groups:
        lengths.append(len(groups.take(threads)))
    assert lengths[0] == first and set(lengths[-threads:-1]) == {last} and sum(lengths) == 999_999


def test_short_work_is_left_to_a_part_of_a_large_pool():
    # 60 s in k tasks take 60 / k + 0.002 k seconds, which is least at k = 173.
    assert 150 < task_count(3000, 0.02, 1000) < 250


@pytest.mark.parametrize(
    ("size", "chunk", "grain", "threads", "blocks"),
    [
        (500, 4, 1, 2, 125),
        (500, 4, 1, 25, 125),
        (500, 4, 1, 100, 500),
        (500, 4, 1, 250, 250),
        (500, 4, 1, 5000, 500),
        (10**6, 32_768, 4096, 200, 245),
        (10**6, 32_768, 4096, 16, 31),
        (400_000, 401_408, 4096, 16, 14),
        (10**9, 524_288, 4096, 8, 1908),
        (10**6, 32_768, None, 200, 31),
    ],
)
def test_blocks_are_as_long_as_the_pool_allows(size, chunk, grain, threads, blocks):
    layout = Layout("x", "item", size, chunk, {}, {}, False, "")
    assert Batch(layout, no_work, [], grain=grain).for_pool(threads).layout.tasks == blocks


def test_workers_are_kept_through_a_pause_in_the_work(monkeypatch):
    size = Size(1, 64)
    for now, wanted, target in [(0, 0, 1), (1, 500, 64), (30, 3, 64), (70, 2, 3), (200, 0, 1)]:
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        assert size.target(wanted) == target

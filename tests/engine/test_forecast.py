"""Each limit, on a case that can be worked by hand."""

import math

import pytest

from ghdask.engine.forecast import Limit, Step, forecast
from ghdask.engine.pool import Spell, seconds_covered


@pytest.mark.parametrize(
    ("steps", "workers", "seconds", "limit"),
    [
        # Five rounds of 2 s, after 100 tasks are handed out.
        ([Step("a", 500, 1000)], 100, 10.1, Limit.WORKERS),
        # One round, however many workers there are.
        ([Step("a", 500, 1000)], 5000, 2.5, Limit.TASKS),
        ([Step("a", 500, 1000, warming=3)], 5000, 5.5, Limit.TASKS),
        # Two batches fill the pool between them.
        ([Step("a", 50, 100), Step("b", 50, 100)], 100, 2.1, Limit.TASKS),
        ([Step("a", 500, 1000), Step("b", 500, 1000)], 100, 20.1, Limit.WORKERS),
        # 2,000 tasks of 0.3 s each take the scheduler 2 s.
        ([Step("a", 2000, 600)], 2000, 2.3, Limit.SCHEDULER),
        # 80 GB of draws, and 100 readings of 0.2 GB of work.
        ([Step("a", 500, 1000, parcel_bytes=2 * 10**8, stored_bytes=8 * 10**10)], 100, 100, Limit.STORE),
    ],
)
def test_the_longest_of_three_times_is_the_limit(steps, workers, seconds, limit):
    found = forecast(steps, workers, task_seconds=0.001, bandwidth=1e9)
    assert found.seconds == pytest.approx(seconds) and found.limit == limit


def test_a_first_items_warming_is_not_multiplied():
    step = Step.like(Spell("a", 0, 9, items=4, worked=7.0, first=4.0, parcel_bytes=0), blocks=400, scale=100)
    assert (step.seconds, step.warming) == (400, 3)
    assert forecast([step], 1, 0.0, math.inf).seconds == 403


def test_spells_that_overlap_count_once():
    spells = [Spell("a", began, ended, 1, 0, 0, 0) for began, ended in ((5, 9), (1, 3), (2, 4), (6, 7))]
    assert seconds_covered(spells) == 7

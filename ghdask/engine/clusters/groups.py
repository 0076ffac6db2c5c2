"""How many items go into one Dask task. That follows the size of the pool and the measured work, and changes no result.

Tasks shorten as the work runs out, so that the workers finish together: guided self-scheduling (Polychronopoulos and
Kuck 1987, IEEE Transactions on Computers C-36).
"""

import math
import time
from collections import deque

# What the scheduler and the driver spend on a task, roughly.
_TASK_SECONDS = 0.002
# If a task lasts this long times the pool's threads, they are 10% busy.
_SECONDS_A_THREAD = 10 * _TASK_SECONDS
_SHORTEST_SECONDS = 0.5
# The last tasks are at most this many times shorter than the first.
_SHRINKING = 8
# Until an item has been timed each task has only one, so for a moment only a few are submitted.
FIRST_TASKS, FIRST_SECONDS = 32, 0.25
# A worker is worth asking for if there is this much work for it.
_SECONDS_A_WORKER = 5.0


def target_seconds(threads: int) -> float:
    """How long a task should last in a pool with this many threads."""
    return max(_SHORTEST_SECONDS, _SECONDS_A_THREAD * threads)


def untimed_tasks(threads: int) -> int:
    """How many are submitted while none has finished."""
    return max(FIRST_TASKS, threads + threads // 4)


def _task_length(count: int, unsent: int, seconds_an_item: float, threads: int) -> int:
    # Work W in k tasks takes W / k + k * _TASK_SECONDS, so short work is done soonest by a part of a large pool.
    useful = max(min(threads, math.sqrt(count * seconds_an_item / _TASK_SECONDS)), 1)
    longest = target_seconds(round(useful)) / seconds_an_item
    shortest = min(longest / _SHRINKING, count / useful)
    return max(1, round(min(longest, max(unsent / (2 * useful), shortest))))


def task_count(count: int, seconds_an_item: float, threads: int) -> int:
    """About how many tasks so many items make."""
    tasks = min(count, FIRST_TASKS if seconds_an_item < FIRST_SECONDS else untimed_tasks(threads))
    unsent = count - tasks
    while unsent > 0:
        unsent -= _task_length(count, unsent, max(seconds_an_item, 1e-6), threads)
        tasks += 1
    return tasks


class Groups:
    """Hands out the items as ranges of their positions, and takes back those that were not done."""

    def __init__(self, count: int) -> None:
        self._waiting = deque([range(count)] if count else [])
        self._count = self._unsent = count
        self.unfinished = count
        self._began = time.monotonic()
        self._measured: float | None = None

    def __bool__(self) -> bool:
        return self._unsent > 0

    @property
    def is_measured(self) -> bool:
        return self._measured is not None

    def _seconds_an_item(self) -> float:
        """As measured; until an item has finished, the time since the start."""
        if self._measured is None:
            return max(time.monotonic() - self._began, _SHORTEST_SECONDS)
        return max(self._measured, 1e-6)

    def take(self, threads: int) -> range:
        length = _task_length(self._count, self._unsent, self._seconds_an_item(), threads) if self.is_measured else 1
        run = self._waiting.popleft()
        if len(run) > length:
            self._waiting.appendleft(run[length:])
        self._unsent -= len(run[:length])
        return run[:length]

    def give_back(self, run: range) -> None:
        if run:
            self._waiting.appendleft(run)
            self._unsent += len(run)

    def record(self, done: int, seconds: float) -> None:
        """Recent tasks count most, as a resumed run's first blocks are only checked."""
        if done:
            self.unfinished -= done
            latest = seconds / done
            self._measured = latest if self._measured is None else 0.8 * self._measured + 0.2 * latest

    def workers_wanted(self) -> int:
        return min(self.unfinished, math.ceil(self.unfinished * self._seconds_an_item() / _SECONDS_A_WORKER))

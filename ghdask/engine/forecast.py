"""How long measured work will take on so many workers, and what limits it.

A step takes the longest of three times: its busiest worker's, the scheduler's for all its tasks, and the store's for
all its bytes. Every worker is taken to have a core of its own, as fast as the one that was measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ghdask.engine.clusters.groups import task_count
from ghdask.engine.pool import Spell


class Limit(StrEnum):
    SERIAL = "serial work"
    # More of them would help.
    WORKERS = "workers"
    # There are fewer blocks than workers.
    TASKS = "tasks"
    SCHEDULER = "the scheduler"
    STORE = "the store's bandwidth"


@dataclass(frozen=True)
class Step:
    name: str
    blocks: int
    # Of all the blocks, on one worker.
    seconds: float
    # What each worker spends once, on reading the work and loading its kernels.
    warming: float = 0.0
    # What each worker reads once, and what all the blocks write or read.
    parcel_bytes: int = 0
    stored_bytes: int = 0

    @classmethod
    def like(cls, spell: Spell, blocks: int, scale: float, stored_bytes: int = 0) -> "Step":
        """With `scale` times the work of a spell on one worker. Its first item bore the warming."""
        an_item = (spell.worked - spell.first) / (spell.items - 1) if spell.items > 1 else spell.worked
        seconds = min(an_item * spell.items, spell.worked)
        return cls(spell.name, blocks, scale * seconds, spell.worked - seconds, spell.parcel_bytes, stored_bytes)

    @property
    def block_seconds(self) -> float:
        return self.seconds / self.blocks


@dataclass(frozen=True)
class Forecast:
    name: str
    tasks: int
    seconds: float
    limit: Limit


def forecast(steps: Sequence[Step], workers: int, task_seconds: float, bandwidth: float) -> Forecast:
    """Of steps that share the pool. `bandwidth` is the store's, in bytes a second."""
    tasks = sum(task_count(step.blocks, step.block_seconds, workers) for step in steps)
    longest = max(math.ceil(step.blocks / workers) * step.block_seconds for step in steps)
    working = max(longest, sum(step.seconds for step in steps) / workers)
    warming = sum(step.warming * min(step.blocks / workers, 1) for step in steps)
    working += max(warming, *(step.warming for step in steps))
    # The last worker waits for the others to be given their first tasks.
    handing_out = min(tasks, workers) * task_seconds
    moved = sum(step.stored_bytes + min(step.blocks, workers) * step.parcel_bytes for step in steps)
    busy_limit = Limit.TASKS if sum(step.blocks for step in steps) <= workers else Limit.WORKERS
    times = {busy_limit: working, Limit.SCHEDULER: tasks * task_seconds, Limit.STORE: moved / bandwidth}
    seconds = max(working + handing_out, *times.values())
    return Forecast(", ".join(step.name for step in steps), tasks, seconds, max(times, key=times.__getitem__))

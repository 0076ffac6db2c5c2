"""What an analysis is: something that plans batches, and then makes tables. A capital run is a list of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.engine.batch import Batch, Trial, Work
from ghdask.engine.pool import Pool
from ghdask.engine.run_state import fingerprint
from ghdask.engine.store import Store
from ghdask.fitting.calibration import Calibration
from ghdask.fitting.copulas import dependence_identity
from ghdask.job.job_file import as_given, plain
from ghdask.job.schema import Job, ModelKeys
from ghdask.model import Model
from ghdask.results.outputs import Outputs
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.computed import obstacle_to_adding
from ghdask.risk.draws import DrawSeries
from ghdask.risk.evaluate import Evaluation
from ghdask.risk.sample import Simulation
from ghdask.sampling.streams import BLOCK

# Keys that change no refit. The loss files count by their digests, not by their paths.
_IDLE_KEYS = ("file", "tests", "copula_tests", "unit")


def _beyond_defaults(section: BaseModel, fields: Mapping[str, FieldInfo]) -> dict[str, Any]:
    """A default that is written out changes nothing, and nor does a later release's new key."""
    found = {}
    for key in sorted(fields.keys() - _IDLE_KEYS):
        value = getattr(section, key)
        if isinstance(value, BaseModel):
            if inner := _beyond_defaults(value, type(value).model_fields):
                found[key] = inner
        elif plain(value) != plain(fields[key].default):
            found[key] = as_given(value)
    return found


@dataclass(frozen=True)
class Basis:
    """What every analysis of a capital run is given."""

    job: Job
    calibration: Calibration
    evaluation: Evaluation
    # What the run's draws depend on: the loss files' digests, the model and the seed.
    identity: dict[str, Any]

    @property
    def source_of_refits(self) -> dict[str, Any]:
        """What a refit depends on beyond the identity, since the same model can come from other dates or settings.

        It is every key that `calibrate` can read, so a new one is here without being listed.
        """
        return _beyond_defaults(self.job, ModelKeys.model_fields) | {"dependence": plain(dependence_identity(self.job))}

    def mark(self, *depends_on: object) -> str:
        """The fingerprint of a store. Its blocks are kept for as long as the identity and these stay the same."""
        return fingerprint(self.identity, *depends_on)


@dataclass(frozen=True)
class FilledRun(Basis):
    """A run whose stores are all filled."""

    stores: Mapping[str, Store]
    # By store, for a batch that has a reduction: that, and its summary of the blocks.
    summaries: Mapping[str, Any]
    pool: Pool
    # The tables and notes so far.
    outputs: Outputs


class Analysis(ABC):
    """Making one checks its settings. It keeps no `Basis`, since its methods may travel to the workers."""

    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return True

    def __init__(self, basis: Basis) -> None:  # noqa: B027
        pass

    def batches(self, basis: Basis) -> list[Batch]:
        """Each states what its stored work depends on, by `basis.mark`."""
        return []

    def further_sizes(self, stores: Mapping[str, Store]) -> dict[str, int]:
        """Of its open-ended stores whose items show that more are needed."""
        return {}

    @abstractmethod
    def add_tables(self, run: FilledRun) -> None:
        """To `run.outputs`, which has the tables of the analyses before it."""


def refit_trials(work_at: Callable[[Accuracy], Work], count: int, model: Model, accuracy: Accuracy) -> list[Trial]:
    """For the time and memory of so many refits: one with few draws, and the simulation that more draws add."""
    trials = [Trial(partial(work_at(replace(accuracy, draws=min(accuracy.draws, BLOCK))), 0, 1), count)]
    joined = [name for name in model.dependence if obstacle_to_adding(model, name)]
    if not joined:
        return trials
    simulation = cache(lambda: Simulation(AggregateLaws(model, accuracy.tolerance), joined, accuracy.seed, net=False))
    held = min(accuracy.draws, DrawSeries.gross(model, joined, keep_cells=True).most_held)
    # Draws that are not all held take one pass to rank and one to sum, with two blocks in memory.
    passes, blocks = (1, 1) if held == accuracy.draws else (2, 2)
    time_scale = count * passes * accuracy.draws / BLOCK
    return [*trials, Trial(lambda: simulation()(0, BLOCK), time_scale, blocks * held / BLOCK)]

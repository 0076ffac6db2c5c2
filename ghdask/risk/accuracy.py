"""How well a model is to be evaluated. A run, a refit and a comparison differ in this alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from ghdask.aggregation.compound import FINE
from ghdask.job.schema import Job
from ghdask.risk.distribution import SIMULATION

# A lattice wherever one can be had, since it is both faster and sharper than draws; and draws for the rest.
QUICKEST = "quickest"
# With a stated precision, results.zarr keeps at most so many plain draws.
PLAIN_DRAWS = 1_000_000


@dataclass(frozen=True)
class Accuracy:
    # Where it must be reached. A distribution answers at other levels too.
    levels: Sequence[float]
    # One of a job's methods, or QUICKEST.
    method: str = QUICKEST
    # Of a lattice's quantiles, relatively.
    tolerance: float = FINE
    draws: int = 0
    seed: int = 1
    # Importance sampling of the totals: either until each VaR has this relative error, or in one sample of `draws`.
    precision: float | None = None
    one_weighted_sample: bool = False
    # Whether that one sample learns its proposal from a single small pilot.
    small_pilot: bool = False
    # The levels that the stored samples of a precision were made for, where those are not `levels`.
    sampled_levels: Sequence[float] = ()
    # False saves the time of the cells' own distributions, and of their contributions.
    cells: bool = True
    # Whether the cells' draws are kept beside the total's.
    keep_cells: bool = True
    # Whether the cells' laws must be sharp far beyond all the draws.
    whole_laws: bool = False
    mean_correction: bool = True

    @classmethod
    def of_run(cls, job: Job) -> "Accuracy":
        return cls(
            job.levels,
            job.method,
            draws=job.draws,
            seed=job.seed,
            precision=job.precision if job.method == SIMULATION else None,
            keep_cells=job.store == "cells",
            whole_laws=job.bounds,
            mean_correction=job.mean_correction,
        )

    @property
    def plain_draws(self) -> int:
        if self.method not in (SIMULATION, QUICKEST):
            return 0
        return min(self.draws, PLAIN_DRAWS) if self.precision else self.draws

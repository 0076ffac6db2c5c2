"""A simulation study is its settings, one replication of its experiment, and tables of what the replications show.

Bias and root mean square error come with their Monte Carlo standard errors (Morris, White and Crowther, 2019,
Statistics in Medicine 38).
"""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from ghdask.job.job_file import plain
from ghdask.job.schema import Real, Section, Whole
from ghdask.notes import Note, warning
from ghdask.numerics import Floats
from ghdask.results.csv_files import columns_of
from ghdask.results.manifest import InputSummary, Plot

# Names one quantity that every replication gives.
Key = tuple[Any, ...]
# Each table's rows, as frozen dataclasses. A field that is itself a dataclass stands for its own columns.
Tables = dict[str, list[Any]]
Size = Annotated[Whole, Field(ge=20, le=10**7)]
Share = Annotated[Real, Field(ge=0, lt=1)]
# The (g, h) of a g-and-h law.
Shape = tuple[Real, Annotated[Real, Field(ge=0)]]
TRIAL_SIZE = 20_000


class Study(Section):
    kind: str
    replications: Annotated[Whole, Field(ge=2, le=10**6)] = 200

    question: ClassVar[str]
    # Replications a task, and whether what they store depends on the job's levels.
    chunk: ClassVar[int] = 2
    stores_levels: ClassVar[bool] = False
    # The settings that a replication's time and memory grow with.
    sample_sizes: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        """Every quantity, every time; NaN where an estimator failed."""

    @abstractmethod
    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> Tables:
        """From each quantity's values over the replications. The table called "study" is the headline."""

    @abstractmethod
    def plots(self, levels: Sequence[float]) -> list[Plot]: ...

    @abstractmethod
    def findings(self, tables: Tables) -> list[str]:
        """The answer to the question, in a few sentences from the tables' own figures."""

    def settings(self) -> dict[str, Any]:
        """What the replications depend on, and so what a resume must find unchanged."""
        return {key: value for key, value in plain(self).items() if key not in ("replications", "sample")}

    def keys_from_threshold(self) -> dict[str, Any]:
        """Those of its keys that would change, for an `auto` with no tail_start to start at the threshold."""
        return {}

    def miniature(self) -> tuple["Study", float]:
        """The study with samples small enough for a quick trial, and how many times larger the real ones are."""
        sizes = {name: getattr(self, name) for name in self.sample_sizes}
        small = {name: min(size, TRIAL_SIZE) for name, size in sizes.items()}
        return self.model_copy(update=small), max((sizes[name] / small[name] for name in sizes), default=1.0)

    def keys(self, seed: int, levels: Sequence[float]) -> list[Key]:
        """What each replication gives."""
        miniature, _ = self.miniature()
        return list(miniature.replicate(seed, 0, levels))

    def notes(self, tables: Tables) -> list[Note]:
        """What a reader of these tables should know."""
        rows = sum(columns_of(row).get("failures", 0) > 0 for row in tables["study"])
        text = f"an estimator failed on some samples in {rows} rows of study.csv; see `failures`"
        return [warning("estimator-failed", text)] if rows else []

    def inputs(self) -> dict[str, InputSummary]:
        """The rows and SHA-256 of each file that is read."""
        return {}


@dataclass(frozen=True)
class Errors:
    """An estimator's bias and RMSE with their Monte Carlo standard errors, over the samples on which it worked."""

    truth: float
    failures: int
    bias: float
    bias_se: float
    rmse: float
    rmse_se: float

    @classmethod
    def of(cls, estimates: Floats, truth: float) -> "Errors":
        errors = estimates[~np.isnan(estimates)] - truth
        failures = estimates.size - errors.size
        if errors.size < 2:
            return cls(truth, failures, math.nan, math.nan, math.nan, math.nan)
        with np.errstate(all="ignore"):
            return cls(truth, failures, errors.mean(), standard_error(errors), *root_mean_square(errors))


@dataclass(frozen=True)
class RelativeErrors:
    """The same as `Errors`, as shares of the truth."""

    truth: float
    failures: int
    relative_bias: float
    relative_bias_se: float
    relative_rmse: float
    relative_rmse_se: float

    @classmethod
    def of(cls, estimates: Floats, truth: float) -> "RelativeErrors":
        errors = Errors.of(estimates / truth, 1.0)
        return cls(truth, errors.failures, errors.bias, errors.bias_se, errors.rmse, errors.rmse_se)


def standard_error(values: Floats) -> float:
    """Of the mean of independent values."""
    return values.std(ddof=1) / math.sqrt(values.size)


def root_mean_square(errors: Floats) -> tuple[float, float]:
    """With its standard error, by the delta method: se(sqrt(MSE)) = se(MSE) / (2 sqrt(MSE))."""
    rmse = np.sqrt(np.mean(errors**2))
    return rmse, standard_error(errors**2) / (2 * rmse)


def least_error(errors: Iterable[tuple[Any, str, float]], what: str) -> str:
    """From each (case, method, error): how often each method does best."""
    best: dict[Any, tuple[float, str]] = {}
    for case, method, error in errors:
        if math.isfinite(error):
            best[case] = min(best.get(case, (math.inf, "")), (error, method))
    wins = Counter(method for _, method in best.values()).most_common()
    if not wins:
        return f"No method gave {what} often enough to be judged."
    listed = ", ".join(f"{method} in {count}" for method, count in wins)
    return f"Of {len(best)} cases, the least root mean square error of {what} comes from {listed}."

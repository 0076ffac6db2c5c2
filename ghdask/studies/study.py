"""A study is its settings, one replication of its experiment, and tables of what the replications show."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from ghdask.job.schema import Real, Section, Whole
from ghdask.numerics import Floats
from ghdask.workflows.tables import Row

Key = tuple[Any, ...]
Size = Annotated[Whole, Field(ge=20, le=10**7)]
Share = Annotated[Real, Field(ge=0, lt=1)]
Shape = tuple[Real, Annotated[Real, Field(ge=0)]]


@dataclass(frozen=True)
class Plot:
    """Lines of `y` against `x`, or with `z` a map. Columns name the series and the panels."""

    name: str
    title: str
    table: str
    x: str
    y: str
    series: list[str] = field(default_factory=list)
    panels: list[str] = field(default_factory=list)
    where: dict[str, Any] = field(default_factory=dict)
    z: str = ""
    log: str = ""


class Study(Section):
    kind: str
    replications: Annotated[Whole, Field(ge=2, le=10**6)] = 200

    # Replications a task, and whether what they store depends on the job's levels.
    chunk: ClassVar[int] = 2
    stores_levels: ClassVar[bool] = False

    @abstractmethod
    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        """Every quantity, every time; NaN where an estimator failed."""

    @abstractmethod
    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> dict[str, list[Row]]: ...

    @abstractmethod
    def plots(self, levels: Sequence[float]) -> list[Plot]: ...

    def inputs(self) -> dict[str, dict[str, Any]]:
        """The rows and SHA-256 of each file that is read."""
        return {}


def errors_of(estimates: Floats, truth: float) -> Row:
    """Bias and RMSE with their Monte Carlo standard errors, and the count of failed estimates."""
    misses = estimates[~np.isnan(estimates)] - truth
    row = {"truth": truth, "failures": estimates.size - misses.size}
    if misses.size < 2:
        return row | dict.fromkeys(("bias", "bias_se", "rmse", "rmse_se"), math.nan)
    with np.errstate(all="ignore"):
        rmse, root = np.sqrt(np.mean(misses**2)), math.sqrt(misses.size)
        bias = {"bias": misses.mean(), "bias_se": misses.std(ddof=1) / root}
        return row | bias | {"rmse": rmse, "rmse_se": (misses**2).std(ddof=1) / root / (2 * rmse)}


def relative_errors_of(estimates: Floats, truth: float) -> Row:
    row = errors_of(estimates / truth, 1.0)
    return {f"relative_{name}" if name[:4] in ("bias", "rmse") else name: value for name, value in row.items()} | {
        "truth": truth
    }

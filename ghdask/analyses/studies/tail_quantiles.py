"""Empirical, POT and g-and-h quantiles, on known laws and on a file (Degen, Embrechts and Lambrigger, 2007, 3.3)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ghdask.analyses.studies.study import (
    TRIAL_SIZE,
    Key,
    RelativeErrors,
    Size,
    Study,
    Tables,
    least_error,
)
from ghdask.distributions import as_law
from ghdask.errors import InputError, about
from ghdask.fitting.fit import fit_family
from ghdask.job.schema import Real, Section, Table
from ghdask.numerics import Floats
from ghdask.records.amounts import parse_amounts
from ghdask.records.sources import read_columns
from ghdask.results.manifest import InputSummary, Plot
from ghdask.sampling.streams import generator


@dataclass(frozen=True)
class QuantileErrorRow:
    problem: str
    level: float
    method: str
    excesses: int
    errors: RelativeErrors


@dataclass(frozen=True)
class SampleQuantileRow:
    method: str
    level: float
    quantile: float


def _pot_quantiles(x: Floats, threshold: float, levels: Sequence[float]) -> Floats:
    """u + beta / xi * ((P(X > u) / (1 - level))^xi - 1), as in the paper even where that falls below u."""
    tail = fit_family(x, estimator="pot", tail_threshold=threshold).params
    tail_ratio = tail["tail_probability"] / (1 - np.array(levels))
    return threshold + tail["beta"] * np.expm1(tail["xi"] * np.log(tail_ratio)) / tail["xi"]


def _gh_quantiles(x: Floats, spread: str, levels: Sequence[float]) -> Floats:
    return fit_family(x, estimator="quantile", letter_values=True, spread=spread, raw=True).distribution.ppf(levels)


class Problem(Section):
    law: Table
    level: Annotated[Real, Field(gt=0, lt=1)]


class SampleFile(Section):
    file: Any
    amount: str
    tail_threshold: Real
    spread: Literal["upper", "lower", "full"] = "upper"
    # For a column of prices: use its changes from row to row, in percent.
    changes: Literal["gains", "losses"] | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None

    def read(self) -> tuple[Floats, str]:
        """The values, and the SHA-256 of the file."""
        table, sha256 = read_columns(self.file, [self.amount], self.sheet)
        x = parse_amounts(table, self.amount, self.decimal)
        table.problems.refuse()
        unusable = np.isnan(x)
        if self.changes:
            unusable |= x <= 0
        if unusable.any():
            raise InputError(f"{table.place(int(unusable.argmax()))} has no usable {self.amount!r}; correct it")
        if self.changes is None:
            return x, sha256
        percent = 100 if self.changes == "gains" else -100
        return percent * np.diff(x) / x[:-1], sha256

    def quantile_rows(self, levels: Sequence[float]) -> list[SampleQuantileRow]:
        x, _ = self.read()
        methods = {
            "empirical": np.quantile(x, levels),
            "pot": _pot_quantiles(x, self.tail_threshold, levels),
            "gh": _gh_quantiles(x, self.spread, levels),
        }
        return [
            SampleQuantileRow(method, level, quantile)
            for method, quantiles in methods.items()
            for level, quantile in zip(levels, quantiles, strict=True)
        ]


class TailQuantiles(Study):
    problems: dict[str, Problem] = Field(min_length=1)
    size: Size = 1000
    excesses: list[Size] = Field(min_length=1)
    sample: SampleFile | None = None

    chunk = 25
    question = "Which way of estimating a far quantile comes nearest to the truth?"

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        if max(self.excesses) >= self.size:
            raise InputError("excesses must all be fewer than size")
        values: dict[Key, float] = {}
        for name, problem in self.problems.items():
            with about(f"problems.{name}"):
                x = np.sort(as_law(problem.law).rvs(self.size, generator(seed, "tail quantiles", name, number)))
            empirical = float(np.quantile(x, problem.level))
            gh = _gh_quantiles(x, "full", [problem.level])[0]
            for k in self.excesses:
                try:
                    pot = _pot_quantiles(x, x[-k - 1], [problem.level])[0]
                except InputError:
                    pot = math.nan
                # Only POT depends on k. The others are repeated, to be drawn beside it.
                values[name, "empirical", k] = empirical
                values[name, "pot", k] = pot
                values[name, "gh", k] = gh
        return values

    def miniature(self) -> tuple[Study, float]:
        size = min(self.size, max(TRIAL_SIZE, 2 * max(self.excesses)))
        return self.model_copy(update={"size": size}), self.size / size

    def inputs(self) -> dict[str, InputSummary]:
        if self.sample is None:
            return {}
        with about("study.sample"):
            x, sha256 = self.sample.read()
        return {"study.sample": InputSummary(rows=x.size, sha256=sha256)}

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> Tables:
        rows = []
        for (name, method, k), estimates in values.items():
            problem = self.problems[name]
            truth = float(as_law(problem.law).ppf(problem.level))
            rows.append(QuantileErrorRow(name, problem.level, method, k, RelativeErrors.of(estimates, truth)))
        if self.sample is None:
            return {"study": rows}
        return {"study": rows, "sample": self.sample.quantile_rows(levels)}

    def findings(self, tables: Tables) -> list[str]:
        errors = [(row.problem, row.method, row.errors.relative_rmse) for row in tables["study"]]
        return [least_error(errors, "the quantile")]

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        return [
            Plot(
                "errors",
                "Relative RMSE of the quantile",
                table="study",
                x="excesses",
                y="relative_rmse",
                series=["method"],
                panels=["problem"],
            ),
            Plot("sample", "Quantiles of the file", table="sample", x="level", y="quantile", series=["method"]),
        ]
